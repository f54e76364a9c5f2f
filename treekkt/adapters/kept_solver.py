"""One `Solver` for a series of models from a modelling tool, for as long as they have one pattern."""

from typing import Any

import numpy as np

from treekkt.ipm.solver import Solver
from treekkt.model.problem import Problem
from treekkt.runtime.errors import InputError
from treekkt.solver_base.result import Result
from treekkt.solver_base.settings import PER_SOLVE


class KeptSolver:
    def __init__(self) -> None:
        self._solver: Solver | None = None
        self._options: dict[str, Any] = {}

    def solve(self, arrays: dict[str, Any], maximize: bool = False, **options: Any) -> Result:
        """Solve with the kept solver, or with a new one.

        `arrays` are arguments of `Solver.update`, and `options` those of `Solver` and of its `solve`.
        """
        per_solve = {name: options.pop(name) for name in (*PER_SOLVE, "warm_start") if name in options}
        solver = self._solver
        if (
            solver is None
            or solver.problem.maximize != maximize
            or not self._has(options)
            or not _takes(solver, arrays)
        ):
            solver = Solver(Problem.from_arrays(maximize=maximize, **arrays), **options)
            self._solver = solver
            self._options = options
        return solver.solve(**per_solve)

    def _has(self, options: dict[str, Any]) -> bool:
        """Return whether the options are those in use. An array among them counts only if it is the very same."""
        own = self._options
        return options.keys() == own.keys() and all(
            value is own[name] or (np.isscalar(value) and np.isscalar(own[name]) and value == own[name])
            for name, value in options.items()
        )


def _takes(solver: Solver, arrays: dict[str, Any]) -> bool:
    """Update the solver, and return whether it took the arrays. A parameter that was zero may change the pattern."""
    try:
        solver.update(**arrays)
    except InputError:
        return False
    return True
