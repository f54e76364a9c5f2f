"""A subproblem in HiGHS, with the cuts of its futures as rows or with their points as columns.

Most cuts and points are soon idle, and only slow a program down. They leave it, and come back if a solution calls for
them. So every solution is that of the whole model.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.decomposition.future import CutProof, Future
from treekkt.decomposition.lp import LOADED, LinearProgram, Solution, SparseVectors
from treekkt.decomposition.subproblems import Exit, Subproblem
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import NumericalError

# An item is idle after so many rounds without use. They leave once they are this share of all, and at least so many.
_IDLE_ROUNDS, _IDLE_SHARE, _FEWEST_IDLE = 6, 0.3, 8
# An absent item is called for if a solution violates it by this share of its terms.
_VIOLATION = 1e-9


class _Program(ABC):
    """A subproblem's LP with its futures.

    `loaded` lists the cuts or points that follow the subproblem's own rows or columns.
    """

    def __init__(self, subproblem: Subproblem, futures: Sequence[Future]) -> None:
        self.subproblem = subproblem
        self.futures = [futures[way.to] for way in subproblem.exits]
        bounds = (subproblem.lower, subproblem.upper), (subproblem.row_lower, subproblem.row_upper)
        self.lp = LinearProgram(subproblem.states, subproblem.matrix, subproblem.cost, *bounds)
        self.height, self.width = subproblem.matrix.shape
        self.loaded = np.zeros(0, LOADED)
        self._round = 0
        self._seen = [0] * len(self.futures)
        self._absent: dict[int, Array] = {}

    def begin_round(self) -> None:
        """Drop what is idle, and take in what the futures have gained."""
        self._round += 1
        is_idle = self.loaded["last_used"] < self._round - _IDLE_ROUNDS
        if np.count_nonzero(is_idle) >= max(_FEWEST_IDLE, _IDLE_SHARE * is_idle.size):
            self._remove(np.flatnonzero(is_idle).astype(np.int32))
            idle = self.loaded[is_idle]
            self.loaded = self.loaded[~is_idle]
            for number in np.unique(idle["exit"]).tolist():
                items = idle["item"][idle["exit"] == number]
                self._absent[number] = np.union1d(self._absent.get(number, items), items)
        for number, future in enumerate(self.futures):
            if (count := self._count(future)) > self._seen[number]:
                self._load(number, np.arange(self._seen[number], count))
                self._seen[number] = count

    def solve(self, state: Array) -> Solution:
        while True:
            solution = self.lp.solve(state)
            size = self.loaded.size
            for number, items in self._absent.items():
                if math.isfinite(solution.value):
                    is_wanted = (violation := self._violation(number, items, solution)) > _VIOLATION
                    is_wanted &= violation >= violation.max(initial=0) / 2
                else:
                    is_wanted = np.full(items.size, solution.value == self.value_without_items)
                if is_wanted.any():
                    self._load(number, items[is_wanted])
                    self._absent[number] = items[~is_wanted]
            if self.loaded.size == size:
                if math.isfinite(solution.value):
                    self.loaded["last_used"][self._use(solution) != 0] = self._round
                return Solution(*solution[:4], self.loaded)

    def _load(self, number: int, items: Array) -> None:
        new = np.empty(items.size, LOADED)
        new["exit"] = number
        new["item"] = items
        new["last_used"] = self._round
        self._add(number, items)
        self.loaded = np.concatenate([self.loaded, new])

    value_without_items: float

    @abstractmethod
    def _count(self, future: Future) -> int: ...

    @abstractmethod
    def _add(self, number: int, items: Array) -> None: ...

    @abstractmethod
    def _remove(self, places: Array) -> None: ...

    @abstractmethod
    def _use(self, solution: Solution) -> Array:
        """Return the multiplier or the weight of each loaded item."""

    @abstractmethod
    def _violation(self, number: int, items: Array, solution: Solution) -> Array: ...


class LowerProgram(_Program):
    """The program for lower bounds. It has a column for each exit's future cost, held at zero until it has a cut."""

    value_without_items = -math.inf

    def __init__(self, subproblem: Subproblem, futures: Sequence[Future]) -> None:
        super().__init__(subproblem, futures)
        self.lp.add_columns(np.array([way.probability for way in subproblem.exits], float), 0.0, 0.0)

    def proof(self, solution: Solution) -> CutProof:
        """Return the derivation of the cut from the last solution."""
        used = np.flatnonzero(multipliers := self._use(solution))
        futures = np.array([self.subproblem.exits[number].to for number in self.loaded["exit"][used]], int)
        return CutProof(solution.y[: self.height].copy(), futures, self.loaded["item"][used], multipliers[used])

    def rise_at(self, solution: Solution) -> float:
        """Return what the cuts that came after a solution add to its value. Solving again could gain no more."""
        rise = 0.0
        for way, future, estimate in zip(self.subproblem.exits, self.futures, solution.x[self.width :], strict=True):
            if future.rules_out(state := solution.x[way.state]):
                return math.inf
            rise += way.probability * (future.lower_model(state[None])[0] - estimate)
        return rise

    def _count(self, future: Future) -> int:
        return future.constants.size

    def _weights(self, future: Future, items: Array) -> Array:
        """Return the coefficient of the exit's own column in each of these cuts."""
        return np.asarray(future.bounds_value[items])

    def _add(self, number: int, items: Array) -> None:
        future = self.futures[number]
        columns = np.append(self.subproblem.exits[number].state, self.width + number)
        self._free(number)
        entries = np.column_stack([-future.slopes[items], self._weights(future, items)])
        no_bound = np.full(items.size, math.inf)
        self.lp.add_rows(future.constants[items], no_bound, SparseVectors(np.tile(columns, (items.size, 1)), entries))

    def _free(self, number: int) -> None:
        if self.futures[number].has_lower_model:
            self.lp.change("changeColBounds", self.width + number, -math.inf, math.inf)

    def _remove(self, places: Array) -> None:
        self.lp.change("deleteRows", places.size, self.height + places)

    def _use(self, solution: Solution) -> Array:
        return solution.y[self.height :]

    def _violation(self, number: int, items: Array, solution: Solution) -> Array:
        future = self.futures[number]
        state = solution.x[self.subproblem.exits[number].state]
        constants = future.constants[items]
        rise = future.slopes[items] @ state
        excess = constants + rise - self._weights(future, items) * solution.x[self.width + number]
        return np.asarray(excess / (1 + np.abs(constants) + np.abs(rise)))


class ElasticProgram(LowerProgram):
    """The least total violation of the rows and the feasibility cuts. It is convex in the state, and must be zero."""

    def __init__(self, subproblem: Subproblem, futures: Sequence[Future]) -> None:
        height, width = subproblem.matrix.shape
        elastic = replace(
            subproblem,
            matrix=sp.hstack([subproblem.matrix, sp.eye_array(height), -sp.eye_array(height)]),
            cost=np.r_[np.zeros(width), np.ones(2 * height)],
            lower=np.r_[subproblem.lower, np.zeros(2 * height)],
            upper=np.r_[subproblem.upper, np.full(2 * height, np.inf)],
            exits=[way._replace(probability=1.0) for way in subproblem.exits],
        )
        super().__init__(elastic, futures)

    def _load(self, number: int, items: Array) -> None:
        super()._load(number, items[~self.futures[number].bounds_value[items]])

    def _weights(self, future: Future, items: Array) -> Array:
        return np.ones(items.size)

    def _free(self, number: int) -> None:
        self.lp.change("changeColBounds", self.width + number, 0.0, math.inf)


class UpperProgram(_Program):
    """The program for upper bounds. Its further rows make each exit's state a convex combination of points."""

    value_without_items = math.inf

    def __init__(self, subproblem: Subproblem, futures: Sequence[Future]) -> None:
        super().__init__(subproblem, futures)
        self._rows = []
        for way in subproblem.exits:
            self._rows.append(self.lp.num_rows + np.arange(way.state.size + 1))
            zeros = np.zeros(way.state.size)
            one = np.ones(1)
            self.lp.add_rows(zeros, zeros, SparseVectors(way.state[:, None], np.ones((way.state.size, 1))))
            self.lp.add_rows(one, one, SparseVectors(*np.zeros((2, 1, 0))))

    def solve(self, state: Array) -> Solution:
        """Return the solution at a state.

        At the edge of a thin hull HiGHS may find no verdict. That is no fault: there is just no bound.
        """
        try:
            return super().solve(state)
        except NumericalError:
            return Solution(math.inf, *np.zeros((3, 0)))

    def _count(self, future: Future) -> int:
        return future.values.size

    def _columns(self, number: int, items: Array) -> tuple[Array, Array]:
        """Return the costs and the entries of the columns for these points."""
        future = self.futures[number]
        probability = self.subproblem.exits[number].probability
        return probability * future.values[items], np.column_stack([-future.points[items], np.ones(items.size)])

    def _add(self, number: int, items: Array) -> None:
        cost, entries = self._columns(number, items)
        self.lp.add_columns(cost, 0.0, math.inf, SparseVectors(np.tile(self._rows[number], (items.size, 1)), entries))

    def _remove(self, places: Array) -> None:
        self.lp.change("deleteCols", places.size, self.width + places)

    def _use(self, solution: Solution) -> Array:
        return solution.x[self.width :]

    def _violation(self, number: int, items: Array, solution: Solution) -> Array:
        cost, entries = self._columns(number, items)
        return np.asarray((entries @ solution.y[self._rows[number]] - cost) / (1 + np.abs(cost)))


def upper_model(future: Future) -> UpperProgram:
    """Return the program that finds the cheapest convex combination of the future's points for a state."""
    size = future.points.shape[1]
    none = np.zeros(0)
    zeros = np.zeros(size)
    matrix = sp.csr_array((0, size))
    way = Exit(np.arange(size), 1.0, 0)
    return UpperProgram(Subproblem(size, matrix, zeros, zeros, zeros, none, none, none, none, [way]), [future])
