"""The expanded form as a sequence of scenarios, and ways to cut it into groups."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph, graph_from_edges
from treekkt.graph.etree import Elimination, eliminate
from treekkt.model.structure import Kind, Structure
from treekkt.model.tree import last_shared_stages
from treekkt.runtime.arrays import Array, group, ranges
from treekkt.runtime.hashing import mix, mix_arrays
from treekkt.runtime.kernel_types import Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import kernel


@dataclass(frozen=True)
class Groups:
    """A division of the scenario sequence.

    Group g holds the scenarios from ``bounds[g]`` up to ``bounds[g + 1]``, at the places from `first` up to `end`.

    In a dissection the cuts between groups come last, at the cost `cut_fill`. In a sweep the groups come one after
    another, each with the cut before it, so that only one cut is open at a time.
    """

    bounds: Array
    first: Array
    end: Array
    swept: bool
    shape: Array
    sizes: Array
    cut_fill: float


class GroupGraph(NamedTuple):
    """The graph of a group's `size` indices, followed by its boundary."""

    graph: Graph
    size: int

    def eliminate(self, order: Array) -> Elimination:
        return eliminate(self.graph, np.concatenate([order, np.arange(self.size, self.graph.size, dtype=np.int32)]))

    def fill(self, order: Array) -> int:
        elimination = self.eliminate(order)
        return int(elimination.counts[elimination.permutation < self.size].sum(dtype=np.int64))


class _Range(Record):
    """The scenarios from `left` up to `right`."""

    left: int
    right: int


class ScenarioSequence:
    """The indices along the scenario sequence: place 2s holds scenario s, and place 2s + 1 its links to the next."""

    def __init__(self, graph: Graph, place: Array, link_depth: Array, code: Array) -> None:
        """Sort the indices by place.

        `link_depth` grows with what two neighbouring scenarios share. The copies of an index have one `code`.
        """
        self.graph = graph
        self.scenarios = link_depth.size + 1
        self.code = code
        self.place = place.astype(np.int32)
        self.members, self.start = group(self.place, 2 * self.scenarios)
        counts = np.diff(self.start)
        self.width = np.r_[0.0, counts[1:-1:2], 0.0]
        self.span = new_records(_Range, self.scenarios + 1)
        _bisect(link_depth, self.span, new_records(_Range, self.scenarios))
        self.scratch = np.full(graph.size, -1, np.int32)
        self.scratch[self.members] = np.arange(graph.size) - np.repeat(self.start[:-1], counts)
        self.pattern = np.zeros(counts.size, np.int64)
        _hash_places(graph, self.place, self.scratch, self.pattern)
        self.scratch.fill(-1)

    def groups(self, largest: int, swept: bool = False) -> Groups:
        """Return the groups that bisection leaves once none has more than `largest` scenarios."""
        left, right = self.span["left"], self.span["right"]
        cut = right - left > largest
        bounds = np.r_[0, np.flatnonzero(cut), self.scenarios]
        first = 2 * bounds[:-1]
        end = 2 * bounds[1:] - 1
        if swept:
            first = np.maximum(first - 1, 0)
            fill = 0.0
        else:  # A cut fills in among itself, and with the two cuts that enclose its range.
            fill = float((self.width * (self.width / 2 + self.width[left] + self.width[right]))[cut].sum())
        shape = self.signature(first, end, np.diff(self.start))
        return Groups(bounds, first, end, swept, shape, self.start[end] - self.start[first], fill)

    def signature(self, first: Array, end: Array, values: Array) -> Array:
        """Return a hash of the values at the places of each group, with the group's exact size in its low bits.

        Groups with equal signatures share an order, so a collision can cost fill but never gives a false permutation.
        """
        count = end - first
        hashes = mix_arrays(values[ranges(first, count)], ranges(first % 2, count))
        return np.add.reduceat(hashes, np.cumsum(count) - count) << 31 | (self.start[end] - self.start[first])

    def group_graph(self, groups: Groups, number: int) -> GroupGraph:
        first = groups.first[number]
        end = groups.end[number]
        inner = self.members[self.start[first] : self.start[end]]
        touched = self.graph.edges_at(inner)[1]
        place = self.place[touched]
        outside = np.unique(touched[(place >= end) | ((place < first) & (not groups.swept))])
        graph = self.graph.subgraph(np.concatenate([inner, outside]), self.scratch)
        if groups.swept and first > 0:  # The groups before have joined the cut into a clique.
            edges = graph.as_matrix().tocoo()
            clique = np.triu_indices(self.start[first + 1] - self.start[first], 1)
            graph = graph_from_edges(graph.size, np.r_[edges.row, clique[0]], np.r_[edges.col, clique[1]])
        return GroupGraph(graph, inner.size)

    def typical(self, groups: Groups, twins: Array) -> int:
        """Return the twin with a boundary of median width."""
        boundary = self.width[groups.bounds[twins]] + self.width[groups.bounds[twins + 1]]
        return int(twins[np.argsort(boundary, kind="stable")[twins.size // 2]])


def sequence_of(graph: Graph, structure: Structure) -> ScenarioSequence | None:
    """Return the sequence of the scenarios, or None unless they meet only through links from each to the next."""
    assert structure.scenario is not None
    is_link = structure.kind == Kind.LINK
    last = 2 * structure.tree.num_scenarios - 1
    place = np.where(structure.kind == Kind.GLOBAL, last, 2 * structure.scenario + is_link)
    if not structure.aligned:  # The labels are not our own.
        one, other = (place[ends] for ends in graph.edges_at(np.flatnonzero(structure.kind != Kind.GLOBAL)))
        if np.any((one == last) | ((np.abs(one - other) > 1) & (other != last))):
            return None
    return ScenarioSequence(graph, place, last_shared_stages(structure.tree), structure.names.code)


@kernel
def _bisect(link_stage: Int32s, span: Records[_Range], stack: Records[_Range]) -> None:
    """Cut each range of scenarios at its shallowest link; of several, at the one nearest the middle.

    With S scenarios, `link_stage` has size S - 1 and `stack` size S. ``span[s]`` becomes the range that the cut before
    scenario s divides.
    """
    stack[0].left = 0
    stack[0].right = link_stage.size + 1
    height = 1
    while height:
        height -= 1
        left, right = stack[height].left, stack[height].right
        if right - left > 1:
            cut = left + 1
            for other in range(left + 2, right):
                nearer = abs(2 * other - left - right) < abs(2 * cut - left - right)
                stage, least = link_stage[other - 1], link_stage[cut - 1]
                if stage < least or (stage == least and nearer):
                    cut = other
            span[cut].left = left
            span[cut].right = right
            stack[height].right = cut
            stack[height + 1].left = cut
            stack[height + 1].right = right
            height += 2


@kernel
def _hash_places(graph: Graph, place: Int32s, rank: Int32s, pattern: Int64s) -> None:
    """Hash the pattern within each place. `place` and `rank`, an index's number within its place, have size n."""
    indptr, indices = graph
    for vertex in range(place.size):
        total = 0
        for at in range(indptr[vertex], indptr[vertex + 1]):
            if indices[at] > vertex and place[indices[at]] == place[vertex]:
                total += mix(rank[vertex], rank[indices[at]])
        pattern[place[vertex]] += total
