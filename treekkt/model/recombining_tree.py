"""Scenario trees in which many nodes share one subtree (Küchler and Vigerske)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.checks import as_floats, as_integers, as_shape
from treekkt.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Subtree:
    """The outcomes of one period, given the past.

    Attributes
    ----------
    tree : ScenarioTree
        Usually a forest: its roots are the children of the node that it hangs from. Probabilities are conditional on
        that node.
    values : ndarray
        The random data, with a row per node.
    successor : ndarray
        For each of ``tree.leaves``, the number of the subtree in the next period that follows it. Empty in the last.
    """

    tree: ScenarioTree
    values: Array
    successor: Array | Sequence[int] = ()


class RecombiningTree:
    """A list of periods, each a list of :class:`Subtree`. The first period has one.

    Attributes
    ----------
    periods : list of list of Subtree
    first_stage : list of int
        Of each period, and then the number of stages.
    """

    def __init__(self, periods: Sequence[Sequence[Subtree]]) -> None:
        if not periods or len(periods[0]) != 1 or not all(periods):
            raise InputError("a recombining tree needs exactly one subtree in the first period, and some in each")
        self.periods: list[list[Subtree]] = []
        self.first_stage = [0]
        for number, subtrees in enumerate(periods):
            choices = len(periods[number + 1]) if number + 1 < len(periods) else 0
            length = subtrees[0].tree.num_stages
            self.periods.append(
                [_checked(one, f"subtree {at} of period {number}", length, choices) for at, one in enumerate(subtrees)]
            )
            self.first_stage.append(self.first_stage[-1] + length)

    @classmethod
    def from_paths(
        cls,
        paths: ArrayLike,
        branching: Sequence[int],
        period_starts: Sequence[int],
        *,
        subtrees: int = 1,
        memory: int = 1,
        seed: int = 0,
    ) -> RecombiningTree:
        """Cluster sample paths into a recombining tree by k-means (Algorithm 2 of Küchler and Vigerske).

        Parameters
        ----------
        paths : array (samples, stages) or (samples, stages, components)
        branching : sequence of int
            For each stage, into how many nodes the paths of a node of the stage before are split.
        period_starts : sequence of int
            The stages, after 0, at which the tree recombines.
        subtrees, memory : int
            The subtrees per period. Paths are assigned to them by their last `memory` values.
        seed : int

        Returns
        -------
        RecombiningTree
        """
        samples = as_floats(paths, "paths")
        samples = as_shape(samples, samples.shape, "paths", finite=True)
        samples = samples[:, :, None] if samples.ndim == 2 else samples
        factors = as_integers(branching, "branching")
        if (
            samples.ndim != 3
            or not samples.size
            or factors.size != samples.shape[1]
            or min(factors.min(), subtrees) < 1
        ):
            raise InputError(
                "paths must be (samples, stages[, components]), with a branching factor of 1 or more per stage"
            )
        cuts = [0, *as_integers(period_starts, "period_starts").tolist(), factors.size]
        if np.diff(cuts).min() < 1 or not 1 <= memory <= np.diff(cuts)[:-1].min(initial=memory):
            raise InputError(
                "period_starts must rise within the stages, and memory must be from 1 to the length of a period"
            )
        generator = np.random.default_rng(seed)
        periods = []
        groups = [samples]
        for first, end in itertools.pairwise(cuts):
            grown = [_grow(group[:, first:end], factors[first:end], generator) for group in groups]
            if end < factors.size:
                centres, label = _cluster(samples[:, end - memory : end].reshape(len(samples), -1), subtrees, generator)
                grown = [Subtree(one.tree, one.values, _nearest(_histories(one, memory), centres)) for one in grown]
                groups = [samples[label == at] for at in range(len(centres))]
            periods.append(grown)
        return cls(periods)

    @property
    def num_stages(self) -> int:
        return self.first_stage[-1]

    @property
    def num_nodes(self) -> int:
        """The number of nodes as stored, with each subtree once."""
        return sum(subtree.tree.num_nodes for period in self.periods for subtree in period)

    @property
    def num_unrolled_nodes(self) -> int:
        below: list[int] = []
        for period in reversed(self.periods):
            below = [subtree.tree.num_nodes + sum(below[at] for at in subtree.successor) for subtree in period]
        return below[0]

    def _unrolled(self) -> tuple[ScenarioTree, Array]:
        """Return the ordinary tree, and the values at its nodes."""
        parents = []
        probabilities = []
        values = []
        count = 0
        ends = [(-1, 1.0, 0)]
        for period in self.periods:
            starts = ends
            ends = []
            for above, chance, number in starts:
                subtree = period[number]
                tree = subtree.tree
                parents.append(np.where(tree.parent < 0, above, tree.parent + count))
                probabilities.append(chance * tree.probability)
                values.append(subtree.values)
                ends += zip(tree.leaves + count, probabilities[-1][tree.leaves], subtree.successor, strict=False)
                count += tree.num_nodes
        return ScenarioTree(np.concatenate(parents), np.concatenate(probabilities)), np.concatenate(values)

    def __repr__(self) -> str:
        return f"RecombiningTree({self.num_stages} stages, {len(self.periods)} periods, {self.num_nodes} nodes)"


def _checked(subtree: Subtree, where: str, length: int, choices: int) -> Subtree:
    tree = subtree.tree
    successor = as_integers(subtree.successor, f"the successors of {where}")
    values = as_floats(subtree.values, f"the values of {where}")
    if np.any(tree.stage[tree.leaves] != length - 1):
        raise InputError(f"every scenario of {where} must have the {length} stages of its period")
    if values.ndim not in (1, 2) or len(values) != tree.num_nodes:
        raise InputError(f"{where} has {tree.num_nodes} nodes, but values of shape {values.shape}")
    if successor.size != (tree.num_scenarios if choices else 0) or np.any((successor < 0) | (successor >= choices)):
        raise InputError(f"{where} needs one of the next period's {choices} subtrees as the successor of each leaf")
    return Subtree(tree, values.reshape(tree.num_nodes, -1), successor)


def _grow(samples: Array, branching: Array, generator: np.random.Generator) -> Subtree:
    """Return the subtree of some sample paths.

    Each node's paths are split by their next value; a child holds the mean of its paths.
    """
    parent: list[int] = []
    probability = []
    values = []
    level = [(-1, np.arange(len(samples)))]
    for stage, factor in enumerate(branching):
        previous = level
        level = []
        for above, members in previous:
            centres, label = _cluster(samples[members, stage], factor, generator)
            for at, centre in enumerate(centres):
                level.append((len(parent), members[label == at]))
                parent.append(above)
                probability.append(level[-1][1].size / len(samples))
                values.append(centre)
    return Subtree(ScenarioTree(parent, probability), np.array(values))


def _cluster(points: Array, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """The centres of at most `count` clusters, none empty, and each point's cluster."""
    from scipy.cluster.vq import kmeans

    if count == 1:
        return points.mean(axis=0, keepdims=True), np.zeros(len(points), int)
    distinct = np.unique(points, axis=0)
    start = distinct[generator.choice(len(distinct), min(count, len(distinct)), replace=False)]
    # SciPy would take a single number for the count of clusters.
    centres = kmeans(points, start)[0] if start.size > 1 else start
    label = np.unique(_nearest(points, centres), return_inverse=True)[1]
    return np.array([points[label == at].mean(axis=0) for at in range(label.max() + 1)]), label


def _nearest(points: Array, centres: Array) -> Array:
    return np.asarray(((points[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1))


def _histories(subtree: Subtree, memory: int) -> Array:
    path = [subtree.tree.leaves]
    while len(path) < memory:
        path.insert(0, subtree.tree.parent[path[0]])
    return np.hstack([subtree.values[nodes] for nodes in path])
