"""Our ordering and factorization behind the interface of the package qdldl."""

from typing import Any

import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.factor.analysis import factorize
from treekkt.model.labelling import label_kkt
from treekkt.model.tree import ScenarioTree
from treekkt.ordering.graph import as_square
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import InputError


class QdldlSolver:
    """A drop-in for ``qdldl.Solver``. As there, only the upper triangle of the matrix is read.

    It uses the filtered ordering. `tree` and `node`, as for :func:`label_kkt`, are an optional hint. Further
    keywords go to :func:`factorize`.
    """

    def __init__(
        self,
        A: Sparse,
        upper: bool = False,
        *,
        tree: ScenarioTree | ArrayLike | None = None,
        node: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        if (tree is None) != (node is None):
            raise InputError("give both tree and node, or neither")
        triangle = A if upper else sp.triu(as_square(A), format="csc")
        self.factor = factorize(
            triangle if tree is None or node is None else label_kkt(triangle, tree, node), **options
        )

    def solve(self, b: ArrayLike) -> Array:
        """Solve with the last factorization.

        Parameters
        ----------
        b : array

        Returns
        -------
        ndarray
        """
        return self.factor.solve(b)

    def update(self, A: Sparse, upper: bool = False) -> None:
        """Factor new values on the same pattern.

        Parameters
        ----------
        A : sparse matrix
        upper : bool
            Whether it is an upper triangle already.

        Returns
        -------
        None
        """
        self.factor.refactor(A if upper else sp.triu(as_square(A), format="csc"))

    def factors(self) -> tuple[Sparse, Array, Array]:
        """The factorization ``A[p][:, p] = (I + L) diag(d) (I + L)'``.

        Returns
        -------
        L : csc_matrix
        d, p : ndarray
        """
        return sp.csc_matrix(sp.tril(self.factor.L, -1)), self.factor.D, self.factor.permutation
