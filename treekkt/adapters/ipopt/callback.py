"""The Python side of bridge.c, and the options that lead Ipopt to it."""

import itertools
from pathlib import Path

import numpy as np

from treekkt.adapters.ipopt.linear_solver import LinearSolver
from treekkt.adapters.native.building import cached_library
from treekkt.adapters.native.memory import array_at
from treekkt.runtime.errors import InputError

_SINGULAR = -7
# The solvers that Ipopt holds, by their handles.
LINEAR_SOLVERS: dict[int, LinearSolver] = {}
_handles = itertools.count(1)


def ipopt_options() -> dict[str, str | int]:
    """Return the options that make Ipopt 3.14 factor with treekkt. No labels are needed.

    In CasADi, pass ``{"ipopt": treekkt.ipopt_options()}`` to ``nlpsol``; in cyipopt, give each item to ``add_option``.
    They hold in any process on this machine, such as the ``ipopt`` that Pyomo runs: Python is started there if need be.

    Returns
    -------
    dict
        A new one, which you may extend.

    Raises
    ------
    MissingDependencyError
        If there is no C compiler. One is needed once, to build a small library into the kernel cache.
    """
    library = str(cached_library(Path(__file__).with_name("bridge.c"), "ipopt-bridge"))
    # Our solves are scaled and refined already. Ipopt still checks each one, and refines it if need be.
    plain = {"ma97_scaling": "none", "ma97_order": "amd", "linear_system_scaling": "none"}
    return {"linear_solver": "ma97", "hsllib": library, **plain, "min_refinement_steps": 0}


def analyse(handle: int, size: int, start: int, rows: int, threshold: int) -> None:
    """Make a solver for Ipopt's pattern. Pointers arrive as integers. Ipopt counts from 1."""
    place = array_at(handle, np.intp, 1, "the handle")
    release(int(place[0]))
    place[0] = 0
    starts = array_at(start, np.int32, size + 1, "the starts") - 1
    solver = LinearSolver(starts, array_at(rows, np.int32, int(starts[-1]), "the rows") - 1, _number_at(threshold))
    place[0] = number = next(_handles)
    LINEAR_SOLVERS[number] = solver


def factor(handle: int, values: int, threshold: int, negative: int, flag: int) -> None:
    solver = LINEAR_SOLVERS[handle]
    status = array_at(flag, np.int32, 1, "the flag")
    entries = array_at(values, float, solver.entries, "the values")
    try:
        solver.refactor(entries, _number_at(threshold))
    except InputError:
        if np.isfinite(entries).all():
            raise
        status[0] = _SINGULAR  # As with its other solvers, Ipopt then perturbs the matrix, and gives up.
    else:
        status[0] = _SINGULAR if solver.is_singular else 0
        _report_inertia(solver, negative)


def solve(handle: int, count: int, x: int, negative: int) -> None:
    solver = LINEAR_SOLVERS[handle]
    for right in array_at(x, float, count * solver.size, "x").reshape(count, solver.size):
        solver.solve(right)
    _report_inertia(solver, negative)


def release(handle: int) -> None:
    LINEAR_SOLVERS.pop(handle, None)


def _report_inertia(solver: LinearSolver, negative: int) -> None:
    """Store the number of negative eigenvalues. Of a singular matrix, Ipopt does not ask for it."""
    assert solver.factor is not None
    if not solver.is_singular:
        array_at(negative, np.int32, 1, "the count")[0] = solver.factor.inertia[1]


def _number_at(address: int) -> float:
    return float(array_at(address, float, 1, "the threshold")[0])
