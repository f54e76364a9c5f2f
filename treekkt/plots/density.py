"""Counting the entries of K and L per pixel, without storing L."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Permuted, parents, permuted
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.kernel_types import Floats, Int32s
from treekkt.runtime.kernels import kernel

# Past this many entries of L, only a sample of the rows is walked.
_MOST_VISITED = 4e8


class View(NamedTuple):
    """The square image of a principal submatrix."""

    side: int
    pixel: Int32s  # (n) Of each row or column of the reordered matrix; -1 if it is not shown.


def view_of(shown: Array, size: int, pixels: int) -> View:
    """Return the pixels for a part of the matrix.

    `shown` are rising positions in the reordered matrix. No pixel is smaller than an entry.
    """
    side = min(pixels, shown.size)
    pixel = np.full(size, -1, np.int32)
    pixel[shown] = np.arange(shown.size) * side // shown.size
    return View(side, pixel)


def matrix_density(graph: Graph, permutation: Array, view: View, lower: bool = False) -> Array:
    counts = np.zeros((view.side, view.side))
    _count_matrix(permuted(graph, permutation), lower, view, counts)
    return counts


def fill_density(graph: Graph, permutation: Array, view: View, nnz: int) -> Array:
    """Return the entries of L that K does not have."""
    counts = np.zeros((view.side, view.side))
    matrix = permuted(graph, permutation)
    rows = np.flatnonzero(view.pixel >= 0)[::-1]
    step = max(1, min(int(np.ceil(min(nnz, rows.size * graph.size) / _MOST_VISITED)), rows.size // view.side))
    walk = _Walk(rows[::step].astype(np.int32), parents(matrix), np.full(graph.size, -1, np.int32))
    _count_fill(matrix, walk, view, counts)
    return step * counts


def block_density(
    graph: Graph, permutation: Array, view: View, blocks: Iterable[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return the entries per pixel of a recursion's factor: those that K has, and those that it has not."""
    side = view.side
    pixel = view.pixel[invert(permutation)].astype(np.int64)
    matrix = graph.as_matrix()
    image = np.zeros((2, side * side))
    image[0] = np.bincount(pixel[pixel >= 0] * (side + 1), minlength=side * side)
    for all_rows, all_columns in blocks:
        is_shown = (pixel[all_rows] >= 0) & (pixel[all_columns] >= 0)
        if is_shown.any():
            rows = all_rows[is_shown]
            columns = all_columns[is_shown]
            is_fill = matrix[rows, columns] == 0
            cell = pixel[rows] * side + pixel[columns]
            image[0] += np.bincount(cell[~is_fill], minlength=side * side)
            image[1] += np.bincount(cell[is_fill], minlength=side * side)
    return image[0].reshape(side, side), image[1].reshape(side, side)


class _Walk(NamedTuple):
    rows: Int32s  # Those to be walked, falling.
    parent: Int32s  # (n)
    seen: Int32s  # (n) The last row that has met each column; -1 at the start.


@kernel
def _count_matrix(matrix: Permuted, lower: bool, view: View, counts: Floats) -> None:
    """Count the entries of K in each pixel. The whole diagonal counts, stored or not. `counts` is (side, side)."""
    indptr, indices, _, position = matrix
    side, pixel = view
    for vertex in range(position.size):
        column = position[vertex]
        if pixel[column] < 0:
            continue
        counts[pixel[column] * side + pixel[column]] += 1
        for at in range(indptr[vertex], indptr[vertex + 1]):
            row = position[indices[at]]
            if pixel[row] >= 0 and (row > column or (row < column and not lower)):
                counts[pixel[row] * side + pixel[column]] += 1


@kernel
def _count_fill(matrix: Permuted, walk: _Walk, view: View, counts: Floats) -> None:
    """Count the entries of L in each pixel.

    Row i of L lies on the paths of the elimination tree from the entries of row i of K up to i.
    """
    indptr, indices, order, position = matrix
    rows, parent, seen = walk
    for turn in range(rows.size):
        row = rows[turn]
        line = counts[view.pixel[row] * view.side :]
        first, end = indptr[order[row]], indptr[order[row] + 1]
        seen[row] = row
        for at in range(first, end):
            seen[position[indices[at]]] = row
        for at in range(first, end):
            if position[indices[at]] < row:
                column = parent[position[indices[at]]]
                while seen[column] != row:
                    seen[column] = row
                    if view.pixel[column] >= 0:
                        line[view.pixel[column]] += 1
                    column = parent[column]
