"""The limits that Linux control groups, version 1 or 2, put on this process. Every enclosing group counts."""

import math
from functools import cache
from pathlib import Path

PROCESS = Path("/proc/self")
# By the file with the limit: the file with the usage, and the line of memory.stat with the cache that can be dropped.
_MEMORY_FILES = {
    "memory.max": ("memory.current", "inactive_file"),
    "memory.limit_in_bytes": ("memory.usage_in_bytes", "total_inactive_file"),
}


def memory_left() -> float:
    least = math.inf
    for folder in _folders("memory", PROCESS):
        for limit_file, (usage_file, cache_line) in _MEMORY_FILES.items():
            if limit := _numbers(folder / limit_file):
                statistics = dict(line.split()[:2] for line in _lines(folder / "memory.stat"))
                used = sum(_numbers(folder / usage_file)) - int(statistics.get(cache_line, 0))
                least = min(least, max(limit[0] - max(used, 0), 0))
    return least


@cache
def core_quota() -> float:
    """Return the processor time allowed, in cores."""
    least = math.inf
    for folder in _folders("cpu", PROCESS):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for numbers in (_numbers(folder / "cpu.max"), version_1):
            if len(numbers) == 2:  # No limit is written as "max" or -1.
                least = min(least, numbers[0] / numbers[1])
    return least


@cache
def _folders(controller: str, process: Path) -> list[Path]:
    """Return the folders of this process's group and of those above it, as far as they are mounted."""
    groups = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    folders = []
    for line in _lines(process / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system and system[0] in groups and (system[0] == "cgroup2" or controller in system[-1].split(",")):
            group = groups[system[0]]
            root = mount[3]
            top = Path(mount[4])
            inner = group.relative_to(root) if group.is_relative_to(root) else Path()
            folders += [top / inner, *(top / above for above in inner.parents)]
    return folders


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    return [int(word) for line in _lines(path) for word in line.split() if word.isdecimal()]
