"""The matrix's values in the batches: loading them, and the residual.

Where only costs and right-hand sides are random, all copies have the same entries off the diagonal. A batch keeps those
only once it has been seen to differ from its kind's model.
"""

from typing import NamedTuple

from treekkt.factor.supernodal.batch import (
    batch_count,
    batch_slots,
    clear,
    clear_slots,
    columns_of,
    first_vector,
    gather_lanes,
    hand_over,
    look_ahead,
)
from treekkt.factor.supernodal.layout import Batches, BatchTask, NewValues, Numbers, Plan, Residual, Workspace
from treekkt.factor.supernodal.tiles import into_lanes, out_of_lanes, pieces_of_batch, prefetch_tile
from treekkt.factor.supernodal.values import largest_bits
from treekkt.runtime.kernel_types import LANES, Floats, Vector, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import as_vectors, differing, flat, gather, load_tile, splat, with_bits


class BatchMatrix(NamedTuple):
    values: Vectors  # The diagonal of the `own` columns, and then the entries below it.
    own: int
    model: Floats
    has_own_values: bool


@inline
def matrix_of_batch(batches: Batches, numbers: Numbers, task: BatchTask, batch: int) -> BatchMatrix:
    first, end = batches.matrix_start[task.base], batches.matrix_start[task.base + task.own]
    size = task.own + end - first
    values = numbers.batch_matrix[task.matrix_at + batch * size :][:size]
    return BatchMatrix(values, task.own, numbers.model_matrix[first:end], numbers.has_own_values[task.batch_at + batch])


@inline
def below_diagonal(matrix: BatchMatrix, at: int) -> Vector:
    return matrix.values[matrix.own + at] if matrix.has_own_values else splat(matrix.model[at])


@inline
def _take(matrix: BatchMatrix, item: int, value: Vector) -> int:
    """Keep one vector of values. Returns the lanes in which it differs from its mirror image, or from the model."""
    at = item >> 1
    if matrix.has_own_values:
        different = differing(matrix.values[at], value) & -(item & 1)
        matrix.values[at] = value
        return different
    if at < matrix.own:
        matrix.values[at] = value
        return 0
    return differing(splat(matrix.model[at - matrix.own]), value)


@inline
def _take_all(batches: Batches, task: BatchTask, batch: int, data: Floats, matrix: BatchMatrix, tile: Vectors) -> bool:
    """Returns whether any value differs. Against the model, it stops there."""
    different, number = 0, task.batch_in_kind + batch
    count, items, positions = pieces_of_batch(batches.values.tiles, LANES, task.kind, number)
    for piece in range(count):
        prefetch_tile(data, positions, piece)
        load_tile(data, positions[LANES * piece :], tile)
        for at in range(LANES):
            different |= _take(matrix, items[LANES * piece + at], tile[at])
        if different != 0 and not matrix.has_own_values:
            return True
    count, items, positions = pieces_of_batch(batches.values.singles, 1, task.kind, number)
    for piece in range(count):
        different |= _take(matrix, items[piece], gather(data, positions[LANES * piece :]))
    return different != 0


@routine
def load_batch(
    batches: Batches, numbers: Numbers, task: BatchTask, batch: int, new: NewValues, space: Workspace
) -> None:
    """Also notes their largest magnitude, and if any differs from its mirror image."""
    values, own, model, has_own_values = matrix_of_batch(batches, numbers, task, batch)
    report, data, tile = space.report[0], new.data, space.tile
    if new.diagonal_only:
        into_lanes(batches.indices, task.kind, task.batch_in_kind + batch, data, values, tile)
    elif has_own_values or _take_all(batches, task, batch, data, BatchMatrix(values, own, model, False), tile):
        has_own_values = numbers.has_own_values[task.batch_at + batch] = True
        report.asymmetric |= _take_all(batches, task, batch, data, BatchMatrix(values, own, model, True), tile)
    report.matrix_norm = largest_bits(flat(values if has_own_values else values[:own]), report.matrix_norm)
    if batch == 0:
        report.matrix_norm = largest_bits(model, report.matrix_norm)


@routine
def residual_batches(plan: Plan, numbers: Numbers, task: BatchTask, system: Residual, space: Workspace) -> None:
    """``out = right - K x`` for the own columns; the boundary's part goes to the slots."""
    batches, report, bits = plan.batches, space.report[0], system.sign_bits
    own, height = task.own, task.own + task.boundary
    start, rows, origin, _ = columns_of(batches.matrix_start, batches.matrix_rows, task)
    clear_slots(batches, task, plan.slots.start, numbers.slot_vector)
    remainder, x = as_vectors(space.floats)[:height], as_vectors(space.floats)[height : 2 * height]
    for batch in range(batch_count(task)):
        matrix, number = matrix_of_batch(batches, numbers, task, batch), task.batch_in_kind + batch
        into_lanes(batches.indices, task.kind, number, system.x, x, space.tile)
        gather_lanes(x[own:], system.x, batches.original[LANES * (first_vector(task, batch) + own) :])
        into_lanes(batches.indices, task.kind, number, system.right, remainder, space.tile)
        clear(remainder[own:])
        report.solution_norm = largest_bits(flat(x[:own]), report.solution_norm)
        report.right_norm = largest_bits(flat(remainder[:own]), report.right_norm)
        for column in range(own):
            # An entry below the diagonal counts for its row and, mirrored, for its column.
            look_ahead(matrix.values, column, 1)
            here = with_bits(x[column], bits)
            value = remainder[column] - here * with_bits(matrix.values[column], bits)
            for at in range(start[column] - origin, start[column + 1] - origin):
                entry = with_bits(below_diagonal(matrix, at), bits)
                value -= entry * with_bits(x[rows[at]], bits)
                remainder[rows[at]] -= here * entry
            remainder[column] = value
        report.residual_norm = largest_bits(flat(remainder[:own]), report.residual_norm)
        out_of_lanes(batches.indices, task.kind, number, remainder, system.out, space.tile)
        hand_over(remainder[own:], batch_slots(batches, task, batch), plan.slots.start, numbers.slot_vector)
