"""Fetching a set of problems from its git repository. Only a file with the right sum reaches the cache."""

import bz2
import gzip
import hashlib
import io
import os
import shutil
import subprocess
import tempfile
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from treekkt.formats.text import replacing
from treekkt.public_problems.catalogue import ProblemSet
from treekkt.runtime.errors import InputError, MissingDependencyError, warn

_HOST = "https://github.com"
# Git neither asks for a password nor waits for ever on a stalled connection.
_GIT_SETTINGS = {"GIT_TERMINAL_PROMPT": "0", "GIT_HTTP_LOW_SPEED_LIMIT": "100", "GIT_HTTP_LOW_SPEED_TIME": "60"}
# With these, as in a hook, git would work on the caller's repository.
_GIT_PLACES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_OBJECT_DIRECTORY", "GIT_INDEX_FILE")


def fetch(problems: ProblemSet, cache: Path, mirror: str | None = None) -> int:
    """Fetch a set of problems, and return how many files were missing or damaged.

    If none is, the repository is not asked.
    """
    folder = cache / problems.folder
    wanted = [name for name, digest in problems.sums.items() if not _is_intact(folder / name, digest)]
    if not wanted:
        return 0
    if shutil.which("git") is None:
        raise MissingDependencyError("fetching the public problems needs git")
    host = os.path.abspath(mirror) if mirror and os.path.isdir(mirror) else mirror or _HOST
    url = f"{host.rstrip('/')}/{problems.repository}"
    missing = wanted
    failures = []
    with tempfile.TemporaryDirectory() as clone:
        _git(clone, "init", "--quiet", "--bare")
        # A mirror, or a repository whose history was rewritten, may lack the commit. The sums still decide.
        for revision in (problems.commit, "HEAD"):
            try:
                blobs = _download(clone, url, revision)
            except InputError as error:
                failures.append(error)
                continue
            found = {name: _contents(clone, blobs, problems.origins.get(name, name)) for name in missing}
            missing = [name for name in missing if not _store(found[name], folder / name, problems.sums[name])]
            if not missing:
                if revision == "HEAD":
                    message = f"{url} does not offer all files at {problems.commit[:12]}; its newest have the same sums"
                    warn(message)
                return len(wanted)
    if len(failures) == 2:
        raise InputError(f"{url} cannot be fetched: {failures[-1]}")
    listed = ", ".join(missing[:5]) + ", ..." * (len(missing) > 5)
    raise InputError(f"{url}: {len(missing)} of {len(problems.sums)} files are absent or have a wrong sum: {listed}")


def _contents(clone: str, blobs: dict[str, list[str]], name: str) -> Iterator[bytes]:
    """Yield what the repository has under this name, in any folder and packed or not.

    A zip archive gives all its members.
    """
    for blob in blobs.get(_base_name(name), []):
        content = _git(clone, "cat-file", "blob", blob)
        if not content.startswith(b"PK\x03\x04"):
            yield _unpacked(content)
            continue
        with suppress(zipfile.BadZipFile, zlib.error), zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield from (_unpacked(archive.read(member)) for member in archive.infolist())


def _store(contents: Iterable[bytes], path: Path, digest: str) -> bool:
    """Return whether one of them has the sum."""
    for content in contents:
        if _sum(content) == digest:
            with replacing(path) as temporary:
                temporary.write_bytes(gzip.compress(content, 6, mtime=0) if path.suffix == ".gz" else content)
            return True
    return False


def _download(clone: str, url: str, revision: str) -> dict[str, list[str]]:
    """Return the files' object names, by their base names."""
    _git(clone, "fetch", "--quiet", "--depth", "1", "--", url, revision)
    blobs = defaultdict(list)
    for entry in filter(None, _git(clone, "ls-tree", "-r", "-z", "FETCH_HEAD").decode(errors="replace").split("\0")):
        _, kind, blob, path = entry.split(maxsplit=3)
        if kind == "blob":
            blobs[_base_name(path)].append(blob)
    return blobs


def _git(clone: str, *arguments: str) -> bytes:
    environment = {name: value for name, value in os.environ.items() if name not in _GIT_PLACES} | _GIT_SETTINGS
    run = subprocess.run(["git", *arguments], cwd=clone, env=environment, capture_output=True, check=False)
    if run.returncode:
        raise InputError((run.stderr.decode(errors="replace").strip() or f"git {arguments[0]} failed").splitlines()[0])
    return run.stdout


def _base_name(path: str) -> str:
    return PurePosixPath(path).name.lower().removesuffix(".gz")


def _unpacked(content: bytes) -> bytes:
    try:
        if content.startswith(b"BZh"):
            return bz2.decompress(content)
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, ValueError, zlib.error):
        return content


def _sum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _is_intact(path: Path, digest: str) -> bool:
    try:
        return _sum(_unpacked(path.read_bytes())) == digest
    except OSError:
        return False
