"""A row of a study, and its line in the CSV file."""

import hashlib
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from typing import Any

from treekkt.comparison.table import BOUND_FIELDS, ComparisonRow
from treekkt.formats.tables import csv_text

CSV_VERSION = 1
_MEASURED = [field.name for field in fields(ComparisonRow) if field.name not in BOUND_FIELDS]
REQUIRED_COLUMNS = ["problem", *_MEASURED, "error", "fingerprint", "version"]
CSV_COLUMNS = [*REQUIRED_COLUMNS, *BOUND_FIELDS]
_COUNTS = ("dimension", "nnz", "flops", "memory", "height", "supernodes")
_DECIMALS = ("ratio", "order_seconds", "factor_seconds", "solve_seconds", "residual")


@dataclass(frozen=True)
class StudyRow(ComparisonRow):
    """A :class:`ComparisonRow` with the name of its `problem`.

    `error` says why it has failed, and is empty otherwise. `fingerprint` is a hash of the matrix, the settings and the
    counts, by which a later run knows that the row still holds.
    """

    problem: str = ""
    error: str = ""
    fingerprint: str = ""


def fingerprint(inputs: str, row: ComparisonRow) -> str:
    """Return a digest of a line's inputs.

    It covers the counts too, since a spreadsheet may have rounded them. The letter keeps it from being a number.
    """
    counts = [getattr(row, name) for name in _COUNTS] + [row.fill_bound] * (row.fill_bound is not None)
    return "h" + hashlib.sha256(repr((inputs, counts)).encode()).hexdigest()[:16]


def cells_of(row: StudyRow) -> dict[str, str]:
    values: dict[str, Any] = dict(zip((field.name for field in fields(row)), astuple(row), strict=True))
    values |= {"dimension": row.dimension or None, "version": CSV_VERSION}
    return {
        name: "" if value is None else csv_text(" ".join(value.split())) if isinstance(value, str) else str(value)
        for name, value in ((name, values[name]) for name in CSV_COLUMNS)
    }


def row_of(cells: Mapping[str, str]) -> StudyRow | None:
    """Return the row in these cells, or None if a number is not as it was written."""
    values: dict[str, Any] = {name: cells.get(name, "").removeprefix("'") for name in CSV_COLUMNS if name != "version"}
    try:
        for names, kind in (((*_COUNTS, "fill_bound"), int), ((*_DECIMALS, "over_bound"), float)):
            values |= {name: kind(values[name]) if values[name] else None for name in names}
    except ValueError:
        return None
    return StudyRow(**values)
