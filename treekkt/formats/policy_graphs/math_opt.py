"""A subproblem of StochOptFormat, which is written in MathOptFormat (versions 0.4 and 1.x)."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from treekkt.formats.policy_graphs.json_file import JsonValue
from treekkt.formats.policy_graphs.node_model import Earlier, NodeModel, Quantity
from treekkt.formats.text import shortened
from treekkt.model.problem import RELAXED

# The two ends of each scalar set: the key that holds one, or its value.
_SCALAR_SETS: dict[str, tuple[str | float, str | float]] = {
    "LessThan": (-math.inf, "upper"),
    "GreaterThan": ("lower", math.inf),
    "EqualTo": ("value", "value"),
    "Parameter": ("value", "value"),
    "Interval": ("lower", "upper"),
    "Integer": (-math.inf, math.inf),
    "ZeroOne": (0.0, 1.0),
}
_VECTOR_SETS = {
    "Zeros": (0.0, 0.0),
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Reals": (-math.inf, math.inf),
}
_VARIABLE = ("Variable", "SingleVariable")


class _Term(NamedTuple):
    """The coefficient times none, one or two variables."""

    coefficient: float
    variables: tuple[str, ...]
    source: JsonValue


class MathOptModel:
    """A reader that makes the `model` of a subproblem, whose `random` variables take one value for each outcome.

    An incoming state is the parent's column, and so gets none of its own. Only where the objective has it, or it is
    passed on as it is, a column with a row to tie it stands for it.
    """

    def __init__(self, source: JsonValue, states: JsonValue, random: Mapping[str, Quantity]) -> None:
        self.model = NodeModel()
        self._names: dict[str, None] = {}
        for variable in source["variables"].elements():
            if (name := variable["name"].text()) in self._names:
                raise variable.error(f"there is an earlier variable {shortened(name)!r}")
            self._names[name] = None
        constraints = source.get("constraints", []).elements()
        objective = source["objective"]
        self._known: dict[str, Quantity] = {
            self._variable(_name_in(one["function"])): one["set"]["value"].number()
            for one in constraints
            if _type_of(one["set"]) == "Parameter" and _type_of(one["function"]) in _VARIABLE
        } | dict(random)
        if unknown := random.keys() - self._names.keys():
            raise source["variables"].error(f"the random variable {shortened(min(unknown))!r} is not among them")

        self.sense = objective["sense"].text()
        if self.sense not in ("min", "max", "feasibility"):
            raise objective["sense"].error(f"the sense must be min, max or feasibility, not {shortened(self.sense)!r}")
        costs = [] if self.sense == "feasibility" else self._scalar_terms(objective["function"])
        self._column = self._add_columns(states, {name for term in costs for name in term.variables})
        self._add_objective(costs)
        for constraint in constraints:
            self._add_constraint(constraint)

    def _add_columns(self, states: JsonValue, in_objective: set[str]) -> dict[str, int | Earlier]:
        incoming = {}
        outgoing = {}
        for state, ends in states.members().items():
            entering = self._variable(ends["in"])
            outgoing[state] = self._variable(ends["out"])
            if entering in incoming or entering in self._known:
                raise ends.error("the incoming variable of this state is also random, or that of another state")
            incoming[entering] = Earlier(1, state)
        substituted = incoming.keys() - in_objective - set(outgoing.values())
        no_column = substituted | (self._known.keys() - set(outgoing.values()))
        own = {name: self.model.add_column(name) for name in self._names if name not in no_column}
        # A random outgoing state is a number in this node, and a fixed column for the next ones.
        for name in own.keys() & self._known.keys():
            self.model.lower[own[name]] = self.model.upper[own[name]] = self._known[name]
        for name, earlier in incoming.items():
            if name in own:
                self.model.add_row(f"{name}_tie", [(own[name], 1.0), (earlier, -1.0)], 0.0, 0.0)
        self.model.passes_on = {state: own[name] for state, name in outgoing.items()}
        return {**incoming, **own}

    def _add_objective(self, terms: list[_Term]) -> None:
        model = self.model
        for term in terms:
            match self._realized(term):
                case value, []:
                    model.constant = model.constant + value
                case value, [int(column)]:
                    model.cost[column] = model.cost[column] + value
                case float(value), [int(one), int(other)]:
                    model.hessian[one, other] += value
                    model.hessian[other, one] += value

    def _add_constraint(self, constraint: JsonValue) -> None:
        function = constraint["function"]
        name = constraint.get("name", "").text()
        is_vector = _type_of(function).startswith("Vector")
        is_bound = "Variable" in _type_of(function)
        rows = self._vector_terms(function) if is_vector else [self._scalar_terms(function)]
        ranges = _vector_ranges(constraint["set"], len(rows)) if is_vector else [_scalar_range(constraint["set"])]
        for at, (terms, (lower, upper)) in enumerate(zip(rows, ranges, strict=True)):
            constant, entries = self._affine(terms)
            if is_bound and entries and isinstance(column := entries[0][0], int):
                self.model.lower[column] = max(float(self.model.lower[column]), lower)
                self.model.upper[column] = min(float(self.model.upper[column]), upper)
            elif _type_of(constraint["set"]) == "Parameter" and is_bound:
                continue
            elif math.isfinite(lower) or math.isfinite(upper):
                row_name = f"{name}[{at + 1}]" if is_vector and name else name
                self.model.add_row(row_name, entries, lower - constant, upper - constant)

    def _affine(self, terms: list[_Term]) -> tuple[Quantity, list[tuple[int | Earlier, Quantity]]]:
        constant: Quantity = 0.0
        entries = []
        for term in terms:
            value, columns = self._realized(term)
            if len(columns) == 2 and np.any(value):
                product = " and ".join(map(shortened, term.variables))
                raise term.source.error(f"it multiplies the decisions {product}; constraints must be linear")
            if len(columns) == 1:
                entries.append((columns[0], value))
            elif not columns:
                constant = constant + value
        return constant, entries

    def _realized(self, term: _Term) -> tuple[Quantity, list[int | Earlier]]:
        """Return the coefficient times the random variables, and the columns of the other variables."""
        value: Quantity = term.coefficient
        for name in term.variables:
            value = value * self._known.get(name, 1.0)
        return value, [self._column[name] for name in term.variables if name not in self._known]

    def _scalar_terms(self, function: JsonValue) -> list[_Term]:
        kind = _type_of(function)
        if kind in _VARIABLE:
            return [_Term(1.0, (self._variable(_name_in(function)),), function)]
        if kind not in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
            raise function.error(f"the function {shortened(kind)} is not supported; it must be affine or quadratic")
        return [_Term(function["constant"].number(), (), function), *map(self._term, _listed_terms(function, kind))]

    def _vector_terms(self, function: JsonValue) -> list[list[_Term]]:
        kind = _type_of(function)
        if kind == "VectorOfVariables":
            return [[_Term(1.0, (self._variable(one),), one)] for one in function["variables"].elements()]
        if kind not in ("VectorAffineFunction", "VectorQuadraticFunction"):
            raise function.error(f"the function {shortened(kind)} is not supported; it must be affine or quadratic")
        rows = [[_Term(one.number(), (), one)] for one in function["constants"].elements()]
        for term in _listed_terms(function, kind):
            if not 1 <= (row := term["output_index"].count()) <= len(rows):
                raise term.error(f"the output_index must be from 1 to {len(rows)}, not {row}")
            rows[row - 1].append(self._term(term["scalar_term"]))
        return rows

    def _term(self, term: JsonValue) -> _Term:
        coefficient = term["coefficient"].number()
        if "variable_1" not in term:
            return _Term(coefficient, (self._variable(term["variable"]),), term)
        # The format lists one triangle of the Q in x'Qx / 2.
        one = self._variable(term["variable_1"])
        other = self._variable(term["variable_2"])
        return _Term(coefficient / 2 if one == other else coefficient, (one, other), term)

    def _variable(self, name: JsonValue) -> str:
        if name.text() not in self._names:
            raise name.error(f"there is no variable {shortened(name.text())!r}")
        return name.text()


def _type_of(item: JsonValue) -> str:
    return item["head" if "head" in item and "type" not in item else "type"].text()


def _name_in(function: JsonValue) -> JsonValue:
    return function["variable" if "variable" in function else "name"]


def _listed_terms(function: JsonValue, kind: str) -> Iterator[JsonValue]:
    for key in ("terms",) if "Affine" in kind else ("affine_terms", "quadratic_terms"):
        yield from function[key].elements()


def _scalar_range(given: JsonValue) -> tuple[float, float]:
    if (kind := _type_of(given)) not in _SCALAR_SETS:
        raise given.error(f"the set {shortened(kind)} is not supported for a scalar function")
    if kind in ("Integer", "ZeroOne"):
        given.warn("integer", RELAXED)
    lower, upper = (given[end].number(True) if isinstance(end, str) else end for end in _SCALAR_SETS[kind])
    return lower, upper


def _vector_ranges(given: JsonValue, count: int) -> list[tuple[float, float]]:
    if (kind := _type_of(given)) == "HyperRectangle":
        lower, upper = ([one.number(True) for one in given[end].elements()] for end in ("lower", "upper"))
        if len(lower) == len(upper) == count:
            return list(zip(lower, upper, strict=True))
    elif kind not in _VECTOR_SETS:
        raise given.error(f"the set {shortened(kind)} is not supported for a vector function")
    elif given["dimension"].count() == count:
        return [_VECTOR_SETS[kind]] * count
    raise given.error(f"its dimension is not that of its function, {count}")
