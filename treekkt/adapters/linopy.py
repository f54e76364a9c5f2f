"""Models of linopy, on which PyPSA is built: as a `Problem`, and solved in place."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from treekkt.adapters.extras import require_tool
from treekkt.ipm.solver import Solver
from treekkt.model.names import Names
from treekkt.model.placing import tree_of_paths
from treekkt.model.problem import RELAXED, Problem, on_tree
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, first_true, major_indices
from treekkt.runtime.errors import InputError, warn
from treekkt.solver_base.result import Result
from treekkt.solver_base.settings import PER_SOLVE
from treekkt.solver_base.status import Status

_SCENARIO = "scenario"
_TERMINATIONS = {
    Status.OPTIMAL: "optimal",
    Status.ALMOST_OPTIMAL: "suboptimal",
    Status.INFEASIBLE: "infeasible",
    Status.UNBOUNDED: "unbounded",
    Status.ITERATION_LIMIT: "iteration_limit",
    Status.TIME_LIMIT: "time_limit",
    Status.INTERRUPTED: "user_interrupt",
}


def from_linopy(model: Any, probabilities: Any = None) -> Problem:
    """Return the linear or quadratic program of a linopy model.

    A dimension ``scenario`` gives a tree of two stages: what has that dimension goes to the leaves, and the rest to the
    root. A row across scenarios is global. The probabilities stay in the costs. Integer variables are relaxed, with a
    warning.

    Parameters
    ----------
    model : linopy.Model
        For a PyPSA network, ``network.optimize.create_model()``.
    probabilities : mapping or sequence, optional
        Of the scenarios, by name or in the model's order; for PyPSA, ``network.scenario_weightings``. The model does
        not hold them, so without them results state no probability.

    Returns
    -------
    Problem
        With names like ``Generator-p[dry,wind,3]``, in the order of ``model.matrices``.

    Raises
    ------
    InputError
        With the name of an SOS, indicator or semi-continuous part; or if the probabilities do not fit the scenarios.
    MissingDependencyError
        Without the extra ``linopy``.
    """
    require_tool("linopy", "from_linopy")
    read = _LinopyArrays(model)
    if read.integer is not None:
        warn(f"{read.integer}: {RELAXED}")
    return read.problem(probabilities)


def solve_linopy(model: Any, *, probabilities: Any = None, **options: Any) -> Result:
    """Solve a linopy model by the interior-point method, and put values, duals and the status into it.

    In PyPSA, go on with ``network.optimize.assign_solution()`` and ``assign_duals()``.

    Parameters
    ----------
    model : linopy.Model
    probabilities : mapping or sequence, optional
        As for :func:`from_linopy`.
    **options
        `max_iterations`, `time_limit`, `callback`, `log` and the fields of :class:`IPMSettings`, such as `crossover`.

    Returns
    -------
    Result
        For the problem of :func:`from_linopy`.

    Raises
    ------
    InputError
        As :func:`from_linopy` does, and for an integer variable.
    MissingDependencyError
        Without the extra ``linopy``.
    """
    require_tool("linopy", "solve_linopy")
    read = _LinopyArrays(model)
    if read.integer is not None:
        advice = "treekkt.solve(treekkt.from_linopy(model)) solves the relaxation"
        raise InputError(f"the variable {read.integer} is not continuous; {advice}")
    per_solve = {name: options.pop(name) for name in (*PER_SOLVE, "warm_start") if name in options}
    result = Solver(read.problem(probabilities), **options).solve(**per_solve)
    read.put_back(result)
    return result


class _Labelled(Sequence[str]):
    """The variables or the constraints of a model. linopy numbers their entries by labels, of which some are `active`.

    As a sequence it gives the name of each label, which is made only when it is asked for.
    """

    def __init__(self, container: Any, active: Array) -> None:
        self.items = sorted((item for _, item in container.items()), key=lambda item: tuple(item.range))
        self.active = active
        self._starts = [item.range[0] for item in self.items]
        self._indexes = [[item.labels.get_index(dimension) for dimension in item.labels.dims] for item in self.items]

    def __len__(self) -> int:
        return int(max((item.range[1] for item in self.items), default=0))

    def __getitem__(self, label: Any) -> Any:
        at = bisect_right(self._starts, range(len(self))[label]) - 1
        indexes = self._indexes[at]
        place = np.unravel_index(label - self._starts[at], [len(index) for index in indexes])
        coordinates = ",".join(str(index[position]) for index, position in zip(indexes, place, strict=True))
        return f"{self.items[at].name}[{coordinates}]" if indexes else self.items[at].name

    def gathered(self, of_item: Callable[[Any], Any]) -> Array:
        """Return for each active label its part of an array that broadcasts against its variable or constraint."""
        values = np.zeros(len(self))
        for item in self.items:
            values[slice(*item.range)] = np.broadcast_to(of_item(item), item.labels.shape).ravel()
        return values[self.active]

    def scattered(self, values: Array) -> Array:
        by_label = np.full(len(self), np.nan)
        by_label[self.active] = values
        return by_label


class _LinopyArrays:
    """The arrays of a linopy model. linopy gives its matrices in units that it has scaled for a solver.

    The problem is in those of the model.
    """

    def __init__(self, model: Any) -> None:
        _require_plain(model)
        self._model = model
        self._matrices = model.matrices
        self._columns = _Labelled(model.variables, self._matrices.vlabels)
        self._rows = _Labelled(model.constraints, self._matrices.clabels)
        self._column_scale = self._columns.gathered(lambda variable: getattr(variable, "solver_scaling", 1.0))
        self._row_scale = self._rows.gathered(lambda constraint: getattr(constraint, "scaling", 1.0))
        self._cost_scale = getattr(model.objective, "scaling", 1.0)
        at = first_true(self._matrices.vtypes != "C")
        self.integer = None if at is None else self._columns[self._columns.active[at]]

    def problem(self, probabilities: Any) -> Problem:
        given, scale = self._matrices, self._column_scale
        columns = sp.diags_array(scale)
        rows = sp.diags_array(1 / self._row_scale)
        is_binary = given.vtypes == "B"
        rhs = given.b / self._row_scale
        lower = given.lb / scale
        upper = given.ub / scale
        nodes = (np.zeros(part.active.size, int) for part in (self._columns, self._rows))
        flat = Problem(
            ScenarioTree([-1]),
            sp.csr_array((0, scale.size)) if given.A is None else rows @ given.A @ columns,
            *nodes,
            cost=given.c * scale / self._cost_scale,
            lower=np.where(is_binary, np.fmax(lower, 0), lower),
            upper=np.where(is_binary, np.fmin(upper, 1), upper),
            row_lower=np.where(given.sense == "<", -np.inf, rhs),
            row_upper=np.where(given.sense == ">", np.inf, rhs),
            hessian=None if given.Q is None else columns @ given.Q @ columns / self._cost_scale,
            offset=float(self._model.objective.expression.const.sum()),
            maximize=self._model.sense == "max",
            column_names=Names(self._columns, self._columns.active),
            row_names=Names(self._rows, self._rows.active),
        )
        return self._on_scenarios(flat, probabilities)

    def _on_scenarios(self, flat: Problem, probabilities: Any) -> Problem:
        leaf: dict[Any, int] = {}

        def nodes(item: Any) -> Any:
            labels = item.labels
            if _SCENARIO not in labels.coords and _SCENARIO not in labels.dims:
                return 0
            scenarios = labels[_SCENARIO]
            numbers = [leaf.setdefault(name, len(leaf) + 1) for name in scenarios.values.ravel().tolist()]
            return (
                scenarios.copy(data=np.reshape(numbers, scenarios.shape)).broadcast_like(labels).transpose(*labels.dims)
            )

        column_node = self._columns.gathered(nodes).astype(int)
        if not column_node.any():
            if probabilities is not None:
                raise InputError(f"probabilities were given, but no variable has the dimension {_SCENARIO!r}")
            return flat
        least = self._rows.gathered(nodes).astype(int)
        one = column_node[major_indices(flat.hessian)]
        other = column_node[flat.hessian.indices]
        if np.any((one != other) & (one > 0) & (other > 0)):
            warn("the objective multiplies variables of different scenarios, so the problem gets no tree")
            return flat
        tree, _ = tree_of_paths([(name,) for name in leaf], probabilities)
        return on_tree(flat, tree, column_node, least)

    def put_back(self, result: Result) -> None:
        from linopy import constants

        status = constants.Status.from_termination_condition(_TERMINATIONS.get(result.status, "internal_solver_error"))
        solution = constants.Solution(
            self._columns.scattered(result.x * self._column_scale),
            self._rows.scattered(result.y * self._cost_scale / self._row_scale),
            result.objective * self._cost_scale if status.is_ok else np.nan,
        )
        self._model.reset_solution()
        self._model.solver = None  # What an earlier solver knows is out of date.
        self._model.assign_result(constants.Result(status, solution, solver_name="treekkt"))


def _require_plain(model: Any) -> None:
    """Refuse the parts of a model that we cannot express, since passing over one would solve another model."""
    import linopy

    if not isinstance(model, linopy.Model):
        raise InputError(f"a linopy Model is needed, not {type(model).__name__}; in PyPSA, use optimize.create_model()")
    special = {
        "an SOS variable": model.variables.sos,
        "semi-continuous": model.semi_continuous,
        "an indicator constraint": model.indicator_constraints,
    }
    for kind, names in special.items():
        for name in names:
            raise InputError(f"{name} is {kind}, which has no place in an LP or a QP")
