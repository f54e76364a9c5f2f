"""What the panels of a spy plot show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from treekkt.comparison.index_labels import IndexLabels
from treekkt.comparison.recursions import has_tree, is_recursion, needs_tree, recursion_factor
from treekkt.factor.recursion.block_factor import pattern_blocks, pivot_order
from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, Permuted, eliminate, parents, permuted, postordered
from treekkt.model.kkt import KKT
from treekkt.ordering.fill import flops_of
from treekkt.ordering.interface import Ordering, Target, permutation_of
from treekkt.planning.methods import order_target
from treekkt.plots.density import View, block_density, fill_density, matrix_density
from treekkt.plots.strips import Stretch, separator_ticks, stage_stretches
from treekkt.runtime.arrays import Array, invert

# It returns the entries of K and the fill in each pixel.
EntryCounter: TypeAlias = Callable[[View], tuple[Array, Array]]
Interval: TypeAlias = tuple[float, float]

# Beside stretched axes, the strips show the indices at so many evenly spaced points.
_STRIP_SAMPLES = 6000


class Raster(NamedTuple):
    """The entries of K and the fill in each pixel, and the places of the matrix that the pixel stands for."""

    entries: Array
    fill: Array
    places: Array
    extent: tuple[float, float, float, float]  # Left, right, bottom and top.

    @property
    def densest(self) -> float:
        return float((self.entries + self.fill).max())


class _Pixels(NamedTuple):
    """How the positions fall on the pixels along one axis."""

    of_position: Array  # (n) The pixel in which it is counted, or -1.
    source: Array  # For each pixel, the one whose counts it shows. A wide index is counted once, and shown in many.
    spans: Array  # For each pixel, the number of positions that it shows.
    ends: Interval


@dataclass
class Picture:
    """A principal submatrix of a reordered matrix: its rising `positions`, and the `widths` that they take, if any."""

    title: str
    permutation: Array
    positions: Array
    count: EntryCounter
    pixels: int
    labels: IndexLabels | None = None
    separators: Array | None = None
    widths: Array | None = None

    @property
    def is_stretched(self) -> bool:
        return self.widths is not None

    @cached_property
    def shown(self) -> Array:
        """The indices of K along each axis."""
        return self.permutation[self.positions]

    @cached_property
    def edges(self) -> Array:
        """The data coordinates between the rows, and between the columns."""
        return np.arange(self.positions.size + 1) if self.widths is None else np.r_[0, np.cumsum(self.widths)]

    @property
    def extent(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def sampled(self) -> Array:
        """The indices of K at even steps along an axis."""
        if self.widths is None:
            return self.shown
        points = (np.arange(_STRIP_SAMPLES) + 0.5) * self.extent / _STRIP_SAMPLES
        return self.shown[np.searchsorted(self.edges, points) - 1]

    @cached_property
    def stretches(self) -> Sequence[Stretch]:
        return () if self.labels is None else stage_stretches(self.labels.stage[self.sampled], self.labels.stages)

    @cached_property
    def ticks(self) -> Sequence[tuple[int, int]]:
        return () if self.separators is None else separator_ticks(self.separators[self.sampled])

    @cached_property
    def raster(self) -> Raster:
        return self.raster_of((0, self.extent), (0, self.extent), self.pixels)

    def raster_of(self, rows: Interval, columns: Interval, pixels: int) -> Raster:
        """Return the part between these data coordinates."""
        down = self._pixels_along(rows, pixels)
        across = down if rows == columns else self._pixels_along(columns, pixels)
        counts = self.count(View(down.source.size, across.source.size, down.of_position, across.of_position))
        entries, fill = (one[np.ix_(down.source, across.source)] for one in counts)
        return Raster(entries, fill, np.outer(down.spans, across.spans), (*across.ends, down.ends[1], down.ends[0]))

    def _pixels_along(self, interval: Interval, most: int) -> _Pixels:
        first = int(np.searchsorted(self.edges, interval[0], side="right")) - 1
        end = int(np.searchsorted(self.edges, interval[1]))
        if self.widths is None:  # No pixel is smaller than an entry.
            source = np.arange(min(most, end - first))
            pixel = np.arange(end - first) * source.size // (end - first)
            interval = first, end
        else:
            edges = (np.clip(self.edges[first : end + 1], *interval) - interval[0]) * most / (interval[1] - interval[0])
            pixel = np.minimum((edges[:-1] + edges[1:]) / 2, most - 1).astype(int)
            source = pixel[np.searchsorted(edges, np.arange(most) + 0.5) - 1]
            source[pixel] = pixel
        of_position = np.full(self.permutation.size, -1, np.int32)
        of_position[self.positions[first:end]] = pixel
        return _Pixels(of_position, source, np.bincount(pixel, minlength=source.size)[source], interval)


def matrix_counter(graph: Graph, permutation: Array) -> EntryCounter:
    matrix = permuted(graph, permutation)
    return lambda view: (matrix_density(matrix, view), np.zeros((view.height, view.width)))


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
    def lengths(self) -> Array:
        """The entries below the diagonal in each column, by position."""
        if self._blocks is None:
            return self.elimination.counts[invert(self.elimination.permutation)[self.permutation]]
        lengths = np.zeros(self._graph.size, int)
        for _, columns in pattern_blocks(self._blocks):
            lengths += np.bincount(columns, minlength=lengths.size)
        return lengths[self.permutation]

    def title(self, with_label: bool, with_flops: bool) -> str:
        blocks = "blocks" if with_label else "block factor"  # Side by side there is less room.
        name, nnz = ("L", self.elimination.nnz) if self._blocks is None else (blocks, self._blocks.nnz)
        flops = f"\n{flops_of(self.lengths):.3g} flops".replace("e+0", "e").replace("e+", "e") if with_flops else ""
        return f"{self.label}\n" * with_label + f"{name}: {nnz:,} entries{flops}"

    def count(self, view: View) -> tuple[Array, Array]:
        """Return the entries of K and the fill in each pixel."""
        if self._blocks is not None:
            return block_density(self._graph, self.permutation, view, pattern_blocks(self._blocks))
        matrix, parent = self._matrix_and_tree
        return matrix_density(matrix, view, lower=True), fill_density(matrix, parent, view, self.elimination.nnz)

    @cached_property
    def _matrix_and_tree(self) -> tuple[Permuted, Array]:
        matrix = permuted(self._graph, self.permutation)
        return matrix, parents(matrix)
