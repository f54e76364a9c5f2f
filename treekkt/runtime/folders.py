"""Where caches live, and whether machine code from there may be run."""

import os
import stat
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

import platformdirs


def user_cache() -> Path:
    """Return the user's cache folder.

    In a container a user may have no home. The temporary folder then takes its place.
    """
    with suppress(RuntimeError, KeyError):
        if (folder := platformdirs.user_cache_path("treekkt", appauthor=False)).is_absolute():
            return folder
    return Path(tempfile.gettempdir(), f"treekkt-{os.geteuid()}" if hasattr(os, "geteuid") else "treekkt")


def read_trusted(path: Path) -> bytes:
    """Return a file's bytes. Raise an OSError if it cannot be read, or another user could have written it."""
    _require_trust(path.parent.stat())
    with path.open("rb") as stream:
        _require_trust(os.fstat(stream.fileno()))
        return stream.read()


def make_trusted_folder(folder: Path) -> None:
    folder.mkdir(mode=0o755, parents=True, exist_ok=True)
    _require_trust(folder.stat())


def write_trusted(path: Path, content: bytes, mode: int = 0o644) -> None:
    """Write a file. The file appears atomically, and only its owner can change it, whatever the umask."""
    make_trusted_folder(path.parent)
    temporary = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            stream.write(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _require_trust(status: os.stat_result) -> None:
    if not hasattr(os, "geteuid"):  # Windows has access lists in place of these fields.
        return
    if status.st_uid not in (0, os.geteuid()):
        raise PermissionError(0, f"another user, {status.st_uid}, owns it, so code from there is not run")
    if status.st_mode & stat.S_IWOTH:
        raise PermissionError(0, "anyone can write to it, so code from there is not run")
