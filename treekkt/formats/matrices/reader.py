"""Reading a matrix from a file of any format. The content tells which."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import TypeAlias

from treekkt.formats.matrices.labels import read_labels
from treekkt.formats.matrices.listing import Listing, matrix_of
from treekkt.formats.matrices.matlab import is_matlab, read_matlab
from treekkt.formats.matrices.matrix_market import is_matrix_market, read_matrix_market
from treekkt.formats.matrices.npz import NPY_MARK, is_npz, read_npy, read_npz
from treekkt.formats.matrices.rutherford_boeing import is_rutherford_boeing, read_rutherford_boeing
from treekkt.formats.text import PathLike, shortened, text_of, unwrapped
from treekkt.formats.unpacking import HEAD, is_archive, members, naming, opened, read_bytes
from treekkt.model.kkt import KKT
from treekkt.runtime.arrays import Sparse
from treekkt.runtime.errors import InputError, TreekktError

MatrixReader: TypeAlias = Callable[[bytes, object], Listing]

# A file with such a name is meant to be a matrix, so the error about its content should come from here.
_SUFFIXES = {".mtx", ".mm", ".mat", ".npz"}
_NOT_READ = {
    rb"MATLAB 7\.3": "a MATLAB 7.3 file is not read; save it again with save(..., '-v7')",
    rb"\x89HDF": "an HDF5 file is not read",
    rb"# Created by Octave": "Octave's text format is not read; save it again with save -v7",
    rb"\x80[\x02-\x05]": "a pickle is not read, as it can run code; save the matrix with scipy.sparse.save_npz",
}


def read_matrix(path: PathLike) -> Sparse:
    """Read a square matrix from a Matrix Market, Rutherford-Boeing, Harwell-Boeing, MATLAB or NumPy file.

    The format is told from the content. The file may be compressed, or an archive that holds one matrix. Entries that
    are given twice are summed, with a warning.

    Parameters
    ----------
    path : path

    Returns
    -------
    scipy.sparse.csc_array
        With both triangles, and with the zeros that the file stores. A pattern without values has the dtype bool.

    Raises
    ------
    InputError
        With the file, the place and the cause.
    TooLargeError
        Beforehand, if it would unpack to more than 1 GB, or not fit into memory.
    """
    with naming(path):
        place, data = _content(Path(path))
        for mark, message in _NOT_READ.items():
            if re.match(mark, data):
                raise InputError(f"{place}: {message}")
        # What has no known format gets the message of the commonest one.
        reader = _reader_for(data[:HEAD]) or _from_text(read_matrix_market)
        return matrix_of(reader(data, place), place)


def read_kkt(matrix: PathLike, labels: PathLike) -> KKT:
    """Read a matrix file and its label file, as :func:`write_kkt` writes them.

    Parameters
    ----------
    matrix : path
        Of any format that :func:`read_matrix` takes.
    labels : path

    Returns
    -------
    KKT

    Raises
    ------
    InputError
        With the file, the line and the cause.
    """
    return read_labels(read_matrix(matrix), labels)


def is_matrix_file(path: PathLike) -> bool:
    """Return whether a file holds a matrix, or is named like one."""
    if unwrapped(Path(path)).suffix.lower() in _SUFFIXES and not Path(path).is_dir():
        return True
    with suppress(TreekktError), naming(path):
        if not Path(path).is_file():
            return False
        with opened(Path(path)) as stream:
            head = stream.read(HEAD)
            if head.startswith(b"PK") and not is_npz(head):
                return any(_is_matrix(content.read(HEAD)) for _, content in members(stream, path))
            # No other reader takes a tar archive.
            return is_archive(head) or _is_matrix(head)
    return False


def _is_matrix(head: bytes) -> bool:
    return _reader_for(head) is not None or any(re.match(mark, head) for mark in _NOT_READ)


def _reader_for(head: bytes) -> MatrixReader | None:
    if is_matlab(head):
        return read_matlab
    if is_npz(head):
        return read_npz
    if head.startswith(NPY_MARK):
        return read_npy
    try:
        text = text_of(head, "")
    except (InputError, ValueError):
        return None
    if is_matrix_market(text):
        return _from_text(read_matrix_market)
    return _from_text(read_rutherford_boeing) if is_rutherford_boeing(text) else None


def _from_text(read: Callable[[str, object], Listing]) -> MatrixReader:
    return lambda data, path: read(text_of(data, path), path)


def _content(path: Path) -> tuple[str, bytes]:
    """Return the name and the bytes of the file itself, or of the matrix in an archive."""
    if not path.is_file():  # A pipe can be read only once.
        data = read_bytes(path)
        return _in_archive(io.BytesIO(data), path) if _holds_files(data[:HEAD]) else (str(path), data)
    with opened(path) as stream:
        if _holds_files(stream.read(HEAD)):
            stream.seek(0)
            return _in_archive(stream, path)
    return str(path), read_bytes(path)


def _holds_files(head: bytes) -> bool:
    return is_archive(head) and not is_npz(head)


def _in_archive(stream: object, path: Path) -> tuple[str, bytes]:
    found = {}
    for name, content in members(stream, path):
        if _is_matrix(head := content.read(HEAD)):
            found[PurePosixPath(name)] = head + content.read()
    # The SuiteSparse collection has NAME/NAME.mtx, and beside it right-hand sides such as NAME/NAME_b.mtx.
    names = [name for name in found if name.stem == name.parent.name] or list(found)
    if len(names) != 1:
        listed = shortened(", ".join(name.name for name in names))
        raise InputError(f"{path}: the archive holds " + (f"several matrices ({listed})" if names else "no matrix"))
    return f"{path}, {names[0]}", found[names[0]]
