"""Choosing the states at which a pass solves the master problems."""

import numpy as np

from treekkt.runtime.arrays import Array

# All gaps of a period hold what is still open in later ones, so it takes a high power to tell them apart.
_GREED = 6


def in_units_of(span: Array, *groups: Array) -> list[Array]:
    """Return each group of states over the `span` of their bounds. Where that is infinite, the states' own is used."""
    span = np.where(np.isfinite(span), span, np.ptp(np.vstack(groups), axis=0))
    return [states / np.where(span > 0, span, 1) for states in groups]


def need_of_visit(gaps: Array, states: Array, points: Array, span: Array) -> Array:
    """Return a factor on each state's probability. It favours wide `gaps` between the two models.

    Before all else come the states that have no upper bound yet, the more the farther they are from the `points`.
    """
    if not len(points):
        return np.ones(gaps.size)
    if (is_outside := ~np.isfinite(gaps)).any():
        states, points = in_units_of(span, states, points)
        gaps = np.where(is_outside, [np.abs(points - state).sum(axis=1).min() for state in states], 0.0)
    return np.asarray((np.maximum(gaps, 0) / max(gaps.max(), 1e-300)) ** _GREED)


def thin(states: Array, chances: Array, rho: float, most: int, generator: np.random.Generator) -> Array:
    """Draw up to `most` of the states by their `chances`. Each stands for all others within `rho` in every component.

    Returns for each state the number of the one that stands for it, or -1.
    """
    representative = np.full(len(states), -1)
    waiting = np.argsort(generator.exponential(size=len(states)) / np.maximum(chances, 1e-300), kind="stable")
    for _ in range(most):
        if not waiting.size:
            break
        is_near = np.abs(states[waiting] - states[waiting[0]]).max(axis=1, initial=0) <= rho
        representative[waiting[is_near]] = waiting[0]
        waiting = waiting[~is_near]
    return representative


def tour(states: Array, start: Array) -> list[int]:
    """Return an order in which each state is the nearest to the one before, so that its basis is a good start."""
    order = []
    waiting = list(range(len(states)))
    while waiting:
        order.append(waiting.pop(int(np.abs(states[waiting] - start).sum(axis=1).argmin())))
        start = states[order[-1]]
    return order
