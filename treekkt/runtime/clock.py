"""Seconds by phase."""

from __future__ import annotations

import time
from collections.abc import Mapping


class Clock:
    """A clock for the phases of a job.

    At any time one phase runs, so their seconds add up. ``with clock(name):`` interrupts it for another.
    """

    def __init__(self, first: str) -> None:
        self._phases = [first]
        self._seconds = {first: 0.0}
        self.started = self._since = time.perf_counter()

    def __call__(self, phase: str) -> Clock:
        self._book()
        self._phases.append(phase)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._book()
        self._phases.pop()

    def go_on_to(self, phase: str) -> None:
        """End the running phase, and start another in its place."""
        self._book()
        self._phases[-1] = phase

    def read(self) -> dict[str, float]:
        self._book()
        return dict(self._seconds)

    def _book(self) -> None:
        now = time.perf_counter()
        phase = self._phases[-1]
        self._seconds[phase] = self._seconds.get(phase, 0.0) + now - self._since
        self._since = now


def format_seconds(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{1e3 * seconds:.3f} ms"
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def format_phases(seconds: Mapping[str, float]) -> str:
    total = sum(seconds.values()) or 1.0
    lines = [f"  {phase:<24}{format_seconds(own):>10}{own / total:>6.0%}" for phase, own in seconds.items()]
    return "\n".join(["Time by phase:", *lines])
