"""The vector work of one iteration, fused so that each array is read once per pass.

Index i < width is a column with value x; the others are rows with an activity s, tied by ``A x - s = 0`` with
multiplier y. Every finite bound of an index that is not fixed is a *side* with ``sign * (value - bound) = slack`` and a
multiplier z. Arrays have an item per index (n) or per side (m).

A pass goes chunk by chunk; a chunk holds only columns or only rows, with their sides, and stays in the cache. Each
chunk keeps its own sums and maxima, so the result does not depend on the threads.
"""

from typing import NamedTuple

from treekkt.graph.adjacency import Graph
from treekkt.runtime.kernel_types import Bools, Floats, Int8s, Int32s, Record, Records
from treekkt.runtime.kernels import inline, kernel
from treekkt.runtime.vectors import bits_float, float_bits
from treekkt.solving.control import SOLVER
from treekkt.solving.scaled import row_product

# The diagonal that keeps a fixed column in place while the pattern stays the same at every node.
FIXED_DIAGONAL = 1e30


class Chunk(Record):
    first: int
    end: int
    first_side: int
    end_side: int
    all_fixed: int  # As equalities are. They have no sides, so all directions of an iteration ask the same of them.
    # Sums from `compute_residuals`.
    complementarity: float  # slack' z
    dual_linear: float  # The linear part of the dual objective.
    curvature: float  # x' H x
    cost: float  # c' x
    cost_terms: float  # |c|' |x|
    # Its maxima: the residuals against their own sizes, and as they are.
    primal_error: float
    dual_error: float
    primal_norm: float
    dual_norm: float
    # Sums from `complete_step`: z' d_slack, slack' d_z and d_slack' d_z.
    by_slack: float
    by_z: float
    by_both: float
    # Its maxima: the inverses of the longest primal and dual step that stay interior.
    primal_blocking: float
    dual_blocking: float


# The fields by their positions.
CHUNK_FIELDS = 19
RESIDUAL_SUMS, RESIDUAL_MAXIMA, STEP_SUMS, STEP_MAXIMA = slice(5, 10), slice(10, 14), slice(14, 17), slice(17, 19)


class Floors(NamedTuple):
    """The sizes that stand in for those of a row, of a column and of the objective when all their terms vanish."""

    primal: float
    dual: float
    gap: float


class Indices(NamedTuple):
    """What stays the same throughout a solve."""

    width: int
    fixed: Bools  # (n)
    side_of: Int32s  # (m) The index that a side bounds, in rising order.
    sign: Int8s  # (m) 1 for a lower bound, -1 for an upper one.
    bound: Floats  # (m)
    side_weight: Floats  # (m) In the barrier.
    scratch: Floats  # The thread's own, with room for a chunk's sides twice.


class Point(NamedTuple):
    """An iterate, or a step."""

    value: Floats  # (n) x and s
    paired: Floats  # (n) x and y, the unknowns of the reduced system
    slack: Floats  # (m)
    z: Floats  # (m)


class Residuals(NamedTuple):
    product: Floats  # (n) A' y - H x and A x
    terms: Floats  # (n) The magnitudes summed in it.
    dual: Floats  # (n) c + H x - A' y - sign z for a column, y - sign z for a row
    side: Floats  # (m) sign (value - bound) - slack
    theta: Floats  # (n) The sum of z / slack over the index's sides.


class RightSide(NamedTuple):
    wanted: Floats  # (m) The change asked of each product slack z.
    condensed: Floats  # (n) For rows: the dual residual with the sides eliminated.
    reduced: Floats  # (n) The right-hand side of the reduced system.


class Aim(NamedTuple):
    """What a direction should do to the products slack z."""

    phase: int  # PREDICTOR, CORRECTOR or CENTRALITY
    target: float  # The product wanted, over the side's weight.
    primal: float  # Trial step lengths. For the corrector, `primal` weights the second-order term.
    dual: float


PREDICTOR, CORRECTOR, CENTRALITY = range(3)
_CENTRAL_BAND, _ROUNDING = SOLVER.central_band, SOLVER.rounding


@kernel
def multiply(
    chunks: Records[Chunk], _indices: Indices, pattern: Graph, data: Floats, x: Floats, out: Floats, terms: Floats
) -> None:
    """``out = K x`` for the symmetric K of this pattern and `data`, and ``terms = |K| |x|`` unless it is empty."""
    for index in range(chunks[0].first, chunks[chunks.size - 1].end):
        out[index], magnitude = row_product(pattern, data, x, index)
        if terms.size:
            terms[index] = magnitude


@kernel
def summarize(chunks: Floats, counted: Bools, first: int, middle: int, end: int, out: Floats) -> None:
    """Sum the fields from `first` on over the `counted` chunks, and take the maxima of those from `middle` on."""
    for field in range(first, end):
        total, largest = 0.0, 0
        for chunk in range(counted.size):
            value = chunks[CHUNK_FIELDS * chunk + field]
            total, largest = total + (value if counted[chunk] else 0.0), max(largest, float_bits(abs(value)))
        out[field] = total if field < middle else bits_float(largest)


@inline
def _at_sides(chunk: Chunk, indices: Indices, per_index: Floats) -> Floats:
    """For each of the chunk's sides, the item of its index. Loops that use it need no indirection, and vectorize."""
    side_of, gathered = indices.side_of[chunk.first_side : chunk.end_side], indices.scratch
    for k in range(side_of.size):
        gathered[k] = per_index[side_of[k]]
    return gathered


@inline
def _add_sides(chunk: Chunk, indices: Indices, per_side: Floats, per_index: Floats) -> None:
    """The reverse of `_at_sides`."""
    side_of = indices.side_of[chunk.first_side : chunk.end_side]
    for k in range(side_of.size):
        per_index[side_of[k]] += per_side[k]


@inline
def _side_residuals(chunk: Chunk, indices: Indices, point: Point, least: Floors, out: Residuals) -> None:
    """Fills `out.side`, adds the sides to `out.dual` and `out.theta`, and sets the chunk's figures to theirs."""
    first, count = chunk.first_side, chunk.end_side - chunk.first_side
    slack, z, sign, bound = point.slack[first:], point.z[first:], indices.sign[first:], indices.bound[first:]
    value, side = _at_sides(chunk, indices, point.value), out.side[first:]
    force, ratio = value, value[count:]
    complementarity = dual_linear = 0.0
    primal_error = primal_norm = 0  # As bits, so that the maxima vectorize.
    for k in range(count):
        missed = side[k] = sign[k] * (value[k] - bound[k]) - slack[k]
        primal_norm = max(primal_norm, float_bits(abs(missed) - _ROUNDING * slack[k]))
        primal_error = max(primal_error, float_bits(abs(missed) / (abs(value[k]) + slack[k] + least.primal)))
    for k in range(count):
        complementarity += slack[k] * z[k]
        dual_linear += sign[k] * bound[k] * z[k]
        force[k], ratio[k] = -sign[k] * z[k], z[k] / slack[k]
    _add_sides(chunk, indices, force, out.dual)
    _add_sides(chunk, indices, ratio, out.theta)
    chunk.complementarity, chunk.dual_linear = complementarity, dual_linear
    chunk.primal_error, chunk.primal_norm = bits_float(primal_error), bits_float(primal_norm)


@kernel
def compute_residuals(
    chunks: Records[Chunk], indices: Indices, point: Point, cost: Floats, least: Floors, out: Residuals
) -> None:
    """`out.product` and `out.terms` are given. `cost` has an item per column."""
    width, fixed = indices.width, indices.fixed
    value, paired = point.value, point.paired
    product, terms, dual, _, theta = out
    for number in range(chunks.size):
        chunk = chunks[number]
        first, end = chunk.first, chunk.end
        if first < width:
            for i in range(first, end):
                dual[i], theta[i] = cost[i] - product[i], 0.0
        else:
            for i in range(first, end):
                dual[i], theta[i] = paired[i], 0.0
        _side_residuals(chunk, indices, point, least, out)
        dual_linear, curvature, linear, linear_terms = chunk.dual_linear, 0.0, 0.0, 0.0
        primal_error, primal_norm = float_bits(chunk.primal_error), float_bits(chunk.primal_norm)
        dual_error = dual_norm = 0
        for i in range(first, end):
            # A fixed value has a free multiplier, which takes up its whole dual residual.
            dual_linear += value[i] * dual[i] if fixed[i] else 0.0
            dual[i] = 0.0 if fixed[i] else dual[i]
            dual_norm = max(dual_norm, float_bits(abs(dual[i])))
        # x' H x = y' A x - x' (A' y - H x)
        if first < width:
            for i in range(first, end):
                curvature -= value[i] * product[i]
                linear += value[i] * cost[i]
                linear_terms += abs(value[i] * cost[i])
                dual_error = max(dual_error, float_bits(abs(dual[i]) / (abs(cost[i]) + terms[i] + least.dual)))
        else:
            for i in range(first, end):
                curvature += paired[i] * product[i]
                missed = abs(value[i] - product[i])
                primal_norm = max(primal_norm, float_bits(missed))
                primal_error = max(primal_error, float_bits(missed / (abs(value[i]) + terms[i] + least.primal)))
                dual_error = max(dual_error, float_bits(abs(dual[i]) / (abs(paired[i]) + least.dual)))
        chunk.dual_linear, chunk.curvature, chunk.cost, chunk.cost_terms = dual_linear, curvature, linear, linear_terms
        chunk.primal_error, chunk.dual_error = bits_float(primal_error), bits_float(dual_error)
        chunk.primal_norm, chunk.dual_norm = bits_float(primal_norm), bits_float(dual_norm)


@inline
def _row_diagonal(indices: Indices, theta: Floats, i: int) -> float:
    """1 / theta; 0 for an equality, and huge but finite for a row without bounds."""
    return 0.0 if indices.fixed[i] else 1 / (theta[i] + 1 / FIXED_DIAGONAL)


@kernel
def compute_diagonal(
    chunks: Records[Chunk],
    indices: Indices,
    point: Point,
    residuals: Residuals,
    least: Floors,
    proximal: float,
    out: Floats,
) -> None:
    """The diagonal (-D, E) of the reduced system.

    An index's proximal term is `proximal` times the size of its equation over that of its unknown. So it changes the
    equation by that share if the unknown doubles, in any units.
    """
    theta, terms = residuals.theta, residuals.terms
    for number in range(chunks.size):
        chunk = chunks[number]
        if chunk.first < indices.width:
            for i in range(chunk.first, chunk.end):
                ratio = (terms[i] + least.dual) / (abs(point.paired[i]) + least.primal)
                out[i] = -FIXED_DIAGONAL if indices.fixed[i] else -(theta[i] + proximal * ratio)
        else:
            for i in range(chunk.first, chunk.end):
                ratio = (terms[i] + least.primal) / (abs(point.paired[i]) + least.dual)
                out[i] = _row_diagonal(indices, theta, i) + proximal * ratio


@inline
def _choose_wanted(chunk: Chunk, side_weight: Floats, point: Point, last: Point, aim: Aim, wanted: Floats) -> None:
    slack, z = point.slack, point.z
    if aim.phase == PREDICTOR:  # All products to zero.
        for k in range(chunk.first_side, chunk.end_side):
            wanted[k] = -slack[k] * z[k]
    elif aim.phase == CORRECTOR:  # To the target, less the predictor's second-order term.
        for k in range(chunk.first_side, chunk.end_side):
            wanted[k] = aim.target * side_weight[k] - slack[k] * z[k] - aim.primal * last.slack[k] * last.z[k]
    else:  # Add what brings the products after the trial steps into the band around the target.
        for k in range(chunk.first_side, chunk.end_side):
            trial = (slack[k] + aim.primal * last.slack[k]) * (z[k] + aim.dual * last.z[k])
            low, high = aim.target * side_weight[k] / _CENTRAL_BAND, aim.target * side_weight[k] * _CENTRAL_BAND
            wanted[k] += max(min(max(trial, low), high) - trial, -high)


@kernel
def compute_right_side(
    chunks: Records[Chunk], indices: Indices, point: Point, residuals: Residuals, last: Point, aim: Aim, out: RightSide
) -> None:
    """`last` is the direction that this one corrects."""
    wanted, condensed, reduced = out
    for number in range(chunks.size):
        chunk = chunks[number]
        first, end, first_side = chunk.first, chunk.end, chunk.first_side
        if chunk.all_fixed and aim.phase != PREDICTOR:
            continue
        _choose_wanted(chunk, indices.side_weight, point, last, aim, wanted)
        # Eliminate the sides: dual residual - sum of sign (wanted - z side residual) / slack
        target, change = reduced if first < indices.width else condensed, indices.scratch
        for i in range(first, end):
            target[i] = residuals.dual[i]
        for k in range(first_side, chunk.end_side):
            change[k - first_side] = indices.sign[k] * (point.z[k] * residuals.side[k] - wanted[k]) / point.slack[k]
        _add_sides(chunk, indices, change, target)
        # Eliminate the activities: s - A x - condensed / theta
        if first >= indices.width:
            for i in range(first, end):
                missed = point.value[i] - residuals.product[i]
                reduced[i] = missed - condensed[i] * _row_diagonal(indices, residuals.theta, i)


@kernel
def complete_step(
    chunks: Records[Chunk], indices: Indices, point: Point, residuals: Residuals, right: RightSide, step: Point
) -> None:
    """Given `step.paired` from the reduced system, work out the rest of the step."""
    slack, z = point.slack, point.z
    d_value, d_paired, d_slack, d_z = step
    for number in range(chunks.size):
        chunk = chunks[number]
        # d_s = -(condensed + d_y) / theta
        if chunk.first >= indices.width and not chunk.all_fixed:
            for i in range(chunk.first, chunk.end):
                d_value[i] = -(right.condensed[i] + d_paired[i]) * _row_diagonal(indices, residuals.theta, i)
        # d_slack = sign d_value + side residual
        moved = _at_sides(chunk, indices, d_paired if chunk.first < indices.width else d_value)
        first, count = chunk.first_side, chunk.end_side - chunk.first_side
        change, sign, missed = d_slack[first:], indices.sign[first:], residuals.side[first:]
        for k in range(count):
            change[k] = sign[k] * moved[k] + missed[k]
        # d_z = (wanted - z d_slack) / slack. One division serves this and the ratios -d_slack / slack and -d_z / z.
        by_slack = by_z = by_both = 0.0
        primal = dual = 0
        for k in range(chunk.first_side, chunk.end_side):
            inverse = 1 / (slack[k] * z[k])
            d_z[k] = (right.wanted[k] - z[k] * d_slack[k]) * z[k] * inverse
            by_slack += z[k] * d_slack[k]
            by_z += slack[k] * d_z[k]
            by_both += d_slack[k] * d_z[k]
            primal = max(primal, float_bits(-d_slack[k] * z[k] * inverse))
            dual = max(dual, float_bits(-d_z[k] * slack[k] * inverse))
        chunk.by_slack, chunk.by_z, chunk.by_both = by_slack, by_z, by_both
        chunk.primal_blocking, chunk.dual_blocking = bits_float(primal), bits_float(dual)


@kernel
def take_step(chunks: Records[Chunk], indices: Indices, point: Point, step: Point, primal: float, dual: float) -> None:
    """``point += length * step``, with the length `primal` for x, s and the slacks, and `dual` for y and z."""
    value, paired, slack, z = point
    for number in range(chunks.size):
        chunk = chunks[number]
        if chunk.first < indices.width:
            for i in range(chunk.first, chunk.end):
                change = primal * step.paired[i]
                value[i] = paired[i] = value[i] + (0.0 if indices.fixed[i] else change)
        else:
            for i in range(chunk.first, chunk.end):
                paired[i] += dual * step.paired[i]
            for i in range(chunk.first, chunk.first if chunk.all_fixed else chunk.end):
                value[i] += primal * step.value[i]
        for k in range(chunk.first_side, chunk.end_side):
            slack[k] += primal * step.slack[k]
            z[k] += dual * step.z[k]
