"""Scaling by node probability and by equilibration."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.factor.equilibration import equilibrate
from treekkt.graph.adjacency import Graph
from treekkt.model.equivalent import Equivalent
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import kernel, short_loops
from treekkt.solver_base.bounds import bounds_of
from treekkt.solver_base.communicator import SharedIndices
from treekkt.solver_base.control import SOLVER


def probability_weights(structure: Structure) -> Array:
    """Return the size to expect of each index's multipliers.

    It weights the barrier, the regularization and the norms.
    """
    tree = structure.tree
    weight = np.maximum(tree.probability, SOLVER.even_share / np.bincount(tree.stage)[tree.stage])
    if structure.scenario is None:
        return np.append(weight, 1.0)[structure.node]
    return np.append(weight[tree.leaves], 1.0)[structure.scenario]


def scaling_factors(
    rows: Sparse, problem: Equivalent, weight: Array, parts: SharedIndices, trusts_units: bool = True
) -> Array:
    """Return powers of 2 that bring each index's largest constraint entry in ``diag(d) K diag(d)`` near 1.

    `rows` is A, compressed by its rows. If it `trusts_units`, they are undone only where that narrows the entries.
    """
    size = weight.size
    width = problem.cost.size
    is_global = problem.structure.node[width:] < 0
    pattern = Graph(np.r_[np.zeros(width, np.int32), rows.indptr], rows.indices)
    values = rows.data
    in_global_row = np.repeat(is_global, np.diff(rows.indptr))
    if is_global.any():  # They count unweighted.
        values = values.copy()
        values[in_global_row] /= weight[rows.indices[in_global_row]]
    scaled = np.empty_like(values)

    def ruiz(start: Array) -> tuple[Array, float]:
        """Return equilibrated factors near these, and the spread of the entries under them."""
        factor = start.copy()
        combine = (lambda largest: parts.combine(largest, "max")) if parts.is_divided else None
        equilibrate(pattern, values, values[:0], factor, scaled, SOLVER.equilibrated, combine)
        factor.clip(start * 2.0**-SOLVER.largest_exponent, start * 2.0**SOLVER.largest_exponent, out=factor)
        return factor, _spread(Graph(rows.indptr, rows.indices), values, factor, ~is_global, parts)

    def by_least_squares() -> tuple[Array, float]:
        curvature = parts.combine(np.r_[problem.hessian.diagonal(), np.zeros(size - width)], "max")[:width]
        sizes = Magnitudes(*bounds_of(problem), problem.cost / weight[:width], curvature / weight[:width])
        return ruiz(least_squares_factors(rows, ~in_global_row, sizes, parts))

    if not trusts_units:
        return by_least_squares()[0]
    factor, spread = ruiz(np.ones(size))
    if spread <= SOLVER.wide_spread:
        return factor
    other, its_spread = by_least_squares()
    return other if its_spread <= SOLVER.spread_left * spread else factor


def _spread(rows: Graph, values: Array, factor: Array, counts: Array, parts: SharedIndices) -> float:
    """Return by how many powers of 2 the three largest scaled entries differ from 1, in a sample of rows.

    In bad units a few entries of a row hide the others. Dense dynamics have tiny entries too, but several large ones.
    """
    step = 1 + values.size // SOLVER.sampled_entries | 1
    _sample_largest(rows, values, factor, step, largest := np.empty(3 * -(-counts.size // step)))
    largest = largest.reshape(-1, 3)[counts[::step]]
    logarithms, counts = _logarithms(largest)
    # A small second entry leaves its row with one that counts, so it weighs more than a small third one.
    total, count = parts.total(float((logarithms**2 @ SOLVER.spread_weights).sum()), counts.sum())
    return math.sqrt(total / max(count, 1))


@short_loops
@kernel
def _sample_largest(rows: Graph, values: Floats, factor: Floats, step: int, out: Floats) -> None:
    for number in range(out.size // 3):
        row = number * step
        own = factor[factor.size - rows.indptr.size + 1 + row]
        first = second = third = 0.0
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            size = abs(values[at]) * factor[rows.indices[at]] * own
            third = max(third, min(second, size))
            second = max(second, min(first, size))
            first = max(first, size)
        out[3 * number] = first
        out[3 * number + 1] = second
        out[3 * number + 2] = third


class Magnitudes(NamedTuple):
    """What a problem says of its units apart from A: the bounds of each column and then each row, and the costs."""

    lower: Array
    upper: Array
    cost: Array
    curvature: Array  # The diagonal of the Hessian.


def least_squares_factors(rows: Sparse, counts: Array, sizes: Magnitudes, parts: SharedIndices) -> Array:
    """Return powers of 2 that bring the logarithms of the entries near 0, of those it `counts` (Curtis and Reid, 1972).

    That is slower than equilibration, but undoes any choice of units. Parts of A that no entry joins get like units
    from their bounds, which are drawn towards 1, and from their costs, which are drawn towards one another.
    """
    width = sizes.cost.size
    size = sizes.lower.size

    def matrix_of(data: Array) -> Sparse:
        return sp.csr_array((data, rows.indices, rows.indptr), rows.shape)

    def sums(matrix: Sparse) -> Array:
        ones = np.ones(size, np.float32)
        return parts.combine(np.concatenate([ones[width:] @ matrix, matrix @ ones[:width]]), "sum")

    # 1. Each index has terms (logarithm + its shift)^2, with the shift of the other end in those of its entries.
    logarithm, is_finite = _logarithms(rows.data)
    entries = matrix_of((counts & is_finite).astype(np.float32))
    weights = sums(entries)
    logs = sums(matrix_of(logarithm * counts))
    anchor = np.float32(SOLVER.anchor_weight)
    for bound in (sizes.lower, sizes.upper):
        logarithm, is_finite = _logarithms(bound)
        logarithm[:width] *= -1
        weights += anchor / 2 * is_finite
        logs += anchor / 2 * logarithm

    # 2. A cost is scaled by its column's factor, and a curvature by the square. Both are held against one `level`.
    is_curved = sizes.curvature > 0
    cost_log, has_cost = _logarithms(np.where(is_curved, sizes.curvature, sizes.cost))
    weights[:width] += anchor * has_cost
    weights[weights == 0] = 1
    pull = anchor * has_cost / (is_curved + np.float32(1))
    logs[:width] += pull * cost_log
    counted = has_cost & parts.counted[:width]
    power = counted * (is_curved + np.float32(1))
    cost_sum, costs = parts.total(cost_log[counted].sum(dtype=float), counted.sum())

    # 3. Minimize over the rows, the level and the columns in turn. The arrays are large, so they change in place.
    shift, new = np.zeros((2, size), np.float32)
    for _ in range(SOLVER.scaling_passes):
        new[width:] = entries @ shift[:width]
        parts.combine(new, "sum")[width:] += logs[width:]
        row_shift = new[width:] / -weights[width:]
        level = (cost_sum + parts.total((power * shift[:width]).sum(dtype=float))[0]) / max(costs, 1)
        new[:width] = row_shift @ entries
        parts.combine(new, "sum")[:width] += logs[:width] - np.float32(level) * pull
        new[:width] /= -weights[:width]
        new[width:] = row_shift
        shift -= new
        shift, new = new, shift
        if parts.largest(new) < SOLVER.settled_exponent:
            break
    return np.exp2(np.rint(shift).clip(-4 * SOLVER.largest_exponent, 4 * SOLVER.largest_exponent), dtype=float)


def _logarithms(values: Array) -> tuple[Array, Array]:
    """Return the binary logarithms of the magnitudes in single precision, and which are finite. The others are 0."""
    is_finite = np.isfinite(values) & (values != 0)
    logarithms = np.zeros(values.shape, np.float32)
    sizes = np.abs(values[is_finite])
    logarithms[is_finite] = np.log2(sizes, out=sizes)
    return logarithms, is_finite


def apply_factors(matrix: Sparse, factor: Array) -> None:
    _scale(Graph(matrix.indptr, matrix.indices), matrix.data, factor)


@kernel
def _scale(pattern: Graph, data: Floats, factor: Floats) -> None:
    """``K = diag(factor) K diag(factor)``"""
    for column in range(factor.size):
        for at in range(pattern.indptr[column], pattern.indptr[column + 1]):
            data[at] *= factor[column] * factor[pattern.indices[at]]
