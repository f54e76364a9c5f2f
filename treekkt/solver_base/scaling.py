"""Scaling by node probability and by equilibration."""

import numpy as np
import scipy.sparse as sp

from treekkt.factor.equilibration import equilibrate
from treekkt.graph.adjacency import Graph
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import kernel, short_loops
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


def scaling_factors(rows: Sparse, width: int, structure: Structure, weight: Array, parts: SharedIndices) -> Array:
    """Return powers of 2 that bring each index's largest constraint entry in ``diag(d) K diag(d)`` near 1.

    `rows` is A, compressed by its rows.
    """
    size = weight.size
    is_global = structure.node[width:] < 0
    pattern = Graph(np.r_[np.zeros(width, np.int32), rows.indptr], rows.indices)
    values = rows.data
    in_global_row = np.repeat(is_global, np.diff(rows.indptr))
    if is_global.any():  # They count unweighted.
        values = values.copy()
        values[in_global_row] /= weight[rows.indices[in_global_row]]
    scaled = np.empty_like(values)
    factor = np.ones(size)

    def ruiz() -> None:
        combine = (lambda largest: parts.combine(largest, "max")) if parts.is_divided else None
        equilibrate(pattern, values, values[:0], factor, scaled, SOLVER.equilibrated, combine)
        factor.clip(2.0**-SOLVER.largest_exponent, 2.0**SOLVER.largest_exponent, out=factor)

    ruiz()
    total, count = parts.total(*_second_largest(Graph(rows.indptr, rows.indices), values, factor, ~is_global))
    if total < count * np.log(SOLVER.typical_entry):
        factor[:] = _by_least_squares(pattern, width, values, ~in_global_row & (values != 0), parts)
        ruiz()
    return factor


def _second_largest(rows: Graph, values: Array, factor: Array, counts: Array) -> tuple[float, int]:
    """Return the sum of the logarithms of the second largest scaled entries in a sample of rows, and their number.

    In bad units one entry of a row hides all the others. Dense dynamics have tiny entries too, but several large ones.
    """
    step = 1 + values.size // SOLVER.sampled_entries | 1
    _sample_second_largest(rows, values, factor, step, second := np.empty(-(-counts.size // step)))
    second = second[counts[::step] & (second > 0)]
    return float(np.log(second).sum()), second.size


@short_loops
@kernel
def _sample_second_largest(rows: Graph, values: Floats, factor: Floats, step: int, out: Floats) -> None:
    for number in range(out.size):
        row = number * step
        largest = 0.0
        second = 0.0
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            size = abs(values[at]) * factor[rows.indices[at]]
            second = max(second, min(largest, size))
            largest = max(largest, size)
        out[number] = second * factor[factor.size - rows.indptr.size + 1 + row]


def _by_least_squares(pattern: Graph, width: int, values: Array, counts: Array, parts: SharedIndices) -> Array:
    """Return where the largest entries hide the others.

    Bringing all logarithms near 0 (Curtis and Reid, 1972) is slower than equilibration, but undoes any choice of units.
    Only the entries that `counts` marks do.
    """

    def matrix_of(data: Array) -> Sparse:
        return sp.csc_array((data, pattern.indices, pattern.indptr), (pattern.size,) * 2)

    def sums(matrix: Sparse) -> Array:
        return parts.combine(matrix @ ones + matrix.T @ ones, "sum")

    ones = np.ones(pattern.size)
    shift = np.zeros(pattern.size)
    entries = matrix_of(counts.astype(float))
    degree = np.maximum(sums(entries), 1)
    logs = sums(matrix_of(np.log2(np.abs(np.where(counts, values, 1)))))
    halves = (slice(width, None), entries.T), (slice(width), entries)
    for _ in range(SOLVER.scaling_passes):
        before = shift.copy()
        for own, others in halves:
            shift[own] = -(logs + parts.combine(others @ shift, "sum"))[own] / degree[own]
        if parts.largest(shift - before) < SOLVER.settled_exponent:
            break
    return np.exp2(np.rint(shift).clip(-SOLVER.largest_exponent, SOLVER.largest_exponent))


def apply_factors(matrix: Sparse, factor: Array) -> None:
    _scale(Graph(matrix.indptr, matrix.indices), matrix.data, factor)


@kernel
def _scale(pattern: Graph, data: Floats, factor: Floats) -> None:
    """``K = diag(factor) K diag(factor)``"""
    for column in range(factor.size):
        for at in range(pattern.indptr[column], pattern.indptr[column + 1]):
            data[at] *= factor[column] * factor[pattern.indices[at]]
