"""Sorting the subtrees that the plan wants in batches by their exact pattern."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.etree import Elimination, Permuted
from treekkt.planning.kernel_choice import FEWEST_COPIES
from treekkt.runtime.arrays import Array, offsets, ranges
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Bools, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import kernel


class Twins(NamedTuple):
    """The subtrees that go into batches.

    Subtree s has the columns ``root[s] - size[s] + 1`` to ``root[s]``. Subtrees are sorted by template.

    Its boundary, the later rows that it touches, is ``boundary[boundary_start[s]:boundary_start[s + 1]]``. Within a
    template, subtrees with the same boundary are adjacent, and `new_boundary` marks the first of each run.
    """

    root: Int32s
    size: Int32s
    template_start: Int64s
    boundary: Int32s
    boundary_start: Int64s
    new_boundary: Bools

    def covered(self, columns: int) -> Array:
        """Return which columns lie in one of the subtrees."""
        change = np.zeros(columns + 1, np.int8)
        change[self.root + 1] -= 1
        change[self.root + 1 - self.size] += 1
        return np.cumsum(change[:-1], dtype=np.int8) > 0


class _Subtree(Record):
    root: int
    size: int
    boundary_start: int
    pattern_hash: int  # Of its whole pattern, in local numbers.
    boundary_hash: int


def find_twins(matrix: Permuted, elimination: Elimination, root: Array, size: Array) -> Twins:
    """Return the subtrees, among those with these roots and sizes, that have enough twins."""
    width = elimination.counts[root]
    start = offsets(width)
    subtrees = new_records(_Subtree, root.size, root=root, size=size, boundary_start=start[:-1])
    boundary = np.empty(start[-1], np.int32)
    _describe(matrix, subtrees, boundary, np.full(matrix.order.size, -1, np.int32))
    # Subtrees of one template have exactly the same sizes. Their entries are compared when they are mapped into lanes.
    key = subtrees["pattern_hash"] << 26 | size.astype(np.int64) << 10 | width
    _, template, copies = np.unique(key, return_inverse=True, return_counts=True)
    _, first_seen, neighbourhood = np.unique(subtrees["boundary_hash"], return_index=True, return_inverse=True)
    order = np.lexsort((first_seen[neighbourhood], template))
    order = order[copies[template[order]] >= FEWEST_COPIES]
    start, rows = offsets(width[order]), boundary[ranges(start[order], width[order])]
    new_boundary = np.ones(order.size, bool)
    _compare_boundaries(start, rows, new_boundary)
    return Twins(root[order], size[order], offsets(copies[copies >= FEWEST_COPIES]), rows, start, new_boundary)


@kernel
def _describe(matrix: Permuted, subtrees: Records[_Subtree], boundary: Int32s, local: Int32s) -> None:
    """Fill in the sorted boundary and the two hashes of each subtree. `local` (n) is -1 before and after."""
    indptr, indices, order, position = matrix
    for number in range(subtrees.size):
        subtree = subtrees[number]
        last, start = subtree.root, subtree.boundary_start
        first = last - subtree.size + 1
        end = start
        # The boundary, by insertion sort.
        for column in range(first, last + 1):
            for at in range(indptr[order[column]], indptr[order[column] + 1]):
                row = position[indices[at]]
                if row > last and local[row] < 0:
                    local[row] = 0
                    slot = end
                    while slot > start and boundary[slot - 1] > row:
                        boundary[slot] = boundary[slot - 1]
                        slot -= 1
                    boundary[slot] = row
                    end += 1
        for slot in range(start, end):
            local[boundary[slot]] = subtree.size + slot - start
            subtree.boundary_hash = mix(subtree.boundary_hash, boundary[slot])
        # The lower triangle, with the own columns numbered from 0 and the boundary after them.
        pattern = mix(subtree.size, -1)
        for column in range(first, last + 1):
            for at in range(indptr[order[column]], indptr[order[column] + 1]):
                row = position[indices[at]]
                if row > column:
                    pattern += mix(column - first, row - first if row <= last else local[row])
        subtree.pattern_hash = pattern
        for slot in range(start, end):
            local[boundary[slot]] = -1


@kernel
def _compare_boundaries(start: Int64s, rows: Int32s, differs: Bools) -> None:
    """Mark whether each subtree's boundary, ``rows[start[s]:start[s + 1]]``, differs from that of the one before."""
    for subtree in range(1, differs.size):
        width = start[subtree + 1] - start[subtree]
        same = width == start[subtree] - start[subtree - 1]
        at = start[subtree]
        while same and at < start[subtree + 1]:
            same = rows[at] == rows[at - width]
            at += 1
        differs[subtree] = not same
