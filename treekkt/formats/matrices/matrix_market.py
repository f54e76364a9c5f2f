"""Matrix Market files, and KKT matrices stored as one of them with a label file."""

import io
import re

import scipy.io
import scipy.sparse as sp

from treekkt.formats.matrices.labels import read_labels, write_labels
from treekkt.formats.text import PathLike, is_number, parse_number, read_lines, replacing, writing
from treekkt.model.kkt import KKT
from treekkt.runtime.arrays import Sparse
from treekkt.runtime.checks import as_sparse, require_finite
from treekkt.runtime.errors import InputError
from treekkt.runtime.memory import require_memory

_PLAIN_ENTRY = r"\d+ \d+ -?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    ("general", "symmetric", "hermitian", "skew-symmetric"),
)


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
    lower = sp.tril(matrix)
    upper = sp.triu(matrix)
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, lower if lower.nnz >= upper.nnz else upper.T, symmetry="symmetric")
    with writing(path) as stream:
        stream.write(buffer.getvalue().decode())


def write_pattern(matrix: Sparse, path: PathLike) -> None:
    """Write the pattern of a symmetric matrix, without values."""
    with replacing(path) as temporary, temporary.open("wb") as stream:
        scipy.io.mmwrite(stream, sp.tril(matrix), field="pattern", symmetry="symmetric")


def read_matrix(path: PathLike) -> Sparse:
    """Read a Matrix Market file.

    SciPy parses the file. It stops silently at a character it does not know, so the lines are checked first.
    """
    numbered = [(number, " ".join(line.split())) for number, line in enumerate(read_lines(path), 1) if line.strip()]
    layout, field, symmetry = _banner(path, *(numbered[0] if numbered else (1, "")))
    body = [(number, line) for number, line in numbered if line[0] != "%"]
    if not body or not re.fullmatch(r"(\d{1,12}) \1( \d{1,12})?", body[0][1]):
        raise InputError(f"{path}, line {body[0][0] if body else 1}: expected the size of a square matrix")
    size, *_, count = map(int, body[0][1].split())
    if layout == "array":
        count = size**2 if symmetry == "general" else size * (size + (1 if symmetry == "symmetric" else -1)) // 2
    if count != len(body) - 1:
        raise InputError(f"{path}, line {body[0][0]}: {count} entries are announced, but {len(body) - 1} follow")
    require_memory(f"{path}: a matrix of {size:,} indices", 100 * size if layout == "coordinate" else 8 * size**2)
    indices = 2 if layout == "coordinate" else 0
    plain = re.compile(_PLAIN_ENTRY)
    lines = [""] * body[-1][0]  # Empty lines keep the numbers in SciPy's messages right.
    lines[0] = f"%%MatrixMarket matrix {layout} real {symmetry}"
    lines[body[0][0] - 1] = body[0][1]
    try:
        for number, line in body[1:]:
            entry = f"{line} 1" if field == "pattern" else _real_part(line, number) if field == "complex" else line
            lines[number - 1] = entry if indices and plain.fullmatch(entry) else _respelled(entry, indices, number)
        listed = sp.coo_array(scipy.io.mmread(io.BytesIO("\n".join([*lines, ""]).encode()), spmatrix=False))
        result = as_sparse(listed, "the matrix")
        require_finite(result, "the matrix")
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from None
    if result.nnz < listed.nnz:
        raise InputError(f"{path}, {_first_repeat(body[1:], is_mirrored=symmetry != 'general')}")
    return result


def _banner(path: PathLike, number: int, line: str) -> tuple[str, str, str]:
    """Return the layout, the field and the symmetry.

    Like SciPy, this takes one percent sign, and ignores further words.
    """
    words = line.lower().split()
    if len(words) < 5 or words[0] not in ("%%matrixmarket", "%matrixmarket"):
        raise InputError(
            f"{path}, line {number}: expected the header '%%MatrixMarket matrix coordinate real symmetric'"
        )
    for word, known in zip(words[1:], _BANNER_WORDS, strict=False):
        if word not in known:
            raise InputError(f"{path}, line {number}: the header has {word!r} in place of {' or '.join(known)}")
    return words[2], words[3], "symmetric" if words[4] == "hermitian" else words[4]


def _real_part(line: str, number: int) -> str:
    entry, _, imaginary = line.rpartition(" ")
    if not is_number(imaginary) or parse_number(imaginary) != 0:
        raise InputError(f"line {number}: a real symmetric matrix is needed, but this entry is complex")
    return entry


def _first_repeat(entries: list[tuple[int, str]], is_mirrored: bool) -> str:
    earlier: dict[tuple[int, int], tuple[int, int]] = {}
    for number, line in entries:
        row, column = map(int, line.split()[:2])
        cell = (max(row, column), min(row, column)) if is_mirrored else (row, column)
        first_number, first_row = earlier.setdefault(cell, (number, row))
        if first_number != number:
            advice = "add the two up, or drop one" if first_row == row else "a symmetric file holds one triangle"
            return f"line {number}: entry ({row}, {column}) is given twice, first on line {first_number}; {advice}"
    return f"line {entries[0][0]}: a skew-symmetric file holds no diagonal"


def _respelled(line: str, indices: int, number: int) -> str:
    words = line.split()
    try:
        if len(words) != indices + 1 or not all(word.isdecimal() for word in words[:-1]):
            raise InputError("expected a row, a column and a value" if indices else "expected one value")
        return " ".join([*words[:-1], repr(parse_number(words[-1]))])
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None
