"""The stages of a solve. Each runs only if those before it have left the matter open."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum

from treekkt.ipm.algorithm import Ending, InteriorPoint
from treekkt.ipm.diagnosis import seek_feasible_point, seek_proof_of_infeasibility, seek_ray
from treekkt.ipm.forms import AsGiven, Form
from treekkt.ipm.kkt_solvers import PivotingSolver
from treekkt.ipm.presolve.presolved import Presolved
from treekkt.ipm.settings import may_presolve
from treekkt.ipm.setup import Setup
from treekkt.ipm.start import Guess
from treekkt.ipm.watch import Watch
from treekkt.model.equivalent import build_equivalent
from treekkt.runtime.errors import NumericalError, RegularityError
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.status import Status
from treekkt.solver_base.trial import Trial


class StageOutcome(Enum):
    NO_GAIN = "no gain"
    DONE = "done"
    STALLED = "stalled"
    RAY = "found a ray"
    SETTLED = "settled"
    STOPPED = "stopped"


class Ladder:
    """`method` is the last run on `form`, which is the presolved problem until that has stalled."""

    def __init__(self, trial: Trial, setup: Setup, guess: Guess | None) -> None:
        self.trial, self.setup, self._guess = trial, setup, guess
        is_compact = setup.settings.form == "compact"
        whole = trial.compact if is_compact else build_equivalent(trial.convex, setup.settings.form)
        self._as_given = AsGiven(whole, trial.compact)
        self.form: Form = self._as_given
        self.method: InteriorPoint | None = None
        self.limit: Status | None = None

    def climb(self) -> None:
        trial, setup, taken = self.trial, self.setup, []
        is_alone, is_compact = setup.comm.size == 1, setup.settings.form == "compact"
        can_presolve = is_alone and may_presolve(setup.settings) and not setup.reuse.is_presolve_futile
        can_pivot = is_alone and setup.settings.kkt_solver is None
        # Each has its name, when it applies, and what it does. With a ray there is no optimum to look for.
        stages: list[tuple[str, Callable[[], bool], Callable[[], StageOutcome]]] = [
            ("presolve", lambda: can_presolve, self._presolve),
            ("warm start", lambda: self._guess is not None, self._warm_start),
            ("cold start", lambda: trial.ray is None, lambda: self._run(setup.start(self.form))),
            ("refined steps", lambda: trial.ray is None and self._is_near(), self._refined_steps),
            ("without presolve", lambda: trial.ray is None and self.form is not self._as_given, self._without_presolve),
            ("feasible point", lambda: trial.ray is not None, lambda: self._seek(seek_feasible_point, self.form)),
            ("least violation", lambda: trial.feasible is None, lambda: self._seek(seek_proof_of_infeasibility)),
            ("best direction", lambda: trial.feasible is not None, lambda: self._seek(seek_ray)),
            ("shifted rows", lambda: is_compact and bool(trial.feasible and trial.feasible.primal), self._shifted_rows),
            ("start further inside", lambda: True, self._far_start),
            ("pivoting", lambda: trial.ray is None and can_pivot, self._pivoting),
        ]
        for name, applies, stage in stages:
            if trial.verdict is None and self.limit is None and applies():
                before, outcome = setup.monitor.iterations, self._attempt(stage)
                iterations = setup.monitor.iterations - before
                taken.append(f"{name} ({outcome.value}" + f" after {iterations} iterations" * (iterations > 0) + ")")
        setup.monitor.notes.append(f"Stages: {', '.join(taken) or 'none'}.")

    def _attempt(self, stage: Callable[[], StageOutcome]) -> StageOutcome:
        had_ray = self.trial.ray is not None
        try:
            outcome = stage()
        except NumericalError as error:
            if self.form is self._as_given and (self.trial.best is None or isinstance(error, RegularityError)):
                raise
            outcome = StageOutcome.STALLED
        except KeyboardInterrupt:
            if self.method is None or self.setup.comm.size > 1:
                raise
            Watch(self.trial, self.form).offer(self.method)
            self.limit = Status.INTERRUPTED
        if self.trial.verdict is not None:
            return StageOutcome.SETTLED
        if self.limit is not None:
            return StageOutcome.STOPPED
        return StageOutcome.RAY if self.trial.ray is not None and not had_ray else outcome

    def _presolve(self) -> StageOutcome:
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
        return StageOutcome.NO_GAIN if setup.reuse.is_presolve_futile else StageOutcome.DONE

    def _warm_start(self) -> StageOutcome:
        """An interior guess, as coarser problems give, is never given up."""
        assert self._guess is not None
        return self._run(self.setup.start(self.form, self._guess), needs_headway=self._guess.slack is None)

    def _is_near(self) -> bool:
        return self.method is not None and self.method.accuracy.error < SOLVER.near

    def _refined_steps(self) -> StageOutcome:
        assert self.method is not None
        self.method.is_exacting = True
        return self._run(self.method, SOLVER.late_patience)

    def _without_presolve(self) -> StageOutcome:
        best, self.form, self.method = self.trial.best, self._as_given, None
        guess = Guess(best.x, best.y) if best is not None and best.error < SOLVER.near else None
        return self._run(self.setup.start(self.form, guess))

    def _shifted_rows(self) -> StageOutcome:
        """Rows that can be met only within the tolerance drive the multipliers off, unless they move by that much."""
        assert self.trial.feasible is not None
        given, x = self.trial.compact, self.trial.feasible.x
        activity = self.trial.judge.products(x, self.trial.feasible.y, x)[0][x.size :]
        shift = activity - activity.clip(given.row_lower, given.row_upper)
        shifted = replace(given, row_lower=given.row_lower + shift, row_upper=given.row_upper + shift)
        return self._run(self.setup.start(AsGiven(shifted, given)))

    def _far_start(self) -> StageOutcome:
        return self._run(self.setup.start(self.form, spread=SOLVER.far_start), SOLVER.late_patience)

    def _pivoting(self) -> StageOutcome:
        """It does without the proximal terms, which hide directions that are nearly flat."""
        data = self.setup.data(self.form.equivalent)
        settings = replace(self.setup.settings, regularization=SOLVER.pivoted_regularization)
        self.method = InteriorPoint(data, PivotingSolver(data, settings), settings)
        return self._refined_steps()

    def _run(self, method: InteriorPoint, patience: int = SOLVER.patience, needs_headway: bool = False) -> StageOutcome:
        self.method, watch, monitor = method, Watch(self.trial, self.form), self.setup.monitor
        method.iterate(monitor, watch, patience, needs_headway)
        if self.trial.verdict is None:
            with monitor.clock("testing the iterates"):
                watch.offer(method)
        self.limit = method.limit
        return StageOutcome.STALLED

    def _seek(self, seek: Callable[..., Ending], *more: Form) -> StageOutcome:
        ending, monitor = seek(self.trial, self.setup, *more), self.setup.monitor
        if self.setup.comm.largest(monitor.seconds >= monitor.time_limit)[0]:
            self.limit = Status.TIME_LIMIT
        return StageOutcome.DONE if ending == Ending.REACHED else StageOutcome.STALLED
