"""What a factorization back end provides. All vectors are in the index order of the user's matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from treekkt.factor.backward_error import RowErrors
from treekkt.runtime.arrays import Array


class Regularization(NamedTuple):
    """The arguments `static_regularization`, `pivot_threshold` and `dynamic_regularization` of `factorize`.

    With `keeps_signs`, a pivot above the threshold stays as elimination gives it.
    """

    static: float
    threshold: float
    replacement: float
    keeps_signs: bool = False


@dataclass(frozen=True)
class FactorSettings:
    regularization: Regularization
    signs: Array
    threads: int


class Outcome(NamedTuple):
    """What one numeric factorization has met. `norm` is the largest magnitude in the matrix."""

    regularized: int
    broken: bool
    norm: float
    maybe_asymmetric: bool = False
    replaced: bool = True  # False if the `regularized` pivots could only be counted.


class Numeric(Protocol):
    """The numbers of one factor, and the operations on them. Nothing here checks its arguments."""

    def factor(self, data: Array, diagonal_only: bool) -> Outcome:
        """Factor `data`, which is the user's array of values or, with `diagonal_only`, the new diagonal."""

    def solve(self, right: Array, out: Array) -> None: ...

    def residual(self, x: Array, right: Array, out: Array, terms: Array) -> RowErrors:
        """Set ``out = right - K x`` and ``terms = |right| + |K| |x|``, in one pass."""

    def matrix_entries(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of K, with each pair of indices once. Only the values ever change."""


class Shortcuts(ABC):
    """Quicker ways to do what a `Numeric` can."""

    @abstractmethod
    def solve_block(self, right: Array, out: Array) -> None:
        """Solve for all columns of a matrix at once. Both are contiguous, by rows or by columns."""

    @abstractmethod
    def solve_checked(self, right: Array, out: Array, scratch: Array, terms: Array, start: Array | None) -> RowErrors:
        """Solve, and return what `residual` would. With the last call's `out` as `start`, refine that by a step.

        The work arrays `scratch` and `terms` must stay as they are from one such call to the next.
        """


class NumericLDL(Numeric, Protocol):
    def pivots(self) -> Array: ...

    def entries(self) -> tuple[Array, Array, Array]:
        """Return rows, columns and values of L with D on the diagonal, stored zeros included."""


class Symbolic(Protocol):
    """All that a back end works out from the pattern. It never changes, so any number of factors share it."""

    kernels: dict[str, int]  # The entries of L that each kernel takes.

    def allocate(self, settings: FactorSettings) -> NumericLDL: ...
