"""The quotient graph: one vertex per class of like indices, standing for all its copies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from treekkt.graph.adjacency import Graph, graph_from_edges
from treekkt.runtime.arrays import Array, offsets
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import kernel

# Costly orders of a quotient pay only if it has at most this share of the vertices that it stands for.
SMALL_QUOTIENT = 0.75


@dataclass(frozen=True)
class Quotient:
    """A graph with one vertex per class. Two classes are adjacent if any of their copies are.

    Attributes
    ----------
    label : ndarray
        The class of each index. A node has at most one index of a class.
    copies : ndarray
        The number of indices in each class.
    inflation : float
        The entries that the quotient stands for, over those that the matrix has: 1 if all copies are alike.
    """

    graph: Graph
    label: Array
    copies: Array
    inflation: float


def quotient(graph: Graph, label: Array) -> Quotient:
    """Return the quotient of a graph by its labels. `label` may skip numbers; the classes are numbered in its order."""
    present = np.bincount(label)
    label = (np.cumsum(present > 0) - 1).astype(np.int32)[label]
    copies = present[present > 0]
    indptr = np.zeros(copies.size + 1, np.int32)
    indices = np.empty(graph.indices.size, np.int32)
    members = np.empty(graph.size, np.int32)
    seen = np.full(copies.size, -1, np.int32)
    entries = _merge_copies(graph, label, offsets(copies), members, seen, Graph(indptr, indices))
    indices = indices[: indptr[-1]].copy()
    implied = np.maximum(np.repeat(copies, np.diff(indptr)), copies[indices]).sum()
    return Quotient(Graph(indptr, indices), label, copies, implied / entries if entries else 1.0)


def exact_quotient(graph: Graph, label: Array) -> Quotient:
    """Return the quotient by classes whose members all have like neighbours, so that one member tells them."""
    copies = np.bincount(label)
    member = np.empty(copies.size, np.int32)
    member[label] = np.arange(label.size, dtype=np.int32)
    one, other = (label[ends] for ends in graph.edges_at(member))
    return Quotient(graph_from_edges(copies.size, one[one != other], other[one != other]), label, copies, 1.0)


@kernel
def _merge_copies(graph: Graph, label: Int32s, cursor: Int64s, members: Int32s, seen: Int32s, merged: Graph) -> int:
    """Fill `merged`, and return the number of entries between different classes.

    `label` and the work array `members` have size n. Per class, `cursor` comes in as its start among the indices sorted
    by class, and `seen` as -1.
    """
    indptr, indices = graph
    for vertex in range(members.size):
        members[cursor[label[vertex]]] = vertex
        cursor[label[vertex]] += 1
    start = count = entries = 0
    for one in range(seen.size):
        seen[one] = one
        for member in range(start, cursor[one]):
            for at in range(indptr[members[member]], indptr[members[member] + 1]):
                other = label[indices[at]]
                if other != one:
                    entries += 1
                if seen[other] != one:
                    seen[other] = one
                    merged.indices[count] = other
                    count += 1
        start = cursor[one]
        merged.indptr[one + 1] = count
    return entries
