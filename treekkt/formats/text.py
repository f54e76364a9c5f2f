"""Text in and out: the one place that decodes, reads numbers and writes files."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO, TypeAlias

from treekkt.formats.unpacking import COMPRESSED_SUFFIXES, is_archive, members, naming, read_bytes
from treekkt.runtime.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What editors leave behind: hard spaces, zero-width marks, page breaks, the DOS end mark, the typographic minus.
_DEBRIS = {"\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x0c": "", "\x1a": "", "\u2212": "-"}
_FORTRAN = re.compile(r"([+-]?(?:\d++\.?\d*+|\.\d++))(?:[dD]([+-]?\d++)|([+-]\d++))")


def read_lines(path: PathLike) -> list[str]:
    return read_text(path).split("\n")


def read_text(path: PathLike) -> str:
    """Return the text of a file, whatever its compression, encoding and line ends."""
    with naming(path):
        data = read_bytes(Path(path))
        if is_archive(data):
            contents = [content.read() for _, content in members(io.BytesIO(data), path)]
            if len(contents) != 1:
                raise ValueError("it is an archive of several files, or a workbook; unpack it or save it as text")
            data = contents[0]
        return text_of(data, path)


def text_of(data: bytes, path: object) -> str:
    """Return the text in these bytes, whatever its encoding and line ends."""
    text = _decode(data)
    for debris, replacement in _DEBRIS.items():
        text = text.replace(debris, replacement) if debris in text else text
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    if "\r" not in text:
        return text
    return (re.sub(r"(?<!\r)\r++\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")).replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if len(data) > 3 and data[start:200:2].count(0) > 0.4 * len(data[:200]):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # The code page is unknown, but it can only change how a name is shown: numbers and keywords are ASCII.
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def unwrapped(path: Path) -> Path:
    """Return a path without the endings that compressing a file, or saving it as text, has added."""
    while path.suffix.lower() in (*COMPRESSED_SUFFIXES, ".txt"):
        path = path.with_suffix("")
    return path


def shortened(text: str, longest: int = 60) -> str:
    """Return a text cut for a message, which must stay readable whatever a file holds."""
    return text if len(text) <= longest else f"{text[: longest - 3]}..."


def parse_number(word: str) -> float:
    """Return a number in C or Fortran spelling (1e3, 1D3, 1.0+3), or an infinity."""
    try:
        value = float(word)
    except ValueError:
        match = _FORTRAN.fullmatch(word)
        value = float(f"{match[1]}e{match[2] or match[3]}") if match else math.nan
    if math.isnan(value) or "_" in word:
        hint = (
            "; write a decimal point and no thousands separator" if re.fullmatch(r"[-+\d.]*,[-+\d.,eE]+", word) else ""
        )
        raise InputError(f"{word!r} is not a number{hint}")
    return value


def is_number(word: str) -> bool:
    try:
        parse_number(word)
    except InputError:
        return False
    return True


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block has succeeded."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: cannot be written: it is not a regular file")
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


@contextmanager
def writing(path: PathLike) -> Iterator[TextIO]:
    """Yield a UTF-8 stream that replaces `path` atomically, compressed if its name ends in .gz, .bz2 or .xz."""
    with ExitStack() as stack:
        temporary = stack.enter_context(replacing(path))
        opener = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}.get(temporary.suffix.lower(), open)
        yield stack.enter_context(opener(temporary, "wt", encoding="utf-8", newline=""))  # type: ignore[operator]
