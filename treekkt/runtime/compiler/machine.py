"""The processor as LLVM sees it, and loading machine code into the process."""

import ctypes
import os
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from treekkt.runtime.compiler.routines import Entry, Kernel
from treekkt.runtime.errors import InputError
from treekkt.runtime.kernel_types import SpanOf, TupleOf

_TAKES_A_TUPLE = 1  # METH_VARARGS
_KEEP_FOREVER = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", ctypes.pythonapi))
_NEW_FUNCTION = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


class _MethodDefinition(ctypes.Structure):
    """Python's PyMethodDef. A function made from one is called several times as fast as one through ctypes."""

    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


def is_processor_chosen() -> bool:
    return bool(os.environ.get("NUMBA_CPU_NAME")) or "NUMBA_CPU_FEATURES" in os.environ


@cache
def processor() -> tuple[str, str, str]:
    """Return the target triple, the model and its features. A model that is chosen by name brings its own features."""
    model = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if model else _own_features())
    return llvm.get_process_triple(), model or llvm.get_host_cpu_name(), features


def _own_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _require_features() -> None:
    """Raise unless this processor can run the kernels.

    Kernels may be compiled for another processor, but running them would end the process.
    """
    absent = _own_features().split(",")
    if lacking := [name for name in processor()[2].split(",") if name.startswith("+") and f"-{name[1:]}" in absent]:
        raise InputError(f"NUMBA_CPU_FEATURES asks for {', '.join(lacking)}, which this processor lacks")


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, model, features = processor()
    target = llvm.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(model, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


def entry_symbol(key: str) -> str:
    return f"treekkt_{key}"


def entry_constants(kernel: Kernel) -> list[Any]:
    """Return the Python objects that a kernel's entry needs. A SpanOf stands for its dtype."""
    constants: list[Any] = [np.ndarray, None, TypeError, IndexError]
    waiting = list(kernel.signature[0].values())
    for declared in waiting:
        if isinstance(declared, TupleOf):
            waiting += declared.members
        elif isinstance(declared, SpanOf) and declared not in constants:
            constants.append(declared)
    return constants


@cache
def _engine() -> Any:
    _require_features()
    machine = target_machine()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def link(kernel: Kernel, key: str, code: bytes) -> Entry:
    """Load an object file, and return its entry as a Python function."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address(entry_symbol(key))
    definition = _MethodDefinition(kernel.name.encode(), address, _TAKES_A_TUPLE)
    _KEEP_FOREVER(definition)  # It must outlive its function, even while the interpreter shuts down.
    constants = tuple(item.dtype if isinstance(item, SpanOf) else item for item in entry_constants(kernel))
    entry: Entry = _NEW_FUNCTION(ctypes.addressof(definition), constants, None)
    return entry
