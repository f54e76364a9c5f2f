"""Matrix Market files, and KKT matrices stored as one of them with a label file."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse as sp

from treekkt.formats.labels import read_labels, write_labels
from treekkt.formats.text import PathLike, parse_number, read_lines, writing
from treekkt.model.kkt import KKT
from treekkt.runtime.arrays import Sparse
from treekkt.runtime.checks import as_sparse, require_finite
from treekkt.runtime.errors import InputError
from treekkt.runtime.memory import require_memory

_PLAIN_ENTRY = r"\d+ \d+ -?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def read_kkt(matrix: PathLike, labels: PathLike) -> KKT:
    """Read a Matrix Market file and its label file, as :func:`write_kkt` writes them.

    Parameters
    ----------
    matrix, labels : path

    Returns
    -------
    KKT

    Raises
    ------
    InputError
        With the file, the line and the cause.
    """
    return read_labels(read_matrix(matrix), labels)


def write_kkt(kkt: KKT, matrix: PathLike, labels: PathLike | None = None) -> None:
    """Write the matrix in symmetric Matrix Market format and, if a path is given, its label file.

    Parameters
    ----------
    kkt : KKT
    matrix : path
    labels : path, optional

    Returns
    -------
    None

    Raises
    ------
    InputError
        If a file cannot be written.
    """
    write_matrix(kkt.matrix, matrix)
    if labels is not None:
        write_labels(kkt.structure, labels)


def write_matrix(matrix: Sparse, path: PathLike) -> None:
    matrix = as_sparse(matrix, "the matrix")
    lower, upper = sp.tril(matrix), sp.triu(matrix)
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, lower if lower.nnz >= upper.nnz else upper.T, symmetry="symmetric")
    with writing(path) as stream:
        stream.write(buffer.getvalue().decode())


def read_matrix(path: PathLike) -> Sparse:
    """SciPy parses the file. It stops silently at a character it does not know, so the lines are checked first."""
    numbered = [(number, " ".join(line.split())) for number, line in enumerate(read_lines(path), 1) if line.strip()]
    banner = numbered[0][1].lower().split() if numbered else []
    if len(banner) != 5 or banner[0] != "%%matrixmarket":
        raise InputError(f"{path}, line 1: expected the header '%%MatrixMarket matrix coordinate real symmetric'")
    if banner[3] == "complex" or banner[4] not in ("general", "symmetric"):
        raise InputError(f"{path}, line 1: a real symmetric matrix is needed, not a {banner[3]} {banner[4]} one")
    body = [(number, line) for number, line in numbered if line[0] != "%"]
    if not body or not re.fullmatch(r"(\d{1,12}) \1( \d{1,12})?", body[0][1]):
        raise InputError(f"{path}, line {body[0][0] if body else 1}: expected the size of a square matrix")
    size, *_, count = map(int, body[0][1].split())
    if banner[2] != "coordinate":
        count = size * (size + 1) // 2 if banner[4] == "symmetric" else size**2
    if count != len(body) - 1:
        raise InputError(f"{path}, line {body[0][0]}: {count} entries are announced, but {len(body) - 1} follow")
    require_memory(f"{path}: a matrix of {size:,} indices", 100 * size if banner[2] == "coordinate" else 8 * size**2)
    indices, plain = 2 if banner[2] == "coordinate" else 0, re.compile(_PLAIN_ENTRY)
    lines = [""] * body[-1][0]  # Empty lines keep the numbers in SciPy's messages right.
    lines[0] = " ".join(["%%MatrixMarket", *banner[1:3], "real", banner[4]])
    lines[body[0][0] - 1] = body[0][1]
    try:
        for number, line in body[1:]:
            entry = f"{line} 1" if banner[3] == "pattern" else line
            lines[number - 1] = entry if indices and plain.fullmatch(entry) else _respelled(entry, indices, number)
        listed = sp.coo_array(scipy.io.mmread(io.BytesIO("\n".join([*lines, ""]).encode())))
        result = as_sparse(listed, "the matrix")
        require_finite(result, "the matrix")
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from None
    if result.nnz < listed.nnz:
        cells, repeats = np.unique(np.c_[listed.row, listed.col] + 1, axis=0, return_counts=True)
        row, column = cells[repeats.argmax()]
        raise InputError(f"{path}: entry ({row}, {column}) is given twice; a 'symmetric' file holds one triangle")
    return result


def _respelled(line: str, indices: int, number: int) -> str:
    words = line.split()
    try:
        if len(words) != indices + 1 or not all(word.isdecimal() for word in words[:-1]):
            raise InputError("expected a row, a column and a value" if indices else "expected one value")
        return " ".join([*words[:-1], repr(parse_number(words[-1]))])
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None
