"""A linear or quadratic program as an MPS or LP file gives it, and the rules of MPS for bounds."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from treekkt.formats.mps.cards import INFINITE_BOUND, INFINITY
from treekkt.formats.mps.name_table import NameTable
from treekkt.formats.mps.triplets import Triplets
from treekkt.formats.text import PathLike
from treekkt.model.names import Names
from treekkt.model.problem import Problem
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import InputError

VALUED_BOUNDS = {"UP": ("upper",), "LO": ("lower",), "FX": ("lower", "upper"), "UI": ("upper",), "LI": ("lower",)}
BARE_BOUNDS = {
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}


@dataclass
class Core:
    """Rows, free ones included, and columns are numbered in the order of the file.

    `entries` are by row and column, those of the `objective` row (-1: none) among them. `vectors` holds "rhs", "range"
    (NaN: none), "lower" and "upper" as written, and `set_names` what the file calls them. `stated_sense` is the line
    that says whether to `maximize`, if any does.
    """

    path: PathLike
    title: str
    rows: NameTable
    columns: NameTable
    row_type: Array
    objective: int
    entries: Triplets
    hessian: Sparse
    vectors: dict[str, Array]
    maximize: bool
    stated_sense: int | None
    set_names: dict[str, str] = field(default_factory=dict)

    @cached_property
    def matrix(self) -> Sparse:
        entries = self.entries
        return sp.csr_array((entries.value, (entries.first, entries.second)), (len(self.rows), len(self.columns)))

    def cost(self) -> Array:
        return self.matrix[[self.objective]].toarray()[0] if self.objective >= 0 else np.zeros(len(self.columns))

    def offset(self) -> float:
        return float(0.0 - self.vectors["rhs"][self.objective]) if self.objective >= 0 else 0.0

    def error(self, message: str, line: int) -> InputError:
        """Return an error that names the file, and the line unless that is 0."""
        return InputError(f"{self.path}, line {line}: {message}" if line else f"{self.path}: {message}")

    def problem(self) -> Problem:
        """Return the program as a problem on a tree of one node."""
        rows = np.flatnonzero(self.row_type != "N")
        width = len(self.columns)
        row_lower, row_upper = row_bounds(self.row_type[rows], self.vectors["rhs"][rows], self.vectors["range"][rows])
        return Problem(
            ScenarioTree([-1]),
            self.matrix[rows],
            np.zeros(width, int),
            np.zeros(rows.size, int),
            cost=self.cost(),
            lower=as_bounds(self.vectors["lower"]),
            upper=as_bounds(self.vectors["upper"]),
            row_lower=row_lower,
            row_upper=row_upper,
            hessian=self.hessian,
            offset=self.offset(),
            maximize=self.maximize,
            name=self.title,
            column_names=Names(self.columns.names, np.arange(width, dtype=np.int32)),
            row_names=Names(self.rows.names, rows.astype(np.int32)),
        )


def as_bounds(values: Array, limit: float = INFINITE_BOUND) -> Array:
    return np.where(np.abs(values) >= limit, np.copysign(np.inf, values), values)


def row_bounds(kind: Array, rhs: Array, span: Array) -> tuple[Array, Array]:
    """Return the MPS rules for ranges; `span` is NaN where a row has none."""
    rhs = as_bounds(rhs, INFINITY)
    width = as_bounds(np.abs(span), INFINITY)
    width = np.where(np.isnan(span), np.where(kind == "E", 0.0, np.inf), width)
    downwards = (kind == "L") | ((kind == "E") & (span < 0))
    with np.errstate(invalid="ignore"):
        below = np.where(width == np.inf, -np.inf, rhs - width)
        above = np.where(width == np.inf, np.inf, rhs + width)
    return as_bounds(np.where(downwards, below, rhs)), as_bounds(np.where(downwards, rhs, above))


def row_types(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the inverse of `row_bounds`: one type per row for all nodes along the first axis, and rhs and range at
    each.

    The bound that is nearer to zero becomes the right-hand side, since a range would round it away. Where that is the
    lower one at some nodes and the upper one at others, the row gets the type E and ranges of either sign.
    """
    lower = as_bounds(lower)
    upper = as_bounds(upper)
    prefers_lower = np.abs(lower) < np.abs(upper)
    prefers_upper = np.abs(upper) < np.abs(lower)
    is_equality = (lower == upper).all(axis=0)
    is_mixed = prefers_lower.any(axis=0) & prefers_upper.any(axis=0)
    downwards = np.where(is_mixed, prefers_upper, prefers_upper.any(axis=0))
    is_ranged = ((np.isfinite(lower) & np.isfinite(upper)).any(axis=0) | is_mixed) & ~is_equality
    kind = np.select([is_equality | is_mixed, prefers_upper.any(axis=0)], ["E", "L"], "G")
    rhs = np.where(downwards, upper, lower)
    other = np.where(downwards, lower, upper)
    with np.errstate(invalid="ignore"):
        span = other - rhs
        for nearby in (np.nextafter(span, np.inf), np.nextafter(span, -np.inf)):  # One may restore the last digit.
            span = np.where((rhs + span != other) & (rhs + nearby == other), nearby, span)
    return kind, rhs, np.where(is_ranged, np.where(is_mixed, span, np.abs(span)), np.nan)
