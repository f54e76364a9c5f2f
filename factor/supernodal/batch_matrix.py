"""The matrix's values in the batches: loading them, and the residual.

Where only costs and right-hand sides are random, all copies have the same entries off the diagonal. A batch keeps those
only once it has been seen to differ from its template's model.
"""

from typing import NamedTuple

from treekkt.factor.backward_error import TINY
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
from treekkt.factor.supernodal.layout import Batches, BatchTask, Layout, NewValues, Numbers, Residual, Workspace
from treekkt.factor.supernodal.tiles import into_lanes, out_of_lanes, pieces_of_batch, prefetch_piece
from treekkt.factor.supernodal.values import largest_bits
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Vector, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import (
    any_negative,
    as_vectors,
    differing,
    flat,
    gather,
    larger_magnitude,
    largest_lane_bits,
    load_tile,
    magnitude,
    splat,
)


class BatchMatrix(NamedTuple):
    diagonal: Vectors
    below: Vectors  # It is not touched while the batch has the model's values, and so takes no memory.
    model: Floats
    has_own_values: bool


@inline
def matrix_of_batch(batches: Batches, numbers: Numbers, task: BatchTask, batch: int) -> BatchMatrix:
    first = batches.matrix_start[task.base]
    end = batches.matrix_start[task.base + task.own]
    diagonal = numbers.batch_diagonal[task.diagonal_at + batch * task.own :][: task.own]
    below = numbers.batch_matrix[task.matrix_at + batch * (end - first) :][: end - first]
    return BatchMatrix(diagonal, below, numbers.model_matrix[first:end], numbers.has_own_values[task.batch_at + batch])


@inline
def below_diagonal(matrix: BatchMatrix, at: int) -> Vector:
    return matrix.below[at] if matrix.has_own_values else splat(matrix.model[at])


@inline
def _take(matrix: BatchMatrix, item: int, value: Vector) -> int:
    """Keep one vector of values. Return the lanes in which it differs from its mirror image, or from the model."""
    at = item >> 1
    if at < matrix.diagonal.size:
        matrix.diagonal[at] = value
        return 0
    at -= matrix.diagonal.size
    if matrix.has_own_values and not item & 1:
        matrix.below[at] = value
        return 0
    return differing(below_diagonal(matrix, at), value)


@inline
def _single(data: Floats, places: Int32s, tile: Vectors) -> Vector:
    if not any_negative(places):
        return gather(data, places)
    for lane in range(LANES):  # A diagonal entry need not be stored.
        flat(tile)[lane] = data[places[lane]] if places[lane] >= 0 else 0.0
    return tile[0]


@inline
def _take_all(batches: Batches, task: BatchTask, batch: int, data: Floats, matrix: BatchMatrix, tile: Vectors) -> bool:
    """Load all values of a batch, and return whether any differs. Against the model, it stops at the first."""
    different = 0
    number = task.batch_in_template + batch
    count, items, positions = pieces_of_batch(batches.values.tiles, LANES, task.template, number)
    for piece in range(count):
        prefetch_piece(data, positions, LANES, piece)
        load_tile(data, positions[LANES * piece :], tile)
        for at in range(LANES):
            different |= _take(matrix, items[LANES * piece + at], tile[at])
        if different != 0 and not matrix.has_own_values:
            return True
    count, items, positions = pieces_of_batch(batches.values.singles, 1, task.template, number)
    for piece in range(count):
        prefetch_piece(data, positions, 1, piece)
        different |= _take(matrix, items[piece], _single(data, positions[LANES * piece :], tile))
    return different != 0


@routine
def load_batch(
    batches: Batches, numbers: Numbers, task: BatchTask, batch: int, new: NewValues, space: Workspace
) -> None:
    """Load a batch's values. Note their largest magnitude, and whether any differs from its mirror image."""
    diagonal, below, model, has_own_values = matrix_of_batch(batches, numbers, task, batch)
    report = space.report[0]
    data = new.data
    tile = space.tile
    if new.diagonal_only:
        into_lanes(batches.indices, task.template, task.batch_in_template + batch, data, diagonal, tile)
    elif has_own_values or _take_all(batches, task, batch, data, BatchMatrix(diagonal, below, model, False), tile):
        for at in range(below.size):  # They are filled out of order, which the processor cannot foresee.
            look_ahead(below, at, 1)
        has_own_values = numbers.has_own_values[task.batch_at + batch] = True
        report.asymmetric |= _take_all(batches, task, batch, data, BatchMatrix(diagonal, below, model, True), tile)
    report.matrix_norm = largest_bits(flat(diagonal), report.matrix_norm)
    if has_own_values:
        report.matrix_norm = largest_bits(flat(below), report.matrix_norm)
    if batch == 0:
        report.matrix_norm = largest_bits(model, report.matrix_norm)


@routine
def residual_of_batch(
    layout: Layout,
    numbers: Numbers,
    task: BatchTask,
    batch: int,
    system: Residual,
    remainder: Vectors,
    space: Workspace,
) -> None:
    """Set ``remainder = right - K x`` for the x in `space.floats`, and report the errors of the own rows.

    Their terms are left in the third part of `space.floats`. The boundary's parts of both go to the slots.
    """
    batches = layout.batches
    own = task.own
    height = own + task.boundary
    start, rows, origin, _ = columns_of(batches.matrix_start, batches.matrix_rows, task)
    matrix = matrix_of_batch(batches, numbers, task, batch)
    x = as_vectors(space.floats)
    terms = x[2 * height : 3 * height]
    ratio = weighted_terms = weighted_right = splat(0.0)

    into_lanes(batches.indices, task.template, task.batch_in_template + batch, system.right, remainder, space.tile)
    for column in range(own):
        terms[column] = magnitude(remainder[column])
        weighted_right = larger_magnitude(weighted_right, x[column] * remainder[column])
    clear(remainder[own:])
    clear(terms[own:])

    for column in range(own):
        # An entry below the diagonal counts for its row and, mirrored, for its column.
        look_ahead(matrix.diagonal, column, 1)
        here = x[column]
        term = here * matrix.diagonal[column]
        value = remainder[column] - term
        total = terms[column] + magnitude(term)
        for at in range(start[column] - origin, start[column + 1] - origin):
            if matrix.has_own_values:
                look_ahead(matrix.below, at, 1)
            entry = below_diagonal(matrix, at)
            row = rows[at]
            term = entry * x[row]
            value -= term
            total += magnitude(term)
            term = entry * here
            remainder[row] -= term
            terms[row] += magnitude(term)
        remainder[column] = value
        terms[column] = total
        ratio = larger_magnitude(ratio, value / (total + TINY))
        weighted_terms = larger_magnitude(weighted_terms, here * total)

    report = space.report[0]
    report.ratio = max(report.ratio, largest_lane_bits(ratio))
    report.weighted_terms = max(report.weighted_terms, largest_lane_bits(weighted_terms))
    report.weighted_right = max(report.weighted_right, largest_lane_bits(weighted_right))
    slots = batch_slots(batches, task, batch)
    hand_over(remainder[own:], slots, layout.slots.start, numbers.slot_vector)
    hand_over(terms[own:], slots, layout.slots.start, numbers.slot_terms)


@inline
def load_with_boundary(
    batches: Batches, task: BatchTask, batch: int, source: Floats, x: Vectors, tile: Vectors
) -> None:
    into_lanes(batches.indices, task.template, task.batch_in_template + batch, source, x, tile)
    gather_lanes(x[task.own :], source, batches.original[LANES * (first_vector(task, batch) + task.own) :])


@routine
def residual_batches(layout: Layout, numbers: Numbers, task: BatchTask, system: Residual, space: Workspace) -> None:
    """Fill in the residual and the terms of the own columns; the boundary's parts go to the slots."""
    batches = layout.batches
    height = task.own + task.boundary
    clear_slots(batches, task, layout.slots.start, numbers.slot_vector)
    clear_slots(batches, task, layout.slots.start, numbers.slot_terms)
    work = as_vectors(space.floats)
    x, remainder, terms = work[:height], work[height : 2 * height], work[2 * height : 3 * height]
    for batch in range(batch_count(task)):
        load_with_boundary(batches, task, batch, system.x, x, space.tile)
        residual_of_batch(layout, numbers, task, batch, system, remainder, space)
        out_of_lanes(batches.indices, task.template, task.batch_in_template + batch, remainder, system.out, space.tile)
        out_of_lanes(batches.indices, task.template, task.batch_in_template + batch, terms, system.terms, space.tile)
