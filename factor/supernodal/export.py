"""Reading K, L and D out of the three kernels. Rows and columns come as indices of the matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from treekkt.factor.supernodal.layout import Batches, Numbers, Panels, ShortColumns
from treekkt.runtime.arrays import Array, ranges
from treekkt.runtime.kernel_types import LANES
from treekkt.runtime.vectors import batches_for


def batched_entries(batches: Batches, factor: Array) -> list[tuple[Array, Array, Array]]:
    """Return rows, columns and values of L, with D on the diagonal, task by task."""
    parts = []
    for start, rows, index, values in _tasks_by_copy(batches, factor):
        columns = np.repeat(np.arange(start.size - 1), np.diff(start))
        parts.append((index[:, rows].ravel(), index[:, columns].ravel(), values.ravel()))
    return parts


def batched_pivot_places(batches: Batches) -> tuple[Array, Array]:
    """Return the indices that lie in batches, and where their pivots are in `batch_factor`."""
    indices = [np.empty(0, np.intp)]
    places = [np.empty(0, np.intp)]
    for base, own, boundary, copies, index_at, factor_at in _shapes(batches):
        start = batches.factor_start[base : base + own + 1] - batches.factor_start[base]
        batch, lane = np.divmod(np.arange(copies)[:, None], LANES)
        indices.append(_by_copy(batches.original, index_at, own + boundary, copies)[:, :own].ravel())
        places.append((LANES * (factor_at + batch * start[-1] + start[:-1]) + lane).ravel())
    return np.concatenate(indices), np.concatenate(places)


class BatchedMatrix(NamedTuple):
    """The entries of K that lie in batches, and where their values are."""

    rows: Array
    columns: Array
    place: Array  # In `batch_diagonal`, or else in `batch_matrix`.
    batch: Array  # If this one has no values of its own,
    model_place: Array  # the value is here in `model_matrix`. That is -1 on the diagonal, which every batch keeps.


def batched_matrix(batches: Batches) -> BatchedMatrix:
    parts = [np.empty((5, 0), np.intp)]
    where = batches.tasks[:][["diagonal_at", "matrix_at", "batch_at"]].tolist()
    for shape, (diagonal_at, matrix_at, batch_at) in zip(_shapes(batches), where, strict=True):
        base, own, boundary, copies, index_at, _ = shape
        start = batches.matrix_start[base : base + own + 1]
        diagonal = np.arange(own)
        rows = np.r_[diagonal, batches.matrix_rows[start[0] : start[-1]]]
        columns = np.r_[diagonal, np.repeat(diagonal, np.diff(start))]
        index = _by_copy(batches.original, index_at, own + boundary, copies)
        batch, lane = np.divmod(np.arange(copies)[:, None], LANES)
        below = np.arange(rows.size - own)
        place = LANES * np.c_[diagonal_at + batch * own + diagonal, matrix_at + batch * below.size + below] + lane
        model_place = np.r_[np.full(own, -1), start[0] : start[-1]]
        fields = np.broadcast_arrays(index[:, rows], index[:, columns], place, batch_at + batch, model_place)
        parts.append(np.reshape(fields, (5, -1)))
    return BatchedMatrix(*np.concatenate(parts, axis=1))


def batched_values(matrix: BatchedMatrix, numbers: Numbers) -> Array:
    values = np.append(numbers.model_matrix, 0)[matrix.model_place]
    is_diagonal = matrix.model_place < 0
    is_own = numbers.has_own_values[matrix.batch] & ~is_diagonal
    values[is_diagonal] = numbers.batch_diagonal[matrix.place[is_diagonal]]
    values[is_own] = numbers.batch_matrix[matrix.place[is_own]]
    return values


def _shapes(batches: Batches) -> list[tuple[int, ...]]:
    return list(batches.tasks[:][["base", "own", "boundary", "copies", "index_at", "factor_at"]].tolist())


def _tasks_by_copy(batches: Batches, factor: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield for each task its template's column starts and rows, and its indices and values by subtree."""
    for base, own, boundary, copies, index_at, factor_at in _shapes(batches):
        start = batches.factor_start[base : base + own + 1]
        rows = batches.factor_rows[start[0] : start[-1]]
        index = _by_copy(batches.original, index_at, own + boundary, copies)
        yield start - start[0], rows, index, _by_copy(factor, factor_at, rows.size, copies)


def _by_copy(vectors: Array, start: int, items: int, copies: int) -> Array:
    count = batches_for(copies)
    block = vectors[LANES * start : LANES * (start + count * items)].reshape(count, items, LANES)
    return block.transpose(0, 2, 1).reshape(count * LANES, items)[:copies]


def short_entries(short: ShortColumns, factor: Array) -> tuple[Array, Array, Array]:
    """Return rows, columns and values of L, with D on the diagonal."""
    return short.rows, np.repeat(short.rows[short.start[:-1]], np.diff(short.start)), factor[: short.rows.size]


def short_pivot_places(short: ShortColumns) -> tuple[Array, Array]:
    return short.rows[short.start[:-1]], short.start[:-1]


def panel_entries(panels: Panels, factor: Array) -> tuple[Array, Array, Array]:
    """Return rows, columns and values of L, with D on the diagonal."""
    panel, step, diagonal = _diagonal_positions(panels)
    first = panels.row_start[panel] + step
    length = np.diff(panels.row_start)[panel] - step
    return panels.rows[ranges(first, length)], np.repeat(panels.rows[first], length), factor[ranges(diagonal, length)]


def panel_pivot_places(panels: Panels) -> tuple[Array, Array]:
    panel, step, diagonal = _diagonal_positions(panels)
    return panels.rows[panels.row_start[panel] + step], diagonal


def held_block(panels: Panels, factor: Array) -> Array:
    """Return the lower triangle of the Schur complement that the panels from `active` on hold. It must be full."""
    first = panels.first[panels.active :] - panels.first[panels.active]
    size = first[-1]
    block = np.zeros((size, size))
    for left, right, start in zip(first, first[1:], panels.factor_start[panels.active :], strict=False):
        block[left:, left:right] = factor[start : start + (size - left) * (right - left)].reshape(right - left, -1).T
    return np.tril(block)


def _diagonal_positions(panels: Panels) -> tuple[Array, Array, Array]:
    """Return for each column its panel, its number within that, and where its pivot lies."""
    width = np.diff(panels.first)
    panel = np.repeat(np.arange(width.size), width)
    step = ranges(0, width)
    return panel, step, panels.factor_start[panel] + step * (np.diff(panels.row_start)[panel] + 1)
