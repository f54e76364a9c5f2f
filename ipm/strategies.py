"""The strategies of a solve. Each runs only if those before it have left the matter open.

- presolve, where it pays;
- a warm start, which is given up unless its error falls as fast as after a cold one;
- a cold start, until it stalls;
- refined steps in the same run, if the stall came near an optimum;
- the problem without presolve, from the best iterate if that is near an optimum;
- a feasible point, if a ray is known; the least violation, if no feasible point is; the best direction, if one is;
- rows that are shifted to that point, if it meets them only within the tolerance;
- a start much further inside;
- pivoting, which needs no proximal terms, and so solves fits whose columns are nearly dependent.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from treekkt.ipm.algorithm import Ending, InteriorPoint
from treekkt.ipm.diagnosis import seek_feasible_point, seek_proof_of_infeasibility, seek_ray
from treekkt.ipm.forms import AsGiven, Form
from treekkt.ipm.kkt_solvers import LinearAlgebra, PivotingSolver
from treekkt.ipm.presolve.presolved import Presolved
from treekkt.ipm.settings import option_against_presolve
from treekkt.ipm.setup import Setup
from treekkt.ipm.start import Guess
from treekkt.ipm.watch import Watch
from treekkt.model.equivalent import build_equivalent
from treekkt.runtime.errors import NumericalError, RegularityError
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.status import Status
from treekkt.solver_base.trial import Trial


class StrategyOutcome(Enum):
    NO_GAIN = "no gain"
    DONE = "done"
    STALLED = "stalled"
    RAY = "found a ray"
    SETTLED = "settled"
    STOPPED = "stopped"


class Strategy(NamedTuple):
    """One way to go on. The `name` serves the report alone."""

    name: str
    applies: Callable[[], bool]
    run: Callable[[], StrategyOutcome]


class Strategies:
    """The course of one solve, from presolve to the last resort.

    `method` is the last run on `form`, which is the presolved problem until that has stalled.
    """

    def __init__(self, trial: Trial, setup: Setup, guess: Guess | None) -> None:
        self.trial = trial
        self.setup = setup
        self._guess = guess
        is_compact = setup.settings.form == "compact"
        whole = trial.compact if is_compact else build_equivalent(trial.convex, setup.settings.form)
        self._as_given = AsGiven(whole, trial.compact)
        self.form: Form = self._as_given
        self.method: InteriorPoint | None = None
        self.limit: Status | None = None

    def try_in_turn(self) -> None:
        """Run the strategies that apply until there is a verdict or a limit is reached, and note them in the report."""
        monitor = self.setup.monitor
        if self.setup.settings.presolve and (option := option_against_presolve(self.setup.settings)):
            monitor.notes.append(f"Presolve: off, because {option} refers to the rows and columns as given.")
        taken = []
        for name, applies, run in self._in_order():
            if self.trial.verdict is None and self.limit is None and applies():
                before = monitor.iterations
                outcome = self._attempt(run)
                iterations = monitor.iterations - before
                taken.append(f"{name} ({outcome.value}" + f" after {iterations} iterations" * (iterations > 0) + ")")
        monitor.notes.append(f"Strategies: {', '.join(taken) or 'none'}.")

    def _in_order(self) -> list[Strategy]:
        trial = self.trial
        setup = self.setup
        is_alone = setup.comm.size == 1
        is_allowed = setup.settings.presolve and option_against_presolve(setup.settings) is None
        can_presolve = is_alone and is_allowed and not setup.reuse.is_presolve_futile
        can_pivot = is_alone and setup.settings.kkt_solver is None

        def has_ray() -> bool:
            """Return whether there is a ray, and so no optimum to look for."""
            return trial.ray is not None

        return [
            Strategy("presolve", lambda: can_presolve, self._presolve),
            Strategy("warm start", lambda: self._guess is not None, self._warm_start),
            Strategy("cold start", lambda: not has_ray(), lambda: self._run(setup.start(self.form))),
            Strategy("refined steps", lambda: not has_ray() and self._is_near(), self._refined_steps),
            Strategy("without presolve", lambda: not has_ray() and self._is_presolved(), self._without_presolve),
            Strategy("feasible point", has_ray, lambda: self._seek(seek_feasible_point, self.form)),
            Strategy(
                "least violation", lambda: trial.feasible is None, lambda: self._seek(seek_proof_of_infeasibility)
            ),
            Strategy("best direction", lambda: trial.feasible is not None, lambda: self._seek(seek_ray)),
            Strategy("shifted rows", self._is_barely_feasible, self._shifted_rows),
            Strategy("start further inside", lambda: True, self._far_start),
            Strategy("pivoting", lambda: not has_ray() and can_pivot, self._pivoting),
        ]

    def _is_presolved(self) -> bool:
        return self.form is not self._as_given

    def _is_barely_feasible(self) -> bool:
        """Return whether the feasible point of the compact form meets the rows only within the tolerance."""
        feasible = self.trial.feasible
        return self.setup.settings.form == "compact" and feasible is not None and feasible.primal > 0

    def _attempt(self, run: Callable[[], StrategyOutcome]) -> StrategyOutcome:
        """Run one strategy. A breakdown counts as a stall, unless there is nothing to fall back on."""
        had_ray = self.trial.ray is not None
        try:
            outcome = run()
        except NumericalError as error:
            if self.form is self._as_given and (self.trial.best is None or isinstance(error, RegularityError)):
                raise
            outcome = StrategyOutcome.STALLED
        except KeyboardInterrupt:
            if self.method is None or self.setup.comm.size > 1:
                raise
            Watch(self.trial, self.form).offer(self.method)
            self.limit = Status.INTERRUPTED
        if self.trial.verdict is not None:
            return StrategyOutcome.SETTLED
        if self.limit is not None:
            return StrategyOutcome.STOPPED
        return StrategyOutcome.RAY if self.trial.ray is not None and not had_ray else outcome

    def _presolve(self) -> StrategyOutcome:
        setup = self.setup
        with setup.monitor.clock("presolve"):
            presolved = Presolved(self.trial.compact)
        self.trial.offer_proofs(farkas=presolved.conflict)
        if self.trial.farkas is not None:
            setup.monitor.notes.append("Presolve: some bounds conflict.")
        elif presolved.reduced is not None:
            self.form = presolved
            setup.monitor.notes.append(str(presolved))
        setup.reuse.is_presolve_futile = presolved.reduced is None and presolved.conflict is None
        return StrategyOutcome.NO_GAIN if setup.reuse.is_presolve_futile else StrategyOutcome.DONE

    def _warm_start(self) -> StrategyOutcome:
        """Run from the guess while it makes headway. An interior guess, as coarser problems give, is never given up."""
        assert self._guess is not None
        return self._run(self.setup.start(self.form, self._guess), needs_headway=self._guess.slack is None)

    def _is_near(self) -> bool:
        return self.method is not None and self.method.accuracy.error < SOLVER.near

    def _refined_steps(self) -> StrategyOutcome:
        assert self.method is not None
        self.method.refine_fully()
        return self._run(self.method, SOLVER.late_patience)

    def _without_presolve(self) -> StrategyOutcome:
        best = self.trial.best
        self.form = self._as_given
        self.method = None
        guess = Guess(best.x, best.y) if best is not None and best.error < SOLVER.near else None
        return self._run(self.setup.start(self.form, guess))

    def _shifted_rows(self) -> StrategyOutcome:
        """Run with the rows' bounds moved to the feasible point.

        Otherwise rows that can be met only within the tolerance drive the multipliers off.
        """
        assert self.trial.feasible is not None
        given = self.trial.compact
        x = self.trial.feasible.x
        activity = self.trial.criterion.products(x, self.trial.feasible.y, x)[0][x.size :]
        shift = activity - activity.clip(given.row_lower, given.row_upper)
        shifted = replace(given, row_lower=given.row_lower + shift, row_upper=given.row_upper + shift)
        return self._run(self.setup.start(AsGiven(shifted, given)))

    def _far_start(self) -> StrategyOutcome:
        return self._run(self.setup.start(self.form, spread=SOLVER.far_start), SOLVER.late_patience)

    def _pivoting(self) -> StrategyOutcome:
        """Run with pivoting and without the proximal terms, which hide directions that are nearly flat."""
        data = self.setup.data(self.form.equivalent)
        settings = replace(self.setup.settings, regularization=SOLVER.pivoted_regularization)
        solver = PivotingSolver(data, self.setup.reuse.survey_of(data, settings), settings)
        self.method = InteriorPoint(data, LinearAlgebra(solver), settings)
        return self._refined_steps()

    def _run(
        self, method: InteriorPoint, patience: int = SOLVER.patience, needs_headway: bool = False
    ) -> StrategyOutcome:
        watch = Watch(self.trial, self.form)
        self.method = method
        monitor = self.setup.monitor
        method.iterate(monitor, watch, patience, needs_headway)
        if self.trial.verdict is None:
            with monitor.clock("testing the iterates"):
                watch.offer(method)
        self.limit = method.limit
        return StrategyOutcome.STALLED

    def _seek(self, seek: Callable[..., Ending], *more: Form) -> StrategyOutcome:
        ending = seek(self.trial, self.setup, *more)
        monitor = self.setup.monitor
        if self.setup.comm.largest(monitor.seconds >= monitor.time_limit)[0]:
            self.limit = Status.TIME_LIMIT
        return StrategyOutcome.DONE if ending == Ending.REACHED else StrategyOutcome.STALLED
