"""Colour refinement: split the vertices into classes until like vertices have like neighbours.

When a class splits, its largest part keeps the colour, and only the others tell their neighbours (Hopcroft's rule).
So a vertex speaks at most log n times, however many rounds a long chain needs. Neighbourhoods are compared by a
hash; a collision could only join two classes, which costs fill and nothing else.

In the first rounds most vertices change their colour. Those are made as plain sweeps over all, which is much quicker.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, plain, ranges
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Bools, Int32, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel, routine, short_loops

# Sweeps go on while one in so many vertices gets a new colour.
_SWEEP_SHARE = 6


class _Vertex(Record):
    heard: int  # A hash of what has changed in the colours of its neighbours.
    place: Int32  # In `members`.
    part: Int32  # -1 unless it has heard news since the last round.


class _Class(Record):
    """A class of like vertices.

    Its vertices are `members` from `start` up to `end`. It split from the class `origin` in the round `born`.
    """

    start: Int32
    end: Int32
    origin: Int32
    born: Int32


class _Part(Record):
    """The vertices of one class that have heard the same news in this round."""

    heard: int
    colour: Int32
    size: Int32
    end: Int32  # Its place in `members` is filled up to here.


class _Counts(Record):
    classes: int
    waiting: int
    rounds: int
    most_classes: int


class _State(NamedTuple):
    graph: Graph
    vertices: Records[_Vertex]  # (n)
    colour: Int32s  # (n)
    silent: Bools  # (n) Whether its neighbours do not hear of a vertex.
    classes: Records[_Class]  # (n)
    members: Int32s  # (n) The vertices, class by class.
    waiting: Int32s  # (n) The vertices that have heard news.
    parts: Records[_Part]  # (n)
    table: Int32s  # (2 n) A hash table of the parts.
    counts: Records[_Counts]  # (1)


class Partition:
    """The coarsest partition in which all vertices of a class have as many neighbours in each class.

    The `silent` vertices count as no one's neighbours until they are woken. Refinement is given up, and the partition
    is no longer `is_stable`, once it has more than `most_classes`.
    """

    def __init__(self, graph: Graph, most_classes: float, silent: Array | bool = False) -> None:
        size = graph.size
        classes = new_records(_Class, size)
        classes["end"][0] = size
        self._state = _State(
            graph,
            new_records(_Vertex, size),
            np.zeros(size, np.int32),
            np.full(size, silent),
            classes,
            np.empty(size, np.int32),
            np.empty(size, np.int32),
            new_records(_Part, size),
            np.empty(2 * size, np.int32),
            new_records(_Counts, 1, classes=1, most_classes=int(most_classes)),
        )
        _refine(self._state, np.empty(0, np.int64), _sweep(self._state))

    @property
    def count(self) -> int:
        return int(self._state.counts["classes"][0])

    @property
    def is_stable(self) -> bool:
        return self.count <= self._state.counts["most_classes"][0]

    @property
    def colour(self) -> Array:
        """The class of each vertex, as a view that follows later splits."""
        return self._state.colour

    @property
    def sizes(self) -> Array:
        classes = self._state.classes[: self.count]
        return classes["end"] - classes["start"]

    def history(self) -> tuple[Array, Array]:
        """Return for each class the earlier one that it split from, and the round in which it did."""
        classes = self._state.classes[: self.count]
        return classes["origin"], classes["born"]

    def members_of(self, colours: Array) -> Array:
        return self._state.members[ranges(self._state.classes["start"][colours], self.sizes[colours])]

    def wake(self, vertices: Array) -> None:
        _refine(self._state, plain(vertices, np.int64), self.count)

    def separate(self, colours: Array, owner: Array, preference: Array, budget: int) -> bool:
        """Split these classes until no `owner` has two vertices of one class. Both arrays have an entry per vertex.

        Every owner singles out one vertex at a time, that with the least `preference`, so that the owners stay alike.
        Returns whether that succeeded within `budget` visits to vertices.
        """
        choice = np.full(int(owner.max()) + 1, -1, np.int32)
        owners = _Owners(
            plain(owner, np.int32), plain(preference, np.int32), choice, np.empty_like(self._state.members)
        )
        return _separate(self._state, plain(colours, np.int32), owners, budget)


class _Owners(NamedTuple):
    owner: Int32s  # (n)
    preference: Int32s  # (n)
    choice: Int32s  # Of each owner: the vertex that it singles out. -1 between steps.
    pool: Int32s  # (n) The vertices of the class in hand that may still share a class with another of their owner.


@inline
def _hear(state: _State, number: int, news: int) -> None:
    vertex = state.vertices[number]
    counts = state.counts[0]
    vertex.heard += news
    if vertex.part < 0:
        vertex.part = 0
        state.waiting[counts.waiting] = number
        counts.waiting += 1


@inline
def _tell_neighbours(state: _State, number: int, news: int) -> None:
    indptr, indices = state.graph
    for at in range(indptr[number], indptr[number + 1]):
        if indices[at] != number:
            _hear(state, indices[at], news)


@inline
def _part_with(state: _State, slots: int, count: int, colour: int, heard: int) -> int:
    """Count a vertex in its part, and return that. It is `count` if the part is new. The table has so many `slots`."""
    table = state.table
    slot = (mix(colour, heard) & 0x7FFFFFFF) * slots >> 31
    while table[slot] >= 0:
        known = state.parts[table[slot]]
        if known.heard == heard and known.colour == colour:
            known.size += 1
            return table[slot] + 0
        slot = slot + 1 if slot + 1 < slots else 0
    part = state.parts[count]
    part.heard = heard
    part.colour = colour
    part.size = 1
    table[slot] = count
    return count


@inline
def _cut_room(state: _State, parts: int) -> None:
    """Cut room for each part off the end of its class."""
    for number in range(parts):
        part = state.parts[number]
        state.classes[part.colour].end -= part.size
        part.end = state.classes[part.colour].end


@routine
def _make_classes(state: _State, parts: int) -> None:
    """Let the largest part of a class keep its colour, and make the others new classes. The parts have been filled."""
    counts = state.counts[0]
    counts.rounds += 1
    for number in range(parts):
        part = state.parts[number]
        old = state.classes[part.colour]
        start = part.end - part.size
        end = part.end + 0
        if part.size > old.end - old.start:
            start, end, old.start, old.end = old.start, old.end, start, end
        if start < end:
            new = state.classes[counts.classes]
            new.start = start
            new.end = end
            new.origin = part.colour
            new.born = counts.rounds
            counts.classes += 1


@short_loops
@kernel
def _sweep(state: _State) -> int:
    """Make the first rounds. Return the first class of which the neighbours have yet to hear."""
    indptr, indices = state.graph
    colour, part_of, members, counts = state.colour, state.waiting, state.members, state.counts[0]
    size = colour.size
    changed = size
    first_new = 0
    while _SWEEP_SHARE * changed >= size > 0 and counts.classes <= counts.most_classes:
        # 1. Each vertex hears all its neighbours.
        for slot in range(2 * size):
            state.table[slot] = -1
        parts = 0
        for vertex in range(size):
            heard = 0
            for at in range(indptr[vertex], indptr[vertex + 1]):
                heard += 0 if state.silent[indices[at]] | (indices[at] == vertex) else mix(colour[indices[at]], 0)
            part_of[vertex] = _part_with(state, 2 * size, parts, colour[vertex], heard)
            parts += part_of[vertex] == parts

        # 2. The parts become classes. Until the last sweep, `members` has the class that starts at each place.
        _cut_room(state, parts)
        for number in range(parts):
            part = state.parts[number]
            members[part.end] = part.colour
            part.end += part.size
        first_new = counts.classes
        _make_classes(state, parts)
        changed = 0
        for new in range(first_new, counts.classes):
            members[state.classes[new].start] = new
            changed += state.classes[new].end - state.classes[new].start
        for number in range(parts):
            part = state.parts[number]
            part.colour = members[part.end - part.size]
        for vertex in range(size if changed else 0):
            colour[vertex] = state.parts[part_of[vertex]].colour

    # 3. List the members, class by class.
    for number in range(counts.classes):
        state.classes[number].end = state.classes[number].start
    for vertex in range(size):
        own = state.classes[colour[vertex]]
        members[own.end] = vertex
        state.vertices[vertex].place = own.end
        state.vertices[vertex].part = -1
        own.end += 1
    return first_new if changed < size else counts.classes


@routine
def _make_rounds(state: _State, first_new: int) -> None:
    """Go on until no vertex has heard news. The classes from `first_new` on have yet to tell their neighbours."""
    vertices = state.vertices
    members = state.members
    counts = state.counts[0]
    while True:
        # 1. The vertices of the new classes take their colour, and tell their neighbours.
        goes_on = counts.classes <= counts.most_classes
        for colour in range(first_new, counts.classes):
            new = state.classes[colour]
            news = mix(colour, 0) - mix(new.origin, 0)
            for at in range(new.start, new.end):
                state.colour[members[at]] = colour
                if goes_on and not state.silent[members[at]]:
                    _tell_neighbours(state, members[at], news)
        if not (counts.waiting and goes_on):
            return

        # 2. Those of a class that have heard the same form a part, and move to its room.
        for slot in range(2 * counts.waiting):
            state.table[slot] = -1
        parts = 0
        for at in range(counts.waiting):
            vertex = vertices[state.waiting[at]]
            vertex.part = _part_with(state, 2 * counts.waiting, parts, state.colour[state.waiting[at]], vertex.heard)
            parts += vertex.part == parts
        _cut_room(state, parts)
        for at in range(counts.waiting):
            number = state.waiting[at]
            vertex = vertices[number]
            part = state.parts[vertex.part]
            displaced = members[part.end]
            members[vertex.place] = displaced
            vertices[displaced].place = vertex.place
            members[part.end] = number
            vertex.place = part.end
            vertex.part = -1
            part.end += 1

        # 3. The parts become classes.
        first_new = counts.classes
        counts.waiting = 0
        _make_classes(state, parts)


@short_loops
@kernel
def _refine(state: _State, woken: Int64s, first_new: int) -> None:
    for at in range(woken.size):
        state.silent[woken[at]] = False
        _tell_neighbours(state, woken[at], mix(state.colour[woken[at]], 0))
    _make_rounds(state, first_new)


@inline
def _single_out(state: _State, owners: _Owners, colour: int) -> bool:
    """Mark one vertex per owner in a class, and refine. Return False, and changes nothing, if no owner has two."""
    owner, preference, choice, _ = owners
    own = state.classes[colour]
    tied = False
    for at in range(own.start, own.end):
        number = state.members[at]
        chosen = choice[owner[number]]
        tied |= chosen >= 0
        if chosen < 0 or preference[number] < preference[chosen]:
            choice[owner[number]] = number
    for at in range(own.start, own.end):
        number = state.members[at]
        if choice[owner[number]] == number:
            choice[owner[number]] = -1
            if tied:
                _hear(state, number, mix(state.counts[0].rounds, 1))
    _make_rounds(state, state.counts[0].classes)
    return tied


@short_loops
@kernel
def _separate(state: _State, colours: Int32s, owners: _Owners, budget: int) -> bool:
    pool = owners.pool
    for number in range(colours.size):
        # The class splits as the work goes on, so its parts are reached through its vertices.
        own = state.classes[colours[number]]
        size = own.end - own.start
        settled = -1
        for at in range(size):
            pool[at] = state.members[own.start + at]
        first_owner = owners.owner[pool[0]]
        for at in range(size):
            while owners.owner[pool[at]] == first_owner and state.colour[pool[at]] != settled:
                colour = state.colour[pool[at]]
                budget -= state.classes[colour].end - state.classes[colour].start
                if budget < 0 or state.counts[0].classes > state.counts[0].most_classes:
                    return False
                if not _single_out(state, owners, colour):
                    settled = colour
    return True
