"""The one model of time: which kernel takes each column of L, and how long a factorization and a solve then last.

Its figures are rough nanoseconds on one core of a recent processor. Only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, Permuted, permuted
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import Array
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import LANES, Bools, Float32s, Int32s, Int64s
from treekkt.runtime.kernels import kernel

FEWEST_COPIES = 2
# So many copies below one parent share the work of their Schur complement, and may then have longer columns.
MANY_SIBLINGS = 12
_LONGEST_COLUMN, _LONGEST_AMONG_SIBLINGS = 160, 1000  # They fit into 10 bits, and the next into 16.
# Entries of L in one subtree. A batch of them should stay in the second-level cache.
_LARGEST_SUBTREE = 24_000


class Cost(NamedTuple):
    """The subtrees with these roots and sizes run in batches. They hold `batched` entries of L."""

    batch_root: Array
    batch_size: Array
    batched: int
    factor_seconds: float
    solve_seconds: float

    @property
    def seconds(self) -> float:
        """Of a factorization with its solves."""
        return self.factor_seconds + CONTROL.solves_per_factorization * self.solve_seconds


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


def predict(graph: Graph, elimination: Elimination, limit: int | None = None) -> Cost:
    """Only columns before `limit` may go into batches."""
    count, matrix = graph.size, permuted(graph, elimination.permutation)
    shapes = _Shapes(np.ones(count, np.int32), np.full(count, -1, np.int32), *np.zeros((2, count), np.int32))
    table = np.zeros(1 << (count + count // 4).bit_length(), np.int32)
    _count_shapes(matrix, elimination, count if limit is None else limit, shapes, np.zeros(count, np.int64), table)
    chosen, costs = np.zeros(count, bool), _Costs(*np.zeros((4, count), np.float32))
    _choose(elimination, shapes, costs, chosen)
    root = np.flatnonzero(chosen).astype(np.int32)
    size = shapes.size[root]
    columns, batched = int(size.sum()), int(costs.entries[root].sum(dtype=float))
    solve = 1.2 * batched + 12 * (count - columns) + 1.5 * (elimination.nnz + columns - batched)
    factor = costs.best[elimination.parent < 0].sum(dtype=float)
    return Cost(root, size, batched - columns, 1e-9 * factor, 1e-9 * solve)


def seconds_without_fill(graph: Graph, in_batches: bool) -> float:
    """What `Cost.seconds` is at least, before any order is known."""
    return 1e-9 * ((8 if in_batches else 80) * graph.size + (3 if in_batches else 7) * graph.indices.size)


def iteration_seconds(graph: Graph) -> float:
    """Of the interior-point method, with a factor that has little fill."""
    return 2e-4 + 1e-9 * (100 * graph.size + 15 * graph.indices.size)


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
        if leader[column] >= 0 and entries[column] <= _LARGEST_SUBTREE and copies[leader[column]] >= FEWEST_COPIES:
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
