"""Refusing a quadratic objective that is not convex, and mending one that only rounding has made so."""

import copy

import numpy as np
import scipy.sparse as sp

from treekkt.factor.analysis import factorize
from treekkt.factor.factorization import numeric_of
from treekkt.factor.recording import unrecorded
from treekkt.model.problem import Problem, describe_column
from treekkt.runtime.arrays import Array, Sparse, first_true
from treekkt.runtime.errors import InputError
from treekkt.solver_base.control import SOLVER


def convexity_deficit(problem: Problem) -> Array | None:
    """Return what rounding has left the Hessian's diagonal short of convex, if anything."""
    raised = _raised_diagonal(-problem.hessian if problem.maximize else problem.hessian)
    if isinstance(raised, int):
        wanted = "concave, as maximizing needs" if problem.maximize else "convex"
        place = describe_column(problem, raised)
        raise InputError(f"the objective is nonconvex: its Hessian is not {wanted}, at {place}")
    return raised if raised.any() else None


def with_diagonal(problem: Problem, deficit: Array) -> Problem:
    mended = copy.copy(problem)
    mended.hessian = sp.csr_array(problem.hessian + sp.diags_array(-deficit if problem.maximize else deficit))
    return mended


def is_convex(hessian: Sparse) -> bool:
    return not isinstance(_raised_diagonal(hessian), int)


@unrecorded()
def _raised_diagonal(hessian: Sparse) -> Array | int:
    """Return what to add to the diagonal; or a column in a direction whose negative curvature rounding does not
    explain.
    """
    if not hessian.data.all():  # An update may leave stored zeros.
        hessian = hessian.copy()
        hessian.eliminate_zeros()
    used = np.flatnonzero(np.diff(hessian.indptr))
    raised = np.zeros(hessian.shape[0])
    diagonal = hessian.diagonal()[used]
    if (bad := first_true(diagonal <= 0)) is not None:
        return int(used[bad])
    if hessian.nnz == used.size:
        return raised
    scale = sp.diags_array(diagonal**-0.5)
    unit = scale @ hessian[used][:, used] @ scale
    lower = sp.tril(unit + SOLVER.harmless_curvature * sp.eye_array(used.size), format="csc")
    factor = factorize(lower, dynamic_regularization=1e100)
    # No change of each entry by a share moves an eigenvalue by more than that share of a row's sum (Gershgorin).
    most = SOLVER.single_rounding * abs(unit).sum(axis=0)
    for share in SOLVER.raises:
        if factor.regularized_pivots:
            raised[used] = share * most * diagonal
            factor.refactor_diagonal(1 + share * most)
    return int(used[numeric_of(factor).pivots().argmax()]) if factor.regularized_pivots else raised
