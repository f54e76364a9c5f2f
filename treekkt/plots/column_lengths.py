"""The columns of L as squares, sorted by length: their width is the entries, and their area the flops."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from treekkt.plots.figures import SMALL_SIZE
from treekkt.runtime.arrays import Array

# Where the drawing stands beneath its panel, in shares of that panel: the left and lower edge, width and height.
BENEATH = (0.058, -0.5, 0.927, 0.38)


def draw_column_lengths(axes: Sequence[Any], lengths: Sequence[Array], colours: Sequence[str]) -> None:
    """Draw the `lengths` of each factor into its Axes, all on one scale."""
    from matplotlib.ticker import EngFormatter, MaxNLocator

    widest = max(1, *(int(one.sum(dtype=np.int64)) for one in lengths))
    longest = max(1, *(int(one.max()) for one in lengths))
    for axis, own, colour in zip(axes, lengths, colours, strict=True):
        columns = np.bincount(own)[::-1]
        heights = np.arange(columns.size)[::-1]
        edges = np.r_[0, np.cumsum(heights * columns)]
        axis.stairs(heights, edges, fill=True, color=colour, alpha=0.8, linewidth=0)
        axis.set(xlim=(0, widest), ylim=(0, 1.05 * longest))
        axis.set_xlabel("width: entries; area: flops", fontsize=SMALL_SIZE, labelpad=2)
        for scale in (axis.xaxis, axis.yaxis):
            scale.set_major_locator(MaxNLocator(3, integer=True))
            scale.set_major_formatter(EngFormatter(sep=""))
        axis.tick_params(labelsize=SMALL_SIZE, length=2, pad=1.5, labelleft=axis is axes[0])
        axis.spines[["top", "right"]].set_visible(False)
        if axis is axes[0]:
            axis.set_ylabel("column length", fontsize=SMALL_SIZE, labelpad=2)
