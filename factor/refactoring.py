"""The numbers of a factor, on any back end: taking in new values with checks, and saying why pivots fail."""

from __future__ import annotations

import math
import threading
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.factor.backend import Numeric, Outcome
from treekkt.factor.pattern import Pattern
from treekkt.factor.recording import RecordedSolves, Series, active_recorder
from treekkt.factor.remedies import Remedies
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, Sparse, major_indices, plain
from treekkt.runtime.checks import as_floats, as_shape, require_finite
from treekkt.runtime.errors import InputError, NumericalError, warn
from treekkt.runtime.symmetry import require_symmetric

ILL_CONDITIONED = "too ill-conditioned to factor without pivoting; try indefinite=True, or add to its diagonal"


class Origin(NamedTuple):
    """What a factor knows of its pattern."""

    pattern: Pattern
    lopsided: bool  # As in `Source`.
    order: Array | None  # Pivoting starts from this, or else from the order of minimum degree.
    structure: Structure | None  # The labels.


class Refactorable:
    static_regularization = 0.0

    def __init__(self, origin: Origin, numeric: Numeric) -> None:
        pattern, lopsided, order, self._structure = origin
        self.shape = pattern.shape
        self._pattern = pattern
        self._lopsided = lopsided
        self._numeric = numeric
        self._remedies = Remedies(numeric, pattern.shape[0], order)
        self.regularized_pivots = 0
        self._is_plain = False  # Whether the back end's solve is the whole of it: factored, with no pivot replaced.
        self._lock = threading.RLock()
        self._norm = math.nan
        self._refused = False
        self._replaced = True
        self._series: Series | None = None
        self._recorded: RecordedSolves | None = None
        # These serve only to word an error. Once pivots fail, the values are copied, since the caller may change them.
        self._values = np.empty(0)
        self._suspect: tuple[Array, Array | None] = self._values, None

    def refactor(self, matrix: object) -> Self:
        """Factor new values in place of the old ones.

        Parameters
        ----------
        matrix : sparse matrix or KKT
            With the analysed pattern, or a part of it. It is quickest as a CSC matrix with exactly that pattern.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If the matrix has an entry outside the pattern, or is not symmetric and finite.
        NumericalError
            If a pivot fails and cannot be replaced.
        """
        square = self._pattern.fit(matrix)
        with self._lock:
            self._factor(square.data, square)
        return self

    def refactor_diagonal(self, diagonal: ArrayLike) -> Self:
        """Factor the last matrix with a new diagonal: quicker than :meth:`refactor`.

        Parameters
        ----------
        diagonal : array

        Returns
        -------
        self

        Raises
        ------
        InputError, NumericalError
            As :meth:`refactor` does.
        """
        values = plain(as_floats(diagonal, "the diagonal"))
        if values.shape != self.shape[:1]:
            raise InputError(f"the diagonal has shape {values.shape}, but the matrix has {self.shape[0]} indices")
        with self._lock:
            if self._refused:
                raise InputError("the last matrix was refused; call refactor with a valid one first")
            self._factor(values, None)
        return self

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return {name: value for name, value in vars(self).items() if name not in ("_lock", "_recorded")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _recorded=None)

    def _why_pivots_fail(self) -> str:
        """Return the cause of failed pivots, for a message.

        K is quasidefinite if it factors without the entries between its two blocks, which cause all growth.
        """
        data, diagonal = self._suspect
        rows = self._pattern.indices
        columns = major_indices(self._pattern)
        whole_diagonal = np.bincount(rows, data * (rows == columns), self.shape[0]) if diagonal is None else diagonal
        signs = np.sign(whole_diagonal)

        def is_sound(values: Array, diagonal: Array | None) -> bool:
            outcome = self._numeric.factor(values, diagonal_only=False)
            outcome = outcome if diagonal is None else self._numeric.factor(diagonal, diagonal_only=True)
            return not (outcome.regularized or outcome.broken)

        # A slightly smaller diagonal keeps a singular block from passing by its rounding errors.
        blocks = np.where(signs[rows] == signs[columns], data, 0.0)
        is_quasidefinite = is_sound(blocks, (1 - 1e-12) * whole_diagonal) and signs.all()
        is_sound(data, diagonal)  # This restores the factor.
        if is_quasidefinite:
            return f"the matrix is quasidefinite, but {ILL_CONDITIONED}"
        return "the matrix is singular or not quasidefinite; indefinite=True takes any symmetric matrix"

    def _warn_if_pivots_failed(self, what: str) -> None:
        if self.regularized_pivots and self._replaced:
            message = f"{self.regularized_pivots} pivots were replaced, so {what} describes another matrix"
        elif self.regularized_pivots:
            message = (
                f"{self.regularized_pivots} pivots have the wrong sign or are too small, so {what} may be inaccurate"
            )
        else:
            return
        warn(message)

    def _factor(self, data: Array, matrix: Sparse | None) -> None:
        self._norm = math.nan
        self._refused = matrix is not None
        self._is_plain = False
        outcome = self._numeric.factor(data, diagonal_only=matrix is None)
        self._accept(data, matrix, outcome)
        self._record()
        self._values = data if matrix is not None else self._values
        if outcome.regularized or outcome.broken:
            self._suspect = self._values.copy(), data.copy() if matrix is None else None
        if outcome.broken:
            raise NumericalError(f"a pivot is zero, of the wrong sign or not finite: {self._why_pivots_fail()}")
        self._norm = outcome.norm
        self._is_plain = not outcome.regularized
        self._remedies.start_anew(outcome.norm)

    def _accept(self, data: Array, matrix: Sparse | None, outcome: Outcome) -> None:
        """Raise for values that the back end has found suspect in passing, if they are indeed."""
        if not math.isfinite(outcome.norm):
            if matrix is None:
                as_shape(data, data.shape, "the diagonal", finite=True)
            require_finite(matrix, "the matrix")
        if matrix is not None and (outcome.maybe_asymmetric or self._lopsided):
            require_symmetric(sp.csc_array(matrix), "the matrix")
        self._refused = False
        self.regularized_pivots = outcome.regularized
        self._replaced = outcome.replaced

    def _record(self, scale: Array | None = None) -> None:
        """Store the matrix if a recording is on. That of an indefinite factor has been multiplied by its `scale`."""
        self._recorded = None
        if (recorder := active_recorder()) is not None:
            rows, columns, values = self._numeric.matrix_entries()
            values = values if scale is None else values / (scale[rows] * scale[columns])
            self._series = self._series or Series(self.shape[0], rows, columns, self._structure)
            self._recorded = self._series.record(recorder, values, scale is not None, self.static_regularization)

    def _require_factored(self) -> None:
        if math.isnan(self._norm):
            raise NumericalError("the last factorization failed; refactor first")
