"""From a kernel to an object file. Only a process that has something to compile imports this, and Numba with it."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from treekkt.runtime.compiler.entry import entry_module
from treekkt.runtime.compiler.machine import entry_symbol, target_machine
from treekkt.runtime.compiler.routines import Kernel
from treekkt.runtime.compiler.translation import reachable, translate

_machine = cache(target_machine)


def object_code(kernel: Kernel, key: str) -> bytes:
    with global_compiler_lock:
        return bytes(_machine().emit_object(_optimized(kernel, entry_symbol(key))))


def assembly(kernel: Kernel) -> str:
    """Return a kernel's assembly code, to see what the compiler made of a loop."""
    with global_compiler_lock:
        return str(_machine().emit_assembly(_optimized(kernel, "entry")))


def _optimized(kernel: Kernel, symbol: str) -> Any:
    module = entry_module(kernel, translate(kernel).descriptor, symbol)
    for routine in reachable(kernel):
        module.link_in(translate(routine).module, preserve=True)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = kernel.may_vectorize
    tuning.slp_vectorization = False
    tuning.loop_unrolling = False  # Our loops are short: unrolling gains nothing, and costs a fifth of the time.
    passes = llvm.create_pass_builder(_machine(), tuning)
    passes.getModulePassManager().run(module, passes)
    # LLVM would end the process over a symbol that it cannot find, and Numba's own code is not loaded with a kernel.
    for function in module.functions:
        if function.is_declaration and function.name.startswith(("numba", "NRT", "_ZN")):
            raise TypeError(f"{kernel.name} needs {function.name}, which kernels do not have")
    return module
