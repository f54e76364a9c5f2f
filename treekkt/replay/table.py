"""The result of `stability`, as text, CSV, JSON, LaTeX and HTML."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, fields

from treekkt.formats.display import ReportTable
from treekkt.formats.tables import csv_of

STABILITY_VERSION = 1
_TITLES = ("error", "steps", "refined error", "growth of L", "failed pivots")


@dataclass(frozen=True)
class StabilityRow:
    """One matrix under one ordering. Errors and steps are the worst over its right-hand sides.

    Attributes
    ----------
    run, matrix, iteration : int
        The run within the recording; the matrix, counted from 1 over all runs; and our solver's iteration, which is -1
        for the starting point. For another code, the iteration counts the matrices of its run from 0.
    ordering : str
    nnz : int or None
        The strictly lower entries of L.
    error, refined_error : float or None
        The backward error ``|b - K x| / (|K| |x| + |b|)`` of the worst row, before and after iterative refinement.
    steps : int or None
        The steps of refinement that bring it to 1e-10; None if up to 30 do not.
    growth : float or None
        The largest magnitude in the unit triangular L. An indefinite matrix is equilibrated first.
    failed_pivots : int or None
        Those that were replaced, as they had the wrong sign or, in an indefinite matrix, were too small.
    note : str
        Why there are no figures.
    """

    run: int
    matrix: int
    iteration: int
    ordering: str
    nnz: int | None = None
    error: float | None = None
    steps: int | None = None
    refined_error: float | None = None
    growth: float | None = None
    failed_pivots: int | None = None
    note: str = ""


@dataclass
class Stability:
    """The result of :func:`stability`. Printing it gives a table for each ordering, and their worst figures.

    Attributes
    ----------
    name : str
    rows : list of StabilityRow
    """

    name: str
    rows: list[StabilityRow]

    def to_csv(self) -> str:
        """Return the table for a spreadsheet or a data frame.

        Returns
        -------
        str
            A header, and a line per row with the fields of :class:`StabilityRow` and the format's `version`.
        """
        header = [*(one.name for one in fields(StabilityRow)), "version"]
        return csv_of(header, ([*astuple(row), STABILITY_VERSION] for row in self.rows))

    def to_json(self) -> str:
        """Return the table for another program.

        Returns
        -------
        str
            One object with `version`, `name` and `rows`. An infinite figure is null.
        """
        rows = [
            {name: None if value == math.inf else value for name, value in asdict(row).items()} for row in self.rows
        ]
        return json.dumps({"version": STABILITY_VERSION, "name": self.name, "rows": rows})

    def to_latex(self) -> str:
        """Return the tables for a paper.

        Returns
        -------
        str
            A ``tabular`` for each ordering, and one of the worst figures. They need no package.
        """
        return "\n".join(table.as_latex() for table in self._tables())

    def __str__(self) -> str:
        return "\n\n".join(table.as_text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in self._tables())

    def _tables(self) -> list[ReportTable]:
        places = ["run"] * (len({row.run for row in self.rows}) > 1) + ["matrix", "iteration"]
        tables = []
        worst = []
        notes = []
        for ordering, rows in by_ordering(self).items():
            measured = [row for row in rows if not row.note]
            worst.append([ordering, *_worst(measured)])
            for note in dict.fromkeys(row.note for row in rows if row.note):
                notes.append(f"{ordering}, on {sum(row.note == note for row in rows)} of {len(rows)} matrices: {note}")
            if measured:
                lines = [[*(str(getattr(row, name)) for name in places), *_worst([row])] for row in rows]
                tables.append(ReportTable(ordering, [*places, *_TITLES], lines, left=0))
        notes.append("Steps are those of refinement to an error of 1e-10; 'fails' if it does not get there.")
        title = f"{self.name}: " * bool(self.name) + "the worst over all matrices"
        return [*tables, ReportTable(title, ["ordering", *_TITLES], worst, notes=notes)]


def by_ordering(table: Stability) -> dict[str, list[StabilityRow]]:
    groups: dict[str, list[StabilityRow]] = {}
    for row in table.rows:
        groups.setdefault(row.ordering, []).append(row)
    return groups


def _worst(rows: Sequence[StabilityRow]) -> list[str]:
    """Return the cells of the largest figures in these rows."""
    if not rows or rows[0].note:
        return ["-"] * len(_TITLES)

    def largest(name: str) -> float:
        return max(math.inf if getattr(row, name) is None else getattr(row, name) for row in rows)

    steps = "fails" if largest("steps") == math.inf else str(largest("steps"))
    errors = f"{largest('error'):.0e}", steps, f"{largest('refined_error'):.0e}"
    return [*errors, f"{largest('growth'):.1e}", f"{largest('failed_pivots'):,}"]
