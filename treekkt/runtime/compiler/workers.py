"""Compiling on all cores. Numba holds the GIL, so the work goes to further Python processes.

A worker reads a kernel's name from each line of its input, and answers with the key and the object code.
"""

import gc
import importlib
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from treekkt.runtime.compiler.cache import CACHE
from treekkt.runtime.compiler.keys import key_of
from treekkt.runtime.compiler.routines import CHECKED, KERNELS, Kernel
from treekkt.runtime.compiler.toolchain import numba_internals
from treekkt.runtime.cores import available_cores

# Starting a worker takes as long as compiling several kernels.
_KERNELS_PER_PROCESS = 6


def compile_in_parallel(kernels: Sequence[Kernel], on_compiled: Callable[[], object]) -> None:
    """Put the kernels into the cache. This process works too, and does whatever a worker fails to do."""
    waiting = deque(kernels)
    processes = min(available_cores(), len(kernels) // _KERNELS_PER_PROCESS)
    workers = [_Worker(waiting, on_compiled) for _ in range(processes - 1)]
    collecting = gc.isenabled()
    gc.disable()  # Compiling makes very many objects that stay, so collecting takes long and finds little.
    try:
        while (kernel := _take(waiting)) is not None:
            _compile_here(kernel)
            on_compiled()
        for worker in workers:
            worker.join()
        for kernel in kernels:
            if CACHE.read(key_of(kernel)) is None:
                _compile_here(kernel)
                on_compiled()
    finally:
        waiting.clear()  # After Ctrl-C, the workers must take nothing more.
        if collecting:
            gc.enable()


def _take(waiting: deque[Kernel]) -> Kernel | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _compile_here(kernel: Kernel) -> None:
    with numba_internals():
        from treekkt.runtime.compiler.build import object_code

        code = object_code(kernel, key_of(kernel))
    CACHE.write(key_of(kernel), code)


class _Worker(threading.Thread):
    """A thread that feeds one process from the shared queue."""

    def __init__(self, waiting: deque[Kernel], on_compiled: Callable[[], object]) -> None:
        super().__init__(daemon=True)
        self.waiting = waiting
        self.on_compiled = on_compiled
        self.start()

    def run(self) -> None:
        if not sys.executable or getattr(sys, "frozen", False):  # There is no interpreter to start.
            return
        settings = {
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "TREEKKT_CHECKED": str(int(CHECKED)),
            "OPENBLAS_NUM_THREADS": "1",
        }
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-P", "-m", __name__]
        with suppress(OSError, ValueError), subprocess.Popen(command, env=os.environ | settings, **pipes) as process:  # type: ignore[call-overload]
            while (kernel := _take(self.waiting)) is not None:
                process.stdin.write(f"{kernel.name}\n".encode())
                process.stdin.flush()
                key, length = process.stdout.readline().decode().split()
                code = process.stdout.read(int(length))
                # The keys differ if the file was edited after this process imported it.
                if key == key_of(kernel) and len(code) == int(length):
                    CACHE.write(key, code)
                    self.on_compiled()


def _serve() -> None:
    gc.disable()
    from treekkt.runtime.compiler.build import object_code

    for line in sys.stdin:
        importlib.import_module(line.rpartition(".")[0])
        kernel = KERNELS[line.strip()]
        code = object_code(kernel, key_of(kernel))
        sys.stdout.buffer.write(f"{key_of(kernel)} {len(code)}\n".encode() + code)
        sys.stdout.buffer.flush()
    os._exit(0)  # Tearing Numba down would keep the parent waiting.


if __name__ == "__main__":
    _serve()
