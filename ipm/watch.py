"""Watching the iterates for an optimum or a certificate."""

from treekkt.ipm.algorithm import InteriorPoint
from treekkt.ipm.forms import Folding, Postsolve
from treekkt.runtime.arrays import Array
from treekkt.solving.certificates import farkas_proof, improving_ray
from treekkt.solving.status import Status
from treekkt.solving.verdict import Candidate, assess

# The test takes as long as an iteration, so it waits until the method's own errors are within so many tolerances.
_NEAR = 1000.0


class Watch:
    """A goal for the method. It keeps the `best` iterate that it has judged, and any `farkas` proof or `ray`.

    A ray ends the run with the status unbounded, which holds only once the problem is known to be feasible.
    """

    def __init__(self, folding: Folding | Postsolve, tolerance: float, best: Candidate | None = None) -> None:
        self.folding, self.tolerance = folding, tolerance
        self.best = best
        self.farkas: Array | None = None
        self.ray: Array | None = None

    def __call__(self, method: InteriorPoint) -> Status | None:
        gap = method.accuracy.gap
        if (gap <= 10 * self.tolerance and method.accuracy.error <= _NEAR * self.tolerance) or method.waited >= 2:
            if self.judge(method).errors.largest <= self.tolerance:
                return Status.OPTIMAL
            method.newton.refining |= gap <= self.tolerance / 100
        # Without an optimum progress ends, and the iterates move off along a certificate.
        is_nearly_feasible = max(method.accuracy.primal, method.accuracy.dual) <= _NEAR * self.tolerance
        if method.last_step is not None and method.waited >= (3 if is_nearly_feasible else 1):
            return self._prove(method.point.paired) or self._prove(method.last_step.paired)
        return None

    def judge(self, method: InteriorPoint) -> Candidate:
        candidate = assess(self.folding.compact, self.folding.fold(method.pair()), self.tolerance)
        if self.best is None or candidate.errors.largest < self.best.errors.largest:
            self.best = candidate
        return candidate

    def _prove(self, pair: Array) -> Status | None:
        problem, folded = self.folding.compact, self.folding.fold(pair)
        self.farkas = farkas_proof(problem, folded[problem.width :])
        if self.farkas is not None:
            return Status.INFEASIBLE
        self.ray = improving_ray(problem, folded[: problem.width])
        return None if self.ray is None else Status.UNBOUNDED
