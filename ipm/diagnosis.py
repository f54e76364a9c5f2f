"""Deciding whether a problem is infeasible or unbounded, by auxiliary problems.

They keep the tree structure, so the same method and the same ordering solve them. Each is solved only until an iterate
has found what was sought.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.ipm.algorithm import Ending, Finding, InteriorPoint
from treekkt.ipm.forms import Form
from treekkt.ipm.settings import IPMSettings
from treekkt.ipm.setup import Setup
from treekkt.model.equivalent import Equivalent
from treekkt.model.names import Names
from treekkt.model.smooth import smooth_columns
from treekkt.model.structure import Kind, Structure
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import NumericalError
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.scaled import ScaledProblem
from treekkt.solver_base.trial import Trial


def diagnose(trial: Trial, monitor: Monitor, threads: int | None = None, with_rays: bool = True) -> None:
    """Seek a proof for a method whose own iterates give none."""
    setup = Setup(IPMSettings(threads=threads), monitor)
    if trial.feasible is None:
        seek_proof_of_infeasibility(trial, setup)
    if with_rays and trial.feasible is not None and trial.verdict is None:
        seek_ray(trial, setup)


def seek_feasible_point(trial: Trial, setup: Setup, form: Form) -> Ending:
    """Seek the feasible point of least norm. Where there is a ray, any other objective would let it drift off."""
    problem = setup.data(form.equivalent)
    squares = sp.csr_array(sp.diags_array((problem.weight / problem.unit**2)[: problem.width]))
    nearest = replace(form.equivalent, hessian=squares, cost=np.zeros(problem.width), offset=0.0, smooth_costs=())

    def look(method: InteriorPoint) -> bool:
        if method.accuracy.primal <= SOLVER.nearly_feasible * trial.tolerance:
            trial.offer_as_feasible(form.restored(*method.solution())[0])
        return trial.feasible is not None

    return _run(nearest, setup, look)


def seek_proof_of_infeasibility(trial: Trial, setup: Setup) -> Ending:
    """Minimize the violation of the rows, which gives a proof of infeasibility or else a feasible point."""
    problem = ScaledProblem(trial.compact, setup.comm, setup.reuse.scaled_like(trial.compact))

    def look(method: InteriorPoint) -> bool:
        x, y = method.solution()
        trial.offer_proofs(farkas=y)
        trial.offer_as_feasible(x[: problem.width])
        return trial.farkas is not None or trial.feasible is not None

    return _run(_elastic(problem), setup, look)


def seek_ray(trial: Trial, setup: Setup) -> Ending:
    """Seek a direction in which the objective falls without end."""
    problem = ScaledProblem(trial.compact, setup.comm, setup.reuse.scaled_like(trial.compact))

    def look(method: InteriorPoint) -> bool:
        if method.accuracy.primal <= SOLVER.significant:
            trial.offer_proofs(ray=method.solution()[0])
        return trial.ray is not None or method.accuracy.error <= SOLVER.auxiliary_tolerance

    return _run(_recession(problem), setup, look) if problem.largest(problem.cost) else Ending.REACHED


def _run(auxiliary: Equivalent, setup: Setup, look: Callable[[InteriorPoint], bool]) -> Ending:
    """Iterate on an auxiliary problem until `look` has found what it wants."""
    given = setup.settings
    plain = IPMSettings(tolerance=SOLVER.auxiliary_tolerance, threads=given.threads, kkt_solver=given.kkt_solver)
    with suppress(NumericalError):
        method = Setup(plain, setup.monitor, setup.comm, setup.make).method(auxiliary)
        quiet = setup.monitor.quiet(SOLVER.auxiliary_iterations)
        return method.iterate(quiet, lambda run: Finding.reached_if(look(run)), SOLVER.late_patience)
    return Ending.STALLED


def _elastic(problem: ScaledProblem) -> Equivalent:
    """Return the problem of minimizing the weighted violation of the scaled rows."""
    equivalent = problem.equivalent
    height, width = equivalent.matrix.shape
    rows = np.arange(width, width + height)
    give = sp.diags_array(problem.unit[width:], shape=(height, height))
    source = np.r_[np.arange(width), rows, rows, rows]
    copy = np.repeat([0, 1, 2, 0], [width, height, height, height])
    kind = np.r_[np.full(width + 2 * height, Kind.COLUMN), equivalent.structure.kind[width:]]
    return replace(
        equivalent,
        matrix=sp.hstack([equivalent.matrix, give, -give], format="csr"),
        hessian=sp.csr_array((width + 2 * height,) * 2),
        cost=np.r_[np.zeros(width), np.tile(problem.weight[width:], 2)],
        lower=np.r_[equivalent.lower, np.zeros(2 * height)],
        upper=np.r_[equivalent.upper, np.full(2 * height, np.inf)],
        offset=0.0,
        structure=_relabelled(equivalent.structure, source, copy, kind),
        smooth_costs=(),
    )


def _recession(problem: ScaledProblem) -> Equivalent:
    """Return the problem of the cheapest direction in a scaled unit box that stays feasible and meets no curvature."""
    equivalent = problem.equivalent
    height, width = equivalent.matrix.shape
    hessian = equivalent.hessian
    curved = np.flatnonzero(equivalent.hessian.diagonal())
    reach = np.r_[problem.unit[:width], np.full(height, np.inf)]
    reach[smooth_columns(equivalent.smooth_costs)] = 0
    lower = np.where(np.isinf(problem.lower), -reach, 0)
    upper = np.where(np.isinf(problem.upper), reach, 0)
    source = np.r_[np.arange(width + height), curved]
    copy = np.repeat([0, 1], [width + height, curved.size])
    flat_rows = sp.diags_array(1 / hessian.diagonal()[curved], shape=(curved.size,) * 2) @ hessian[curved]
    kind = np.r_[equivalent.structure.kind, np.full(curved.size, Kind.ROW)]
    return replace(
        equivalent,
        matrix=sp.vstack([equivalent.matrix, flat_rows], format="csr"),
        hessian=sp.csr_array((width, width)),
        lower=lower[:width],
        upper=upper[:width],
        row_lower=np.r_[lower[width:], np.zeros(curved.size)],
        row_upper=np.r_[upper[width:], np.zeros(curved.size)],
        offset=0.0,
        structure=_relabelled(equivalent.structure, source, copy, kind),
        smooth_costs=(),
    )


def _relabelled(structure: Structure, source: Array, copy: Array, kind: Array) -> Structure:
    """Return labels that put each new index where its `source` is. `copy` tells those with one source apart."""
    table = structure.names.table
    names = Names([*table] * 3, (structure.names.code[source] + copy * len(table)).astype(np.int32))
    return replace(structure, node=structure.node[source], kind=kind.astype(np.int8), names=names)
