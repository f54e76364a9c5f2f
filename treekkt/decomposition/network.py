"""The masters and the futures of a problem: solving them at many states, and what the futures learn from that."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np

from treekkt.decomposition.audit import Audit, value_between_points
from treekkt.decomposition.future import Future
from treekkt.decomposition.lp import Solution
from treekkt.decomposition.master import AnswerKind, Job, Master, MasterAnswer
from treekkt.decomposition.programs import UpperProgram, upper_model
from treekkt.decomposition.subproblems import Decomposition, Subproblem, joined
from treekkt.runtime.arrays import Array, max_norm
from treekkt.runtime.cores import thread_count
from treekkt.runtime.threads import map_threads

# With fewer entries, a solve is mostly Python's work, which threads only slow down.
_ENTRIES_FOR_THREADS = 500
_Item = TypeVar("_Item")


@dataclass(eq=False)
class Family:
    """Futures that differ only in the probabilities of their `subproblems`. A visit serves them all."""

    futures: list[Future]
    subproblems: list[Subproblem]
    span: Array  # Of the bounds of the state.
    corner: Array  # Its lower bounds; where there is none, the value nearest to zero.


@dataclass(eq=False)
class Visit:
    """A family at one state.

    `chances` are those of reaching each of the family's subproblems with this state. `answers` are their latest.
    """

    family: Family
    state: Array
    chances: Array
    answers: list[MasterAnswer] = field(default_factory=list)


class OutOfTime(Exception):
    """The deadline has passed. Whatever the futures have learnt until then still holds."""


class Network:
    """All masters and futures. If it `keeps_proofs`, the result is tested as a whole; else each step is audited."""

    def __init__(self, parts: Decomposition, threads: int | None, keeps_proofs: bool) -> None:
        self._is_audited = not keeps_proofs
        self._audits = dict[tuple[Subproblem, ...], Audit]()
        self.subproblems = subproblems = parts.subproblems
        self.futures = [Future(one, subproblems[one.subproblems[0]].states) for one in parts.branchings]
        self.periods = self.futures[-1].period + 1
        self.solves = 0
        self.feasibility_cuts = 0
        self._place: dict[Subproblem, tuple[Master, int]] = {}
        for numbers in parts.masters:
            master = Master([subproblems[number] for number in numbers], self.futures, keeps_proofs)
            self._place |= {subproblem: (master, outcome) for outcome, subproblem in enumerate(master.outcomes)}

        boxes = {way.to: (one.lower[way.state], one.upper[way.state]) for one in subproblems for way in one.exits}
        families = dict[bytes, Family]()
        self.family_of = dict[Future, Family]()
        for number, future in enumerate(self.futures):
            if (key := future.subproblems.tobytes()) not in families:
                lower, upper = boxes.get(number, np.zeros((2, future.points.shape[1])))
                corner = np.where(np.isfinite(lower), lower, np.minimum(upper, 0))
                families[key] = Family([], [subproblems[at] for at in future.subproblems], upper - lower, corner)
            families[key].futures.append(future)
            self.family_of[future] = families[key]
        self.start = Visit(self.family_of[self.futures[0]], np.zeros(0), self.futures[0].probabilities)
        ways = sum(len(subproblems[at].exits) for future in self.futures for at in future.subproblems)
        self.is_tree = ways == len(boxes) and len(families) == len(self.futures)

        bounds = np.concatenate(
            [side for one in subproblems for side in (one.lower, one.upper, one.row_lower, one.row_upper)]
        )
        self.largest_bound = 1 + max_norm(bounds[np.isfinite(bounds)])
        costs = np.abs(joined(subproblems, "cost"))
        self.least_cost = float(costs.min(initial=1.0, where=costs > 0))
        self._threads = thread_count(threads)
        self._upper_models = dict[Future, UpperProgram]()
        self.deadline = math.inf  # By `time.perf_counter`.

    def solve(
        self, visits: Sequence[Visit], box: float, least_gain: float, with_upper: bool
    ) -> list[list[Solution] | None]:
        """Renew each visit's answers. Return for each the solutions of its upper programs, if all have one.

        Each program works through its jobs in their order, so the results do not depend on the threads.
        """
        jobs = defaultdict[Master, list[Job]](list)
        places = []
        for visit in visits:
            places.append(own := list[tuple[Master, int]]())
            for subproblem, earlier in zip_longest(visit.family.subproblems, visit.answers):
                master, outcome = self._place[subproblem]
                own.append((master, len(jobs[master])))
                jobs[master].append(Job(outcome, visit.state, earlier))
        # Where no future follows, the two programs are the same.
        with_points = [master for master in jobs if with_upper and master.successors]
        box = box * self.largest_bound
        tasks: list[Callable[[], Any]] = [
            *(partial(master.solve_lower, self._in_time(jobs[master]), box, least_gain) for master in jobs),
            *(partial(master.solve_upper, self._in_time(jobs[master])) for master in with_points),
        ]
        is_heavy = any(master.outcomes[0].matrix.nnz >= _ENTRIES_FOR_THREADS for master in jobs)
        done = map_threads(self._run, tasks, self._threads if is_heavy else 1)
        lower = dict(zip(jobs, done, strict=False))
        upper = dict(zip(with_points, done[len(jobs) :], strict=True))
        self.solves += sum(one is not None for solutions in upper.values() for one in solutions)
        self.solves += sum(one is not job.earlier for at in jobs for job, one in zip(jobs[at], lower[at], strict=True))
        for master in jobs.keys() - upper.keys():
            upper[master] = [
                one.solution if with_upper and one.kind == AnswerKind.BOUND else None for one in lower[master]
            ]
        for visit, own in zip(visits, places, strict=True):
            visit.answers = [lower[master][at] for master, at in own]
        solutions = ([upper[master][at] for master, at in own] for own in places)
        return [None if any(one is None for one in own) else own for own in solutions]

    def _run(self, task: Callable[[], Any]) -> Any:
        try:
            return task()
        except KeyboardInterrupt:
            self.deadline = -math.inf  # This stops the other threads.
            raise

    def _in_time(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """The start is solved in any case, so that there is a decision."""
        for item in items:
            if self.solves and time.perf_counter() >= self.deadline:
                raise OutOfTime
            yield item

    def add_cuts(self, visit: Visit, least_gain: float) -> bool:
        """Add the cuts of a visit, and return whether any future has gained one."""
        futures = visit.family.futures
        state = visit.state
        answers = visit.answers
        if infeasible := [at for at, answer in enumerate(answers) if answer.kind == AnswerKind.INFEASIBLE]:
            at = max(infeasible, key=lambda at: answers[at].solution.value)
            _, worst, proof = answers[at]
            value = worst.value
            if self._is_audited and worst.x.size:
                value -= self._audit(visit.family.subproblems[at : at + 1]).of_lower_bounds([worst], state, False)[0]
            count = sum(value > 0 and future.add_cut(False, value, worst.slope, state, proof) for future in futures)
            self.feasibility_cuts += count
            return bool(count)
        if any(answer.kind != AnswerKind.BOUND for answer in answers):
            return False

        def gains(future: Future, values: Array) -> bool:
            value = future.probabilities @ values
            return bool(value - 1e-12 * abs(value) > future.lower_model(state[None])[0] + least_gain)

        claimed = np.array([answer.solution.value for answer in answers])
        if not any(gains(future, claimed) for future in futures):
            return False
        values = self.lower_bounds(visit)
        slopes = np.array([answer.solution.slope for answer in answers])
        has_gained = False
        for future in futures:
            if gains(future, values):
                value = float(future.probabilities @ values)
                has_gained |= future.add_cut(True, value, future.probabilities @ slopes, state, answers[0].proof)
        return has_gained

    def add_points(self, visit: Visit, solutions: Sequence[Solution], least_gain: float) -> bool:
        """Add the points of a visit, and return whether any future has gained one."""
        values = self.upper_bounds(visit, solutions)
        has_gained = False
        for future in visit.family.futures:
            value = float(future.probabilities @ values)
            if value < self.upper_model(future, visit.state[None])[0] - least_gain:
                future.add_point(value, visit.state)
                has_gained = True
        return has_gained

    def lower_bounds(self, visit: Visit) -> Array:
        """Return the values of a visit's answers, less their doubts."""
        solutions = [answer.solution for answer in visit.answers]
        values = np.array([solution.value for solution in solutions])
        if self._is_audited:
            values -= self._audit(visit.family.subproblems).of_lower_bounds(solutions, visit.state)
        return values

    def upper_bounds(self, visit: Visit, solutions: Sequence[Solution]) -> Array:
        """Return the values of the solutions of a visit's upper programs, plus their doubts."""
        values = np.array([solution.value for solution in solutions])
        if self._is_audited:
            values += self._audit(visit.family.subproblems).of_upper_bounds(solutions, visit.state)
        return values

    def doubt_of_decisions(self, visit: Visit) -> float:
        """Return how much more the decisions of a visit may cost than they seem to, weighted by their chances."""
        if not self._is_audited:
            return 0.0
        solutions = [answer.solution for answer in visit.answers]
        doubts = self._audit(visit.family.subproblems).of_decisions(solutions, visit.state)
        return float(visit.chances @ doubts) if np.isfinite(doubts).all() else math.inf

    def _audit(self, subproblems: list[Subproblem]) -> Audit:
        if (key := tuple(subproblems)) not in self._audits:
            self._audits[key] = Audit(subproblems, self.futures)
        return self._audits[key]

    def upper_model(self, future: Future, states: Array) -> Array:
        """Return the upper model's value at each row of `states`.

        Outside the convex hull of the future's points it is infinite.
        """
        values = np.full(len(states), math.inf)
        points = future.points
        if len(points):
            if future not in self._upper_models:
                self._upper_models[future] = upper_model(future)
            model = self._upper_models[future]
            rounding = 1e-9 * (1 + np.abs(states))
            model.begin_round()
            is_within = (points.min(axis=0) <= states + rounding) & (states - rounding <= points.max(axis=0))
            for at in self._in_time(np.flatnonzero(is_within.all(axis=1))):
                values[at] = value_between_points(future, model.solve(states[at]), states[at])
        return values
