"""What all iterative solvers share: the clock, the limits, the log and the callback."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from treekkt.runtime.clock import Clock, format_phases
from treekkt.runtime.errors import InputError
from treekkt.runtime.notebook import PrintedText
from treekkt.solver_base.result import Iteration, Result
from treekkt.solver_base.status import Status

IterationCallback = Callable[[Iteration], object]


@dataclass
class Monitor:
    max_iterations: int
    time_limit: float = math.inf
    callback: IterationCallback | None = None
    log: bool = False
    history: list[Iteration] = field(default_factory=list)
    clock: Clock = field(default_factory=lambda: Clock("setting up"))
    notes: list[str] = field(default_factory=list)  # For the report.

    def __post_init__(self) -> None:
        if not (self.max_iterations >= 0 and self.time_limit >= 0):
            raise InputError("max_iterations and time_limit must be at least 0")

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.clock.started

    @property
    def iterations(self) -> int:
        """The number of iterations so far. The first line of the history is the starting point."""
        return max(len(self.history) - 1, 0)

    def record(self, *figures: float) -> Status | None:
        """Log the next iteration's objective, bound, residuals and gap. Return a status if a limit says to stop."""
        line = Iteration(len(self.history), self.seconds, *map(float, figures))
        if self.log:
            print(line if self.history else f"{Iteration.HEADER}\n{line}", file=sys.stderr, flush=True)
        self.history.append(line)
        if self.callback is not None and self.callback(line):
            return Status.INTERRUPTED
        if line.iteration >= self.max_iterations:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if line.seconds >= self.time_limit else None

    def quiet(self, max_iterations: int) -> "Monitor":
        """Return a silent monitor for an auxiliary solve, on the same clock."""
        return Monitor(max_iterations, self.time_limit, clock=self.clock)

    def stamped(self, result: Result) -> Result:
        """Return the result with the time up to now, and with the report."""
        timings = self.clock.read()
        report = PrintedText("\n".join([*self.notes, format_phases(timings)]))
        return replace(result, seconds=sum(timings.values()), timings=timings, report=report)
