"""MATLAB's .mat files up to version 7, as the SuiteSparse collection serves them or with one matrix."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from treekkt.formats.matrices.listing import Listing, listing_of
from treekkt.formats.text import shortened
from treekkt.formats.unpacking import require_within_limit
from treekkt.runtime.errors import InputError

_HEADER_SIZE, _TAG_SIZE = 128, 8
_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {*range(1, 8), 9, 12, 13, _MATRIX, 16, 17, 18}
# The version, and the mark of the byte order.
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}


def is_matlab(head: bytes) -> bool:
    return head[_HEADER_SIZE - 4 : _HEADER_SIZE] in _BYTE_ORDERS


def read_matlab(data: bytes, path: object) -> Listing:
    plain = _decompressed(data, path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern other variables, such as function handles.
            variables = scipy.io.loadmat(io.BytesIO(plain), spmatrix=False)
    except Exception as error:  # SciPy raises errors of many kinds for a damaged file.
        raise InputError(f"{path}: is damaged: {type(error).__name__}: {error}") from None
    matrices = dict(_matrices({name: value for name, value in variables.items() if not name.startswith("__")}))
    listing = listing_of(matrices[_choice(matrices, path)], path)
    if "Problem.Zeros" not in matrices or matrices["Problem.Zeros"].shape != listing.entries.shape:
        return listing
    # MATLAB stores no zeros, so the collection keeps their places apart.
    entries, zeros = listing.entries, listing_of(matrices["Problem.Zeros"], path).entries
    places = np.r_[entries.row, zeros.row], np.r_[entries.col, zeros.col]
    return Listing(sp.coo_array((np.r_[entries.data, np.zeros(zeros.nnz, entries.dtype)], places), entries.shape))


def _decompressed(data: bytes, path: object) -> bytes:
    """Return the file with its variables unpacked. SciPy would unpack them without a limit, and before their sums."""
    tag = struct.Struct(_BYTE_ORDERS[data[_HEADER_SIZE - 4 : _HEADER_SIZE]] + "II")
    pieces = [data[:_HEADER_SIZE]]
    at = _HEADER_SIZE
    unpacked = 0
    while at + _TAG_SIZE <= len(data):
        kind, size = tag.unpack_from(data, at)
        piece = data[at : at + _TAG_SIZE + size]
        at += _TAG_SIZE + size
        if at > len(data):
            raise InputError(f"{path}: the file is cut short")
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            inner_tag = stream.decompress(piece[_TAG_SIZE:], _TAG_SIZE)
            size = tag.unpack(inner_tag.ljust(_TAG_SIZE))[1]
            unpacked += size
            require_within_limit(unpacked, path)
            piece = inner_tag + stream.decompress(stream.unconsumed_tail, size + 1)
            if len(piece) > _TAG_SIZE + size:
                raise InputError(f"{path}: is damaged: a variable is longer than it says")
        _check_elements(memoryview(piece), tag, path)
        pieces.append(piece)
    return b"".join(pieces)


def _check_elements(data: memoryview, tag: struct.Struct, path: object) -> None:
    """Refuse elements of unknown types, or that do not fill their matrix. SciPy would crash on those."""
    at = 0
    while at + _TAG_SIZE <= len(data):
        kind, size = tag.unpack_from(data, at)
        at += _TAG_SIZE
        if kind >> 16:  # A short element shares the first word with its size, and has its data in the second.
            kind, size = kind & 0xFFFF, 0
        if kind not in _ELEMENT_TYPES or at + size > len(data):
            raise InputError(f"{path}: is damaged: it has an element of the type {kind} and {size:,} bytes")
        if kind == _MATRIX:
            _check_elements(data[at : at + size], tag, path)
        at += size + -size % _TAG_SIZE


def _matrices(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the numeric matrices by name, those in the fields of structs too."""
    for name, value in variables.items():
        if sp.issparse(value):
            yield name, value
        elif not isinstance(value, np.ndarray):
            continue
        elif value.dtype.names and value.size == 1:
            yield from _matrices({f"{name}.{field}": value[field].item() for field in value.dtype.names})
        elif value.dtype.kind in "biufc" and value.ndim == 2:
            yield name, value


def _choice(matrices: dict[str, Any], path: object) -> str:
    if "Problem.A" in matrices:
        return "Problem.A"
    square = [name for name, matrix in matrices.items() if matrix.shape[0] == matrix.shape[1] > 1]
    names = [name for name in square if sp.issparse(matrices[name])] or square
    if len(names) > 1:
        raise InputError(f"{path}: holds several square matrices ({shortened(', '.join(names))}); save one alone")
    if not names and len(matrices) != 1:
        raise InputError(f"{path}: holds no square matrix")
    return (names or list(matrices))[0]
