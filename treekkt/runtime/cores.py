"""How many cores there are to use."""

import os

from treekkt.runtime.cgroups import core_quota
from treekkt.runtime.errors import InputError


def available_cores() -> int:
    """Return the number of cores that this process may use.

    A quota is rounded down: threads that wait for one another suffer most from being throttled.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(cores, core_quota())))


def thread_count(threads: int | None) -> int:
    """Return the argument, else TREEKKT_THREADS, else the cores that this process may use."""
    chosen = os.environ.get("TREEKKT_THREADS") if threads is None else threads
    if chosen is None:
        return available_cores()
    if not str(chosen).isdecimal() or int(chosen) < 1:
        raise InputError(f"the thread count must be a whole number of at least 1, not {chosen!r}")
    return int(chosen)
