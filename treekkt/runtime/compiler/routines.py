"""What the compiler works on: the functions that the decorators of runtime/kernels.py have marked."""

import dis
import functools
import os
import typing
from collections.abc import Callable
from types import CodeType
from typing import Any, TypeAlias

from treekkt.runtime.kernel_types import type_of

# Loaded machine code.
Entry: TypeAlias = Callable[..., Any]

# In checked mode, kernels test every index and slice, and raise IndexError.
CHECKED = os.environ.get("TREEKKT_CHECKED", "0") not in ("", "0")


@functools.cache
def global_names(code: CodeType) -> list[str]:
    return sorted({step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"})


class Routine:
    """A function that is compiled into the kernels that call it."""

    def __init__(self, function: Callable[..., Any], inline: bool = False) -> None:
        if function.__closure__ or function.__defaults__:
            raise TypeError(f"{function.__qualname__}: compiled code can have no closure and no default arguments")
        self.function = function
        self.inline = inline
        self.may_reorder = True
        self.may_vectorize = True
        self.name = f"{function.__module__}.{function.__qualname__}"

    @functools.cached_property
    def signature(self) -> tuple[dict[str, Any], Any]:
        """The types of the parameters by name, and that of the result."""
        hints = typing.get_type_hints(self.function, include_extras=True)
        types = {name: type_of(hint) for name, hint in hints.items() if hint is not Any}
        result = types.pop("return")
        return types, result

    def callees(self) -> dict[str, "Routine"]:
        """Return the routines that it calls, by the names that it uses for them."""
        known = self.function.__globals__
        return {
            name: known[name] for name in global_names(self.function.__code__) if isinstance(known.get(name), Routine)
        }


class Primitive(Routine):
    """An operation that Python cannot express.

    Its function runs while compiling: given an LLVM builder and the arguments' values, it emits instructions.
    """


class Kernel(Routine):
    """A routine that Python calls. It is loaded on first use, and runs without the GIL."""

    def __init__(self, function: Callable[..., Any], load: Callable[["Kernel"], Entry]) -> None:
        super().__init__(function)
        self._load = load
        self._entry: Entry | None = None
        KERNELS[self.name] = self

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = self._load(self)
        return self._entry(*arguments)


KERNELS: dict[str, Kernel] = {}
