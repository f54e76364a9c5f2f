"""How much memory is free, and refusing work that needs more."""

import math
import sys

import psutil

from treekkt.runtime.cgroups import memory_left
from treekkt.runtime.errors import TooLargeError

# Asking takes a millisecond, and importing NumPy has taken more memory than this.
_NOT_WORTH_ASKING = 1e7


def available_memory() -> int:
    """Return the least of what the machine, the control groups and the process's own limits leave."""
    return int(max(0, min(psutil.virtual_memory().available, memory_left(), _below_own_limits())))


def _below_own_limits() -> float:
    """Return the bytes that are left below ``ulimit -v`` and ``ulimit -d``."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, limit - getattr(psutil.Process().memory_info(), usage, 0))
    return left


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def require_memory(what: str, size: float, limit: float | None = None) -> None:
    if limit is None and size < _NOT_WORTH_ASKING:
        return
    allowed = available_memory() if limit is None else limit
    if size > allowed:
        source = "is free" if limit is None else "is allowed"
        raise TooLargeError(f"{what} needs {format_bytes(size)} of memory, but only {format_bytes(allowed)} {source}")
