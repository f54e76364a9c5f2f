"""The kernels that every thread runs. They draw tasks from one list, in which a task waits only for earlier ones.

`counters` holds the next task and the number of finished ones, each in a cache line of its own, then a flag per panel.
"""

from treekkt.factor.supernodal.batch_factor import factor_batches
from treekkt.factor.supernodal.batch_matrix import residual_batches
from treekkt.factor.supernodal.batch_solve import backward_batches, forward_batches
from treekkt.factor.supernodal.block import Block
from treekkt.factor.supernodal.block_solve import substitute_batches, substitute_panels
from treekkt.factor.supernodal.layout import Layout, NewValues, Numbers, Residual, Solve, Workspace
from treekkt.factor.supernodal.panel_kernels import backward_panels, factor_panel, forward_panels, residual_panels
from treekkt.runtime.atomics import increment, wait_for
from treekkt.runtime.kernel_types import Int64s
from treekkt.runtime.kernels import kernel

NEXT, FINISHED, PANEL_FLAGS = 0, 8, 16


@kernel
def factor_tasks(layout: Layout, numbers: Numbers, counters: Int64s, space: Workspace, new: NewValues) -> None:
    """The batch tasks, and then the panel tasks."""
    batch_tasks, panel_tasks = layout.batches.tasks, layout.panels.tasks
    while True:
        task = increment(counters, NEXT)
        if task >= batch_tasks.size + panel_tasks.size:
            return
        if task < batch_tasks.size:
            factor_batches(layout, numbers, batch_tasks[task], new, space)
            increment(counters, FINISHED)
        else:
            wait_for(counters, FINISHED, batch_tasks.size)
            run = panel_tasks[task - batch_tasks.size]
            for number in range(run.first, run.end):
                factor_panel(layout, numbers, number, new, space, counters[PANEL_FLAGS:])


@kernel
def solve_tasks(layout: Layout, numbers: Numbers, counters: Int64s, space: Workspace, solve: Solve, end: int) -> None:
    """Forwards the batch tasks and the top; backwards the top and the batch tasks. It stops before task `end`."""
    batch_tasks = layout.batches.tasks
    count = batch_tasks.size
    while True:
        task = increment(counters, NEXT)
        if task >= end:
            return
        if task < count:
            forward_batches(layout, numbers, batch_tasks[task], solve, space)
        else:
            wait_for(counters, FINISHED, min(task, count + 2))
            if task == count:
                forward_panels(layout, numbers, solve.right, space)
            elif task == count + 1:
                backward_panels(layout.panels, numbers, solve.out, space.floats)
            else:  # The last one forwards is the first backwards, while its factor may still be in the cache.
                backward_batches(layout, numbers, batch_tasks[2 * count + 1 - task], solve, space)
        increment(counters, FINISHED)


@kernel
def block_tasks(layout: Layout, numbers: Numbers, counters: Int64s, space: Workspace, block: Block) -> None:
    """The batch tasks forwards, the top, and the batch tasks backwards."""
    batch_tasks = layout.batches.tasks
    count = batch_tasks.size
    while True:
        task = increment(counters, NEXT)
        if task > 2 * count:
            return
        if task >= count:
            wait_for(counters, FINISHED, min(task, count + 1))
        if task == count:
            substitute_panels(layout, numbers, block)
        else:
            chosen = batch_tasks[min(task, 2 * count - task)]
            substitute_batches(layout, numbers, chosen, block, task < count, space)
        increment(counters, FINISHED)


@kernel
def residual_tasks(layout: Layout, numbers: Numbers, counters: Int64s, space: Workspace, system: Residual) -> None:
    """The batch tasks, and then the top."""
    batch_tasks = layout.batches.tasks
    while True:
        task = increment(counters, NEXT)
        if task > batch_tasks.size:
            return
        if task < batch_tasks.size:
            residual_batches(layout, numbers, batch_tasks[task], system, space)
            increment(counters, FINISHED)
        else:
            wait_for(counters, FINISHED, batch_tasks.size)
            residual_panels(layout, numbers, system, space)
