"""The scenario tree, held as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from treekkt.runtime.arrays import Array, first_true, group, offsets, rank_in_group
from treekkt.runtime.checks import as_integers, as_shape
from treekkt.runtime.errors import InputError, suggestion, warn
from treekkt.runtime.memory import require_memory

PROBABILITY_REFUSAL = 1e-2
HOW_TO_GIVE_A_TREE = (
    "give one with --tree-pattern or Problem.with_tree, for a matrix with --labels or label_kkt, or read the model "
    "from SMPS, StochOptFormat, MSPFormat, mpi-sppy or linopy"
)


class ScenarioTree:
    """A scenario tree of any shape, or a forest.

    Parameters
    ----------
    parent : array of int
        The parent of each node, -1 for a root. Nodes keep this numbering.
    probability : array of float, optional
        The unconditional probability of each node. By default siblings are equally likely.
    names : sequence of str, optional
        The name of each node, for results, messages and plots.

    Attributes
    ----------
    parent, stage, probability, child_count : ndarray
        One entry per node; roots are in stage 0.
    leaves : ndarray
        The last node of each scenario, in tree order (depth first, siblings by number).
    names : sequence of str or None
    has_probabilities : bool
        False if the tree was read from a model that does not state them. `probability` then takes siblings as equally
        likely, which serves the solvers as a guess, and results state no probability.

    Examples
    --------
    >>> ScenarioTree([-1, 0, 0, 1, 1, 2]).leaves.tolist()
    [3, 4, 5]
    """

    names: Sequence[str] | None = None
    has_probabilities = True

    def __init__(
        self, parent: ArrayLike, probability: ArrayLike | None = None, names: Sequence[str] | None = None
    ) -> None:
        parents = as_integers(parent, "the parent array")
        if parents.size == 0:
            raise InputError("a scenario tree needs at least one node")
        if (node := first_true((parents < -1) | (parents >= parents.size))) is not None:
            raise InputError(f"node {node} has parent {parents[node]}; a parent is a node number, or -1 for a root")
        self.parent: Array = parents.astype(np.int32)
        self.stage: Array = _depths(self.parent)
        self.num_stages = int(self.stage.max()) + 1
        self._by_stage, self._stage_start = group(self.stage, self.num_stages)
        self.child_count = np.bincount(parents + 1, minlength=parents.size + 1)[1:]
        self.probability: Array = self._even_probability() if probability is None else self._checked(probability)
        for array in (self.parent, self.stage, self.probability):
            array.flags.writeable = False
        if names is not None:
            if len(names) != parents.size:
                raise InputError(f"{len(names)} names were given for {parents.size} nodes")
            self.names = tuple(map(str, names))

    @classmethod
    def from_branching(cls, branching: Sequence[int]) -> ScenarioTree:
        """Return the balanced tree in which every node of stage t has ``branching[t]`` equally likely children.

        Parameters
        ----------
        branching : sequence of int

        Returns
        -------
        ScenarioTree
        """
        factors = as_integers(branching, "the branching factors")
        if np.any(factors < 1):
            raise InputError(f"branching factors must be at least 1, not {factors.min()}")
        nodes = 1 + np.cumprod(factors, dtype=float).sum()
        require_memory(f"a tree of {nodes:.3g} nodes", 100 * nodes)
        parents = [np.array([-1])]
        start = 0
        width = 1
        for factor in factors.tolist():
            parents.append(np.repeat(np.arange(start, start + width), factor))
            start = start + width
            width = width * factor
        return cls(np.concatenate(parents))

    @classmethod
    def from_paths(cls, paths: Iterable[Sequence[Hashable]], probability: ArrayLike | None = None) -> ScenarioTree:
        """Merge scenarios, each a sequence of outcomes from stage 0 on, for as long as they agree.

        Parameters
        ----------
        paths : iterable of sequences
        probability : array, optional
            One per path; by default paths are equally likely.

        Returns
        -------
        ScenarioTree

        Raises
        ------
        InputError
            If a path is empty, or ends where another goes on.
        """
        known: dict[tuple[int, Hashable], int] = {}
        ends: list[int] = []
        for path in paths:
            node = -1
            for outcome in path:
                node = known.setdefault((node, outcome), len(known))
            if node < 0:
                raise InputError(f"path {len(ends)} is empty")
            ends.append(node)
        shape = cls([parent for parent, _ in known])
        if (early := first_true(shape.child_count[ends] > 0)) is not None:
            raise InputError(f"path {early} ends where another path goes on")
        weights = as_shape(1 / len(ends) if probability is None else probability, (len(ends),), "probability")
        return cls(shape.parent, shape.sum_over_subtrees(np.bincount(ends, weights, shape.num_nodes)))

    @classmethod
    def from_partitions(
        cls, partitions: Sequence[Iterable[Iterable[Hashable]]], probability: ArrayLike | None = None
    ) -> ScenarioTree:
        """Return the tree of a filtration.

        Parameters
        ----------
        partitions : sequence
            ``partitions[t]`` lists the sets of sample points that stage t tells apart.
        probability : array, optional
            One per set of the last partition; by default sample points are equally likely.

        Returns
        -------
        ScenarioTree
            Its nodes are numbered as the sets are listed.

        Raises
        ------
        InputError
            If a partition does not subdivide the one before.
        """
        parent: list[int] = []
        owner: dict[Hashable, int] = {}
        for stage, partition in enumerate(partitions):
            previous = owner
            owner = {}
            for points in map(list, partition):
                above = {previous.get(point, -1) for point in points}
                if len(above) != 1 or (stage > 0 and above == {-1}):
                    raise InputError(f"the set {points} of stage {stage} does not lie in one set of the stage before")
                for point in points:
                    if owner.setdefault(point, len(parent)) != len(parent):
                        raise InputError(f"sample point {point!r} is in two sets of stage {stage}")
                parent.append(above.pop())
            if missing := [point for point in previous if point not in owner]:
                raise InputError(f"sample point {missing[0]!r} is in no set of stage {stage}")
        shape = cls(parent)
        mass = np.bincount(list(owner.values())) / len(owner)
        if probability is not None:
            last = shape.nodes_at(shape.num_stages - 1)
            mass[last] = as_shape(probability, last.shape, "probability")
        return cls(parent, shape.sum_over_subtrees(mass))

    @classmethod
    def from_networkx(cls, graph: Any) -> ScenarioTree:
        """Return the tree of a directed graph.

        Parameters
        ----------
        graph : networkx.DiGraph
            With edges from parent to child. The node attribute ``probability`` is used if the nodes have it.

        Returns
        -------
        ScenarioTree
            Its nodes are numbered in the graph's order.

        Raises
        ------
        InputError
            If the graph is not a forest.
        """
        if not graph.is_directed():
            raise InputError("the graph must be directed from parent to child; see networkx.bfs_tree")
        number = {node: at for at, node in enumerate(graph)}
        parent = np.full(len(number), -1)
        for above, below in graph.edges():
            if parent[number[below]] >= 0:
                raise InputError(f"node {below!r} has more than one parent")
            parent[number[below]] = number[above]
        given = dict(graph.nodes(data="probability"))
        without = [node for node, value in given.items() if value is None]
        if 0 < len(without) < len(given):
            raise InputError(f"node {without[0]!r} has no probability, though other nodes have one")
        return cls(parent, None if without else list(given.values()))

    def to_networkx(self) -> Any:
        """Return the tree as a graph with edges from parent to child.

        Returns
        -------
        networkx.DiGraph
            With the node attributes ``stage`` and ``probability``.
        """
        import networkx

        graph = networkx.DiGraph()
        for node, (stage, probability) in enumerate(zip(self.stage.tolist(), self.probability.tolist(), strict=True)):
            graph.add_node(node, stage=stage, probability=probability)
        graph.add_edges_from((above, node) for node, above in enumerate(self.parent.tolist()) if above >= 0)
        return graph

    @property
    def num_nodes(self) -> int:
        return self.parent.size

    @property
    def num_scenarios(self) -> int:
        return self.leaves.size

    @cached_property
    def leaves(self) -> Array:
        leaves = np.flatnonzero(self.child_count == 0)
        return leaves[np.argsort(self.first_scenario[leaves], kind="stable")]

    def nodes_at(self, stage: int) -> Array:
        """Return the nodes of a stage by rising number: the order in which its data are stacked.

        Parameters
        ----------
        stage : int

        Returns
        -------
        ndarray
        """
        if not 0 <= stage < self.num_stages:
            raise InputError(f"there is no stage {stage}; the stages are 0 to {self.num_stages - 1}")
        return self._by_stage[self._stage_start[stage] : self._stage_start[stage + 1]]

    def __repr__(self) -> str:
        return f"ScenarioTree({self.num_stages} stages, {self.num_nodes} nodes, {self.num_scenarios} scenarios)"

    @cached_property
    def position_in_stage(self) -> Array:
        """Each node's place in `nodes_at` of its stage."""
        return rank_in_group(self.stage, self.num_stages)

    @cached_property
    def scenario_count(self) -> Array:
        """The number of scenarios through each node."""
        return self.sum_over_subtrees((self.child_count == 0).astype(np.int64))

    @cached_property
    def first_scenario(self) -> Array:
        """The scenarios through a node are consecutive in tree order; this is the first."""
        siblings, start = group(self.parent + 1, self.num_nodes + 1)
        before = offsets(self.scenario_count[siblings])
        first = np.empty(self.num_nodes, np.int64)
        first[siblings] = before[:-1] - before[start[self.parent[siblings] + 1]]
        for stage in range(1, self.num_stages):
            nodes = self.nodes_at(stage)
            first[nodes] += first[self.parent[nodes]]
        return first

    def is_ancestor(self, above: Array, below: Array) -> Array:
        """Return whether each node of `above` lies on the path to the corresponding one of `below`.

        Parameters
        ----------
        above, below : array of int

        Returns
        -------
        ndarray of bool
            A node counts as its own ancestor.
        """
        offset = self.first_scenario[below] - self.first_scenario[above]
        return (self.stage[above] <= self.stage[below]) & (offset >= 0) & (offset < self.scenario_count[above])

    def sum_over_subtrees(self, values: Array) -> Array:
        """Return the sum of `values` over each node's subtree.

        Parameters
        ----------
        values : ndarray
            One per node.

        Returns
        -------
        ndarray
        """
        total = values.copy()
        for stage in range(self.num_stages - 1, 0, -1):
            nodes = self.nodes_at(stage)
            np.add.at(total, self.parent[nodes], total[nodes])
        return total

    @cached_property
    def _number_of_name(self) -> dict[str, int | None]:
        """The node of each name; None if several have it."""
        numbers: dict[str, int | None] = {}
        for node, name in enumerate(self.names or ()):
            numbers[name] = None if name in numbers else node
        return numbers

    def _even_probability(self) -> Array:
        probability = np.full(self.num_nodes, 1 / self.nodes_at(0).size)
        for stage in range(1, self.num_stages):
            nodes = self.nodes_at(stage)
            probability[nodes] = probability[self.parent[nodes]] / self.child_count[self.parent[nodes]]
        return probability

    def _checked(self, given: ArrayLike) -> Array:
        probability = as_shape(given, self.parent.shape, "probability", finite=True).copy()
        if (node := first_true(probability < 0)) is not None:
            raise InputError(f"node {node} has the negative probability {probability[node]}")
        found = np.bincount(self.parent + 1, probability, self.num_nodes + 1)
        wanted = np.r_[1.0, np.where(self.child_count > 0, probability, 0.0)]
        if (at := first_true(np.abs(found - wanted) > 1.000001 * PROBABILITY_REFUSAL * wanted)) is not None:
            nodes = f"the children of node {at - 1}" if at else "the roots"
            raise InputError(f"the unconditional probabilities of {nodes} sum to {found[at]:g}, not {wanted[at]:g}")
        return probability


def node_label(tree: ScenarioTree, node: int) -> str:
    """Return what a message calls a node: its name, or else its number."""
    if tree.names is None or node < 0:
        return str(node)
    name = tree.names[node]
    return repr(name) if name.isdecimal() else name


def find_node(tree: ScenarioTree, node: object) -> int:
    """Return the number of a node that is given by its number or its name. -1 stands for the global rows."""
    numbers = f"the nodes are 0 to {tree.num_nodes - 1}"
    if isinstance(node, int | np.integer):
        if not -1 <= node < tree.num_nodes:
            raise InputError(f"there is no node {node}; {numbers}")
        return int(node)
    if tree.names is None:
        raise InputError(f"there is no node {node!r}; {numbers}, and have no names")
    known = tree._number_of_name
    if not isinstance(node, str) or node not in known:
        meant = "/".join(map(str, node)) if isinstance(node, tuple | list) else str(node)
        examples = ", ".join(dict.fromkeys(repr(tree.names[at]) for at in (0, *tree.leaves[:2])))
        raise InputError(f"there is no node {node!r}; {numbers}, with names like {examples}.{suggestion(meant, known)}")
    if (number := known[node]) is None:
        sharing = [at for at, name in enumerate(tree.names) if name == node]
        raise InputError(f"the nodes {sharing[0]} and {sharing[1]} are both called {node!r}; give the number")
    return number


def warn_if_no_tree(tree: ScenarioTree, consequence: str) -> None:
    if tree.num_nodes == 1:
        warn(f"there is no tree, so {consequence}; {HOW_TO_GIVE_A_TREE}")


def common_ancestors(tree: ScenarioTree, one: Array, other: Array) -> Array:
    """Return the deepest node on the paths to both nodes of each pair; -1 if they have different roots."""
    above = one.copy()
    climbing = np.arange(one.size)
    while (climbing := climbing[(above[climbing] >= 0) & ~tree.is_ancestor(above[climbing], other[climbing])]).size:
        above[climbing] = tree.parent[above[climbing]]
    return above


def last_shared_stages(tree: ScenarioTree) -> Array:
    """Return the last stage that scenarios s and s + 1 share; -1 if they share none."""
    parting = np.full(tree.num_scenarios, tree.num_stages, np.int32)
    np.minimum.at(parting, tree.first_scenario, tree.stage)
    return parting[1:] - 1


def _depths(parent: Array) -> Array:
    """Return the depth of each node. Pointer doubling keeps the passes few on a long chain."""
    depth = (parent >= 0).astype(np.int32)
    jump = parent.copy()
    for _ in range(parent.size.bit_length() + 1):
        moving = np.flatnonzero(jump >= 0)
        if moving.size == 0:
            return depth
        depth[moving] += depth[jump[moving]]
        jump[moving] = jump[jump[moving]]
    raise InputError(f"the parent array has a cycle through node {jump[moving[0]]}")
