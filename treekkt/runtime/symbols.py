"""Keeping a library apart from another of the same name that the host program has loaded.

On Linux a symbol is looked up in the global scope first. So a library's calls of its own functions can go to the
host's copy, which may be of another version or have other integers.
"""

import ctypes
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

# With this flag a library's own symbols come first. Only glibc has it. Sanitizers refuse it, so it is a last resort.
OWN_SYMBOLS_FIRST: int = getattr(os, "RTLD_DEEPBIND", 0)


def is_global(*symbols: str) -> bool:
    return sys.platform == "linux" and any(hasattr(ctypes.CDLL(None), symbol) for symbol in symbols)


@contextmanager
def unintercepted() -> Iterator[None]:
    """Let this thread's calls reach the real AMD and METIS, even in a process that `treekkt run` has started."""
    pause = ctypes.CDLL(None).treekkt_run_pause if is_global("treekkt_run_pause") else lambda _: None
    pause(1)
    try:
        yield
    finally:
        pause(-1)


def import_apart(module: str, symbol: str) -> ModuleType:
    """Import an extension, with its own symbols first if the host has `symbol` too."""
    if not is_global(symbol):
        return importlib.import_module(module)
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | OWN_SYMBOLS_FIRST)
    try:
        return importlib.import_module(module)
    finally:
        sys.setdlopenflags(flags)


def load_copy_apart(path: str) -> ctypes.CDLL:
    """Return a copy, because the library itself may be loaded already, and bound to the host's symbols."""
    descriptor = os.memfd_create(Path(path).name)  # It stays open, so that no other library gets the same path.
    (copy := Path(f"/proc/self/fd/{descriptor}")).write_bytes(Path(path).read_bytes())
    return ctypes.CDLL(str(copy), os.RTLD_NOW | OWN_SYMBOLS_FIRST)
