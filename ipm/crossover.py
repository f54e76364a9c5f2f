"""From an interior optimum of an LP to a basic one."""

import subprocess
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.ipm.highs_process import VertexTask, find_vertex
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, NumericalError
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.result import Result
from treekkt.solver_base.scaled import ScaledProblem
from treekkt.solver_base.status import Status
from treekkt.solver_base.stopping import Assessment
from treekkt.solver_base.trial import Trial

_AT_LOWER, _AT_UPPER = 0, 2  # HiGHS's codes.


def require_linear(problem: Problem) -> None:
    if problem.hessian.count_nonzero() or problem.smooth_costs:
        raise InputError("crossover needs a linear objective, as the optimum of any other need not be a vertex")


def with_crossover(interior: Result, trial: Trial, monitor: Monitor) -> Result:
    """Return the result at a vertex. If none is found, return the `interior` one with a message that says why."""
    if interior.status not in (Status.OPTIMAL, Status.ALMOST_OPTIMAL):
        return replace(interior, details=interior.details | {"basic": False})
    status: Status = interior.status
    try:
        with monitor.clock("crossover"):
            vertex, pivots = _optimal_vertex(trial, monitor)
    except NumericalError as error:
        reason = f"has failed ({error})"
    except subprocess.TimeoutExpired:
        reason = "has reached the time limit"
    except KeyboardInterrupt:
        reason = "was stopped by Ctrl-C"
        status = Status.INTERRUPTED
    else:
        trial.best = vertex
        monitor.notes.append(f"Crossover: a basic solution, after {pivots:,} iterations of the simplex method.")
        return trial.result(None, monitor, interior.details | {"basic": True}, "")
    sentence = f"crossover {reason}, so this is the interior solution"
    monitor.notes.append(f"C{sentence[1:]}.")
    message = "; ".join(filter(None, [sentence, interior.message]))
    return replace(interior, status=status, message=message, details=interior.details | {"basic": False})


def _optimal_vertex(trial: Trial, monitor: Monitor) -> tuple[Assessment, int]:
    """Return a vertex that passes the stopping criterion, and the simplex iterations that it took.

    HiGHS's tolerances are absolute, so its vertex may fail our test. The LP is then moved to that vertex, magnified,
    and solved again from its basis. That is the iterative refinement of Gleixner, Steffy and Wolter (2016).
    """
    assert trial.best is not None
    lp = _StandardForm(ScaledProblem(trial.compact))
    start = lp.complementary(trial.best)
    primal_unit = _unit(np.r_[lp.right, lp.lower, lp.upper], start[0])
    dual_unit = _unit(lp.cost, start[1])
    start = start[0] / primal_unit, start[1] / dual_unit, start[2] / dual_unit
    x = np.zeros(lp.cost.size)
    y = np.zeros(lp.right.size)
    basis = None
    pivots = 0
    for _ in range(SOLVER.crossover_rounds):
        task = VertexTask(
            (lp.matrix.indptr, lp.matrix.indices, lp.matrix.data),
            (lp.cost - lp.matrix.T @ y) / dual_unit,
            lp.signs(),
            (lp.lower - x) / primal_unit,
            (lp.upper - x) / primal_unit,
            (lp.right - lp.matrix @ x) / primal_unit,
            start,
            basis,
        )
        step = find_vertex(task, monitor.time_limit - monitor.seconds)
        basis = step.basis
        pivots += step.pivots
        x = np.select(
            [step.status == _AT_LOWER, step.status == _AT_UPPER], [lp.lower, lp.upper], x + primal_unit * step.x
        )
        y = y + dual_unit * step.y
        found = trial.criterion(*lp.unscaled(x, y), trial.tolerance)
        if found.error <= trial.tolerance:
            return found, pivots
        primal_unit /= SOLVER.crossover_magnification
        dual_unit /= SOLVER.crossover_magnification
    raise NumericalError(f"its vertex has the relative error {found.error:.1e}")


class _StandardForm:
    """A scaled LP as ``matrix x = right`` with bounds on x. Each inequality has a slack, after the own columns."""

    def __init__(self, data: ScaledProblem) -> None:
        self._data = data
        width = data.width
        self._rows = data.kkt.matrix[width:, :width]
        self._inequalities = np.flatnonzero(~data.fixed[width:])
        self._index = np.r_[np.arange(width), width + self._inequalities]
        slacks = sp.eye_array(data.size - width, format="csc")[:, self._inequalities]
        self.matrix = sp.hstack([self._rows, -slacks], format="csc")
        self.cost = np.r_[data.cost, np.zeros(self._inequalities.size)]
        self.lower = data.lower[self._index]
        self.upper = data.upper[self._index]
        self.right = np.where(data.fixed, data.lower, 0.0)[width:]

    def complementary(self, point: Assessment) -> tuple[Array, Array, Array]:
        """Return x, y and the reduced costs z, with each x at its bound or its z at zero, whichever is nearer."""
        own, y = np.split(self._data.scaled(point.x, point.y), [self._data.width])
        x = np.clip(np.r_[own, (self._rows @ own)[self._inequalities]], self.lower, self.upper)
        z = self.cost - self.matrix.T @ y
        bound = np.where(z > 0, self.lower, self.upper)
        # Each side of the comparison is free of units, and of the probability of its node.
        force = np.abs(z) / self._data.weight[self._index]
        is_at_bound = np.abs(x - bound) * _mean(force) <= force * _mean(x)
        return np.where(is_at_bound, bound, x), y, np.where(is_at_bound, z, 0.0)

    def signs(self) -> Array:
        """Return 1 for a column that cannot be negative, -1 for one that cannot be positive, and 0 for all others.

        As a second objective this prefers the vertex that does least. At another, a battery may still burn free power
        by charging and discharging at once. Modelling tools often write a bound as a row, so such rows count too.
        """
        data = self._data
        rows = sp.csr_array(self._rows)
        single = np.flatnonzero(np.diff(rows.indptr) == 1)
        column, entry = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
        row_sign = (data.lower[data.width + single] >= 0) * 1 - (data.upper[data.width + single] <= 0)
        votes = (data.lower[: data.width] >= 0) * 1 - (data.upper[: data.width] <= 0)
        votes = votes + np.bincount(column, row_sign * np.sign(entry), data.width)
        return np.r_[np.sign(votes), np.zeros(self._inequalities.size)]

    def unscaled(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self._data.unscaled(np.r_[x[: self._data.width], y])


def _mean(values: Array) -> float:
    return float(np.abs(values).sum() / max(values.size, 1)) or 1.0


def _unit(data: Array, solution: Array) -> float:
    """Return a power of 2 of the size of the data, but not above that of the solution, as loose bounds would be."""
    sizes = np.abs(data[(data != 0) & np.isfinite(data)])
    return float(2.0 ** np.round(np.log2(min(np.median(sizes) if sizes.size else 1.0, _mean(solution)))))
