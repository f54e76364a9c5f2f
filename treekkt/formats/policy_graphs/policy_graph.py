"""A policy graph without cycles, of which a lattice is one kind, and the scenario tree that it unrolls to."""

from __future__ import annotations

import graphlib
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from treekkt.formats.policy_graphs.json_file import JsonValue
from treekkt.formats.policy_graphs.node_model import NodeModel, Realized, as_stage
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.text import shortened
from treekkt.formats.unrolling import require_size, sampled_branching, size_of_tree
from treekkt.model.node_names import PathNames
from treekkt.model.problem import StagedModel
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, group, offsets

_OR_BENDERS = ". `solve --method benders` needs no tree (in Python: recombining=True)"


@dataclass(eq=False)
class PolicyNode:
    """A node of a policy graph.

    One of its `model`'s `outcomes` comes about, by their `chances`. Then one of its `successors` follows.

    Chances and successors have no zeros. Where they sum to less than 1, they discount what follows.
    """

    source: JsonValue
    model: NodeModel
    outcomes: Array
    chances: Array
    successors: dict[PolicyNode, float] = field(default_factory=dict)


class _Children(NamedTuple):
    """What may follow a node of the graph: for each child, its node there, its outcome and its probability."""

    node: Array
    outcome: Array
    chance: Array


class _Level(NamedTuple):
    """The tree's nodes of one stage. `parent` counts within the stage before, and `node` among those of the graph."""

    parent: Array
    node: Array
    outcome: Array
    probability: Array
    discount: Array


class PolicyGraph:
    """The `root` makes no decision. It has only successors, and passes on the `initial` states."""

    def __init__(self, root: PolicyNode, initial: Mapping[str, float], name: str, maximize: bool) -> None:
        self.root = root
        self.initial = initial
        self.name = name
        self.maximize = maximize
        self.nodes = _successors_first(root)
        self._number = {node: at for at, node in enumerate(self.nodes)}

    def unrolled(self, options: ReadingOptions, path: str) -> StagedModel:
        """Return the whole tree, or a sample of it. `path` is for the error that it is too large."""
        if options.sample is None:
            require_size(path, *self._whole_size(), options.max_size, is_sample=False, other_way=_OR_BENDERS)
            draws: Sequence[int | None] = [None] * len(self._layers)
        else:
            draws = counts = self._sample_counts(options.sample)
            widths = list(itertools.accumulate(counts, operator.mul))
            size = size_of_tree(widths, [max(node.model.size for node in layer) for layer in self._layers])
            require_size(path, widths[-1], size, options.max_size, is_sample=True)
        generator = np.random.default_rng(options.seed if options.sample is not None else 0)
        levels = [_Level(np.array([-1]), np.array([self._number[self.root]]), np.array([0]), np.ones(1), np.ones(1))]
        for count in draws:
            if (level := self._next_level(levels[-1], count, generator)).node.size:
                levels.append(level)
        return self._model(levels[1:])

    @cached_property
    def _layers(self) -> list[list[PolicyNode]]:
        """The nodes that can be reached in each stage."""
        layers = [[self.root]]
        while following := list(dict.fromkeys(one for node in layers[-1] for one in node.successors)):
            layers.append(following)
        return layers[1:]

    def _whole_size(self) -> tuple[int, int]:
        """Return the scenarios, and the rows, columns and nonzeros."""
        scenarios: dict[PolicyNode, int] = {}
        below: dict[PolicyNode, int] = {}
        for node in self.nodes:
            scenarios[node] = sum(one.outcomes.size * scenarios[one] for one in node.successors) or 1
            below[node] = sum(one.outcomes.size * (max(one.model.size, 1) + below[one]) for one in node.successors)
        return scenarios[self.root], below[self.root]

    def _sample_counts(self, sample: int | Sequence[int]) -> list[int]:
        parents = [[self.root], *self._layers[:-1]]
        branches = [any(sum(one.outcomes.size for one in node.successors) > 1 for node in layer) for layer in parents]
        return sampled_branching(sample, branches)

    def _children(self, node: PolicyNode) -> _Children:
        following = node.successors
        return _Children(
            np.repeat([self._number[one] for one in following], [one.outcomes.size for one in following]),
            np.concatenate([one.outcomes for one in following]),
            np.concatenate([chance * one.chances for one, chance in following.items()]),
        )

    def _next_level(self, level: _Level, draws: int | None, generator: np.random.Generator) -> _Level:
        """Return all children of each node, or so many `draws`. Their probabilities sum to 1; the rest is discount."""
        pieces = [[np.zeros(0, int)] * 3 + [np.zeros(0)] * 2]
        for number, parents in grouped(level.node):
            if self.nodes[number].successors:
                children = self._children(self.nodes[number])
                total = children.chance.sum()
                choices = children.chance.size
                if draws is None:
                    child = np.tile(np.arange(choices), parents.size)
                    share = children.chance[child] / total
                else:
                    child = generator.choice(choices, parents.size * draws, p=children.chance / total)
                    share = np.full(child.size, 1 / draws)
                parent = np.repeat(parents, draws or choices)
                weights = level.probability[parent] * share, level.discount[parent] * total
                pieces.append([parent, children.node[child], children.outcome[child], *weights])
        arrays = [np.concatenate(column) for column in zip(*pieces, strict=True)]
        order = np.argsort(arrays[0], kind="stable")
        return _Level(*(array[order] for array in arrays))

    def _node_names(self, tree: ScenarioTree, node: Array, outcome: Array) -> PathNames:
        """Return the names of the tree's nodes. A step is a node of the graph, with its outcome if it has several."""
        span = int(outcome.max()) + 1
        visited, which = np.unique(node * span + outcome, return_inverse=True)
        steps = []
        for number, its_outcome in zip(*np.divmod(visited, span), strict=True):
            one = self.nodes[number]
            steps.append(str(one.source.step) + (f":{its_outcome - one.outcomes[0]}" if one.outcomes.size > 1 else ""))
        distinct, code = np.unique(steps, return_inverse=True)
        return PathNames(tree.parent, tree.stage, distinct.tolist(), code[which].astype(np.int32))

    def _model(self, levels: Sequence[_Level]) -> StagedModel:
        """Return the model of a tree. Nodes of a stage share a `Stage` if they have one shape, as their parents do."""
        models = list(dict.fromkeys(node.model for node in self.nodes))
        model_number = {model: at for at, model in enumerate(models)}
        shape_number = {model.shape: at for at, model in enumerate(models)}
        model_of = np.array([model_number[node.model] for node in self.nodes])
        shape_of = np.array([shape_number[model.shape] for model in models])[model_of]

        start = offsets([level.node.size for level in levels])
        parent = np.concatenate([level.parent + (start[t - 1] if t else -1) for t, level in enumerate(levels)])
        node, outcome, probability, discount = map(np.concatenate, list(zip(*levels, strict=True))[1:])
        tree = ScenarioTree(parent, probability)
        tree.names = self._node_names(tree, node, outcome)
        shapes = np.append(shape_of[node], -1)
        likeness = (tree.stage.astype(np.int64) * len(models) + shapes[:-1]) * (len(models) + 1) + shapes[parent]
        part = np.unique(likeness, return_inverse=True)[1]

        stages = []
        offset = 0.0
        for _, members in grouped(part):
            ancestors: list[NodeModel] = []
            above = parent[members[0]]
            reach = max(models[at].reach for at in np.unique(model_of[node[members]]))
            while above >= 0 and len(ancestors) < reach:
                ancestors.append(models[model_of[node[above]]])
                above = parent[above]
            groups = [Realized(models[at], its, outcome[members[its]]) for at, its in grouped(model_of[node[members]])]
            stages.append(as_stage(groups, discount[members], ancestors, self.initial))
            weight = probability[members] * discount[members]
            offset += sum(float(weight[one.nodes] @ one.table([one.model.constant])[:, 0]) for one in groups)
        return StagedModel(tree, stages, offset=offset, maximize=self.maximize, name=self.name, part=part)


def grouped(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each label that occurs, with its places."""
    distinct, number = np.unique(labels, return_inverse=True)
    members, start = group(number, distinct.size)
    return zip(distinct.tolist(), np.split(members, start[1:-1]), strict=True)


def _successors_first(root: PolicyNode) -> list[PolicyNode]:
    """Return the nodes that can be reached."""
    successors = {}
    waiting = [root]
    while waiting:
        if (node := waiting.pop()) not in successors:
            successors[node] = list(node.successors)
            waiting += node.successors
    try:
        return list(graphlib.TopologicalSorter(successors).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        way = shortened(" -> ".join(str(node.source.step) for node in cycle), 200)
        raise cycle[0].source.error(f"the graph has the cycle {way}, and so no finite scenario tree") from None
