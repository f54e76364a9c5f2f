"""Checking proofs of infeasibility and unboundedness. No method reports either without one that passes.

A sum that should vanish must do so against its own terms. Candidates come from iterates and carry noise, so the entries
that spoil a sum are dropped first: if the proof needed them, it then fails.
"""

import numpy as np

from treekkt.model.smooth import smooth_columns
from treekkt.runtime.arrays import Array
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.stopping import StoppingCriterion

_NONE = np.zeros(1)


def farkas_proof(criterion: StoppingCriterion, candidate: Array) -> Array | None:
    """Return row multipliers such that the least ``y' s`` over the row bounds exceeds the greatest ``y' A x`` over the
    column bounds.

    Their largest magnitude is 1.
    """
    width = criterion.width
    origin = np.zeros(criterion.width)
    y = criterion.admissible(origin, candidate)[1]
    for _ in range(SOLVER.cleaning_rounds):
        sums, terms, _ = criterion.products(origin, y, _NONE)
        multiplier = np.concatenate([sums[:width], y])
        bound = np.where(multiplier > 0, criterion.lower, criterion.upper)
        # However small a sum is, it counts in full where a bound can bear it.
        is_noise = (np.abs(multiplier) <= SOLVER.negligible * terms) & (multiplier != 0) & np.isinf(bound)
        noise = criterion.largest(multiplier[is_noise] / terms[is_noise])
        multiplier[is_noise] = 0
        bound[multiplier == 0] = 0
        unsupported = np.isinf(bound)
        bound[unsupported] = 0
        # What the stopping criterion would let off is no contradiction.
        size = np.abs(bound) + np.concatenate([origin + criterion.units.value, criterion.least_row_sizes])
        let_off = SOLVER.significant * np.minimum(size, SOLVER.largest_row)
        let_off += (SOLVER.rounding + SOLVER.noise_margin * noise) * np.abs(bound)
        if not criterion.sum(multiplier * bound - np.abs(multiplier) * let_off) > 0:
            return None
        if not criterion.comm.largest(bool(unsupported.any()))[0]:
            return y / criterion.largest(y)
        y[_neighbours(criterion, unsupported)[width:]] = 0
    return None


def improving_ray(criterion: StoppingCriterion, candidate: Array) -> Array | None:
    """Return a direction of x that meets no bound and no curvature, and lowers the cost. Its largest magnitude is 1."""
    width = criterion.width
    no_rows = np.zeros(criterion.size - criterion.width)
    ray = np.where(_meets_bound(criterion, candidate), 0.0, candidate)
    ray[smooth_columns(criterion.problem.smooth_costs)] = 0
    for _ in range(SOLVER.cleaning_rounds):
        gains = -criterion.problem.cost * ray
        if not criterion.sum(gains) > SOLVER.significant * criterion.sum(np.abs(gains)):
            return None
        sums, terms, _ = criterion.products(ray, no_rows, _NONE)
        blocked = _meets_bound(criterion, sums)
        blocked[:width] = True  # Here the sum is H x.
        blocked &= np.abs(sums) > SOLVER.negligible * terms
        if not criterion.comm.largest(bool(blocked.any()))[0]:
            return ray / criterion.largest(ray)
        ray[_neighbours(criterion, blocked)[:width]] = 0
    return None


def _meets_bound(criterion: StoppingCriterion, motion: Array) -> Array:
    """Return which columns, or which of all indices, move towards a finite bound."""
    return np.isfinite(np.where(motion > 0, criterion.upper[: motion.size], criterion.lower[: motion.size]))


def _neighbours(criterion: StoppingCriterion, indices: Array) -> Array:
    return criterion.products(indices[: criterion.width] * 1.0, indices[criterion.width :] * 1.0, _NONE)[1] > 0
