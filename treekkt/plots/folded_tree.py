"""The elimination tree with its repeats folded: like subtrees stand once, and a long path is one vertex."""

import heapq
from dataclasses import dataclass, field

import numpy as np

from treekkt.graph.etree import Elimination, subtree_sums
from treekkt.runtime.arrays import Array, ranges
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import kernel

# A path goes on into a child that holds more than this share of its subtree.
_DOMINANT = 0.7
# Below a path, so many shapes stand apart at most, and only those with this share of the columns there.
_MOST_SHAPES, _LEAST_SHARE_APART = 5, 0.05
# A remainder of small subtrees, with less than this share of the columns, goes with the path.
_SMALL_REMAINDER = 0.2
# A subtree stays closed unless one of its repeated parts has so many columns, or it is large itself.
_NOTABLE_PART, _NOTABLE_SHARE = 8, 0.02


class Subtrees:
    """The subtrees of an elimination tree.

    For the subtree of each column: its `size`, its `entries` of L, its `shape`, and the `copies` of that shape.

    Two subtrees have one shape if their trees and their column counts agree.
    """

    def __init__(self, elimination: Elimination) -> None:
        _, self.parent, self.counts = elimination
        self.size = subtree_sums(self.parent)
        self.entries = subtree_sums(self.parent, self.counts)
        hashes = np.zeros(self.parent.size, np.int64)
        _hash_subtrees(self.parent, self.counts, hashes)
        _, self.shape, copies = np.unique(hashes, return_inverse=True, return_counts=True)
        self.copies = copies[self.shape]

    def columns(self, root: int) -> Array:
        return np.arange(root + 1 - self.size[root], root + 1)


@dataclass
class Folded:
    """Some columns of L, of which the whole tree has `total` copies, and each copy of the parent `repeats`.

    With `children` they are a path and the small subtrees on it. Else they are one whole subtree or, as a remainder,
    several unlike `subtrees`.
    """

    columns: Array
    repeats: int = 1
    total: int = 1
    subtrees: int = 1
    is_remainder: bool = False
    children: list["Folded"] = field(default_factory=list)


def fold(elimination: Elimination, most_leaves: int) -> list[Folded]:
    """Return the roots.

    Subtrees are opened, those with the most columns first, until `most_leaves` stand side by side.
    """
    subtrees = Subtrees(elimination)
    size = elimination.parent.size
    head = np.arange(size, dtype=np.int32)
    _path_heads(subtrees.parent, subtrees.size, head)
    roots = _by_shape(subtrees, np.flatnonzero(subtrees.parent < 0), 1, most_leaves - 1)
    leaves = len(roots)
    waiting = [_priority(root) for root in roots if root.subtrees == 1]
    heapq.heapify(waiting)
    while waiting:
        _, top, vertex = heapq.heappop(waiting)
        path, tops = vertex.columns[head[vertex.columns] == top], vertex.columns[:-1]
        tops = tops[(head[tops] == tops) & (head[subtrees.parent[tops]] == top)]
        room = most_leaves - leaves + 1
        for shapes in (room, room - 1):
            children = _by_shape(subtrees, tops, vertex.total, shapes)
            twigs = tops[:0]
            if children and _is_twigs(children[-1], vertex):
                twigs = children.pop().columns
            if len(children) <= room:
                break
        if _is_worth_opening(vertex, children, size):
            path = np.r_[twigs, path]
            vertex.columns = path
            vertex.children = children
            leaves = leaves + len(children) - 1
            for child in children:
                if child.subtrees == 1:
                    heapq.heappush(waiting, _priority(child))
    return roots


def _priority(vertex: Folded) -> tuple[int, int, Folded]:
    return -vertex.total * vertex.columns.size, int(vertex.columns[-1]), vertex


def _is_twigs(child: Folded, parent: Folded) -> bool:
    share = child.columns.size / parent.columns.size
    return child.is_remainder and share < _SMALL_REMAINDER and share / child.subtrees < _LEAST_SHARE_APART


def _is_worth_opening(vertex: Folded, children: list[Folded], size: int) -> bool:
    apart = [child for child in children if child.subtrees == 1 and child.columns.size >= _NOTABLE_PART]
    return any(child.repeats > 1 or child.columns.size > _NOTABLE_SHARE * size / vertex.total**0.5 for child in apart)


def _by_shape(subtrees: Subtrees, tops: Array, above: int, shapes: int) -> list[Folded]:
    """Return the subtrees of `tops` as at most so many `shapes` and a remainder, below a vertex with `above` copies."""
    _, first, shape, repeats = np.unique(subtrees.shape[tops], True, True, True)
    weight = repeats * subtrees.size[tops[first]]
    apart = np.lexsort((first, -weight))[: min(_MOST_SHAPES, shapes)]
    apart = apart[weight[apart] >= _LEAST_SHARE_APART * weight.sum()]
    vertices = [
        Folded(subtrees.columns(tops[first[one]]), int(repeats[one]), above * int(repeats[one])) for one in apart
    ]
    rest = tops[~np.isin(shape, apart)]
    if rest.size:
        columns = ranges(rest + 1 - subtrees.size[rest], subtrees.size[rest])
        vertices.append(Folded(columns, 1, above, rest.size, is_remainder=True))
    return vertices


@kernel
def _hash_subtrees(parent: Int32s, counts: Int32s, hashes: Int64s) -> None:
    """Hash each subtree of a tree in postorder.

    `hashes` (n) comes in as zeros, and holds the sum over the children meanwhile.
    """
    for column in range(parent.size):
        hashes[column] = mix(hashes[column], counts[column])
        if parent[column] >= 0:
            hashes[parent[column]] += hashes[column]


@kernel
def _path_heads(parent: Int32s, size: Int64s, head: Int32s) -> None:
    """Find the paths of the tree. `head` (n) comes in as the identity, and leaves as the top of each column's path."""
    for column in range(parent.size - 1, -1, -1):
        above = parent[column]
        if above >= 0 and (size[column] > _DOMINANT * size[above] or size[column] == size[above] - 1):
            head[column] = head[above]
