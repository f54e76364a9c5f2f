"""The stopping criterion of all methods: a function of the user's own data and of the x and y that are returned.

Each row and column is held against the terms that it sums (Oettli and Prager, 1964). So small units hide nothing, and a
large number in one place excuses no error in another. docs/solving.md has the formulas; these are the finer points.

- Rounding is let off: 2^-49 of the magnitudes in each sum. With the unit roundoff u = 2^-53, storing a coefficient and
  storing its unknown change a term by u each, so even the exact solution may miss by 2u. The other 14u are for the
  operations that lead from an iterate to x. The sums here are compensated, and add about 2^-78 per term.
- Zero has no size, so the data lend one. To its size, a row adds its entries times the least bound in the problem, and
  a column its entries times the least multiplier that a cost calls for. An objective counts as zero if it and the gap
  are within the tolerance of the least cost times the least bound. None of these units exceeds 1.
- A cost counts as at least `least_cost`. If a dual residual could hide a smaller cost, that cost enters the gap, times
  the room of its column up to the largest bound in the problem.
- Huge multipliers prove nothing. Two of 1e18 that cancel would make any reduced cost look small, so they excuse at most
  `most_excused` of the costs.
- A bound below `residue`, both in itself and against the largest, sets no unit, and nor does one below 2^-49 of its
  row's entries. So its row may hold at zero instead. Two bounds may cross by as much, or by 1e-13 of their size.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.model.equivalent import Equivalent
from treekkt.model.smooth import smooth_gradient, strictly_inside
from treekkt.runtime.arrays import Array, Sparse, first_true, major_indices, plain
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.compensated import Sums, add_product, dot
from treekkt.runtime.kernel_types import Bools, Floats, Int32s, Record, Records, new_records
from treekkt.runtime.kernels import kernel, short_loops
from treekkt.solver_base.bounds import LowerAndUpper, residue_of, unit_bounds, without_huge
from treekkt.solver_base.communicator import Communicator, SharedIndices
from treekkt.solver_base.control import SOLVER

_ROUNDING = SOLVER.rounding
_LARGEST_ROW = SOLVER.largest_row
_ONES = np.empty(0)  # As divisors.


class Assessment(NamedTuple):
    """The verdict on a point of a minimization. The errors are relative; `worst_row` has the primal one, or is -1."""

    x: Array
    y: Array
    objective: float
    reduced_costs: Array
    primal: float = math.inf
    dual: float = math.inf
    gap: float = math.inf
    worst_row: int = -1

    @property
    def error(self) -> float:
        errors = self.primal, self.dual, self.gap
        return max(errors) if math.isfinite(sum(errors)) else math.inf


class Units(NamedTuple):
    """The least sizes that the data give to a value and to the objective, and with them to each column and row."""

    value: float
    objective: float
    floor: Floats  # (n)
    curvature: Floats  # The sum of the magnitudes in each column of the Hessian; empty without one.


class _Sides(NamedTuple):
    """What the stopping criterion examines, for each column or for each row."""

    value: Floats  # x, or A x.
    force: Floats  # The reduced cost, or y.
    terms: Floats  # The magnitudes summed in the reduced cost, or in A x.
    lower: Floats
    upper: Floats
    counted: Bools  # Whether this rank adds the index to sums.


class _Findings(Record):
    primal: float
    dual: float
    gap: float
    residual: float  # The largest reduced cost that has passed as one.
    excused: float  # The largest that rounding could hide.
    weighed: float  # The objective's terms, were each value larger by its unit.
    worst_row: int


def visible_costs(cost: Array, indices: SharedIndices) -> Array:
    """Return the magnitudes of the costs.

    That of an unlikely node is raised, or it would ask for digits that change no objective.
    """
    sizes = np.abs(cost)
    np.maximum(sizes, _least_visible(cost, indices), out=sizes)
    sizes *= cost != 0
    return sizes


def _least_visible(cost: Array, indices: SharedIndices) -> float:
    return SOLVER.least_cost * min(indices.largest(cost), 1.0)


class StoppingCriterion(SharedIndices):
    """The stopping criterion of one problem.

    `problem` is in compact form. Rounding may have left its Hessian short of convex by the diagonal `deficit`.
    """

    def __init__(self, problem: Equivalent, comm: Communicator | None = None, deficit: Array | None = None) -> None:
        super().__init__(problem, comm)
        self.problem = problem
        self._deficit = deficit
        self._columns = without_huge(problem.lower, problem.upper)
        self._rows = without_huge(problem.row_lower, problem.row_upper)
        self._unit_bounds = unit_bounds([self._columns, self._rows], self)
        self.residue = residue_of(self._unit_bounds[0], self)
        self._matrix = self._own_part(problem.matrix, self.width)
        self._hessian = self._own_part(problem.hessian, 0)

    @cached_property
    def lower(self) -> Array:
        """The lower bounds of the columns and then of the rows. A solve that ends at an optimum does without this."""
        return np.concatenate([self._columns.lower, self._rows.lower])

    @cached_property
    def upper(self) -> Array:
        return np.concatenate([self._columns.upper, self._rows.upper])

    def __call__(
        self,
        x: Array,
        y: Array,
        tolerance: float,
        smooth: tuple[float, Array] | None = None,
        work: Sequence[Array] = (),
    ) -> Assessment:
        """Return the errors of a point.

        x and y are optimal if no error exceeds `tolerance`. `smooth` has the value and gradient of further costs.
        The `work` vectors are overwritten if they are long enough; nothing is read from them.
        """
        width = self.width
        units = self.units

        # 1. The reduced costs and the rows' activities, in twice the working precision.
        x, y = self.admissible(x, y)
        smooth_value, slope = smooth or self.smooth_costs(x)
        gradient = plain(self.problem.cost + slope if slope.any() else self.problem.cost, float)
        sums, terms, curved = self.products(x, y, gradient, work)

        # 2. The objective c' x + x' H x / 2, in parts that may cancel against the offset.
        parts = [*dot(self.problem.cost * self.counted[:width] if self.is_divided else self.problem.cost, x)]
        parts += [half / 2 for one in curved for half in dot(one, x)]
        parts = [self.problem.offset, smooth_value, *self.total(*parts)]
        reduced = sums[:width].copy()
        if not math.isfinite(self.largest(terms) + sum(parts)):
            return Assessment(x, y, sum(parts), reduced)
        objective = math.fsum(parts)

        # 3. Each column's and row's error against its own terms, and its part of the gap.
        force = reduced
        if self._deficit is not None:
            force = np.sign(reduced) * np.maximum(np.abs(reduced) - self._deficit * np.abs(x), 0)
        columns = _Sides(x, force, terms[:width], *self._columns, self.counted[:width])
        rows = _Sides(sums[width:], y, terms[width:], *self._rows, self.counted[width:])
        _examine(columns, rows, gradient, units, tolerance, findings := new_records(_Findings, 1, worst_row=-1))
        own_primal, dual, gap, residual, excused, weighed, worst_row = findings[:].item()
        primal, dual, residual, excused = self.comm.largest(own_primal, dual, residual, max(excused, residual))
        gap = self.total(gap)[0] + self._gain_of_faint_costs(x, residual)

        # 4. A reduced cost that was excused as rounding must still be small against the objective's terms.
        if weighed := self.total(weighed)[0]:
            dual = max(dual, tolerance * excused * units.value / (SOLVER.most_excused * weighed))

        # 5. The relative gap. An objective of zero has no digits to get right, so it and its gap need only be tiny.
        gap = min(gap / abs(objective) if objective else math.inf, max(gap, abs(objective)) / units.objective)
        return Assessment(x, y, objective, reduced, primal, dual, gap, worst_row if primal == own_primal else -1)

    def _gain_of_faint_costs(self, x: Array, residual: float) -> float:
        """Return the most that a column could gain by a cost that a dual `residual` of this size might hide.

        Such a cost is too small to set a unit, but its column may move as far as the largest bound in the problem.
        """
        cost = plain(self.problem.cost, float)
        limit = min(_least_visible(cost, self), residual / SOLVER.borne_cost)
        return self.comm.largest(_largest_gain(cost, x, self._columns, limit, self.largest(self._unit_bounds[0])))[0]

    def admissible(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return x within its bounds, and y with no multiplier on a bound that a row does not have."""
        is_void = np.where(y > 0, self._rows.lower == -np.inf, self._rows.upper == np.inf)
        x = np.maximum(x, self._columns.lower)
        return np.minimum(x, self._columns.upper, out=x), np.where(is_void, 0.0, y)

    def products(
        self, x: Array, y: Array, gradient: Array, work: Sequence[Array] = ()
    ) -> tuple[Array, Array, tuple[Array, ...]]:
        """Return ``gradient + H x - A' y`` and then ``A x``; the magnitudes of their terms; and this rank's H x.

        That comes in two parts. The first two results may lie in the `work` vectors.
        """
        is_lent = len(work) >= 3 and work[0].size >= self.size
        whole = Sums(*(work[at][: self.size] if is_lent else np.empty(self.size) for at in range(3)))
        for array in whole:
            array.fill(0)
        width = self.width
        curved = tuple[Array, ...]()
        columns, rows = (Sums(*(array[part] for array in whole)) for part in (slice(width), slice(width, None)))
        if self._hessian.nnz:
            add_product(columns, self._hessian, x)
            curved = columns.high.copy(), columns.low.copy()
        add_product(columns, self._matrix, -y, transposed=True)
        add_product(rows, self._matrix, x)
        for array in whole:
            self.combine(array, "sum")
        # Where the gradient cancels the rest, this difference is exact.
        columns.high[:] += gradient
        whole.high[:] += whole.low
        columns.terms[:] += np.abs(gradient, out=columns.low)
        return whole.high, whole.terms, curved

    def smooth_costs(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient of the smooth costs."""
        problem = self.problem
        if not problem.smooth_costs:
            return 0.0, np.zeros(1)
        x = np.clip(x, *strictly_inside(problem.lower, problem.upper))
        value = sum(term.evaluate("value", x)[self.counted[term.index[:, 0]]].sum() for term in problem.smooth_costs)
        return self.total(value)[0], smooth_gradient(problem.smooth_costs, x)

    @cached_property
    def units(self) -> Units:
        """Every magnitude in a solution stems from the bounds and the costs. None counts as larger than 1."""
        width = self.width
        rows, hessian = self._matrix, self._hessian
        is_curved = bool(self.comm.largest(hessian.nnz)[0])
        floor = np.zeros(self.size)
        curvature = np.zeros(self.size * is_curved)
        _add_magnitudes(rows.indptr, rows.indices, rows.data, floor[width:], floor)
        lengths, spread = np.split(self.combine(floor, "sum"), [width])
        spread[spread == 0] = 1  # An empty row counts as a bound.
        if is_curved:
            _add_magnitudes(hessian.indptr, hessian.indices, hessian.data, curvature, floor[:0])
            curvature = self.combine(curvature, "sum")[:width]
        cost = self.problem.cost
        cost = visible_costs(cost + self.smooth_costs(np.ones(width))[1] if self.problem.smooth_costs else cost, self)

        def least(numbers: Array, divisors: Array = _ONES, above: float = 0.0) -> float:
            return -self.comm.largest(-_least_ratio(numbers, above, divisors))[0]

        bounds, owner = self._unit_bounds
        # In a row with huge entries, what rounding leaves of a zero is larger too.
        ratios = np.where(bounds > self.residue, bounds / np.where(owner < width, 1, floor[owner]), 0.0)
        value = min(1.0, least(ratios, above=SOLVER.rounding * self.residue / SOLVER.residue))
        if is_curved:
            value = min(value, least(cost, curvature))
            cost = visible_costs(cost + value * curvature, self)
        lengths *= min(1.0, least(cost, lengths))
        if is_curved:
            lengths += value * curvature
        spread *= value
        return Units(value, min(1.0, least(cost) * value), floor, curvature)

    @cached_property
    def least_row_sizes(self) -> Array:
        x, y = self.admissible(np.zeros(self.width), np.zeros(self.size - self.width))
        return (self.products(x, y, np.zeros(1))[1] + self.units.floor)[self.width :]

    @cached_property
    def _has_crossed_bounds(self) -> bool:
        return any((lower > upper).any() for lower, upper in (self._columns, self._rows))

    @property
    def has_doubtful_bounds(self) -> bool:
        """Whether some bounds cross, or are so small that rounding may have left them of a zero."""
        bounds = (*self._columns, *self._rows)
        is_tiny = any(((bound <= self.residue) & (bound >= -self.residue) & (bound != 0)).any() for bound in bounds)
        return bool(self.comm.largest(is_tiny or self._has_crossed_bounds)[0])

    def crossed(self) -> int | None:
        """Return an index whose lower bound is above its upper one by more than rounding explains."""
        if not self._has_crossed_bounds:
            return None
        with np.errstate(invalid="ignore"):
            return first_true(self.lower - self.upper > self.residue + SOLVER.cancelled * np.abs(self.upper))

    def _own_part(self, matrix: Sparse, first_row: int) -> Sparse:
        """Return this rank's part of a matrix.

        Entries between two shared indices are the leader's alone, so that the ranks' parts add up to the whole.
        """
        part = as_sparse(matrix, "a matrix", sp.csr_array)
        if not self.comm.is_leader:
            part = part.copy()
            part.data[self.is_shared[first_row + major_indices(part)] & self.is_shared[part.indices]] = 0
        return part


@short_loops
@kernel
def _add_magnitudes(indptr: Int32s, indices: Int32s, data: Floats, by_row: Floats, by_column: Floats) -> None:
    """Sum the magnitudes of a CSR matrix by row and by column. `by_column` may be empty."""
    for row in range(indptr.size - 1):
        total = 0.0
        for at in range(indptr[row], indptr[row + 1]):
            total += abs(data[at])
            if by_column.size:
                by_column[indices[at]] += abs(data[at])
        by_row[row] = total


@kernel
def _least_ratio(numbers: Floats, above: float, divisors: Floats) -> float:
    """Return the least ratio of a magnitude to its divisor, among the magnitudes greater than `above`.

    Without divisors, they are all 1.
    """
    least = math.inf
    for at in range(numbers.size):
        divisor = divisors[at] if divisors.size else 1.0
        if abs(numbers[at]) > above and abs(numbers[at]) < least * divisor:
            least = abs(numbers[at]) / divisor
    return least


@short_loops
@kernel
def _largest_gain(cost: Floats, x: Floats, bounds: LowerAndUpper, limit: float, reach: float) -> float:
    """Return the most that a column with a cost below the `limit` gains by moving up to `reach` within its bounds."""
    gain = 0.0
    for j in range(x.size if limit > 0 else 0):
        if cost[j] != 0 and abs(cost[j]) < limit:
            gain = max(
                gain, abs(cost[j] * min(x[j] - bounds.lower[j] if cost[j] > 0 else bounds.upper[j] - x[j], reach))
            )
    return gain


@kernel
def _examine(
    columns: _Sides, rows: _Sides, gradient: Floats, units: Units, tolerance: float, findings: Records[_Findings]
) -> None:
    """Fill in the primal error, the dual error and the gap.

    The gap sums each multiplier times its distance from the bound that its sign points to.
    """
    value, force, terms, lower, upper, counted = columns
    found = findings[0]
    width = value.size
    for j in range(width):
        distance = value[j] - lower[j] if force[j] > 0 else upper[j] - value[j]
        pull = max(abs(force[j]) - _ROUNDING * terms[j], 0.0)
        error = pull / (terms[j] + units.floor[j]) if pull > 0 else 0.0
        found.excused = max(found.excused, _ROUNDING * terms[j])
        # A reduced cost is a residual if no bound can bear it, or if it is small and its bound is far away.
        if distance == math.inf or (error <= tolerance and distance > abs(value[j])):
            found.dual = max(found.dual, error)
            found.residual = max(found.residual, pull)
            distance = abs(value[j])
        if counted[j]:
            found.gap += pull * max(distance - _ROUNDING * abs(value[j]), 0.0)
            reach = abs(value[j]) + units.value
            found.weighed += (abs(gradient[j]) + (units.curvature[j] * reach if units.curvature.size else 0.0)) * reach
    value, force, terms, lower, upper, counted = rows
    for i in range(value.size):
        nearest = min(max(value[i], lower[i]), upper[i])
        miss = abs(value[i] - nearest) - _ROUNDING * terms[i]
        size = min(abs(nearest) + terms[i] + units.floor[width + i], _LARGEST_ROW)
        if miss > found.primal * size:
            found.primal = miss / size
            found.worst_row = i
        if counted[i] and force[i] != 0:
            distance = value[i] - lower[i] if force[i] > 0 else upper[i] - value[i]
            found.gap += abs(force[i]) * max(abs(distance) - _ROUNDING * terms[i], 0.0)
