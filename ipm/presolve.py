"""Removing the rows that only tie two columns together, or only bound one.

Such rows carry a value from stage to stage, or tie the copies of a variable. Each decision depends on what lies
around its row, so like nodes stay alike. See Andersen and Andersen, "Presolving in linear programming" (1995).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Array
from treekkt.solving.scaled import INFINITE_BOUND

# It pays to remove this share of the indices, from this many on.
_WORTHWHILE_SHARE, _WORTHWHILE_SIZE = 0.15, 10_000
# No column stands for another by a larger factor, or by a smaller one than its inverse.
_LARGEST_FACTOR = 1e4
# A sum below this share of its terms is what rounding has left of a zero.
_CANCELLED = 1e-13


class _Ties(NamedTuple):
    """Row ``rows[k]`` has ``pivots[k]`` on ``columns[k]``, which goes, and ``parent_entries[k]`` on ``parents[k]``."""

    rows: Array
    columns: Array
    pivots: Array
    parents: Array
    parent_entries: Array


class _Limits(NamedTuple):
    """Row ``rows[k]`` has only the entry ``entries[k]``, on ``columns[k]``."""

    rows: Array
    columns: Array
    entries: Array


class Presolved:
    """Column k of the `original` is ``factor[k] * x[root[k]] + shift[k]``, for the x of the `reduced` problem."""

    def __init__(self, original: Equivalent, ties: _Ties, limits: _Limits) -> None:
        self.original, self._ties, self._limits = original, ties, limits
        height, width = original.matrix.shape
        self._columns = _others(width, ties.columns)
        self._rows = _others(height, np.r_[ties.rows, limits.rows])
        root, self.factor, self.shift = _followed_to_roots(ties, original.row_lower[ties.rows], width)
        number = np.empty(width, np.int32)
        number[self._columns] = np.arange(self._columns.size)
        self.root, self._kept_rows = number[root], original.matrix[self._rows]
        (lower, self._lower_source), (upper, self._upper_source) = self._tightest_bounds()
        self.reduced = self._substituted(lower, upper)

    def __str__(self) -> str:
        (height, width), (rows, columns) = self.original.matrix.shape, self.reduced.matrix.shape
        return f"Presolve: {rows:,} of {height:,} rows and {columns:,} of {width:,} columns are left."

    def restored(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The x and y of the original."""
        original, ties, limits, width = self.original, self._ties, self._limits, self.root.size
        whole_x = self.factor * np.clip(x, self.reduced.lower, self.reduced.upper)[self.root] + self.shift
        whole_y = np.zeros(original.row_lower.size)
        whole_y[self._rows] = y
        # In the units of their root: what the remaining rows leave of the columns' costs. The tightest bound takes it.
        left = self.factor * (original.cost + original.hessian @ whole_x - y @ self._kept_rows)
        reduced_cost = np.bincount(self.root, left, x.size)
        source = np.where(reduced_cost > 0, self._lower_source, self._upper_source)
        left[np.r_[np.arange(width), limits.columns][source]] -= reduced_cost
        limit = source[source >= width] - width
        whole_y[limits.rows[limit]] = (
            reduced_cost[source >= width] / (limits.entries * self.factor[limits.columns])[limit]
        )
        # A tie passes on all that is left below it.
        whole_y[ties.rows] = _summed_below(ties, left)[ties.columns] / (self.factor[ties.columns] * ties.pivots)
        return whole_x, whole_y

    def _tightest_bounds(self) -> list[tuple[Array, Array]]:
        """The lower and the upper bound of each root, with its source: a column, or the width plus a limit's number."""
        original, limits, kept = self.original, self._limits, self._columns
        entry = np.r_[np.ones(self.root.size), limits.entries]
        root, factor, shift = (np.r_[of, of[limits.columns]] for of in (self.root, self.factor, self.shift))
        lower = np.r_[original.lower, original.row_lower[limits.rows]]
        upper = np.r_[original.upper, original.row_upper[limits.rows]]
        ends = [(_absent_as_infinite(bound) - entry * shift) / (entry * factor) for bound in (lower, upper)]
        found = []
        for sign, implied in ((1, np.minimum(*ends)), (-1, -np.maximum(*ends))):
            tightest, source = implied[kept], kept.copy()
            tighter = np.flatnonzero(implied > tightest[root])
            np.maximum.at(tightest, root[tighter], implied[tighter])
            winners = tighter[implied[tighter] == tightest[root[tighter]]]
            source[root[winners]] = winners
            found.append((sign * tightest, source))
        return found

    def _substituted(self, lower: Array, upper: Array) -> Equivalent:
        original, rows, kept, labels = self.original, self._kept_rows, self._columns, self.original.structure
        # Imaginary parts sum the magnitudes.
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
            _unless_cancelled(_absent_as_infinite(bound[self._rows]) - moved, moved_terms)
            for bound in (original.row_lower, original.row_upper)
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
            structure=replace(
                labels, node=labels.node[indices], kind=labels.kind[indices], names=labels.names.take(indices)
            ),
        )


def presolve(compact: Equivalent) -> Presolved | None:
    """None if it would not pay, or if the result is in any doubt."""
    matrix, size = compact.matrix, len(compact.structure)
    length = np.where(compact.structure.node[compact.cost.size :] >= 0, np.diff(matrix.indptr), 0)
    pairs, singles = (
        np.flatnonzero((length == 2) & (compact.row_lower == compact.row_upper)),
        np.flatnonzero(length == 1),
    )
    if compact.smooth_costs or size < _WORTHWHILE_SIZE or 2 * pairs.size + singles.size < _WORTHWHILE_SHARE * size:
        return None
    ties = _ties(compact, pairs)
    if 2 * ties.rows.size + singles.size < _WORTHWHILE_SHARE * size:
        return None
    limits = _Limits(singles, matrix.indices[matrix.indptr[singles]], matrix.data[matrix.indptr[singles]])
    with np.errstate(all="ignore"):  # Along a chain the factors can overflow.
        reduction = Presolved(compact, ties, limits)
        reduced = reduction.reduced
        is_sound = _is_moderate(reduction.factor).all() and np.all(reduced.upper - reduced.lower >= 0)
    return reduction if is_sound and reduced.matrix.nnz else None


def _ties(compact: Equivalent, rows: Array) -> _Ties:
    """The later and else the shorter of two columns goes, so ties form trees. One in the Hessian stays."""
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
    return np.asarray((np.abs(factors) <= _LARGEST_FACTOR) & (np.abs(factors) >= 1 / _LARGEST_FACTOR))


def _absent_as_infinite(bounds: Array) -> Array:
    return np.where(np.abs(bounds) < INFINITE_BOUND, bounds, np.copysign(np.inf, bounds))


def _unless_cancelled(sums: Array, terms: Array) -> Array:
    return np.where(np.abs(sums) < _CANCELLED * terms, 0.0, sums)
