"""Counting the entries of K and L per pixel, without storing L."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from treekkt.ordering.etree import Permuted, parents, permuted
from treekkt.ordering.graph import Graph
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.kernel_types import Floats, Int32s
from treekkt.runtime.kernels import kernel

# Past this many entries of L, only a sample of the rows is walked.
_MOST_VISITED = 4e8


class _Image(NamedTuple):
    counts: Floats  # (side, side)
    side: int
    pixel: Int32s  # (n) Of each row or column of the reordered matrix.


def _blank_image(size: int, pixels: int) -> _Image:
    return _Image(np.zeros((pixels, pixels)), pixels, pixel_of(size, pixels))


def pixel_of(size: int, pixels: int) -> Array:
    return (np.arange(size) * pixels // size).astype(np.int32)


def matrix_density(graph: Graph, permutation: Array, pixels: int, lower: bool = False) -> Array:
    image = _blank_image(graph.size, pixels)
    _count_matrix(permuted(graph, permutation), lower, image)
    return image.counts


def fill_density(graph: Graph, permutation: Array, pixels: int, nnz: int) -> Array:
    """The entries of L that K does not have."""
    image, matrix = _blank_image(graph.size, pixels), permuted(graph, permutation)
    step = max(1, min(int(np.ceil(nnz / _MOST_VISITED)), graph.size // pixels))
    _count_fill(matrix, parents(matrix), np.full(graph.size, -1, np.int32), step, image)
    return image.counts


def block_density(
    graph: Graph, permutation: Array, pixels: int, blocks: Iterable[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Of a recursion's factor, given as rows and columns: the entries that K has, and those that it has not."""
    pixel = pixel_of(graph.size, pixels)[invert(permutation)].astype(np.int64)
    matrix, image = graph.as_matrix(), np.zeros((2, pixels * pixels))
    image[0] = np.bincount(pixel * (pixels + 1), minlength=pixels * pixels)
    for rows, columns in blocks:
        if rows.size:
            is_fill, cell = matrix[rows, columns] == 0, pixel[rows] * pixels + pixel[columns]
            image[0] += np.bincount(cell[~is_fill], minlength=pixels * pixels)
            image[1] += np.bincount(cell[is_fill], minlength=pixels * pixels)
    return image[0].reshape(pixels, pixels), image[1].reshape(pixels, pixels)


@kernel
def _count_matrix(matrix: Permuted, lower: bool, image: _Image) -> None:
    """The whole diagonal counts, stored or not."""
    indptr, indices, _, position = matrix
    counts, side, pixel = image
    for vertex in range(position.size):
        column = position[vertex]
        counts[pixel[column] * side + pixel[column]] += 1
        for at in range(indptr[vertex], indptr[vertex + 1]):
            row = position[indices[at]]
            if row > column or (row < column and not lower):
                counts[pixel[row] * side + pixel[column]] += 1


@kernel
def _count_fill(matrix: Permuted, parent: Int32s, seen: Int32s, step: int, image: _Image) -> None:
    """Row i of L lies on the paths of the elimination tree from the entries of row i of K up to i.

    One row in `step` is walked, and counts that many times. `parent` and `seen`, which comes in as -1, have size n.
    """
    indptr, indices, order, position = matrix
    for row in range(order.size - 1, -1, -step):
        line = image.counts[image.pixel[row] * image.side :]
        first, end = indptr[order[row]], indptr[order[row] + 1]
        seen[row] = row
        for at in range(first, end):
            seen[position[indices[at]]] = row
        for at in range(first, end):
            if position[indices[at]] < row:
                column = parent[position[indices[at]]]
                while seen[column] != row:
                    seen[column] = row
                    line[image.pixel[column]] += step
                    column = parent[column]
