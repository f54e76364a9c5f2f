"""The bounds of a problem as the solvers take them, and the sizes that they suggest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Array, plain
from treekkt.runtime.kernel_types import Floats
from treekkt.solver_base.communicator import SharedIndices
from treekkt.solver_base.control import SOLVER


class LowerAndUpper(NamedTuple):
    lower: Floats
    upper: Floats


def without_huge(lower: Array, upper: Array) -> LowerAndUpper:
    """Return bounds in which a huge one is absent, unless it fixes the value. They are copied only if there is one."""
    is_low = (lower <= -SOLVER.infinite_bound) & (lower != -np.inf)
    is_high = (upper >= SOLVER.infinite_bound) & (upper != np.inf)
    if is_low.any() or is_high.any():
        is_free = lower != upper
        lower, upper = np.where(is_low & is_free, -np.inf, lower), np.where(is_high & is_free, np.inf, upper)
    return LowerAndUpper(plain(lower, float), plain(upper, float))


def bounds_of(problem: Equivalent) -> LowerAndUpper:
    """Return new arrays with the bounds of the columns and then of the rows, without the huge ones."""
    return without_huge(*map(np.concatenate, ((problem.lower, problem.row_lower), (problem.upper, problem.row_upper))))


def unit_bounds(parts: Sequence[LowerAndUpper], indices: SharedIndices) -> tuple[Array, Array]:
    """Return the magnitudes that may set a unit, and the index of each. The `parts` cover all indices in turn.

    A column is often fixed at a solver's 1e-9 for 0, so such count only if nothing else does.
    """
    found = []
    first = 0
    for lower, upper in parts:
        for bound in (lower, upper):
            at = np.flatnonzero(np.isfinite(bound) & (bound != 0))
            found.append((np.abs(bound[at]), first + at, (first + at >= indices.width) | (lower[at] != upper[at])))
        first += lower.size
    sizes, owner, counts = map(np.concatenate, zip(*found, strict=True))
    return (sizes[counts], owner[counts]) if indices.comm.largest(bool(counts.any()))[0] else (sizes, owner)


def residue_of(sizes: Array, indices: SharedIndices) -> float:
    """Return the size up to which a bound may be what rounding has left of a zero. One number alone sets no unit."""
    largest, minus_least = indices.comm.largest(sizes.max(initial=0), -sizes.min(initial=np.inf))
    return SOLVER.residue * (min(largest, 1.0) if largest > -minus_least else 1.0)
