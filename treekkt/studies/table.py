"""The result of a study, with its geometric means."""

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treekkt.comparison.table import NO_TREE, as_objects, milliseconds, over_bound_text, written_fields
from treekkt.formats.display import ReportTable
from treekkt.formats.tables import write_rows
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, require_choice
from treekkt.runtime.notebook import html_notes
from treekkt.studies.rows import CSV_COLUMNS, CSV_VERSION, StudyRow, cells_of

# The name of each measure, and how a table shows it.
MEASURES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "nnz": ("nnz(L)", "{:,.0f}".format),
    "flops": ("flops", "{:.2e}".format),
    "order_seconds": ("ordering time", milliseconds),
    "factor_seconds": ("factor time", milliseconds),
    "solve_seconds": ("solve time", milliseconds),
}


@dataclass(frozen=True)
class StudyGrid:
    """One measure on one form: `values` has a row per problem and a column per ordering, with NaN for what lacks.

    A problem `is_open_to_all` unless an ordering needs the tree that it lacks. It has a `bound` on nnz(L), or NaN.
    """

    problems: list[str]
    dimensions: list[int]
    orderings: list[str]
    values: Array
    is_open_to_all: Array
    bound: Array

    @property
    def positive(self) -> Array:
        """The values for ratios: a count of 0, which a diagonal matrix has, counts as 1."""
        return np.where(self.values == 0, 1, self.values)


@dataclass
class Study:
    """The result of :func:`study`. Printing it gives a table for each form.

    Attributes
    ----------
    rows : list of StudyRow
        One for each problem, form and ordering.
    resumed : int
        How many of them were taken from the CSV file.
    """

    rows: list[StudyRow]
    resumed: int = 0

    @property
    def forms(self) -> list[str]:
        """The forms on which something was measured; a bare matrix has the form ``matrix``."""
        return list(dict.fromkeys(row.form for row in self.rows if not row.error and row.note != NO_TREE))

    @property
    def failures(self) -> list[StudyRow]:
        """The rows with an `error`."""
        return [row for row in self.rows if row.error]

    def geometric_means(
        self, measure: str = "nnz", baseline: str | Sequence[str] | None = None, form: str | None = None
    ) -> dict[str, float]:
        """Return the geometric mean of each ordering's ratio to a baseline, over the problems that all orderings have
        done.

        Parameters
        ----------
        measure : {"nnz", "flops", "order_seconds", "factor_seconds", "solve_seconds"}
        baseline : str or sequence of str, optional
            An ordering, by default the first; of several, the best on each problem.
        form : str, optional
            It is needed if the study has more than one.

        Returns
        -------
        dict
            By ordering. One that has no result at all is left out.
        """
        if form is None and len(self.forms) != 1:
            raise InputError(f"choose a form; the study has results for: {', '.join(self.forms) or 'none'}")
        require_choice("form", form := form or self.forms[0], self.forms)
        grid = grid_of(self, form, measure)
        if not grid.orderings:
            return {}
        names = grid.orderings[:1] if baseline is None else [baseline] if isinstance(baseline, str) else baseline
        for name in names:
            require_choice("baseline", name, grid.orderings)
        complete = grid.positive[~np.isnan(grid.values).any(axis=1)]
        if not complete.size:
            return {}
        ratios = complete / complete[:, [grid.orderings.index(name) for name in names]].min(axis=1, keepdims=True)
        return dict(zip(grid.orderings, _geometric_mean(ratios, axis=0).tolist(), strict=True))

    def to_csv(self) -> str:
        """Return the tidy table for a spreadsheet or a data frame.

        Returns
        -------
        str
            A header, and a line per row with the fields of :class:`StudyRow`.
        """
        names = written_fields(CSV_COLUMNS, self.rows)
        lines = map(cells_of, self.rows)
        write_rows(stream := io.StringIO(), names, ([cells[name] for name in names] for cells in lines))
        return stream.getvalue()

    def to_json(self) -> str:
        """Return the table for another program.

        Returns
        -------
        str
            One object with `version`, `rows`, and `geometric_means` by form, measure and ordering.
        """
        means = {form: {name: self.geometric_means(name, form=form) for name in MEASURES} for form in self.forms}
        for form in self.forms:
            if (grid := _grid(self, form, "over_bound")).orderings:
                means[form]["over_bound"] = _summary(grid, _geometric_mean)
        return json.dumps({"version": CSV_VERSION, "rows": as_objects(self.rows), "geometric_means": means})

    def to_latex(self, measure: str = "nnz") -> str:
        """Return the table for a paper, with the geometric means below it.

        Parameters
        ----------
        measure : str
            As for :meth:`geometric_means`. Times are in milliseconds.

        Returns
        -------
        str
            A ``tabular`` for each form. They need no package.
        """
        comments = "".join(f"% {note}\n" for note in failure_notes(self))
        return comments + "\n".join(table.as_latex() for table in study_tables(self, measure))

    def __str__(self) -> str:
        return study_text(self, "nnz")

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in study_tables(self, "nnz")) + html_notes(failure_notes(self))


def grid_of(study: Study, form: str, measure: str) -> StudyGrid:
    """Return the grid of the orderings that have some result, and the problems that could be read."""
    require_choice("measure", measure, MEASURES)
    return _grid(study, form, measure)


def _grid(study: Study, form: str, measure: str) -> StudyGrid:
    rows = [row for row in study.rows if row.form == form and row.dimension]
    found = {(row.problem, row.ordering): value for row in rows if (value := getattr(row, measure)) is not None}
    dimensions = {row.problem: row.dimension for row in rows}
    measured = {ordering for _, ordering in found}
    orderings = [name for name in dict.fromkeys(row.ordering for row in rows) if name in measured]
    values = np.array([[found.get((problem, name), np.nan) for name in orderings] for problem in dimensions], float)
    closed = {row.problem for row in rows if row.note == NO_TREE and row.ordering in measured}
    is_open = np.array([problem not in closed for problem in dimensions], bool)
    bounds = {row.problem: row.fill_bound for row in rows if row.fill_bound is not None}
    bound = np.array([bounds.get(problem, np.nan) for problem in dimensions], float)
    return StudyGrid(list(dimensions), list(dimensions.values()), orderings, values, is_open, bound)


def _geometric_mean(values: Array, axis: int) -> Any:
    return np.exp(np.log(values).mean(axis=axis))


def _summary(grid: StudyGrid, summarize: Callable[..., Array]) -> dict[str, float]:
    """Return each ordering's summary over the problems that all have done."""
    complete = grid.values[~np.isnan(grid.values).any(axis=1)]
    return dict(zip(grid.orderings, summarize(complete, axis=0).tolist(), strict=True)) if complete.size else {}


def study_tables(study: Study, measure: str) -> list[ReportTable]:
    require_choice("measure", measure, MEASURES)
    tables = []
    quantity, show = MEASURES[measure]
    for form in study.forms:
        grid = grid_of(study, form, measure)
        rows = [
            [problem, f"{dimension:,}", *("-" if np.isnan(value) else show(value) for value in line)]
            for problem, dimension, line in zip(grid.problems, grid.dimensions, grid.values, strict=True)
        ]
        sums = []
        for name in dict.fromkeys([measure, "nnz", "flops", "order_seconds"]):
            if grid.orderings and (means := study.geometric_means(name, grid.orderings[0], form)):
                ratios = (f"{means[ordering]:.3f}" if ordering in means else "-" for ordering in grid.orderings)
                sums.append([f"mean ratio: {MEASURES[name][0]}", "", *ratios])
        complete = np.count_nonzero(~np.isnan(grid.values).any(axis=1))
        notes = [f"Means are geometric, over the {complete} problem(s) that every ordering has done."] * bool(sums)
        title = f"{form}: {quantity}" + " in ms" * measure.endswith("seconds")
        tables.append(ReportTable(title, ["problem", "indices", *grid.orderings], rows, sums=sums, notes=notes))
        if (over_bound := _grid(study, form, "over_bound")).orderings:
            tables.append(_bound_table(over_bound, form))
    return tables


def _bound_table(grid: StudyGrid, form: str) -> ReportTable:
    rows = [
        [problem, f"{bound:,.0f}", *("-" if np.isnan(ratio) else over_bound_text(ratio) for ratio in line)]
        for problem, bound, line in zip(grid.problems, grid.bound, grid.values, strict=True)
        if not np.isnan(bound)
    ]
    summaries = {"mean": _summary(grid, _geometric_mean), "worst": _summary(grid, np.max)}
    sums = [[title, "", *map(over_bound_text, ratios.values())] for title, ratios in summaries.items() if ratios]
    header = ["problem", "no order has fewer than", *grid.orderings]
    notes = ["A ratio above 1 may be the order's fault or the bound's weakness."]
    return ReportTable(f"{form}: nnz(L) over the bound", header, rows, sums=sums, notes=notes)


def study_text(study: Study, measure: str) -> str:
    tables = (table.as_text() for table in study_tables(study, measure))
    return "\n\n".join([*tables, "\n".join(failure_notes(study))]).strip()


def failure_notes(study: Study) -> list[str]:
    """Return a line for each problem and error, and one for all that has no figure for want of a tree."""
    orderings: dict[tuple[str, str], dict[str, None]] = {}
    for row in study.failures:
        orderings.setdefault((row.problem, row.error), {})[row.ordering] = None
    notes = [f"failed: {problem} ({', '.join(names)}): {error}" for (problem, error), names in orderings.items()]
    if treeless := [row for row in study.rows if row.note == NO_TREE]:
        lacking = dict.fromkeys(row.ordering if row.dimension else f"the {row.form} form" for row in treeless)
        problems = dict.fromkeys(row.problem for row in treeless)
        notes.append(f"no figures for {', '.join(lacking)} on {', '.join(problems)}: {NO_TREE}")
    return notes
