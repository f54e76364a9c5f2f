"""Removing the equalities that only tie two columns together.

Such rows carry a value from stage to stage, or tie the copies of a variable. Each decision depends on what lies
around its row, so like nodes stay alike.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.model.equivalent import Equivalent
from treekkt.model.structure import part_of
from treekkt.runtime.arrays import Array
from treekkt.solving.control import SOLVER
from treekkt.solving.judge import bounds_of


class _Ties(NamedTuple):
    """Row ``rows[k]`` has ``pivots[k]`` on ``columns[k]``, which goes, and ``parent_entries[k]`` on ``parents[k]``."""

    rows: Array
    columns: Array
    pivots: Array
    parents: Array
    parent_entries: Array


class Substitution:
    """Column k of the `original` is ``factor[k] * x[root[k]] + shift[k]``, for the x of the `reduced` problem."""

    def __init__(self, original: Equivalent, ties: _Ties) -> None:
        self.original, self._ties = original, ties
        height, width = original.matrix.shape
        self._columns, self._rows = _others(width, ties.columns), _others(height, ties.rows)
        root, self.factor, self.shift = _followed_to_roots(ties, original.row_lower[ties.rows], width)
        number = np.empty(width, np.int32)
        number[self._columns] = np.arange(self._columns.size)
        self.root, self._kept_rows = number[root], original.matrix[self._rows]
        (lower, self._lower_source), (upper, self._upper_source) = self._tightest_bounds()
        self.reduced = self._substituted(lower, upper)

    def restored(self, x: Array, y: Array, with_costs: bool = True) -> tuple[Array, Array]:
        original, ties = self.original, self._ties
        whole_x = self.factor * np.clip(x, self.reduced.lower, self.reduced.upper)[self.root] + self.shift
        whole_y = np.zeros(original.row_lower.size)
        whole_y[self._rows] = y
        # What the remaining rows leave of the columns' costs, in their root's units, goes to the tightest bound.
        gradient = original.cost + original.hessian @ whole_x if with_costs else 0.0
        left = self.factor * (gradient - y @ self._kept_rows)
        reduced_cost = np.bincount(self.root, left, x.size)
        left[np.where(reduced_cost > 0, self._lower_source, self._upper_source)] -= reduced_cost
        # A tie passes on all that is left below it.
        whole_y[ties.rows] = _summed_below(ties, left)[ties.columns] / (self.factor[ties.columns] * ties.pivots)
        return whole_x, whole_y

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[self._columns], y[self._rows]

    def _tightest_bounds(self) -> list[tuple[Array, Array]]:
        """The lower and the upper bound of each root, with the column that it comes from."""
        original, kept, root, found = self.original, self._columns, self.root, []
        ends = [(bound[: self.shift.size] - self.shift) / self.factor for bound in bounds_of(original)]
        for sign, implied in ((1, np.minimum(*ends)), (-1, -np.maximum(*ends))):
            tightest, source = implied[kept], kept.copy()
            tighter = np.flatnonzero(implied > tightest[root])
            np.maximum.at(tightest, root[tighter], implied[tighter])
            winners = tighter[implied[tighter] == tightest[root[tighter]]]
            source[root[winners]] = winners
            found.append((sign * tightest, source))
        return found

    def _substituted(self, lower: Array, upper: Array) -> Equivalent:
        original, rows, kept = self.original, self._kept_rows, self._columns
        # The imaginary parts sum the magnitudes in the same product.
        terms = rows.data * self.factor[rows.indices]
        summed = sp.csr_array(
            (terms + 1j * np.abs(terms), self.root[rows.indices], rows.indptr.copy()), (rows.shape[0], kept.size)
        )
        summed.sum_duplicates()
        matrix = sp.csr_array(
            (_unless_cancelled(summed.data.real, summed.data.imag), summed.indices, summed.indptr), summed.shape
        )
        matrix.eliminate_zeros()
        moved, moved_terms = rows @ self.shift, abs(rows) @ np.abs(self.shift)
        row_lower, row_upper = (
            _unless_cancelled(bound[self._rows] - moved, moved_terms)
            for bound in (both[original.cost.size :] for both in bounds_of(original))
        )
        costs, indices = self.factor * original.cost, np.r_[kept, self.root.size + self._rows]
        return replace(
            original,
            matrix=matrix,
            hessian=original.hessian[kept][:, kept],
            cost=_unless_cancelled(np.bincount(self.root, costs), np.bincount(self.root, np.abs(costs))),
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            offset=original.offset + float(original.cost @ self.shift),
            structure=part_of(original.structure, indices),
        )


def substitute(problem: Equivalent, fewest: float) -> Substitution | None:
    """None if it would remove less than the `fewest` indices, or if the result is in any doubt."""
    is_pair = (np.diff(problem.matrix.indptr) == 2) & (problem.row_lower == problem.row_upper)
    pairs = np.flatnonzero(is_pair & (problem.structure.node[problem.cost.size :] >= 0))
    with np.errstate(all="ignore"):  # Along a chain the factors can overflow.
        if 2 * pairs.size < fewest or 2 * (ties := _ties(problem, pairs)).rows.size < fewest:
            return None
        step = Substitution(problem, ties)
        is_sound = _is_moderate(step.factor).all() and np.all(step.reduced.upper - step.reduced.lower >= 0)
    return step if is_sound else None


def _ties(compact: Equivalent, rows: Array) -> _Ties:
    """Of two tied columns the later goes, or else the shorter, so ties form trees. One in the Hessian stays."""
    matrix, width = compact.matrix, compact.cost.size
    rank = (compact.structure.stage[:width].astype(np.int64) << 32) - np.bincount(matrix.indices, minlength=width)
    first = matrix.indptr[rows]
    second_goes = rank[matrix.indices[first + 1]] >= rank[matrix.indices[first]]
    goes, stays = first + second_goes, first + ~second_goes
    is_linear = np.diff(compact.hessian.indptr) == 0
    usable = np.flatnonzero(is_linear[matrix.indices[goes]] & _is_moderate(matrix.data[stays] / matrix.data[goes]))
    # A column goes by the first of its rows.
    earliest = np.full(width, rows.size)
    np.minimum.at(earliest, matrix.indices[goes[usable]], usable)
    chosen = earliest[earliest < rows.size]
    goes, stays = goes[chosen], stays[chosen]
    return _Ties(rows[chosen], matrix.indices[goes], matrix.data[goes], matrix.indices[stays], matrix.data[stays])


def _followed_to_roots(ties: _Ties, right: Array, width: int) -> tuple[Array, Array, Array]:
    """Each column's root, factor and shift. Each round looks twice as far up."""
    above, factor, shift = np.arange(width), np.ones(width), np.zeros(width)
    above[ties.columns] = ties.parents
    factor[ties.columns], shift[ties.columns] = -ties.parent_entries / ties.pivots, right / ties.pivots
    moving = ties.columns
    while (moving := moving[above[above[moving]] != above[moving]]).size:
        parent, own = above[moving], factor[moving]
        shift[moving], factor[moving], above[moving] = (
            shift[moving] + own * shift[parent],
            own * factor[parent],
            above[parent],
        )
    return above, factor, shift


def _summed_below(ties: _Ties, values: Array) -> Array:
    """Each column's value with those of all columns that it stands for."""
    above, moving = np.full(values.size, -1), ties.columns
    above[moving] = ties.parents
    while moving.size:
        values = values + np.bincount(above[moving], values[moving], values.size)
        above[moving] = above[above[moving]]
        moving = moving[above[moving] >= 0]
    return values


def _others(count: int, removed: Array) -> Array:
    is_kept = np.ones(count, bool)
    is_kept[removed] = False
    return np.flatnonzero(is_kept)


def _is_moderate(factors: Array) -> Array:
    return np.asarray((np.abs(factors) <= SOLVER.largest_factor) & (np.abs(factors) >= 1 / SOLVER.largest_factor))


def _unless_cancelled(sums: Array, terms: Array) -> Array:
    return np.where(np.abs(sums) < SOLVER.cancelled * terms, 0.0, sums)
