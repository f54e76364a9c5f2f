"""Colour refinement: split the vertices into classes until like vertices have like neighbours.

When a class splits, its largest part keeps the colour, and only the others tell their neighbours (Hopcroft's rule).
So a vertex speaks at most log n times, however many rounds a long chain needs. Neighbourhoods are compared by a
hash; a collision could only join two classes, which costs fill and nothing else.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.runtime.arrays import Array, plain
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int32, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel, routine


class _Vertex(Record):
    heard: int  # A hash of the colours of its neighbours.
    colour: Int32
    place: Int32  # In `members`.
    part: Int32  # -1 unless it has heard news since the last round.
    silent: Int32  # Its neighbours do not hear of it.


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
        everyone = np.arange(graph.size, dtype=np.int32)
        classes = new_records(_Class, size)
        classes["end"][0] = size
        self._state = _State(
            graph,
            new_records(_Vertex, size, place=everyone, part=-1, silent=silent),
            classes,
            everyone,
            np.empty(size, np.int32),
            new_records(_Part, size),
            np.empty(2 * size, np.int32),
            new_records(_Counts, 1, classes=1, most_classes=int(most_classes)),
        )
        _wake(self._state, np.flatnonzero(self._state.vertices["silent"] == 0))

    @property
    def count(self) -> int:
        return int(self._state.counts["classes"][0])

    @property
    def is_stable(self) -> bool:
        return self.count <= self._state.counts["most_classes"][0]

    @property
    def colour(self) -> Array:
        """The class of each vertex, as a view that follows later splits."""
        return self._state.vertices["colour"]

    @property
    def sizes(self) -> Array:
        classes = self._state.classes[: self.count]
        return classes["end"] - classes["start"]

    def history(self) -> tuple[Array, Array]:
        """Return for each class the earlier one that it split from, and the round in which it did."""
        classes = self._state.classes[: self.count]
        return classes["origin"], classes["born"]

    def wake(self, vertices: Array) -> None:
        _wake(self._state, plain(vertices, np.int64))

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
def _find_parts(state: _State) -> int:
    """Give each waiting vertex its part, and return the number of parts."""
    waiting = state.counts[0].waiting
    table = state.table
    count = 0
    for slot in range(2 * waiting):
        table[slot] = -1
    for at in range(waiting):
        vertex = state.vertices[state.waiting[at]]
        slot = (mix(vertex.colour, vertex.heard) & 0x7FFFFFFF) * 2 * waiting >> 31
        while table[slot] >= 0:
            known = state.parts[table[slot]]
            if known.heard == vertex.heard and known.colour == vertex.colour:
                break
            slot = slot + 1 if slot + 1 < 2 * waiting else 0
        if table[slot] < 0:
            part = state.parts[count]
            part.heard = vertex.heard
            part.colour = vertex.colour
            part.size = 0
            table[slot] = count
            count += 1
        vertex.part = table[slot]
        state.parts[vertex.part].size += 1
    return count


@routine
def _refine(state: _State) -> None:
    """Round after round, until no vertex has heard news."""
    vertices = state.vertices
    classes = state.classes
    members = state.members
    counts = state.counts[0]
    while counts.waiting and counts.classes <= counts.most_classes:
        # 1. Cut room for each part off the end of its class, and move its vertices there.
        parts = _find_parts(state)
        for number in range(parts):
            part = state.parts[number]
            classes[part.colour].end -= part.size
            part.end = classes[part.colour].end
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

        # 2. The largest part of a class keeps its colour, and the others become new classes.
        first_new = counts.classes
        counts.waiting = 0
        counts.rounds += 1
        for number in range(parts):
            part = state.parts[number]
            old = classes[part.colour]
            start = part.end - part.size
            end = part.end + 0
            if part.size > old.end - old.start:
                start, end, old.start, old.end = old.start, old.end, start, end
            if start < end:
                new = classes[counts.classes]
                new.start = start
                new.end = end
                new.origin = part.colour
                new.born = counts.rounds
                counts.classes += 1

        # 3. Their vertices tell their neighbours.
        goes_on = counts.classes <= counts.most_classes
        for colour in range(first_new, counts.classes):
            new = classes[colour]
            news = mix(colour, 0) - mix(new.origin, 0)
            for at in range(new.start, new.end):
                vertices[members[at]].colour = colour
                if goes_on and not vertices[members[at]].silent:
                    _tell_neighbours(state, members[at], news)


@kernel
def _wake(state: _State, woken: Int64s) -> None:
    for at in range(woken.size):
        vertex = state.vertices[woken[at]]
        vertex.silent = 0
        _tell_neighbours(state, woken[at], mix(vertex.colour, 0))
    _refine(state)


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
    _refine(state)
    return tied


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
            while owners.owner[pool[at]] == first_owner and state.vertices[pool[at]].colour != settled:
                colour = state.vertices[pool[at]].colour
                budget -= state.classes[colour].end - state.classes[colour].start
                if budget < 0 or state.counts[0].classes > state.counts[0].most_classes:
                    return False
                if not _single_out(state, owners, colour):
                    settled = colour
    return True
