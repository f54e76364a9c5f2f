"""A row of a study, and its line in the CSV file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from treekkt.comparison.table import BOUND_FIELDS, ComparisonRow
from treekkt.formats.tables import csv_text, whole_number
from treekkt.formats.text import parse_number
from treekkt.runtime.errors import InputError

CSV_VERSION = 1
COUNTS = ("dimension", "nnz", "flops", "memory", "height", "supernodes")
_DECIMALS = ("ratio", "order_seconds", "factor_seconds", "solve_seconds", "residual")
# These depend on the numbering.
VARYING = (*COUNTS[1:], *_DECIMALS)
_MEASURED = [one.name for one in fields(ComparisonRow) if one.name not in BOUND_FIELDS]
_RANGE_COLUMNS = {name: (f"{name}_min", f"{name}_max") for name in VARYING}
_SHUFFLE_COLUMNS = ["shuffles", *(column for pair in _RANGE_COLUMNS.values() for column in pair)]
REQUIRED_COLUMNS = ["problem", *_MEASURED, "error", "fingerprint", "version"]
CSV_COLUMNS = [*REQUIRED_COLUMNS, *BOUND_FIELDS, *_SHUFFLE_COLUMNS]
_TEXTS = ("problem", "form", "ordering", "note", "error", "fingerprint")


@dataclass(frozen=True)
class StudyRow(ComparisonRow):
    """A :class:`ComparisonRow` with the name of its `problem`, and the `stages` and `scenarios` of its tree, if any.

    `error` says why it has failed, and is empty otherwise. `fingerprint` is a hash of the matrix, the settings and the
    counts, by which a later run knows that the row still holds. With `shuffles`, each figure is the median over so many
    numberings, and `ranges` has the least and the largest value under the figure's name.
    """

    problem: str = ""
    error: str = ""
    fingerprint: str = ""
    _: KW_ONLY
    stages: int | None = None
    scenarios: int | None = None
    shuffles: int | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)


def values_of(row: StudyRow) -> dict[str, Any]:
    """Return the fields of a row, with a pair of columns for each range."""
    values = {name: value for name, value in vars(row).items() if name != "ranges"}
    for name, columns in _RANGE_COLUMNS.items():
        values |= zip(columns, row.ranges.get(name, (None, None)), strict=True)
    return values


def written_columns(names: Sequence[str], rows: Sequence[StudyRow]) -> list[str]:
    """Return the columns to write. Those of the bound and of the shuffles are left out unless some row fills them."""
    filled = {name for row in rows for name, value in values_of(row).items() if value is not None}
    return [name for name in names if name in filled or name not in (*BOUND_FIELDS, *_SHUFFLE_COLUMNS)]


def cells_of(row: StudyRow) -> dict[str, str]:
    values = values_of(row) | {"dimension": row.dimension or None, "version": CSV_VERSION}
    return {
        name: "" if value is None else csv_text(" ".join(value.split())) if isinstance(value, str) else str(value)
        for name, value in ((name, values[name]) for name in CSV_COLUMNS)
    }


def with_decimal_points(cells: Mapping[str, str]) -> dict[str, str]:
    """Return a line without the decimal commas that a spreadsheet has given its figures."""
    return {
        name: cell.replace(",", ".") if _is_decimal(name) and re.fullmatch(r"\d*,\d+([eE][+-]?\d+)?", cell) else cell
        for name, cell in cells.items()
    }


def _is_decimal(column: str) -> bool:
    return column.removesuffix("_min").removesuffix("_max") in (*_DECIMALS, "over_bound")


def row_of(cells: Mapping[str, str]) -> StudyRow:
    """Return the row in these cells, or raise an `InputError` that names the cell that cannot be read."""
    values: dict[str, Any] = {}
    for name in CSV_COLUMNS:
        cell = cells.get(name, "").removeprefix("'")
        parse = str if name in _TEXTS else parse_number if _is_decimal(name) else _count
        try:
            values[name] = parse(cell) if cell or name in _TEXTS else None
        except InputError:
            raise InputError(f"its {name} cannot be read") from None
    ranges = {name: (values.pop(least), values.pop(most)) for name, (least, most) in _RANGE_COLUMNS.items()}
    del values["version"]
    return StudyRow(**values, ranges={name: ends for name, ends in ranges.items() if None not in ends})


def _count(cell: str) -> int:
    """Return a count. Groups of digits are safe to join here, as the fingerprint covers the counts."""
    is_grouped = re.fullmatch(r"[1-9]\d{0,2}([., ']\d{3})+", cell)
    return int(re.sub(r"\D", "", cell)) if is_grouped or cell.isdecimal() else whole_number(cell)
