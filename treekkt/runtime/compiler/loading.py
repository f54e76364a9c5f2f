"""Getting a kernel ready to call: from the cache, or else by compiling.

The first kernel that is missing has all missing ones compiled, so that a user waits once and not command after command.
"""

import importlib
import pkgutil
import threading
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from treekkt.runtime.checkout import LINKED_PACKAGES
from treekkt.runtime.compiler.cache import CACHE
from treekkt.runtime.compiler.keys import key_of
from treekkt.runtime.compiler.machine import link
from treekkt.runtime.compiler.routines import KERNELS, Entry, Kernel, Routine
from treekkt.runtime.compiler.toolchain import require_toolchain
from treekkt.runtime.errors import warn
from treekkt.runtime.locks import fork_safe
from treekkt.runtime.progress import COMPILING, progress

_PACKAGE = __name__.partition(".")[0]
_LOCK = fork_safe(threading.RLock())


def load(kernel: Kernel) -> Entry:
    with _LOCK:
        if CACHE.read(key_of(kernel)) is None:
            compile_missing(package_kernels() if kernel.name.startswith(f"{_PACKAGE}.") else [kernel])
            if CACHE.write_error is not None:
                _warn_once(f"{CACHE.write_error}, so every run compiles them; set TREEKKT_CACHE_DIR to another folder")
        return _linked(kernel)


@cache
def _linked(kernel: Kernel) -> Entry:
    code = CACHE.read(key_of(kernel))
    assert code is not None
    return link(kernel, key_of(kernel), code)


@cache
def _warn_once(message: str) -> None:
    warn(message)


def compile_missing(kernels: Sequence[Kernel]) -> list[Kernel]:
    """Compile those that the cache lacks, and return them."""
    from treekkt.runtime.compiler.workers import compile_in_parallel

    with _LOCK, CACHE.turn_to_compile():
        missing = [kernel for kernel in kernels if CACHE.read(key_of(kernel)) is None]
        if missing:
            require_toolchain()
            with progress(COMPILING, len(missing)) as advance:
                # The longest first, so that no core is left waiting for one at the end.
                compile_in_parallel(sorted(missing, key=_code_length, reverse=True), lambda: advance(1))
    return missing


def package_kernels() -> list[Kernel]:
    """Return all of treekkt's kernels. The modules that have some are imported."""
    # In a checkout without symbolic links, the walk from the top misses the linked packages.
    for package in (_PACKAGE, *(f"{_PACKAGE}.{name}" for name in LINKED_PACKAGES)):
        for module in _modules_with_kernels(importlib.import_module(package)):
            importlib.import_module(module)
    return [kernel for name, kernel in KERNELS.items() if name.startswith(f"{_PACKAGE}.")]


def _modules_with_kernels(package: Any) -> Iterator[str]:
    for _, name, is_package in pkgutil.iter_modules(package.__path__):
        source = Path(package.__path__[0], f"{name}.py")
        if is_package:
            yield from _modules_with_kernels(importlib.import_module(f"{package.__name__}.{name}"))
        elif source.is_file() and b"\n@kernel" in source.read_bytes():
            yield f"{package.__name__}.{name}"


def _code_length(routine: Routine) -> int:
    return len(routine.function.__code__.co_code) + sum(map(_code_length, routine.callees().values()))
