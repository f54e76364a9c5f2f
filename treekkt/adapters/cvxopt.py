"""Our ordering and factorization as a KKT solver for CVXOPT."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.factor.analysis import analyze
from treekkt.factor.factorization import checked_solution
from treekkt.model.labelling import as_tree, label_kkt
from treekkt.model.placing import nodes_of_rows
from treekkt.model.problem import as_node_labels
from treekkt.model.tree import ScenarioTree
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import Sparse
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.errors import InputError, warn


def cvxopt_kktsolver(
    P: Any, G: Any, A: Any, tree: ScenarioTree | ArrayLike, column_node: ArrayLike, *, regularization: float = 1e-9
) -> Callable[[dict[str, Any]], Callable[..., None]]:
    """Return a `kktsolver` for ``cvxopt.solvers.qp`` and ``lp``, with linear inequalities only.

    Each row belongs to the deepest node that it uses, or is global if its nodes lie on no single path.

    Parameters
    ----------
    P, G, A : CVXOPT or SciPy matrix, or None
        Those of the problem.
    tree : ScenarioTree or parent array
    column_node : array of int
        The node of each variable.
    regularization : float
        The static regularization, which iterative refinement takes out again.

    Returns
    -------
    callable
        To pass as ``kktsolver=``.

    Raises
    ------
    InputError
        If the shapes do not fit together or, during the solve, if there are other cones.
    """
    tree = as_tree(tree)
    width = np.size(column_node)
    columns = as_node_labels(column_node, width, tree, "column_node", smallest=0)
    equalities = _from_cvxopt(A, "A", (0, width))
    inequalities = _from_cvxopt(G, "G", (0, width))
    rows = sp.vstack([equalities, inequalities], format="csr")
    lower = sp.block_array([[sp.tril(_from_cvxopt(P, "P", (width, width))), None], [rows, sp.eye_array(rows.shape[0])]])
    signs = np.repeat([1.0, -1.0], [width, rows.shape[0]])
    diagonal = np.where(signs > 0, lower.diagonal(), 0)
    start = sp.tril(lower, -1) + sp.diags_array(diagonal + signs)
    kkt = label_kkt(start, tree, np.r_[columns, nodes_of_rows(rows, tree, columns, np.full(rows.shape[0], -1))])
    factor = analyze(kkt, factorizations=CONTROL.for_interior_point).factorize(
        kkt, static_regularization=regularization, signs=signs
    )
    cuts = [width, width + equalities.shape[0]]
    complaints: list[str] = []  # Only the first one is a warning.

    def kktsolver(W: dict[str, Any]) -> Callable[..., None]:
        if W.get("v") or W.get("r") or len(W.get("dnl", ())):
            raise InputError("this kktsolver takes linear inequalities only, no other cones or nonlinear constraints")
        scaling = np.asarray(W["d"]).ravel()
        diagonal[cuts[1] :] = -(scaling**2)
        factor.refactor_diagonal(diagonal)

        def solve(*vectors: Any) -> None:
            views = [np.asarray(vector).reshape(-1) for vector in vectors]
            # CVXOPT judges the iterates itself, so it gets the best solution even if that is poor.
            solution, complaint, _ = checked_solution(factor, np.concatenate(views))
            if complaint and not complaints:
                complaints.append(complaint)
                warn(f"in a KKT system of CVXOPT, {complaint}")
            parts = np.split(solution, cuts)
            views[0][:] = parts[0]
            views[1][:] = parts[1]
            views[2][:] = scaling * parts[2]

        return solve

    return kktsolver


def _from_cvxopt(matrix: Any, what: str, absent: tuple[int, int]) -> Sparse:
    if hasattr(matrix, "CCS"):
        indptr, indices, values = (np.asarray(part).ravel() for part in matrix.CCS)
        matrix = sp.csc_array((values, indices, indptr), matrix.size)
    result = as_sparse(sp.csr_array(absent) if matrix is None else matrix, what, sp.csr_array)
    if result.shape[1] != absent[1]:
        raise InputError(f"{what} has {result.shape[1]} columns, but column_node has {absent[1]} entries")
    return result
