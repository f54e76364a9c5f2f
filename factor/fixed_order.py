"""How accurate a factor is in its own order, with no pivoting to fall back on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.factor.analysis import Analysis
from treekkt.factor.backward_error import backward_error
from treekkt.factor.equilibration import equilibrate
from treekkt.factor.indefinite import SMALL_PIVOTS
from treekkt.factor.refinement import ACCEPTABLE
from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, Sparse, plain

_MOST_STEPS = 30


class FixedOrderAccuracy(NamedTuple):
    """The fields of `StabilityRow` of the same names."""

    error: float
    steps: int | None
    refined_error: float
    growth: float
    failed_pivots: int


def accuracy_in_fixed_order(
    analysis: Analysis, matrix: Sparse, rights: Sequence[Array], is_indefinite: bool, static_regularization: float
) -> FixedOrderAccuracy:
    """Factor a full matrix, solve for each right-hand side, and return the worst of each figure."""
    scale = np.ones(matrix.shape[0])
    if is_indefinite:  # These are the first two steps of an indefinite factor.
        scaled = np.empty(matrix.nnz)
        equilibrate(Graph(matrix.indptr, matrix.indices), matrix.data, np.empty(0), scale, scaled)
        values = sp.csc_array((scaled, matrix.indices, matrix.indptr), matrix.shape)
        factor = analysis._factor(values, SMALL_PIVOTS, None, None)
    else:
        factor = analysis.factorize(matrix, static_regularization=static_regularization)
    refiner = factor._remedies.fixed
    errors, steps = [], []
    for right in rights:
        scaled_right = plain(scale * right)
        refiner.solve(scaled_right, x := np.empty(right.size))
        first = last = backward_error(matrix, scale * x, right)
        refined = refiner.refined(scaled_right, x, 0 if first <= ACCEPTABLE else _MOST_STEPS, ACCEPTABLE)
        if refined.steps:
            last = backward_error(matrix, scale * refined.x, right)
        errors.append((first, last))
        steps.append(refined.steps if last <= ACCEPTABLE and not refined.is_merely_large else np.inf)
    error, refined_error = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(axis=0).tolist()
    rows, columns, entries = factor._numeric.entries()
    growth = float(np.abs(entries[rows != columns]).max(initial=1.0))
    most = int(max(steps)) if max(steps) < np.inf else None
    return FixedOrderAccuracy(error, most, refined_error, growth, factor.regularized_pivots)
