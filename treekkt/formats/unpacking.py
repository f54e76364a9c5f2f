"""The bytes of a file that may be compressed, or of the files in an archive. Nothing is unpacked to disk."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from treekkt.runtime.errors import InputError, TooLargeError, TreekktError
from treekkt.runtime.memory import available_memory, format_bytes, require_memory

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
LARGEST_UNPACKED = 1_000_000_000
# So many bytes from the start of a file tell its format.
HEAD = 4096
# Reading text takes several times its size in memory.
_MEMORY_PER_BYTE = 8
_BLOCK = 1 << 24
_DAMAGE = (EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Turn what a missing or damaged file raises into an error that names it."""
    try:
        yield
    except TreekktError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path}: cannot be unpacked or decoded: {error}") from None


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Yield a seekable stream of a file's content, through gzip, bzip2 or xz if its first bytes say so."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        start = stream.peek(10)
        if start.startswith(b"\x1f\x8b"):
            stream = stack.enter_context(gzip.open(stream))
        elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
            stream = stack.enter_context(bz2.open(stream))
        elif start.startswith(b"\xfd7zXZ"):
            stream = stack.enter_context(lzma.open(stream))
        yield stream


def read_bytes(path: Path) -> bytes:
    """Return the content of a file without its compression."""
    require_memory(f"{path}: reading it", _MEMORY_PER_BYTE * path.stat().st_size)
    with opened(path) as stream:
        is_compressed = isinstance(stream, gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile)
        return read_within_limit(stream, path) if is_compressed else stream.read()


def read_within_limit(stream: Any, path: object) -> bytes:
    blocks = []
    size = 0
    limit = _limit()
    while block := stream.read(_BLOCK):
        blocks.append(block)
        size += len(block)
        require_within_limit(size, path, limit)
    return b"".join(blocks)


def require_within_limit(size: int, path: object, limit: int | None = None) -> None:
    """Refuse a file that unpacks to `size` bytes, if that is too many."""
    limit = _limit() if limit is None else limit
    if size > limit:
        is_fixed = limit == LARGEST_UNPACKED
        why = (
            "the limit for compressed files; unpack it first"
            if is_fixed
            else "which is all that the free memory allows"
        )
        raise TooLargeError(f"{path}: unpacks to more than {format_bytes(limit)}, {why}")


def _limit() -> int:
    return min(LARGEST_UNPACKED, available_memory() // _MEMORY_PER_BYTE)


def is_archive(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04") or head[257:262] == b"ustar"


def members(stream: Any, path: object) -> Iterator[tuple[str, Any]]:
    """Yield the name and a stream of each plain file in a zip or tar archive.

    The sizes that the archive declares are checked before anything is unpacked, and no stream gives more.
    """
    is_zip = stream.read(2) == b"PK"
    stream.seek(0)
    limit = _limit()
    if is_zip:
        with zipfile.ZipFile(stream) as archive:
            require_within_limit(sum(entry.file_size for entry in archive.infolist()), path, limit)
            for entry in archive.infolist():
                if not entry.is_dir():
                    with archive.open(entry) as content:
                        yield entry.filename, content
        return
    size = 0
    with tarfile.open(fileobj=stream, mode="r:") as tape:
        for member in tape:
            size += member.size + tarfile.BLOCKSIZE
            require_within_limit(size, path, limit)
            if member.isfile():
                yield member.name, tape.extractfile(member)
    # The checksum of a compressed stream comes at its end.
    read_within_limit(stream, path)
