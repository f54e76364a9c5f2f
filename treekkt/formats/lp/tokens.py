"""Splitting a file in LP format into numbers, names and operators.

Gurobi, CPLEX and PuLP put a space around every name, and their files are known by their first lines. In those, a word
is a name if that tool could have written it as one, such as ``2030_wind``, ``north-south``, ``a<b`` or ``7``. In other
files such a word is split as CPLEX would, with a warning if a name within it never stands alone. Within its brackets, a
name may hold anything but a space.
"""

import math
import re
from array import array
from itertools import chain, repeat
from typing import Any, NamedTuple

from treekkt.formats.text import PathLike, parse_number
from treekkt.runtime.errors import InputError, warn

# Each spelling of a comparison, with the type of row that it makes.
COMPARISONS = {"<=": "L", "=<": "L", "<": "L", ">=": "G", "=>": "G", ">": "G", "=": "E", "==": "E"}
END_OF_FILE = ""
OPERATORS = {*COMPARISONS, "->", *"+-*^/[]:", END_OF_FILE}

# Within its brackets a name may hold anything, as in ship[0,a-b] or load(12:30). One may stay open, as in x(1.
_INDEX = r"\[(?:[^\[\]]|\[[^\[\]]*+\])*+\]|\((?:[^()]|\([^()]*+\))*+\)|\("
_LABEL = re.compile(rf"((?:{_INDEX}|[^:<>=\[(])++):")
_NUMBER = re.compile(r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_TOKEN = re.compile(
    rf"(?P<operator>->|[<>=]=|=[<>]|[-+*^/\[\]:<>=])|(?P<number>{_NUMBER.pattern})"
    rf"|(?P<name>(?:[^-+*^\[\]():<>=.,]|\([^-+*()]*+\))(?:[^-+*^\[\]():<>=]|{_INDEX})*+)"
)
_END = re.compile(r"^[ \t]*+end:?[ \t]*+(?:\\.*)?$", re.IGNORECASE | re.MULTILINE)
_END_WITH_NOTE = re.compile(r"^end[ \t]++(?=[^-+:<>=\n])(?!free\b)", re.IGNORECASE | re.MULTILINE)
_TOP = 2000


class Writer(NamedTuple):
    """A tool that puts a space around every name. So a word that fits `name` is one, whatever else it could be."""

    signature: re.Pattern[str]
    name: re.Pattern[str]
    has_numbers_as_names: bool


GUROBI = Writer(
    re.compile("LP format - for model browsing"), re.compile(r"(?:[^-+*^/<>=\[\]:]|\[(?=.*\]$))[^^]*"), True
)
CPLEX = Writer(
    re.compile(r"(?m)^\\(ENCODING=|Problem name:)"), re.compile(r"[^-+*^<>=\[\]:/.\d][^-+*^<>=\[\]:]*"), False
)
PULP = Writer(re.compile(r"\A\\\*.*\*\\\nM(in|ax)imize\n\S+:\s"), re.compile(r"(?![<=*^:]+$)[^-+\[\]>/]+"), True)


class Tokens(NamedTuple):
    """The tokens of a file.

    Numbers are floats, and all else is a string. A few END_OF_FILE come last, so that looking ahead is safe.
    """

    items: list[Any]
    lines: "array[int]"
    is_indented: bytearray  # By the number of the line.
    writer: Writer | None
    spelling: dict[int, str]  # Of each number that may be a name, by its id.


def tokens_of(path: PathLike, text: str) -> Tokens:
    writer = next((one for one in (GUROBI, CPLEX, PULP) if one.signature.search(text[:_TOP])), None)
    words = _SplitWords(writer)
    tokens = Tokens([], array("q"), bytearray(1), writer, words.spelling)
    for number, line in enumerate(_without_note(path, text).split("\n"), 1):
        words.line = number
        try:
            tokens.items.extend(chain.from_iterable(map(words.__getitem__, line.partition("\\")[0].split())))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        tokens.lines.extend(repeat(number, len(tokens.items) - len(tokens.lines)))
        tokens.is_indented.append(line[:1].isspace())
    if (doubt := words.doubt()) is not None:
        warn(f"{path}, {doubt}")
    tokens.items.extend([END_OF_FILE] * 4)
    tokens.lines.extend([tokens.lines[-1]] * 4)
    return tokens


def is_name(token: object) -> bool:
    return type(token) is str and token not in OPERATORS


def _without_note(path: PathLike, text: str) -> str:
    ends = [match.end() for match in _END.finditer(text)] or [match.end() for match in _END_WITH_NOTE.finditer(text)]
    if not ends:
        return text
    for number, line in enumerate(text[ends[-1] :].split("\n"), text.count("\n", 0, ends[-1]) + 1):
        if line.partition("\\")[0].strip():
            warn(f"{path}, line {number}: the text after END is ignored")
            break
    return text[: ends[-1]]


class _SplitWords(dict[str, list[Any]]):
    """The tokens of each word. Most words come many times, and are split once."""

    def __init__(self, writer: Writer | None) -> None:
        self._writer = writer
        self.line = 0
        self.spelling = dict[int, str]()
        self._first_line: dict[str, int] = {}  # Of each word that was split, but would be one name for Gurobi.

    def __missing__(self, word: str) -> list[Any]:
        writer = self._writer
        if _NUMBER.fullmatch(word) or word.lower() in ("inf", "infinity"):
            tokens: list[Any] = [float(word)]
            if writer is not None and writer.has_numbers_as_names:
                self.spelling[id(tokens[0])] = word
        elif writer is not None and len(word) > 1 and word[-1] == ":":
            tokens = [word[:-1], ":"]
        elif writer is not PULP and ":" in word and (label := _LABEL.match(word)):
            tokens = [label[1], ":", *_split(word, label.end())]
        elif writer is not None and writer.name.fullmatch(word):
            tokens = [word]
        elif len(tokens := _split(word, 0)) > 1 and GUROBI.name.fullmatch(word):
            self._first_line[word] = self.line
        self[word] = tokens
        return tokens

    def doubt(self) -> str | None:
        """Return a doubt about the reading, if there is one.

        A word has two readings if Gurobi could read the file, and a name within that word never stands alone.
        """
        if any(token in COMPARISONS for word in self._first_line for token in self[word]):
            return None
        for word, line in self._first_line.items():
            if any(is_name(one) and one not in self and f"-{one}" not in self for one in self[word]):
                pieces = " ".join(one if isinstance(one, str) else f"{one:.15g}" for one in self[word])
                return f"line {line}: {word!r} is read as {pieces!r}, as by CPLEX; for Gurobi it would be one name"
        return None


def _split(word: str, at: int) -> list[Any]:
    tokens: list[Any] = []
    while at < len(word):
        if (match := _TOKEN.match(word, at)) is None:
            raise _complaint(word, word[at])
        is_infinite = match[0].lower() in ("inf", "infinity")
        tokens.append(math.inf if is_infinite else float(match[0]) if match.lastgroup == "number" else match[0])
        at = match.end()
    return tokens


def _complaint(word: str, character: str) -> InputError:
    if character in "()":
        return InputError(f"the LP format has no parentheses, as in {word!r}, but within a name; multiply them out")
    try:
        parse_number(word)
    except InputError as error:
        return error
    return InputError(f"{word!r} is neither a number nor a name")
