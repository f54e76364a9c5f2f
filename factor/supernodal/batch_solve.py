"""Solving with LANES identical subtrees at a time."""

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
from treekkt.factor.supernodal.batch_matrix import load_with_boundary, residual_of_batch
from treekkt.factor.supernodal.layout import BatchTask, Layout, Numbers, Solve, Workspace
from treekkt.factor.supernodal.tiles import into_lanes, out_of_lanes
from treekkt.runtime.kernel_types import LANES
from treekkt.runtime.kernels import routine
from treekkt.runtime.vectors import as_vectors


@routine
def forward_batches(layout: Layout, numbers: Numbers, task: BatchTask, solve: Solve, space: Workspace) -> None:
    """Leave ``D^-1 L^-1 b`` in `batch_forward`, and the boundary's part in the slots."""
    batches = layout.batches
    own = task.own
    start, rows, origin, size = columns_of(batches.factor_start, batches.factor_rows, task)
    clear_slots(batches, task, layout.slots.start, numbers.slot_vector)
    y = as_vectors(space.floats)[: own + task.boundary]
    clear(y[own:])
    for batch in range(batch_count(task)):
        factor = numbers.batch_factor[task.factor_at + batch * size :]
        result = numbers.batch_forward[first_vector(task, batch) :]
        if solve.start.size == 0:
            into_lanes(batches.indices, task.template, task.batch_in_template + batch, solve.right, y, space.tile)
        else:
            for column in range(own):
                look_ahead(result, column, 1)
                y[column] = result[column]
        for column in range(own):
            # y[j + 1:] -= L[j + 1:, j] y[j], and then y[j] /= D[j]
            known = y[column]
            diagonal = start[column] - origin
            look_ahead(result, column, 1)
            look_ahead(factor, diagonal, 1)
            result[column] = known / factor[diagonal]
            for at in range(diagonal + 1, start[column + 1] - origin):
                look_ahead(factor, at, 1)
                y[rows[at]] -= known * factor[at]
        hand_over(y[own:], batch_slots(batches, task, batch), layout.slots.start, numbers.slot_vector)


@routine
def backward_batches(layout: Layout, numbers: Numbers, task: BatchTask, solve: Solve, space: Workspace) -> None:
    """Solve ``L' x = y`` for the own columns. `solve.out` holds the top's x already."""
    batches = layout.batches
    own = task.own
    height = task.own + task.boundary
    is_checked = solve.check.right.size > 0
    start, rows, origin, size = columns_of(batches.factor_start, batches.factor_rows, task)
    x = as_vectors(space.floats)[:height]
    earlier = as_vectors(space.floats)[height : 2 * height]
    if is_checked:
        clear_slots(batches, task, layout.slots.start, numbers.slot_vector)
        clear_slots(batches, task, layout.slots.start, numbers.slot_terms)
    for batch in range(batch_count(task) - 1, -1, -1):
        factor = numbers.batch_factor[task.factor_at + batch * size :]
        first = first_vector(task, batch)
        y = numbers.batch_forward[first : first + height]
        gather_lanes(x[own:], solve.out, batches.original[LANES * (first + own) :])
        for column in range(own - 1, -1, -1):
            # x[j] = y[j] - L[j + 1:, j]' x[j + 1:]
            value = y[column]
            look_ahead(y, column, -1)
            for at in range(start[column + 1] - origin - 1, start[column] - origin, -1):
                look_ahead(factor, at, -1)
                value -= factor[at] * x[rows[at]]
            look_ahead(factor, start[column] - origin, -1)
            x[column] = value
        if solve.start.size > 0:
            load_with_boundary(batches, task, batch, solve.start, earlier, space.tile)
            for column in range(height):
                x[column] += earlier[column]
        out_of_lanes(batches.indices, task.template, task.batch_in_template + batch, x, solve.out, space.tile)
        if is_checked:
            residual_of_batch(layout, numbers, task, batch, solve.check, y, space)
