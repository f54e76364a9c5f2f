"""What compiling stands on, and clear errors where it does not hold."""

import importlib.metadata
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from treekkt.runtime.compiler.machine import is_processor_chosen, processor, target_machine
from treekkt.runtime.errors import InputError, MissingDependencyError
from treekkt.runtime.versions import minor_release

# We use Numba's internals, which any release may change. pyproject.toml declares the same range.
_OLDEST_NUMBA = (0, 61)
_FIRST_UNTESTED_NUMBA = (0, 69)
NUMBA_REQUIREMENT = "numba>={}.{},<{}.{}".format(*_OLDEST_NUMBA, *_FIRST_UNTESTED_NUMBA)


def require_toolchain() -> None:
    if not _OLDEST_NUMBA <= minor_release(importlib.metadata.version("numba")) < _FIRST_UNTESTED_NUMBA:
        raise _unusable_numba("that version is outside the tested range")
    if is_processor_chosen():
        _require_known_processor()


@contextmanager
def numba_internals() -> Iterator[None]:
    """Yield an internal that has gone, or takes other arguments, shows as one of these errors."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        raise _unusable_numba(f"{type(error).__name__}: {error}") from error


def _unusable_numba(reason: str) -> MissingDependencyError:
    version = importlib.metadata.version("numba")
    advice = f'run pip install --force-reinstall "{NUMBA_REQUIREMENT}"'
    return MissingDependencyError(f"treekkt cannot compile its kernels with Numba {version} ({reason}); {advice}")


def _require_known_processor() -> None:
    """Raise unless LLVM knows the processor.

    LLVM ends the process over a name that it does not know, so another process asks it.
    """
    if not sys.executable or getattr(sys, "frozen", False):
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    run = subprocess.run([sys.executable, "-P", "-m", __name__], env=environment, capture_output=True, text=True)
    if "not a recognized" in run.stderr:
        complaint = next(line for line in run.stderr.splitlines() if "not a recognized" in line).partition(" (")[0]
        raise InputError(f"NUMBA_CPU_NAME or NUMBA_CPU_FEATURES is wrong: {complaint}, {processor()[0]}")


if __name__ == "__main__":
    target_machine()
