"""The types that a kernel may name in its annotations. The annotations are its signature: it is compiled for no other.

Besides these, a kernel takes `int` (64 bits), `float`, `bool`, and tuples and named tuples of all of them.
"""

from __future__ import annotations

import ctypes
import typing
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Protocol, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

LANES = 8


@dataclass(frozen=True)
class SpanOf:
    """A contiguous array, which a kernel sees as flat. With `as_vectors`, an item is LANES consecutive doubles."""

    dtype: np.dtype[Any]
    as_vectors: bool = False


@dataclass(frozen=True)
class TupleOf:
    members: tuple[Any, ...]
    named: Any = None  # The class of a named tuple.


Bools: TypeAlias = Annotated[NDArray[Any], SpanOf(np.dtype(np.bool_))]
Int8s: TypeAlias = Annotated[NDArray[Any], SpanOf(np.dtype(np.int8))]
Int32s: TypeAlias = Annotated[NDArray[Any], SpanOf(np.dtype(np.int32))]
Int64s: TypeAlias = Annotated[NDArray[Any], SpanOf(np.dtype(np.int64))]
Float32s: TypeAlias = Annotated[NDArray[Any], SpanOf(np.dtype(np.float32))]
Floats: TypeAlias = Annotated[NDArray[Any], SpanOf(np.dtype(np.float64))]
Vectors: TypeAlias = Annotated[NDArray[Any], SpanOf(np.dtype(np.float64), as_vectors=True)]

VECTOR_TYPE = "vector"
Vector: TypeAlias = Annotated[Any, VECTOR_TYPE]
# For the fields of a record.
Int32: TypeAlias = Annotated[int, np.int32]
Float32: TypeAlias = Annotated[float, np.float32]


class Record:
    """The base of a C-like struct. Annotate the fields with `int`, `Int32`, `float` or `Float32`."""


AnyRecord = TypeVar("AnyRecord", bound=Record)


class Records(Protocol[AnyRecord]):  # type: ignore[misc]
    """A NumPy structured array. A kernel writes ``records[k].field``, and Python ``records["field"]``."""

    size: int

    @overload
    def __getitem__(self, index: int) -> AnyRecord: ...

    @overload
    def __getitem__(self, index: str | slice | NDArray[Any]) -> Any: ...

    def __setitem__(self, field: str, values: Any) -> None: ...


@cache
def record_dtype(record: Any) -> np.dtype[Any]:
    declarations = {int: np.int64, Int32: np.int32, Float32: np.float32, float: np.float64}
    fields = typing.get_type_hints(record, include_extras=True)
    return np.dtype([(name, declarations[annotation]) for name, annotation in fields.items()], align=True)


def new_records(record: type[AnyRecord], count: int, **fields: Any) -> Records[AnyRecord]:
    """Return `count` records with the given fields, and zeros in the others."""
    records: Any = aligned_zeros(count, record_dtype(typing.cast(Hashable, record)))
    for name, values in fields.items():
        records[name] = values
    return typing.cast(Records[AnyRecord], records)


def aligned_zeros(count: int, dtype: Any = np.float64) -> NDArray[Any]:
    """Return an array that starts on a cache line, so that no vector or record straddles two without need."""
    raw = np.zeros(count * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(count, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64)


@cache
def type_of(annotation: Any) -> Any:
    """Return what an annotation stands for: None, int, float, bool, VECTOR_TYPE, a record's dtype, SpanOf or
    TupleOf.
    """
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if annotation is type(None):
        return None
    if annotation in (int, float, bool):
        return annotation
    if origin is Annotated:
        return arguments[1]
    if origin is Records:
        return SpanOf(record_dtype(arguments[0]))
    if origin is tuple:
        return TupleOf(tuple(map(type_of, arguments)))
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return record_dtype(typing.cast(Hashable, annotation))
    if isinstance(annotation, type) and issubclass(annotation, tuple):
        fields = typing.get_type_hints(annotation, include_extras=True)
        return TupleOf(tuple(map(type_of, fields.values())), annotation)
    raise TypeError(f"a kernel cannot take {annotation}; see runtime/kernel_types.py")
