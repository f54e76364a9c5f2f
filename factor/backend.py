"""What a factorization back end provides. All vectors are in the index order of the user's matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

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

    def residual(self, x: Array, right: Array, out: Array) -> tuple[float, float, float]:
        """Set ``out = right - K x``; return the largest magnitudes in `out`, `x` and `right`."""

    def magnitudes(self, x: Array) -> Array:
        """``|K| |x|``"""


class Shortcuts(ABC):
    """Quicker ways to do what a `Numeric` can."""

    @abstractmethod
    def solve_block(self, right: Array, out: Array) -> None:
        """Solve for all columns of a matrix at once. Both are contiguous, by rows or by columns."""

    @abstractmethod
    def solve_checked(
        self, right: Array, out: Array, scratch: Array, start: Array | None
    ) -> tuple[float, float, float]:
        """`solve`, and return what `residual` would. With the last call's `out` as `start`, refine that by a step."""


class NumericLDL(Numeric, Protocol):
    def pivots(self) -> Array: ...

    def entries(self) -> tuple[Array, Array, Array]:
        """Return rows, columns and values of L with D on the diagonal, stored zeros included."""


class Symbolic(Protocol):
    """All that a back end works out from the pattern. It never changes, so any number of factors share it."""

    kernels: dict[str, int]  # The entries of L that each kernel takes.

    def allocate(self, settings: FactorSettings) -> NumericLDL: ...
