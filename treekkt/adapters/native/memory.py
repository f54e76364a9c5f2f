"""The caller's memory as arrays."""

import ctypes

import numpy as np
from numpy.typing import DTypeLike

from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError


def array_at(address: int, dtype: DTypeLike, size: int, name: str) -> Array:
    """Return a view, which must not outlive the call."""
    if size == 0:
        return np.empty(0, dtype)
    if address == 0:
        raise InputError(f"{name} is NULL")
    room = ctypes.c_char * (size * np.dtype(dtype).itemsize)
    return np.frombuffer(memoryview(room.from_address(address)), dtype)
