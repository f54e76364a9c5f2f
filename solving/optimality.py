"""The stopping test of all methods. docs/solving.md states it in words.

Each row and column is judged against the terms that it sums (Oettli and Prager, 1964). So small units hide nothing,
and a large number in one place excuses no error in another. Large numbers do not excuse everything in their own place
either: a row that misses by 3 is violated, even if its terms are near 1e9.
"""

import math
from typing import NamedTuple

import numpy as np

from treekkt.model.smooth import smooth_curvature, smooth_gradient, strictly_inside
from treekkt.runtime.arrays import Array
from treekkt.runtime.kernel_types import Bools, Floats, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel
from treekkt.runtime.vectors import bits_float, float_bits
from treekkt.solving.scaled import ScaledProblem

# Cancellation among large terms may loosen the test of a bound or a cost by this factor, or as far as rounding needs.
_CANCELLATION = 1e4
# The terms of the gap may cancel by no more than this factor.
_GAP_CANCELLATION = 30.0
_LAST_BIT = 2.0**-52
_ROUNDING = 4 * float(np.finfo(float).eps)
# A floor times the tolerance is at most this share of the smallest number that it must not hide.
_HIDDEN = 1e-4
_TIGHT = 1e-8
# In the modeller's units, no row counts as larger than the first, and no objective of zero as larger than the second.
LARGEST_ROW, _LARGEST_ZERO = 100.0, 10.0
# The share of a row's terms that a method cannot be asked to resolve.
UNRESOLVED = 1e-14
# However large the multipliers are, they excuse no more than this share of the largest cost.
_MOST_EXCUSED = 1e-4


class Errors(NamedTuple):
    """Relative errors, and in `violation` the primal one against LARGEST_ROW. `worst_row` has the larger, or is -1."""

    primal: float
    dual: float
    gap: float
    violation: float = 0.0
    worst_row: int = -1

    @property
    def infeasibility(self) -> float:
        return max(self.primal, self.violation)

    @property
    def relative(self) -> float:
        errors = self.primal, self.dual, self.gap
        return max(errors) if math.isfinite(sum(errors)) else math.inf

    @property
    def largest(self) -> float:
        return max(self.relative, self.violation)


class Floors(NamedTuple):
    """The sizes of a row whose bound is zero, of a column whose cost is, and of the objective, if all their terms
    vanish.
    """

    primal: float
    dual: float
    gap: float
    least_cost: float


class Objective(NamedTuple):
    """At the point to judge. `gradient` and `curvature`, the diagonal of the Hessian, are scaled and leave out H."""

    value: float
    gradient: Array
    curvature: Array | float = 0.0


class _Candidate(NamedTuple):
    pair: Floats  # (n)
    product: Floats  # (n) (A' y - H x, A x)
    terms: Floats  # (n) The magnitudes summed in it.
    gradient: Floats  # (columns)
    lower: Floats  # (n)
    upper: Floats  # (n)
    unit: Floats  # (n)
    counted: Bools  # (n) Whether this rank adds the index to sums.


class _Verdict(Record):
    primal: float
    dual: float
    gap: float
    gap_terms: float
    objective_terms: float
    violation: float
    excused: float  # The largest reduced cost that has passed, or that rounding could hide.
    worst_row: int


def admissible(problem: ScaledProblem, pair: Array) -> Array:
    """A copy with x within its bounds, and with no multiplier on a bound that a row does not have."""
    width, result = problem.width, pair.copy()
    x, y = result[:width], result[width:]
    np.clip(x, problem.lower[:width], problem.upper[:width], out=x)
    y[np.where(y > 0, problem.lower[width:] == -np.inf, problem.upper[width:] == np.inf)] = 0
    return result


def objective_at(problem: ScaledProblem, x: Array) -> Objective:
    """Of the linear, quadratic and smooth costs at the scaled `x`."""
    equivalent, unit = problem.equivalent, problem.unit[: problem.width]
    own, terms = x * unit, equivalent.smooth_costs
    value = problem.sum(problem.cost * x)
    if not problem.is_linear:
        # With MPI, a rank has all entries between its own columns and the shared ones, and none of other ranks'.
        counted = np.where(problem.counted[: problem.width], 0.0, own)
        value += problem.total(own @ (equivalent.hessian @ own) - counted @ (equivalent.hessian @ counted))[0] / 2
    if not terms:
        return Objective(equivalent.offset + value, problem.cost)
    own = np.clip(own, *strictly_inside(equivalent.lower, equivalent.upper))
    value += problem.total(sum(term.evaluate("value", own)[problem.counted[term.index[:, 0]]].sum() for term in terms))[
        0
    ]
    gradient = problem.cost + smooth_gradient(terms, own) * unit
    return Objective(equivalent.offset + value, gradient, smooth_curvature(terms, own) * unit**2)


def judge(problem: ScaledProblem, pair: Array, objective: Objective, tolerance: float) -> Errors:
    """How far an `admissible` pair is from optimal. It is optimal if no error exceeds `tolerance`."""
    product, terms = problem.products(pair)
    if not math.isfinite(problem.largest(terms) + problem.largest(objective.gradient) + objective.value):
        return Errors(math.inf, math.inf, math.inf)
    values = np.concatenate([pair[: problem.width], product[problem.width :]])
    least = floors(problem, objective, tolerance, values)
    bounds = problem.lower, problem.upper
    candidate = _Candidate(pair, product, terms, objective.gradient, *bounds, problem.unit, problem.counted)
    verdicts = new_records(_Verdict, 1, worst_row=-1)
    _judge(candidate, least, tolerance, verdicts)
    primal, dual, gap, gap_terms, objective_terms, violation, excused, worst_row = verdicts[:].item()
    own_worst = max(primal, violation)
    primal, dual, violation, excused = problem.comm.largest(primal, dual, violation, excused)
    worst_row = worst_row if max(primal, violation) == own_worst else -1
    curved = 0.0 if problem.is_linear else problem.curvature * (np.abs(pair[: problem.width]) + least.primal)
    if largest_cost := problem.largest(np.abs(objective.gradient) + curved):
        dual = max(dual, min(tolerance, _TIGHT) * excused / (_MOST_EXCUSED * largest_cost))
    gap, gap_terms, objective_terms = problem.total(gap, gap_terms, objective_terms)
    gap = max(abs(gap), gap_terms / _GAP_CANCELLATION)
    gap = relative_gap(problem, gap, objective.value, objective_terms, least)
    return Errors(primal, dual, gap, violation, worst_row)


def relative_gap(problem: ScaledProblem, gap: float, objective: float, cost_terms: float, least: Floors) -> float:
    terms = max(cost_terms, abs(objective - problem.equivalent.offset))
    size = max(abs(objective), terms / _CANCELLATION)
    return min(gap / size if size else math.inf, max(gap, terms) / least.gap)


def floors(problem: ScaledProblem, objective: Objective, tolerance: float = 0.0, values: Array | None = None) -> Floors:
    """Every magnitude in a solution stems from the bounds that it meets and from the costs, so these give the floors.

    Bounds that lie far beyond the `values` are left out.
    """
    curvature = problem.curvature + objective.curvature if not problem.is_linear else None
    reach, sizes, none = max(_HIDDEN / max(tolerance, _TIGHT), 1.0), np.array([0.0, 0.0, math.inf]), np.empty(0)
    for bound, sign in ((problem.lower, 1.0), (problem.upper, -1.0)):
        _add_sizes(bound, problem.counted, none if values is None else values, sign, sizes)
    if curvature is not None:  # Where a curved cost alone would put its column.
        optimum = np.divide(problem.cost, curvature, out=np.zeros(problem.width), where=curvature > 0)
        _add_sizes(optimum, problem.counted, none, 0.0, sizes)
    smallest_value, value = _smallest_and_floor(problem, sizes, reach)
    forces = objective.gradient if curvature is None else np.abs(objective.gradient) + curvature * value
    _add_sizes(forces, problem.counted, none, 0.0, sizes := np.array([0.0, 0.0, math.inf]))
    smallest_force, force = _smallest_and_floor(problem, sizes, reach)
    return Floors(
        value, force, min(reach * smallest_value * smallest_force, value * force, _LARGEST_ZERO), smallest_force
    )


def _smallest_and_floor(problem: ScaledProblem, sizes: Array, reach: float) -> tuple[float, float]:
    """The floor is at most the geometric mean; without any numbers, the problem has no scale."""
    logarithms, count = problem.total(sizes[0], sizes[1])
    if count == 0:
        return 1.0, 1.0
    smallest = -problem.comm.largest(-sizes[2])[0]
    return smallest, min(reach * smallest, 2 ** (logarithms / count))


@kernel
def _add_sizes(numbers: Floats, counted: Bools, values: Floats, sign: float, sizes: Floats) -> None:
    """`sizes` has the sum of the logarithms to base 2, the count and the least of the magnitudes that are not 0 or
    infinite. With `values`, the numbers are bounds on this side, and the far ones do not count.
    """
    logarithms, count, smallest = sizes[0], sizes[1], float_bits(sizes[2])
    for at in range(numbers.size):
        size = abs(numbers[at])
        is_near = values.size == 0 or sign * numbers[at] > 0 or size < 10 * abs(values[at])
        if counted[at] and 0 < size < math.inf and is_near:
            # The bits of a double are nearly its logarithm.
            logarithms, count = logarithms + (float_bits(size) * _LAST_BIT - 1023), count + 1
            smallest = min(smallest, float_bits(size))
    sizes[0], sizes[1], sizes[2] = logarithms, count, bits_float(smallest)


@inline
def _relative(residual: float, constant: float, terms: float, floor: float) -> float:
    """Of a row with the bound `constant`, or a column with that cost, whose other `terms` have this size."""
    if constant != 0:
        return residual / (abs(constant) + min(terms, max(_CANCELLATION * abs(constant), terms / _CANCELLATION)))
    return min(residual / terms, terms / floor) if residual > 0 else 0.0


@kernel
def _judge(candidate: _Candidate, least: Floors, tolerance: float, verdicts: Records[_Verdict]) -> None:
    """The gap sums each multiplier times its distance from the bound that its sign points to. Rounding is let off."""
    pair, product, terms, gradient, lower, upper, unit, counted = candidate
    verdict, width = verdicts[0], gradient.size
    for j in range(width):
        x, reduced = pair[j], gradient[j] - product[j]
        distance = x - lower[j] if reduced > 0 else upper[j] - x
        force = max(abs(reduced) - _ROUNDING * (abs(gradient[j]) + terms[j]), 0.0)
        error = _relative(force, gradient[j], terms[j], least.dual)
        verdict.excused = max(verdict.excused, _ROUNDING * terms[j])
        # A reduced cost is a residual if no bound can bear it, or if it is small and its bound far away.
        if distance == math.inf or (error <= tolerance and distance > abs(x)):
            verdict.dual, distance = max(verdict.dual, error), x if reduced > 0 else -x
            verdict.excused = max(verdict.excused, force)
        if counted[j]:
            verdict.gap += force * distance
            verdict.gap_terms += force * abs(distance)
            verdict.objective_terms += abs(gradient[j] * x)
    for i in range(width, pair.size):
        activity, y = product[i], pair[i]
        nearest = min(max(activity, lower[i]), upper[i])
        error = _relative(abs(activity - nearest), nearest, terms[i], least.primal)
        violation = (abs(activity - nearest) - UNRESOLVED * terms[i]) * unit[i] / LARGEST_ROW
        if max(error, violation) > max(verdict.primal, verdict.violation):
            verdict.worst_row = i - width
        verdict.primal, verdict.violation = max(verdict.primal, error), max(verdict.violation, violation)
        if counted[i] and y != 0:
            distance = activity - lower[i] if y > 0 else upper[i] - activity
            term = abs(y) * max(abs(distance) - _ROUNDING * terms[i], 0.0)
            verdict.gap += term if distance > 0 else -term
            verdict.gap_terms += term
