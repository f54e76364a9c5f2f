"""From a Pyomo model to arrays. Importing this file needs Pyomo."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.environ import Block, Constraint, Objective, Suffix, maximize
from pyomo.repn import generate_standard_repn

from treekkt.runtime.errors import InputError

_UNDERSTOOD = (Block, Constraint, Objective, Suffix)


class PyomoArrays:
    """`variables` and `constraints` stand for the columns and rows of `arrays`. Fixed variables are constants."""

    def __init__(self, model: Any) -> None:
        _require_plain(model)
        self.variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"the model has several active objectives, {objectives[0].name} and {objectives[1].name}")
        self.objective = objectives[0] if objectives else None
        self.maximize = self.objective is not None and self.objective.sense == maximize

        start, columns, values, row_bounds = [0], [], [], []
        for constraint in self.constraints:
            terms = generate_standard_repn(constraint.body, quadratic=False)
            if terms.nonlinear_expr is not None:
                raise InputError(f"the constraint {constraint.name} is not linear; treekkt.ipopt_options() takes such")
            columns += self._columns(terms.linear_vars)
            values += terms.linear_coefs
            start.append(len(columns))
            row_bounds.append([bound - terms.constant for bound in _bounds(constraint)])
        objective = self._objective()  # It may bring further columns, so the shapes are known only now.
        lower, upper = np.array([_bounds(variable) for variable in self.variables], float).reshape(-1, 2).T
        row_lower, row_upper = np.array(row_bounds, float).reshape(-1, 2).T
        matrix = sp.csr_array((np.array(values, float), np.array(columns, int), start), (row_lower.size, lower.size))
        self.arrays = {"matrix": matrix, "lower": lower, "upper": upper, "row_lower": row_lower, "row_upper": row_upper}
        self.arrays |= objective

    def _objective(self) -> dict[str, Any]:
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
        return {"cost": cost, "hessian": half + half.T, "offset": terms.constant}

    def _columns(self, variables: Any) -> list[int]:
        for variable in variables:
            if id(variable) not in self._column_of:
                if not variable.is_continuous():
                    advice = "to relax it, apply TransformationFactory('core.relax_integer_vars')"
                    raise InputError(f"the variable {variable.name} is not continuous; {advice}")
                self._column_of[id(variable)] = len(self.variables)
                self.variables.append(variable)
        return [self._column_of[id(variable)] for variable in variables]


def _bounds(component: Any) -> tuple[float, float]:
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
