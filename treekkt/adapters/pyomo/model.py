"""From a Pyomo model to arrays. Importing this file needs Pyomo."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import identify_variables
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.sos import ISOS
from pyomo.environ import Block, Constraint, Objective, Suffix, Var, maximize
from pyomo.repn import generate_standard_repn

from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.errors import InputError

_UNDERSTOOD = (Block, Constraint, Objective, Suffix)
# What Pyomo raises for a parameter without a value, a division by zero and the like.
_FAILURES = (ValueError, TypeError, ArithmeticError, KeyError)


class PyomoArrays:
    """The arrays of a Pyomo model.

    `variables` and `constraints` stand for the columns and rows of `arrays`. Fixed variables are constants.

    The variables `first` are the first columns, also where they are fixed or unused. The others come as the model
    declares them, so that like models get like columns whatever their data. `integer` names one that is relaxed.

    With `keeps_fixed`, fixed variables that stand in rows follow as further columns. As constants they would cancel
    against the row's bound, and what rounding leaves of that would look like a row in tiny units.
    """

    def __init__(self, model: Any, first: Sequence[Any] = (), keeps_fixed: bool = False) -> None:
        _require_plain(model)
        self.name = model.name or "model"
        self.variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self._columns(first)
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"the model has several active objectives, {objectives[0].name} and {objectives[1].name}")
        self.objective = objectives[0] if objectives else None
        self.maximize = self.objective is not None and self.objective.sense == maximize

        whole = model if isinstance(model, IBlock) else model.model() or model
        kept = [one for one in whole.component_data_objects(Var) if one.fixed] if keeps_fixed else []
        fixed_first = [one for one in first if one.fixed]
        matrix, row_lower, row_upper = self._rows([*fixed_first, *(one for one in kept if one.value is not None)])
        cost, hessian, offset = self._objective(fixed_first)  # It may bring further columns.
        matrix.resize(matrix.shape[0], len(self.variables))
        order = self._declared_order(model, len(first))
        self.columns = [self.variables[column] for column in order]
        self.variables = [one for one in self.columns if not (keeps_fixed and one.fixed)]
        lower, upper = np.array([_bounds(variable) for variable in self.columns], float).reshape(-1, 2).T
        self.integer = next((variable.name for variable in self.variables if not variable.is_continuous()), None)
        self.arrays = {"matrix": matrix[:, order], "row_lower": row_lower, "row_upper": row_upper, "offset": offset}
        self.arrays |= {"lower": lower, "upper": upper, "cost": cost[order], "hessian": hessian[order][:, order]}

    def problem(self) -> Problem:
        columns, rows = ([component.name for component in part] for part in (self.columns, self.constraints))
        names: dict[str, Any] = {"name": self.name, "column_names": columns, "row_names": rows}
        return Problem.from_arrays(**self.arrays, maximize=self.maximize, **names)

    def _rows(self, kept: Sequence[Any]) -> tuple[Sparse, Array, Array]:
        start = [0]
        columns = []
        values = []
        bounds = []
        bodies = [_body(constraint) for constraint in self.constraints]
        with _unfixed(kept):
            read = [_terms(*pair) for pair in zip(self.constraints, bodies, strict=True)]
        for constraint, body, with_kept in zip(self.constraints, bodies, read, strict=True):
            # A fixed variable may also be a coefficient.
            terms = with_kept if with_kept.nonlinear_expr is None else _terms(constraint, body)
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
        """Return the variables in the order of their declaration.

        Variables from outside the model come after its own, and fixed ones last.
        """
        place = np.r_[np.arange(-leading, 0), np.full(len(self.variables) - leading, np.inf)]
        for at, variable in enumerate(model.component_data_objects(Var)):
            if (column := self._column_of.get(id(variable))) is not None:
                place[column] = min(place[column], at)
        return np.lexsort((place, [at >= leading and one.fixed for at, one in enumerate(self.variables)]))

    def _objective(self, kept: Sequence[Any]) -> tuple[Array, Sparse, float]:
        expression = 0.0 if self.objective is None else self.objective.expr
        with _unfixed(kept):
            terms = _terms(self.objective, expression, quadratic=True)
        # A fixed variable may also be a coefficient.
        if terms.nonlinear_expr is not None or any(one.fixed for pair in terms.quadratic_vars for one in pair):
            terms = _terms(self.objective, expression, quadratic=True)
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


def _body(constraint: Any) -> Any:
    try:
        return constraint.body
    except _FAILURES as error:
        raise InputError(f"{constraint.name} cannot be evaluated: {error}") from None


def _terms(component: Any, expression: Any, quadratic: bool = False) -> Any:
    try:
        terms = generate_standard_repn(expression, quadratic=quadratic)
        if math.isfinite(sum(terms.linear_coefs) + sum(terms.quadratic_coefs) + terms.constant):
            return terms
        cause = "a number in it is not finite"
    except _FAILURES as error:
        empty = (one.name for one in identify_variables(expression) if one.fixed and one.value is None)
        cause = next((f"{name} is fixed, but has no value" for name in empty), " ".join(str(error).split()))
    raise InputError(f"{component.name} cannot be evaluated: {cause}")


def _bounds(component: Any) -> tuple[float, float]:
    try:
        lower, upper = (component.value,) * 2 if getattr(component, "fixed", False) else (component.lb, component.ub)
    except _FAILURES as error:
        raise InputError(f"the bounds of {component.name} cannot be evaluated: {error}") from None
    if lower is None and getattr(component, "fixed", False):
        raise InputError(f"{component.name} is fixed, but has no value")
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _require_plain(model: Any) -> None:
    """Refuse disjunctions and SOS constraints, since passing over one would solve another model."""
    if isinstance(model, IBlock):
        for component in model.components(ISOS, active=True):
            raise InputError(f"{component.name} is an SOS constraint, which has no place in an LP or a QP")
        return
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise InputError(f"treekkt solves a ConcreteModel, an instance or a block, not this {type(model).__name__}")
    for kind in model.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for component in model.component_data_objects(kind, active=True):
                raise InputError(f"{component.name} is a {kind.__name__}, which has no place in an LP or a QP")
