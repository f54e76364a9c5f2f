"""What the panels of a spy plot show, and how one is painted."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from treekkt.comparison.index_labels import IndexLabels
from treekkt.comparison.recursions import has_tree, is_recursion, needs_tree, recursion_factor
from treekkt.factor.recursion.block_factor import pattern_blocks, pivot_order
from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, eliminate, postordered
from treekkt.model.kkt import KKT
from treekkt.ordering.interface import Ordering, Target, permutation_of
from treekkt.planning.methods import order_target
from treekkt.plots.density import block_density, fill_density, matrix_density, view_of
from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR
from treekkt.plots.strips import Stretch, draw_separators, draw_stages, separator_ticks, stage_stretches
from treekkt.plots.zoom import Detail
from treekkt.runtime.arrays import Array

# Distances from the matrix, as shares of its side. The frame stands off, or it would hide a full last row.
_FRAME, _STRIP_START, _STAGE_EDGE, _SEPARATOR_EDGE = 0.012, 0.022, 0.062, 0.045
_FRAME_STYLE: dict[str, Any] = {"fill": False, "linewidth": 0.4, "edgecolor": "0.6", "clip_on": False}


class Picture(NamedTuple):
    """The entries of K and the fill per pixel, for the indices `shown` in that order, and the two strips."""

    title: str
    shown: Array
    entries: Array
    fill: Array
    stretches: Sequence[Stretch] = ()
    ticks: Sequence[tuple[int, int]] = ()

    @property
    def densest(self) -> float:
        return float((self.entries + self.fill).max())


def with_stages(picture: Picture, labels: IndexLabels | None) -> Picture:
    if labels is None:
        return picture
    return picture._replace(stretches=stage_stretches(labels.stage[picture.shown], labels.stages))


def matrix_picture(graph: Graph, pixels: int, title: str, shown: Array) -> Picture:
    entries = matrix_density(graph, shown, view_of(np.arange(graph.size), graph.size, pixels))
    return Picture(title, shown, entries, np.zeros_like(entries))


class FactorPattern:
    """L under an ordering, or the factor of a block recursion."""

    def __init__(self, kkt: object, target: Target, method: Any, label: str | None, in_postorder: bool) -> None:
        self._graph = target.graph
        self._blocks = recursion_factor(kkt, method) if is_recursion(method) else None
        if self._blocks is not None:
            method = Ordering(pivot_order(self._blocks), method)
        self.ordering = method if isinstance(method, Ordering) else order_target(target, method)
        self.permutation = permutation_of(self.ordering, self._graph.size)
        if in_postorder and self._blocks is None and self.ordering.method != "natural":
            self.permutation, _ = postordered(self._graph, self.permutation)
        self.label = self.ordering.method if label is None else label
        if needs_tree(self.ordering.method) and isinstance(kkt, KKT) and not has_tree(kkt):
            self.label += " (no tree)"

    @cached_property
    def elimination(self) -> Elimination:
        return eliminate(self._graph, self.permutation)

    @cached_property
    def _ticks(self) -> list[tuple[int, int]]:
        separators = self.ordering.separators
        return [] if separators is None else separator_ticks(separators[self.permutation])

    def reordered(self, pixels: int) -> Picture:
        picture = matrix_picture(self._graph, pixels, f"reordered: {self.label}", self.permutation)
        return picture._replace(ticks=self._ticks)

    def whole(self, pixels: int, with_label: bool) -> Picture:
        blocks = "blocks" if with_label else "block factor"  # Side by side there is less room.
        name, nnz = ("L", self.elimination.nnz) if self._blocks is None else (blocks, self._blocks.nnz)
        title = f"{self.label}\n" * with_label + f"{name}: {nnz:,} entries"
        picture = self.detail(Detail(title, np.arange(self._graph.size), (0, 0)), pixels)
        return picture._replace(ticks=self._ticks)

    def detail(self, detail: Detail, pixels: int) -> Picture:
        graph = self._graph
        view = view_of(detail.positions, self._graph.size, pixels)
        if self._blocks is not None:
            entries, fill = block_density(graph, self.permutation, view, pattern_blocks(self._blocks))
        else:
            entries = matrix_density(graph, self.permutation, view, lower=True)
            fill = fill_density(graph, self.permutation, view, self.elimination.nnz)
        return Picture(detail.title, self.permutation[detail.positions], entries, fill)


def paint(axis: Any, picture: Picture, densest: float) -> None:
    """Draw a picture. `densest` is the count that gets the full colour. The data coordinates are positions."""
    from matplotlib.patches import Rectangle

    size = picture.shown.size
    image = _colours(picture, densest)
    # Shrinking an image without smoothing would drop entries.
    axis.imshow(image, extent=(0, size, size, 0), interpolation="antialiased" if len(image) > 250 else "none")
    frame, near, left, top = (-share * size for share in (_FRAME, _STRIP_START, _STAGE_EDGE, _SEPARATOR_EDGE))
    draw_stages(axis, picture.stretches, left, near)
    draw_separators(axis, picture.ticks, top, near)
    axis.add_patch(Rectangle((frame, frame), size - 2 * frame, size - 2 * frame, **_FRAME_STYLE))
    axis.set(xlim=(left, size - frame), ylim=(size - frame, top), xticks=[], yticks=[], aspect="equal", frame_on=False)


def _colours(picture: Picture, densest: float) -> Array:
    """Return the pixels' colours: darker where denser, on a logarithmic scale that keeps a single entry visible."""
    from matplotlib.colors import to_rgb

    total = picture.entries + picture.fill
    is_exact = len(total) == picture.shown.size
    # Pixels that hold an index more than others must not look darker.
    spans = np.bincount(np.arange(picture.shown.size) * len(total) // picture.shown.size)
    evened = total * spans.max() ** 2 / np.outer(spans, spans)
    density = 1.0 if is_exact else np.minimum(np.log1p(evened) / np.log1p(max(densest, 1)), 1)
    share = picture.fill / np.maximum(total, 1)
    ink = share[..., None] * to_rgb(FILL_COLOUR) + (1 - share[..., None]) * to_rgb(ENTRY_COLOUR)
    # The faintest entry of K stays darker than the densest fill, so that greyscale tells them apart.
    strength = np.where(total > 0, 1 - (0.35 + 0.1 * share) * (1 - density), 0)
    return np.clip(1 - (1 - ink) * strength[..., None], 0, 1)
