"""The decorators that mark compiled code.

Importing this compiles nothing and does not import Numba.

A *kernel* is an inner loop that is written in Python and compiled to machine code. `@kernel` marks one that Python
calls, `@routine` one that only compiled code calls, `@inline` a routine that is inlined, and `@primitive` one that
emits LLVM instructions.

- The annotations are the signature; kernel_types.py lists the types. An array of another dtype, or one that is not
  contiguous and writable, raises `TypeError`.
- Arrays are flat, and have `size`, `a[i]` and `a[i:j]`, without negative indices. Loops go over a `range`, whose step
  is not 0. An item of `Vectors` is eight doubles.
- A variable keeps one type throughout a function. `item + 0` widens a 32-bit item to `int`, or a single to `float`.
- Sums may be reordered, so that they vectorize. `@as_written` forbids that, as compensated sums need. `@short_loops`
  turns vectorizing off, where loops make only a few turns.
- Kernels cannot allocate, so work arrays are passed in. They run without the GIL, through `run_threads`.
- Nothing is tested, so public functions must check what they pass on. With ``TREEKKT_CHECKED=1`` every index and slice
  is tested, and a bad one raises `IndexError` with the routine's name.
"""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from treekkt.runtime.compiler.routines import Entry, Kernel, Primitive, Routine

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")


def _load(marked: Kernel) -> Entry:
    from treekkt.runtime.compiler.loading import load  # It imports LLVM, which takes a while.

    return load(marked)


def kernel(function: Function) -> Function:
    """Mark a function that Python calls."""
    return cast(Function, Kernel(function, _load))


def routine(function: Function) -> Function:
    """Mark a function that only compiled code calls."""
    return cast(Function, Routine(function))


def inline(function: Function) -> Function:
    """Mark a routine that is always inlined."""
    return cast(Function, Routine(function, inline=True))


def as_written(marked: Function) -> Function:
    """Keep the arithmetic of a kernel or routine in its order. Otherwise sums may be regrouped, so as to vectorize."""
    cast(Routine, marked).may_reorder = False
    return marked


def short_loops(marked: Function) -> Function:
    """Do not vectorize a kernel. Where loops make only a few turns, it then runs sooner and compiles much sooner."""
    cast(Routine, marked).may_vectorize = False
    return marked


def primitive(function: Callable[Concatenate[Any, Arguments], Any]) -> Callable[Arguments, Any]:
    """Mark a function that emits LLVM instructions, for what Python cannot express. Callers omit the builder."""
    return cast(Callable[Arguments, Any], Primitive(function))
