"""Watching the iterates for an optimum or a certificate."""

from treekkt.ipm.algorithm import Finding, InteriorPoint
from treekkt.ipm.forms import Form
from treekkt.ipm.presolve.presolved import Presolved
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.trial import Trial


class Watch:
    """A goal for the method: it tests the iterates that may settle the matter, and ends a run that cannot."""

    def __init__(self, trial: Trial, form: Form) -> None:
        self._trial = trial
        self._form = form
        self._had_ray = trial.ray is not None

    def __call__(self, method: InteriorPoint) -> Finding:
        trial = self._trial
        # The stopping criterion takes as long as an iteration, and seldom passes a wider gap.
        is_gap_closed = method.accuracy.gap <= trial.tolerance
        is_exhausted = False
        if is_gap_closed:
            best_before = trial.best
            self.offer(method)
            is_exhausted = trial.best is best_before and self._has_solved_presolved_problem(method)
        if trial.verdict is None and self._may_follow_certificate(method):
            self._offer_proofs(method)
        has_new_ray = trial.ray is not None and not self._had_ray
        if trial.verdict is not None or has_new_ray or is_exhausted:
            return Finding.REACHED
        return Finding.GAP_CLOSED if is_gap_closed else Finding.OPEN

    def _has_solved_presolved_problem(self, method: InteriorPoint) -> bool:
        """Return whether only postsolve can be to blame. It loses digits under huge multipliers, and no step helps."""
        return isinstance(self._form, Presolved) and method.accuracy.error <= self._trial.tolerance

    def _may_follow_certificate(self, method: InteriorPoint) -> bool:
        """Return whether the iterates act as they do without an optimum: progress ends, and weak duality breaks."""
        now = method.accuracy
        is_feasible = max(now.primal, now.dual) <= SOLVER.nearly_feasible * self._trial.tolerance
        return method.waited > 0 and not is_feasible and not now.bound < now.objective

    def _offer_proofs(self, method: InteriorPoint) -> None:
        """Test the iterate and the last step, either of which may lie along a certificate."""
        for candidate in (method.point, method.last_step):
            if candidate is not None:
                self._trial.offer_proofs(*self._form.restored(*method.data.unscaled(candidate.paired)))

    def offer(self, method: InteriorPoint) -> None:
        """Test the iterate, as a point of the user's problem."""
        self._trial.offer(*self._form.restored(*method.solution()), work=method.spare_vectors())
