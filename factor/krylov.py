"""Refinement by a Krylov method, for where plain steps crawl."""

import math
from collections.abc import Callable

import numpy as np

from treekkt.runtime.arrays import Array


def minimize_residual(
    x: Array,
    residual: Array,
    product: Callable[[Array], Array],
    solve: Callable[[Array, Array], None],
    is_small: Callable[[Array], bool],
    most_steps: int,
    dot: Callable[[Array, Array], float] = np.dot,
) -> bool:
    """Improve `x` and its `residual` in place, until that `is_small`. Return False if the steps run out first.

    This is GCR (Eisenstat, Elman and Schultz, 1983). `product` multiplies by the matrix, and the preconditioner
    ``solve(right, out)`` is the factor of a nearby one.
    """
    earlier: list[tuple[Array, Array]] = []
    while not is_small(residual):
        if len(earlier) == most_steps:
            return False
        solve(residual, change := np.empty(x.size))
        image = product(change)
        for earlier_change, earlier_image in earlier:  # Keep the images orthonormal.
            overlap = dot(image, earlier_image)
            change -= overlap * earlier_change
            image -= overlap * earlier_image
        length = math.sqrt(dot(image, image))
        if not 0 < length < math.inf:
            break
        earlier.append((change / length, image / length))
        along = dot(residual, image) / length**2
        x += along * change
        residual -= along * image
    return True
