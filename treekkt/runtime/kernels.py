"""The decorators that mark compiled code. docs/contributing.md says how to write a kernel.

Importing this compiles nothing and does not import Numba.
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
