"""Finding the classes from the pattern alone, for a matrix in an index order of its own.

One scenario is the model: each of its indices is a class. Every other scenario brings in a path of new nodes, which is
matched against the same stages of the model by colour refinement. Indices whose colour is unique on both sides are
partners, and each match sharpens the colours around it. Where a symmetry leaves a tie, any choice is right. Where the
patterns differ, an index takes the class that most of its matched neighbours point to.
"""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, group, rank_in_group
from treekkt.runtime.hashing import mix
from treekkt.runtime.kernel_types import Int32s, Int64s, Record, Records, new_records
from treekkt.runtime.kernels import kernel, routine

_MOST_PASSES = 60
_MOST_ROUNDS = 40
_NONE, _SEVERAL = -1, -2
_UNVISITED = -2


class _Vertex(Record):
    index: int  # In the matrix.
    anchor: int  # A hash of the classes of its matched neighbours.
    colour: int
    partner: int  # Its match on the other side, or -1.
    scratch: int


class _Bucket(Record):
    """A row of the hash table: the model vertex and the path vertex with one key, or _NONE or _SEVERAL."""

    key: int
    in_model: int
    in_path: int
    used: int


class _Pair(NamedTuple):
    """The model's stages and then a path, as one small graph. The vertices before `split` are the model's."""

    indptr: Int64s
    indices: Int64s
    vertices: Records[_Vertex]
    active: Int64s  # The vertices without a partner, in rising order.
    queue: Int64s
    table: Records[_Bucket]  # More than twice as large as `active`.


class _Paths(NamedTuple):
    """The tree, cut into paths.

    Path p has the indices ``members[start[p]:start[p + 1]]``, by rising stage. Path 0 is the model.
    """

    members: Int64s
    start: Int64s
    stage: Int32s  # (n)
    model_stage_start: Int64s  # Where each stage starts in the model.


def matched_classes(graph: Graph, structure: Structure) -> Array:
    """Return the class of each index."""
    tree, stage = structure.tree, structure.stage
    deepest = int(np.argmax(tree.stage[tree.leaves]))
    # Paths are numbered so that ancestors come first; the model, with the global rows, is path 0.
    first = tree.first_scenario
    on_model = (first <= deepest) & (deepest < first + tree.scenario_count)
    path = np.append(np.where(on_model, 0, first + 1), 0)[structure.node]
    by_stage = np.argsort(stage, kind="stable")
    members, start = group(path[by_stage], 1)
    members = by_stage[members]
    model = members[: start[1]]
    label = np.full(graph.size, -1)
    label[model] = np.arange(model.size)

    size = model.size + int(np.diff(start)[1:].max(initial=0))
    edges = np.bincount(path, np.diff(graph.indptr))
    pair = _Pair(
        indptr=np.zeros(size + 1, np.int64),
        indices=np.empty(int(edges[0] + edges[1:].max(initial=0)), np.int64),
        vertices=new_records(_Vertex, size),
        active=np.zeros(size, np.int64),
        queue=np.zeros(size, np.int64),
        table=new_records(_Bucket, 2 * size + 1),
    )
    paths = _Paths(members, start, stage, np.searchsorted(stage[model], np.arange(tree.num_stages + 1)))
    _match_paths(graph, graph.subgraph(model), paths, np.full(graph.size, -1), pair, label)

    # Indices without a partner: new classes, shared within a stage.
    extra = np.flatnonzero(label < 0)
    keys = rank_in_group(structure.node[extra], tree.num_nodes).astype(np.int64) * tree.num_stages + stage[extra]
    label[extra] = model.size + np.unique(keys, return_inverse=True)[1]
    return label


@routine
def _match(pair: _Pair, one: int, other: int) -> None:
    """Make partners of the model's vertex `one` and the path's vertex `other`."""
    vertices = pair.vertices
    vertices[one].partner = other
    vertices[other].partner = one
    for side in (one, other):
        for at in range(pair.indptr[side], pair.indptr[side + 1]):
            vertices[pair.indices[at]].anchor += mix(vertices[one].index, vertices[one].index)


@routine
def _unmatched(pair: _Pair, count: int) -> int:
    """Shorten the active list to the vertices without a partner, and clear as much of the table as they need."""
    kept = 0
    for at in range(count):
        if pair.vertices[pair.active[at]].partner < 0:
            pair.active[kept] = pair.active[at]
            kept += 1
    for slot in range(2 * kept + 1):
        bucket = pair.table[slot]
        bucket.in_model = _NONE
        bucket.in_path = _NONE
        bucket.used = 0
    return kept


@routine
def _bucket(pair: _Pair, key: int, count: int) -> _Bucket:
    """Return the bucket of a key, by linear probing in the part of the table that `count` vertices need."""
    slot = (key & 0xFFFFFFFF) * (2 * count + 1) >> 32
    while pair.table[slot].used and pair.table[slot].key != key:
        slot = slot + 1 if slot < 2 * count else 0
    bucket = pair.table[slot]
    bucket.key = key
    bucket.used = 1
    return bucket


@routine
def _refine_colours(pair: _Pair, count: int, split: int) -> int:
    """Refine the colours until they are stable, matching on the way. Return the number of vertices still active."""
    vertices = pair.vertices
    distinct = -1
    for _ in range(_MOST_ROUNDS):
        # Match the vertices whose colour is unique on both sides.
        for at in range(count):
            one = pair.active[at]
            bucket = _bucket(pair, vertices[one].colour, count)
            if one < split:
                bucket.in_model = one if bucket.in_model == _NONE else _SEVERAL
            else:
                bucket.in_path = one if bucket.in_path == _NONE else _SEVERAL
        before = distinct
        distinct = 0
        matches = 0
        for slot in range(2 * count + 1):
            bucket = pair.table[slot]
            if bucket.in_model >= 0 and bucket.in_path >= 0:
                _match(pair, bucket.in_model, bucket.in_path)
                matches += 1
            else:
                distinct += bucket.used
        count = _unmatched(pair, count)
        if distinct == before and not matches:
            break
        # The new colour is a hash of the old one, the anchor and the colours of the unmatched neighbours.
        for at in range(count):
            one = pair.active[at]
            total = vertices[one].anchor
            for edge in range(pair.indptr[one], pair.indptr[one + 1]):
                if vertices[pair.indices[edge]].partner < 0:
                    total += vertices[pair.indices[edge]].colour
            vertices[one].scratch = mix(vertices[one].colour, total)
        for at in range(count):
            vertex = vertices[pair.active[at]]
            vertex.colour = vertex.scratch
    return count


@routine
def _break_ties(pair: _Pair, count: int, split: int) -> None:
    """Pair up the unmatched components that have the same colours, and match one vertex in each."""
    vertices, queue = pair.vertices, pair.queue
    for at in range(count):
        vertices[pair.active[at]].scratch = _UNVISITED
    for at in range(count):
        least = pair.active[at]
        if vertices[least].scratch != _UNVISITED:
            continue
        # A breadth-first search finds the component, the sum of its colours, and its vertex of least colour.
        queue[0] = least
        vertices[least].scratch = _NONE
        done = 0
        end = 1
        signature = 0
        while done < end:
            one = queue[done]
            done += 1
            signature += vertices[one].colour
            if vertices[one].colour < vertices[least].colour:
                least = one
            for edge in range(pair.indptr[one], pair.indptr[one + 1]):
                other = pair.indices[edge]
                if vertices[other].partner < 0 and vertices[other].scratch == _UNVISITED:
                    queue[end] = other
                    vertices[other].scratch = _NONE
                    end += 1
        # The model's components come first, and wait in a chain through `scratch`.
        bucket = _bucket(pair, signature, count)
        waiting = bucket.in_model
        if least < split:
            vertices[least].scratch = waiting
            bucket.in_model = least
        elif waiting >= 0:
            bucket.in_model = vertices[waiting].scratch
            _match(pair, waiting, least)


@routine
def _vote(pair: _Pair, count: int, split: int, stage: Int32s, margin: int) -> None:
    """Match each path vertex whose best candidate leads the next by `margin` votes, which are kept in `scratch`."""
    vertices = pair.vertices
    candidates = 0
    while candidates < count and pair.active[candidates] < split:
        candidates += 1
    for at in range(candidates, count):
        one = pair.active[at]
        voter = vertices[one]
        # Two votes for the same anchor, and one for each common neighbour.
        for place in range(candidates):
            candidate = vertices[pair.active[place]]
            candidate.scratch = 2 if candidate.anchor == voter.anchor != 0 else 0
        for edge in range(pair.indptr[one], pair.indptr[one + 1]):
            image = vertices[pair.indices[edge]].partner
            if image >= 0:
                for step in range(pair.indptr[image], pair.indptr[image + 1]):
                    vertices[pair.indices[step]].scratch += 1
        best = -1
        most = -1
        second = 0
        for place in range(candidates):
            candidate = vertices[pair.active[place]]
            if candidate.partner < 0 and stage[candidate.index] == stage[voter.index]:
                second = max(second, min(most, candidate.scratch))
                if candidate.scratch > most:
                    best = pair.active[place]
                    most = candidate.scratch
        if best >= 0 and most - second >= margin:
            _match(pair, best, one)


@routine
def _match_pair(pair: _Pair, count: int, split: int, stage: Int32s) -> None:
    for _ in range(_MOST_PASSES):
        before = count = _unmatched(pair, count)
        if count == 0 or pair.active[0] >= split or pair.active[count - 1] < split:
            return
        # Starting afresh forgets the differences that the last pass spread.
        for at in range(count):
            vertex = pair.vertices[pair.active[at]]
            vertex.colour = mix(vertex.anchor, stage[vertex.index])
        count = _refine_colours(pair, count, split)
        if count == before:
            _break_ties(pair, count, split)
            count = _unmatched(pair, count)
        if count == before:
            _vote(pair, count, split, stage, 1)
            count = _unmatched(pair, count)
        if count == before:
            break
    _vote(pair, _unmatched(pair, count), split, stage, 0)


@kernel
def _match_paths(graph: Graph, model: Graph, paths: _Paths, local: Int64s, pair: _Pair, label: Int64s) -> None:
    """Put each index's partner in the model into `label` (n), or -1. `local` (n) is -1 before and after."""
    members, start, stage, model_stage_start = paths
    for path in range(1, start.size - 1):
        first = start[path]
        size = start[path + 1] - start[path]
        if size == 0:
            continue
        # The path meets the model's vertices from `low` up to `high`: those of the same stages.
        top, bottom = stage[members[first]], stage[members[first + size - 1]]
        low, high = model_stage_start[top], model_stage_start[bottom + 1]
        split = high - low
        end = 0
        for at in range(size):
            local[members[first + at]] = split + at
        for one in range(split + size):
            in_model = one < split
            vertex = pair.vertices[one]
            vertex.index = members[low + one] if in_model else members[first + one - split]
            vertex.anchor = 0
            vertex.partner = -1
            pair.active[one] = one
            source, row = (model, low + one) if in_model else (graph, vertex.index)
            for at in range(source.indptr[row], source.indptr[row + 1]):
                other = members[source.indices[at]] if in_model else source.indices[at]
                if stage[other] < top:  # Earlier stages have their classes already.
                    vertex.anchor += mix(label[other], -1)
                elif other != vertex.index and (label[other] < high if in_model else local[other] >= 0):
                    pair.indices[end] = label[other] - low if in_model else local[other]
                    end += 1
            pair.indptr[one + 1] = end
        _match_pair(pair, split + size, split, stage)
        for at in range(size):
            index = members[first + at]
            partner = pair.vertices[split + at].partner
            label[index] = low + partner if partner >= 0 else -1
            local[index] = -1
