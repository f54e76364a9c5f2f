"""Delimited text: CSV as spreadsheets write it, and text that stays text in CSV and LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from types import SimpleNamespace
from typing import TextIO

from treekkt.formats.text import parse_number
from treekkt.runtime.errors import InputError

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(r"[=+\-@\t\r']|[\d.,:/eE%$ +-]+$|(?i:true|false)$")
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def csv_text(text: str) -> str:
    """Return a text with a leading apostrophe if a spreadsheet would not take it as text."""
    return f"'{text}" if _NOT_TEXT.match(text) and text.lower() != "e" else text


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    # The writer quotes only the characters of its own line ending, so that must have both.
    writer = csv.writer(SimpleNamespace(write=lambda line: stream.write(f"{line[:-2]}\n")), lineterminator="\r\n")
    writer.writerow(header)
    writer.writerows(rows)


def csv_of(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a table as CSV. Strings stay text in a spreadsheet, and None is an empty cell."""
    stream = io.StringIO()
    write_rows(stream, header, ([csv_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows))
    return stream.getvalue()


def split_rows(lines: Sequence[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and trimmed cells of the rows from index `first` on that are neither empty nor comments."""
    if delimiter == " ":
        rows: Iterable[list[str]] = (line.split() for line in lines[first:])
    else:
        rows = csv.reader((line.strip(" ") for line in lines[first:]), delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for number, row in enumerate(rows, first + 1):
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"line {number + 1}: {error}") from None


def whole_number(word: str) -> int:
    """Return the value of a whole number, also in a spreadsheet's spellings 3.0, 3,0 and 3E+00.

    Grouped digits such as 1.000 are ambiguous.
    """
    if re.fullmatch(r"[+-]?\d{1,18}", word):
        return int(word)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}([., ']\d{3})+", word):
        raise InputError(f"{word!r} may have a thousands separator; write whole numbers as plain digits")
    value = parse_number(word.replace(",", "."))
    if abs(value) > 2**53 or value != round(value):
        raise InputError(f"{word!r} is not a whole number")
    return int(value)
