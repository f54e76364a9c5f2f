"""The passes of nested Benders, with shared cuts, thinning and upper bounds (Küchler and Vigerske, Algorithm 1)."""

import math
from collections import defaultdict

import numpy as np

from treekkt.decomposition.lp import Solution
from treekkt.decomposition.master import Cut, Master
from treekkt.decomposition.settings import BendersSettings
from treekkt.decomposition.subproblems import Subproblem
from treekkt.decomposition.thinning import thin
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array, max_norm
from treekkt.runtime.errors import NumericalError
from treekkt.solving.monitor import Monitor
from treekkt.solving.status import Status

_RHO_FACTOR, _NEGLIGIBLE_RHO = 0.3, 1e-7
# Where the cuts leave a master problem unbounded, trial points come from a box of these sizes, relative to the bounds.
_FIRST_BOX, _LAST_BOX = 1e2, 1e6
_MOST_REPEATED_CUTS = 10
# HiGHS takes bounds from 1e20 on as absent.
_WIDEST_BOX = 1e18


class Passes:
    """Passes run over all masters, forwards to choose states and backwards to improve the models there.

    Objectives are logged times `objective_unit`. With `whole`, `x` covers all subproblems, and else the first.
    """

    def __init__(
        self,
        subproblems: list[Subproblem],
        problem: Problem,
        settings: BendersSettings,
        objective_unit: float,
        whole: bool,
    ) -> None:
        self.masters = [Master(subproblem) for subproblem in subproblems]
        for master in self.masters:
            master.successors = [self.masters[way.to] for way in master.subproblem.exits]
            for way in master.subproblem.exits:
                self.masters[way.to].span = master.subproblem.upper[way.state] - master.subproblem.lower[way.state]
        # Without shared subproblems, a forward pass is a whole policy, and its cost is the upper bound.
        reached = [way.to for subproblem in subproblems for way in subproblem.exits]
        self.is_tree = len(set(reached)) == len(reached)
        self.interpolate, self.whole = settings.upper_bounds and not self.is_tree, whole
        self.unit, self.tolerance, self.final_rho = objective_unit, settings.tolerance, settings.final_rho
        self._num_rows, self._tightened = problem.num_rows, 0
        self._root_cut: Cut | None = None  # The proof of the lower bound.
        self.rho = 0.0 if self.is_tree else settings.rho
        self.offset, self.periods = -problem.offset if problem.maximize else problem.offset, subproblems[-1].period + 1
        self.lower, self.upper, self.x = -math.inf, math.inf, np.full(problem.num_columns, math.nan)
        self.rough_phase: dict[str, float] = {}
        bounds = np.concatenate(
            [
                np.r_[subproblem.lower, subproblem.upper, subproblem.row_lower, subproblem.row_upper]
                for subproblem in subproblems
            ]
        )
        self._size, self._box = 1 + max_norm(bounds[np.isfinite(bounds)]), _FIRST_BOX
        self._boxed = self._changed = self._feasible = False

    @property
    def _slack(self) -> float:
        """The gap that counts as closed."""
        return self.tolerance * max(abs(self.lower), 1e-3) if math.isfinite(self.lower) else 0.0

    def run(self, monitor: Monitor) -> Status:
        """Infeasible and unbounded are no more than what the masters suggest.

        Optimal means that the bounds have met.
        """
        monitor.clock.go_on_to("iterating")
        try:
            return self._iterate(monitor)
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        except NumericalError:
            return Status.NUMERICAL_FAILURE

    def tighten(self) -> bool:
        """Ask for a smaller gap. False once that has been tried often enough."""
        self.tolerance, self._tightened = self.tolerance / 100, self._tightened + 1
        return self._tightened <= 3

    def widen_box(self) -> bool:
        self._box *= 100
        return self._box * self._size < _WIDEST_BOX

    def multipliers(self) -> Array:
        """Of the rows of a whole problem: the root's, and those that went into the cuts on which it rests."""
        y, weight = np.zeros(self._num_rows), defaultdict(float, {self._root_cut: 1.0})
        for number, master in enumerate(self.masters):
            cuts = [*master.cuts, *master.feasibility_cuts] if number else [self._root_cut]
            for cut in cuts:
                if cut is not None and cut in weight:
                    y[master.subproblem.rows] += weight[cut] * cut.y
                    for source, multiplier in cut.sources:
                        weight[source] += weight[cut] * multiplier
        return y

    def details(self) -> dict[str, object]:
        lower, upper = sorted(self.unit * bound for bound in (self.lower, self.upper))
        return {
            "lower_bound": lower,
            "upper_bound": upper,
            "rho": self.rho,
            "master_problems": len(self.masters),
            "master_solves": sum(master.solves for master in self.masters),
            "optimality_cuts": sum(len(master.cuts) for master in self.masters),
            "feasibility_cuts": sum(len(master.feasibility_cuts) for master in self.masters),
            **self.rough_phase,
        }

    def _iterate(self, monitor: Monitor) -> Status:
        final_rho = self.final_rho
        while True:
            before, self._boxed, self._changed = (self.lower, self.upper), False, False
            visited = self._forward(monitor)
            if self.lower == math.inf:
                return Status.INFEASIBLE
            gap = (self.upper - self.lower) / max(abs(self.lower), 1e-3) if math.isfinite(self.lower) else math.inf
            limit = monitor.record(self.unit * self.upper, self.unit * self.lower, math.nan, math.nan, gap)
            if gap <= self.tolerance or limit is not None:
                self.rough_phase = self.rough_phase or {"rough_seconds": monitor.seconds, "rough_gap": gap}
                return limit if limit is not None and gap > self.tolerance else Status.OPTIMAL
            self._backward(visited, monitor)
            if monitor.seconds >= monitor.time_limit:
                continue
            if self._boxed and not self._changed:
                if self._box >= _LAST_BOX:
                    return Status.UNBOUNDED
                self._box *= 100
            elif self.rho > 0 and self._feasible and self._has_settled(*before):
                self.rough_phase = self.rough_phase or {"rough_seconds": monitor.seconds, "rough_gap": gap}
                if self.rho <= final_rho:
                    return Status.RESOLUTION_LIMIT
                self.rho = max(self.rho * _RHO_FACTOR, final_rho) if self.rho > _NEGLIGIBLE_RHO else final_rho
            elif self.rho == 0 and not self._changed:
                return Status.OPTIMAL if self._feasible else Status.NUMERICAL_FAILURE

    def _has_settled(self, lower: float, upper: float) -> bool:
        """Whether the bounds moved by little against the tolerance, or against what is left between them."""
        left = self.upper - self.lower if math.isfinite(self.upper) else 0.0
        upper_fell = upper - self.upper > max(self._slack, 0.1 * left)
        return self.lower - lower <= max(self._slack, 0.02 * left) and not upper_fell

    def _solve(self, master: Master, state: Array) -> tuple[Solution, bool]:
        """The lower program's solution, and whether its value is a true bound. An infeasible state is cut off."""
        solution, exact = master.solve_lower(state), master.is_informed
        box = self._box * self._size
        # An unbounded program gets a box, which is widened until it holds a feasible point.
        while solution.value == -math.inf or (solution.value == math.inf and box > self._box * self._size):
            if box > 100 * _WIDEST_BOX:
                raise NumericalError("no box holds a solution of a master problem")
            solution, exact, self._boxed, box = master.solve_lower(state, box), False, True, 100 * box
        if solution.value == math.inf:
            master.cut_off(state)
            if self.is_tree and master.repeated_cuts > _MOST_REPEATED_CUTS:
                raise NumericalError("rounding keeps a feasibility cut from taking effect")
            self._changed, self._feasible = True, False
        return solution, exact

    def _forward(self, monitor: Monitor) -> list[list[Array]]:
        """The states at which each master was solved."""
        arriving: list[list[Array]] = [[np.zeros(0)], *([] for _ in self.masters[1:])]
        visited: list[list[Array]] = [[] for _ in self.masters]
        reach, cost, x, self._feasible = np.ones(len(self.masters)), self.offset, self.x.copy(), True
        for number, master in enumerate(self.masters):
            subproblem = master.subproblem
            if number and monitor.seconds >= monitor.time_limit:
                return visited
            for state in self._open_states(master, arriving[number]):
                solution, exact = self._solve(master, state)
                if number == 0 and (exact or solution.value == math.inf):
                    self.lower = max(self.lower, self.offset + solution.value)
                if solution.value == math.inf:
                    continue
                if number == 0 and exact:
                    self._root_cut = master.optimality_cut(solution, state)
                visited[number].append(state)
                cost += reach[number] * (subproblem.cost @ solution.x[: subproblem.cost.size])
                if number == 0 or self.whole:
                    x[subproblem.columns] = solution.x[subproblem.states : subproblem.cost.size]
                for way in subproblem.exits:
                    arriving[way.to].append(solution.x[way.state])
                    reach[way.to] = reach[number] * way.probability
        if self.interpolate:
            solution = self.masters[0].solve_upper(np.zeros(0))
            if math.isfinite(solution.value):
                cost, x = self.offset + solution.value, solution.x[: x.size]
                self.upper, self.x = min(self.upper, cost), x
        elif self.is_tree and self._feasible and cost < self.upper:
            self.upper, self.x = cost, x
        if self.upper == math.inf:
            self.x = x
        return visited

    def _open_states(self, master: Master, arriving: list[Array]) -> list[Array]:
        """The thinned states at which the two models still differ. Later periods must close a little tighter."""
        if not arriving:
            return []
        states = list(thin(np.array(arriving), master.span, self.rho)) if len(arriving) > 1 else arriving
        if not self.interpolate or master.subproblem.period == 0:
            return states
        allowed = self._slack * (1 - master.subproblem.period / self.periods)
        return [state for state in states if not master.upper_model(state) - master.lower_model(state) <= allowed]

    def _backward(self, visited: list[list[Array]], monitor: Monitor) -> None:
        threshold = self._slack / (4 * self.periods)
        for master, states in zip(self.masters[:0:-1], visited[:0:-1], strict=True):
            for state in states if monitor.seconds < monitor.time_limit else []:
                solution, exact = self._solve(master, state)
                if solution.value == math.inf:
                    continue
                if exact and solution.value > master.lower_model(state) + threshold + 1e-12 * abs(solution.value):
                    master.cuts.append(master.optimality_cut(solution, state))
                    self._changed = True
                if self.interpolate:
                    value = master.solve_upper(state).value if master.successors or not exact else solution.value
                    if -math.inf < value < master.upper_model(state) - threshold:
                        master.points.append((value, state))
                        self._changed = True
