"""The kernel cache: a folder with one object file per key.

A file appears atomically and carries its checksum, so any number of processes and environments can share the folder.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from treekkt.runtime.folders import make_trusted_folder, read_trusted, user_cache, write_trusted

_HEADER = b"treekkt kernel version 1\n"


def cache_folder() -> Path:
    if chosen := os.environ.get("TREEKKT_CACHE_DIR"):
        return Path(chosen)
    if shared_with_numba := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(shared_with_numba, "treekkt")
    return user_cache()


class KernelCache:
    """What this process compiles is also kept in memory, so it works without a folder."""

    def __init__(self) -> None:
        self._compiled: dict[str, bytes] = {}
        self.write_error: str | None = None

    def read(self, key: str) -> bytes | None:
        """Return a kernel's code, or None if it is absent, or its file is damaged or not to be trusted."""
        if key in self._compiled:
            return self._compiled[key]
        try:
            stored = read_trusted(cache_folder() / f"{key}.kernel")
        except OSError:
            return None
        code = stored[len(_preamble(key, b"")) :]
        return code if stored == _preamble(key, code) + code else None

    def write(self, key: str, code: bytes) -> None:
        self._compiled[key] = code
        try:
            write_trusted(cache_folder() / f"{key}.kernel", _preamble(key, code) + code)
        except OSError as error:
            self.write_error = f"compiled kernels cannot be kept in {cache_folder()} ({error.strerror})"

    @contextmanager
    def turn_to_compile(self) -> Iterator[None]:
        """Hold the lock on compiling.

        Other processes wait, and then find the kernels ready. Without locks they only do the same work twice.
        """
        import filelock

        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                make_trusted_folder(cache_folder())
                stack.enter_context(filelock.FileLock(cache_folder() / "compiling.lock"))
            yield


def _preamble(key: str, code: bytes) -> bytes:
    return _HEADER + hashlib.sha256(key.encode() + code).digest()


CACHE = KernelCache()
