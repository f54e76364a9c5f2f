"""A master problem: the programs that subproblems of one shape and one future share, as only their data differ."""

import math
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from treekkt.decomposition.future import CutProof, Future
from treekkt.decomposition.lp import LinearProgram, Solution
from treekkt.decomposition.programs import ElasticProgram, LowerProgram, UpperProgram
from treekkt.decomposition.subproblems import Subproblem
from treekkt.runtime.arrays import Array, major_indices
from treekkt.runtime.errors import NumericalError

# HiGHS takes bounds from 1e20 on as absent.
WIDEST_BOX = 1e18


class AnswerKind(Enum):
    BOUND = auto()  # The value bounds the subproblem's from below.
    UNINFORMED = auto()  # A future has no cut yet, so it is only a trial point.
    BOXED = auto()  # The cuts leave the program unbounded, so it is a trial point from a box.
    INFEASIBLE = auto()  # The solution is that of the elastic program.


class MasterAnswer(NamedTuple):
    kind: AnswerKind
    solution: Solution
    proof: CutProof | None


class Job(NamedTuple):
    """One of a master's subproblems, by its number there, at a state. It may have an answer from `earlier` cuts."""

    outcome: int
    state: Array
    earlier: MasterAnswer | None


class Master:
    """The programs of one subproblem. With `keeps_proofs`, each answer says which rows and cuts it rests on."""

    def __init__(self, outcomes: Sequence[Subproblem], futures: Sequence[Future], keeps_proofs: bool) -> None:
        self.outcomes = outcomes
        self._futures = futures
        self._keeps_proofs = keeps_proofs
        self.successors = [futures[way.to] for way in outcomes[0].exits]
        self._differences = _Differences(outcomes) if len(outcomes) > 1 else None

    def solve_lower(self, jobs: Iterable[Job], box: float, least_gain: float) -> list[MasterAnswer]:
        """Return the answers. An earlier one stands unless the new cuts could raise it by more than `least_gain`."""
        self._lower.begin_round()
        kind = AnswerKind.BOUND if all(future.has_lower_model for future in self.successors) else AnswerKind.UNINFORMED
        answers = []
        for job in jobs:
            old = job.earlier
            stands = (
                old is not None and old.kind == AnswerKind.BOUND and self._lower.rise_at(old.solution) <= least_gain
            )
            answers.append(old if old is not None and stands else self._answer(job, box, kind))
        return answers

    def solve_upper(self, jobs: Iterable[Job]) -> list[Solution | None]:
        """Return the solutions of the upper programs.

        A state needs all its outcomes, so after one without a solution the others at that state get None.
        """
        if not all(future.values.size for future in self.successors):
            return [None for _ in jobs]
        program = self._upper
        solutions = list[Solution | None]()
        failed = None
        program.begin_round()
        for outcome, state, _ in jobs:
            solution = None
            if state is not failed:
                self._switch(program.lp, outcome)
                if not math.isfinite((solution := program.solve(state)).value):
                    solution = None
                    failed = state
            solutions.append(solution)
        return solutions

    def _answer(self, job: Job, box: float, kind: AnswerKind) -> MasterAnswer:
        program = self._lower
        self._switch(program.lp, job.outcome)
        if (solution := program.solve(job.state)).value == -math.inf:
            kind = AnswerKind.BOXED
            solution = self._within_box(job, box)
        elif solution.value == math.inf:
            kind = AnswerKind.INFEASIBLE
            program = self._elastic
            program.begin_round()
            self._switch(program.lp, job.outcome, with_costs=False)
            if (solution := program.solve(job.state)).value == math.inf:  # The bounds of a row or column cross.
                return MasterAnswer(kind, Solution(1.0, np.zeros(0), np.zeros(job.state.size), np.zeros(0)), None)
        return MasterAnswer(kind, solution, program.proof(solution) if self._keeps_proofs else None)

    def _within_box(self, job: Job, box: float) -> Solution:
        """Solve with the columns held within a box. The box is widened until it holds a feasible point."""
        lower, upper = self.outcomes[job.outcome].lower, self.outcomes[job.outcome].upper
        while box <= 100 * WIDEST_BOX:
            self._lower.lp.set_bounds(np.arange(lower.size), np.clip(-box, lower, upper), np.clip(box, lower, upper))
            solution = self._lower.solve(job.state)
            box = 100 * box
            self._lower.lp.set_bounds(np.arange(lower.size), lower, upper)
            if math.isfinite(solution.value):
                return solution
        raise NumericalError("no box holds a solution of a master problem")

    def _switch(self, lp: LinearProgram, outcome: int, with_costs: bool = True) -> None:
        if self._differences is not None:
            self._differences.apply(lp, outcome, with_costs)

    @cached_property
    def _lower(self) -> LowerProgram:
        return LowerProgram(self.outcomes[0], self._futures)

    @cached_property
    def _upper(self) -> UpperProgram:
        return UpperProgram(self.outcomes[0], self._futures)

    @cached_property
    def _elastic(self) -> ElasticProgram:
        return ElasticProgram(self.outcomes[0], self._futures)


class _Differences:
    """The places in which the outcomes differ, and each outcome's data there."""

    def __init__(self, outcomes: Sequence[Subproblem]) -> None:
        def stacked(*names: str) -> list[Array]:
            return [np.array([getattr(one, name) for one in outcomes]) for name in names]

        self._costs = _varying(stacked("cost"))
        self._bounds = _varying(stacked("lower", "upper"))
        self._row_bounds = _varying(stacked("row_lower", "row_upper"))
        width = outcomes[0].cost.size
        keys = [major_indices(one.matrix).astype(np.int64) * width + one.matrix.indices for one in outcomes]
        cells = np.unique(np.concatenate(keys))
        entries = np.zeros((len(outcomes), cells.size))
        for own, one, listed in zip(entries, outcomes, keys, strict=True):
            own[np.searchsorted(cells, listed)] = one.matrix.data
        places, (self._entries,) = _varying([entries])
        self._cells = np.transpose(np.divmod(cells[places], max(width, 1))).tolist()

    def apply(self, lp: LinearProgram, outcome: int, with_costs: bool) -> None:
        changes = [("changeColsBounds", self._bounds), ("changeRowsBounds", self._row_bounds)]
        for method, (places, tables) in changes + [("changeColsCost", self._costs)] * with_costs:
            if places.size:
                lp.change(method, places.size, places, *(table[outcome] for table in tables))
        for (row, column), entry in zip(self._cells, self._entries[outcome].tolist(), strict=True):
            lp.change("changeCoeff", row, column, entry)


def _varying(tables: list[Array]) -> tuple[Array, list[Array]]:
    """Return the columns in which any of the tables varies, and the tables cut down to these."""
    places = np.flatnonzero(np.any([(table != table[0]).any(axis=0) for table in tables], axis=0))
    return places.astype(np.int32), [np.ascontiguousarray(table[:, places]) for table in tables]
