"""Refusing a quadratic objective that is not convex."""

import numpy as np
import scipy.sparse as sp

from treekkt.factor.analysis import factorize
from treekkt.factor.factorization import numeric_of
from treekkt.model.problem import Problem, describe_column
from treekkt.model.smooth import CONVEXITY_TOLERANCE
from treekkt.runtime.arrays import Sparse, first_true
from treekkt.runtime.errors import InputError


def require_convex(problem: Problem) -> None:
    if (column := nonconvex_column(-problem.hessian if problem.maximize else problem.hessian)) is not None:
        wanted = "concave, as maximizing needs" if problem.maximize else "convex"
        raise InputError(
            f"the objective is nonconvex: its Hessian is not {wanted}, at {describe_column(problem, column)}"
        )


def nonconvex_column(hessian: Sparse) -> int | None:
    """A column that takes part in a direction of negative curvature, if there is one."""
    used = np.flatnonzero(np.diff(hessian.indptr))
    diagonal = hessian.diagonal()[used]
    bad = first_true(diagonal <= 0)
    if bad is None and hessian.nnz > used.size:
        scale = sp.diags_array(diagonal**-0.5)
        shifted = scale @ hessian[used][:, used] @ scale + CONVEXITY_TOLERANCE * sp.eye_array(used.size)
        factor = factorize(sp.tril(shifted), dynamic_regularization=1e100)
        bad = int(numeric_of(factor).pivots().argmax()) if factor.regularized_pivots else None
    return None if bad is None else int(used[bad])
