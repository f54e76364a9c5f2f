"""The strips beside a spy plot: the stages of the indices, and the separators."""

import numpy as np

from treekkt.plots.figures import stage_colours
from treekkt.runtime.arrays import Array

SEPARATOR_COLOUR = "#8c1d5b"
# A strip has so many bands along it and cells across it.
_BANDS, _CELLS = 200, 48
# With more changes than this it is smoothed, over so many bands.
_MOST_CHANGES, _SMOOTHING = 20, 4


def stage_strip(stage: Array, stages: int) -> Array:
    """An upright image. Across each band the stages lie side by side, each as wide as its share.

    So stages that alternate quickly give steady stripes, where a mean colour would suggest a stage that is not there.
    """
    shares = _shares(stage % (stages + 1), stages + 1)
    cells = (np.arange(_CELLS) + 0.5) / _CELLS
    return stage_colours(stages)[[np.searchsorted(np.cumsum(band)[:-1], cells) for band in shares]]


def separator_strip(is_separator: Array) -> Array:
    """An image of one row, darker where more indices are separators."""
    from matplotlib.colors import to_rgb

    share = _shares(is_separator.astype(int), 2)[:, 1]
    return np.asarray(1 - np.sqrt(share)[:, None] * (1 - np.array(to_rgb(SEPARATOR_COLOUR))))[None]


def _shares(labels: Array, count: int) -> Array:
    """Of each label in each band."""
    is_busy = np.count_nonzero(np.diff(labels)) > _MOST_CHANGES
    bands = min(labels.size, _BANDS if is_busy else 4 * _BANDS)
    band = np.arange(labels.size) * bands // labels.size
    counts = np.bincount(band * count + labels, minlength=bands * count).reshape(bands, count).astype(float)
    if is_busy:
        distance = np.subtract.outer(np.arange(bands), np.arange(bands))
        counts = np.exp(-0.5 * (distance / _SMOOTHING) ** 2) @ counts
    return counts / counts.sum(axis=1, keepdims=True)
