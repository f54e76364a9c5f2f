"""Running kernels on several threads.

A worker stays awake for a few milliseconds after each job, as OpenMP's do. Jobs are that short, and a core that has
gone to sleep comes back slowly; on a virtual machine it may even be put on its waker's core.
"""

import atexit
import os
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from treekkt.runtime.atomics import wait_briefly
from treekkt.runtime.contention import Contention, off_core

_LINGER_YIELDS = 8000
# A worker's counters of jobs, each in a cache line of its own.
_POSTED, _FINISHED = 0, 8


class _Job:
    """A job for whoever gets to it first: the worker, or the calling thread if the worker is slow to start."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = work
        self.unclaimed = threading.Lock()
        self.finished = threading.Event()
        self.result: Any = None
        self.error: BaseException | None = None

    def attempt(self) -> bool:
        if not self.unclaimed.acquire(blocking=False):
            return False
        try:
            self.result = self.work()
        except BaseException as error:
            self.error = error
        del self.work  # An idle worker must not keep its arrays alive.
        self.finished.set()
        return True


class _Worker(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="treekkt", daemon=True)
        self.counters = np.zeros(16, np.int64)
        self.jobs = 0
        self.queue: SimpleQueue[tuple[_Job | None, int]] = SimpleQueue()
        self._linger(_POSTED, 0)  # Returns at once. It loads the kernel here, so that the new thread need not.
        self.start()

    def post(self, job: _Job | None) -> None:
        """Hand the thread a job. None ends the thread."""
        self.jobs += 1
        self.queue.put((job, self.jobs))
        self.counters[_POSTED] = self.jobs

    def finish(self, job: _Job) -> None:
        """Do the job in the calling thread if the worker has not begun it; else wait for it."""
        if not job.attempt() and not job.finished.is_set():
            self._linger(_FINISHED, self.jobs)
            job.finished.wait()

    def run(self) -> None:
        while True:
            job, number = self.queue.get()
            if job is None:
                return
            job.attempt()
            self.counters[_FINISHED] = number
            job = None
            self._linger(_POSTED, number + 1)

    def _linger(self, counter: int, value: int) -> None:
        wait_briefly(self.counters, counter, value, _LINGER_YIELDS)


_idle: list[_Worker] = []
_CONTENTION = Contention()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


@atexit.register
def _stop_workers() -> None:
    """End the workers. No worker may linger in compiled code while the interpreter unloads it."""
    while _idle:
        worker = _idle.pop()
        worker.post(None)
        worker.join()


def _idle_worker() -> _Worker:
    try:
        return _idle.pop()
    except IndexError:
        return _Worker()


def run_threads(work: Callable[[int], Any], threads: int) -> list[Any]:
    """``[work(0), ..., work(threads - 1)]`` in parallel; the caller's thread takes the first."""
    if threads == 1:
        return [work(0)]
    jobs = [(_idle_worker(), _Job(partial(work, thread))) for thread in range(1, threads)]
    for worker, job in jobs:
        worker.post(job)
    try:
        first = work(0)
    finally:
        for worker, job in jobs:
            worker.finish(job)
            _idle.append(worker)
    for _, job in jobs:
        if job.error is not None:
            raise job.error
    return [first, *(job.result for _, job in jobs)]


def run_on_free_cores(work: Callable[[int], None], threads: int) -> None:
    """Run `work` as `run_threads` does, but on fewer threads while the cores are busy.

    `work` is a kernel that draws tasks from one list.
    """
    started = time.perf_counter()
    if (threads := _CONTENTION.threads(threads, started)) == 1:
        return work(0)

    def time_lost(thread: int) -> float:
        before = off_core()
        work(thread)
        return off_core() - before

    lost = sum(run_threads(time_lost, threads))
    now = time.perf_counter()
    return _CONTENTION.record(threads, now - started, lost, now)


def map_threads(work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """``[work(item) for item in items]`` on up to `threads` threads."""
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))

    def drain(_thread: int) -> None:
        for at in queue:
            results[at] = work(items[at])

    run_threads(drain, max(1, min(threads, len(items))))
    return results
