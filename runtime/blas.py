"""SciPy's BLAS for kernels, kept on one thread so that it does not fight ours."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir

from treekkt.runtime.compiler.instructions import (
    DOUBLE,
    EXTERNALS,
    I8,
    I64,
    call,
    check_index,
    span_data,
    span_size,
)
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import primitive
from treekkt.runtime.locks import fork_safe

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1


class Dense(NamedTuple):
    """A matrix stored by columns: entry (i, j) is ``values[i + j * stride]``."""

    values: Floats
    stride: int


@cache
def _dgemm_address() -> int:
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__["dgemm"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return int(pointer(capsule, name(capsule)))


EXTERNALS["treekkt_dgemm"] = _dgemm_address


@primitive
def gemm(builder: Any, shape: tuple[int, int, int], a: Dense, b: Dense, beta: float, c: Dense) -> None:
    """``C = beta C - A B'``. With `shape` (m, n, k), A is m by k and B is n by k."""
    _call_dgemm(builder, False, shape, a, b, beta, c)


@primitive
def gemm_transposed(builder: Any, shape: tuple[int, int, int], a: Dense, b: Dense, beta: float, c: Dense) -> None:
    """``C = beta C - A' B``. With `shape` (m, n, k), A is k by m and B is k by n."""
    _call_dgemm(builder, True, shape, a, b, beta, c)


def _call_dgemm(builder: Any, transposed: bool, shape: Any, a: Any, b: Any, beta: Any, c: Any) -> None:
    """Integers are passed with 64 bits. The low half comes first in memory, so a BLAS with 32 bits reads them too."""
    m, n, k = (builder.extract_value(shape, position) for position in range(3))

    def by_reference(value: Any) -> Any:
        with builder.goto_entry_block():
            slot = builder.alloca(value.type)
        builder.store(value, slot)
        return slot

    def matrix(dense: Any, rows: Any, columns: Any) -> list[Any]:
        values, stride = builder.extract_value(dense, 0), builder.extract_value(dense, 1)
        end = builder.add(builder.mul(builder.sub(columns, I64(1)), stride), rows)
        check_index(builder, "<=", end, span_size(builder, values))
        return [span_data(builder, values), by_reference(stride)]

    modes = [by_reference(I8(ord(mode))) for mode in ("TN" if transposed else "NT")]
    factors = [*matrix(a, k, m), *matrix(b, k, n)] if transposed else [*matrix(a, m, k), *matrix(b, n, k)]
    arguments = [*modes, *map(by_reference, (m, n, k)), by_reference(DOUBLE(-1)), *factors]
    arguments += [by_reference(beta), *matrix(c, m, n)]
    call(builder, "treekkt_dgemm", ir.VoidType(), arguments)


class _BlasLimit:
    """BLAS's thread count is global, so the first factorization to start lowers it and the last to end restores it."""

    def __init__(self) -> None:
        self.lock, self.users = fork_safe(threading.Lock()), 0
        self.restore: Any = None


_LIMIT = _BlasLimit()


@cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    _dgemm_address()  # Loads the library, so that the controller finds it.
    return ThreadpoolController().select(user_api="blas")


@cache
def _accelerate() -> Any:
    """Apple's BLAS, which threadpoolctl does not reach, if it has a setting for its threads: from macOS 15 on."""
    library = ctypes.CDLL(_ACCELERATE) if sys.platform == "darwin" else None
    return library if hasattr(library, "BLASSetThreading") else None


def set_accelerate_threading(mode: int = _SINGLE_THREADED) -> int:
    """For the calling thread alone. Returns the mode before."""
    if (library := _accelerate()) is None:
        return mode
    before = int(library.BLASGetThreading())
    library.BLASSetThreading(mode)
    return before


@contextmanager
def serial_blas() -> Iterator[None]:
    mode = set_accelerate_threading()
    with _LIMIT.lock:
        if _LIMIT.users == 0:
            _LIMIT.restore = _blas_libraries().limit(limits=1).restore_original_limits
        _LIMIT.users += 1
    try:
        yield
    finally:
        set_accelerate_threading(mode)
        with _LIMIT.lock:
            _LIMIT.users -= 1
            if _LIMIT.users == 0:
                _LIMIT.restore()
