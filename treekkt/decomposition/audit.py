"""Checking what HiGHS says of subproblems against their own data, before a cut, a point or a bound rests on it.

A check gives the *doubt* of each solution: by how much its value may be wrong. That is taken off a lower bound and
added to an upper one. A solution that plainly misses a row or a cost has an infinite doubt, and so proves nothing.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.decomposition.future import Future
from treekkt.decomposition.lp import Solution
from treekkt.decomposition.subproblems import Subproblem, joined
from treekkt.runtime.arrays import Array, offsets
from treekkt.solver_base.control import SOLVER

# A row or a reduced cost may miss by this share of its terms. One without a size of its own gets the second number.
_MOST_MISSED, _LEAST_SIZE = 1e-6, 1e-2


class _Used(NamedTuple):
    """The cuts or points of one `future` that solutions use: each with its exit, its number and its weight."""

    future: Future
    exits: Array
    items: Array
    weights: Array
    columns: Array  # A row for each: those of its exit's state.


class Audit:
    """The checks of a solution for each of the `subproblems`, which stand side by side as one problem."""

    def __init__(self, subproblems: Sequence[Subproblem], futures: Sequence[Future]) -> None:
        self._subproblems = subproblems
        self._futures = futures
        self._matrix = sp.csr_array(sp.block_diag([one.matrix for one in subproblems]))
        self._magnitudes = abs(self._matrix)
        self._transposed = self._matrix.T, self._magnitudes.T
        self._cost, self._lower, self._upper, self._row_lower, self._row_upper = (
            joined(subproblems, name) for name in ("cost", "lower", "upper", "row_lower", "row_upper")
        )
        numbers = np.arange(len(subproblems))
        self._row_owner = np.repeat(numbers, [one.rows.size for one in subproblems])
        self._column_owner = np.repeat(numbers, [one.cost.size for one in subproblems])
        start = offsets([one.cost.size for one in subproblems])
        self._states = start[:-1, None] + np.arange(subproblems[0].states)

        # The exits of all subproblems are numbered in turn. All lead to one period, so their states are as long.
        exits = [(number, way) for number, one in enumerate(subproblems) for way in one.exits]
        self._first_exit = offsets([len(one.exits) for one in subproblems])[:-1]
        self._exit_owner = np.array([number for number, _ in exits], int)
        self._exit_future = np.array([way.to for _, way in exits], int)
        self._exit_probability = np.array([way.probability for _, way in exits])
        self._exit_columns = np.array([start[number] + way.state for number, way in exits], int)

    def of_lower_bounds(self, solutions: Sequence[Solution], state: Array, with_costs: bool = True) -> Array:
        """Return how far each value may lie above what its multipliers prove, by weak duality.

        Without costs, that is the proof of a feasibility cut.
        """
        x = self._decisions(solutions, state)
        y = self._multipliers(solutions)
        row_bound = np.where(y > 0, self._row_lower, self._row_upper)
        y[np.isinf(row_bound)] = 0
        proven = self._sums(self._row_owner, y * np.where(y == 0, 0, row_bound))

        # 1. The reduced costs, with the slopes of the cuts. Each exit's cuts must weigh as much as its probability.
        cost = self._cost * with_costs
        reduced = cost - self._transposed[0] @ y
        terms = np.abs(cost) + self._transposed[1] @ np.abs(y)
        used = list(self._used(solutions, [one.y[one.y.size - one.loaded.size :] for one in solutions]))
        weighed = self._exit_totals(used, of_values=True)
        for future, exits, cuts, weights, columns in used:
            slopes = weights[:, None] * future.slopes[cuts]
            np.add.at(reduced, columns, slopes)
            np.add.at(terms, columns, np.abs(slopes))
            proven += self._sums(self._exit_owner[exits], weights * future.constants[cuts])
        values = np.array([one.value for one in solutions])
        excess = np.abs(weighed / self._exit_probability - 1) * with_costs
        doubts = np.where(self._sums(self._exit_owner, excess > _MOST_MISSED), np.inf, 0.0)

        # 2. The states' reduced costs must be the slopes. The others are borne by a bound, or else must vanish.
        proven += reduced[self._states] @ state
        reduced[self._states] -= [one.slope for one in solutions]
        reduced[np.abs(reduced) <= SOLVER.rounding * terms] = 0
        bound = np.where(reduced > 0, self._lower, self._upper)
        bound[self._states] = np.inf
        is_small = np.abs(reduced) <= _MOST_MISSED * (terms + _LEAST_SIZE * (cost == 0))
        is_residual = np.isinf(bound) | (is_small & (np.abs(bound) > np.abs(x) + 1))
        bound[is_residual] = x[is_residual]
        bound[self._states] = 0
        proven += self._sums(self._column_owner, reduced * bound)
        residuals = np.where(is_small, np.abs(reduced) * (np.abs(x) + 1), np.inf)
        doubts += self._sums(self._column_owner, np.where(is_residual, residuals, 0))
        return np.asarray(doubts + np.maximum(values - proven, 0))

    def of_decisions(self, solutions: Sequence[Solution], state: Array) -> Array:
        """Return how much more each decision may cost, once it meets its bounds and its rows."""
        given = self._decisions(solutions, state)
        x = given.clip(self._lower, self._upper)
        x[self._states] = state
        y = self._multipliers(solutions)
        activity = self._matrix @ x
        nearest = activity.clip(self._row_lower, self._row_upper)
        miss = np.abs(activity - nearest)
        size = self._magnitudes @ np.abs(x) + np.abs(nearest) + _LEAST_SIZE * np.where(nearest == 0, 1, _MOST_MISSED)
        prices = np.where(miss <= _MOST_MISSED * size, np.abs(y) * miss, np.inf)
        moved = self._sums(self._column_owner, self._cost * (x - given))
        return np.asarray(self._sums(self._row_owner, prices) + np.maximum(moved, 0))

    def of_upper_bounds(self, solutions: Sequence[Solution], state: Array) -> Array:
        """Return how far each value may lie below the cost of its decision and of the points that this leads to."""
        x = self._decisions(solutions, state)
        cost = self._sums(self._column_owner, self._cost * x)
        doubts = self.of_decisions(solutions, state)
        used = list(self._used(solutions, [one.x[one.x.size - one.loaded.size :] for one in solutions]))
        totals = self._exit_totals(used)
        reached = np.zeros(self._exit_columns.shape)
        for future, exits, points, weights, _ in used:
            shares = weights / totals[exits]
            np.add.at(reached, exits, shares[:, None] * future.points[points])
            cost += self._sums(self._exit_owner[exits], self._exit_probability[exits] * shares * future.values[points])
        if totals.size:
            wanted = x[self._exit_columns]
            is_reached = _are_near(reached, wanted) & (totals > 0)
            doubts[self._exit_owner[~is_reached]] = np.inf
        return np.asarray(doubts + np.maximum(cost - [one.value for one in solutions], 0))

    def _decisions(self, solutions: Sequence[Solution], state: Array) -> Array:
        x = np.concatenate([one.x[: own.cost.size] for one, own in zip(solutions, self._subproblems, strict=True)])
        x[self._states] = state
        return x

    def _multipliers(self, solutions: Sequence[Solution]) -> Array:
        return np.concatenate([one.y[: own.rows.size] for one, own in zip(solutions, self._subproblems, strict=True)])

    def _used(self, solutions: Sequence[Solution], weights: list[Array]) -> Iterator[_Used]:
        """Yield the loaded items that have a positive weight, by their futures."""
        weight = np.concatenate(weights)
        exits = np.concatenate([one.loaded["exit"] for one in solutions])
        exits += np.repeat(self._first_exit, [one.size for one in weights])
        items = np.concatenate([one.loaded["item"] for one in solutions])
        future = np.where(weight > 0, self._exit_future[exits], -1)
        for number in set(future.tolist()) - {-1}:
            own = np.flatnonzero(future == number)
            yield _Used(self._futures[number], exits[own], items[own], weight[own], self._exit_columns[exits[own]])

    def _exit_totals(self, used: list[_Used], of_values: bool = False) -> Array:
        """Return the sum of the weights at each exit. With `of_values`, feasibility cuts do not count."""
        totals = np.zeros(self._exit_owner.size)
        for future, exits, items, weights, _ in used:
            totals += np.bincount(exits, weights * future.bounds_value[items] if of_values else weights, totals.size)
        return totals

    def _sums(self, owner: Array, values: Array) -> Array:
        return np.bincount(owner, values, len(self._subproblems)).astype(float, copy=False)


def value_between_points(future: Future, solution: Solution, state: Array) -> float:
    """Return the value of the convex combination in a solution of `upper_model`; infinity if it misses the state."""
    weights = np.maximum(solution.x[state.size :], 0)
    if not (total := weights.sum()) > 0:
        return math.inf
    points = solution.loaded["item"]
    is_reached = _are_near(weights @ future.points[points] / total, state)
    return float(weights @ future.values[points] / total) if is_reached else math.inf


def _are_near(reached: Array, states: Array) -> Array:
    return np.asarray((np.abs(reached - states) <= _MOST_MISSED * (np.abs(states) + 1)).all(axis=-1))
