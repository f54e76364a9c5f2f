"""NumPy's files: a matrix from ``scipy.sparse.save_npz``, or a dense one. Nothing is unpickled."""

import io
import math
import zipfile
from tokenize import TokenError

import numpy as np
import scipy.sparse as sp

from treekkt.formats.matrices.listing import Listing, listing_of, require_square
from treekkt.formats.text import shortened
from treekkt.formats.unpacking import members
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, TreekktError

NPY_MARK = b"\x93NUMPY"


def is_npz(head: bytes) -> bool:
    """Return whether this starts a zip archive whose first file has the ending of an array."""
    name_end = 30 + int.from_bytes(head[26:28], "little")
    return head.startswith(b"PK\x03\x04") and head[:name_end].endswith(b".npy")


def read_npy(data: bytes, path: object) -> Listing:
    return _dense({"array": _array(data, path)}, path)


def read_npz(data: bytes, path: object) -> Listing:
    contents = {name.removesuffix(".npy"): stream.read() for name, stream in members(io.BytesIO(data), path)}
    arrays = {name: _array(content, f"{path}, {name}") for name, content in contents.items()}
    if {"pattern", "values", "version"} <= arrays.keys():
        raise InputError(f"{path}: is part of a recording; treekkt stability takes the recording's folder")
    if "format" not in arrays:
        return _dense(arrays, path)
    try:
        require_square(arrays["shape"].tolist(), path)
        return listing_of(sp.load_npz(io.BytesIO(data)), path)
    except TreekktError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is no matrix of scipy.sparse.save_npz: {error}") from None


def _array(content: bytes, place: object) -> Array:
    """Return an array, once its header has shown that it holds no objects and is no larger than its file."""
    stream = io.BytesIO(content)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    try:
        shape, _, dtype = read_header(stream)
    except (SyntaxError, TokenError, TypeError):
        raise InputError(f"{place}: the header of the array is damaged") from None
    if dtype.hasobject:
        raise InputError(f"{place}: holds pickled objects, which are not read; save it with scipy.sparse.save_npz")
    if math.prod(shape) * dtype.itemsize > len(content) - stream.tell():
        raise InputError(f"{place}: the array is cut short")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _dense(arrays: dict[str, Array], path: object) -> Listing:
    matrices = [array for array in arrays.values() if array.ndim == 2]
    if len(matrices) != 1:
        found = f"{len(matrices)} matrices among its arrays ({shortened(', '.join(arrays))})"
        raise InputError(f"{path}: has {found}; save one, with scipy.sparse.save_npz if it is sparse")
    return listing_of(matrices[0], path)
