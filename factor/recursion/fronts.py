"""The fronts of the block recursions: nodes that share one block pattern, and the order of their pivots."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from treekkt.model.structure import Kind, Structure
from treekkt.runtime.arrays import Array, Sparse, first_true, group, ranges
from treekkt.runtime.errors import InputError, RegularityError
from treekkt.runtime.hashing import mix_arrays, sum_by
from treekkt.runtime.memory import require_memory

CONDITIONS = {
    "A1.1": "its local equality rows are linearly dependent",
    "A1.2": "its dynamic rows do not have full rank on its own columns, within the null space of its local equalities",
    "A1.3": "the global rows do not have full rank on the null space of the other equalities",
    "A2*": "the Hessian is not positive definite on the directions that its constraints and its children leave free",
    "E > 0": "a range row has a diagonal entry that is not positive",
}
_DEPENDENT = 1e-11
_STABLE_PIVOT = 0.1
# A column with such a diagonal is held fixed; as a pivot it would swamp the columns that it is paired with.
FIXED = 1e25


class Role(IntEnum):
    """The part that a position plays in a front. LOCAL and DYNAMIC are rows without and with entries on ancestors."""

    STATE = 0
    RANGE = 1
    LOCAL = 2
    DYNAMIC = 3
    CARRIED = 4
    GLOBAL = 5


def violation(condition: str, node: int) -> RegularityError:
    place = f" at node {node}" if node >= 0 else ""
    return RegularityError(
        f"regularity condition ({condition}) is violated{place}: {CONDITIONS[condition]}", condition, node
    )


@dataclass
class Front:
    """Nodes of one stage with the same sizes, whose parents are in one front. The global rows form the front above all.

    `index` has a row of matrix indices per node, columns first. They have the slots from `base` on; ancestors have
    lower ones. Cell k joins own position ``cells[k, 0]`` to slot ``cells[k, 1]``, and has its value at each node in
    ``values[place[:, k]]``. `pairs` lists the (column, equality row) pivots, and `above` each node's row in its parent
    front.
    """

    nodes: Array
    index: Array
    base: int
    parent: Front | None
    above: Array
    role: Array = field(init=False)
    cells: Array = field(init=False)
    place: Array = field(init=False)
    pairs: list[tuple[int, int]] = field(default_factory=list)

    def lineage(self) -> list[Front]:
        fronts = [self]
        while fronts[-1].parent is not None:
            fronts.append(fronts[-1].parent)
        return fronts


class FrontBuilder:
    """A builder of the fronts, which sorts the nodes by their block pattern.

    `values` holds the entries of the full `matrix`, then its diagonal, then a zero.

    With `project`, the rows marked in `equality` have no diagonal and are eliminated in pairs with a column where the
    method says so. Without, they keep their diagonal and join the dynamic rows.
    """

    def __init__(
        self, matrix: Sparse, values: Array, structure: Structure, equality: Array, method: str, project: bool
    ) -> None:
        self.matrix = matrix
        self.values = values
        self.structure = structure
        self.equality = equality
        self.method = method
        self.project = project
        self.is_row = structure.kind != Kind.COLUMN
        tree = structure.tree
        self.members, start = group(2 * (structure.node + 1) + self.is_row, 2 * tree.num_nodes + 2)
        self.start = start[:-1:2]
        self.size = np.diff(start[::2])
        self.rank = np.empty(len(structure), np.int64)
        self.rank[self.members] = ranges(0, self.size)
        self.shape = sum_by(structure.node + 1, mix_arrays(self.rank, 2 * equality + self.is_row), self.size.size)[1:]
        # Per node, and last for the global rows: its front, its row there, and its first slot.
        self.front_of, self.row_of, self.base_of = (np.zeros(tree.num_nodes + 1, np.int64) for _ in range(3))

    def build(self) -> list[Front]:
        """Return the fronts, parents before their children."""
        tree = self.structure.tree
        fronts = [self._front(np.array([-1]), None)]
        fronts[0].role[:] = Role.GLOBAL
        for stage in range(tree.num_stages):
            nodes = tree.nodes_at(stage)
            template = np.unique(mix_arrays(self.front_of[tree.parent[nodes]], self.shape[nodes]), return_inverse=True)[
                1
            ]
            members, start = group(template, 1)
            waiting = np.split(nodes[members], start[1:-1])
            while waiting:
                nodes = waiting.pop()
                suited = self._like_the_first(nodes)
                if suited.all():
                    front = self._front(nodes, fronts[self.front_of[tree.parent[nodes[0]]]])
                    suited = self._choose_pairs(front)
                if suited.all():
                    self.front_of[nodes] = len(fronts)
                    self.row_of[nodes] = np.arange(nodes.size)
                    fronts.append(front)
                else:
                    waiting += [nodes[~suited], nodes[suited]]
        return fronts

    def _like_the_first(self, nodes: Array) -> Array:
        """Return which nodes have the structure of the first. Equal hashes alone have brought them together."""
        above = self.front_of[self.structure.tree.parent[nodes]]
        size = self.size[nodes + 1]
        alike = (above == above[0]) & (size == size[0])
        index = self.members[self.start[nodes[alike] + 1, None] + np.arange(size[0])]
        roles = 2 * self.equality[index] + self.is_row[index]
        alike[alike] = (roles == roles[0]).all(axis=1)
        return np.asarray(alike)

    def _front(self, nodes: Array, parent: Front | None) -> Front:
        matrix = self.matrix
        structure = self.structure
        size = self.size[nodes[0] + 1]
        index = self.members[self.start[nodes + 1, None] + np.arange(size)]
        base = 0 if parent is None else parent.base + parent.index.shape[1]
        self.base_of[nodes] = base
        front = Front(nodes, index, base, parent, self.row_of[structure.tree.parent[nodes]])
        flat = index.ravel()
        degree = matrix.indptr[flat + 1] - matrix.indptr[flat]
        entry = ranges(matrix.indptr[flat], degree)
        owner = np.repeat(np.arange(flat.size), degree)
        other = matrix.indices[entry]
        stage = structure.stage[flat[:1]]
        looks_ahead = (structure.stage[other] > stage) & (stage >= 0)
        crossing = self.is_row[flat][owner] & (self.is_row[other] | looks_ahead)
        if (at := first_true(crossing & (other != flat[owner]))) is not None:
            raise InputError(
                f"the recursions need rows that use only columns of their own node and of ancestors; entry "
                f"({flat[owner[at]]}, {other[at]}) does not"
            )
        earlier = np.flatnonzero(structure.stage[other] <= stage)
        entry = entry[earlier]
        other = other[earlier]
        node, position = np.divmod(owner[earlier], max(size, 1))
        slot = self.base_of[structure.node[other]] + self.rank[other]
        lower = slot < base + position
        keys = position[lower] * (base + size) + slot[lower]
        if size * (base + size) < 1e7:  # Counting is quicker than sorting.
            present = np.bincount(keys) > 0
            distinct = np.flatnonzero(present)
            cell = (np.cumsum(present) - 1)[keys]
        else:
            distinct, cell = np.unique(keys, return_inverse=True)
        off_diagonal = np.column_stack(np.divmod(distinct, max(base + size, 1)))
        front.cells = np.concatenate([np.column_stack([np.arange(size), base + np.arange(size)]), off_diagonal])
        require_memory("the blocks of the recursion", 30 * nodes.size * len(front.cells))
        front.place = np.full((nodes.size, len(front.cells)), self.values.size - 1, np.int32)
        front.place[:, :size] = matrix.nnz + index
        front.place[node[lower], size + cell] = entry[lower]

        reaches_back = np.isin(np.arange(size), off_diagonal[off_diagonal[:, 1] < base, 0])
        equality = self.equality[index[0]]
        front.role = np.select(
            [~self.is_row[index[0]], ~equality & (~reaches_back | (self.method == "ph")), ~reaches_back & self.project],
            [Role.STATE, Role.RANGE, Role.LOCAL],
            Role.DYNAMIC,
        )
        return front

    def _choose_pairs(self, front: Front) -> Array:
        """Choose the pivot pairs by Gaussian elimination on the equality rows of all nodes, which also tests their
        rank.

        Returns the nodes that the pivots suit; if that is not all of them, the front must be split.
        """
        suited = np.ones(front.nodes.size, bool)
        rows = np.flatnonzero(self.equality[front.index[0]] & self.project)
        if rows.size == 0:
            return suited
        block, cost = self._equality_block(front, rows)
        scale = np.abs(block).max(axis=2, initial=0)
        nodes = np.arange(len(block))
        diagonal = np.abs(self.values[front.place[:, : block.shape[2]]]).max(axis=0)
        damping = np.where(diagonal > FIXED, 1e-8, 1.0)
        open_rows = np.ones(rows.size, bool)
        pattern = (block != 0).any(axis=0)
        for _ in rows:
            # Local rows first, and of those the sparsest.
            k = int(np.lexsort((pattern.sum(axis=1), front.role[rows], ~open_rows))[0])
            row = block[:, k]
            role = front.role[rows[k]]
            open_rows[k] = False
            largest = np.abs(row).max(axis=1, initial=0)
            if (at := first_true(largest <= _DEPENDENT * scale[:, k])) is not None:
                raise violation("A1.1" if role == Role.LOCAL else "A1.2", int(front.nodes[at]))
            column = np.abs(row).argmax(axis=1)
            if role == Role.LOCAL or self.method == "ph":
                merit = np.abs(row) * damping
                stable = merit >= _STABLE_PIVOT * merit.max(axis=1, keepdims=True)
                is_unit = (np.abs(row) == 1).all(axis=0)
                chosen = int(np.lexsort((cost, pattern[open_rows].sum(axis=0), ~is_unit, -stable.sum(axis=0)))[0])
                if not stable[:, chosen].all():
                    return stable[:, chosen]
                column[:] = chosen
                front.pairs.append((chosen, int(rows[k])))
            touched = np.flatnonzero(open_rows & pattern[:, np.unique(column)].any(axis=1))
            multiplier = block[nodes[:, None], touched, column[:, None]] / row[nodes, column][:, None]
            block[:, touched] -= multiplier[:, :, None] * row[:, None, :]
            block[nodes[:, None], touched, column[:, None]] = 0
            pattern[touched] = (block[:, touched] != 0).any(axis=0)
        return suited

    def _equality_block(self, front: Front, rows: Array) -> tuple[Array, Array]:
        """Return the rows on the node's own columns, at each node or at one if all agree; and each column's count of
        cells.
        """
        width = int((front.role == Role.STATE).sum())
        position = front.cells[:, 0]
        column = front.cells[:, 1] - front.base
        chosen = np.isin(position, rows) & (column >= 0) & (column < width)
        values = self.values[front.place[:, chosen]]
        values = values[:1] if (values == values[0]).all() else values
        require_memory("the projection of the recursion", 24 * len(values) * rows.size * width)
        block = np.zeros((len(values), rows.size, width))
        block[:, np.searchsorted(rows, position[chosen]), column[chosen]] = values
        return block, np.bincount(column[(column >= 0) & (column < width)], minlength=width)
