"""The two orders that amount to normal equations."""

import numpy as np

from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.ordering.min_degree import postordered_minimum_degree


def normal(target: Target, _options: Options) -> Ordering:
    """Order all columns first, and then the rows by minimum degree on ``A (H + D)^-1 A' + E``."""
    classes = (~target.is_column()).astype(np.int32)
    return Ordering(postordered_minimum_degree(target.graph, classes), "normal", classes)


def dual_normal(target: Target, _options: Options) -> Ordering:
    """Order all rows first, and then the columns by minimum degree on ``A' E^-1 A + H + D``."""
    classes = target.is_column().astype(np.int32)
    return Ordering(postordered_minimum_degree(target.graph, classes), "dual-normal", classes)
