"""The one model of time: which kernel takes each column of L, and how long a factorization and a solve then last.

Its figures are rough nanoseconds on one core of a recent processor. Only their ratios matter.
"""

import math
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, Permuted, permuted, sum_over_subtrees
from treekkt.planning.control import CONTROL
from treekkt.runtime.arrays import INDEX_LIMIT, Array
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import LANES, Float32, Int8s, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel

FEWEST_COPIES = 2
# So many copies below one parent share the work of their Schur complement, and may then have longer columns.
MANY_SIBLINGS = 12
_LONGEST_COLUMN, _LONGEST_AMONG_SIBLINGS = 160, 1000  # They fit into 10 bits, and the next into 16.
# Entries of L in one subtree. A batch of them should stay in the second-level cache.
_LARGEST_SUBTREE = 24_000


# The places of a short column's updates are listed, and their number grows with the square of its length. Where the
# lists would hold more than so many per entry of L, the next limit on the length is taken.
LONGEST_SHORT, _PLACES_PER_ENTRY = (48, 24, 11), 6
IN_BATCH, IS_SHORT, IN_PANEL = range(3)
_SOLVES = CONTROL.solves_per_factorization
# In a larger matrix than this, each column of twins that lie far apart costs that much more in cache misses.
_CACHED_INDICES, _SCATTERED = 50_000, 10.0
# Laying out any batches takes this long, and they save about that much for each entry of L and D.
_BATCH_LAYOUT, _SAVED_PER_ENTRY = 3e6, 10.0
# The times for each template of twins, for a product that a short column hands to a panel, and for what cannot be.
_PER_TEMPLATE, _TO_PANEL, _NEVER = (1900.0, 700.0), 0.3, 1e25


class Cost(NamedTuple):
    """The `kernel` of each column. The subtrees with these roots and sizes run in batches."""

    kernel: Array
    batch_root: Array
    batch_size: Array
    batched: int  # The entries of L in them.
    places: int  # In the lists of the short columns.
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


class _Times(Record):
    """The least time for the subtree below a column, with its solves, if the column goes to each kernel."""

    as_batch: Float32  # Of a whole batch of them; in the end, of one.
    as_short: Float32
    as_panel: Float32
    entries: Float32
    longest: Float32


class _Totals(Record):
    batched: int
    places: int
    factor: float
    solve: float


def predict(
    graph: Graph, elimination: Elimination, factorizations: float = math.inf, held: int = 0, short: bool = True
) -> Cost:
    """Batches must repay their layout in so many `factorizations`. The last `held` columns go to panels."""
    count, nnz = graph.size, elimination.nnz
    fewest_batched = _BATCH_LAYOUT / _SAVED_PER_ENTRY / factorizations if factorizations else math.inf
    shapes = _Shapes(np.ones(count, np.int32), np.full(count, -1, np.int32), *np.zeros((2, count), np.int32))
    if count + nnz >= fewest_batched:
        matrix, table = (
            permuted(graph, elimination.permutation),
            np.zeros(1 << (count + count // 4).bit_length(), np.int32),
        )
        _count_shapes(matrix, elimination, count - held, shapes, np.zeros(count, np.int64), table)
    chosen, totals, limits = np.empty(count, np.int8), new_records(_Totals, 1), [*LONGEST_SHORT * short, -1]
    while True:
        _choose(elimination, shapes, count - held, limits[0], new_records(_Times, count), chosen, totals)
        batched, places, factor, solve = totals[:].item()
        # The places have 32 bits, and point among the short columns and what they hand over.
        if places > min(_PLACES_PER_ENTRY * nnz, INDEX_LIMIT // 4 - count) and len(limits) > 1:
            limits.pop(0)
        elif 0 < batched + np.count_nonzero(chosen <= IN_BATCH) < fewest_batched:
            shapes.leader.fill(-1)
        else:
            break
    root = np.flatnonzero(chosen < 0).astype(np.int32)
    chosen[root] = IN_BATCH
    return Cost(chosen, root, shapes.size[root], batched, places, 1e-9 * factor, 1e-9 * solve)


def without_batches(elimination: Elimination, chosen: Array, leaving: Array, longest_short: int) -> Array:
    """The kernels once the subtrees that are `leaving` are in no batch. No short column lies above a panel."""
    panels_below = ((chosen == IN_PANEL) | (leaving & (elimination.counts > longest_short))).astype(np.int64)
    sum_over_subtrees(np.arange(chosen.size, dtype=np.int32), elimination.parent, panels_below)
    return np.where(panels_below > 0, np.int8(IN_PANEL), np.where(leaving, np.int8(IS_SHORT), chosen))


def seconds_without_fill(graph: Graph, in_batches: bool) -> float:
    """What `Cost.seconds` is at least, before any order is known."""
    return 1e-9 * ((15 if in_batches else 60) * graph.size + (4 if in_batches else 8) * graph.indices.size)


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


@inline
def _in_batch(count: float) -> tuple[float, float]:
    """The times to factor and to solve for a column with `count` entries below the diagonal, in all lanes."""
    return 45 + 2 * count + 0.9 * count * (count + 1), 18 + 4 * count


@inline
def _as_short(count: float) -> tuple[float, float]:
    return 11 + 1.5 * count + 0.35 * count * (count + 1), 6 + 1.4 * count


@inline
def _in_panel(count: float, ends_panel: bool) -> tuple[float, float]:
    """The update of a column that ends its panel is scattered."""
    products = count * (count + 1) / 2
    factor, solve = 38 + 10 * count + 0.04 * products, 7 + 0.6 * count
    return (factor + 30 + 2.4 * products, solve + 19 + 2.8 * count) if ends_panel else (factor, solve)


@inline
def _ends_panel(elimination: Elimination, column: int) -> bool:
    _, parent, counts = elimination
    return parent[column] != column + 1 or counts[column + 1] > 1.2 * counts[column]


@inline
def _handing_over(shapes: _Shapes, column: int, count: float) -> tuple[float, float]:
    """For one subtree in a batch, to the columns above it. Siblings share a slot."""
    leader, products = shapes.leader[column], count * (count + 1) / 2
    slots = shapes.families[leader] / shapes.copies[leader]
    factor, solve = 4 + 3 * count + slots * (9 * count + 3.8 * products), 5 + 0.5 * count + slots * 3.7 * count
    return factor + _PER_TEMPLATE[0] / shapes.copies[leader], solve + _PER_TEMPLATE[1] / shapes.copies[leader]


@inline
def _batches_per_copy(copies: int, entries: float) -> float:
    """Few large batches share out badly among threads, which counts as part of a batch more."""
    return ((copies + LANES - 1) // LANES + min(0.5, entries / 4000)) / copies


@kernel
def _choose(
    elimination: Elimination,
    shapes: _Shapes,
    free: int,
    longest_short: int,
    subtrees: Records[_Times],
    chosen: Int8s,
    totals: Records[_Totals],
) -> None:
    """Give each column its `chosen` kernel, with -1 for the root of a batched subtree. `subtrees` (n) come in as zeros.

    Batches lie below short columns, and those below panels. Columns from `free` on go to panels.
    """
    _, parent, counts = elimination
    size, leader, copies, families = shapes
    # Bottom up, the least time of each subtree under each kernel for its root.
    for column in range(parent.size):
        own, count = subtrees[column], float(counts[column])
        factor, solve = _in_batch(count)
        own.as_batch += factor + _SOLVES * solve
        factor, solve = _as_short(count)
        own.as_short += factor + _SOLVES * solve if count <= longest_short and column < free else _NEVER
        factor, solve = _in_panel(count, _ends_panel(elimination, column))
        own.as_panel += factor + _SOLVES * solve
        own.entries, own.longest = own.entries + count + 1, max(own.longest, count)
        whole_batch, own.as_batch = own.as_batch + 0.0, _NEVER
        if leader[column] >= 0 and own.entries <= _LARGEST_SUBTREE and copies[leader[column]] >= FEWEST_COPIES:
            twins = copies[leader[column]]
            has_siblings = twins >= MANY_SIBLINGS * families[leader[column]]
            if own.longest <= (_LONGEST_AMONG_SIBLINGS if has_siblings else _LONGEST_COLUMN):
                own.as_batch = whole_batch * _batches_per_copy(twins, own.entries)
                factor, solve = _handing_over(shapes, column, count)
                own.as_batch += factor + _SOLVES * solve
                if parent.size > _CACHED_INDICES and LANES * twins * size[column] < parent.size:
                    own.as_batch += _SCATTERED * size[column]
        if parent[column] >= 0:
            above = subtrees[parent[column]]
            above.as_batch, above.entries = above.as_batch + whole_batch, above.entries + own.entries
            above.longest = max(above.longest, own.longest)
            above.as_short += min(own.as_batch, own.as_short)
            above.as_panel += min(min(own.as_batch, own.as_panel), own.as_short + _TO_PANEL * count * (count + 1))

    # Top down, the choices that lead to it.
    total, inside, share = totals[0], parent.size, 0.0
    total.batched, total.places, total.factor, total.solve = 0, 0, 0.0, 0.0
    for column in range(parent.size - 1, -1, -1):
        own, count = subtrees[column], float(counts[column])
        is_below_short = parent[column] >= 0 and chosen[parent[column]] == IS_SHORT
        as_short = own.as_short + (0.0 if is_below_short else _TO_PANEL * count * (count + 1))
        as_panel = _NEVER * _NEVER if is_below_short else own.as_panel + 0.0
        if column >= inside or own.as_batch < min(as_short, as_panel):
            chosen[column] = IN_BATCH
            if column < inside:
                chosen[column], inside = -1, column - size[column] + 1
                share = _batches_per_copy(copies[leader[column]], own.entries)
                factor, solve = _handing_over(shapes, column, count)
                total.factor, total.solve = total.factor + factor, total.solve + solve
            factor, solve = _in_batch(count)
            factor, solve, total.batched = share * factor, share * solve, total.batched + counts[column]
        elif as_short < as_panel:
            chosen[column], total.places = IS_SHORT, total.places + counts[column] * (counts[column] + 1) // 2
            factor, solve = _as_short(count)
        else:
            chosen[column] = IN_PANEL
            factor, solve = _in_panel(count, _ends_panel(elimination, column))
        total.factor, total.solve = total.factor + factor, total.solve + solve
