"""Rutherford-Boeing and Harwell-Boeing files (Duff, Grimes and Lewis, report RAL-TR-97-031).

SciPy reads neither symmetric matrices nor patterns in this format.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from treekkt.formats.matrices.listing import Listing, listing_of, require_square
from treekkt.formats.text import parse_number, shortened
from treekkt.runtime.arrays import Array, first_true
from treekkt.runtime.errors import InputError

NumberedLines: TypeAlias = Iterator[tuple[int, str]]

# After the title come the counts of lines, the type with the sizes, and the Fortran formats.
_HEADER = re.compile(
    r"""^[ \t]*(?P<counts>\d+(?:[ \t]+\d+){3,4})\s*?\n
        \s*(?P<field>[ripcq])(?P<symmetry>[suhzr])(?P<assembly>[ae])
        [ \t]+(?P<rows>\d{1,14})[ \t]+(?P<columns>\d{1,14})[ \t]+(?P<entries>\d{1,14})\b.*\n
        \s*(?P<formats>\(.*)""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_FORMAT = re.compile(r"\((?:([+-]?\d{1,2})P,?)?(\d{0,4})(ES|[IEDFG])([1-9]\d{0,2})(?:\.(\d{1,2}))?(?:E\d)?\)")
_SYMMETRIES = {"s": "symmetric", "h": "symmetric", "z": "skew-symmetric"}


class _FortranFormat(NamedTuple):
    per_line: int
    width: int
    decimals: int
    scale: int  # The k of kP.

    def number(self, field: str) -> float:
        value = parse_number(field)
        if value and self.decimals and "." not in field:
            raise InputError(f"{field!r} has no decimal point, so Fortran would shift it by {self.decimals} digits")
        has_exponent = not field.lstrip("+-").replace(".", "").isdecimal()
        return value if has_exponent else value / 10.0**self.scale


def is_rutherford_boeing(head: str) -> bool:
    return _HEADER.search(head) is not None


def read_rutherford_boeing(text: str, path: object) -> Listing:
    header = _HEADER.search(text)
    assert header is not None
    formats_line = text.count("\n", 0, header.end()) + 1
    field = header["field"].lower()
    if header["assembly"] in "eE":
        raise InputError(f"{path}: an elemental matrix is not read; assemble it first")
    size, count = int(header["rows"]), int(header["entries"])
    require_square((size, int(header["columns"])), path)
    has_values = field not in "pq"
    formats = _formats(header["formats"], 3 if has_values else 2, f"{path}, line {formats_line}")
    lines = _lines_with_text(text[header.end() :], formats_line)
    if any(map(int, header["counts"].split()[4:])):
        next(lines, None)  # Harwell-Boeing describes its right-hand sides in a line of their own.

    starts = _section(lines, size + 1, formats[0], _index, f"{path}: the column pointers") - 1
    if starts[0] != 0 or starts[-1] != count or np.any(np.diff(starts) < 0):
        raise InputError(f"{path}: the column pointers must rise from 1 to {count + 1}")
    rows = _section(lines, count, formats[1], _index, f"{path}: the row indices") - 1
    if (at := first_true((rows < 0) | (rows >= size))) is not None:
        raise InputError(f"{path}: stored entry {at + 1} has the row {rows[at] + 1}, outside 1 to {size}")
    values: Array = np.ones(count, bool)
    if has_values:
        numbers = count * (2 if field == "c" else 1)
        values = _section(lines, numbers, formats[2], formats[2].number, f"{path}: the values").astype(float)
        values = values.view(complex) if field == "c" else values
    listing = listing_of(sp.csc_array((values, rows, starts), (size, size)), path)
    return listing._replace(symmetry=_SYMMETRIES.get(header["symmetry"].lower(), "general"))


def _formats(line: str, count: int, place: str) -> list[_FortranFormat]:
    formats = []
    rest = "".join(line.upper().split())
    for _ in range(count):
        if (match := _FORMAT.match(rest)) is None:
            raise InputError(f"{place}: expected a format such as (16I5) or (1P,4E20.12), not {shortened(rest)!r}")
        scale, per_line, letter, width, decimals = match.groups()
        shift = 0 if letter == "I" else int(decimals or 0)
        formats.append(_FortranFormat(int(per_line or 1) or 1, int(width), shift, int(scale or 0)))
        rest = rest[match.end() :]
    return formats


def _lines_with_text(text: str, first: int) -> NumberedLines:
    """Yield the lines that are not blank, with their numbers and their line ends."""
    return ((number, line) for number, line in enumerate(re.split(r"(?<=\n)", text), first) if line.strip())


def _index(field: str) -> int:
    if not re.fullmatch(r"\+?\d{1,18}", field):
        raise InputError(f"{field!r} is not an index")
    return int(field)


def _section(lines: NumberedLines, count: int, form: _FortranFormat, parse: Callable[[str], float], what: str) -> Array:
    numbers: list[float] = []
    while len(numbers) < count:
        number, line = next(lines, (0, ""))
        due = min(form.per_line, count - len(numbers))
        # Numbers end where their fields do, so a short last line has lost digits.
        if not line.endswith("\n") and len(line) < due * form.width:
            raise InputError(f"{what} end early; the file is cut short")
        # Fields may touch or hold blanks, and some writers ignore the widths that they declare.
        fields = line.split()
        if len(fields) != due:
            fields = ["".join(line[at * form.width : (at + 1) * form.width].split()) for at in range(due)]
        try:
            numbers += map(parse, fields)
        except InputError as error:
            raise InputError(f"{what}, line {number}: {error}") from None
    return np.array(numbers, dtype=None if numbers else int)
