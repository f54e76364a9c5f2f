"""The CSV file of a study, which is also what an interrupted one resumes from."""

import csv
import io
import os
from collections.abc import Mapping
from typing import TypeAlias

from treekkt.formats.tables import whole_number, write_rows
from treekkt.formats.text import PathLike, read_text, writing
from treekkt.runtime.errors import InputError
from treekkt.studies.rows import (
    CSV_COLUMNS,
    CSV_VERSION,
    REQUIRED_COLUMNS,
    StudyRow,
    cells_of,
    row_of,
    with_decimal_points,
)

# The problem, the form and the ordering.
RowKey: TypeAlias = tuple[str, str, str]


class StudyFile:
    """The CSV file of a study.

    Lines of other studies and columns of the user's own are kept as they are. Without a path, nothing is stored.
    """

    def __init__(self, path: PathLike | None) -> None:
        self._path = path
        self._header = list(REQUIRED_COLUMNS)
        self._lines: dict[RowKey, dict[str, str]] = {}
        if path is not None and os.path.isfile(path) and os.path.getsize(path):
            try:
                self._read(read_text(path))
            except InputError as error:
                place = "" if str(error).startswith(str(path)) else f"{path}: "
                raise InputError(f"{place}{error}; the file is left as it is") from None

    def get(self, key: RowKey) -> StudyRow | None:
        """Return the stored row, if there is one. A cell that cannot be read raises an `InputError`."""
        return row_of(self._lines[key]) if key in self._lines else None

    def failed_problems(self) -> set[str]:
        return {key[0] for key, cells in self._lines.items() if cells["error"]}

    def put(self, *rows: StudyRow, keep_results: bool = False) -> None:
        """Store rows. With `keep_results`, only new lines and failed ones are written."""
        for cells in map(cells_of, rows):
            line = self._lines.setdefault(_key_of(cells), {})
            if not keep_results or not line or line["error"]:
                line.update(cells)
                self._header += [name for name, cell in cells.items() if cell and name not in self._header]
        self._write()

    def drop_failure(self, key: RowKey) -> None:
        if self._lines.get(key, {}).get("error"):
            del self._lines[key]
            self._write()

    def _write(self) -> None:
        if self._path is not None:
            with writing(self._path) as stream:
                lines = ([line.get(name, "") for name in self._header] for line in self._lines.values())
                write_rows(stream, self._header, lines)

    def _read(self, text: str) -> None:
        first = next((line for line in text.splitlines() if "fingerprint" in line.lower()), "")
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=max(",;\t", key=first.count))
        try:
            lines = [(reader.line_num, [cell.strip() for cell in line]) for line in reader]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}") from None
        lines = [(number, cells) for number, cells in lines if any(cells) and not cells[0].startswith("sep=")]
        if not lines:
            return
        header = [name.lower() if name.lower() in CSV_COLUMNS else name for name in lines[0][1]]
        while not header[-1]:
            header.pop()
        if missing := [name for name in REQUIRED_COLUMNS if name not in header]:
            raise InputError(f"it is not the file of a study, as it has no column {missing[0]!r}; give another name")
        if len(set(header)) < len(header):
            raise InputError(f"line {lines[0][0]}: two columns have the same name")
        self._header = header
        for number, cells in lines[1:]:
            try:
                self._add(cells)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None

    def _add(self, cells: list[str]) -> None:
        width = len(self._header)
        line = dict(zip(self._header, cells + [""] * width, strict=False))
        if any(cells[width:]) or not line["version"]:
            raise InputError(f"its cells do not fit the {width} columns of the header")
        if whole_number(line["version"]) != CSV_VERSION:
            raise InputError(f"it has the version {line['version']}, and this treekkt reads {CSV_VERSION}")
        if (key := _key_of(line)) in self._lines:
            raise InputError(f"{', '.join(key)} has an earlier line too")
        self._lines[key] = with_decimal_points(line)


def _key_of(cells: Mapping[str, str]) -> RowKey:
    problem, form, ordering = (cells[name].removeprefix("'") for name in ("problem", "form", "ordering"))
    return problem, form, ordering
