"""Watching the iterates for an optimum or a certificate."""

from treekkt.ipm.algorithm import InteriorPoint
from treekkt.ipm.forms import Form
from treekkt.solving.control import SOLVER
from treekkt.solving.trial import Trial


class Watch:
    """A goal for the method: it shows the judge what may settle the matter."""

    def __init__(self, trial: Trial, form: Form) -> None:
        self._trial, self._form, self._had_ray = trial, form, trial.ray is not None

    def __call__(self, method: InteriorPoint) -> bool:
        trial, now = self._trial, method.accuracy
        is_feasible = max(now.primal, now.dual) <= SOLVER.judged_error * trial.tolerance
        if now.gap <= trial.tolerance:  # The judge takes as long as an iteration, and seldom passes a wider gap.
            self.offer(method)
            method.is_exacting = True  # If it has refused, the residuals are to blame.
        # Without an optimum progress ends, and the iterates move off along a certificate.
        if trial.verdict is None and method.waited and not is_feasible:
            for pair in (one.paired for one in (method.point, method.last_step) if one is not None):
                trial.offer_proofs(*self._form.restored(*method.data.unscaled(pair)))
        return trial.verdict is not None or (trial.ray is not None and not self._had_ray)

    def offer(self, method: InteriorPoint) -> None:
        self._trial.offer(*self._form.restored(*method.solution()))
