"""Reading a policy graph in StochOptFormat."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple, overload

import numpy as np

from treekkt.formats.policy_graphs.json_file import JsonValue, read_json
from treekkt.formats.policy_graphs.math_opt import MathOptModel
from treekkt.formats.policy_graphs.node_model import NodeModel
from treekkt.formats.policy_graphs.policy_graph import PolicyGraph, PolicyNode
from treekkt.formats.policy_graphs.recombined import graph_as_problem
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.text import PathLike, shortened
from treekkt.formats.unrolling import summing_to_one
from treekkt.model.problem import Problem
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.arrays import Array

_NEWEST = (1, 0)
_NODE_KEYS = ("subproblem", "realizations", "successors", "state_variables", "random_variables")


@overload
def read_sof(
    path: PathLike,
    *,
    normalize: bool = ...,
    sample: int | Sequence[int] | None = ...,
    seed: int = ...,
    max_size: float = ...,
    recombining: Literal[False] = ...,
) -> Problem: ...
@overload
def read_sof(
    path: PathLike,
    *,
    normalize: bool = ...,
    recombining: Literal[True],
) -> RecombiningProblem: ...
def read_sof(
    path: PathLike,
    *,
    normalize: bool = False,
    sample: int | Sequence[int] | None = None,
    seed: int = 0,
    max_size: float = ReadingOptions.max_size,
    recombining: bool = False,
) -> Problem | RecombiningProblem:
    """Read a policy graph in StochOptFormat 0.1 to 1.0, as SDDP.jl writes it, and unroll it to a scenario tree.

    Parameters
    ----------
    path : path
        Compressed or not.
    normalize, sample, seed, max_size
        As for :func:`read_smps`. Edges whose probabilities sum to less than 1 discount what follows, unless they are
        normalized.
    recombining : bool
        Do not unroll it. Nested Benders can then solve it, however many scenarios it has.

    Returns
    -------
    Problem or RecombiningProblem

    Raises
    ------
    InputError
        With the file, the place in it and the cause, such as a cycle or a function that is not linear.
    TooLargeError
        With the number of scenarios.

    References
    ----------
    O. Dowson and J. Garcia, "StochOptFormat: a data structure for multistage stochastic programming".
    """
    options = ReadingOptions(normalize, sample, seed, max_size)
    return graph_as_problem(sof_graph(read_json(path), options), options, str(path), recombining)


class _Realizations(NamedTuple):
    """The realizations of a node that can come about."""

    supports: list[JsonValue]
    chances: Array


def sof_graph(document: JsonValue, options: ReadingOptions) -> PolicyGraph:
    version = document["version"]
    if (found := (version["major"].count(), version["minor"].count())) > _NEWEST:
        raise version.error("version {}.{} needs a newer treekkt; this one reads up to {}.{}".format(*found, *_NEWEST))
    states = document["root"]["state_variables"].members().items()
    initial = {name: (one["initial_value"] if isinstance(one.value, dict) else one).number() for name, one in states}
    nodes, maximize = _nodes(document, options)
    root = PolicyNode(document["root"], NodeModel(), np.zeros(1, int), np.ones(1))
    for node, edges in _edges(document, root, nodes).items():
        chances = np.array([chance.probability() for _, chance in edges])
        if chances.any() and (options.normalize or math.fsum(chances) > 1):
            chances = summing_to_one(chances, options.normalize, "its edges", node.source.error, node.source.warn)
        for (successor, edge), chance in zip(edges, chances.tolist(), strict=True):
            passed = initial if node is root else node.model.passes_on
            if missing := successor.model.passes_on.keys() - passed.keys():
                raise edge.error(f"the state {shortened(min(missing))!r} is needed after this edge, but not passed on")
            if chance > 0:
                node.successors[successor] = node.successors.get(successor, 0.0) + chance
    if not root.successors:
        raise root.source.error("no edge leaves the root")
    return PolicyGraph(root, initial, document.get("name", "").text(), maximize)


def _nodes(document: JsonValue, options: ReadingOptions) -> tuple[dict[str, PolicyNode], bool]:
    """Return the nodes by name, and whether they maximize.

    A subproblem is read once, with the realizations of all its nodes as its outcomes.
    """
    listed = document["nodes"].members()
    subproblems = document.get("subproblems", {}).members()
    users: dict[tuple[bool, str], list[str]] = defaultdict(list)
    for name, node in listed.items():
        node.expect_keys(_NODE_KEYS)
        is_own = isinstance(node["subproblem"].value, dict)  # As in version 0.1.
        if not is_own and node["subproblem"].text() not in subproblems:
            raise node["subproblem"].error(f"there is no subproblem {shortened(node['subproblem'].text())!r}")
        users[is_own, name if is_own else node["subproblem"].text()].append(name)

    nodes = {}
    senses = {}
    for (is_own, key), names in users.items():
        subproblem = (listed if is_own else subproblems)[key]
        subproblem.expect_keys(_NODE_KEYS)
        realizations = [_realizations(listed[name], options) for name in names]
        supports = [support for one in realizations for support in one.supports]
        random = [one.text() for one in subproblem.get("random_variables", []).elements()]
        if twice := [name for name, times in Counter(random).items() if times > 1]:
            remedy = "SDDP.jl writes that for random constraints without names, so name them and write the file again"
            raise subproblem["random_variables"].error(f"{shortened(twice[0])!r} is listed twice; {remedy}")
        for support in supports:
            if extra := support.members().keys() - set(random):
                raise support.error(f"{shortened(min(extra))!r} is not among the subproblem's random variables")
        values = {name: np.array([support[name].number() for support in supports]) for name in random}
        read = MathOptModel(subproblem["subproblem"], subproblem["state_variables"], values)
        first = 0
        senses[read.sense] = subproblem
        for name, (its, chances) in zip(names, realizations, strict=True):
            nodes[name] = PolicyNode(listed[name], read.model, first + np.arange(len(its)), chances)
            first += len(its)
    if "min" in senses and "max" in senses:
        raise senses["max"].error(f"it maximizes, but {shortened(str(senses['min'].step))} minimizes")
    return nodes, "max" in senses


def _realizations(node: JsonValue, options: ReadingOptions) -> _Realizations:
    listed = node.get("realizations", []).elements()
    if not listed:
        return _Realizations([JsonValue({}, "realizations", node, node.warned)], np.ones(1))
    given = np.array([one["probability"].probability() for one in listed])
    chances = summing_to_one(given, options.normalize, "its realizations", node.error, node.warn)
    return _Realizations([listed[at]["support"] for at in np.flatnonzero(chances)], chances[chances > 0])


def _edges(
    document: JsonValue, root: PolicyNode, nodes: dict[str, PolicyNode]
) -> dict[PolicyNode, list[tuple[PolicyNode, JsonValue]]]:
    """Return for each node its successors with their probabilities.

    Version 0.1 lists the edges apart from the nodes.
    """

    def named(name: str, place: JsonValue) -> PolicyNode:
        if name not in nodes:
            raise place.error(f"there is no node {shortened(name)!r}")
        return nodes[name]

    edges = {
        node: [(named(name, chance), chance) for name, chance in node.source.get("successors", {}).members().items()]
        for node in (root, *nodes.values())
    }
    if not edges[root]:
        for edge in document.get("edges", []).elements():
            start = edge["from"].text()
            node = root if start == root.source["name"].text() else named(start, edge["from"])
            edges[node].append((named(edge["to"].text(), edge["to"]), edge["probability"]))
    return edges
