"""The passes of nested Benders, with shared cuts, thinning and upper bounds (Küchler and Vigerske, Algorithm 1).

A pass visits a sample of the states that reach it, which grows whenever the bounds have settled. The sample follows the
probabilities, and favours states where the two bounds are far apart. On the way back, a pass also improves the bounds
at the states to which the new cuts lead. Both bounds hold for the whole tree, whatever the sample.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from treekkt.decomposition.future import CutProof, Future
from treekkt.decomposition.master import WIDEST_BOX, AnswerKind
from treekkt.decomposition.network import Family, Network, OutOfTime, Visit
from treekkt.decomposition.settings import BendersSettings
from treekkt.decomposition.subproblems import Decomposition
from treekkt.decomposition.thinning import in_units_of, need_of_visit, thin, tour
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import NumericalError
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.status import Status

# An objective counts as at least this share of the least cost times a typical value. So does a cost, of a typical one.
_ZERO_OBJECTIVE = 1e-3
_RHO_FACTOR, _NEGLIGIBLE_RHO = 0.3, 1e-7
# The states that a pass visits in one family: at first, their growth whenever the bounds have settled, and at most.
_FIRST_STATES = 4
_MORE_STATES = 4 / 3
_MOST_STATES = 4096
# The bounds have settled if so many passes have closed less than these shares of the gap from below and from above.
_SETTLING_PASSES, _SETTLED_LOWER, _SETTLED_UPPER = 3, 0.02, 0.1
# A backward pass looks ahead from so many of a period's visits, so often at most. It stops once a round gains less
# than the period's part of the tolerance, or of this share of the gap, which counts as 5% if it is larger.
_LOOKOUTS, _LOOKS, _SHARE_OF_GAP, _LARGEST_GAP = 2, 8, 0.3, 0.05
# Where the cuts leave a master problem unbounded, trial points come from a box of these sizes, relative to the bounds.
_FIRST_BOX, _LAST_BOX = 1e2, 1e6

# For each future, the states that arrive there and their probabilities.
_Arrivals = dict[Future, tuple[list[Array], list[float]]]


class _Period(NamedTuple):
    """One period of a forward pass. The `cost` of the states that need no visit is infinite if others are left out."""

    visits: list[Visit]
    cost: float


class Passes:
    """The passes over all periods: forwards to choose states, and backwards to improve the models there.

    Objectives are logged times `objective_unit`. With `whole`, `x` covers all subproblems, and else the first period.
    """

    def __init__(
        self, parts: Decomposition, problem: Problem, settings: BendersSettings, objective_unit: float, whole: bool
    ) -> None:
        self.network = Network(parts, settings.threads, keeps_proofs=whole)
        self.whole = whole
        # Where nothing is shared, every forward pass is a whole policy, and its cost is the upper bound.
        self.interpolate = settings.upper_bounds and not self.network.is_tree
        self.unit = objective_unit
        self.tolerance = settings.tolerance
        self.final_rho = settings.final_rho
        self.rho = 0.0 if self.network.is_tree else settings.rho
        self.most_states = float(_FIRST_STATES)
        self.offset = problem.offset / objective_unit
        self.lower = -math.inf
        self.upper = math.inf
        self.x = np.full(problem.num_columns, math.nan)
        self.failure = ""  # The cause of a numerical failure, if it is known.
        self.rough_phase: dict[str, float] = {}
        self._generator = np.random.default_rng(settings.seed)
        self._num_rows = problem.num_rows
        self._tightened = 0
        self._root_proof: CutProof | None = None  # Of the lower bound.
        self._recent_bounds: list[tuple[float, float]] = []
        self._box = _FIRST_BOX
        # Of this pass: a trial point came from the box; a model gained; states were left out, and for their number.
        self._boxed = self._changed = self._is_sampled = self._is_capped = False

    @property
    def gap(self) -> float:
        """The relative gap. It is negative if the bounds have crossed."""
        return (self.upper - self.lower) / self._size if math.isfinite(self.lower) else math.inf

    @property
    def _slack(self) -> float:
        """The gap that counts as closed."""
        return self.tolerance * self._size if math.isfinite(self.lower) else 0.0

    @property
    def _size(self) -> float:
        """The size of the objective. A zero one takes its size from the least cost, which is no penalty."""
        return max(abs(self.lower), _ZERO_OBJECTIVE * max(self.network.least_cost, _ZERO_OBJECTIVE))

    def run(self, monitor: Monitor) -> Status:
        """Make passes until the bounds meet, and return the status.

        Infeasible and unbounded are no more than what the masters suggest.

        Optimal means that the bounds have met.
        """
        monitor.clock.go_on_to("iterating")
        self.network.deadline = monitor.clock.started + monitor.time_limit
        try:
            return self._iterate(monitor)
        except OutOfTime:
            return self._record(monitor) or Status.TIME_LIMIT
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        except NumericalError as error:
            self.failure = str(error)
            return Status.NUMERICAL_FAILURE

    def tighten(self) -> bool:
        """Ask for a smaller gap. False once that has been tried often enough."""
        self.tolerance = self.tolerance / 100
        self._tightened = self._tightened + 1
        return self._tightened <= 3

    def widen_box(self) -> bool:
        self._box *= 100
        return self._box * self.network.largest_bound < WIDEST_BOX

    def multipliers(self) -> Array:
        """Return the multipliers of a whole problem's rows: the root's, and those that went into the cuts on which it
        rests.
        """
        y = np.zeros(self._num_rows)
        weights = [defaultdict[int, float](float) for _ in self.network.futures]
        for number, future in enumerate(self.network.futures):
            used = [(future.proofs[cut], weight) for cut, weight in weights[number].items()]
            for proof, weight in used if number else [(self._root_proof, 1.0)]:
                if proof is not None:
                    y[self.network.subproblems[future.subproblems[0]].rows] += weight * proof.y
                    for later, cut, multiplier in zip(proof.futures, proof.cuts, proof.multipliers, strict=True):
                        weights[later][cut] += weight * multiplier
        return y

    def details(self) -> dict[str, object]:
        bounds = (self.lower, self.upper) if self.unit > 0 else (self.upper, self.lower)
        lower, upper = (float(self.unit * bound) for bound in bounds)
        bounds_value = np.concatenate([future.bounds_value for future in self.network.futures])
        return {
            "lower_bound": lower,
            "upper_bound": upper,
            "rho": self.rho,
            "master_problems": len(self.network.futures),
            "master_solves": self.network.solves,
            "optimality_cuts": int(bounds_value.sum()),
            "feasibility_cuts": int(bounds_value.size - bounds_value.sum()),
            **self.rough_phase,
        }

    def _iterate(self, monitor: Monitor) -> Status:
        while True:
            self._boxed = self._changed = self._is_sampled = self._is_capped = False
            periods = self._forward()
            if self.lower == math.inf:
                return Status.INFEASIBLE
            if (status := self._record(monitor)) is not None:
                return status
            self._backward(periods)
            if self.gap <= self.tolerance:
                continue
            if self._boxed and not self._changed:
                if self._box >= _LAST_BOX:
                    return Status.UNBOUNDED
                self._box *= 100
            elif not self._is_sampled and not self._changed:
                return Status.NUMERICAL_FAILURE
            elif self._is_sampled and self._has_settled():
                self._end_rough_phase(monitor)
                wants_more = self._is_capped and (self.interpolate or self.final_rho == 0)
                if self.rho <= self.final_rho and not wants_more:
                    return Status.RESOLUTION_LIMIT
                self.rho = max(self.rho * _RHO_FACTOR * (self.rho > _NEGLIGIBLE_RHO), self.final_rho)
                self.most_states = min(self.most_states * _MORE_STATES, _MOST_STATES)
                self._recent_bounds = self._recent_bounds[-1:]

    def _record(self, monitor: Monitor) -> Status | None:
        """Log the bounds. Return a status if they have met, or if a limit is reached."""
        limit = monitor.record(self.unit * self.upper, self.unit * self.lower, math.nan, math.nan, self.gap)
        if self.gap < -self.tolerance:
            self.failure = "the lower bound has passed the upper one"
            return Status.NUMERICAL_FAILURE
        if (status := Status.OPTIMAL if self.gap <= self.tolerance else limit) is not None:
            self._end_rough_phase(monitor)
        return status

    def _end_rough_phase(self, monitor: Monitor) -> None:
        self.rough_phase = self.rough_phase or {"rough_seconds": monitor.seconds, "rough_gap": self.gap}

    def _has_settled(self) -> bool:
        """Return whether the bounds have lately moved by little against the tolerance, or against their gap."""
        self._recent_bounds.append((self.lower, self.upper))
        if len(self._recent_bounds) <= _SETTLING_PASSES:
            return False
        lower, upper = self._recent_bounds[-1 - _SETTLING_PASSES]
        left = self.upper - self.lower if math.isfinite(self.upper) else 0.0
        upper_fell = upper - self.upper > max(self._slack, _SETTLED_UPPER * left)
        return not (self.lower - lower > max(self._slack, _SETTLED_LOWER * left) or upper_fell)

    def _forward(self) -> list[_Period]:
        """Make a forward pass, and return its periods.

        If it leaves no state out, its cost is an upper bound. Where it can go no further, it steps back.
        """
        periods = [_Period([self.network.start], 0.0)]
        x = self.x.copy()
        costs = list[float]()
        while True:
            visits = periods[-1].visits
            cuts = self.network.feasibility_cuts
            self._solve(visits, is_forward=True)
            cost, arrivals = self._follow(visits, x)
            costs[len(periods) - 1 :] = [periods[-1].cost + cost]
            if len(periods) == 1 and self.upper == math.inf:
                self.x = x.copy()
            if self.gap <= self.tolerance or self.lower == math.inf:
                return periods
            if cost == math.inf and not arrivals and self.network.feasibility_cuts > cuts and not self.whole:
                periods.pop()
            elif arrivals:
                periods.append(self._chosen(arrivals))
            else:
                break
        if (total := self.offset + sum(costs)) < self.upper:
            total += sum(self.network.doubt_of_decisions(visit) for period in periods for visit in period.visits)
        if total < self.upper or self.upper == math.inf:
            self.upper = total
            self.x = x
        return periods

    def _follow(self, visits: list[Visit], x: Array) -> tuple[float, _Arrivals]:
        """Return the expected cost of one period, and the states that it leads to. Its decisions go into `x`."""
        cost = 0.0
        arrivals = _Arrivals()
        for visit in visits:
            own = visit.answers
            if any(answer.kind == AnswerKind.INFEASIBLE for answer in own):
                cost = math.inf
                continue
            for subproblem, chance, answer in zip(visit.family.subproblems, visit.chances.tolist(), own, strict=True):
                decision = answer.solution.x[: subproblem.cost.size]
                cost += chance * float(subproblem.cost @ decision)
                if self.whole or visit is self.network.start:
                    x[subproblem.columns] = decision[subproblem.states :]
                for way in subproblem.exits:
                    states, chances = arrivals.setdefault(self.network.futures[way.to], ([], []))
                    states.append(decision[way.state])
                    chances.append(chance * way.probability)
        return cost, arrivals

    def _chosen(self, arrivals: _Arrivals) -> _Period:
        by_family = defaultdict[Family, list[Future]](list)
        for future in arrivals:
            by_family[self.network.family_of[future]].append(future)
        parts = [self._visits_to(family, futures, arrivals) for family, futures in by_family.items()]
        return _Period([visit for part in parts for visit in part.visits], sum(part.cost for part in parts))

    def _visits_to(self, family: Family, futures: list[Future], arrivals: _Arrivals) -> _Period:
        """Return a sample of the states at which the two models still differ.

        Later periods must close a little tighter.
        """
        groups = [np.array(arrivals[future][0]) for future in futures]
        states = np.vstack(groups)
        chances = np.concatenate([arrivals[future][1] for future in futures])
        owner = np.repeat(np.arange(len(futures)), [len(group) for group in groups])
        if self.network.is_tree:
            return _Period([Visit(family, states[0], chances[0] * futures[0].probabilities)], 0.0)
        cost = 0.0
        need = np.ones(len(states))
        (scaled,) = in_units_of(family.span, states)
        if self.interpolate:
            upper = np.concatenate(list(map(self.network.upper_model, futures, groups)))
            gaps = upper - np.concatenate(list(map(Future.lower_model, futures, groups)))
            is_open = ~(gaps <= self._slack * (1 - futures[0].period / self.network.periods))
            cost = float(chances[~is_open] @ upper[~is_open])
            need = need_of_visit(gaps, states, futures[0].points, family.span)
            states, scaled, chances, owner, need = (one[is_open] for one in (states, scaled, chances, owner, need))
        representative = thin(scaled, chances * need, self.rho, round(self.most_states), self._generator)
        self._is_capped |= bool((representative < 0).any())
        if (representative < 0).any() or not np.array_equal(states, states[representative]):
            cost = math.inf
            self._is_sampled = True
            chances = chances / chances[representative >= 0].sum()  # Over many periods they would underflow.
        chosen = np.unique(representative[representative >= 0])
        probabilities = [one.probabilities for one in futures]
        visits = []
        for at in chosen[tour(scaled[chosen], scaled[chosen[:1]].sum(axis=0))]:
            by_future = np.bincount(owner, chances * (representative == at), len(futures))
            visits.append(Visit(family, states[at], by_future @ probabilities))
        return _Period(visits, cost)

    def _backward(self, periods: list[_Period]) -> None:
        for period in reversed(periods):
            if self._is_sampled and math.isfinite(self.lower):
                self._look_ahead(period.visits[:_LOOKOUTS])
            self._solve(period.visits[::-1] + self._anchors(period), is_forward=False)

    def _anchors(self, period: _Period) -> list[Visit]:
        """Return further visits, at states that every outcome can lead to.

        Upper bounds need a point that every outcome can lead to. Most models can run their stocks down.
        """
        if not (self.interpolate and self._is_sampled):
            return []
        families = dict.fromkeys(visit.family for visit in period.visits if visit is not self.network.start)
        without_points = [family for family in families if not family.futures[0].values.size]
        return [Visit(family, family.corner, np.zeros(len(family.subproblems))) for family in without_points]

    def _look_ahead(self, visits: list[Visit]) -> None:
        """Improve the models at the states to which new cuts lead.

        New cuts move a period's decisions to states where the models are poor. Improve them there while it pays.
        """
        worthwhile = max(self._slack, _SHARE_OF_GAP * min(self.gap, _LARGEST_GAP) * abs(self.lower))
        for _ in range(_LOOKS):
            self._solve(visits, is_forward=True)
            ahead = self._chosen(self._follow(visits, self.x.copy())[1]).visits
            before = _heights(ahead)
            self._solve(ahead, is_forward=False)
            if (_heights(ahead) <= before + worthwhile / self.network.periods).all():
                return

    def _solve(self, visits: list[Visit], is_forward: bool) -> None:
        """Solve all their subproblems, and improve the models by what that shows."""
        least_gain = self._slack / (4 * self.network.periods)
        uppers = self.network.solve(visits, self._box, least_gain, self.interpolate and not is_forward)
        for visit, upper in zip(visits, uppers, strict=True):
            own = visit.answers
            self._boxed |= any(answer.kind == AnswerKind.BOXED for answer in own)
            if visit is not self.network.start:
                if is_forward and all(answer.kind != AnswerKind.INFEASIBLE for answer in own):
                    continue  # The way back brings a better cut.
                self._changed |= self.network.add_cuts(visit, least_gain)
                self._changed |= upper is not None and self.network.add_points(visit, upper, least_gain)
                continue
            if any(answer.kind == AnswerKind.INFEASIBLE for answer in own):
                self.lower = math.inf
            elif all(answer.kind == AnswerKind.BOUND for answer in own):
                self.lower = max(self.lower, self.offset + visit.chances @ self.network.lower_bounds(visit))
                self._root_proof = own[0].proof
            if upper and (value := self.offset + visit.chances @ self.network.upper_bounds(visit, upper)) < self.upper:
                x = self.x.copy()
                for subproblem, solution in zip(visit.family.subproblems, upper, strict=True):
                    x[subproblem.columns] = solution.x[: subproblem.cost.size]
                self.upper = value
                self.x = x


def _heights(visits: list[Visit]) -> Array:
    return np.array([visit.family.futures[0].lower_model(visit.state[None])[0] for visit in visits])
