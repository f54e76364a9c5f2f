"""Solving one pattern again and again."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.ipm.reuse import Reuse
from treekkt.ipm.settings import IPMSettings
from treekkt.ipm.setup import Setup
from treekkt.ipm.solve import solve_with
from treekkt.model.problem import Problem, check_bounds, require_intact
from treekkt.runtime.arrays import Sparse, first_true, has_pattern_of, major_indices
from treekkt.runtime.checks import as_shape, as_sparse, require_finite
from treekkt.runtime.errors import InputError
from treekkt.runtime.symmetry import as_symmetric, require_symmetric
from treekkt.solver_base.convexity import convexity_deficit
from treekkt.solver_base.monitor import IterationCallback, Monitor
from treekkt.solver_base.result import Result
from treekkt.solver_base.settings import with_options
from treekkt.solver_base.status import Status

_VECTORS = ("cost", "lower", "upper", "row_lower", "row_upper")


class Solver:
    """The interior-point method for a problem whose data change while its pattern stays.

    The first solve makes the plan and the analysis, and later ones use them again. So they do with the scaling, until
    a matrix changes. Presolve is redone for the new data, so every result is that of a fresh :func:`solve`.

    Parameters
    ----------
    problem : Problem
        It is copied.
    **options
        The fields of :class:`IPMSettings`.

    Attributes
    ----------
    problem : Problem
        With the updates so far. Its arrays must not be edited.

    Examples
    --------
    >>> solver = Solver(Problem.from_arrays([[1, 1]], cost=[1, 2], row_lower=1))
    >>> round(solver.solve().objective, 6)
    1.0
    >>> solver.update(row_lower=3)
    >>> round(solver.solve(warm_start=True).objective, 6)
    3.0
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        require_intact(problem)
        if problem.num_columns + problem.num_rows == 0:
            raise InputError("the problem has no columns and no rows")
        self._settings = with_options(IPMSettings(), options)
        self._reuse = Reuse()
        self.problem = copy.copy(problem)
        for name in _VECTORS:
            setattr(self.problem, name, np.array(getattr(problem, name), float))
        for name in ("matrix", "hessian"):
            setattr(self.problem, name, as_sparse(getattr(problem, name), name, sp.csr_array).copy())
        self._last: Result | None = None

    def update(
        self,
        *,
        cost: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        row_lower: ArrayLike | None = None,
        row_upper: ArrayLike | None = None,
        matrix: Sparse | None = None,
        hessian: Sparse | None = None,
        offset: float | None = None,
    ) -> None:
        """Replace some of the data. If this raises, the solver stays as it was.

        Parameters
        ----------
        cost, lower, upper, row_lower, row_upper : array or scalar
            A bound may become infinite, or finite.
        matrix, hessian : sparse or dense matrix
            With the pattern of the first ones, or a part of it.
        offset : float

        Returns
        -------
        None

        Raises
        ------
        InputError
            If a shape is wrong, a value is NaN, a matrix has a new entry, or the objective is no longer convex.
        """
        new = copy.copy(self.problem)  # Earlier results keep the problem that they solved.
        for name, given in zip(_VECTORS, (cost, lower, upper, row_lower, row_upper), strict=True):
            if given is not None:
                setattr(new, name, as_shape(given, getattr(new, name).shape, name, finite=name == "cost").copy())
        check_bounds(new)
        if offset is not None:
            new.offset = float(as_shape(offset, (), "offset", finite=True))
        if matrix is not None:
            new.matrix = _on_pattern(matrix, new.matrix, "the constraint matrix")
        if hessian is not None:
            new.hessian = _on_pattern(as_symmetric(hessian, "the Hessian", sp.csr_array), new.hessian, "the Hessian")
        if new.hessian is not self.problem.hessian:
            require_symmetric(new.hessian, "the Hessian")
            if convexity_deficit(new) is None:
                self._reuse.convex_hessian = new.hessian
        self.problem = new

    def solve(
        self,
        *,
        warm_start: bool = False,
        max_iterations: int | None = None,
        time_limit: float = math.inf,
        callback: IterationCallback | None = None,
        log: bool = False,
    ) -> Result:
        """Solve the problem as it stands.

        Parameters
        ----------
        warm_start : bool
            Start from the last result that had an optimum, if there is one. After a small change that saves iterations.
        max_iterations, time_limit, callback, log
            As for :func:`solve`.

        Returns
        -------
        Result
        """
        settings = self._settings
        if warm_start and self._last is not None:
            settings = replace(settings, warm_start=self._last, levels=())
        limit = settings.default_iterations if max_iterations is None else max_iterations
        monitor = Monitor(limit, time_limit, callback, log)
        result = monitor.stamped(solve_with(self.problem, Setup(settings, monitor, reuse=self._reuse)))
        if result.status in (Status.OPTIMAL, Status.ALMOST_OPTIMAL):
            self._last = replace(result, x=result.x.copy(), y=result.y.copy())
        return result


def _on_pattern(given: Sparse, old: Sparse, what: str) -> Sparse:
    """Return `given` with stored zeros where `old` has further entries; `old` itself if no value has changed."""
    matrix = as_sparse(given, what, sp.csr_array)
    if matrix.shape != old.shape:
        raise InputError(f"{what} has shape {matrix.shape}, but the solver was made for {old.shape}")
    require_finite(matrix, what)
    values = matrix.data.copy()
    if not has_pattern_of(matrix, old):
        known, new = (major_indices(one).astype(np.int64) * old.shape[1] + one.indices for one in (old, matrix))
        new = new[values != 0]
        entries = values[values != 0]
        values = np.zeros(old.nnz)
        at = np.searchsorted(known, new)
        if (unknown := first_true(np.append(known, -1)[at] != new)) is not None:
            place = divmod(int(new[unknown]), old.shape[1])
            raise InputError(f"{what} has a new entry at {place}; the pattern must stay, so make a new Solver")
        values[at] = entries
    return old if np.array_equal(values, old.data) else sp.csr_array((values, old.indices, old.indptr), old.shape)
