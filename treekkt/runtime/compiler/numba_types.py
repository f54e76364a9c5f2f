"""Teaching Numba the types that kernels add to its own: spans, vectors and plain ranges.

A span is a flat array with no strides, no reference count and no negative indices. Indexing one is a single load, which
compiles much faster than indexing a Numba array, and leaves loops free to vectorize.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, make_attribute_wrapper, models, register_model

from treekkt.runtime import kernel_types
from treekkt.runtime.compiler.instructions import (
    I64,
    VECTOR,
    broadcast,
    check_index,
    item_address,
    make_struct,
    span_data,
    span_size,
)


class SpanType(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(name=f"span({item})")

    @property
    def value(self) -> Any:
        """What indexing gives. All integers are read as 64-bit ones."""
        return types.int64 if isinstance(self.item, types.Integer) else self.item


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes")


vector = VectorType()


@register_model(SpanType)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, span: SpanType) -> None:
        super().__init__(manager, span, [("data", types.CPointer(span.item)), ("size", types.int64)])


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


make_attribute_wrapper(SpanType, "size", "size")


def numba_type(declared: Any) -> Any:
    """Return Numba's type for a result of `kernel_types.type_of`."""
    if isinstance(declared, kernel_types.SpanOf):
        return SpanType(vector if declared.as_vectors else numba.from_dtype(declared.dtype))
    if isinstance(declared, kernel_types.TupleOf):
        return types.BaseTuple.from_types([numba_type(member) for member in declared.members], declared.named)
    if isinstance(declared, np.dtype):
        return numba.from_dtype(declared)
    scalars = {None: types.none, int: types.int64, float: types.float64, bool: types.boolean}
    return vector if declared == kernel_types.VECTOR_TYPE else scalars[declared]


def declare(function: Any, signature_for: Callable[..., Any]) -> None:
    """``signature_for(*argument types)`` gives the signature of a call, or None if the arguments do not suit."""

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return None if keywords else signature_for(*arguments)

    Template.key = function
    infer_global(function, types.Function(Template))


def _getitem_signature(span: Any, index: Any) -> Any:
    if isinstance(span, SpanType) and isinstance(index, types.Integer):
        return span.value(span, types.int64)
    return span(span, index) if isinstance(span, SpanType) and index == types.slice2_type else None


def _setitem_signature(span: Any, index: Any, value: Any) -> Any:
    if isinstance(span, SpanType) and isinstance(index, types.Integer):
        # Storing a float in an integer array is a slip, not a wish to round.
        loses_fraction = isinstance(value, types.Float) and isinstance(span.item, types.Integer)
        return None if loses_fraction else types.none(span, types.int64, span.item)
    return None


declare(operator.getitem, _getitem_signature)
declare(operator.setitem, _setitem_signature)


@lower_builtin(operator.getitem, SpanType, types.int64)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span = signature.args[0]
    address = item_address(builder, *arguments)
    stored = context.unpack_value(builder, span.item, address, align=8 if span.item == vector else None)
    return context.cast(builder, stored, span.item, span.value)


@lower_builtin(operator.setitem, SpanType, types.int64, types.Any)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    item = signature.args[0].item
    address = item_address(builder, *arguments[:2])
    context.pack_value(builder, item, arguments[2], address, align=8 if item == vector else None)
    return context.get_dummy_value()


@lower_builtin(operator.getitem, SpanType, types.SliceType)
def _slice(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span = arguments[0]
    limits = context.make_helper(builder, signature.args[1], arguments[1])
    size = span_size(builder, span)
    # Numba writes an open end as the largest integer.
    is_open = builder.icmp_signed("==", limits.stop, size.type(types.int64.maxval))
    stop = builder.select(is_open, size, limits.stop)
    check_index(builder, "<=", stop, size)
    check_index(builder, "<=", limits.start, stop)
    data = builder.gep(span_data(builder, span), [limits.start], inbounds=True)
    return make_struct(builder, [data, builder.sub(stop, limits.start)])


@lower_cast(types.Float, VectorType)
def _broadcast(context: Any, builder: Any, source: Any, _target: Any, value: Any) -> Any:
    return broadcast(builder, context.cast(builder, value, source, types.float64))


def _arithmetic_signature(*operands: Any) -> Any:
    """Return the signature of an operator on vectors. A float beside a vector counts for every lane."""
    suited = vector in operands and all(one == vector or isinstance(one, types.Float) for one in operands)
    return vector(vector, vector) if suited else None


def _define_arithmetic(name: str) -> None:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, "f" + name.removeprefix("true"))(*arguments, flags=["contract"])

    for symbol in (getattr(operator, name), getattr(operator, f"i{name}")):
        declare(symbol, _arithmetic_signature)
        lower_builtin(symbol, vector, vector)(emit)


for _name in ("add", "sub", "mul", "truediv"):
    _define_arithmetic(_name)


def compiled_function(name: str, signature_for: Callable[..., Any], emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that only compiled code can call.

    ``emit(context, builder, signature, arguments)`` gives its code.
    """

    def function() -> None:
        raise NotImplementedError("only compiled code calls this")

    function.__name__ = function.__qualname__ = name
    declare(function, signature_for)
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function


def _extreme(name: str, comparison: str) -> Callable[..., Any]:
    def signature_for(one: Any, other: Any) -> Any:
        floats = [declared for declared in (one, other) if isinstance(declared, types.Float)]
        common = max(floats) if floats else types.int64
        return common(common, common)

    def emit(_context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compare = builder.icmp_signed if signature.return_type == types.int64 else builder.fcmp_ordered
        return builder.select(compare(comparison, arguments[1], arguments[0]), arguments[1], arguments[0])

    return compiled_function(name, signature_for, emit)


def _conversion(name: str, result: Any) -> Callable[..., Any]:
    """Return a function that converts its argument.

    Numba converts an argument to the type in the signature, so nothing is left to do.
    """
    return compiled_function(name, lambda _given: result(result), lambda *parts: parts[-1][0])


class RangeType(types.SimpleIteratorType):
    """A counter and its limit. Numba's own range works out its length, in several times as many instructions."""

    def __init__(self) -> None:
        super().__init__("plain_range", types.int64)


@register_model(RangeType)
class _RangeModel(models.StructModel):
    def __init__(self, manager: Any, declared: RangeType) -> None:
        members = [("counter", types.EphemeralPointer(types.int64)), ("stop", types.int64), ("step", types.int64)]
        super().__init__(manager, declared, members)


def _range_signature(*limits: Any) -> Any:
    suited = 1 <= len(limits) <= 3 and all(isinstance(one, types.Integer | types.Boolean) for one in limits)
    return RangeType()(*[types.int64] * len(limits)) if suited else None


def _new_range(_context: Any, builder: Any, _signature: Any, limits: Any) -> Any:
    start, stop, step = (I64(0), *limits, I64(1)) if len(limits) == 1 else (*limits, I64(1))[:3]
    builder.store(start, counter := cgutils.alloca_once(builder, I64))
    return make_struct(builder, [counter, stop, step])


@lower_builtin("iternext", RangeType)
def _next_in_range(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    """Return the value, and whether it lies in the range."""
    counter, stop, step = cgutils.unpack_tuple(builder, arguments[0], 3)
    builder.store(builder.add(value := builder.load(counter), step, flags=["nsw"]), counter)
    is_below, is_above = (builder.icmp_signed(comparison, value, stop) for comparison in "<>")
    return make_struct(builder, [value, builder.select(builder.icmp_signed(">", step, I64(0)), is_below, is_above)])


# Numba's own take long to compile. Most are Python functions, which would have to be compiled in turn.
BUILTINS = {
    "plain_range": compiled_function("range", _range_signature, _new_range),
    "min": _extreme("min", "<"),
    "max": _extreme("max", ">"),
    "int": _conversion("int", types.int64),
    "float": _conversion("float", types.float64),
}
