"""Finding the subtrees of the elimination tree that are identical and worth running in vector lanes."""

from typing import NamedTuple

import numpy as np

from treekkt.ordering.etree import Elimination, Permuted
from treekkt.runtime.arrays import Array, offsets, ranges
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import LANES, Bools, Float32s, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import kernel

_FEWEST_COPIES = 2
# So many copies below one parent share the work of their Schur complement, and may then have longer columns.
MANY_SIBLINGS = 12
_LONGEST_COLUMN, _LONGEST_AMONG_SIBLINGS = 160, 1000  # They fit into 10 bits, and the next into 16.
# Entries of L in one subtree. A batch of them should stay in the second-level cache.
_LARGEST_SUBTREE = 24_000


class Twins(NamedTuple):
    """Subtree s has the columns ``root[s] - size[s] + 1`` to ``root[s]``. Subtrees are sorted by kind.

    Its boundary, the later rows that it touches, is ``boundary[boundary_start[s]:boundary_start[s + 1]]``. Within a
    kind, subtrees with the same boundary are adjacent, and `new_boundary` marks the first of each run.
    """

    root: Int32s
    size: Int32s
    kind_start: Int64s
    boundary: Int32s
    boundary_start: Int64s
    new_boundary: Bools

    def covered(self, columns: int) -> Array:
        """Which columns lie in one of the subtrees."""
        change = np.zeros(columns + 1, np.int8)
        change[self.root + 1] -= 1
        change[self.root + 1 - self.size] += 1
        return np.cumsum(change[:-1], dtype=np.int8) > 0


class _Shapes(NamedTuple):
    """Of the subtree below each column. Its shape is its inner pattern with its column counts."""

    size: Int32s  # Comes in as ones.
    leader: Int32s  # The first subtree with the same shape; -1 if it is too large to matter.
    copies: Int32s  # Of a leader: how many subtrees have its shape.
    families: Int32s  # Of a leader: below how many parents, roughly.


class _Costs(NamedTuple):
    """Of the subtree below each column, in rough nanoseconds."""

    best: Float32s
    batched: Float32s  # Of a whole batch of them.
    entries: Float32s
    longest: Float32s


class _Subtree(Record):
    root: int
    size: int
    boundary_start: int
    pattern_hash: int  # Of its whole pattern, in local numbers.
    boundary_hash: int


def find_twins(matrix: Permuted, elimination: Elimination, limit: int) -> Twins:
    """Only columns before `limit` are considered."""
    root, size = _candidates(matrix, elimination, limit)
    width = elimination.counts[root]
    start = offsets(width)
    subtrees = new_records(_Subtree, root.size, root=root, size=size, boundary_start=start[:-1])
    boundary = np.empty(start[-1], np.int32)
    _describe(matrix, subtrees, boundary, np.full(matrix.order.size, -1, np.int32))
    # Subtrees of one kind have exactly the same sizes. Their entries are compared when they are mapped into lanes.
    key = subtrees["pattern_hash"] << 26 | size.astype(np.int64) << 10 | width
    _, kind, copies = np.unique(key, return_inverse=True, return_counts=True)
    _, first_seen, neighbourhood = np.unique(subtrees["boundary_hash"], return_index=True, return_inverse=True)
    order = np.lexsort((first_seen[neighbourhood], kind))
    order = order[copies[kind[order]] >= _FEWEST_COPIES]
    start, rows = offsets(width[order]), boundary[ranges(start[order], width[order])]
    new_boundary = np.ones(order.size, bool)
    _compare_boundaries(start, rows, new_boundary)
    return Twins(root[order], size[order], offsets(copies[copies >= _FEWEST_COPIES]), rows, start, new_boundary)


def _candidates(matrix: Permuted, elimination: Elimination, limit: int) -> tuple[Array, Array]:
    """The roots and sizes of the subtrees that are worth batching."""
    count = matrix.order.size
    shapes = _Shapes(np.ones(count, np.int32), np.full(count, -1, np.int32), *np.zeros((2, count), np.int32))
    table_size = 1 << (count + count // 4).bit_length()
    _count_shapes(matrix, elimination, limit, shapes, np.zeros(count, np.int64), np.zeros(table_size, np.int32))
    chosen = np.zeros(count, bool)
    _choose(elimination, shapes, _Costs(*np.zeros((4, count), np.float32)), chosen)
    root = np.flatnonzero(chosen).astype(np.int32)
    return root, shapes.size[root]


@kernel
def _count_shapes(
    matrix: Permuted, elimination: Elimination, limit: int, shapes: _Shapes, hashes: Int64s, table: Int32s
) -> None:
    """Fill `shapes`. `hashes` (n) and `table`, whose size is a power of 2 above n, come in as zeros."""
    indptr, indices, order, position = matrix
    _, parent, counts = elimination
    size, leader, copies, families = shapes
    for column in range(limit):
        if parent[column] >= 0:
            size[parent[column]] += size[column]
        if size[column] > _LARGEST_SUBTREE:
            continue
        # Hash the children's shapes with this column's row, by distance from the diagonal, and with its counts.
        pattern = later = 0
        for at in range(indptr[order[column]], indptr[order[column] + 1]):
            distance = column - position[indices[at]]
            pattern += mix(distance, distance) if distance > 0 else 0
            later += distance < 0
        own = hashes[column] = mix(hashes[column] + pattern, (later << 32) + counts[column])
        if parent[column] >= 0:
            hashes[parent[column]] = mix(hashes[parent[column]], own)
        # Find the latest subtree of this shape by linear probing. The table holds columns plus 1.
        slot = own & (table.size - 1)
        while table[slot] != 0 and hashes[table[slot] - 1] != own:
            slot = (slot + 1) & (table.size - 1)
        if table[slot] == 0:
            table[slot] = column + 1
        latest = table[slot] - 1
        leader[column], table[slot] = column if latest == column else leader[latest], column + 1
        copies[leader[column]] += 1
        families[leader[column]] += latest == column or parent[latest] != parent[column]


@kernel
def _choose(elimination: Elimination, shapes: _Shapes, costs: _Costs, chosen: Bools) -> None:
    """Mark the roots of the subtrees to batch. `costs` and `chosen` (n) come in as zeros.

    Bottom up, a subtree is batched if that is cheaper than the best for its children plus its root in a panel.
    """
    _, parent, counts = elimination
    size, leader, copies, families = shapes
    best, batched, entries, longest = costs
    for column in range(parent.size):
        count = float(counts[column])
        products = count * (count + 1) / 2
        best[column] += 40 + 8 * count + 0.04 * products + 0.6 * min(products, 150.0)
        ends_panel = parent[column] != column + 1 or counts[column + 1] > 1.2 * count
        if ends_panel:  # Its update is scattered.
            best[column] += 0.8 * products
        batched[column] += 20 + 6 * count + 0.6 * products
        entries[column] += count + 1
        longest[column] = max(longest[column], count)
        if leader[column] >= 0 and entries[column] <= _LARGEST_SUBTREE and copies[leader[column]] >= _FEWEST_COPIES:
            twins = copies[leader[column]]
            has_siblings = twins >= MANY_SIBLINGS * families[leader[column]]
            # Few large batches share out badly among threads, which counts as part of a batch more.
            batches = (twins + LANES - 1) // LANES + min(0.5, entries[column] / 4000)
            handing_over = 30 + 4 * count + (0.15 if has_siblings else 1.2) * products
            cost = batched[column] * batches / twins + handing_over
            if cost < best[column] and longest[column] <= (
                _LONGEST_AMONG_SIBLINGS if has_siblings else _LONGEST_COLUMN
            ):
                chosen[column], best[column] = True, cost
        if parent[column] >= 0:
            best[parent[column]] += best[column]
            batched[parent[column]] += batched[column]
            entries[parent[column]] += entries[column]
            longest[parent[column]] = max(longest[parent[column]], longest[column])
    # Top down, keep only the outermost.
    inside = parent.size
    for column in range(parent.size - 1, -1, -1):
        if column >= inside:
            chosen[column] = False
        elif chosen[column]:
            inside = column - size[column] + 1


@kernel
def _describe(matrix: Permuted, subtrees: Records[_Subtree], boundary: Int32s, local: Int32s) -> None:
    """Fill in the sorted boundary and the two hashes of each subtree. `local` (n) is -1 before and after."""
    indptr, indices, order, position = matrix
    for number in range(subtrees.size):
        subtree = subtrees[number]
        last, start = subtree.root, subtree.boundary_start
        first, end = last - subtree.size + 1, start
        # The boundary, by insertion sort.
        for column in range(first, last + 1):
            for at in range(indptr[order[column]], indptr[order[column] + 1]):
                row = position[indices[at]]
                if row > last and local[row] < 0:
                    local[row], slot = 0, end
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
    """Whether each subtree's boundary, ``rows[start[s]:start[s + 1]]``, differs from that of the one before."""
    for subtree in range(1, differs.size):
        width = start[subtree + 1] - start[subtree]
        same, at = width == start[subtree] - start[subtree - 1], start[subtree]
        while same and at < start[subtree + 1]:
            same, at = rows[at] == rows[at - width], at + 1
        differs[subtree] = not same
