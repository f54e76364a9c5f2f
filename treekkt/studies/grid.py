"""The rows of a study as a grid of problems by orderings, for one measure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treekkt.comparison.table import NO_TREE, milliseconds, over_bound_text
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import require_choice
from treekkt.runtime.memory import format_bytes
from treekkt.studies.rows import StudyRow


class Measure(NamedTuple):
    title: str
    show: Callable[[Any], str] = "{:,.0f}".format
    grows: bool = True  # Whether it grows with the matrix, so that a plot gives it per index.
    least: float = 1  # In a ratio, this stands for 0, such as the count of a diagonal matrix.


MEASURES = {
    "nnz": Measure("nnz(L)"),
    "flops": Measure("flops", "{:.2e}".format),
    "order_seconds": Measure("ordering time", milliseconds),
    "factor_seconds": Measure("factor time", milliseconds),
    "solve_seconds": Measure("solve time", milliseconds),
    "memory": Measure("memory", format_bytes),
    "height": Measure("height", grows=False),
    "supernodes": Measure("supernodes"),
    "ratio": Measure("nnz(L) over min-degree's", "{:,.3f}".format, grows=False),
    "residual": Measure("residual", "{:.0e}".format, grows=False, least=1e-17),
    "dimension": Measure("indices", grows=False),
    "fill_bound": Measure("bound"),
    "over_bound": Measure("nnz(L) over the bound", over_bound_text, grows=False),
}


@dataclass(frozen=True)
class StudyGrid:
    """One measure on one form: `values` has a row per problem and a column per ordering, with NaN for what lacks.

    `ranges` has a third axis for the least and the largest value over the shuffles. Of each problem, `facts` has one of
    its rows. It `is_open_to_all` unless an ordering needs the tree that it lacks. It has a `bound` on nnz(L), or NaN.
    """

    measure: Measure
    facts: list[StudyRow]
    orderings: list[str]
    values: Array
    ranges: Array
    is_open_to_all: Array
    bound: Array

    @property
    def problems(self) -> list[str]:
        return [row.problem for row in self.facts]

    @property
    def positive(self) -> Array:
        """The values for ratios."""
        return np.where(self.values == 0, self.measure.least, self.values)

    @property
    def is_complete(self) -> Array:
        """Whether every ordering has a figure, for each problem."""
        return np.asarray(~np.isnan(self.values).any(axis=1))

    def mean_ratios(self, baselines: Sequence[str]) -> dict[str, float]:
        """Return each ordering's geometric mean over the complete problems, of its ratio to the best baseline."""
        complete = self.positive[self.is_complete]
        if not complete.size:
            return {}
        best = complete[:, [self.orderings.index(name) for name in baselines]].min(axis=1, keepdims=True)
        return dict(zip(self.orderings, geometric_mean(complete / best, axis=0).tolist(), strict=True))

    def summary(self, summarize: Callable[..., Array]) -> dict[str, float]:
        """Return each ordering's summary over the complete problems."""
        complete = self.values[self.is_complete]
        return dict(zip(self.orderings, summarize(complete, axis=0).tolist(), strict=True)) if complete.size else {}

    def left_out(self) -> dict[str, list[str]]:
        """Return the problems that no mean covers, each with the orderings that have no figure for it."""
        lacking = ([self.orderings[at] for at in np.flatnonzero(np.isnan(line))] for line in self.values)
        return {problem: names for problem, names in zip(self.problems, lacking, strict=True) if names}


def grid_of(all_rows: Sequence[StudyRow], form: str, measure: str) -> StudyGrid:
    """Return the grid of the orderings that have some result, and the problems that could be read."""
    require_choice("measure", measure, MEASURES)
    rows = [row for row in all_rows if row.form == form and row.dimension]
    facts = {row.problem: row for row in rows}
    measured = {row.ordering for row in rows if getattr(row, measure) is not None}
    orderings = [name for name in dict.fromkeys(row.ordering for row in rows) if name in measured]
    line_of = {problem: at for at, problem in enumerate(facts)}
    cells = np.full((len(facts), len(orderings), 3), np.nan)
    for row in rows:
        if (value := getattr(row, measure)) is not None:
            cells[line_of[row.problem], orderings.index(row.ordering)] = value, *row.ranges.get(measure, (np.nan,) * 2)
    closed = {row.problem for row in rows if row.note == NO_TREE and row.ordering in measured}
    is_open = np.array([problem not in closed for problem in facts], bool)
    bounds = {row.problem: row.fill_bound for row in rows if row.fill_bound is not None}
    bound = np.array([bounds.get(problem, np.nan) for problem in facts], float)
    return StudyGrid(MEASURES[measure], list(facts.values()), orderings, cells[..., 0], cells[..., 1:], is_open, bound)


def geometric_mean(values: Array, axis: int) -> Any:
    return np.exp(np.log(values).mean(axis=axis))
