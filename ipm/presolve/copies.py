"""The classes of like rows and columns, and the way between a vector of the problem and a `Value` for each class."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.graph.adjacency import Graph
from treekkt.ipm.presolve.values import HEADER, ITEMS_PER_SWEEP, Pool, at_level, finished, new_pool, new_vector, of_copy
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, Sparse, major_indices, offsets, plain
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s
from treekkt.runtime.kernels import kernel, short_loops
from treekkt.solver_base.control import SOLVER


class Members(NamedTuple):
    """Some indices, or some entries of the matrix, as copies of their classes."""

    of_class: Int32s
    node: Int32s
    copy_of_node: Int32s  # The node's place in its level. The global rows, with the node -1, come first.
    level: Int32s  # Of each class.


@dataclass
class Classes:
    """A problem's rows and columns in classes. The first `width` are columns, and `matrix` has a `Value` per entry.

    Without copies, each index is a class and each value a number.
    """

    pool: Pool
    members: Members
    width: int
    matrix: Sparse
    stage: Array
    node: Array  # Only classes with the same number here may be merged.

    @property
    def has_copies(self) -> bool:
        return self.pool.levels.size > 1

    @property
    def copies(self) -> Array:
        return self.pool.levels["copies"][self.members.level]

    def values_of(self, vector: Array, indices: slice | Array, count: int) -> Array:
        """Return the values of the first `count` classes, from a vector for these `indices`. The others count as 0."""
        if self.has_copies:
            return _values(self.pool, self._part(indices), vector, count)
        values = np.zeros(count)
        values[indices] = vector
        return values

    def vector_of(self, values: Array, indices: slice | Array) -> Array:
        """Return the numbers of these `indices`."""
        if not self.has_copies:
            return values[indices]
        members = self._part(indices)
        _join(self.pool, members, values, vector := np.empty(members.node.size))
        return vector

    def _part(self, indices: slice | Array) -> Members:
        return self.members._replace(of_class=self.members.of_class[indices], node=self.members.node[indices])


def single_classes(matrix: Sparse, structure: Structure) -> Classes:
    size = len(structure)
    node = plain(structure.node, np.int32)
    no_copies = np.zeros(structure.tree.num_nodes + 1, np.int32)
    members = Members(np.arange(size, dtype=np.int32), node, no_copies, np.zeros(size, np.int32))
    return Classes(new_pool([np.arange(2)], 0), members, matrix.shape[1], matrix, structure.stage, node)


def classes_of_copies(matrix: Sparse, structure: Structure) -> Classes | None:
    """Return a class for each row and column of a stage, or None unless its nodes have them alike and in one order."""
    tree = structure.tree
    width = matrix.shape[1]
    if tree.num_scenarios == 1 or tree.stage[tree.leaves].min() < tree.num_stages - 1:
        return None

    # 1. The levels, and each node's place in its own. Stages count from 1 here, after that of the global rows.
    stage_of_node = np.r_[0, tree.stage + 1]
    nodes = np.bincount(stage_of_node)
    level_of_stage = np.cumsum(np.diff(nodes, prepend=1) > 0, dtype=np.int32)
    first_scenario = np.r_[0, tree.first_scenario]
    in_order = np.lexsort((first_scenario, stage_of_node))
    starts = offsets(nodes)
    copy_of_node = np.empty(in_order.size, np.int32)
    copy_of_node[in_order] = np.arange(in_order.size) - np.repeat(starts[:-1], nodes)
    leading = np.flatnonzero(np.diff(level_of_stage, prepend=-1))
    firsts = [np.r_[first_scenario[in_order[starts[one] : starts[one + 1]]], tree.num_scenarios] for one in leading]

    # 2. The class of an index is its stage, with its place among the columns or the rows of its node.
    node = plain(structure.node, np.int32)
    of_class = np.empty(node.size, np.int32)
    sizes: list[Array] = []
    for part in (slice(width), slice(width, None)):
        _count_off(node[part], counts := np.zeros(in_order.size, np.int32), of_class[part])
        per_stage = counts[in_order[starts[:-1]]]
        if not np.array_equal(counts, per_stage[stage_of_node]):
            return None
        first_class = (offsets(per_stage) + np.sum(sizes, dtype=int)).astype(np.int32)
        _count_off(node[part], first_class[stage_of_node], of_class[part])
        sizes.append(per_stage)
    stage = np.repeat(np.tile(np.arange(nodes.size, dtype=np.int32), 2), np.concatenate(sizes))
    members = Members(of_class, node, copy_of_node, level_of_stage[stage])

    # 3. The entries of a class are those of its longest row.
    columns = int(sizes[0].sum())
    longest = np.full(stage.size, -1, np.int32)
    _find_longest(matrix.indptr, of_class[width:], longest)
    rows = matrix[longest[columns:]]
    pattern = sp.csr_array((np.ones(rows.nnz), of_class[rows.indices], rows.indptr), (rows.shape[0], columns))
    pattern.sum_duplicates()
    level = np.maximum(members.level[pattern.indices], members.level[columns + major_indices(pattern)])
    entries = Members(np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz, np.int32), copy_of_node, level)
    numbers = node.size + matrix.nnz + HEADER * (stage.size + pattern.nnz)
    pool = new_pool(firsts, SOLVER.vector_room * (numbers + ITEMS_PER_SWEEP))
    if pool.levels["copies"][level].sum() > SOLVER.alike_entries * matrix.nnz:
        return None
    whole, template = (Graph(plain(one.indptr, np.int32), plain(one.indices, np.int32)) for one in (matrix, pattern))
    if not _match_entries(whole, template, members, columns, entries):
        return None
    pattern.data = _values(pool, entries, matrix.data, pattern.nnz)
    return Classes(pool, members, columns, pattern, stage - 1, stage - 1)


def _values(pool: Pool, members: Members, vector: Array, count: int) -> Array:
    values = np.zeros(count)
    _split(pool, members, plain(vector, float), values, *np.zeros((2, count), np.int64))
    return values


@short_loops
@kernel
def _count_off(node: Int32s, next_of_node: Int32s, out: Int32s) -> None:
    """Give each index the next number of its node."""
    for at in range(node.size):
        out[at] = next_of_node[node[at] + 1]
        next_of_node[node[at] + 1] += 1


@short_loops
@kernel
def _find_longest(indptr: Int32s, of_class: Int32s, longest: Int32s) -> None:
    for row in range(of_class.size):
        known = longest[of_class[row]]
        if known < 0 or indptr[row + 1] - indptr[row] > indptr[known + 1] - indptr[known]:
            longest[of_class[row]] = row


@short_loops
@kernel
def _match_entries(matrix: Graph, pattern: Graph, members: Members, columns: int, entries: Members) -> bool:
    """Give each entry its place in the `pattern`, and the deeper of its two nodes. Return False if one has no place."""
    width = members.node.size - (matrix.indptr.size - 1)
    for row in range(matrix.indptr.size - 1):
        own = members.of_class[width + row]
        first = pattern.indptr[own - columns] + 0
        end = pattern.indptr[own - columns + 1] + 0
        place = first
        for at in range(matrix.indptr[row], matrix.indptr[row + 1]):
            column = matrix.indices[at]
            other = members.of_class[column]
            if place == end or pattern.indices[place] != other:  # Most rows list their entries as the pattern does.
                place = first
                high = end
                while high - place > 1:
                    middle = (place + high) >> 1
                    place, high = (middle, high) if pattern.indices[middle] <= other else (place, middle)
                if place == end or pattern.indices[place] != other:
                    return False
            entries.of_class[at] = place
            entries.node[at] = members.node[column if members.level[other] > members.level[own] else width + row]
            place += 1
    return True


@short_loops
@kernel
def _split(pool: Pool, members: Members, vector: Floats, values: Floats, equal: Int64s, start: Int64s) -> None:
    """Fill in the `values` of the classes. All three of those arrays come in as zeros."""
    of_class, node, copy_of_node, level = members
    for at in range(vector.size):
        if equal[of_class[at]] == 0:
            values[of_class[at]] = vector[at]
        equal[of_class[at]] += vector[at] == values[of_class[at]]
        start[of_class[at]] += 1
    some_vary = False
    for one in range(values.size):
        copies = pool.levels[level[one]].copies
        is_number = equal[one] == start[one] and (equal[one] == copies or values[one] == 0)
        start[one] = 0 if is_number or copies == 1 else new_vector(pool, level[one])
        some_vary |= start[one] > 0
        for copy in range(copies if start[one] else 0):
            pool.items[start[one] + copy] = 0.0
    for at in range(vector.size if some_vary else 0):
        if start[of_class[at]]:
            pool.items[start[of_class[at]] + copy_of_node[node[at] + 1]] = vector[at]
    for one in range(values.size):
        if start[one]:
            values[one] = finished(pool, start[one])


@short_loops
@kernel
def _join(pool: Pool, members: Members, values: Floats, vector: Floats) -> None:
    of_class, node, copy_of_node, level = members
    for one in range(values.size):
        values[one] = at_level(pool, values[one], level[one])
    for at in range(vector.size):
        vector[at] = of_copy(pool, values[of_class[at]], copy_of_node[node[at] + 1])
