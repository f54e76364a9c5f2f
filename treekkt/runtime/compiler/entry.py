"""The function through which Python enters a kernel: ``entry(constants, arguments)``, both tuples.

It checks and unpacks the arguments, releases the GIL, runs the kernel, and returns its result or raises.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.registry import cpu_target

from treekkt.runtime.compiler.instructions import ADDRESS, DOUBLE, I32, I64, c_string, call, fault_record, make_struct
from treekkt.runtime.compiler.machine import entry_constants
from treekkt.runtime.compiler.numba_types import numba_type
from treekkt.runtime.compiler.routines import CHECKED, Kernel
from treekkt.runtime.kernel_types import LANES, SpanOf, TupleOf

# NumPy's PyArrayObject, which is part of its stable ABI.
_ARRAY = ir.LiteralStructType(
    [
        ir.ArrayType(ir.IntType(8), object.__basicsize__ - 8),
        ADDRESS,
        ADDRESS,
        I32,
        I64.as_pointer(),
        *[ADDRESS] * 3,
        I32,
    ]
)
_TYPE, _DATA, _DIMENSIONS, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(1, 9)
_CONTIGUOUS_ALIGNED_WRITABLE = 0x501
_EQUAL = 2  # Py_EQ


def entry_module(kernel: Kernel, descriptor: Any, symbol: str) -> Any:
    """Return the LLVM module through which Python calls a kernel.

    `descriptor` is Numba's description of the translated kernel.
    """
    return llvm.parse_assembly(str(_Entry(kernel, descriptor, symbol).module))


class _Entry:
    def __init__(self, kernel: Kernel, descriptor: Any, symbol: str) -> None:
        self.kernel = kernel
        self.constants = entry_constants(kernel)
        self.context = cpu_target.target_context
        self.module = self.context.create_module("entry")
        self.array_size = _array_size_function(self.module)
        function = ir.Function(self.module, ir.FunctionType(ADDRESS, [ADDRESS, ADDRESS]), symbol)
        # It is a long chain of calls into Python, which takes long to optimize and gains nothing by it.
        function.attributes.add("noinline")
        function.attributes.add("optnone")
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.given_constants = function.args[0]

        parameters, result = kernel.signature
        values = self._members(function.args[1], parameters, "the arguments")
        with builder.if_then(builder.icmp_unsigned("!=", call(builder, "PyErr_Occurred", ADDRESS, []), ADDRESS(None))):
            builder.ret(ADDRESS(None))

        body = self.context.declare_function(self.module, descriptor)
        thread = call(builder, "PyEval_SaveThread", ADDRESS, [])
        status, value = self.context.call_conv.call_function(
            builder, body, descriptor.restype, descriptor.argtypes, values, attrs=("noinline",)
        )
        call(builder, "PyEval_RestoreThread", ir.VoidType(), [thread])
        with builder.if_then(status.is_error):
            self._raise_fault()
        builder.ret(self._boxed(result, value))

    def _constant(self, item: Any) -> Any:
        return call(self.builder, "PyTuple_GetItem", ADDRESS, [self.given_constants, I64(self.constants.index(item))])

    def _require(self, condition: Any, complaint: str) -> None:
        builder = self.builder
        with builder.if_then(builder.not_(condition)):
            message = c_string(builder, f"{self.kernel.name}: {complaint}")
            call(builder, "PyErr_SetString", ir.VoidType(), [self._constant(TypeError), message])
            builder.ret(ADDRESS(None))

    def _members(self, given: Any, declarations: dict[str, Any], name: str) -> list[Any]:
        builder = self.builder
        length = call(builder, "PyTuple_Size", I64, [given])
        self._require(
            builder.icmp_signed("==", length, I64(len(declarations))), f"{name} must be {', '.join(declarations)}"
        )
        return [
            self._unpacked(call(builder, "PyTuple_GetItem", ADDRESS, [given, I64(position)]), declared, member)
            for position, (member, declared) in enumerate(declarations.items())
        ]

    def _unpacked(self, given: Any, declared: Any, name: str) -> Any:
        builder = self.builder
        if isinstance(declared, SpanOf):
            return self._span(given, declared, name)
        if isinstance(declared, TupleOf):
            fields = declared.named._fields if declared.named else range(len(declared.members))
            declarations = {f"{name}.{field}": member for field, member in zip(fields, declared.members, strict=True)}
            return self.context.make_tuple(builder, numba_type(declared), self._members(given, declarations, name))
        if declared is bool:
            return builder.icmp_signed(">", call(builder, "PyObject_IsTrue", I32, [given]), I32(0))
        if declared is int:
            return call(builder, "PyLong_AsLongLong", I64, [given])
        return call(builder, "PyFloat_AsDouble", DOUBLE, [given])

    def _span(self, given: Any, declared: SpanOf, name: str) -> Any:
        builder = self.builder
        size = builder.call(self.array_size, [given, self._constant(self.constants[0]), self._constant(declared)])
        complaint = f"{name} must be a contiguous, writable array of {declared.dtype}"
        self._require(builder.icmp_signed(">=", size, I64(0)), complaint)
        pointer_type = self.context.get_value_type(numba_type(declared)).elements[0]
        data = builder.bitcast(_field(builder, given, _DATA), pointer_type)
        return make_struct(builder, [data, builder.sdiv(size, I64(LANES)) if declared.as_vectors else size])

    def _boxed(self, declared: Any, value: Any) -> Any:
        builder = self.builder
        if declared is None:
            none = self._constant(None)
            call(builder, "Py_IncRef", ir.VoidType(), [none])
            return none
        if declared is bool:
            return call(builder, "PyBool_FromLong", ADDRESS, [builder.zext(value, I64)])
        return call(builder, {int: "PyLong_FromLongLong", float: "PyFloat_FromDouble"}[declared], ADDRESS, [value])

    def _raise_fault(self) -> None:
        builder = self.builder
        function = ir.Function(self.module, ir.FunctionType(ADDRESS, [ADDRESS, ADDRESS], var_arg=True), "PyErr_Format")
        fault = builder.load(fault_record(self.module))
        details = [builder.extract_value(fault, position) for position in range(3)] if CHECKED else []
        text = f"{self.kernel.name} failed; run with TREEKKT_CHECKED=1"
        if CHECKED:
            text = "%s: index %lld is out of range for size %lld"
        builder.call(function, [self._constant(IndexError), c_string(builder, text), *details])
        builder.ret(ADDRESS(None))


def _field(builder: Any, array: Any, field: int) -> Any:
    return builder.load(builder.gep(builder.bitcast(array, _ARRAY.as_pointer()), [I32(0), I32(field)]))


def _array_size_function(module: Any) -> Any:
    """``size(object, ndarray, dtype)``: the number of items of a contiguous, writable array of that dtype, else -1."""
    function = ir.Function(module, ir.FunctionType(I64, [ADDRESS] * 3), "array_size")
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    array, ndarray, dtype = function.args

    def refuse_unless(value: Any, wanted: int) -> None:
        with builder.if_then(builder.icmp_signed("!=", value, I32(wanted))):
            builder.ret(I64(-1))

    # Comparing the addresses nearly always settles it, and saves a call.
    with builder.if_then(builder.icmp_unsigned("!=", _field(builder, array, _TYPE), ndarray)):
        refuse_unless(call(builder, "PyObject_IsInstance", I32, [array, ndarray]), 1)
    flags = builder.and_(_field(builder, array, _FLAGS), I32(_CONTIGUOUS_ALIGNED_WRITABLE))
    refuse_unless(flags, _CONTIGUOUS_ALIGNED_WRITABLE)
    with builder.if_then(builder.icmp_unsigned("!=", given := _field(builder, array, _DTYPE), dtype)):
        refuse_unless(call(builder, "PyObject_RichCompareBool", I32, [given, dtype, I32(_EQUAL)]), 1)

    # The product of the shape.
    start = builder.block
    test, step, done = [function.append_basic_block() for _ in range(3)]
    builder.branch(test)
    builder.position_at_end(test)
    axis = builder.phi(I32)
    size = builder.phi(I64)
    builder.cbranch(builder.icmp_signed("<", axis, _field(builder, array, _DIMENSIONS)), step, done)
    builder.position_at_end(step)
    length = builder.load(builder.gep(_field(builder, array, _SHAPE), [axis]))
    for variable, first, following in ((axis, 0, builder.add(axis, I32(1))), (size, 1, builder.mul(size, length))):
        variable.add_incoming(variable.type(first), start)
        variable.add_incoming(following, step)
    builder.branch(test)
    builder.position_at_end(done)
    builder.ret(size)
    return function
