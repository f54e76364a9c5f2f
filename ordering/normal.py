"""The two orders that amount to normal equations."""

import numpy as np

from treekkt.model.blocks import NO_BLOCKS
from treekkt.ordering.interface import Options, Ordering, Target, known_columns
from treekkt.ordering.min_degree import postordered_minimum_degree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import warn


def normal(target: Target, _options: Options) -> Ordering:
    """Order all columns first, and then the rows by minimum degree on ``A (H + D)^-1 A' + E``."""
    classes = (~_is_column(target)).astype(np.int32)
    return Ordering(postordered_minimum_degree(target.graph, classes), "normal", classes)


def dual_normal(target: Target, _options: Options) -> Ordering:
    """Order all rows first, and then the columns by minimum degree on ``A' E^-1 A + H + D``."""
    classes = _is_column(target).astype(np.int32)
    return Ordering(postordered_minimum_degree(target.graph, classes), "dual-normal", classes)


def _is_column(target: Target) -> Array:
    if (known := known_columns(target)) is not None:
        return known
    warn(f"{NO_BLOCKS}. This order takes a negative diagonal for a column, and may not give the normal equations")
    return target.is_column()
