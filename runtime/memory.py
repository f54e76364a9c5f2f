"""How much memory is free, and refusing work that needs more."""

from pathlib import Path

import psutil

from treekkt.runtime.errors import TooLargeError


def available_memory() -> int:
    free = int(psutil.virtual_memory().available)
    try:  # A container's limit is invisible to psutil.
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def require_memory(what: str, size: float, limit: float | None = None) -> None:
    allowed = available_memory() if limit is None else limit
    if size > allowed:
        source = "is free" if limit is None else "is allowed"
        raise TooLargeError(f"{what} needs {format_bytes(size)} of memory, but only {format_bytes(allowed)} {source}")
