"""The one judge of `optimal`: a function of the user's own data and of the x and y that are returned.

Each row and column is held against the terms that it sums (Oettli and Prager, 1964). So small units hide nothing, and a
large number in one place excuses no error in another. docs/solving.md states the rules.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.model.equivalent import Equivalent
from treekkt.model.smooth import smooth_gradient, strictly_inside
from treekkt.runtime.arrays import Array, Sparse, first_true, major_indices, plain
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.compensated import Sums, add_product, dot
from treekkt.runtime.kernel_types import Bools, Floats, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import kernel, short_loops
from treekkt.solver_base.communicator import Communicator, SharedIndices
from treekkt.solver_base.control import SOLVER

_ROUNDING = SOLVER.rounding
_LARGEST_ROW = SOLVER.largest_row
_INFINITE = SOLVER.infinite_bound


class Judgement(NamedTuple):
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
    curvature: Floats  # The sum of the magnitudes in each column of the Hessian.


class _Sides(NamedTuple):
    """What the judge examines, for each column and then each row."""

    value: Floats  # x and A x
    force: Floats  # The reduced cost, and y.
    terms: Floats  # The magnitudes summed in the reduced cost, and in A x.
    lower: Floats
    upper: Floats
    counted: Bools  # Whether this rank adds the index to sums.


class _Findings(Record):
    primal: float
    dual: float
    gap: float
    residual: float  # The largest reduced cost that has passed as one.
    excused: float  # The largest that rounding could hide.
    worst_row: int


def bounds_of(problem: Equivalent) -> tuple[Array, Array]:
    """Return the lower and the upper bounds, of the columns and then of the rows.

    A huge one is absent, unless it fixes the value.
    """
    lower, upper = map(np.concatenate, ((problem.lower, problem.row_lower), (problem.upper, problem.row_upper)))
    drop_huge(lower := plain(lower, float), upper := plain(upper, float))
    return lower, upper


def unit_bounds(lower: Array, upper: Array, indices: SharedIndices) -> tuple[Array, Array]:
    """Return the magnitudes that may set a unit, and the index of each.

    A column is often fixed at a solver's 1e-9 for 0, so such come last.
    """
    sizes = np.empty(2 * lower.size)
    owner = np.empty(2 * lower.size, np.int64)
    count = _list_sizes(lower, upper, indices.width, sizes, owner)
    if not indices.comm.largest(count)[0]:
        count = _list_sizes(lower, upper, 0, sizes, owner)
    return sizes[:count], owner[:count]


def residue_of(sizes: Array, indices: SharedIndices) -> float:
    """Return the size up to which a bound may be what rounding has left of a zero. One number alone sets no unit."""
    largest, minus_least = indices.comm.largest(sizes.max(initial=0), -sizes.min(initial=np.inf))
    return SOLVER.residue * (min(largest, 1.0) if largest > -minus_least else 1.0)


def visible_costs(cost: Array, indices: SharedIndices) -> Array:
    """Return the magnitudes of the costs.

    That of an unlikely node is raised, or it would ask for digits that change no objective.
    """
    return np.maximum(np.abs(cost), (cost != 0) * (SOLVER.least_cost * min(indices.largest(cost), 1.0)))


class Judge(SharedIndices):
    """The stopping test of one problem.

    `problem` is in compact form. Rounding may have left its Hessian short of convex by the diagonal `deficit`.
    """

    def __init__(self, problem: Equivalent, comm: Communicator | None = None, deficit: Array | None = None) -> None:
        super().__init__(problem, comm)
        self.problem = problem
        self._deficit = deficit
        self.lower, self.upper = bounds_of(problem)
        self._unit_bounds = unit_bounds(self.lower, self.upper, self)
        self.residue = residue_of(self._unit_bounds[0], self)
        self._matrix = self._own_part(problem.matrix, self.width)
        self._hessian = self._own_part(problem.hessian, 0)

    def __call__(self, x: Array, y: Array, tolerance: float, smooth: tuple[float, Array] | None = None) -> Judgement:
        """Return the errors of a point.

        x and y are optimal if no error exceeds `tolerance`. `smooth` has the value and gradient of further costs.
        """
        width = self.width
        units = self.units

        # 1. The reduced costs and the rows' activities, in twice the working precision.
        x, y = self.admissible(x, y)
        smooth_value, slope = smooth or self.smooth_costs(x)
        gradient = self.problem.cost + slope
        sums, terms, curved = self.products(x, y, gradient)

        # 2. The objective c' x + x' H x / 2, in parts that may cancel against the offset.
        parts = [*dot(self.problem.cost * self.counted[:width] if self.is_divided else self.problem.cost, x)]
        parts += [half / 2 for one in curved for half in dot(one, x)]
        parts = [self.problem.offset, smooth_value, *self.total(*parts)]
        if not math.isfinite(self.largest(terms) + sum(parts)):
            return Judgement(x, y, sum(parts), sums[:width])
        objective = math.fsum(parts)

        # 3. Each column's and row's error against its own terms, and its part of the gap.
        reduced = sums[:width].copy()
        force = np.concatenate([reduced, y])
        sums[:width] = x
        if self._deficit is not None:
            force[:width] = np.sign(reduced) * np.maximum(np.abs(reduced) - self._deficit * np.abs(x), 0)
        findings = new_records(_Findings, 1, worst_row=-1)
        _examine(_Sides(sums, force, terms, self.lower, self.upper, self.counted), width, units, tolerance, findings)
        own_primal, dual, gap, residual, excused, worst_row = findings[:].item()
        primal, dual, residual, excused = self.comm.largest(own_primal, dual, residual, max(excused, residual))
        gap = self.total(gap)[0] + self._gain_of_faint_costs(x, residual)

        # 4. A reduced cost that was excused as rounding must still be small against the objective's terms.
        reach = np.abs(x) + units.value
        if weighed := self.sum((np.abs(gradient) + units.curvature * reach) * reach):
            dual = max(dual, tolerance * excused * units.value / (SOLVER.most_excused * weighed))

        # 5. The relative gap. An objective of zero has no digits to get right, so it and its gap need only be tiny.
        gap = min(gap / abs(objective) if objective else math.inf, max(gap, abs(objective)) / units.objective)
        return Judgement(x, y, objective, reduced, primal, dual, gap, worst_row if primal == own_primal else -1)

    def _gain_of_faint_costs(self, x: Array, residual: float) -> float:
        """Return the most that a column could gain by a cost that a dual `residual` of this size might hide.

        Such a cost is too small to set a unit, but its column may move as far as the largest bound in the problem.
        """
        faint, reach = self._faint_costs
        cost = self.problem.cost[faint]
        room = np.minimum(np.where(cost > 0, x[faint] - self.lower[faint], self.upper[faint] - x[faint]), reach)
        return self.largest(cost * room * (SOLVER.borne_cost * np.abs(cost) < residual))

    @cached_property
    def _faint_costs(self) -> tuple[Array, float]:
        """The columns whose costs are too small to set a unit, and the largest finite bound."""
        is_faint = visible_costs(self.problem.cost, self) > np.abs(self.problem.cost)
        return np.flatnonzero(is_faint), self.largest(self._unit_bounds[0])

    def admissible(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return x within its bounds, and y with no multiplier on a bound that a row does not have."""
        width = self.width
        is_void = np.where(y > 0, self.lower[width:] == -np.inf, self.upper[width:] == np.inf)
        return np.minimum(np.maximum(x, self.lower[:width]), self.upper[:width]), np.where(is_void, 0.0, y)

    def products(self, x: Array, y: Array, gradient: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        """Return ``gradient + H x - A' y`` and then ``A x``; the magnitudes of their terms; and this rank's H x, in
        parts.
        """
        whole = Sums(*np.zeros((3, self.size)))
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
        columns.terms[:] += np.abs(gradient)
        return whole.high + whole.low, whole.terms, curved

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
        spread, curvature = np.zeros((2, self.size))
        rows, hessian = self._matrix, self._hessian
        _add_magnitudes(rows.indptr, rows.indices, rows.data, spread[width:], spread)
        _add_magnitudes(hessian.indptr, hessian.indices, hessian.data, curvature, spread[:0])
        lengths = self.combine(spread, "sum")[:width].copy()
        curvature = self.combine(curvature, "sum")[:width]
        spread[:width] = 1
        spread[spread == 0] = 1  # An empty row counts as a bound.
        cost = visible_costs(self.problem.cost + self.smooth_costs(np.ones(width))[1], self)

        def least(numbers: Array, divisors: Array, above: float = 0.0) -> float:
            return -self.comm.largest(-_least_ratio(numbers, above, divisors))[0]

        bounds, owner = self._unit_bounds
        # In a row with huge entries, what rounding leaves of a zero is larger too.
        ratios = np.where(bounds > self.residue, bounds / spread[owner], 0.0)
        least_bound = least(ratios, np.ones(ratios.size), SOLVER.rounding * self.residue / SOLVER.residue)
        value = min(1.0, least_bound, least(cost, curvature))
        cost = visible_costs(cost + value * curvature, self)
        multiplier = min(1.0, least(cost, lengths))
        least_cost = min(1.0, least(cost, spread) * value)
        floor = np.concatenate([multiplier * lengths + value * curvature, value * spread[width:]])
        return Units(value, least_cost, floor, curvature)

    @cached_property
    def least_row_sizes(self) -> Array:
        x, y = self.admissible(np.zeros(self.width), np.zeros(self.size - self.width))
        return (self.products(x, y, np.zeros(1))[1] + self.units.floor)[self.width :]

    def crossed(self) -> int | None:
        """Return an index whose lower bound is above its upper one by more than rounding explains."""
        if not (self.lower > self.upper).any() and not self.is_divided:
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


@kernel
def drop_huge(lower: Floats, upper: Floats) -> None:
    """Make the bounds infinite that count as absent."""
    for at in range(lower.size):
        limit = math.inf if lower[at] == upper[at] else _INFINITE
        lower[at] = lower[at] if lower[at] > -limit else -math.inf
        upper[at] = upper[at] if upper[at] < limit else math.inf


@kernel
def _list_sizes(lower: Floats, upper: Floats, first_fixed: int, sizes: Floats, owner: Int64s) -> int:
    """List the magnitudes of the bounds that are finite and not zero, and return their number.

    A fixed index counts from `first_fixed` on.
    """
    count = 0
    for at in range(2 * lower.size):
        index = at >> 1
        size = abs(upper[index] if at & 1 else lower[index])
        sizes[count] = size
        owner[count] = index
        count += (size > 0) & (size < math.inf) & ((index >= first_fixed) | (lower[index] != upper[index]))
    return count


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
    """Return the least ratio of a magnitude to its divisor, among the magnitudes greater than `above`."""
    least = math.inf
    for at in range(numbers.size):
        if abs(numbers[at]) > above and abs(numbers[at]) < least * divisors[at]:
            least = abs(numbers[at]) / divisors[at]
    return least


@kernel
def _examine(sides: _Sides, width: int, units: Units, tolerance: float, findings: Records[_Findings]) -> None:
    """Fill in the primal error, the dual error and the gap.

    The gap sums each multiplier times its distance from the bound that its sign points to.
    """
    value, force, terms, lower, upper, counted = sides
    found = findings[0]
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
    for i in range(width, value.size):
        nearest = min(max(value[i], lower[i]), upper[i])
        miss = abs(value[i] - nearest) - _ROUNDING * terms[i]
        size = min(abs(nearest) + terms[i] + units.floor[i], _LARGEST_ROW)
        if miss > found.primal * size:
            found.primal = miss / size
            found.worst_row = i - width
        if counted[i] and force[i] != 0:
            distance = value[i] - lower[i] if force[i] > 0 else upper[i] - value[i]
            found.gap += abs(force[i]) * max(abs(distance) - _ROUNDING * terms[i], 0.0)
