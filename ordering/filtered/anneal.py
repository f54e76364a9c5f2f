"""Simulated annealing on the elimination tree of a quotient graph.

Class u has N[u] copies. The *reach* of u on v is the fraction of v's copies that one copy of u touches: at the start
1 / min(N[u], N[v]), and 1 / N[u] on itself. Eliminating w joins its neighbours u and v, also u = v, with at least the
reach of w on u, on v and on w. On a balanced tree this counts the fill exactly.

A move swaps a class with its parent in the elimination tree. The classes eliminated up to the later of the two stay the
same, so only these two columns change, and a move costs no more than merging their children's columns.
"""

import math
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Permuted, eliminate, permuted
from treekkt.runtime.arrays import INDEX_LIMIT, Array
from treekkt.runtime.kernel_types import Float32s, Int32, Int32s, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel

# A move counts for this much work, besides the list entries that it visits.
_WORK_PER_MOVE = 40
_COOLING_STEPS = 256


class Schedule(NamedTuple):
    """The length and the temperatures of a run.

    `work` counts the list entries visited, so a run is reproducible. Temperatures are in entries per copy.
    """

    work: float
    hot: float
    cold: float
    flop_weight: float
    seed: int


class Annealed(NamedTuple):
    """An order, with each class's parent in the elimination tree and the cost of its columns."""

    order: Array
    parent: Array
    costs: Array

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


class _Class(Record):
    # The elimination tree: its parent, its first child, and its siblings.
    parent: Int32
    child: Int32
    next: Int32
    previous: Int32
    # Its column is `length` entries of the pool from `start` on, with `room` for more.
    start: Int32
    length: Int32
    room: Int32
    # Its neighbours that are eliminated after it: `later` of them, from `edges` on.
    edges: Int32
    later: Int32
    # While a column is built: the stamp of the last column that has this class as a row, and where it is there.
    seen: Int32
    slot: Int32
    # During a move: whether this child goes to the class that moves down.
    moved: Int32
    copies: float  # N
    unit: float  # 1 / N
    cost: float  # Of the columns of all its copies.
    handed: float  # Its reach on its parent.


class _State(NamedTuple):
    """The elimination tree with its columns.

    The pool of columns is `rows` and `reach`. Its first 2 n + 2 entries are room for building two columns.
    """

    classes: Records[_Class]  # (n)
    edges: Int32s  # A copy of the quotient's adjacency lists.
    rows: Int32s
    reach: Float32s


def anneal(graph: Graph, copies: Array, order: Array, schedule: Schedule) -> Annealed:
    """Anneal from `order`, and return where the walk ends.

    The cost is the predicted fill plus `flop_weight` times the flops.
    """
    start = eliminate(graph, order)
    unset = dict.fromkeys(("child", "room", "seen"), -1)
    classes = new_records(_Class, graph.size, edges=graph.indptr[:-1], copies=copies, unit=1 / copies, **unset)
    room = min(4 * start.nnz + 34 * graph.size, INDEX_LIMIT)
    state = _State(classes, graph.indices.copy(), np.empty(room, np.int32), np.empty(room, np.float32))
    used = _build_columns(state, permuted(graph, start.permutation), schedule.flop_weight)
    # Classes with many copies matter more, so they are drawn more often.
    draws = np.repeat(np.arange(graph.size, dtype=np.int32), np.ceil(8 * np.sqrt(copies / copies.max())).astype(int))
    _walk(state, used, draws, schedule)
    result = np.empty(graph.size, np.int32)
    _children_first(classes, result)
    return Annealed(result, classes["parent"].copy(), classes["cost"].copy())


@inline
def _attach(classes: Records[_Class], number: int, parent: int) -> None:
    child = classes[number]
    child.parent = parent
    child.previous = -1
    child.next = -1
    if parent >= 0:
        head = child.next = classes[parent].child
        if head >= 0:
            classes[head].previous = number
        classes[parent].child = number


@inline
def _detach(classes: Records[_Class], number: int) -> None:
    child = classes[number]
    if child.next >= 0:
        classes[child.next].previous = child.previous
    if child.previous >= 0:
        classes[child.previous].next = child.next
    elif child.parent >= 0:
        classes[child.parent].child = child.next


@inline
def _touch(state: _State, end: int, row: int, reach: float, stamp: int) -> int:
    """Put `row` into the column being built, which ends at `end`, or raise its reach. Return the new end."""
    target = state.classes[row]
    if target.seen == stamp:
        state.reach[target.slot] = max(state.reach[target.slot], reach)
        return end
    target.seen = stamp
    target.slot = end
    state.rows[end] = row
    state.reach[end] = reach
    return end + 1


@inline
def _open_column(state: _State, end: int, number: int, stamp: int) -> int:
    """Start a class's column at `end` with the class itself and its later neighbours. Return the new end."""
    own = state.classes[number]
    end = _touch(state, end, number, own.unit, stamp)
    for at in range(own.edges, own.edges + own.later):
        neighbour = state.edges[at]
        end = _touch(state, end, neighbour, max(own.unit, state.classes[neighbour].unit), stamp)
    return end


@inline
def _add_column(state: _State, end: int, start: int, length: int, handed: float, stamp: int) -> int:
    """Merge a child's column into the one being built, with every reach at least `handed`. Return the new end."""
    for at in range(start, start + length):
        end = _touch(state, end, state.rows[at], max(state.reach[at], handed), stamp)
    return end


@inline
def _close_column(state: _State, start: int, end: int, flop_weight: float) -> float:
    """Return the cost of a finished column. Its reaches are raised to what it hands on."""
    classes, rows, reach = state.classes, state.rows, state.reach
    own = reach[start]
    copies = classes[rows[start]].copies
    # Copies that touch one another go one by one, and on average each has met half of the others' neighbours.
    count = copies * own - 1.0
    for at in range(start + 1, end):
        raised = max(reach[at], own)
        count += classes[rows[at]].copies * (reach[at] + raised)
        reach[at] = raised
    count /= 2
    return copies * count * (1 + flop_weight * count)


@inline
def _reach_on(state: _State, source: _Class, row: int) -> float:
    """Return the reach of `source` on a row, or 0 if its column lacks that. A sum, unlike a search, vectorizes."""
    found = np.float32(0)
    for at in range(source.start, source.start + source.length):
        found += state.reach[at] if state.rows[at] == row else np.float32(0)
    return float(found)


@inline
def _keep_column(state: _State, owner: _Class, end: int, used: int) -> int:
    """Store the column built from 0 to `end`, without its first entry. Return the new end of the pool."""
    length = owner.length = end - 1
    if length > owner.room:
        owner.start = used
        owner.room = length + length // 2 + 4
        used += owner.room
    start = owner.start
    for step in range(length):
        state.rows[start + step] = state.rows[1 + step]
        state.reach[start + step] = state.reach[1 + step]
    return used


@inline
def _flip_edge(state: _State, early: int, late: int) -> None:
    """If `early` lists `late` as a later neighbour, turn that around."""
    one = state.classes[early]
    other = state.classes[late]
    edges = state.edges
    for at in range(one.edges, one.edges + one.later):
        if edges[at] == late:
            one.later -= 1
            edges[at] = edges[one.edges + one.later]
            edges[other.edges + other.later] = early
            other.later += 1
            return


@kernel
def _build_columns(state: _State, graph: Permuted, flop_weight: float) -> int:
    """Return a symbolic factorization with reaches. It uses the stamps 1 to n, and returns the end of the pool."""
    classes, edges, rows, reach = state
    indptr, _, order, position = graph
    used = 2 * order.size + 2
    for place in range(order.size):
        number = order[place]
        stamp = place + 1
        own = classes[number]
        for at in range(indptr[number], indptr[number + 1]):
            if position[edges[at]] > place:
                edges[own.edges + own.later] = edges[at]
                own.later += 1
        # The column is the union of the class's later neighbours and its children's columns.
        end = _open_column(state, 0, number, stamp)
        child = own.child
        while child >= 0:
            below = classes[child]
            end = _add_column(state, end, below.start, below.length, below.handed, stamp)
            child = below.next
        own.cost = _close_column(state, 0, end, flop_weight)
        used = _keep_column(state, own, end, used)
        # Its earliest row is the parent.
        first = 1
        for at in range(2, end):
            if position[rows[at]] < position[rows[first]]:
                first = at
        own.handed = reach[first] if end > 1 else 0.0
        _attach(classes, number, rows[first] if end > 1 else -1)
    return used


@inline
def _column_if_first(state: _State, low: int, high: int, stamp: int) -> tuple[int, int]:
    """Build, from 0 on, the column that `high` has if it goes before its child `low`. Return its end and the work.

    It keeps its other children, and takes over those of `low` that touch it.
    """
    classes = state.classes
    end = _open_column(state, 0, high, stamp)
    work = 0
    for parent in (high, low):
        child = classes[parent].child
        while child >= 0:
            below = classes[child]
            if child != low:
                handed = below.handed if parent == high else _reach_on(state, below, high)
                below.moved = handed > 0
                work += 4 + (below.length if handed > 0 else below.length // 4)
                if handed > 0:
                    end = _add_column(state, end, below.start, below.length, handed, stamp)
            child = below.next
    return end, work


@inline
def _column_if_second(state: _State, low: int, start: int, handed: float, stamp: int) -> tuple[int, int]:
    """Build, from `start` on, the column of `low` above the one just built. Return its end and the work."""
    end = _open_column(state, start, low, stamp)
    work = 2 * start
    end = _add_column(state, end, 1, start - 1, handed, stamp)
    child = state.classes[low].child
    while child >= 0:
        below = state.classes[child]
        if not below.moved:
            end = _add_column(state, end, below.start, below.length, below.handed, stamp)
            work += below.length
        child = below.next
    return end, work


@inline
def _swap_in_tree(state: _State, low: int, high: int) -> None:
    """Make `high` the child of `low`, and give it the children of `low` that are marked as moved."""
    classes = state.classes
    child = classes[low].child
    while child >= 0:
        below = classes[child]
        following = below.next
        if below.moved:
            below.handed = _reach_on(state, below, high)
            _detach(classes, child)
            _attach(classes, child, high)
        child = following
    above = classes[high].parent
    _detach(classes, low)
    _detach(classes, high)
    _attach(classes, low, above)
    _attach(classes, high, low)


@kernel
def _walk(state: _State, used: int, draws: Int32s, schedule: Schedule) -> None:
    """Propose moves until the work is spent. The class that moves up is drawn evenly from `draws`."""
    classes = state.classes
    work, hot, cold, flop_weight, seed = schedule
    spent = 0
    stamp = classes.size
    temperature = hot
    next_cooling = 0.0
    random = np.uint64(seed) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    while spent < work and stamp < INDEX_LIMIT - 2:
        if spent >= next_cooling:
            temperature = hot * (cold / hot) ** (spent / work)
            next_cooling = spent + work / _COOLING_STEPS

        # 1. Draw a class `low` and its parent `high`. One step of Knuth's generator serves this and the test below.
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        low = draws[((random >> np.uint64(32)) * np.uint64(draws.size)) >> np.uint64(32)]
        lower = classes[low]
        high = lower.parent
        spent += _WORK_PER_MOVE
        if high < 0:
            continue
        upper = classes[high]

        # 2. The column of `high` if it goes first.
        _flip_edge(state, low, high)
        stamp += 1
        middle, visited = _column_if_first(state, low, high, stamp)
        spent += visited
        high_cost = _close_column(state, 0, middle, flop_weight)
        high_handed = state.reach[lower.slot]

        # 3. The column of `low` then has the rows that `high` had. Its cost differs only if copies touch.
        low_cost = upper.cost
        if lower.copies != upper.copies or max(lower.handed, high_handed) * lower.copies > 1.0001:
            stamp += 1
            end, visited = _column_if_second(state, low, middle, high_handed, stamp)
            spent += visited
            low_cost = _close_column(state, middle, end, flop_weight)

        # 4. Metropolis: accept a rise in cost with the probability exp(-rise per copy / temperature).
        rise = high_cost + low_cost - lower.cost - upper.cost
        chance = (np.float64((random >> np.uint64(12)) & np.uint64(0xFFFFF)) + 0.5) / 0x100000
        rejected = rise > 0 and rise > -temperature * max(lower.copies, upper.copies) * math.log(chance)
        if rejected or used + 2 * middle + 4 > state.rows.size:
            _flip_edge(state, high, low)
            continue

        # 5. Make the move.
        lower.start, upper.start = upper.start, lower.start
        lower.length, upper.length = upper.length, lower.length
        lower.room, upper.room = upper.room, lower.room
        used = _keep_column(state, upper, middle, used)
        lower.cost = low_cost
        lower.handed = upper.handed
        upper.cost = high_cost
        upper.handed = high_handed
        _swap_in_tree(state, low, high)
        spent += middle


@kernel
def _children_first(classes: Records[_Class], order: Int32s) -> None:
    """Fill `order` (n) from the back, breadth first from the roots."""
    free = order.size
    for number in range(order.size):
        if classes[number].parent < 0:
            free -= 1
            order[free] = number
    for place in range(order.size - 1, -1, -1):
        child = classes[order[place]].child
        while child >= 0:
            free -= 1
            order[free] = child
            child = classes[child].next
