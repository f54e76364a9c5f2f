"""A policy graph as a recombining problem: a period for each stage, and a subtree for each distinct future.

A recombining problem has one shape for all nodes of a stage, rows that reach back one stage, and scenarios of one
length. A graph need not, so its models are brought into that form.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from treekkt.formats.policy_graphs.node_model import Earlier, NodeModel, Realized, as_stage
from treekkt.formats.policy_graphs.policy_graph import PolicyGraph, PolicyNode, grouped
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.unrolling import assembled_from
from treekkt.model.problem import Problem
from treekkt.model.recombining import RecombiningProblem
from treekkt.model.recombining_tree import RecombiningTree, Subtree
from treekkt.model.stages import Stage
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError

# Probabilities that sum to within this of 1 leave nothing out.
_ROUNDING = 1e-12
# The nodes that may follow, each with its probability.
_Future = tuple[tuple[PolicyNode, float], ...]


def graph_as_problem(
    graph: PolicyGraph, options: ReadingOptions, path: str, recombining: bool
) -> Problem | RecombiningProblem:
    if not recombining:
        return assembled_from(path, graph.unrolled(options, path))
    if options.sample is not None:
        raise InputError(f"{path}: a sample is an ordinary tree; give sample or recombining, not both")
    return recombined(graph)


def recombined(graph: PolicyGraph) -> RecombiningProblem:
    """Return a policy graph as a recombining problem.

    The values at a node of its tree are the number of its model in the stage, and its outcome.
    """
    # Where a scenario has ended, or as far as it is discounted more than others, it goes on in an empty node.
    ended = PolicyNode(graph.root.source, NodeModel(), np.zeros(1, int), np.ones(1))
    layers = [[graph.root]]
    futures = list[dict[PolicyNode, _Future]]()
    discounts = [1.0]
    reach = {graph.root: 1.0}
    offset = 0.0
    while discount := max(map(_total, layers[-1])):
        futures.append(_futures(layers[-1], discount, ended))
        before = reach
        reach = defaultdict(float)
        for node, future in futures[-1].items():
            for successor, chance in future:
                reach[successor] += before[node] * chance
        layers.append(list(reach))
        discounts.append(discounts[-1] * discount)
        offset += discounts[-1] * sum(chance * _mean_constant(node) for node, chance in reach.items())

    models = [{model: at for at, model in enumerate(dict.fromkeys(one.model for one in layer))} for layer in layers[1:]]
    numbers = [{future: at for at, future in enumerate(dict.fromkeys(listed.values()))} for listed in futures]
    periods = []
    for t, distinct in enumerate(numbers):
        following = {node: numbers[t + 1][one] for node, one in futures[t + 1].items()} if t + 1 < len(futures) else {}
        periods.append([_subtree(future, models[t], following) for future in distinct])
    stage = partial(_stage, _in_one_form([list(listed) for listed in models]), discounts[1:], graph.initial)
    return RecombiningProblem(RecombiningTree(periods), stage, offset=offset, maximize=graph.maximize, name=graph.name)


def _total(node: PolicyNode) -> float:
    return math.fsum(chance * one.chances.sum() for one, chance in node.successors.items())


def _futures(layer: Sequence[PolicyNode], discount: float, ended: PolicyNode) -> dict[PolicyNode, _Future]:
    """Return the future of each node. All list their successors in one order, so that equal ones compare as equal."""
    rank = {one: at for at, one in enumerate(dict.fromkeys(one for node in layer for one in node.successors))}
    futures = {}
    for node in layer:
        ordered = sorted(node.successors, key=rank.__getitem__)
        listed = [(one, node.successors[one] * one.chances.sum() / discount) for one in ordered]
        rest = 1 - _total(node) / discount
        futures[node] = (*listed, (ended, rest)) if rest > _ROUNDING else tuple(listed)
    return futures


def _mean_constant(node: PolicyNode) -> float:
    constants = Realized(node.model, node.outcomes, node.outcomes).table([node.model.constant])[:, 0]
    return float(np.average(constants, weights=node.chances))


def _subtree(future: _Future, model_number: Mapping[NodeModel, int], following: Mapping[PolicyNode, int]) -> Subtree:
    nodes, chances = zip(*future, strict=True)
    counts = [node.outcomes.size for node in nodes]
    shares = np.concatenate([node.chances for node in nodes])
    probability = shares * np.repeat(chances / np.add.reduceat(shares, np.cumsum(counts) - counts), counts)
    model = np.repeat([model_number[node.model] for node in nodes], counts)
    values = np.column_stack([model, np.concatenate([node.outcomes for node in nodes])])
    successor = np.repeat([following[node] for node in nodes], counts) if following else ()
    return Subtree(ScenarioTree(np.full(shares.size, -1), probability), values, successor)


def _stage(
    models: Sequence[Sequence[NodeModel]],
    discounts: Sequence[float],
    initial: Mapping[str, float],
    t: int,
    values: Array,
) -> Stage:
    model, outcome = np.asarray(values).astype(int).T
    groups = [Realized(models[t][at], nodes, outcome[nodes]) for at, nodes in grouped(model)]
    return as_stage(groups, np.full(model.size, discounts[t]), models[t - 1][:1] if t else [], initial)


def _in_one_form(stages: list[list[NodeModel]]) -> list[list[NodeModel]]:
    """Return the models of each stage with one shape, and with rows that reach back no further than to the stage
    before.
    """
    wanted: list[Earlier] = []
    for t in range(len(stages) - 1, -1, -1):
        used = [column for model in stages[t] for _, column in model.entries if isinstance(column, Earlier)]
        stages[t] = _of_one_shape(stages[t], wanted)
        wanted = list(dict.fromkeys(used + [Earlier(far - 1, name) for far, name in wanted if far > 1]))
    return stages


def _of_one_shape(models: Sequence[NodeModel], wanted: Sequence[Earlier]) -> list[NodeModel]:
    """Return the models with the columns and rows of all, by name. The others' are fixed at zero, and free.

    They pass on what the next stage has `wanted`. Unless that is one column in all of them, a copy of it is made.
    """
    columns, column_places = _united([model.column_names for model in models])
    rows, row_places = _united([model.row_names for model in models])
    results = []
    for model, column_at, row_at in zip(models, column_places, row_places, strict=True):
        results.append(new := NodeModel(list(columns), row_names=list(rows)))
        new.cost = [0.0] * len(columns)
        new.lower = [0.0] * len(columns)
        new.upper = [0.0] * len(columns)
        new.row_lower = [-math.inf] * len(rows)
        new.row_upper = [math.inf] * len(rows)
        for name in ("cost", "lower", "upper", "row_lower", "row_upper"):
            for at, quantity in zip(row_at if "row" in name else column_at, getattr(model, name), strict=True):
                getattr(new, name)[at] = quantity
        for (row, column), value in model.entries.items():
            new.entries[row_at[row], _from_parent(column) if isinstance(column, Earlier) else column_at[column]] = value
        new.hessian = {(column_at[one], column_at[other]): value for (one, other), value in model.hessian.items()}
    for distance, name in wanted:
        sources = [
            _from_parent(Earlier(distance - 1, name))
            if distance > 1
            else places[model.passes_on[name]]
            if name in model.passes_on
            else None
            for model, places in zip(models, column_places, strict=True)
        ]
        passed = _from_parent(Earlier(distance, name)).name
        distinct = set(sources) - {None}
        for new, source in zip(results, sources, strict=True):
            if len(distinct) == 1 and isinstance(common := next(iter(distinct)), int):
                new.passes_on[passed] = common
            else:
                new.passes_on[passed] = copy = new.add_column(f"copy of {passed}")
                new.add_row(f"copy of {passed}", [(copy, -1.0), *([] if source is None else [(source, 1.0)])], 0.0, 0.0)
    return results


def _from_parent(column: Earlier) -> Earlier:
    return Earlier(1, column.name if column.distance == 1 else f"{column.name}[-{column.distance - 1}]")


def _united(lists: Sequence[Sequence[str]]) -> tuple[list[str], list[list[int]]]:
    """Return the names of all lists, and the places of each list's.

    A name that comes twice in one list stands twice.
    """
    place_of = dict[tuple[str, int], int]()
    places = []
    for names in lists:
        seen = Counter[str]()
        own = []
        for name in names:
            seen[name] += 1
            own.append(place_of.setdefault((name, seen[name]), len(place_of)))
        places.append(own)
    return [name for name, _ in place_of], places
