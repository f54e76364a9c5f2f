"""Another code as a back end. We reorder the matrix, check it and refine; the other code factors and solves."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.factor.backend import FactorSettings, Outcome
from treekkt.factor.backward_error import RowErrors, row_errors
from treekkt.factor.entries import Source
from treekkt.graph.etree import Elimination
from treekkt.runtime.arrays import Array, Sparse, invert, major_indices, max_norm
from treekkt.runtime.checks import as_floats, as_sparse
from treekkt.runtime.errors import InputError, NumericalError


class Backend(Protocol):
    """A factorization code of your own, for the argument `backend` of :func:`factorize` and :func:`solve`.

    Pass the class. It is called once per factor, with the pattern of the lower triangle of the reordered matrix: a
    ``csc_array`` with sorted rows and a full diagonal. For `Factor.L` and `Factor.inverse_diagonal`, add a method
    ``ldl()`` that returns L with D on its diagonal and with its structural zeros stored.
    """

    def factor(self, lower: Sparse) -> ArrayLike | None:
        """Factor new values, in the order in which they stand.

        Parameters
        ----------
        lower : csc_array
            On the first pattern, with the static regularization added.

        Returns
        -------
        array or None
            The pivots. Without them, the factor has no `D` and no `inertia`.

        Raises
        ------
        NumericalError
            If the factorization breaks down.
        """

    def solve(self, b: Array) -> ArrayLike:
        """Solve with the last factorization.

        Parameters
        ----------
        b : ndarray
            One right-hand side, reordered as the matrix is.

        Returns
        -------
        array
            The solution, in the same order.
        """


class ExternalSymbolic:
    """The reordered lower triangle, and where its values come from."""

    def __init__(self, make: Callable[[Sparse], Backend], source: Source, elimination: Elimination) -> None:
        self.kernels = {getattr(make, "__name__", "your back end"): elimination.nnz}
        self.make = make
        self.order = elimination.permutation
        size = source.graph.size
        position = invert(self.order)
        full = source.graph.as_matrix().tocoo()
        rows, columns = position[full.row], position[full.col]
        kept = np.flatnonzero(rows >= columns)
        # Entry k of the full pattern gets the value 2 k + 2. The identity completes the diagonal, and adds at most 1.
        numbered = sp.csc_array((2.0 * kept + 2, (rows[kept], columns[kept])), (size, size))
        self.lower = sp.csc_array(numbered + sp.eye_array(size))
        self.entries = source.locate((self.lower.data // 2 - 1).astype(np.int32))
        self.lower.data[:] = 1

    def allocate(self, settings: FactorSettings) -> "ExternalFactor":
        return ExternalFactor(self, settings)


class ExternalFactor:
    def __init__(self, symbolic: ExternalSymbolic, settings: FactorSettings) -> None:
        self._symbolic = symbolic
        self._order = symbolic.order
        self._settings = settings
        self._lower = symbolic.lower.copy()
        self._shifted = symbolic.lower.copy()
        self._diagonal = symbolic.lower.indptr[:-1]
        self._code = symbolic.make(self._shifted)
        self._pivots: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the other code's factor, which may not be picklable and is made anew."""
        return {name: value for name, value in vars(self).items() if name != "_code"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _code=state["_symbolic"].make(state["_symbolic"].lower.copy()))
        with suppress(NumericalError):  # It failed before too, and the factor knows that.
            self._code.factor(self._shifted)

    def factor(self, data: Array, diagonal_only: bool) -> Outcome:
        place, mirror = self._symbolic.entries
        values = self._lower.data
        asymmetric = False
        if diagonal_only:
            values[self._diagonal] = data[self._order]
        else:
            values[:] = np.where(place >= 0, data[place], 0) if data.size else 0
            asymmetric = data.size > 0 and mirror.size > 0 and not np.array_equal(data[place], data[mirror])
        diagonal = values[self._diagonal]
        norm = max_norm(values)
        if not np.isfinite(norm):
            return Outcome(0, True, norm)
        signs = np.where(diagonal == 0, self._settings.signs[self._order], np.sign(diagonal))
        self._shifted.data = values.copy()
        self._shifted.data[self._diagonal] += self._settings.regularization.static * signs
        try:
            pivots = self._code.factor(self._shifted)
        except NumericalError:
            return Outcome(0, True, norm, asymmetric)
        self._pivots = None if pivots is None else self._vector(pivots, "pivots")
        if self._pivots is None:
            return Outcome(0, False, norm, asymmetric)
        rule = self._settings.regularization
        failed = np.count_nonzero(
            ~((np.abs(self._pivots) if rule.keeps_signs else signs * self._pivots) > rule.threshold)
        )
        broken = not (np.isfinite(self._pivots).all() and self._pivots.all()) or (failed > 0 and rule.replacement == 0)
        return Outcome(int(failed), bool(broken), norm, asymmetric, replaced=False)

    def solve(self, right: Array, out: Array) -> None:
        out[self._order] = self._vector(self._code.solve(right[self._order]), "solution")

    def residual(self, x: Array, right: Array, out: Array, terms: Array) -> RowErrors:
        reordered = x[self._order]
        out[self._order] = right[self._order] - self._product(self._lower, reordered)
        terms[self._order] = np.abs(right[self._order]) + self._product(abs(self._lower), np.abs(reordered))
        return row_errors(out, terms, x, right)

    def _product(self, lower: Sparse, x: Array) -> Array:
        return np.asarray(lower @ x + lower.T @ x - lower.data[self._diagonal] * x)

    def matrix_entries(self) -> tuple[Array, Array, Array]:
        return self._order[self._lower.indices], self._order[major_indices(self._lower)], self._lower.data

    def pivots(self) -> Array:
        if self._pivots is None:
            raise InputError("this back end gives no pivots: its method factor returned None")
        return self._pivots[invert(self._order)]

    def entries(self) -> tuple[Array, Array, Array]:
        if not hasattr(self._code, "ldl"):
            raise InputError("this back end does not give L: it has no method ldl")
        packed = as_sparse(self._code.ldl(), "the back end's L").tocoo()
        if packed.shape != self._lower.shape or np.any(packed.row < packed.col) or not packed.diagonal().all():
            raise InputError("the back end's ldl must return a lower triangle with the pivots on its diagonal")
        return self._order[packed.row], self._order[packed.col], packed.data

    def _vector(self, given: ArrayLike, what: str) -> Array:
        vector = as_floats(given, f"the back end's {what}")
        if vector.shape != self._order.shape:
            raise InputError(f"the back end's {what} must have shape {self._order.shape}, not {vector.shape}")
        return vector
