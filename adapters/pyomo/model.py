"""From a Pyomo model to arrays. Importing this file needs Pyomo."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.environ import Block, Constraint, Objective, Suffix, Var, maximize
from pyomo.repn import generate_standard_repn

from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import InputError

_UNDERSTOOD = (Block, Constraint, Objective, Suffix)


class PyomoArrays:
    """`variables` and `constraints` stand for the columns and rows of `arrays`. Fixed variables are constants.

    The variables `first` are the first columns, also where they are fixed or unused. The others come as the model
    declares them, so that like models get like columns whatever their data. `integer` names one that is relaxed.
    """

    def __init__(self, model: Any, first: Sequence[Any] = ()) -> None:
        _require_plain(model)
        self.name = model.name
        self.variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self._columns(first)
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"the model has several active objectives, {objectives[0].name} and {objectives[1].name}")
        self.objective = objectives[0] if objectives else None
        self.maximize = self.objective is not None and self.objective.sense == maximize

        with _unfixed(first):
            matrix, row_lower, row_upper = self._rows()
            cost, hessian, offset = self._objective()  # It may bring further columns.
        matrix.resize(matrix.shape[0], len(self.variables))
        order = self._declared_order(model, len(first))
        self.variables = [self.variables[column] for column in order]
        lower, upper = np.array([_bounds(variable) for variable in self.variables], float).reshape(-1, 2).T
        self.integer = next((variable.name for variable in self.variables if not variable.is_continuous()), None)
        self.arrays = {"matrix": matrix[:, order], "row_lower": row_lower, "row_upper": row_upper, "offset": offset}
        self.arrays |= {"lower": lower, "upper": upper, "cost": cost[order], "hessian": hessian[order][:, order]}

    def problem(self) -> Problem:
        columns, rows = ([component.name for component in part] for part in (self.variables, self.constraints))
        names = {"name": self.name, "column_names": columns, "row_names": rows}
        return Problem.from_arrays(**self.arrays, maximize=self.maximize, **names)

    def _rows(self) -> tuple[Sparse, Array, Array]:
        start, columns, values, bounds = [0], [], [], []
        for constraint in self.constraints:
            terms = generate_standard_repn(constraint.body, quadratic=False)
            if terms.nonlinear_expr is not None:
                raise InputError(f"the constraint {constraint.name} is not linear; treekkt.ipopt_options() takes such")
            columns += self._columns(terms.linear_vars)
            values += terms.linear_coefs
            start.append(len(columns))
            bounds.append([bound - terms.constant for bound in _bounds(constraint)])
        lower, upper = np.array(bounds, float).reshape(-1, 2).T
        shape = lower.size, len(self.variables)
        return sp.csr_array((np.array(values, float), np.array(columns, int), start), shape), lower, upper

    def _declared_order(self, model: Any, leading: int) -> Array:
        """Variables from outside the model come last."""
        place = np.r_[np.arange(-leading, 0), np.full(len(self.variables) - leading, np.inf)]
        for at, variable in enumerate(model.component_data_objects(Var)):
            if (column := self._column_of.get(id(variable))) is not None:
                place[column] = min(place[column], at)
        return np.argsort(place, kind="stable")

    def _objective(self) -> tuple[Array, Sparse, float]:
        terms = generate_standard_repn(0.0 if self.objective is None else self.objective.expr, quadratic=True)
        if terms.nonlinear_expr is not None and self.objective is not None:
            name = self.objective.name
            raise InputError(
                f"the objective {name} is neither linear nor quadratic; treekkt.ipopt_options() takes such"
            )
        linear = np.array(self._columns(terms.linear_vars), int)
        pairs = np.array([self._columns(pair) for pair in terms.quadratic_vars], int).reshape(-1, 2).T
        width = len(self.variables)
        half = sp.csr_array((np.array(terms.quadratic_coefs, float), tuple(pairs)), (width, width))
        cost = np.bincount(linear, np.array(terms.linear_coefs, float), width)
        return cost, half + half.T, terms.constant

    def _columns(self, variables: Any) -> list[int]:
        for variable in variables:
            if id(variable) not in self._column_of:
                self._column_of[id(variable)] = len(self.variables)
                self.variables.append(variable)
        return [self._column_of[id(variable)] for variable in variables]


@contextmanager
def _unfixed(variables: Sequence[Any]) -> Iterator[None]:
    fixed = [variable for variable in variables if variable.fixed]
    try:
        for variable in fixed:
            variable.fixed = False
        yield
    finally:
        for variable in fixed:
            variable.fixed = True


def _bounds(component: Any) -> tuple[float, float]:
    if getattr(component, "fixed", False):
        return component.value, component.value
    lower, upper = component.lb, component.ub
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _require_plain(model: Any) -> None:
    """Passing over a disjunction or an SOS constraint would solve another model."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise InputError(f"treekkt solves a ConcreteModel, an instance or a Block, not this {type(model).__name__}")
    for kind in model.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for component in model.component_data_objects(kind, active=True):
                raise InputError(f"{component.name} is a {kind.__name__}, which has no place in an LP or a QP")
