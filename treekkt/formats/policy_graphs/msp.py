"""Reading a problem and its lattice in MSPFormat, the format of MSPLib."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, overload

import numpy as np

from treekkt.formats.policy_graphs.graph_files import lattice_of, problem_and_lattice
from treekkt.formats.policy_graphs.json_file import DEEPEST, JsonValue, read_json
from treekkt.formats.policy_graphs.node_model import Earlier, NodeModel, Quantity
from treekkt.formats.policy_graphs.policy_graph import PolicyGraph, PolicyNode
from treekkt.formats.policy_graphs.recombined import graph_as_problem
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.text import PathLike, shortened
from treekkt.formats.unrolling import summing_to_one
from treekkt.model.problem import RELAXED, Problem
from treekkt.model.recombining import RecombiningProblem

_INFINITIES = {"inf": math.inf, "-inf": -math.inf}


@overload
def read_msp(
    problem: PathLike,
    lattice: PathLike | None = ...,
    *,
    normalize: bool = ...,
    sample: int | Sequence[int] | None = ...,
    seed: int = ...,
    max_size: float = ...,
    recombining: Literal[False] = ...,
) -> Problem: ...
@overload
def read_msp(
    problem: PathLike,
    lattice: PathLike | None = ...,
    *,
    normalize: bool = ...,
    recombining: Literal[True],
) -> RecombiningProblem: ...
def read_msp(
    problem: PathLike,
    lattice: PathLike | None = None,
    *,
    normalize: bool = False,
    sample: int | Sequence[int] | None = None,
    seed: int = 0,
    max_size: float = ReadingOptions.max_size,
    recombining: bool = False,
) -> Problem | RecombiningProblem:
    """Read a problem on a lattice in MSPFormat, and unroll it to a scenario tree.

    Parameters
    ----------
    problem, lattice : path
        Compressed or not. By default ``STEM.problem.json`` has the lattice ``STEM.lattice.json``; the stem will do too.
    normalize, sample, seed, max_size
        As for :func:`read_smps`.
    recombining : bool
        Do not unroll it. Nested Benders can then solve it, however many scenarios it has.

    Returns
    -------
    Problem or RecombiningProblem
        Several nodes in the lattice's first stage are equally likely, and each is a root.

    Raises
    ------
    InputError
        With the file, the place in it and the cause.
    TooLargeError
        With the number of scenarios.

    References
    ----------
    B. K. Seranilla and N. Löhndorf, MSPLib and its README.
    """
    options = ReadingOptions(normalize, sample, seed, max_size)
    path, lattice = problem_and_lattice(problem, lattice)
    graph = msp_graph(read_json(path), read_json(lattice or lattice_of(path)), options)
    return graph_as_problem(graph, options, str(path), recombining)


def msp_graph(problem: JsonValue, lattice: JsonValue, options: ReadingOptions) -> PolicyGraph:
    """Return a problem and its lattice as a policy graph.

    The model of a stage has an outcome for each of the lattice's nodes there.
    """
    problem.expect_keys(("version", "name", "maximize", "variables", "constraints"))
    variables = problem["variables"].elements()
    if not variables:
        raise problem["variables"].error("there are none")
    stages = _nodes_by_stage(lattice, last=max(one["stage"].count() for one in variables))
    models = [NodeModel() for _ in stages]
    states = _States(stages)
    for variable in variables:
        _add_variable(variable, models, states)
    for constraint in problem["constraints"].elements():
        _add_constraint(constraint, models, states)

    following: dict[str, PolicyNode] = {}
    for model, listed in zip(models[::-1], stages[::-1], strict=True):
        following = {
            str(node.step): PolicyNode(node, model, np.array([at]), np.ones(1), _successors(node, following, options))
            for at, node in enumerate(listed)
        }
    roots = dict.fromkeys(following.values(), 1 / len(following))
    root = PolicyNode(lattice, NodeModel(), np.zeros(1, int), np.ones(1), roots)
    return PolicyGraph(root, {}, problem.get("name", "").text(), problem["maximize"].truth())


def _nodes_by_stage(lattice: JsonValue, last: int) -> list[list[JsonValue]]:
    by_stage = defaultdict(list)
    for node in lattice.members().values():
        node.expect_keys(("stage", "state", "successors"))
        if (stage := node["stage"].count()) > last:
            raise node["stage"].error(f"the problem's last stage is {last}, not {stage}")
        by_stage[stage].append(node)
    if len(by_stage) <= last:
        missing = next(stage for stage in range(last + 1) if stage not in by_stage)
        raise lattice.error(f"the problem has the stages 0 to {last}, but the lattice has no node in stage {missing}")
    return [by_stage[stage] for stage in range(last + 1)]


def _successors(node: JsonValue, following: dict[str, PolicyNode], options: ReadingOptions) -> dict[PolicyNode, float]:
    listed = node.get("successors", {}).members()
    for name, edge in listed.items():
        if name not in following:
            raise edge.error(
                f"the next stage has no node {shortened(name)!r}; a lattice has no cycles and skips no stage"
            )
    if not following:
        return {}
    given = np.array([edge.probability() for edge in listed.values()])
    chances = summing_to_one(given, options.normalize, "its successors", node.error, node.warn).tolist()
    return {following[name]: chance for name, chance in zip(listed, chances, strict=True) if chance > 0}


class _States:
    """The random values at the nodes of each stage, and the expressions that the problem makes of them."""

    def __init__(self, stages: list[list[JsonValue]]) -> None:
        self._states = [[node.get("state", {}) for node in nodes] for nodes in stages]
        self._names = {name for states in self._states for state in states for name in state.members()}
        self._known: dict[tuple[int, str], Quantity] = {}

    def finite(self, expression: JsonValue, stage: int) -> Quantity:
        if not np.isfinite(value := self.value(expression, stage)).all():
            raise expression.error("it must be finite")
        return value

    def value(self, expression: JsonValue, stage: int, depth: int = 0) -> Quantity:
        """Return a number, a name, a list of one expression, or a list of steps that ADD or MUL from left to right."""
        if depth > DEEPEST:
            raise expression.error(f"it is nested more than {DEEPEST} deep")
        if isinstance(expression.value, str):
            return _INFINITIES.get(expression.value) or self._named(expression, stage)
        if not isinstance(expression.value, list):
            return expression.number(may_be_infinite=True)
        steps = expression.elements()
        if len(steps) == 1 and not isinstance(steps[0].value, dict):
            return self.value(steps[0], stage, depth + 1)
        result: Quantity | None = None
        for step in steps:
            if (operations := list(step.members())) not in (["ADD"], ["MUL"]):
                raise step.error(f"a step must be one ADD or one MUL, not {shortened(', '.join(operations))!r}")
            operand = self.value(step[operations[0]], stage, depth + 1)
            with np.errstate(all="ignore"):
                result = operand if result is None else result + operand if "ADD" in step else result * operand
        if result is None or np.isnan(result).any():
            raise expression.error("it has no value")
        return result

    def _named(self, expression: JsonValue, stage: int) -> Quantity:
        name = expression.text()
        states = self._states[stage]
        if name not in self._names:
            raise expression.error(f"no node of the lattice has a value for {shortened(name)!r}")
        if (stage, name) not in self._known:
            for state in states:
                if name not in state:
                    state.warn("missing", f"there is no value for {shortened(name)!r}; it is 0, as in SDDP.jl")
            self._known[stage, name] = np.array([state[name].number() if name in state else 0.0 for state in states])
        return self._known[stage, name]


def _add_variable(variable: JsonValue, models: list[NodeModel], states: _States) -> None:
    variable.expect_keys(("name", "stage", "obj", "lb", "ub", "type"))
    name = variable["name"].text()
    stage = variable["stage"].count()
    kind = variable["type"].text()
    if name in models[stage].passes_on:
        raise variable.error(f"stage {stage} has an earlier variable {shortened(name)!r}")
    if kind not in ("CONTINUOUS", "INTEGER", "BINARY"):
        raise variable["type"].error(f"the type must be CONTINUOUS, INTEGER or BINARY, not {shortened(kind)!r}")
    lower = states.value(variable["lb"], stage)
    upper = states.value(variable["ub"], stage)
    if kind != "CONTINUOUS":
        variable.warn("integer", RELAXED)
    if kind == "BINARY":
        lower = np.maximum(lower, 0.0)
        upper = np.minimum(upper, 1.0)
    models[stage].passes_on[name] = models[stage].add_column(name, states.finite(variable["obj"], stage), lower, upper)


def _add_constraint(constraint: JsonValue, models: list[NodeModel], states: _States) -> None:
    """Add a constraint. It belongs to the last stage among its variables, and takes its random values from there."""
    constraint.expect_keys(("name", "type", "lhs", "rhs"))
    listed = constraint["lhs"].elements()
    kind = constraint["type"].text()
    if kind not in ("EQ", "LEQ", "GEQ"):
        raise constraint["type"].error(f"the type must be EQ, LEQ or GEQ, not {shortened(kind)!r}")
    variables = [(term["name"].text(), term["stage"].count()) for term in listed]
    for term, (name, stage) in zip(listed, variables, strict=True):
        term.expect_keys(("name", "stage", "coefficient"))
        if stage >= len(models) or name not in models[stage].passes_on:
            raise term.error(f"stage {stage} has no variable {shortened(name)!r}")
    last = max((stage for _, stage in variables), default=0)
    columns = [
        models[last].passes_on[name] if stage == last else Earlier(last - stage, name) for name, stage in variables
    ]
    terms = zip(columns, (states.finite(term["coefficient"], last) for term in listed), strict=True)
    rhs = states.value(constraint["rhs"], last)
    lower = -math.inf if kind == "LEQ" else rhs
    upper = math.inf if kind == "GEQ" else rhs
    models[last].add_row(constraint.get("name", "").text(), terms, lower, upper)
