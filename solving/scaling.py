"""Scaling by node probability and by equilibration."""

from typing import NamedTuple, Protocol

import numpy as np

from treekkt.model.structure import Structure
from treekkt.ordering.graph import Graph
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.kernel_types import Bools, Floats
from treekkt.runtime.kernels import kernel

_PASSES = 3
_LARGEST_FACTOR = 1e8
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

    def total(self, *values: float) -> list[float]: ...

    def combine(self, per_index: Array, how: str) -> Array:
        """The "sum" or the "max" over the processes, in place."""


class _Indices(NamedTuple):
    width: int  # The columns come first.
    weight: Floats  # (n)
    is_global: Bools  # (n)


def equilibrate(matrix: Sparse, width: int, structure: Structure, weight: Array, parts: Parts | None = None) -> Array:
    """Powers of 2 that bring each index's largest constraint entry in ``diag(d) K diag(d)`` near 1 (Ruiz, 2001)."""
    largest, is_global = np.empty(weight.size), structure.node < 0
    indices = _Indices(width, weight, is_global)
    combine = parts.combine if parts else lambda values, _: values

    def ruiz(factor: Array) -> Array:
        for _ in range(_PASSES):
            _largest_entries(Graph(matrix.indptr, matrix.indices), matrix.data, indices, factor, largest)
            combine(largest, "max")
            np.divide(factor, largest, out=factor, where=largest > 0)
            np.sqrt(factor, out=factor).clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR, out=factor)
        return factor

    def logarithms(entries: Array) -> tuple[Array, Array, Array]:
        rows, columns = matrix.indices[entries], np.searchsorted(matrix.indptr, entries, side="right") - 1
        kept = (rows >= width) & ~is_global[rows] & (matrix.data[entries] != 0)
        return rows[kept], columns[kept], np.log(np.abs(matrix.data[entries][kept]))

    factor = ruiz(np.ones(weight.size))
    rows, columns, logs = logarithms(np.arange(0, matrix.indptr[width], 1 + matrix.indptr[width] // _SAMPLE))
    sample = (logs + np.log(factor[rows] * factor[columns])).sum(), logs.size
    total, count = parts.total(*sample) if parts else sample
    if total < count * np.log(_TYPICAL_ENTRY):
        # The largest entries hide the others. Least squares on the logarithms (Curtis and Reid, 1972) is slower, but
        # undoes any choice of units.
        rows, columns, logs = logarithms(np.arange(matrix.indptr[width]))
        degree = np.maximum(combine(np.bincount(np.r_[rows, columns], minlength=weight.size).astype(float), "sum"), 1)
        shift = np.zeros(weight.size)
        for own in [rows, columns] * _THOROUGH_PASSES:
            shift -= combine(np.bincount(own, logs + shift[rows] + shift[columns], weight.size), "sum") / degree
        factor = ruiz(np.exp(shift))
    return np.ldexp(1.0, np.frexp(factor * 0.5**0.5)[1])


def apply_factors(matrix: Sparse, factor: Array) -> None:
    _scale(Graph(matrix.indptr, matrix.indices), matrix.data, factor)


@kernel
def _largest_entries(pattern: Graph, data: Floats, indices: _Indices, factor: Floats, out: Floats) -> None:
    """``out[i]`` is the largest ``|K[j, i]| factor[j]`` in the constraint blocks. Global rows count unweighted."""
    indptr, rows = pattern
    width, weight, is_global = indices
    for index in range(out.size):
        largest = 0.0
        for at in range(indptr[index], indptr[index + 1]):
            other = rows[at]
            if (other < width) != (index < width):
                size, column, row = abs(data[at]) * factor[other], min(other, index), max(other, index)
                largest = max(largest, size / weight[column] if is_global[row] else size)
        out[index] = largest


@kernel
def _scale(pattern: Graph, data: Floats, factor: Floats) -> None:
    """``K = diag(factor) K diag(factor)``"""
    for column in range(factor.size):
        for at in range(pattern.indptr[column], pattern.indptr[column + 1]):
            data[at] *= factor[column] * factor[pattern.indices[at]]
