"""Building the bridge into the kernel cache."""

import atexit
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from treekkt.runtime.compiler.cache import cache_folder
from treekkt.runtime.errors import MissingDependencyError

_SOURCE = Path(__file__).with_name("bridge.c")
_ADVICE = "install gcc or clang (Debian: build-essential; macOS: xcode-select --install), or name a compiler in CC"


def bridge_library(rebuild: bool = False) -> Path:
    """The path of the shared library. It appears atomically, so processes may share the cache."""
    key = hashlib.sha256(_SOURCE.read_bytes() + f"{sys.platform} {platform.machine()}".encode()).hexdigest()[:16]
    name = f"ipopt-bridge-{key}{'.dll' if os.name == 'nt' else '.so'}"
    if (path := cache_folder().absolute() / name).is_file() and not rebuild:
        return path
    compiler, path = _compiler(), _writable_folder() / name
    temporary = path.with_name(f"{uuid.uuid4().hex}.part")
    command = [*compiler, "-shared", "-fPIC", "-O1", str(_SOURCE), "-o", str(temporary)]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if run.returncode or not temporary.is_file():
        temporary.unlink(missing_ok=True)
        raise MissingDependencyError(f"{compiler[0]} cannot build the bridge to Ipopt; {_ADVICE}\n{run.stderr}".strip())
    return temporary.replace(path)


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"{chosen[0]}, from CC, is not" if chosen else "none is"
    raise MissingDependencyError(f"ipopt_options needs a C compiler once, and {missing} on the PATH; {_ADVICE}")


def _writable_folder() -> Path:
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError:
        folder = tempfile.mkdtemp(prefix="treekkt-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)
    return cache_folder().absolute()
