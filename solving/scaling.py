"""Scaling by node probability and by equilibration."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from treekkt.factor.equilibration import equilibrate
from treekkt.graph.adjacency import Graph
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import kernel

_WITHIN = 2.0
_LARGEST_EXPONENT = 27
_SAMPLE, _TYPICAL_ENTRY, _THOROUGH_PASSES = 10_000, 0.1, 20
# Very unlikely nodes would hold back every step, so each gets at least this share of its stage's average weight.
EVEN_SHARE = 0.5


def probability_weights(structure: Structure) -> Array:
    """The size to expect of each index's multipliers. It weights the barrier, the regularization and the norms."""
    tree = structure.tree
    weight = np.maximum(tree.probability, EVEN_SHARE / np.bincount(tree.stage)[tree.stage])
    if structure.scenario is None:
        return np.append(weight, 1.0)[structure.node]
    return np.append(weight[tree.leaves], 1.0)[structure.scenario]


class Parts(Protocol):
    """Where several processes each hold a part of the matrix, this combines their figures."""

    is_divided: bool

    def total(self, *values: float) -> list[float]: ...

    def combine(self, per_index: Array, how: str) -> Array:
        """The "sum" or the "max" over the processes, in place."""


def scaling_factors(matrix: Sparse, width: int, structure: Structure, weight: Array, parts: Parts) -> Array:
    """Powers of 2 that bring each index's largest constraint entry in ``diag(d) K diag(d)`` near 1."""
    rows = matrix[:width, width:]  # By columns of K, so by rows of A.
    size, is_global = weight.size, structure.node[width:] < 0
    pattern, values = Graph(np.r_[np.zeros(width, np.int32), rows.indptr], rows.indices), rows.data
    in_global_row = np.repeat(is_global, np.diff(rows.indptr))
    if is_global.any():  # They count unweighted.
        values[in_global_row] /= weight[rows.indices[in_global_row]]
    scaled, factor = np.empty_like(values), np.ones(size)

    def ruiz() -> None:
        combine = (lambda largest: parts.combine(largest, "max")) if parts.is_divided else None
        equilibrate(pattern, values, values[:0], factor, scaled, _WITHIN, combine)
        factor.clip(2.0**-_LARGEST_EXPONENT, 2.0**_LARGEST_EXPONENT, out=factor)

    ruiz()
    counts = ~in_global_row & (values != 0)
    step = 1 + values.size // _SAMPLE
    at = step * np.flatnonzero(counts[::step])
    sample = np.log(
        np.abs(values[at]) * factor[rows.indices[at]] * factor[np.searchsorted(pattern.indptr, at, "right") - 1]
    )
    total, count = parts.total(sample.sum(), sample.size)
    if total < count * np.log(_TYPICAL_ENTRY):
        factor[:] = _by_least_squares(pattern, width, values, counts, parts)
        ruiz()
    return factor


def _by_least_squares(pattern: Graph, width: int, values: Array, counts: Array, parts: Parts) -> Array:
    """Where the largest entries hide the others. Bringing all logarithms near 0 (Curtis and Reid, 1972) is slower than
    equilibration, but undoes any choice of units. Only the entries that `counts` marks do.
    """

    def matrix_of(data: Array) -> Sparse:
        return sp.csc_array((data, pattern.indices, pattern.indptr), (pattern.size,) * 2)

    def sums(matrix: Sparse) -> Array:
        return parts.combine(matrix.sum(axis=0) + matrix.sum(axis=1), "sum")

    entries = matrix_of(counts.astype(float))
    degree, logs = np.maximum(sums(entries), 1), sums(matrix_of(np.log(np.abs(np.where(counts, values, 1)))))
    shift = np.zeros(pattern.size)
    for own, others in [(slice(width, None), entries.T), (slice(width), entries)] * _THOROUGH_PASSES:
        shift[own] = -(logs + parts.combine(others @ shift, "sum"))[own] / degree[own]
    return np.exp2(np.rint(shift / np.log(2)).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def apply_factors(matrix: Sparse, factor: Array) -> None:
    _scale(Graph(matrix.indptr, matrix.indices), matrix.data, factor)


@kernel
def _scale(pattern: Graph, data: Floats, factor: Floats) -> None:
    """``K = diag(factor) K diag(factor)``"""
    for column in range(factor.size):
        for at in range(pattern.indptr[column], pattern.indptr[column + 1]):
            data[at] *= factor[column] * factor[pattern.indices[at]]
