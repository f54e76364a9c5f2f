"""Checking proofs of infeasibility and unboundedness. No method reports either without one that passes.

A sum that should vanish must do so against its own terms. Candidates come from iterates and carry noise, so the entries
that spoil a sum are dropped first: if the proof needed them, it then fails.
"""

import numpy as np

from treekkt.model.smooth import smooth_columns
from treekkt.runtime.arrays import Array
from treekkt.solving.optimality import LARGEST_ROW, UNRESOLVED, admissible
from treekkt.solving.scaled import ScaledProblem

# What counts as zero, and the least gain that counts, both against the terms summed.
_NEGLIGIBLE, _SIGNIFICANT = 1e-9, 1e-8
_CLEANING_ROUNDS = 30


def farkas_proof(problem: ScaledProblem, y: Array) -> Array | None:
    """Row multipliers such that the least ``y' s`` over the row bounds exceeds the greatest ``y' A x`` over the column
    bounds. `y` is a scaled candidate; the result is in the problem's own units, with the largest magnitude 1.
    """
    width = problem.width
    pair = admissible(problem, np.concatenate([np.zeros(width), y]))
    pair[:width] = 0
    for _ in range(_CLEANING_ROUNDS):
        product, terms = problem.products(pair)
        multiplier = np.concatenate([-product[:width], pair[width:]])
        is_noise = (np.abs(multiplier) <= _NEGLIGIBLE * terms) & (multiplier != 0)
        noise = problem.largest(multiplier[is_noise] / terms[is_noise])
        multiplier[is_noise] = 0
        bound = np.where(multiplier > 0, problem.lower, problem.upper)
        bound[multiplier == 0] = 0
        unsupported = np.isinf(bound)
        gains = multiplier * np.where(unsupported, 0, bound)
        # What the stopping test would let off is no contradiction. With large bounds that is far less than their share.
        let_off = _SIGNIFICANT * LARGEST_ROW * np.abs(multiplier) / problem.unit + (UNRESOLVED + 10 * noise) * np.abs(
            gains
        )
        if not problem.sum(gains) > problem.sum(np.minimum(let_off, _SIGNIFICANT * np.abs(gains))):
            return None
        if not problem.comm.largest(bool(unsupported.any()))[0]:
            return _normalized(problem, problem.unscaled(pair)[1])
        _drop_neighbours(problem, pair, unsupported)
    return None


def improving_ray(problem: ScaledProblem, direction: Array) -> Array | None:
    """A direction of x that meets no bound and no curvature, and lowers the cost. Units are as for `farkas_proof`."""
    width = problem.width
    pair = np.concatenate([direction, np.zeros(problem.size - width)])
    pair[:width][_meets_bound(problem, pair)[:width]] = 0
    pair[smooth_columns(problem.equivalent.smooth_costs)] = 0
    for _ in range(_CLEANING_ROUNDS):
        gains = -problem.cost * pair[:width]
        if not problem.sum(gains) > _SIGNIFICANT * problem.sum(np.abs(gains)):
            return None
        product, terms = problem.products(pair)
        blocked = _meets_bound(problem, product)
        blocked[:width] = True  # Here the product is -H x.
        blocked &= np.abs(product) > _NEGLIGIBLE * terms
        if not problem.comm.largest(bool(blocked.any()))[0]:
            return _normalized(problem, problem.unscaled(pair)[0])
        _drop_neighbours(problem, pair, blocked)
    return None


def _meets_bound(problem: ScaledProblem, motion: Array) -> Array:
    return np.isfinite(np.where(motion > 0, problem.upper, problem.lower))


def _drop_neighbours(problem: ScaledProblem, pair: Array, spoilt: Array) -> None:
    pair[problem.products(spoilt.astype(float))[1] > 0] = 0


def _normalized(problem: ScaledProblem, vector: Array) -> Array:
    return vector / problem.largest(vector)
