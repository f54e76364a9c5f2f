"""Checking proofs of infeasibility and unboundedness. No method reports either without one that passes.

A sum that should vanish must do so against its own terms. Candidates come from iterates and carry noise, so the entries
that spoil a sum are dropped first: if the proof needed them, it then fails.
"""

import numpy as np

from treekkt.model.smooth import smooth_columns
from treekkt.runtime.arrays import Array
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.judge import Judge

_NONE = np.zeros(1)


def farkas_proof(judge: Judge, candidate: Array) -> Array | None:
    """Return row multipliers such that the least ``y' s`` over the row bounds exceeds the greatest ``y' A x`` over the
    column bounds.

    Their largest magnitude is 1.
    """
    width = judge.width
    origin = np.zeros(judge.width)
    y = judge.admissible(origin, candidate)[1]
    for _ in range(SOLVER.cleaning_rounds):
        sums, terms, _ = judge.products(origin, y, _NONE)
        multiplier = np.concatenate([sums[:width], y])
        bound = np.where(multiplier > 0, judge.lower, judge.upper)
        # However small a sum is, it counts in full where a bound can bear it.
        is_noise = (np.abs(multiplier) <= SOLVER.negligible * terms) & (multiplier != 0) & np.isinf(bound)
        noise = judge.largest(multiplier[is_noise] / terms[is_noise])
        multiplier[is_noise] = 0
        bound[multiplier == 0] = 0
        unsupported = np.isinf(bound)
        bound[unsupported] = 0
        # What the judge would let off is no contradiction.
        size = np.abs(bound) + np.concatenate([origin + judge.units.value, judge.least_row_sizes])
        let_off = SOLVER.significant * np.minimum(size, SOLVER.largest_row)
        let_off += (SOLVER.rounding + SOLVER.noise_margin * noise) * np.abs(bound)
        if not judge.sum(multiplier * bound - np.abs(multiplier) * let_off) > 0:
            return None
        if not judge.comm.largest(bool(unsupported.any()))[0]:
            return y / judge.largest(y)
        y[_neighbours(judge, unsupported)[width:]] = 0
    return None


def improving_ray(judge: Judge, candidate: Array) -> Array | None:
    """Return a direction of x that meets no bound and no curvature, and lowers the cost. Its largest magnitude is 1."""
    width = judge.width
    no_rows = np.zeros(judge.size - judge.width)
    ray = np.where(_meets_bound(judge, candidate), 0.0, candidate)
    ray[smooth_columns(judge.problem.smooth_costs)] = 0
    for _ in range(SOLVER.cleaning_rounds):
        gains = -judge.problem.cost * ray
        if not judge.sum(gains) > SOLVER.significant * judge.sum(np.abs(gains)):
            return None
        sums, terms, _ = judge.products(ray, no_rows, _NONE)
        blocked = _meets_bound(judge, sums)
        blocked[:width] = True  # Here the sum is H x.
        blocked &= np.abs(sums) > SOLVER.negligible * terms
        if not judge.comm.largest(bool(blocked.any()))[0]:
            return ray / judge.largest(ray)
        ray[_neighbours(judge, blocked)[:width]] = 0
    return None


def _meets_bound(judge: Judge, motion: Array) -> Array:
    """Return which columns, or which of all indices, move towards a finite bound."""
    return np.isfinite(np.where(motion > 0, judge.upper[: motion.size], judge.lower[: motion.size]))


def _neighbours(judge: Judge, indices: Array) -> Array:
    return judge.products(indices[: judge.width] * 1.0, indices[judge.width :] * 1.0, _NONE)[1] > 0
