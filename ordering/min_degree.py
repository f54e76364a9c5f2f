"""Approximate minimum degree with priority classes.

The quotient graph, its degree bound and its supervariables follow Amestoy, Davis and Duff, "An approximate minimum
degree ordering algorithm" (1996); the fill score follows Rothberg and Eisenstat, "Node selection strategies for
bottom-up sparse matrix ordering" (1998). Ties are broken as in SuiteSparse's AMD, so that the fill is no more than its.
"""

import math
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import postordered
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.runtime.arrays import INDEX_LIMIT, Array, group, plain
from treekkt.runtime.bits import count_bits
from treekkt.runtime.kernel_types import Int32, Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import inline, kernel

BY_DEGREE = -1.0
_BUCKETS_PER_DEGREE = 4
_HUB_BITS = 64
# Under the fill score, small degrees are exact: there one too many is a large error, and counting is cheap.
_EXACT_UP_TO = 5


class _Vertex(Record):
    """A vertex of the quotient graph: first a variable and then, if it becomes a pivot, an element (a clique).

    It fills one cache line.
    """

    # Its list in the pool. A variable lists `elements` elements and then variables; an element lists variables.
    start: Int32
    length: Int32
    elements: Int32
    # The number of vertices that a variable stands for: negative while it is in the new element, 0 once it is gone.
    weight: Int32
    # Of a variable, a bound on its external degree; of an element, the weight of its variables.
    degree: Int32
    priority: Int32
    # The bucket that it is in while its class is the current one, and its neighbours there. Later, `next` is its pivot.
    score: Int32
    next: Int32
    previous: Int32
    # The chain of vertices that are eliminated with it.
    merged: Int32
    last_merged: Int32
    # A checksum of its list, and the next variable with the same one.
    checksum: Int32
    next_alike: Int32
    # Of a pivot: where the vertices that it stands for start in the order.
    place: Int32
    # A bit for each dense row that it touches.
    hubs: int


class _State(NamedTuple):
    """The quotient graph of the elimination."""

    vertices: Records[_Vertex]  # (n)
    pool: Int32s  # All lists, with room to spare.
    buckets: Int32s  # The first variable with each score, or -1.
    first_alike: Int32s  # (n) The first variable with each checksum, or -1.
    mark: Int64s  # (n) 0 for an absorbed element; else compared with a stamp that only grows.


def min_degree(target: Target, options: Options) -> Ordering:
    return Ordering(postordered_minimum_degree(target.graph, options.priority), "min-degree", options.priority)


def postordered_minimum_degree(graph: Graph, priority: Array | None) -> Array:
    """Return the order of minimum degree, in postorder within each class.

    That changes no fill, and gathers the entries that a spy plot would scatter.
    """
    order, _ = postordered(graph, minimum_degree(graph, priority))
    return order if priority is None else order[np.argsort(priority[order], kind="stable")]


def dense_degree(graph: Graph) -> float:
    """Return AMD's limit on the neighbours of a row that is not dense."""
    return max(16, 10 * math.sqrt(graph.size))


def minimum_degree(
    graph: Graph, priority: Array | None = None, fill_exponent: float = BY_DEGREE, longest: float = math.inf
) -> Array:
    """Eliminate class by class, lowest `priority` first.

    With `fill_exponent` >= 0 the score is the approximate fill over (size of the supervariable) ** fill_exponent.
    Dense rows would make every step slow, so they are set aside and come last in their class. So are rows with
    more than `longest` neighbours. Up to 64 of those still count for the score, as bits; for the fill score, dense ones
    do too.
    """
    size = graph.size
    entries = graph.indices.size
    classes = np.zeros(size, np.int32) if priority is None else np.unique(priority, return_inverse=True)[1]
    buckets = np.full((1 if fill_exponent < 0 else _BUCKETS_PER_DEGREE) * (size + _HUB_BITS) + 2, -1, np.int32)
    pool = np.empty(min(entries + entries // 2 + 2 * size + 16, INDEX_LIMIT), np.int32)
    state = _State(new_records(_Vertex, size), pool, buckets, np.full(size, -1, np.int32), np.ones(size, np.int64))
    order = np.empty(size, np.int32)
    ignored = dense_degree(graph) if fill_exponent < 0 else math.inf
    used = _list_neighbours(state, graph, plain(classes, np.int32), min(longest, dense_degree(graph)), ignored)
    is_dense = state.vertices["weight"] == 0
    kept = np.flatnonzero(~is_dense)
    aside = np.flatnonzero(is_dense)
    members, class_start = (slice(None), np.array([0, kept.size])) if priority is None else group(classes[kept], 1)
    _eliminate_all(state, used, kept[members], class_start, fill_exponent, order[: kept.size])
    order[kept.size :] = aside[np.argsort(state.vertices["degree"][aside], kind="stable")]
    return order[np.argsort(classes[order], kind="stable")] if aside.size and priority is not None else order


@kernel
def _list_neighbours(state: _State, graph: Graph, classes: Int32s, longest: float, ignored: float) -> int:
    """Set the vertices up, and return the end of the pool.

    One with more than `longest` neighbours gets the weight 0 and, unless they are more than `ignored`, a bit in each.
    """
    vertices = state.vertices
    pool = state.pool
    indptr = graph.indptr
    indices = graph.indices
    used = hubs = 0
    for number in range(vertices.size):
        vertex = vertices[number]
        start = used
        for at in range(indptr[number], indptr[number + 1]):
            pool[used] = indices[at]
            used += indices[at] != number
        vertex.start = start
        vertex.length = used - start
        vertex.degree = vertex.degree + used - start
        vertex.weight = 1
        vertex.priority = classes[number]
        vertex.merged = -1
        vertex.last_merged = number
        if used - start > longest:
            for at in range(start, used if used - start <= ignored else start):
                vertices[pool[at]].hubs |= 1 << hubs % _HUB_BITS
                vertices[pool[at]].degree -= 1
            vertex.weight = vertex.length = 0
            used = start
            hubs += 1
    return used


@inline
def _enqueue(state: _State, number: int) -> None:
    vertex = state.vertices[number]
    head = state.buckets[vertex.score]
    vertex.next = head
    vertex.previous = -1
    if head >= 0:
        state.vertices[head].previous = number
    state.buckets[vertex.score] = number


@inline
def _dequeue(state: _State, vertex: _Vertex) -> None:
    if vertex.next >= 0:
        state.vertices[vertex.next].previous = vertex.previous
    if vertex.previous >= 0:
        state.vertices[vertex.previous].next = vertex.next
    else:
        state.buckets[vertex.score] = vertex.next


@inline
def _score(degree: int, clique: int, weight: int, fill_exponent: float) -> int:
    """Return the degree, or the root of the fill: the pairs of neighbours, less those within the newest `clique`."""
    if fill_exponent < 0:
        return degree
    fill = max(float(degree) * (degree - 1) - float(clique) * (clique - 1), 0.0)
    if weight > 1:
        fill /= float(weight) ** fill_exponent
    return int(_BUCKETS_PER_DEGREE * math.sqrt(fill))


@inline
def _merge(state: _State, keeper: _Vertex, number: int) -> None:
    """Let the vertex `number`, with all that it stands for, be eliminated with `keeper`."""
    vertex = state.vertices[number]
    state.vertices[keeper.last_merged].merged = number
    keeper.last_merged = vertex.last_merged
    vertex.weight = vertex.length = 0


@inline
def _compact(state: _State, used: int) -> int:
    """Close the gaps in the pool, and return its new end."""
    vertices, pool = state.vertices, state.pool
    # A negative tag takes the place of each live list's first entry, which waits in `start`.
    for number in range(vertices.size):
        vertex = vertices[number]
        if vertex.length > 0:
            start = vertex.start
            vertex.start = pool[start]
            pool[start] = -1 - number
    source = target = 0
    while source < used:
        if pool[source] < 0:
            vertex = vertices[-1 - pool[source]]
            pool[source] = vertex.start
            vertex.start = target
            for step in range(vertex.length):
                pool[target + step] = pool[source + step]
            source += vertex.length
            target += vertex.length
        else:
            source += 1
    return target


@inline
def _form_element(state: _State, pivot: _Vertex, used: int) -> int:
    """List the pivot's neighbours from `used` on, flag them by a negative weight, and absorb its elements.

    Returns the end of the list.
    """
    vertices, pool = state.vertices, state.pool
    end = used
    for source in range(pivot.elements + 1):
        if source < pivot.elements:
            number = pool[pivot.start + source]
            element = vertices[number]
            first, count = element.start, element.length
            element.length = state.mark[number] = 0
        else:  # Last, the pivot's own variables.
            first = pivot.start + source
            count = pivot.length - source
        for at in range(first, first + count):
            variable = vertices[pool[at]]
            if variable.weight > 0:
                variable.weight = -variable.weight
                pool[end] = pool[at]
                end += 1
                if variable.priority == pivot.priority:
                    _dequeue(state, variable)
    pivot.start = used
    pivot.length = end - used
    return end


@inline
def _measure_elements(state: _State, pivot: _Vertex, stamp: int) -> None:
    """Leave in ``mark[e] - stamp`` the weight of element e outside the new one."""
    vertices, pool, mark = state.vertices, state.pool, state.mark
    for at in range(pivot.start, pivot.start + pivot.length):
        variable = vertices[pool[at]]
        for entry in range(variable.start, variable.start + variable.elements):
            element = pool[entry]
            if mark[element] >= stamp:
                mark[element] += variable.weight  # The weight is negative here.
            elif mark[element] != 0:
                mark[element] = stamp + vertices[element].degree + variable.weight


@inline
def _prune(state: _State, variable: _Vertex, new_element: int, stamp: int) -> int:
    """Drop what the new element covers from a variable's list and add that element. Return the degree outside it."""
    vertices, pool, mark = state.vertices, state.pool, state.mark
    start = end = variable.start
    outside = checksum = 0
    for at in range(start, start + variable.elements):
        element = pool[at]
        if mark[element] > stamp:
            outside += mark[element] - stamp
            checksum += element
            pool[end] = element
            end += 1
        elif mark[element] != 0:  # It lies wholly within the new element, which absorbs it.
            vertices[element].length = mark[element] = 0
    middle = end
    for at in range(start + variable.elements, start + variable.length):
        weight = vertices[pool[at]].weight
        if weight > 0:
            outside += weight
            checksum += pool[at]
            pool[end] = pool[at]
            end += 1
    # The new element goes first. There is room: the list has lost the pivot or one of the pivot's elements.
    pool[end] = pool[middle]
    pool[middle] = pool[start]
    pool[start] = new_element
    variable.elements = middle - start + 1
    variable.length = end - start + 1
    variable.checksum = checksum % vertices.size
    return outside


@inline
def _exact_degree(state: _State, number: int, stamp: int) -> int:
    """Return the weight of a variable's neighbours, each counted once."""
    vertices, pool, mark = state.vertices, state.pool, state.mark
    variable = vertices[number]
    degree = 0
    mark[number] = stamp
    for source in range(variable.elements + 1):
        first = variable.start + source
        count = variable.length - source
        if source < variable.elements:
            element = vertices[pool[first]]
            first = element.start + 0
            count = element.length + 0
        for at in range(first, first + count):
            if vertices[pool[at]].weight != 0 and mark[pool[at]] != stamp:
                mark[pool[at]] = stamp
                degree += abs(vertices[pool[at]].weight)
    return degree


@inline
def _merge_twins(state: _State, number: int, stamp: int) -> int:
    """Merge the variables of one checksum's chain that have the same class and list. Return the next unused stamp."""
    vertices, pool, mark = state.vertices, state.pool, state.mark
    while number >= 0:
        variable = vertices[number]
        other = variable.next_alike
        if other >= 0 and variable.weight != 0:
            for at in range(variable.start + 1, variable.start + variable.length):
                mark[pool[at]] = stamp
            while other >= 0:
                twin = vertices[other]
                same = (
                    twin.length == variable.length and twin.priority == variable.priority and twin.hubs == variable.hubs
                )
                at = 1
                while same and at < twin.length:
                    same = mark[pool[twin.start + at]] == stamp
                    at += 1
                if same:
                    variable.weight += twin.weight
                    _merge(state, variable, other)
                other = twin.next_alike
            stamp += 1
        number = variable.next_alike
    return stamp


@kernel
def _eliminate_all(
    state: _State, used: int, members: Int64s, class_start: Int64s, fill_exponent: float, order: Int32s
) -> None:
    """Fill `order`. The pool is in use up to `used`. Class c is ``members[class_start[c]:class_start[c + 1]]``."""
    vertices, pool, buckets, first_alike, mark = state
    size = order.size
    for at in range(size):
        vertex = vertices[members[at]]
        vertex.score = _score(vertex.degree + count_bits(vertex.hubs), 0, 1, fill_exponent)
    done = 0
    stamp = 2
    current = -1
    lowest = 0
    while done < size:
        # 1. Choose the variable with the least score in the current class.
        while done == class_start[current + 1]:
            current += 1
            lowest = 0
            for at in range(class_start[current], class_start[current + 1]):
                if vertices[members[at]].weight > 0:
                    _enqueue(state, members[at])
        while buckets[lowest] < 0:
            lowest += 1
        chosen = buckets[lowest]
        pivot = vertices[chosen]
        _dequeue(state, pivot)
        pivot.weight = 0

        # 2. Turn it into an element: the clique of its neighbours, at pool[used:end].
        if used + pivot.degree >= pool.size:
            used = _compact(state, used)
        end = _form_element(state, pivot, used)
        _measure_elements(state, pivot, stamp)

        # 3. Bound each neighbour's degree outside the clique. One with none goes with the pivot (mass elimination).
        clique = 0
        for at in range(used, end):
            number = pool[at]
            variable = vertices[number]
            outside = _prune(state, variable, chosen, stamp)
            variable.hubs |= pivot.hubs
            if outside == 0 and variable.priority == current and variable.hubs == pivot.hubs:
                _merge(state, pivot, number)
            else:
                clique -= variable.weight
                variable.degree = min(variable.degree, outside)
                variable.next_alike = first_alike[variable.checksum]
                first_alike[variable.checksum] = number
        stamp += size + 1

        # 4. Merge neighbours with equal lists into supervariables.
        for at in range(used, end):
            variable = vertices[pool[at]]
            if variable.weight != 0 and first_alike[variable.checksum] >= 0:
                stamp = _merge_twins(state, first_alike[variable.checksum], stamp)
                first_alike[variable.checksum] = -1

        # 5. Make room in the order for all that the pivot stands for.
        pivot.place = done
        number = chosen
        while number >= 0:
            vertices[number].next = chosen
            done += 1
            number = vertices[number].merged
        order[done - 1] = chosen

        # 6. Score the neighbours that are left, and keep only them in the element.
        shared_hubs = count_bits(pivot.hubs)
        for at in range(used, end):
            number = pool[at]
            variable = vertices[number]
            if variable.weight != 0:
                weight = variable.weight = -variable.weight
                variable.degree = min(variable.degree + clique, size - done) - weight
                if fill_exponent >= 0 and clique - weight < variable.degree <= _EXACT_UP_TO and variable.length > 2:
                    variable.degree = _exact_degree(state, number, stamp)
                    stamp += 1
                degree = variable.degree + count_bits(variable.hubs)
                variable.score = _score(degree, clique - weight + shared_hubs, weight, fill_exponent)
                if variable.priority == current:
                    _enqueue(state, number)
                    lowest = min(lowest, variable.score)
                pool[used] = number
                used += 1
        pivot.length = used - pivot.start
        pivot.degree = clique
        mark[chosen] = 1

    # The others come before their pivot, from which they could only inherit dense rows.
    for at in range(size):
        if vertices[members[at]].next != members[at]:
            pivot = vertices[vertices[members[at]].next]
            order[pivot.place] = members[at]
            pivot.place += 1
