"""From Python to unoptimized LLVM code, by Numba.

`numba.njit` would optimize and assemble every routine by itself, and then again within each caller. Here Numba only
infers types and emits code, and LLVM sees each kernel once, whole.
"""

import operator
from functools import cache
from types import FunctionType
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import compiler, lowering, typed_passes, types, typing, untyped_passes
from numba.core.codegen import CodeLibrary
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.ir import Assign
from numba.core.registry import cpu_target

from treekkt.runtime.compiler.numba_types import BUILTINS, compiled_function, numba_type
from treekkt.runtime.compiler.routines import Primitive, Routine


class Translation(NamedTuple):
    """A routine's LLVM module, Numba's description of the function in it, and the routines that it calls."""

    module: Any
    descriptor: Any
    callees: tuple[Routine, ...]


class _Lowering(lowering.Lower):
    """A variable that is set once, in the first block, is a value with no place on the stack.

    Numba would load all of an argument, with its dozens of arrays, for each use of one of them.
    """

    def init(self) -> None:
        super().init()
        first = self.blocks[min(self.blocks)]
        definitions = self.func_ir._definitions
        assigned = (statement.target.name for statement in first.find_insts(Assign))
        self._values: dict[str, Any] = {name: None for name in assigned if len(definitions[name]) == 1}

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._values:
            self._values[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._values[name] if name in self._values else super().loadvar(name)

    def lower_binop(self, result_type: Any, expression: Any, operation: Any) -> Any:
        return self._call(operation, self.fndesc.calltypes[expression], (expression.lhs, expression.rhs), result_type)

    def lower_getitem(self, result_type: Any, _expression: Any, array: Any, index: Any, signature: Any) -> Any:
        return self._call(operator.getitem, signature, (array, index), result_type)

    def _call(self, operation: Any, signature: Any, operands: tuple[Any, Any], result_type: Any) -> Any:
        """Emit an operator with the signature that typing has found. Numba would resolve it up to four more times."""
        context, builder = self.context, self.builder
        signature = signature.replace(args=tuple(map(types.unliteral, signature.args)))
        arguments = [self._cast_var(operand, wanted) for operand, wanted in zip(operands, signature.args, strict=True)]
        result = context.get_function(operation, signature)(builder, arguments)
        return context.cast(builder, result, signature.return_type, result_type)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.BaseNativeLowering):
    _name = "treekkt_lowering"
    lowering_class = _Lowering


class _Pipeline(compiler.CompilerBase):
    """Numba's pipeline, with only the passes that plain loops need.

    Without reference counts, no variable has to be deleted, and no lifetime has to be known.
    """

    def define_pipelines(self) -> list[Any]:
        passes = PassManager("treekkt")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            typed_passes.NopythonTypeInference,
            _LoweringPass,
        ):
            passes.add_pass(step)
        passes.finalize()
        return [passes]


class _Typing(typing.Context):
    """A typing context that remembers how each call resolves.

    Numba would try all its overloads for every ``+`` and every index.
    """

    def __init__(self) -> None:
        self._resolved: dict[Any, Any] = {}
        super().__init__()

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        # For a constant index into a tuple Numba has two definitions, and takes the one that this process imported
        # first. One of them is a Python function, which a kernel cannot call.
        if function is operator.getitem and isinstance(arguments[0], types.UniTuple):
            arguments = tuple(map(types.unliteral, arguments))
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in self._resolved:
            self._resolved[key] = super().resolve_function_type(function, arguments, keywords)
        return self._resolved[key]


# Numba would import the rest of its definitions too late for the first routine.
cpu_target.target_context.refresh()
_TYPING = _Typing()


class _Collector(CodeLibrary):
    """A stand-in for the library in which Numba would optimize and assemble the code."""

    def create_ir_module(self, _name: str) -> Any:
        return super().create_ir_module(self.name)  # Checked mode reports this name.

    def add_ir_module(self, module: Any) -> None:
        self.module = module

    def add_linking_library(self, library: Any) -> None:
        """Do nothing.

        Numba offers its runtime and its own compiled functions. A kernel that needs them is refused later.
        """

    def finalize(self, *_: Any) -> None:
        raise NotImplementedError

    get_function = get_llvm_str = get_asm_str = finalize


@cache
def translate(routine: Routine) -> Translation:
    function = routine.function
    called = routine.callees()
    stand_ins = {name: _stand_in(callee) for name, callee in called.items()}
    # Numba lets nothing else have the name of its range.
    names = tuple("plain_range" if name == "range" else name for name in function.__code__.co_names)

    flags = compiler.Flags()
    flags.nrt = False  # So a kernel cannot allocate, and its threads do not contend for reference counts.
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    flags.forceinline = routine.inline
    flags.fastmath = {"contract", "reassoc"} if routine.may_reorder else False
    signature = _signature(routine)
    library = _Collector(cpu_target.target_context.codegen(), routine.name)
    compiled = compiler.compile_extra(
        _TYPING,
        cpu_target.target_context,
        FunctionType(function.__code__.replace(co_names=names), {**function.__globals__, **BUILTINS, **stand_ins}),
        signature.args,
        signature.return_type,
        flags,
        locals={},
        library=library,
        pipeline_class=_Pipeline,
    )
    callees = tuple(callee for callee in called.values() if not isinstance(callee, Primitive))
    return Translation(llvm.parse_assembly(str(library.module)), compiled.fndesc, callees)


def reachable(routine: Routine) -> list[Routine]:
    """Return the routine and all that it calls, directly or not."""
    found = [routine]
    for caller in found:
        found += [callee for callee in translate(caller).callees if callee not in found]
    return found


def _signature(routine: Routine) -> Any:
    parameters, result = routine.signature
    return numba_type(result)(*map(numba_type, parameters.values()))


@cache
def _stand_in(routine: Routine) -> Any:
    """Return a function that Numba knows, and whose calls become calls of `routine`."""
    signature = _signature(routine)
    descriptor = None if isinstance(routine, Primitive) else translate(routine).descriptor

    def signature_for(*given: Any) -> Any:
        suited = len(given) == len(signature.args) and all(map(_converts, given, signature.args))
        return signature if suited else None

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if descriptor is not None:
            return context.call_internal(builder, descriptor, signature, arguments)
        result = routine.function(builder, *arguments)
        return result if isinstance(result, ir.Value) else context.get_dummy_value()

    return compiled_function(routine.function.__name__, signature_for, emit)


def _converts(given: Any, wanted: Any) -> bool:
    if isinstance(given, types.Float) and isinstance(wanted, types.Integer):
        return False
    return _TYPING.can_convert(given, wanted) is not None
