"""Building a C library that calls this installation of treekkt."""

import atexit
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

from treekkt.runtime.compiler.cache import CACHE, cache_folder
from treekkt.runtime.errors import MissingDependencyError, for_this_system
from treekkt.runtime.folders import read_trusted, write_trusted

NATIVE_FOLDER = Path(__file__).parent
LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
_EXECUTABLE = 0o755  # Clarabel finds no other library.
# It runs in the library's first call. A host that is Python keeps its own path, and its own treekkt if it has one.
_CONNECT = """
try:
    import os, sys
    if "treekkt" not in sys.modules and sys.implementation.cache_tag == {tag!r}:
        path = [os.fsdecode(folder) for folder in {path!r}]
        is_ours = sys.flags.isolated and sys.argv == [os.fsdecode({executable!r})]
        sys.path[:] = dict.fromkeys(path + sys.path if is_ours else sys.path + path)
    from treekkt.adapters.native.entry import enter
except Exception as error:
    reason = f"{{error!r}}, in {{sys.executable}}".encode(errors="replace")
"""


def build_library(source: Path, name: str) -> bytes:
    """Compile a C source, and return the library's bytes.

    `name` is that of the file, by which programs that link against it will look for it.
    """
    if reason := why_no_compiler():
        raise MissingDependencyError(reason)
    compiler = _compiler()
    linking = {"win32": [], "darwin": [f"-Wl,-install_name,@rpath/{name}"]}.get(sys.platform)
    linking = [f"-Wl,-soname,{name}", "-ldl"] if linking is None else linking
    with tempfile.TemporaryDirectory(prefix="treekkt-") as folder:
        Path(folder, "settings.h").write_text(_settings(), encoding="ascii")
        flags = ["-std=gnu11", "-shared", "-fPIC", "-O2", f"-I{folder}", f"-I{NATIVE_FOLDER}"]
        command = [*compiler, *flags, str(source), "-o", str(built := Path(folder, name)), *linking]
        run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        if run.returncode or not built.is_file():
            raise MissingDependencyError(f"{compiler[0]} cannot build {name}; {_advice()}\n{run.stderr}".strip())
        return built.read_bytes()


def cached_library(source: Path, stem: str, name: str | None = None) -> Path:
    """Return the path of a library, which is built once. If its file needs a certain `name`, it gets a folder.

    Loading a damaged library kills the process. So the cache keeps it as it does a kernel, with a checksum, and the
    file that is loaded must equal that.
    """
    parts = source.read_bytes(), (NATIVE_FOLDER / "embedding.h").read_bytes(), _settings(), platform.machine()
    key = f"{stem}-{_digest(repr(parts).encode())}"
    if (code := CACHE.read(key)) is None:
        CACHE.write(key, code := build_library(source, stem + LIBRARY_SUFFIX))
    own = f"{stem}-{_digest(code)}"
    place = Path(own, name) if name else Path(own + LIBRARY_SUFFIX)
    path = cache_folder().absolute() / place
    with suppress(OSError):
        if read_trusted(path) == code and os.access(path, os.X_OK):
            return path
    try:
        write_trusted(path, code, _EXECUTABLE)
    except OSError:  # Then it lasts as long as this process.
        atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="treekkt-"), ignore_errors=True)
        write_trusted(path := folder / place, code, _EXECUTABLE)
    return path


def why_no_compiler() -> str | None:
    compiler = _compiler()
    if compiler and shutil.which(compiler[0]):
        return None
    missing = f"{compiler[0]}, from CC, is not" if compiler else "none is"
    return f"this needs a C compiler once, and {missing} on the PATH; {_advice()}"


def find_libpython() -> Path | None:
    """Return the shared libpython, if any. One may lie near an executable that has Python linked in, as conda's has."""
    setting = sysconfig.get_config_var
    major, minor = sys.version_info[:2]
    stem = f"libpython{setting('LDVERSION')}"
    names = setting("INSTSONAME"), f"{stem}.so.1.0", f"{stem}.so", f"{stem}.dylib", f"python{major}{minor}.dll"
    folders = Path(sys.base_prefix, "lib"), setting("LIBDIR"), setting("PYTHONFRAMEWORKPREFIX"), sys.base_prefix
    places = (Path(folder, name) for folder in folders if folder for name in names if name)
    return next((place for place in places if place.suffix != ".a" and place.is_file()), None)


def _settings() -> str:
    executable = os.fsencode(sys.executable or "")
    path = [os.fsencode(folder) for folder in _import_path()]
    connect = _CONNECT.format(tag=sys.implementation.cache_tag, path=path, executable=executable)
    texts = {"LIBPYTHON": os.fsencode(find_libpython() or ""), "EXECUTABLE": executable, "CONNECT": connect.encode()}
    escaped = {name: "".join(f"\\{byte:03o}" for byte in text) for name, text in texts.items()}
    return "".join(f'#define {name} "{text}"\n' for name, text in escaped.items())


def _import_path() -> list[str]:
    """Return this process's import path, without the folder of its script, unless treekkt is there."""
    home = NATIVE_FOLDER.parents[2]
    folders = [os.path.abspath(folder) for folder in sys.path]
    return [folder for at, folder in enumerate(folders) if at > 0 or sys.flags.safe_path or Path(folder) == home]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _advice() -> str:
    how = for_this_system("Debian: build-essential", "xcode-select --install", "MinGW-w64, as from MSYS2; not Visual C")
    return f"install gcc or clang ({how}), or name a compiler in CC"


def _compiler() -> list[str]:
    """Return the command in CC, or else the first usual one that is there. Empty if there is none."""
    given = os.environ.get("CC", "")
    if shutil.which(given):
        return [given]
    # On Windows a backslash belongs to a path.
    words = shlex.split(given.replace("\\", "\\\\") if sys.platform == "win32" else given)
    return words or [name for name in ("cc", "gcc", "clang") if shutil.which(name)][:1]
