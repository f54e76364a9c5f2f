"""Refusing a quadratic objective that is not convex, and mending one that only rounding has made so."""

import copy

import numpy as np
import scipy.sparse as sp

from treekkt.factor.analysis import factorize
from treekkt.factor.factorization import numeric_of
from treekkt.model.problem import Problem, describe_column
from treekkt.runtime.arrays import Array, Sparse, first_true
from treekkt.runtime.errors import InputError

# A negative eigenvalue of this share of the diagonal does no harm.
_HARMLESS = 1e-9
# Data often pass through single precision, and are summed in it.
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)


def convexified(problem: Problem) -> Problem:
    """The problem itself, or a copy whose Hessian has a diagonal just large enough to make up for rounding."""
    sense = -1 if problem.maximize else 1
    raised = _raised_diagonal(-problem.hessian if problem.maximize else problem.hessian)
    if isinstance(raised, int):
        wanted = "concave, as maximizing needs" if problem.maximize else "convex"
        raise InputError(
            f"the objective is nonconvex: its Hessian is not {wanted}, at {describe_column(problem, raised)}"
        )
    if not raised.any():
        return problem
    mended = copy.copy(problem)
    mended.hessian = sp.csr_array(problem.hessian + sp.diags_array(sense * raised))
    return mended


def is_convex(hessian: Sparse) -> bool:
    return not isinstance(_raised_diagonal(hessian), int)


def _raised_diagonal(hessian: Sparse) -> Array | int:
    """What to add to the diagonal; or a column in a direction whose negative curvature rounding does not explain."""
    if not hessian.data.all():  # An update may leave stored zeros.
        hessian = hessian.copy()
        hessian.eliminate_zeros()
    used, raised = np.flatnonzero(np.diff(hessian.indptr)), np.zeros(hessian.shape[0])
    diagonal = hessian.diagonal()[used]
    if (bad := first_true(diagonal <= 0)) is not None:
        return int(used[bad])
    if hessian.nnz == used.size:
        return raised
    scale = sp.diags_array(diagonal**-0.5)
    unit = scale @ hessian[used][:, used] @ scale
    lower = sp.tril(unit + _HARMLESS * sp.eye_array(used.size), format="csc")
    factor = factorize(lower, dynamic_regularization=1e100)
    # No change of each entry by a share moves an eigenvalue by more than that share of a row's sum (Gershgorin).
    most = _SINGLE_ROUNDING * abs(unit).sum(axis=0)
    for share in (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1):
        if factor.regularized_pivots:
            raised[used] = share * most * diagonal
            factor.refactor_diagonal(1 + share * most)
    return int(used[numeric_of(factor).pivots().argmax()]) if factor.regularized_pivots else raised
