"""The key of a kernel in the cache: a hash of everything that its machine code depends on.

That is the bytecode and the signature of the kernel and of all that it calls, the constants that they name, the
compiler, the libraries and the processor. Comments, docstrings, line numbers and paths do not enter.
"""

import hashlib
import importlib.metadata
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numpy as np

from treekkt.runtime.compiler.machine import processor
from treekkt.runtime.compiler.routines import CHECKED, Kernel, Routine, global_names
from treekkt.runtime.kernel_types import TupleOf, type_of

# The files that decide what machine code a kernel gets.
_COMPILER = ("build", "entry", "instructions", "machine", "numba_types", "routines", "translation", "../kernel_types")


@cache
def key_of(kernel: Kernel) -> str:
    return _digest(_toolchain(), kernel.name, _fingerprint(kernel))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _toolchain() -> str:
    sources = [(Path(__file__).parent / f"{name}.py").read_bytes() for name in _COMPILER]
    versions = sys.implementation.cache_tag, np.__version__, llvmlite.__version__, importlib.metadata.version("numba")
    return _digest(sources, versions, object.__basicsize__, processor(), CHECKED)


@cache
def _fingerprint(callee: Routine | FunctionType) -> str:
    if isinstance(callee, Routine):
        parameters, result = callee.signature
        signature = [(name, _describe_type(declared)) for name, declared in [*parameters.items(), ("return", result)]]
        marks = type(callee).__name__, callee.inline, callee.may_reorder, callee.may_vectorize
        return _digest(marks, signature, _fingerprint(callee.function))
    return _digest(callee.__name__, *_describe_code(callee.__code__, callee))


def _describe_type(declared: Any) -> str:
    if isinstance(declared, TupleOf):
        return repr((getattr(declared.named, "_fields", None), [_describe_type(member) for member in declared.members]))
    return repr(declared)


def _describe_code(code: CodeType, function: Any) -> Iterator[object]:
    yield from (code.co_code, code.co_names, code.co_varnames)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant, function)
        elif isinstance(constant, frozenset):
            yield sorted(map(repr, constant))
        else:
            yield None if constant is function.__doc__ else constant
    for name in global_names(code):
        if name in function.__globals__:
            yield name, _describe_global(function.__globals__[name], code)


def _describe_global(value: Any, code: CodeType) -> object:
    if isinstance(value, Routine | FunctionType):
        return _fingerprint(value)
    if isinstance(value, ModuleType):
        # Of a module, the code may use any number or other constant whose name it mentions.
        members = [vars(value).get(name) for name in code.co_names]
        return value.__name__, [member for member in members if isinstance(member, int | float | tuple)]
    if isinstance(value, type) and issubclass(value, tuple):
        return _describe_type(type_of(value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.tobytes()
    return str(value)
