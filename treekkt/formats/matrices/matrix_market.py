"""Matrix Market files, and KKT matrices stored as one of them with a label file."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse as sp

from treekkt.formats.matrices.labels import write_labels
from treekkt.formats.matrices.listing import Listing, require_square
from treekkt.formats.text import PathLike, is_number, parse_number, writing
from treekkt.model.kkt import KKT
from treekkt.runtime.arrays import Sparse
from treekkt.runtime.checks import as_sparse, is_pattern
from treekkt.runtime.errors import InputError
from treekkt.runtime.memory import require_memory
from treekkt.runtime.symmetry import both_triangles, first_asymmetry

_PLAIN_ENTRY = r"\d+ \d+ -?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    ("general", "symmetric", "hermitian", "skew-symmetric"),
)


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
    """Write a symmetric matrix or pattern as its lower triangle, and any other matrix whole."""
    whole = sp.csc_array(both_triangles(as_sparse(matrix, "the matrix").tocoo()))
    pattern = sp.csc_array((np.ones(whole.nnz), whole.indices, whole.indptr), whole.shape)
    is_symmetric = first_asymmetry(whole) is None and first_asymmetry(pattern) is None
    buffer = io.BytesIO()
    scipy.io.mmwrite(
        buffer,
        sp.tril(whole) if is_symmetric else whole,
        field="pattern" if is_pattern(matrix) else "real",
        symmetry="symmetric" if is_symmetric else "general",
    )
    with writing(path) as stream:
        stream.write(buffer.getvalue().decode())


def is_matrix_market(head: str) -> bool:
    return re.match(r"\s*%%?matrixmarket", head, re.IGNORECASE) is not None


def read_matrix_market(text: str, path: object) -> Listing:
    """Return the entries of a Matrix Market file.

    SciPy parses the file. It stops silently at a character it does not know, so the lines are checked first.
    """
    numbered = [(number, " ".join(line.split())) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    layout, field, symmetry = _banner(path, *(numbered[0] if numbered else (1, "")))
    body = [(number, line) for number, line in numbered if line[0] != "%"]
    if not body or not re.fullmatch(r"(\d{1,12}) \1( \d{1,12})?", body[0][1]):
        raise InputError(f"{path}, line {body[0][0] if body else 1}: expected the size of a square matrix")
    size, *_, count = map(int, body[0][1].split())
    if layout == "array":
        count = size**2 if symmetry == "general" else size * (size + (1 if symmetry == "symmetric" else -1)) // 2
    if count != len(body) - 1:
        raise InputError(f"{path}, line {body[0][0]}: {count} entries are announced, but {len(body) - 1} follow")
    require_square((size, size), path)
    indices = 2 if layout == "coordinate" else 0
    if layout == "array":
        require_memory(f"{path}: a dense matrix of {size:,} indices", 8 * size**2)
    plain = re.compile(_PLAIN_ENTRY)
    lines = [""] * body[-1][0]  # Empty lines keep the numbers in SciPy's messages right.
    # SciPy mirrors an array. Listed entries stay as they stand, so that repeated ones can be told apart.
    lines[0] = f"%%MatrixMarket matrix {layout} real {'general' if indices else symmetry}"
    lines[body[0][0] - 1] = body[0][1]
    try:
        for number, line in body[1:]:
            entry = f"{line} 1" if field == "pattern" else _real_part(line, number) if field == "complex" else line
            lines[number - 1] = entry if indices and plain.fullmatch(entry) else _respelled(entry, indices, number)
        listed = sp.coo_array(scipy.io.mmread(io.BytesIO("\n".join([*lines, ""]).encode()), spmatrix=False))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from None
    if not indices:
        return Listing(listed)
    if field == "pattern":
        listed = sp.coo_array((np.ones(listed.nnz, bool), listed.coords), listed.shape)
    return Listing(listed, symmetry, lambda at: f"line {body[at + 1][0]}")


def _banner(path: object, number: int, line: str) -> tuple[str, str, str]:
    """Return the layout, the field and the symmetry.

    Like SciPy, this takes one percent sign, and ignores further words.
    """
    words = line.lower().split()
    if len(words) < 5 or words[0] not in ("%%matrixmarket", "%matrixmarket"):
        header = "'%%MatrixMarket matrix coordinate real symmetric'"
        raise InputError(f"{path}, line {number}: expected the header {header}, or that of a Rutherford-Boeing file")
    for word, known in zip(words[1:], _BANNER_WORDS, strict=False):
        if word not in known:
            raise InputError(f"{path}, line {number}: the header has {word!r} in place of {' or '.join(known)}")
    return words[2], words[3], "symmetric" if words[4] == "hermitian" else words[4]


def _real_part(line: str, number: int) -> str:
    entry, _, imaginary = line.rpartition(" ")
    if not is_number(imaginary) or parse_number(imaginary) != 0:
        raise InputError(f"line {number}: a real symmetric matrix is needed, but this entry is complex")
    return entry


def _respelled(line: str, indices: int, number: int) -> str:
    words = line.split()
    try:
        if len(words) != indices + 1 or not all(word.isdecimal() for word in words[:-1]):
            raise InputError("expected a row, a column and a value" if indices else "expected one value")
        return " ".join([*words[:-1], repr(parse_number(words[-1]))])
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None
