"""Deciding whether a problem is infeasible or unbounded, by two auxiliary problems that always have an optimum.

They keep the tree structure, so the same method and the same ordering solve them. Each is solved only until its iterate
passes a check on the problem itself.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.ipm.algorithm import PATIENCE, Goal, InteriorPoint
from treekkt.ipm.data import Data
from treekkt.ipm.kkt_solvers import SolverMaker, make_solver
from treekkt.ipm.settings import IPMSettings, use_of
from treekkt.model.equivalent import Equivalent
from treekkt.model.names import Names
from treekkt.model.smooth import smooth_columns
from treekkt.model.structure import Kind, Structure
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import NumericalError
from treekkt.solving.certificates import farkas_proof, improving_ray
from treekkt.solving.monitor import Monitor
from treekkt.solving.optimality import Objective, admissible, judge
from treekkt.solving.scaled import ScaledProblem
from treekkt.solving.status import Status
from treekkt.solving.verdict import Diagnosis

_MOST_ITERATIONS = 150
_TOLERANCE = 1e-12
# A candidate is tried as it is, and without the entries below this share of its largest.
_SMALL_ENTRIES = (0.0, 1e-7)


def diagnose(
    problem: ScaledProblem,
    monitor: Monitor,
    settings: IPMSettings,
    make: SolverMaker = make_solver,
    ray: Array | None = None,
) -> Diagnosis:
    """`problem` is in compact form. A checked `ray` may be known already."""
    width, found = problem.width, Diagnosis()
    # Feasibility at a loose tolerance would not rule infeasibility out.
    tolerance = min(settings.tolerance, IPMSettings.tolerance)
    plain = IPMSettings(tolerance=_TOLERANCE, threads=settings.threads, kkt_solver=settings.kkt_solver)

    def run(auxiliary: Equivalent, goal: Goal) -> None:
        data = Data(auxiliary, problem.comm, use_of(plain), monitor.clock)
        with suppress(NumericalError):
            InteriorPoint(data, make(data, plain), plain).iterate(monitor.quiet(_MOST_ITERATIONS), goal, 2 * PATIENCE)

    def feasible_or_not(method: InteriorPoint) -> Status | None:
        nonlocal found
        x, y = method.data.unscaled(method.pair())
        pair = problem.scaled(x[:width], y)
        if (proof := _first_proof(problem, farkas_proof, pair[width:])) is not None:
            found = Diagnosis(Status.INFEASIBLE, proof)
            return Status.INFEASIBLE
        pair = admissible(problem, pair)
        if judge(problem, pair, Objective(0.0, problem.cost), tolerance).infeasibility <= tolerance:
            found = Diagnosis(feasible=pair[:width])
            return Status.OPTIMAL
        return None

    def ray_or_none(method: InteriorPoint) -> Status | None:
        nonlocal ray
        direction = method.data.unscaled(method.point.paired)[0] / problem.factor[:width]
        ray = _first_proof(problem, improving_ray, direction)
        if ray is not None:
            return Status.UNBOUNDED
        return Status.OPTIMAL if method.accuracy.error <= _TOLERANCE else None

    run(_elastic(problem), feasible_or_not)
    if found.feasible is not None and ray is None and problem.largest(problem.cost) > 0:
        run(_recession(problem), ray_or_none)
    return found if found.feasible is None or ray is None else Diagnosis(Status.UNBOUNDED, ray, found.feasible)


def _first_proof(
    problem: ScaledProblem, check: Callable[[ScaledProblem, Array], Array | None], candidate: Array
) -> Array | None:
    largest = problem.largest(candidate)
    proofs = (check(problem, np.where(np.abs(candidate) > share * largest, candidate, 0)) for share in _SMALL_ENTRIES)
    return next((proof for proof in proofs if proof is not None), None)


def _elastic(problem: ScaledProblem) -> Equivalent:
    """Minimize the weighted violation of the scaled rows."""
    equivalent = problem.equivalent
    height, width = equivalent.matrix.shape
    rows, give = np.arange(width, width + height), sp.diags_array(problem.unit[width:], shape=(height, height))
    source, copy = np.r_[np.arange(width), rows, rows, rows], np.repeat([0, 1, 2, 0], [width, height, height, height])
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
    """Minimize the cost over the directions, within a scaled unit box, that stay feasible and meet no curvature."""
    equivalent = problem.equivalent
    height, width = equivalent.matrix.shape
    hessian, curved = equivalent.hessian, np.flatnonzero(equivalent.hessian.diagonal())
    reach = np.r_[problem.unit[:width], np.full(height, np.inf)]
    reach[smooth_columns(equivalent.smooth_costs)] = 0
    lower, upper = np.where(np.isinf(problem.lower), -reach, 0), np.where(np.isinf(problem.upper), reach, 0)
    source, copy = np.r_[np.arange(width + height), curved], np.repeat([0, 1], [width + height, curved.size])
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
    """Each new index lies where its `source` does; `copy` tells those with one source apart."""
    table = structure.names.table
    names = Names([*table] * 3, (structure.names.code[source] + copy * len(table)).astype(np.int32))
    return replace(structure, node=structure.node[source], kind=kind.astype(np.int8), names=names)
