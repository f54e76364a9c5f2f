"""The line structure that core, time and stoch files share: sections of data lines, in free or fixed format."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from treekkt.formats.mps.lines import Lines, NotPlainError, data_lines, pieces
from treekkt.formats.text import PathLike, is_number, parse_number
from treekkt.runtime.errors import InputError, warn
from treekkt.runtime.progress import progress

# A bound is infinite from the first on, as for HiGHS, CPLEX and SCIP. Any number is from the second on.
INFINITE_BOUND, INFINITY = 1e20, 1e30
_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
_GAPS = (slice(0, 1), slice(3, 4), slice(12, 14), slice(22, 24), slice(36, 39), slice(47, 49))
_TITLES = ("NAME", "TIME", "STOCH")
_FEW_LINES = 24
# A shorter text is read line by line, in less time than it takes to load the kernels.
_BULK_FROM = 500_000
_MOST_WORDS_IN_A_NAME = 4


class Section(NamedTuple):
    """How the data lines of a section are read. Both functions must raise before they change anything.

    `line` gets the words of one line, and defines what it means; if it raises, the line is split in other ways.
    `plain_lines` does the same for many lines of the usual kind, or raises NotPlainError. `most_words` says, by its
    words, how many a line can have; more are dropped with a warning. `last_resort` gets a line that no way of splitting
    has made readable.
    """

    line: Callable[[list[str]], None]
    plain_lines: Callable[[Lines], None] | None = None
    most_words: Callable[[list[str]], int | None] = lambda _: None
    last_resort: Callable[[list[str]], None] | None = None


class CardReader:
    """A reader that feeds the data lines to their sections, and adds file and line to any error."""

    sections: tuple[str, ...] = ()
    refused: tuple[tuple[str, str], ...] = ()

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.line = 0
        self.title = ""
        self.has_ended = False
        self._section: Section | None = None
        self._keyword = ""
        self._fixed = False
        self._warned: set[str] = set()

    def begin_section(self, keyword: str, options: list[str]) -> Section:
        raise NotImplementedError

    def is_name(self, word: str) -> bool:
        """Return whether this has been declared."""
        raise NotImplementedError

    def read(self, text: str) -> None:
        first_number = 1
        in_bulk = len(text) >= _BULK_FROM
        with progress(f"reading {Path(self.path).name}", len(text)) as advance:
            for piece in pieces(text):
                texts: list[str] = []
                single = self._left_over(Lines.of(piece, first_number)) if in_bulk else data_lines(piece, first_number)
                for number in single:
                    texts = texts or piece.split("\n")
                    self.line = number
                    try:
                        self._read_line(texts[number - first_number])
                    except InputError as error:
                        raise self.error(str(error)) from None
                first_number += piece.count("\n")
                advance(len(piece))

    def require_end(self) -> None:
        if not self.has_ended:
            raise self.error("the file ends without ENDATA; it may have been cut short")

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or max(self.line, 1)}: {message}")

    def warn(self, topic: str, message: str, line: int | None = None) -> None:
        """Warn once per file and topic."""
        if topic not in self._warned:
            self._warned.add(topic)
            warn(f"{self.path}, line {line or self.line}: {message}")

    def _left_over(self, lines: Lines) -> Iterator[int]:
        """Read runs of plain lines, found by bisection, and yield the numbers of the other lines in their turn."""
        if len(lines) <= _FEW_LINES:
            yield from lines.number.tolist()
        elif not self._reads_plainly(lines):
            yield from self._left_over(lines[: len(lines) // 2])
            yield from self._left_over(lines[len(lines) // 2 :])

    def _reads_plainly(self, lines: Lines) -> bool:
        if self._section is None or self._section.plain_lines is None or self._fixed or self.has_ended:
            return False
        try:
            self._section.plain_lines(lines)
        except NotPlainError:
            return False
        self.line = int(lines.number[-1])
        return True

    def _read_line(self, text: str) -> None:
        words = text.split()
        keyword = words[0].upper()
        refused = dict(self.refused)
        if self.has_ended:
            if keyword in self.sections or keyword in refused:
                raise InputError(f"section {keyword} comes after ENDATA; move it before")
        elif keyword in ("ENDATA", "ENDDATA") and (len(words) == 1 or (len(words) == 2 and not text[0].isspace())):
            self.has_ended = True
        elif keyword in _TITLES and (self._section is None or self._keyword.startswith("OBJSENS")):
            self.title = " ".join(words[1:])
        elif keyword in refused and (len(words) == 1 or not text[0].isspace()):
            raise InputError(f"section {keyword} ({refused[keyword]}) is not supported")
        elif keyword in self.sections and _is_header(text, words):
            self._section = self.begin_section(keyword, [word.upper() for word in words[1:]])
            self._keyword = keyword
        elif self._section is None:
            raise InputError(f"{words[0]!r} is not a section; this file may have {', '.join(self.sections)}")
        else:
            self._data_line(self._section, text, words)

    def _data_line(self, section: Section, text: str, words: list[str]) -> None:
        if "$" in text:
            words = self._without_comment(words)
        if self._fixed:
            words = self._without_comment(_fixed_fields(text)) or words
        try:
            section.line(words)
        except InputError as first:
            if len(words) == 1 and not text[0].isspace():
                raise InputError(f"unknown section {words[0]}, or a line cut short") from None
            fixed = _fixed_fields(text)
            spaced = re.split(r"\s\s+|\t", text.strip())
            for other in (fixed, text.split(), spaced, self._with_names_joined(words)):
                if other and other != words and _accepts(section.line, other):
                    self._fixed |= other is fixed and any(" " in word for word in other)
                    return
            most = section.most_words(words)
            if most is not None and len(words) > most and _accepts(section.line, words[:most]):
                self.warn("extra", f"the extra field {' '.join(words[most:])!r} is ignored, as are any like it")
                return
            # A short free-format line fits the fixed columns too, so those come first only in a file that needs them.
            splits = (words, text.split()) if self._fixed else (words, fixed)
            if section.last_resort is None or not any(one and _accepts(section.last_resort, one) for one in splits):
                raise first from None

    def _without_comment(self, words: list[str]) -> list[str]:
        """Return the words before a comment.

        From the third word on, a dollar sign starts a comment, unless it starts a declared name.
        """
        starts = (at for at in range(2, len(words)) if words[at][0] == "$" and not self.is_name(words[at]))
        return words[: next(starts, len(words))]

    def _with_names_joined(self, words: list[str]) -> list[str]:
        """Return the words, with those joined that spell a declared name between them."""
        joined = list[str]()
        at = 0
        while at < len(words):
            lengths = range(min(len(words) - at, _MOST_WORDS_IN_A_NAME), 1, -1)
            length = next((length for length in lengths if self.is_name(" ".join(words[at : at + length]))), 1)
            joined.append(" ".join(words[at : at + length]))
            at += length
        return joined


def _accepts(read: Callable[[list[str]], None], words: list[str]) -> bool:
    try:
        read(words)
    except InputError:
        return False
    return True


def _is_header(text: str, words: list[str]) -> bool:
    # Indentation cannot decide: some files indent their headers, and free-format ones may not indent their data.
    if len(words) == 1 or (len(words) == 2 and words[0].upper() == "PERIODS" and not text[0].isspace()):
        return True
    if words[0].upper() in ("RHS", "RANGES", "BOUNDS", "ROWS", "COLUMNS", "COLS"):
        return len(words) == 2 and not text[0].isspace() and not is_number(words[1])
    return len(words) <= 3 and not is_number(words[-1])


def _fixed_fields(text: str) -> list[str]:
    """Return the filled fields of a line that keeps to the fixed columns. Columns from 73 on hold card numbers."""
    if "\t" in text or text[61:72].strip() or any(text[gap].strip() for gap in _GAPS):
        return []
    return [field for columns in _FIELDS if (field := text[columns].strip())]


def finite_number(word: str) -> float:
    value = parse_number(word)
    if abs(value) >= INFINITY:
        raise InputError(f"{word} is infinite, which only a bound, range or right-hand side may be")
    return value


def name_value_pairs(words: list[str], expected: str) -> list[tuple[str, str]]:
    if len(words) not in (2, 4):
        raise InputError(f"expected {expected} and one or two pairs of a name and a value")
    return list(zip(words[::2], words[1::2], strict=True))
