"""The kernels that every thread runs. They draw tasks from one list, in which a task waits only for earlier ones.

`counters` holds the next task and the number of finished ones, each in a cache line of its own, then a flag per panel.
"""

from typing import NamedTuple

from treekkt.factor.supernodal.batch_factor import factor_batches
from treekkt.factor.supernodal.batch_matrix import residual_batches
from treekkt.factor.supernodal.batch_solve import backward_batches, forward_batches
from treekkt.factor.supernodal.block import Block
from treekkt.factor.supernodal.block_solve import substitute_batches, substitute_top
from treekkt.factor.supernodal.layout import Layout, NewValues, Numbers, Solve, Workspace
from treekkt.factor.supernodal.panel_kernels import backward_panels, factor_panel, forward_panels
from treekkt.factor.supernodal.short_kernels import backward_short_columns, factor_short_columns, forward_short_columns
from treekkt.factor.supernodal.top_matrix import add_slots, residual_of_top
from treekkt.runtime.atomics import increment, wait_for
from treekkt.runtime.kernel_types import Int64s
from treekkt.runtime.kernels import inline, kernel

NEXT, FINISHED, PANEL_FLAGS = 0, 8, 16
# The steps of a solve. The first and the fourth have a task for each of the batches' tasks, and the others one.
BATCHES_FORWARD, TOP_FORWARD, TOP_BACKWARD, BATCHES_BACKWARD, TOP_RESIDUAL, ALL_STEPS = range(6)


class Thread(NamedTuple):
    """What a thread is given. One that is `alone` sets the counters to zero itself, which saves small calls time."""

    layout: Layout
    numbers: Numbers
    counters: Int64s
    space: Workspace
    alone: bool


@inline
def _begin(thread: Thread, counters: int) -> None:
    for at in range(counters if thread.alone else 0):
        thread.counters[at] = 0
    report = thread.space.report[0]
    report.regularized = report.broken = report.asymmetric = report.matrix_norm = 0
    report.ratio = report.weighted_terms = report.weighted_right = 0


@kernel
def factor_tasks(thread: Thread, new: NewValues) -> None:
    """Factor: run the batch tasks, those of the short columns, and then the panel tasks."""
    layout, numbers, counters, space, _ = thread
    _begin(thread, counters.size)
    batched = layout.batches.tasks.size
    below_panels = batched + layout.short.place_start.size - 1
    while True:
        task = increment(counters, NEXT)
        if task >= below_panels + layout.panels.tasks.size:
            return
        if task < batched:
            factor_batches(layout, numbers, layout.batches.tasks[task], new, space)
        elif task < below_panels:  # The last has the columns above the others.
            wait_for(counters, FINISHED, task if task == below_panels - 1 else batched)
            factor_short_columns(layout, numbers, task - batched, new, space.report[0])
        else:
            wait_for(counters, FINISHED, below_panels)
            run = layout.panels.tasks[task - below_panels]
            for number in range(run.first, run.end):
                factor_panel(layout, numbers, number, new, space, counters[PANEL_FLAGS:])
        increment(counters, FINISHED)


@inline
def _first_task(step: int, count: int) -> int:
    return step + (count - 1) * ((step > BATCHES_FORWARD) + (step > BATCHES_BACKWARD))


@inline
def _top_forward(layout: Layout, numbers: Numbers, solve: Solve, space: Workspace) -> None:
    index = layout.top.ascending
    right = solve.right
    out = solve.out
    # Where the top is much of the matrix, a plain copy is quicker. The batches overwrite their part later.
    if 4 * index.size > out.size:
        for at in range(out.size):
            out[at] = right[at]
    else:
        for column in range(index.size):
            out[index[column]] = right[index[column]]
    add_slots(layout, numbers, out)
    forward_short_columns(layout.short, numbers.short_factor, out)
    forward_panels(layout.panels, numbers, out, space.floats)


@kernel
def solve_tasks(thread: Thread, solve: Solve, first_step: int, end_step: int) -> None:
    """Run the steps of a solve from `first_step` up to `end_step`.

    Without a `solve.right`, BATCHES_BACKWARD gives their residual alone.
    """
    layout, numbers, counters, space, _ = thread
    _begin(thread, FINISHED + 1)
    batch_tasks = layout.batches.tasks
    count = layout.batches.tasks.size
    skipped = _first_task(first_step, count)
    end = _first_task(end_step, count)
    while True:
        task = skipped + increment(counters, NEXT)
        if task >= end:
            return
        if task >= count:
            wait_for(counters, FINISHED, (task if task == 2 * count + 2 else min(task, count + 2)) - skipped)
        if task < count:
            forward_batches(layout, numbers, batch_tasks[task], solve, space)
        elif task == count:
            _top_forward(layout, numbers, solve, space)
        elif task == count + 1:
            backward_panels(layout.panels, numbers, solve.out, space.floats)
            backward_short_columns(layout.short, numbers.short_factor, solve.out)
        elif task == 2 * count + 2:
            for column in range(layout.top.ascending.size if solve.start.size else 0):
                solve.out[layout.top.ascending[column]] += solve.start[layout.top.ascending[column]]
            residual_of_top(layout, numbers, solve.check, space.report[0])
        elif solve.right.size == 0:
            residual_batches(layout, numbers, batch_tasks[2 * count + 1 - task], solve.check, space)
        else:  # The last one forwards is the first backwards, while its factor may still be in the cache.
            backward_batches(layout, numbers, batch_tasks[2 * count + 1 - task], solve, space)
        increment(counters, FINISHED)


@kernel
def block_tasks(thread: Thread, block: Block) -> None:
    """Solve for a block of right-hand sides: the batches forwards, the top, and the batches backwards."""
    layout, numbers, counters, space, _ = thread
    _begin(thread, FINISHED + 1)
    batch_tasks = layout.batches.tasks
    count = layout.batches.tasks.size
    while True:
        task = increment(counters, NEXT)
        if task > 2 * count:
            return
        if task >= count:
            wait_for(counters, FINISHED, min(task, count + 1))
        if task == count:
            substitute_top(layout, numbers, block, space.integers)
        else:
            chosen = batch_tasks[min(task, 2 * count - task)]
            substitute_batches(layout, numbers, chosen, block, task < count, space)
        increment(counters, FINISHED)
