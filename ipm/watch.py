"""Watching the iterates for an optimum or a certificate."""

from treekkt.ipm.algorithm import InteriorPoint
from treekkt.ipm.forms import Form
from treekkt.ipm.presolve.presolved import Presolved
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.trial import Trial


class Watch:
    """A goal for the method: it shows the judge what may settle the matter, and ends a run that cannot."""

    def __init__(self, trial: Trial, form: Form) -> None:
        self._trial, self._form, self._had_ray = trial, form, trial.ray is not None

    def __call__(self, method: InteriorPoint) -> bool:
        trial, now, is_exhausted = self._trial, method.accuracy, False
        is_feasible = max(now.primal, now.dual) <= SOLVER.judged_error * trial.tolerance
        if now.gap <= trial.tolerance:  # The judge takes as long as an iteration, and seldom passes a wider gap.
            best_before = trial.best
            self.offer(method)
            method.is_exacting = True  # If it has refused, the residuals are to blame.
            # Where postsolve loses digits, as it does under huge multipliers, further steps win none back.
            is_presolved_solved = isinstance(self._form, Presolved) and now.error <= trial.tolerance
            is_exhausted = is_presolved_solved and trial.best is best_before
        # Without an optimum progress ends, and the iterates move off along a certificate. That breaks weak duality.
        if trial.verdict is None and method.waited and not is_feasible and not now.bound < now.objective:
            for pair in (one.paired for one in (method.point, method.last_step) if one is not None):
                trial.offer_proofs(*self._form.restored(*method.data.unscaled(pair)))
        return trial.verdict is not None or (trial.ray is not None and not self._had_ray) or is_exhausted

    def offer(self, method: InteriorPoint) -> None:
        self._trial.offer(*self._form.restored(*method.solution()))
