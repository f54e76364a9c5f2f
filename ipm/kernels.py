"""The vector work of one iteration, fused so that each array is read once per pass.

Index i < width is a column with value x; the others are rows with an activity s, tied by ``A x - s = 0`` with
multiplier y. Every finite bound of an index that is not fixed is a *side* with ``sign * (value - bound) = slack`` and a
multiplier z. Arrays have an item per index (n) or per side (m).

A pass goes chunk by chunk; a chunk holds only columns or only rows, with their sides, and stays in the cache. Each
chunk keeps its own sums and maxima, so the result does not depend on the threads.

The passes wait for memory, so a step stores nothing per side but its aim. The rest is derived when it is needed, as
shares of the slack and of z. The aim and the side's residual are kept as such shares too, in single precision: every
pass reads the same rounded numbers, so the step is exact for an aim that is off by 1e-7.
"""

import math
from typing import NamedTuple

from treekkt.graph.adjacency import Graph
from treekkt.runtime.kernel_types import LANES, Bools, Float32s, Floats, Int8s, Int32s, Record, Records
from treekkt.runtime.kernels import inline, kernel, routine, short_loops
from treekkt.runtime.vectors import as_vectors, bits_float, float_bits, gather
from treekkt.solver_base.control import SOLVER

# The diagonal that keeps a fixed column in place while the pattern stays the same at every node.
FIXED_DIAGONAL = 1e30


class Chunk(Record):
    first: int
    end: int
    first_side: int
    end_side: int
    all_fixed: int  # As equalities are. They have no sides, so centrality correctors ask nothing new of them.
    in_step: int  # How often its sides run through all its indices, from the first side on: 0, 1 or 2.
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
CHUNK_FIELDS = 20
RESIDUAL_SUMS = slice(6, 11)
RESIDUAL_MAXIMA = slice(11, 15)
STEP_SUMS = slice(15, 18)
STEP_MAXIMA = slice(18, 20)


class Floors(NamedTuple):
    """The sizes that stand in for those of a row, of a column and of the objective when all their terms vanish."""

    primal: float
    dual: float
    gap: float


class Indices(NamedTuple):
    """What stays the same throughout a solve."""

    width: int
    fixed: Bools  # (n)
    side_of: Int32s  # (m) The index that a side bounds. A chunk lists its indices' first sides, then their second.
    sign: Int8s  # (m) 1 for a lower bound, -1 for an upper one.
    bound: Floats  # (m)
    side_weight: Float32s  # (m) In the barrier.
    scratch: Floats  # The thread's own, with room for a chunk's sides twice.


class Point(NamedTuple):
    value: Floats  # (n) x and s. The steps keep only s up to date.
    paired: Floats  # (n) x and y, the unknowns of the reduced system
    slack: Floats  # (m)
    z: Floats  # (m)


class Residuals(NamedTuple):
    missed: Floats  # (n) A' y - H x for a column, s - A x for a row
    terms: Floats  # (n) The magnitudes summed in the products with the matrices.
    dual: Floats  # (n) c + H x - A' y - sign z for a column, y - sign z for a row
    side: Float32s  # (m) (sign (value - bound) - slack) / slack
    barrier: Floats  # (n) With theta the sum of z / slack over its sides: -theta for a column, 1 / theta for a row.


class Step(NamedTuple):
    value: Floats  # (n) Only that of s is used.
    paired: Floats  # (n)
    kept: Float32s  # (m) The share of each product slack z that should be left, to first order.
    dual_share: float  # Of the dual residual, which it removes. It removes all of the primal one.


class Aim(NamedTuple):
    """What a direction should do to the products slack z."""

    phase: int  # PREDICTOR, CORRECTOR, CENTRALITY, or AGAIN for what the step has aimed at before.
    target: float  # The product wanted, over the side's weight.
    primal: float  # Trial step lengths. For the corrector, `primal` weights the second-order term.
    dual: float


PREDICTOR, CORRECTOR, CENTRALITY, AGAIN = range(4)
_CENTRAL_BAND, _ROUNDING = SOLVER.central_band, SOLVER.rounding


@short_loops
@kernel
def list_sides(chunks: Records[Chunk], indices: Indices, lower: Floats, upper: Floats) -> None:
    """Fill in the sides, and what each chunk has of them."""
    count = 0
    for number in range(chunks.size):
        chunk = chunks[number]
        chunk.first_side = count
        chunk.all_fixed = True
        chunk.in_step = 0
        for turn in range(2):
            before = count
            for i in range(chunk.first, chunk.end):
                has_lower = lower[i] > -math.inf
                has_upper = upper[i] < math.inf
                if not indices.fixed[i] and has_lower + has_upper > turn:
                    is_lower = has_lower and turn == 0
                    indices.side_of[count] = i
                    indices.sign[count] = 1 if is_lower else -1
                    indices.bound[count] = lower[i] if is_lower else upper[i]
                    count += 1
                chunk.all_fixed &= indices.fixed[i]
            chunk.in_step += count - before == chunk.end - chunk.first
        chunk.end_side = count


@short_loops
@kernel
def multiply(
    chunks: Records[Chunk], _indices: Indices, pattern: Graph, data: Floats, x: Floats, out: Floats, terms: Floats
) -> None:
    """``out = K x`` for the symmetric K of this pattern and `data`, and ``terms = |K| |x|`` unless it is empty."""
    for index in range(chunks[0].first, chunks[chunks.size - 1].end):
        total = magnitude = 0.0
        for at in range(pattern.indptr[index], pattern.indptr[index + 1]):
            term = data[at] * x[pattern.indices[at]]
            total += term
            magnitude += abs(term)
        out[index] = total
        if terms.size:
            terms[index] = magnitude


@short_loops
@kernel
def summarize(chunks: Floats, counted: Bools, first: int, middle: int, end: int, out: Floats) -> None:
    """Sum the fields from `first` on over the `counted` chunks, and take the maxima of those from `middle` on."""
    for field in range(first, end):
        total = 0.0
        largest = 0
        for chunk in range(counted.size):
            value = chunks[CHUNK_FIELDS * chunk + field]
            total += value if counted[chunk] else 0.0
            largest = max(largest, float_bits(abs(value)))
        out[field] = total if field < middle else bits_float(largest)


@routine
def _at_sides(chunk: Chunk, side_of: Int32s, per_index: Floats, scratch: Floats) -> Floats:
    """Return for each of the chunk's sides the item of its index.

    Loops that use it need no indirection, and vectorize.
    """
    own = per_index[chunk.first : chunk.end]
    index = side_of[chunk.first_side : chunk.end_side]
    if chunk.in_step == 1 and index.size == own.size:
        return own
    for turn in range(chunk.in_step):
        for k in range(own.size):
            scratch[turn * own.size + k] = own[k]
    index = index[chunk.in_step * own.size :]
    rest = scratch[chunk.in_step * own.size :]
    for vector in range(index.size // LANES):
        as_vectors(rest)[vector] = gather(per_index, index[LANES * vector :])
    for k in range(index.size - index.size % LANES, index.size):
        rest[k] = per_index[index[k]]
    return scratch


@routine
def _add_sides(chunk: Chunk, side_of: Int32s, per_side: Floats, per_index: Floats) -> None:
    """Add each side's item to that of its index: the reverse of `_at_sides`."""
    own = per_index[chunk.first : chunk.end]
    index = side_of[chunk.first_side : chunk.end_side]
    for turn in range(chunk.in_step):
        for k in range(own.size):
            own[k] += per_side[turn * own.size + k]
    for k in range(chunk.in_step * own.size, index.size):
        per_index[index[k]] += per_side[k]


@inline
def _side_residuals(chunk: Chunk, indices: Indices, point: Point, least: Floors, out: Residuals) -> None:
    """Fill `out.side`, add the sides to `out.dual` and `out.barrier`, and set the chunk's figures to theirs."""
    first = chunk.first_side
    count = chunk.end_side - chunk.first_side
    slack = point.slack[first:]
    z = point.z[first:]
    sign = indices.sign[first:]
    bound = indices.bound[first:]
    force = indices.scratch
    ratio = indices.scratch[count:]
    side = out.side[first:]
    value = _at_sides(chunk, indices.side_of, point.paired if chunk.first < indices.width else point.value, force)
    complementarity = dual_linear = 0.0
    primal_error = primal_norm = 0  # As bits, so that the maxima vectorize.
    for k in range(count):
        missed = sign[k] * (value[k] - bound[k]) - slack[k]
        inverse = 1 / slack[k]
        primal_norm = max(primal_norm, float_bits(abs(missed) - _ROUNDING * slack[k]))
        primal_error = max(primal_error, float_bits(abs(missed) / (abs(value[k]) + slack[k] + least.primal)))
        side[k] = missed * inverse
        ratio[k] = z[k] * inverse
    for k in range(count):
        complementarity += slack[k] * z[k]
        dual_linear += sign[k] * bound[k] * z[k]
        force[k] = -sign[k] * z[k]
    _add_sides(chunk, indices.side_of, force, out.dual)
    _add_sides(chunk, indices.side_of, ratio, out.barrier)
    chunk.complementarity = complementarity
    chunk.dual_linear = dual_linear
    chunk.primal_error = bits_float(primal_error)
    chunk.primal_norm = bits_float(primal_norm)


@kernel
def compute_residuals(
    chunks: Records[Chunk], indices: Indices, point: Point, cost: Floats, least: Floors, out: Residuals
) -> None:
    """Fill in the residuals of a point, and each chunk's sums and maxima.

    `out.missed` comes with ``K paired``, and `out.terms` is given. `cost` has an item per column.
    """
    width = indices.width
    fixed = indices.fixed
    paired = point.paired
    missed, terms, dual, _, barrier = out
    for number in range(chunks.size):
        chunk = chunks[number]
        first = chunk.first
        end = chunk.end
        value = paired if chunk.first < width else point.value
        if first < width:
            for i in range(first, end):
                dual[i] = cost[i] - missed[i]
                barrier[i] = 0.0
        else:
            for i in range(first, end):
                dual[i] = paired[i]
                barrier[i] = 0.0
        _side_residuals(chunk, indices, point, least, out)
        dual_linear = chunk.dual_linear
        curvature = 0.0
        linear = 0.0
        linear_terms = 0.0
        primal_error = float_bits(chunk.primal_error)
        primal_norm = float_bits(chunk.primal_norm)
        dual_error = dual_norm = 0
        for i in range(first, end):
            # A fixed value has a free multiplier, which takes up its whole dual residual.
            dual_linear += value[i] * dual[i] if fixed[i] else 0.0
            dual[i] = 0.0 if fixed[i] else dual[i]
            dual_norm = max(dual_norm, float_bits(abs(dual[i])))
        # x' H x = y' A x - x' (A' y - H x)
        if first < width:
            for i in range(first, end):
                curvature -= value[i] * missed[i]
                linear += value[i] * cost[i]
                linear_terms += abs(value[i] * cost[i])
                dual_error = max(dual_error, float_bits(abs(dual[i]) / (abs(cost[i]) + terms[i] + least.dual)))
                barrier[i] = -(barrier[i] + (FIXED_DIAGONAL if fixed[i] else 0.0))
        else:
            for i in range(first, end):
                curvature += paired[i] * missed[i]
                missed[i] = miss = value[i] - missed[i]
                primal_norm = max(primal_norm, float_bits(abs(miss)))
                primal_error = max(primal_error, float_bits(abs(miss) / (abs(value[i]) + terms[i] + least.primal)))
            for i in range(first, first if chunk.all_fixed else end):
                dual_error = max(dual_error, float_bits(abs(dual[i]) / (abs(paired[i]) + least.dual)))
                # It is 0 for an equality, and huge but finite for a row without bounds.
                barrier[i] = (0.0 if fixed[i] else 1.0) / (barrier[i] + 1 / FIXED_DIAGONAL)
        chunk.dual_linear = dual_linear
        chunk.curvature = curvature
        chunk.cost = linear
        chunk.cost_terms = linear_terms
        chunk.primal_error = bits_float(primal_error)
        chunk.dual_error = bits_float(dual_error)
        chunk.primal_norm = bits_float(primal_norm)
        chunk.dual_norm = bits_float(dual_norm)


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
    """Compute the diagonal (-D, E) of the reduced system.

    An index's proximal term is `proximal` times the size of its equation over that of its unknown. So it changes the
    equation by that share if the unknown doubles, in any units.
    """
    for number in range(chunks.size):
        chunk = chunks[number]
        share = proximal
        equation = least.primal
        unknown = least.dual
        if chunk.first < indices.width:
            share = -proximal
            equation = least.dual
            unknown = least.primal
        for i in range(chunk.first, chunk.end):
            out[i] = residuals.barrier[i] + share * (residuals.terms[i] + equation) / (abs(point.paired[i]) + unknown)


@routine
def _slack_shares(chunk: Chunk, indices: Indices, slack: Floats, side: Float32s, step: Step) -> Floats:
    """``d_slack / slack`` for the chunk's sides. From it follows ``d_z / z = kept - 1 - d_slack / slack``."""
    first = chunk.first_side
    count = chunk.end_side - chunk.first_side
    shares = indices.scratch
    d_value = step.paired if chunk.first < indices.width else step.value
    moved = _at_sides(chunk, indices.side_of, d_value, shares[count:])
    for k in range(count):
        shares[k] = indices.sign[first + k] * moved[k] / slack[first + k] + side[first + k]
    return shares


@inline
def _choose_kept(chunk: Chunk, indices: Indices, point: Point, side: Float32s, last: Step, aim: Aim, out: Step) -> None:
    """Set `out.kept`, the share of each product slack z that the step should leave."""
    first = chunk.first_side
    count = chunk.end_side - chunk.first_side
    slack = point.slack[first:]
    z = point.z[first:]
    weight = indices.side_weight[first:]
    kept = out.kept[first:]
    kept_before = last.kept[first:]
    if aim.phase == PREDICTOR:  # All products to zero.
        for k in range(count):
            kept[k] = 0.0
    elif aim.phase == CORRECTOR:  # To the target, less the predictor's second-order term.
        share = _slack_shares(chunk, indices, point.slack, side, last)
        for k in range(count):
            kept[k] = aim.target * weight[k] / (slack[k] * z[k]) + aim.primal * share[k] * (1 + share[k])
    elif aim.phase == CENTRALITY:  # Add what brings the products after the trial steps into the band around the target.
        share = _slack_shares(chunk, indices, point.slack, side, last)
        for k in range(count):
            trial = (1 + aim.primal * share[k]) * (1 + aim.dual * (kept_before[k] - 1.0 - share[k]))
            target = aim.target * weight[k] / (slack[k] * z[k])
            low = target * (1 / _CENTRAL_BAND)
            high = target * _CENTRAL_BAND
            kept[k] = kept_before[k] + max(min(max(trial, low), high) - trial, -high)


@kernel
def compute_right_side(
    chunks: Records[Chunk],
    indices: Indices,
    point: Point,
    residuals: Residuals,
    last: Step,
    aim: Aim,
    step: Step,
    right: Floats,
) -> None:
    """Compute the right-hand side of the reduced system, for a `step` that corrects the `last` one."""
    for number in range(chunks.size):
        chunk = chunks[number]
        first, end, first_side = chunk.first, chunk.end, chunk.first_side
        if chunk.all_fixed and aim.phase >= CENTRALITY:
            continue
        _choose_kept(chunk, indices, point, residuals.side, last, aim, step)
        # Eliminate the sides: condensed = dual residual + sum of sign z (side residual + 1 - kept)
        condensed = right if first < indices.width else step.value
        change = indices.scratch
        for i in range(first, end):
            condensed[i] = step.dual_share * residuals.dual[i]
        for k in range(first_side, chunk.end_side):
            change[k - first_side] = indices.sign[k] * point.z[k] * (residuals.side[k] + 1.0 - step.kept[k])
        _add_sides(chunk, indices.side_of, change, condensed)
        # Eliminate the activities: s - A x - condensed / theta
        for i in range(max(first, indices.width), end):
            right[i] = residuals.missed[i] - condensed[i] * residuals.barrier[i]


@kernel
def complete_step(chunks: Records[Chunk], indices: Indices, point: Point, residuals: Residuals, step: Step) -> None:
    """Find the step of s from `step.paired`, the solution of the reduced system, and how far the whole may go."""
    for number in range(chunks.size):
        chunk = chunks[number]
        # d_s = -(condensed + d_y) / theta
        for i in range(max(chunk.first, indices.width), 0 if chunk.all_fixed else chunk.end):
            step.value[i] = -(step.value[i] + step.paired[i]) * residuals.barrier[i]
        shares = _slack_shares(chunk, indices, point.slack, residuals.side, step)
        first_side = chunk.first_side
        by_slack = by_z = by_both = 0.0
        primal = dual = 0
        for k in range(first_side, chunk.end_side):
            of_slack = shares[k - first_side]
            product = point.slack[k] * point.z[k]
            of_z = step.kept[k] - 1.0 - of_slack
            by_slack += product * of_slack
            by_z += product * of_z
            by_both += product * of_slack * of_z
            primal = max(primal, float_bits(-of_slack))
            dual = max(dual, float_bits(-of_z))
        chunk.by_slack = by_slack
        chunk.by_z = by_z
        chunk.by_both = by_both
        chunk.primal_blocking = bits_float(primal)
        chunk.dual_blocking = bits_float(dual)


@kernel
def take_step(
    chunks: Records[Chunk], indices: Indices, point: Point, side: Float32s, step: Step, primal: float, dual: float
) -> None:
    """``point += length * step``, with the length `primal` for x, s and the slacks, and `dual` for y and z."""
    value, paired, slack, z = point
    for number in range(chunks.size):
        chunk = chunks[number]
        shares = _slack_shares(chunk, indices, slack, side, step)
        first_side = chunk.first_side
        for k in range(first_side, chunk.end_side):
            of_slack = shares[k - first_side]
            slack[k] += primal * slack[k] * of_slack
            z[k] += dual * z[k] * (step.kept[k] - 1.0 - of_slack)
        if chunk.first < indices.width:
            for i in range(chunk.first, chunk.end):
                change = primal * step.paired[i]
                paired[i] += 0.0 if indices.fixed[i] else change
        else:
            for i in range(chunk.first, chunk.end):
                paired[i] += dual * step.paired[i]
            for i in range(chunk.first, chunk.first if chunk.all_fixed else chunk.end):
                value[i] += primal * step.value[i]
