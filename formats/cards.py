"""The line structure that core, time and stoch files share: sections of data lines, in free or fixed format."""

import warnings
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from treekkt.formats.text import PathLike, is_number, parse_number, read_lines
from treekkt.runtime.errors import InputError, TreekktWarning

Value = TypeVar("Value")

INFINITY = 1e30
_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
_GAPS = (slice(0, 1), slice(3, 4), slice(12, 14), slice(22, 24), slice(36, 39), slice(47, 49))
_TITLES = ("NAME", "TIME", "STOCH")


class CardReader:
    """Feeds each data line to the handler of its section, and adds file and line to any error.

    A handler gets the line's words and must raise before it changes anything: a line that fails as free format is
    tried again by the fixed columns, in which names may hold spaces.
    """

    sections: tuple[str, ...] = ()
    refused: tuple[tuple[str, str], ...] = ()

    def __init__(self, path: PathLike) -> None:
        self.path, self.line, self.title = path, 0, ""
        self._fixed = False
        self._warned: set[str] = set()

    def begin_section(self, keyword: str, options: list[str]) -> Callable[[list[str]], None]:
        raise NotImplementedError

    def read(self, lines: list[str] | None = None) -> None:
        handler: Callable[[list[str]], None] | None = None
        ended = False
        refused = dict(self.refused)
        for number, text in enumerate(lines or read_lines(self.path), 1):
            words = text.split()
            if not words or text[0] == "*" or words[0] in ("*", "#") or (words[0][0] in "*#" and len(words) == 1):
                continue
            self.line, keyword = number, words[0].upper()
            try:
                if ended:
                    if keyword in self.sections or keyword in refused:
                        raise InputError(f"section {keyword} comes after ENDATA; move it before")
                elif keyword in ("ENDATA", "ENDDATA") and len(words) == 1:
                    ended = True
                elif handler is None and keyword in _TITLES:
                    self.title = " ".join(words[1:])
                elif keyword in refused and (len(words) == 1 or not text[0].isspace()):
                    raise InputError(f"section {keyword} ({refused[keyword]}) is not supported")
                elif keyword in self.sections and self._is_header(text, words):
                    handler = self.begin_section(keyword, [word.upper() for word in words[1:]])
                elif handler is None:
                    raise InputError(f"{words[0]!r} is not a section; this file may have {', '.join(self.sections)}")
                else:
                    self._data_line(handler, text, words)
            except InputError as error:
                raise self.error(str(error)) from None
        if not ended:
            raise self.error("the file ends without ENDATA; it may have been cut short")

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or max(self.line, 1)}: {message}")

    def warn(self, topic: str, message: str, line: int | None = None) -> None:
        """Warn once per file and topic."""
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"{self.path}, line {line or self.line}: {message}", TreekktWarning, stacklevel=2)

    def _is_header(self, text: str, words: list[str]) -> bool:
        # Indentation cannot decide: some files indent their headers, and free-format ones may not indent their data.
        if len(words) == 1 or (len(words) == 2 and words[0].upper() == "PERIODS" and not text[0].isspace()):
            return True
        if words[0].upper() in ("RHS", "RANGES", "BOUNDS", "ROWS", "COLUMNS"):
            return len(words) == 2 and not text[0].isspace() and not is_number(words[1])
        return len(words) <= 3 and not is_number(words[-1])

    def _data_line(self, handler: Callable[[list[str]], None], text: str, words: list[str]) -> None:
        if "$" in text:
            words = _without_comment(words)
        if self._fixed:
            words = _fixed_fields(text) or words
        try:
            handler(words)
        except InputError as first:
            if len(words) == 1 and not text[0].isspace():
                raise InputError(f"unknown section {words[0]}, or a line cut short") from None
            for other in (_fixed_fields(text), text.split()):
                if other and other != words:
                    try:
                        handler(other)
                    except InputError:
                        continue
                    self._fixed |= any(" " in word for word in other)
                    return
            raise first from None


def _without_comment(words: list[str]) -> list[str]:
    """A dollar sign starts a comment from the third word on."""
    return words[: next((at for at, word in enumerate(words) if at >= 2 and word[0] == "$"), len(words))]


def _fixed_fields(text: str) -> list[str] | None:
    """The filled fields of a line that keeps to the fixed columns. Columns from 73 on hold card numbers."""
    if "\t" in text or text[61:72].strip() or any(text[gap].strip() for gap in _GAPS):
        return None
    return [field for columns in _FIELDS if (field := text[columns].strip())]


class NameTable(Generic[Value]):
    """Looks names up as written, and failing that in any letter case, if that is unambiguous."""

    def __init__(self, what: str, items: Iterable[tuple[str, Value]] = ()) -> None:
        self.what = what
        self.exact: dict[str, Value] = {}
        self._folded: dict[str, Value | None] = {}
        for name, value in items:
            self.add(name, value)

    def add(self, name: str, value: Value) -> None:
        if name in self.exact:
            raise InputError(f"{self.what} {name} is defined twice")
        self.exact[name] = value
        self._folded[name.lower()] = None if name.lower() in self._folded else value

    def get(self, name: str) -> Value | None:
        value = self.exact.get(name)
        return self._folded.get(name.lower()) if value is None else value

    def __getitem__(self, name: str) -> Value:
        value = self.get(name)
        if value is None:
            raise InputError(f"unknown {self.what} {name}")
        return value

    def __len__(self) -> int:
        return len(self.exact)


def finite_number(word: str) -> float:
    value = parse_number(word)
    if abs(value) >= INFINITY:
        raise InputError(f"{word} is infinite, which only a bound, range or right-hand side may be")
    return value


def bound_number(word: str) -> float:
    value = parse_number(word)
    return value if abs(value) < INFINITY else value * float("inf")


def name_value_pairs(words: list[str], expected: str) -> list[tuple[str, str]]:
    if len(words) not in (2, 4):
        raise InputError(f"expected {expected} and one or two pairs of a name and a value")
    return list(zip(words[::2], words[1::2], strict=True))
