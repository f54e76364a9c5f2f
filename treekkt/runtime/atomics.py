"""Counters through which the threads of a kernel take turns."""

import sys
from typing import Any

from treekkt.runtime.compiler.instructions import I32, I64, call, item_address
from treekkt.runtime.kernel_types import Int64s
from treekkt.runtime.kernels import inline, kernel, primitive

_SPINS_BEFORE_YIELDING = 2000
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


@primitive
def increment(builder: Any, counters: Int64s, index: int) -> int:
    """Add 1 atomically and return the old value. All earlier writes become visible to whoever sees the new one."""
    return builder.atomic_rmw("add", item_address(builder, counters, index), I64(1), "acq_rel")


@primitive
def _read(builder: Any, counters: Int64s, index: int) -> int:
    return builder.load_atomic(item_address(builder, counters, index), "acquire", 8)


@primitive
def _yield_core(builder: Any) -> None:
    call(builder, _YIELD, I32, [])


@inline
def wait_for(counters: Int64s, index: int, value: int) -> None:
    """Return once ``counters[index] >= value``."""
    spins = 0
    while _read(counters, index) < value:
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:
            _yield_core()


@kernel
def wait_briefly(counters: Int64s, index: int, value: int, most_yields: int) -> None:
    """Wait as `wait_for` does, but give up after yielding the core `most_yields` times."""
    for _ in range(most_yields):
        if _read(counters, index) >= value:
            return
        _yield_core()
