"""The strips beside a spy plot: the stages of the indices, and the separators. They are boxes, and so crisp."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from treekkt.plots.figures import stage_colours
from treekkt.runtime.arrays import Array

SEPARATOR_COLOUR = "#8c1d5b"
# The finest division of a strip, and how many stretches or ticks the eye can tell apart along it.
_BANDS, _MOST_STRETCHES, _MOST_TICKS = 300, 100, 70
# A stretch is mixed if no stage has this share of it. More than a few of those look like noise.
_PURE, _MOST_MIXED = 0.85, 8
# Neighbours are one stretch while their `_difference` is below this. One band of another stage is above it.
_ALIKE = 0.7 / _BANDS


class Stretch(NamedTuple):
    """The positions from `first` up to `end`, and how many of them each stage has. Global rows come last."""

    first: int
    end: int
    counts: Array


def stage_stretches(stage: Array, stages: int) -> list[Stretch]:
    """Return a few stretches, each with a steady mix of stages. There are none if the mix is the same everywhere."""
    edges = _band_edges(stage.size)
    stretches = [
        Stretch(first, end, np.bincount(stage[first:end] % (stages + 1), minlength=stages + 1))
        for first, end in pairwise(edges)
    ]
    limit = _ALIKE * stage.size
    while _is_busy(stretches := _joined(stretches, limit)):
        limit *= 2
    return [] if len(stretches) == 1 and np.count_nonzero(stretches[0].counts) > 1 else stretches


def separator_ticks(level: Array) -> list[tuple[int, int]]:
    """Return the first and end positions of ticks for the separators, from the top level down while they stay apart."""
    edges = _band_edges(level.size)
    separators = np.flatnonzero(level >= 0)
    band = np.searchsorted(edges, separators, side="right") - 1
    depth = level[separators]
    counts = np.zeros(edges.size - 1, int)
    is_marked = np.zeros(edges.size - 1, bool)
    for deepest in np.unique(depth):
        counts += np.bincount(band[depth == deepest], minlength=counts.size)
        if np.count_nonzero((counts > 0) & (counts < np.diff(edges))) > _MOST_TICKS:
            break
        is_marked = counts > 0
    ends = edges[np.flatnonzero(np.diff(is_marked, prepend=False, append=False))].tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))


def draw_stages(axis: Any, stretches: Sequence[Stretch], unit: float, left: float, right: float) -> None:
    """Draw the strip of the stages. A position is `unit` long.

    The stages of a stretch lie side by side, each as wide as its share. A mean colour would be another stage's.
    """
    boxes = []
    colours = []
    for first, end, counts in stretches:
        present = np.flatnonzero(counts)
        sides = left + (right - left) * np.cumsum([0, *counts[present]]) / counts.sum()
        boxes += [(near, far, unit * first, unit * end) for near, far in pairwise(sides)]
        colours += list(stage_colours(counts.size - 1)[present])
    _draw_boxes(axis, boxes, colours, outline=0)


def draw_separators(axis: Any, ticks: Sequence[tuple[int, int]], unit: float, top: float, bottom: float) -> None:
    """Draw a tick for each separator. The outline keeps a tick visible at any resolution."""
    boxes = [(unit * first, unit * end, top, bottom) for first, end in ticks]
    _draw_boxes(axis, boxes, SEPARATOR_COLOUR, outline=0.2)


def _draw_boxes(axis: Any, boxes: list[Any], colours: Any, outline: float) -> None:
    from matplotlib.collections import PolyCollection

    corners = [[(left, top), (right, top), (right, bottom), (left, bottom)] for left, right, top, bottom in boxes]
    drawn = PolyCollection(corners, facecolors=colours, edgecolors="face", linewidths=outline, antialiased=False)
    axis.add_collection(drawn, autolim=False)


def _band_edges(size: int) -> Array:
    return np.linspace(0, size, min(size, _BANDS) + 1).round().astype(int)


def _is_busy(stretches: list[Stretch]) -> bool:
    mixed = sum(stretch.counts.max() < _PURE * stretch.counts.sum() for stretch in stretches)
    return len(stretches) > _MOST_STRETCHES or mixed > _MOST_MIXED


def _joined(stretches: list[Stretch], limit: float) -> list[Stretch]:
    """Join the two neighbours that are most alike, again and again."""
    stretches = list(stretches)
    while len(stretches) > 1:
        difference = _difference(np.array([stretch.counts for stretch in stretches]))
        if difference[at := int(difference.argmin())] > limit:
            break
        one, other = stretches[at : at + 2]
        stretches[at : at + 2] = [Stretch(one.first, other.end, one.counts + other.counts)]
    return stretches


def _difference(counts: Array) -> Array:
    """Return Ward's criterion for each pair of neighbours: the squared error that joining them would add."""
    length = counts.sum(axis=1)
    squared = np.square(np.diff(counts / length[:, None], axis=0)).sum(axis=1)
    return np.asarray(squared * length[:-1] * length[1:] / (length[:-1] + length[1:]))
