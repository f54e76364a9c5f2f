"""Comparing the versions of installed packages."""

import re


def minor_release(version: str) -> tuple[int, ...]:
    """Return (0, 61) for "0.61.2", and also for "0.61rc1"."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))
