"""Solving for many right-hand sides at once, so that L is read once for all."""

from treekkt.factor.supernodal.batch import clear, columns_of
from treekkt.factor.supernodal.block import Block, move_subtree, move_top
from treekkt.factor.supernodal.layout import BatchTask, Layout, Numbers, Top, Workspace
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import as_vectors, flat


@inline
def _forward_column(column: Floats, step: int, rows: Int32s, y: Vectors, width: int) -> None:
    """``y[j + 1:] -= L[j + 1:, j] y[j]``, and then ``y[j] /= D[j]``. ``column[::step]`` is D[j] and L below it."""
    inverse = 1 / column[0]
    for part in range(0, width, 2):
        pair = y[part:]
        one, other = pair[width * rows[0]], pair[width * rows[0] + 1]
        pair[width * rows[0]] = one * inverse
        pair[width * rows[0] + 1] = other * inverse
        for at in range(1, rows.size):
            entry = column[step * at]
            place = width * rows[at]
            pair[place] -= one * entry
            pair[place + 1] -= other * entry


@inline
def _backward_column(column: Floats, step: int, rows: Int32s, x: Vectors, width: int) -> None:
    """``x[j] -= L[j + 1:, j]' x[j + 1:]``"""
    for part in range(0, width, 2):
        pair = x[part:]
        one, other = pair[width * rows[0]], pair[width * rows[0] + 1]
        for at in range(rows.size - 1, 0, -1):
            entry = column[step * at]
            place = width * rows[at]
            one -= pair[place] * entry
            other -= pair[place + 1] * entry
        pair[width * rows[0]] = one
        pair[width * rows[0] + 1] = other


@routine
def substitute_batches(
    layout: Layout, numbers: Numbers, task: BatchTask, block: Block, is_forward: bool, space: Workspace
) -> None:
    """Do one half of the solve for the task's subtrees, one after another."""
    batches = layout.batches
    own = task.own
    width = block.width
    start, rows, origin, size = columns_of(batches.factor_start, batches.factor_rows, task)
    work = as_vectors(space.floats)
    boundary = work[width * own : width * (own + task.boundary)]
    for copy in range(task.copies):
        batch = copy // LANES
        lane = copy % LANES
        slot = batches.slot[task.first + copy]
        factor = flat(numbers.batch_factor[task.factor_at + batch * size :])[lane:]
        handed = block.slots[width * layout.slots.start[slot] : width * layout.slots.start[slot + 1]]
        move_subtree(batches, task, copy, block, block.right if is_forward else block.out, work, space.tile, True)
        if is_forward:
            if copy == 0 or slot != batches.slot[task.first + copy - 1]:
                clear(boundary)
            for column in range(own):
                first, end = start[column] - origin, start[column + 1] - origin
                _forward_column(factor[LANES * first :], LANES, rows[first:end], work, width)
            for at in range(handed.size):
                handed[at] = boundary[at]
        else:
            for at in range(handed.size):
                boundary[at] = handed[at]
            for column in range(own - 1, -1, -1):
                first, end = start[column] - origin, start[column + 1] - origin
                _backward_column(factor[LANES * first :], LANES, rows[first:end], work, width)
        move_subtree(batches, task, copy, block, block.out, work, space.tile, False)


@routine
def _top_column(top: Top, values: Floats, rows: Int32s, block: Block, room: Int32s, is_forward: bool) -> None:
    for at in range(rows.size):
        room[at] = top.number[rows[at]]
    if is_forward:
        _forward_column(values, 1, room[: rows.size], block.top, block.width)
    else:
        _backward_column(values, 1, room[: rows.size], block.top, block.width)


@routine
def substitute_top(layout: Layout, numbers: Numbers, block: Block, room: Int32s) -> None:
    """Do both halves of the solve on the top. The slots bring the batches' parts, and take their boundaries' values."""
    top = layout.top
    start, rows, _, _, _ = layout.short
    panels = layout.panels
    width = block.width
    move_top(top.original, block, block.right, True)
    for at in range(layout.slots.rows.size):
        for part in range(width):
            block.top[width * top.number[layout.slots.rows[at]] + part] += block.slots[width * at + part]
    count = panels.first[panels.active]
    panel = 0
    for step in range(2 * count):
        column = min(step, 2 * count - 1 - step)
        if column < panels.first[0]:
            values = numbers.short_factor[start[column] :]
            own = rows[start[column] : start[column + 1]]
        else:
            panel += (column >= panels.first[panel + 1]) - (column < panels.first[panel])
            within = column - panels.first[panel]
            own = panels.rows[panels.row_start[panel] : panels.row_start[panel + 1]]
            values = numbers.panel_factor[panels.factor_start[panel] + within * (own.size + 1) :]
            own = own[within:]
        _top_column(top, values, own, block, room, step < count)
    move_top(top.original, block, block.out, False)
    for at in range(layout.slots.rows.size):
        for part in range(width):
            block.slots[width * at + part] = block.top[width * top.number[layout.slots.rows[at]] + part]
