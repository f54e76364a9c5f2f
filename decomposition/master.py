"""A master problem, with a lower and an upper model of its value as a function of the incoming state.

The lower model is the maximum of optimality cuts, on the set that feasibility cuts leave. The upper model interpolates
within the convex hull of states whose cost is bounded from above. All subproblems that lead here share both models.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from treekkt.decomposition.lp import LinearProgram, Solution
from treekkt.decomposition.subproblems import Subproblem
from treekkt.runtime.arrays import Array


@dataclass(eq=False)
class Cut:
    """``value >= constant + slope' state``, or for feasibility ``0 >=`` the same.

    It is a sum of the subproblem's rows with the multipliers `y`, and of its successors' cuts with those in `sources`.
    """

    constant: float
    slope: Array
    y: Array
    sources: list[tuple[Cut, float]]


class Master:
    def __init__(self, subproblem: Subproblem) -> None:
        self.subproblem = subproblem
        self.successors: list[Master] = []
        self.cuts: list[Cut] = []
        self.feasibility_cuts: list[Cut] = []
        # The successors' cuts that follow the subproblem's own rows in the two programs.
        self._lower_rows: list[Cut] = []
        self._elastic_rows: list[Cut] = []
        self.points: list[tuple[float, Array]] = []
        self.solves = 0
        self.repeated_cuts = 0  # How often in a row the same feasibility cut has come again.
        self.span = np.zeros(subproblem.states)  # Of the state's bounds.
        # How much of each successor's lists the three programs have taken in.
        self._taken = {name: [0] * len(subproblem.exits) for name in ("cuts", "feasibility", "elastic", "points")}
        self._hull_points = 0

    @property
    def is_informed(self) -> bool:
        """Whether every successor has a cut, so that the lower program gives a true bound."""
        return all(successor.cuts for successor in self.successors)

    def lower_model(self, state: Array) -> float:
        return max((cut.constant + cut.slope @ state for cut in self.cuts), default=-math.inf)

    def upper_model(self, state: Array) -> float:
        if not self.points:
            return math.inf
        for value, point in self.points[self._hull_points :]:
            self._hull.add_column(value, np.arange(point.size + 1), np.r_[-point, 1.0])
        self._hull_points = len(self.points)
        return self._hull.solve(state).value

    def solve_lower(self, state: Array, box: float | None = None) -> Solution:
        """With `box`, columns are confined to it: for a trial point where the cuts leave the program unbounded."""
        program, subproblem = self._lower, self.subproblem
        for number, way, cut in self._news("cuts"):
            future = np.array([subproblem.cost.size + number])
            program.set_bounds(future, np.array([-np.inf]), np.array([np.inf]))
            program.add_row(cut.constant, math.inf, np.r_[way, future], np.r_[-cut.slope, 1.0])
            self._lower_rows.append(cut)
        for _, way, cut in self._news("feasibility"):
            program.add_row(cut.constant, math.inf, way, -cut.slope)
            self._lower_rows.append(cut)
        self.solves += 1
        if box is None:
            return program.solve(state)
        columns = np.arange(subproblem.cost.size)
        program.set_bounds(
            columns, np.clip(-box, subproblem.lower, subproblem.upper), np.clip(box, subproblem.lower, subproblem.upper)
        )
        solution = program.solve(state)
        program.set_bounds(columns, subproblem.lower, subproblem.upper)
        return solution

    def solve_upper(self, state: Array) -> Solution:
        program, first_rows = self._upper
        for number, way, (value, point) in self._news("points"):
            cost = self.subproblem.exits[number].probability * value
            program.add_column(cost, first_rows[number] + np.arange(way.size + 1), np.r_[-point, 1.0])
        self.solves += 1
        return program.solve(state)

    def cut_off(self, state: Array) -> None:
        """Add a feasibility cut: the least total violation of the rows is convex in the state, and must be zero."""
        program = self._elastic
        for _, way, cut in self._news("elastic"):
            slack = program.add_columns(np.ones(1), 0.0, np.inf)
            program.add_row(cut.constant, math.inf, np.r_[way, slack], np.r_[-cut.slope, 1.0])
            self._elastic_rows.append(cut)
        violation = program.solve(state)
        if violation.value == math.inf:  # The bounds of a row or column cross.
            self.feasibility_cuts.append(Cut(1.0, np.zeros(state.size), np.zeros(self.subproblem.rows.size), []))
        else:
            cut = self._cut(violation, state, self._elastic_rows)
            last = self.feasibility_cuts[-1] if self.feasibility_cuts else None
            is_known = last is not None and last.constant == cut.constant and np.array_equal(last.slope, cut.slope)
            self.repeated_cuts = self.repeated_cuts + 1 if is_known else 0
            self.feasibility_cuts.append(cut)

    def optimality_cut(self, solution: Solution, state: Array) -> Cut:
        """From the last solution of the lower program."""
        return self._cut(solution, state, self._lower_rows)

    def _cut(self, solution: Solution, state: Array, cut_rows: list[Cut]) -> Cut:
        y, on_cuts = np.split(solution.y, [self.subproblem.rows.size])
        sources = [(cut_rows[at], float(on_cuts[at])) for at in np.flatnonzero(on_cuts)]
        return Cut(solution.value - solution.slope @ state, solution.slope, y.copy(), sources)

    def _news(self, name: str) -> list[tuple[int, Array, Any]]:
        """Exit number, its state columns and the item, for what the successors have gained since the last call."""
        taken, news = self._taken[name], []
        for number, (way, successor) in enumerate(zip(self.subproblem.exits, self.successors, strict=True)):
            items: Any = {"cuts": successor.cuts, "points": successor.points}.get(name, successor.feasibility_cuts)
            news += [(number, way.state, item) for item in items[taken[number] :]]
            taken[number] = len(items)
        return news

    def _program(self, cost: Array) -> LinearProgram:
        subproblem = self.subproblem
        return LinearProgram(
            subproblem.states,
            subproblem.matrix,
            cost,
            (subproblem.lower, subproblem.upper),
            (subproblem.row_lower, subproblem.row_upper),
        )

    @cached_property
    def _lower(self) -> LinearProgram:
        """With a column for each exit's future cost, which is held at zero until it has a cut."""
        program = self._program(self.subproblem.cost)
        program.add_columns(np.array([way.probability for way in self.subproblem.exits], dtype=float), 0.0, 0.0)
        return program

    @cached_property
    def _upper(self) -> tuple[LinearProgram, list[int]]:
        """With rows that make each exit's state a convex combination of points, and where they start."""
        program, first_rows = self._program(self.subproblem.cost), []
        for way in self.subproblem.exits:
            first_rows.append(program.height)
            for column in way.state:
                program.add_row(0.0, 0.0, np.array([column]), np.ones(1))
            program.add_row(1.0, 1.0, np.zeros(0), np.zeros(0))
        return program, first_rows

    @cached_property
    def _hull(self) -> LinearProgram:
        size = self.subproblem.states
        zero, target = np.zeros(size), np.r_[np.zeros(size), 1.0]
        return LinearProgram(size, sp.csr_array(np.eye(size + 1, size)), zero, (zero, zero), (target, target))

    @cached_property
    def _elastic(self) -> LinearProgram:
        subproblem, height = self.subproblem, self.subproblem.matrix.shape[0]
        matrix = sp.hstack([subproblem.matrix, sp.eye_array(height), -sp.eye_array(height)])
        bounds = np.r_[subproblem.lower, np.zeros(2 * height)], np.r_[subproblem.upper, np.full(2 * height, np.inf)]
        return LinearProgram(
            subproblem.states,
            matrix,
            np.r_[np.zeros(subproblem.cost.size), np.ones(2 * height)],
            bounds,
            (subproblem.row_lower, subproblem.row_upper),
        )
