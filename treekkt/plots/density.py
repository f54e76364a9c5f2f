"""Counting the entries of K and L per pixel, without storing L."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Permuted
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.kernel_types import Floats, Int32s
from treekkt.runtime.kernels import kernel

# Past this many entries of L, only a sample of the rows is walked.
_MOST_VISITED = 4e8


class View(NamedTuple):
    """The pixel of each row and each column of the reordered matrix; -1 for one that is not shown."""

    height: int
    width: int
    row: Int32s  # (n)
    column: Int32s  # (n)


def matrix_density(matrix: Permuted, view: View, lower: bool = False) -> Array:
    counts = np.zeros((view.height, view.width))
    _count_matrix(matrix, lower, view, counts)
    return counts


def fill_density(matrix: Permuted, parent: Array, view: View, nnz: int) -> Array:
    """Return the entries of L that K does not have. `parent` is the elimination tree."""
    counts = np.zeros((view.height, view.width))
    rows = np.flatnonzero(view.row >= 0).astype(np.int32)
    pixel = view.row[rows]
    step = max(1, int(np.ceil(min(nnz, rows.size * parent.size) / _MOST_VISITED)))
    # Each line of pixels is sampled from its last row on, so that none stays empty.
    in_line = np.bincount(pixel, minlength=view.height)
    is_walked = (np.cumsum(in_line)[pixel] - 1 - np.arange(rows.size)) % step == 0
    walk = _Walk(rows[is_walked][::-1].copy(), parent, np.full(parent.size, -1, np.int32))
    _count_fill(matrix, walk, view, counts)
    return counts * (in_line / np.maximum(np.ceil(in_line / step), 1))[:, None]


def block_density(
    graph: Graph, permutation: Array, view: View, blocks: Iterable[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return the entries per pixel of a recursion's factor: those that K has, and those that it has not."""
    row_pixel, column_pixel = (pixel[invert(permutation)].astype(np.int64) for pixel in (view.row, view.column))
    matrix = graph.as_matrix()
    image = np.zeros((2, view.height * view.width))
    on_diagonal = (row_pixel * view.width + column_pixel)[(row_pixel >= 0) & (column_pixel >= 0)]
    image[0] = np.bincount(on_diagonal, minlength=image[0].size)
    for all_rows, all_columns in blocks:
        is_shown = (row_pixel[all_rows] >= 0) & (column_pixel[all_columns] >= 0)
        if is_shown.any():
            rows = all_rows[is_shown]
            columns = all_columns[is_shown]
            is_fill = matrix[rows, columns] == 0
            cell = row_pixel[rows] * view.width + column_pixel[columns]
            image[0] += np.bincount(cell[~is_fill], minlength=image[0].size)
            image[1] += np.bincount(cell[is_fill], minlength=image[0].size)
    entries, fill = image.reshape(2, view.height, view.width)
    return entries, fill


class _Walk(NamedTuple):
    rows: Int32s  # Those to be walked, falling.
    parent: Int32s  # (n)
    seen: Int32s  # (n) The last row that has met each column; -1 at the start.


@kernel
def _count_matrix(matrix: Permuted, lower: bool, view: View, counts: Floats) -> None:
    """Count the entries of K in each pixel. The whole diagonal counts, stored or not."""
    indptr, indices, _, position = matrix
    for vertex in range(position.size):
        column = position[vertex]
        if view.column[column] < 0:
            continue
        if view.row[column] >= 0:
            counts[view.row[column] * view.width + view.column[column]] += 1
        for at in range(indptr[vertex], indptr[vertex + 1]):
            row = position[indices[at]]
            if view.row[row] >= 0 and (row > column or (row < column and not lower)):
                counts[view.row[row] * view.width + view.column[column]] += 1


@kernel
def _count_fill(matrix: Permuted, walk: _Walk, view: View, counts: Floats) -> None:
    """Count the entries of L in each pixel.

    Row i of L lies on the paths of the elimination tree from the entries of row i of K up to i.
    """
    indptr, indices, order, position = matrix
    rows, parent, seen = walk
    for turn in range(rows.size):
        row = rows[turn]
        line = counts[view.row[row] * view.width :]
        first, end = indptr[order[row]], indptr[order[row] + 1]
        seen[row] = row
        for at in range(first, end):
            seen[position[indices[at]]] = row
        for at in range(first, end):
            if position[indices[at]] < row:
                column = parent[position[indices[at]]]
                while seen[column] != row:
                    seen[column] = row
                    if view.column[column] >= 0:
                        line[view.column[column]] += 1
                    column = parent[column]
