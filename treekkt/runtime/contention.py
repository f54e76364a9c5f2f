"""Noticing that other processes need the cores.

A thread that loses its core in the middle of a task holds up all others for a time slice, which is longer than most of
our jobs. Then fewer threads are faster.
"""

import time
from functools import cache

# Threads are judged after this many seconds of work each. They have been stalled if they lost that share of it.
_WINDOW, _STALLED = 0.01, 0.15
# Seconds until all threads are tried again. The pause doubles while the stalls go on.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0
_READINGS, _BETWEEN_READINGS = 4, 2e-5


class Contention:
    """A record of how busy the cores have been. The figures are only advice, so no lock guards them."""

    def __init__(self) -> None:
        self._limit = 1
        self._until = 0.0
        self._pause = _SHORTEST_PAUSE
        self._elapsed = self._lost = 0.0

    def threads(self, wanted: int, now: float) -> int:
        return wanted if now >= self._until else min(wanted, self._limit)

    def record(self, threads: int, elapsed: float, lost: float, now: float) -> None:
        """Enter a job.

        A job has taken `elapsed` seconds, in which its threads were off their cores for `lost` in all.
        """
        self._elapsed = self._elapsed + elapsed
        self._lost = self._lost + lost
        if self._lost > _STALLED * max(self._elapsed, _WINDOW):
            # A thread that shares its core loses half of its time.
            self._limit = max(1, threads - max(1, round(2 * self._lost / self._elapsed)))
            self._until = now + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        elif self._elapsed < _WINDOW:
            return
        elif now >= self._until:
            self._pause = max(0.9 * self._pause, _SHORTEST_PAUSE)
        self._elapsed = self._lost = 0.0


def off_core() -> float:
    """Return a clock that runs while the calling thread does not. It stands still where the system cannot tell."""
    return time.perf_counter() - time.thread_time() if has_fine_thread_clock() else 0.0


@cache
def has_fine_thread_clock() -> bool:
    """Return whether a thread's CPU clock can time short jobs.

    On Windows it ticks every 15.6 ms, whatever resolution it reports. Most of a short job would look lost.
    """
    readings = set()
    for _ in range(_READINGS):
        until = time.perf_counter() + _BETWEEN_READINGS
        while time.perf_counter() < until:
            pass
        readings.add(time.thread_time())
    return len(readings) == _READINGS
