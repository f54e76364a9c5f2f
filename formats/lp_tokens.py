"""Splitting a file in LP format into numbers, names and operators."""

import math
import re
from array import array
from itertools import chain, repeat
from typing import Any, NamedTuple

from treekkt.formats.text import PathLike, parse_number
from treekkt.runtime.errors import InputError

# Each spelling of a comparison, with the type of row that it makes.
COMPARISONS = {"<=": "L", "=<": "L", "<": "L", ">=": "G", "=>": "G", ">": "G", "=": "E", "==": "E"}
END_OF_FILE = ""
OPERATORS = {*COMPARISONS, "->", *"+-*^/[]:", END_OF_FILE}

# Within its brackets a name may hold anything, as in ship[0,a-b] or load(12:30).
_INDEX = r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\((?:[^()]|\([^()]*\))*\)"
_LABEL = re.compile(rf"((?:{_INDEX}|[^:<>=\[(])+):")
_TOKEN = re.compile(
    r"(?P<operator>->|[<>=]=|=[<>]|[-+*^/\[\]:<>=])"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>(?:[^-+*^\[\]():<>=.,]|\([^-+*()]*\))(?:[^-+*^\[\]():<>=]|{_INDEX})*)"
)
# Gurobi puts a space around every name, and lets names like north-south pass. Its files start with this remark.
_BY_GUROBI = "LP format - for model browsing"
_SPACED_NAME = re.compile(r"[^\W\d][^^<>=]*")
_TOP = 2000


class Tokens(NamedTuple):
    """Numbers are floats, and all else is a string. A few END_OF_FILE come last, so that looking ahead is safe."""

    items: list[Any]
    lines: "array[int]"


def tokens_of(path: PathLike, text: str) -> Tokens:
    words, tokens = _SplitWords(_BY_GUROBI in text[:_TOP]), Tokens([], array("q"))
    for number, line in enumerate(text.split("\n"), 1):
        try:
            tokens.items.extend(chain.from_iterable(map(words.__getitem__, line.partition("\\")[0].split())))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        tokens.lines.extend(repeat(number, len(tokens.items) - len(tokens.lines)))
    tokens.items.extend([END_OF_FILE] * 4)
    tokens.lines.extend([tokens.lines[-1]] * 4)
    return tokens


def is_name(token: object) -> bool:
    return type(token) is str and token not in OPERATORS


class _SplitWords(dict[str, list[Any]]):
    """The tokens of each word. Most words come many times, and are split once."""

    def __init__(self, names_are_spaced: bool) -> None:
        self._names_are_spaced = names_are_spaced

    def __missing__(self, word: str) -> list[Any]:
        tokens: list[Any] = []
        at = 0
        if ":" in word and (label := _LABEL.match(word)):
            tokens, at = [label[1], ":"], label.end()
        elif self._names_are_spaced and _SPACED_NAME.fullmatch(word):
            tokens, at = [_name_or_infinity(word)], len(word)
        while at < len(word):
            if (match := _TOKEN.match(word, at)) is None:
                raise _complaint(word, word[at])
            tokens.append(float(match[0]) if match.lastgroup == "number" else _name_or_infinity(match[0]))
            at = match.end()
        self[word] = tokens
        return tokens


def _name_or_infinity(word: str) -> str | float:
    return math.inf if word.lower() in ("inf", "infinity") else word


def _complaint(word: str, character: str) -> InputError:
    if character in "()":
        return InputError(f"the LP format has no parentheses, as in {word!r}, but within a name; multiply them out")
    try:
        parse_number(word)
    except InputError as error:
        return error
    return InputError(f"{word!r} is neither a number nor a name")
