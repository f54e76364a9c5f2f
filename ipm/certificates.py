"""Proving a problem infeasible or unbounded, by two auxiliary problems that always have an optimum.

They keep the tree structure, so the same method and the same ordering solve them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.ipm.algorithm import InteriorPoint
from treekkt.model.equivalent import Equivalent
from treekkt.model.names import Names
from treekkt.model.structure import Kind, Structure
from treekkt.runtime.arrays import Array, max_norm
from treekkt.solving.scaling import probability_weights
from treekkt.solving.status import Status

AUXILIARY_TOLERANCE = 1e-10
_TRUSTED = 1e-8


class Diagnosis(NamedTuple):
    status: Status
    certificate: Array
    x: Array


def diagnose(equivalent: Equivalent, run: Callable[[Equivalent], InteriorPoint], tolerance: float) -> Diagnosis | None:
    """`run` solves an auxiliary problem. None if the problem seems to have an optimum after all."""
    width = equivalent.cost.size
    elastic = run(_elastic(equivalent))
    now, comm = elastic.accuracy, elastic.data.comm
    x, y = elastic.data.unscaled(elastic.point)
    violation = comm.largest(max_norm(x[width:]))[0] / now.primal_scale
    if violation > 0.1 * tolerance and now.dual < _TRUSTED and now.bound > 10 * now.gap * now.gap_scale:
        y[np.where(y > 0, equivalent.row_lower == -np.inf, equivalent.row_upper == np.inf)] = 0
        return Diagnosis(Status.INFEASIBLE, y / comm.largest(max_norm(y))[0], x[:width])
    if violation > 10 * tolerance or now.primal > _TRUSTED:
        return None
    receding = run(_recession(equivalent))
    now, (ray, _) = receding.accuracy, receding.data.unscaled(receding.point)
    turnover = comm.total(np.abs(equivalent.cost * ray).sum())[0]
    if now.primal < _TRUSTED and now.objective < -max(100 * now.gap * now.gap_scale, 1e-6 * turnover):
        return Diagnosis(Status.UNBOUNDED, ray, x[:width])
    return None


def _elastic(equivalent: Equivalent) -> Equivalent:
    """Minimize the weighted violation of the rows."""
    height, width = equivalent.matrix.shape
    rows, identity = np.arange(width, width + height), sp.eye_array(height)
    source = np.r_[np.arange(width), rows, rows, rows]
    kind = np.r_[np.full(width + 2 * height, Kind.COLUMN), equivalent.structure.kind[width:]]
    structure = _relabelled(
        equivalent.structure, source, np.repeat([0, 1, 2, 0], [width, height, height, height]), kind
    )
    return replace(
        equivalent,
        matrix=sp.hstack([equivalent.matrix, identity, -identity], format="csr"),
        hessian=sp.csr_array((width + 2 * height,) * 2),
        cost=np.r_[np.zeros(width), np.tile(probability_weights(equivalent.structure)[width:], 2)],
        lower=np.r_[equivalent.lower, np.zeros(2 * height)],
        upper=np.r_[equivalent.upper, np.full(2 * height, np.inf)],
        offset=0.0,
        structure=structure,
        smooth_costs=(),
    )


def _recession(equivalent: Equivalent) -> Equivalent:
    """Minimize the cost over the directions, within a unit box, that stay feasible and meet no curvature."""
    height, width = equivalent.matrix.shape
    curved, hessian = np.flatnonzero(np.diff(equivalent.hessian.indptr)), equivalent.hessian
    lower, upper = -np.isinf(equivalent.lower).astype(float), np.isinf(equivalent.upper).astype(float)
    for term in equivalent.smooth_costs:
        lower[term.index], upper[term.index] = 0, 0
    source, copy = np.r_[np.arange(width + height), curved], np.repeat([0, 1], [width + height, curved.size])
    flat = sp.diags_array(1 / hessian.diagonal()[curved]) @ hessian[curved]
    return replace(
        equivalent,
        matrix=sp.vstack([equivalent.matrix, flat], format="csr"),
        hessian=sp.csr_array((width, width)),
        lower=lower,
        upper=upper,
        row_lower=np.r_[np.where(np.isinf(equivalent.row_lower), -np.inf, 0), np.zeros(curved.size)],
        row_upper=np.r_[np.where(np.isinf(equivalent.row_upper), np.inf, 0), np.zeros(curved.size)],
        offset=0.0,
        structure=_relabelled(
            equivalent.structure, source, copy, np.r_[equivalent.structure.kind, np.full(curved.size, Kind.ROW)]
        ),
        smooth_costs=(),
    )


def _relabelled(structure: Structure, source: Array, copy: Array, kind: Array) -> Structure:
    """Each new index lies where its `source` does; `copy` tells those with one source apart."""
    table = structure.names.table
    names = Names([*table] * 3, (structure.names.code[source] + copy * len(table)).astype(np.int32))
    return replace(structure, node=structure.node[source], kind=kind.astype(np.int8), names=names)
