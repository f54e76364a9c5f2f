"""The LLVM instructions that the compiler and the primitives share. A span is the pair (pointer, number of items)."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from treekkt.runtime.compiler.routines import CHECKED
from treekkt.runtime.kernel_types import LANES

I8 = ir.IntType(8)
I32 = ir.IntType(32)
I64 = ir.IntType(64)
DOUBLE = ir.DoubleType()
ADDRESS = I8.as_pointer()
VECTOR = ir.VectorType(DOUBLE, LANES)

# A failed check leaves (function name, index, size) in a global, and returns this status up to the entry.
OUT_OF_RANGE = 1000
_FAULT = ir.LiteralStructType([ADDRESS, I64, I64])


def call(builder: Any, symbol: str, result: Any, arguments: Sequence[Any], **options: Any) -> Any:
    """Call a C function or an LLVM intrinsic, which is declared on first use."""
    if symbol not in builder.module.globals:
        ir.Function(builder.module, ir.FunctionType(result, [argument.type for argument in arguments]), symbol)
    return builder.call(builder.module.globals[symbol], arguments, **options)


def c_string(builder: Any, text: str) -> Any:
    data = bytearray(text.encode() + b"\0")
    variable = ir.GlobalVariable(builder.module, ir.ArrayType(I8, len(data)), builder.module.get_unique_name("text"))
    variable.linkage = "private"
    variable.global_constant = True
    variable.initializer = variable.value_type(data)
    return builder.bitcast(variable, ADDRESS)


def fault_record(module: Any) -> Any:
    if "fault" not in module.globals:
        variable = ir.GlobalVariable(module, _FAULT, "fault")
        variable.linkage = "linkonce_odr"
        variable.initializer = _FAULT(None)
    return module.globals["fault"]


def make_struct(builder: Any, members: Sequence[Any]) -> Any:
    struct = ir.LiteralStructType([member.type for member in members])(ir.Undefined)
    for position, member in enumerate(members):
        struct = builder.insert_value(struct, member, position)
    return struct


def span_data(builder: Any, span: Any) -> Any:
    return builder.extract_value(span, 0)


def span_size(builder: Any, span: Any) -> Any:
    return builder.extract_value(span, 1)


def check_index(builder: Any, comparison: str, index: Any, size: Any) -> None:
    """In checked mode, fail unless ``0 <= index`` and ``index <comparison> size``."""
    if CHECKED:
        with builder.if_then(builder.not_(builder.icmp_unsigned(comparison, index, size)), likely=False):
            place = c_string(builder, builder.module.name)
            builder.store(make_struct(builder, [place, index, size]), fault_record(builder.module))
            builder.ret(I32(OUT_OF_RANGE))


def item_address(builder: Any, span: Any, index: Any) -> Any:
    check_index(builder, "<", index, span_size(builder, span))
    return builder.gep(span_data(builder, span), [index], inbounds=True)


def broadcast(builder: Any, value: Any) -> Any:
    """Return a double in every lane of a vector."""
    single = builder.insert_element(VECTOR(ir.Undefined), value, I32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(I32, LANES)(None))
