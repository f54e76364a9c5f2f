"""Removing the fill that no order needs, so that L is a minimal triangulation.

A fill edge can go if and only if it lies in just one maximal clique of the filled graph (Rose, Tarjan and Lueker,
1976). As in Peyton, "Minimal orderings revisited" (2001), such a clique is ordered by minimum degree on the edges that
do not come from itself, which breaks it into smaller ones. That can only free edges further down, so one walk from the
root of the clique tree to its leaves finds them all. No new edge ever comes.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, continues_supernode, eliminate
from treekkt.graph.factor_pattern import Blocks, factor_rows
from treekkt.runtime.arrays import offsets
from treekkt.runtime.bits import count_bits
from treekkt.runtime.kernel_types import Int32, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel, routine
from treekkt.runtime.memory import require_memory


class _Clique(Record):
    """A maximal clique of the filled graph.

    It has `own` vertices, which its parent lacks, and `shared` ones. The last own vertex gives it its number.
    """

    start: int  # Of the shared vertices in the pool.
    shared: Int32
    own: Int32
    child: Int32  # The first, or -1.
    sibling: Int32  # The next, or -1. The cliques that wait for their turn are linked so too.


class _Progress(Record):
    pool_end: int
    waiting: int  # The first such clique, or -1.
    has_gained: int
    lacked_room: int


class _State(NamedTuple):
    cliques: Records[_Clique]  # (n)
    earlier: Int32s  # (n) The own vertex before this one in its clique, or -1.
    pool: Int32s
    progress: Records[_Progress]  # (1)
    # For the clique in hand, whose own vertices have the first places.
    rows: Int32s  # The vertex at each place.
    place: Int32s  # (n) Of each vertex, or -1.
    bits: Int64s  # The places of each own vertex's neighbours, and its own. One more such set follows.
    degree: Int32s  # By place: the size of that set, or -1 - k for the pivot number k.


def minimal(graph: Graph, elimination: Elimination) -> Elimination:
    """Return an order whose L is a part of the given one, and of which no other order's L is a proper part."""
    while True:
        state = _supernodes(graph, elimination)
        order = np.empty(graph.size, np.int32)
        _walk_down(graph, state, order)
        if state.progress["has_gained"][0]:
            elimination = eliminate(graph, order)
        if not state.progress["lacked_room"][0]:
            return elimination


def _supernodes(graph: Graph, elimination: Elimination) -> _State:
    order, parent, counts = elimination
    goes_on = continues_supernode(elimination)
    tops = np.flatnonzero(~goes_on)
    of_column = np.cumsum(~goes_on, dtype=np.int32) - ~goes_on
    own = np.diff(tops, prepend=-1)
    of_vertex, earlier = np.empty((2, graph.size), np.int32)
    of_vertex[order] = of_column
    earlier[order] = np.roll(np.where(goes_on, order, -1), 1)
    above = np.where(parent[tops] < 0, np.int32(-1), of_column[parent[tops]])
    start = offsets(own + counts[tops])
    blocks = Blocks(of_vertex, above, start)
    widest = int(counts.max()) + 1
    pool = factor_rows(graph, order, blocks, spare=int(start[-1]) + widest**2)
    scratch = np.empty(widest, np.int32), np.full(graph.size, -1, np.int32)
    words = (widest + 1) * (widest + 63 >> 6)
    require_memory(f"taking the fill off a column of {widest:,} entries", 8 * words)
    bits = np.empty(words, np.int64)
    progress = new_records(_Progress, 1, waiting=-1)
    state = _State(new_records(_Clique, graph.size), earlier, pool, progress, *scratch, bits, scratch[0].copy())
    _link_cliques(state, blocks, order[tops], own)
    return state


@kernel
def _link_cliques(state: _State, blocks: Blocks, top: Int32s, own: Int64s) -> None:
    state.progress[0].pool_end = blocks.start[own.size]
    for block in range(own.size):
        state.cliques[top[block]].child = -1
    for block in range(own.size):
        clique = state.cliques[top[block]]
        clique.start = blocks.start[block] + own[block]
        clique.own = own[block]
        clique.shared = blocks.start[block + 1] - clique.start
        _hang(state, top[block], top[blocks.parent[block]] if blocks.parent[block] >= 0 else -1)


@inline
def _hang(state: _State, number: int, parent: int) -> None:
    """Make a clique the first child of `parent`. Without a parent, it is the next to have its turn."""
    if parent >= 0:
        state.cliques[number].sibling = state.cliques[parent].child
        state.cliques[parent].child = number
    else:
        state.cliques[number].sibling = state.progress[0].waiting
        state.progress[0].waiting = number


@routine
def _joined(state: _State, first: int, rest: int) -> int:
    """Return two lists of siblings as one. They keep their order, on which the batches and the panels depend."""
    if first < 0:
        return rest
    last = first
    while state.cliques[last].sibling >= 0:
        last = state.cliques[last].sibling + 0
    state.cliques[last].sibling = rest
    return first


@routine
def _absorb_child(state: _State, number: int) -> bool:
    """Merge a clique into the one child that holds it, and return whether it did.

    Within two children, it is needed.
    """
    cliques = state.cliques
    clique = state.cliques[number]
    holders = 0
    holder = -1
    child = clique.child + 0
    while child >= 0:
        if cliques[child].shared == clique.own + clique.shared:
            holders += 1
            holder = child
        child = cliques[child].sibling + 0
    if holders != 1:
        return False
    first = number
    while state.earlier[first] >= 0:
        first = state.earlier[first] + 0
    state.earlier[first] = holder
    clique.own += cliques[holder].own
    if clique.child == holder:
        clique.child = cliques[holder].sibling
    else:
        child = clique.child + 0
        while cliques[child].sibling != holder:
            child = cliques[child].sibling + 0
        cliques[child].sibling = cliques[holder].sibling
    clique.child = _joined(state, cliques[holder].child, clique.child)
    return True


@inline
def _set_bit(bits: Int64s, first: int, place: int) -> None:
    bits[first + (place >> 6)] |= 1 << (place & 63)


@inline
def _has_bit(bits: Int64s, first: int, place: int) -> bool:
    return bool(bits[first + (place >> 6)] >> (place & 63) & 1)


@routine
def _unite(bits: Int64s, target: int, source: int, words: int) -> int:
    """Add the set `source` to the set `target`, and return the size of the union."""
    size = 0
    for word in range(words):
        bits[target * words + word] |= bits[source * words + word]
        size += count_bits(bits[target * words + word])
    return size


@routine
def _gather_edges(graph: Graph, state: _State, number: int, words: int) -> None:
    """Collect the edges of the own vertices once all children are eliminated: those of the graph, and the children's
    fill.
    """
    clique = state.cliques[number]
    rows = state.rows
    place = state.place
    bits = state.bits
    vertex = number
    own = clique.own + 0
    for at in range(own - 1, -1, -1):
        rows[at] = vertex
        place[vertex] = at
        vertex = state.earlier[vertex] + 0
    for at in range(clique.shared):
        rows[own + at] = state.pool[clique.start + at]
        place[state.pool[clique.start + at]] = own + at
    for at in range(own * words):
        bits[at] = 0
    for at in range(own):
        _set_bit(bits, at * words, at)
        for entry in range(graph.indptr[rows[at]], graph.indptr[rows[at] + 1]):
            if place[graph.indices[entry]] >= 0:
                _set_bit(bits, at * words, place[graph.indices[entry]])
        state.degree[at] = _unite(bits, at, at, words)
    child = clique.child + 0
    while child >= 0:
        shared = state.pool[state.cliques[child].start : state.cliques[child].start + state.cliques[child].shared]
        for word in range(words):
            bits[own * words + word] = 0
        for at in range(shared.size):
            _set_bit(bits, own * words, place[shared[at]])
        for at in range(shared.size):
            if place[shared[at]] < own:
                state.degree[place[shared[at]]] = _unite(bits, place[shared[at]], own, words)
        child = state.cliques[child].sibling + 0


@routine
def _split_off(state: _State, own: int, size: int, words: int, children: int) -> int:
    """Make a child of the own vertex with the fewest edges, while some lacks one. Return the new first child."""
    degree = state.degree
    bits = state.bits
    progress = state.progress[0]
    for step in range(own):
        pivot = -1
        least = size - step
        for at in range(own):
            if 0 <= degree[at] < least:
                pivot = at
                least = degree[at] + 0
        if pivot < 0 or progress.pool_end + least > state.pool.size:
            progress.lacked_room |= pivot >= 0
            break
        new = state.cliques[state.rows[pivot]]
        degree[pivot] = -1 - step
        progress.has_gained = 1
        new.start = progress.pool_end
        new.shared = least - 1
        new.own = 1
        new.child = -1
        new.sibling = children
        children = state.rows[pivot] + 0
        state.earlier[state.rows[pivot]] = -1
        bits[pivot * words + (pivot >> 6)] ^= 1 << (pivot & 63)
        for at in range(size):
            if _has_bit(bits, pivot * words, at):
                state.pool[progress.pool_end] = state.rows[at]
                progress.pool_end += 1
                if at < own:
                    bits[at * words + (pivot >> 6)] ^= 1 << (pivot & 63)
                    degree[at] = _unite(bits, at, pivot, words)
    return children


@routine
def _break_up(graph: Graph, state: _State, number: int) -> bool:
    """Reorder a clique, and return whether it has lost an edge. What is left of it then waits for another turn."""
    cliques, rows, degree = state.cliques, state.rows, state.degree
    start = cliques[number].start
    shared = cliques[number].shared + 0
    own = cliques[number].own + 0
    words = (own + shared + 63) >> 6
    old_children = cliques[number].child + 0
    _gather_edges(graph, state, number, words)
    child = _split_off(state, own, own + shared, words, old_children)
    is_broken = child != old_children
    if is_broken:
        # 1. The other own vertices keep their order.
        rest = -1
        left = 0
        for at in range(own):
            if degree[at] >= 0:
                state.earlier[rows[at]] = rest
                rest = rows[at] + 0
                left += 1
        cliques[rest].start = start
        cliques[rest].shared = shared
        cliques[rest].own = left
        cliques[rest].child = -1
        _hang(state, rest, -1)
        # 2. Each child goes to the first pivot among its shared vertices.
        while child >= 0:
            parent = rest
            first = -1 - own
            following = cliques[child].sibling + 0
            for at in range(cliques[child].start, cliques[child].start + cliques[child].shared):
                place = state.place[state.pool[at]]
                if place < own and first < degree[place] < 0:
                    parent = rows[place] + 0
                    first = degree[place] + 0
            _hang(state, child, parent)
            child = following
    for at in range(own + shared):
        state.place[rows[at]] = -1
    return is_broken


@kernel
def _walk_down(graph: Graph, state: _State, order: Int32s) -> None:
    """Fill `order` from the back."""
    progress = state.progress[0]
    free = order.size
    while progress.waiting >= 0:
        number = progress.waiting + 0
        clique = state.cliques[number]
        progress.waiting = clique.sibling
        while _absorb_child(state, number):
            pass
        if clique.own > 1 and _break_up(graph, state, number):
            continue
        while number >= 0:
            order[free - 1] = number
            number = state.earlier[number] + 0
            free -= 1
        progress.waiting = _joined(state, clique.child, progress.waiting)
