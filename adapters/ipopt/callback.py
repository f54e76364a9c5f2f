"""The Python side of bridge.c, and the options that lead Ipopt to it."""

import atexit
import ctypes
import itertools
import sys
import threading
import traceback
from ctypes import POINTER, c_double, c_int, c_size_t
from functools import cache
from typing import Any

import numpy as np
from numpy.ctypeslib import as_array

from treekkt.adapters.ipopt.library import bridge_library
from treekkt.adapters.ipopt.linear_solver import LinearSolver
from treekkt.runtime.errors import InputError, NumericalError

_ANALYSE, _FACTOR, _SOLVE, _RELEASE = range(4)
_FINE, _SINGULAR, _FAILED = 0, -7, -1
_HANDLER = ctypes.CFUNCTYPE(
    c_int, c_int, POINTER(c_size_t), c_int, POINTER(c_int), POINTER(c_int), POINTER(c_double), c_double, POINTER(c_int)
)
# The solvers that Ipopt holds, by their handles.
LINEAR_SOLVERS: dict[int, LinearSolver] = {}
_handles, _connecting = itertools.count(1), threading.Lock()


def ipopt_options() -> dict[str, str | int]:
    """The options that make Ipopt 3.14 factor with treekkt. No labels are needed.

    In CasADi, pass ``{"ipopt": treekkt.ipopt_options()}`` to ``nlpsol``; in cyipopt, give each item to ``add_option``.
    They hold in this process only: call the function again in any other.

    Returns
    -------
    dict
        A new one, which you may extend.

    Raises
    ------
    MissingDependencyError
        If there is no C compiler. One is needed once, to build a small library into the kernel cache.
    """
    with _connecting:
        library = _connected_library()
    # Our solves are scaled and refined already. Ipopt still checks each one, and refines it if need be.
    plain = {"ma97_scaling": "none", "ma97_order": "amd", "linear_system_scaling": "none"}
    return {"linear_solver": "ma97", "hsllib": library, **plain, "min_refinement_steps": 0}


@cache
def _connected_library() -> str:
    try:
        library = ctypes.CDLL(path := str(bridge_library()))
    except OSError:  # The cached file is damaged.
        library = ctypes.CDLL(path := str(bridge_library(rebuild=True)))
    slot = ctypes.c_void_p.in_dll(library, "treekkt_handler")
    slot.value = ctypes.cast(_handler, ctypes.c_void_p).value
    # Solvers that outlive the interpreter must not call back into it.
    atexit.register(setattr, slot, "value", None)
    return path


@_HANDLER
def _handler(*arguments: Any) -> int:
    """No exception can pass through Ipopt, so it is shown here, and Ipopt ends the run with an error status."""
    try:
        return _answer(*arguments)
    except BaseException:
        print("treekkt, as Ipopt's linear solver, has failed:", file=sys.stderr)
        traceback.print_exc()
        return _FAILED


def _answer(
    request: int, handle: Any, count: int, start: Any, rows: Any, values: Any, threshold: float, negative: Any
) -> int:
    if request in (_ANALYSE, _RELEASE):
        LINEAR_SOLVERS.pop(handle[0], None)
        handle[0] = 0
        if request == _ANALYSE:
            starts = as_array(start, (count + 1,)) - 1
            solver = LinearSolver(starts, as_array(rows, (int(starts[-1]),)) - 1, threshold)
            handle[0] = next(_handles)
            LINEAR_SOLVERS[handle[0]] = solver
        return _FINE
    solver = LINEAR_SOLVERS[handle[0]]
    if request == _FACTOR:
        entries = as_array(values, (solver.entries,))
        try:
            solver.refactor(entries, threshold)
        except InputError:
            if np.isfinite(entries).all():
                raise
            return _SINGULAR  # As with its other solvers, Ipopt then perturbs the matrix, and gives up.
    else:
        for right in as_array(values, (count, solver.size)):
            try:
                solver.solve(right)
            except NumericalError:  # Ipopt rejects a zero step by its residual, and then perturbs the matrix.
                right[:] = 0
    assert solver.factor is not None
    _, negative[0], zeros = solver.factor.inertia
    return _SINGULAR if zeros and request == _FACTOR else _FINE
