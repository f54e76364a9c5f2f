"""Laying the blocks of the stages out as one flat program."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.model.names import Names, default_name
from treekkt.model.smooth import PlacedCost, SmoothCost
from treekkt.model.stages import StackedBlock, Stage, as_stacked
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, group, invert, offsets
from treekkt.runtime.checks import as_integers, as_shape
from treekkt.runtime.errors import InputError

_ENTRIES_IN_CACHE = 30_000


class Assembly:
    """A builder that lays rows and columns out stage by stage and node by node, with the global rows last.

    Part t is the nodes that ``stages[t]`` describes: a stage, a single node, or like nodes of one stage.
    """

    def __init__(self, tree: ScenarioTree, stages: Sequence[Stage], part: Array | None, chosen: Array | None) -> None:
        """Count the rows and columns.

        With `chosen` (sorted, closed under parents), only these nodes get rows and columns.
        """
        if part is None and len(stages) not in (tree.num_stages, tree.num_nodes):
            wanted = f"{tree.num_stages} stages and {tree.num_nodes} nodes"
            raise InputError(f"the tree has {wanted}, but {len(stages)} Stage objects were given")
        self.tree = tree
        self.stages = stages
        self.by_stage = len(stages) == tree.num_stages
        self.part = tree.stage if self.by_stage else np.arange(tree.num_nodes) if part is None else part
        members, start = group(self.part, len(stages))
        self.nodes = np.split(members, start[1:-1])
        self.examples = [int(nodes[0]) for nodes in self.nodes]
        self.where = [f"stage {t}" if self.by_stage else f"node {node}" for t, node in enumerate(self.examples)]
        self.full_count = [nodes.size for nodes in self.nodes]
        self.kept: list[Any] = [slice(None) if chosen is None else np.isin(nodes, chosen) for nodes in self.nodes]
        self.nodes = [nodes[kept] for nodes, kept in zip(self.nodes, self.kept, strict=True)]
        self.own = [as_stacked(s.matrix, self.full_count[t], f"{self.where[t]}: matrix") for t, s in enumerate(stages)]
        self.heights, self.widths = zip(*(block.shape for block in self.own), strict=True)
        self.row_node, self.row_start = self._layout(self.heights)
        self.column_node, self.column_start = self._layout(self.widths)

    def node_sizes(self) -> Array:
        """Return the rows and columns of each node."""
        return np.asarray(np.add(self.heights, self.widths)[self.part])

    def program(self, global_lower: ArrayLike, global_upper: ArrayLike) -> dict[str, Any]:
        """Return the arguments of the constructor of `Problem` that the stages determine."""
        local = self._local_rows()
        coupling = self._global_rows()
        count = coupling.shape[0]
        global_names = Names([default_name("", -1, at) for at in range(count)], np.arange(count, dtype=np.int32))
        return {
            "tree": self.tree,
            "matrix": sp.vstack([local, coupling], format="csr") if count else local,
            "column_node": self.column_node,
            "row_node": np.r_[self.row_node, np.full(count, -1, np.int32)],
            "cost": self._vector("cost", self.widths, self.tree.probability),
            "lower": self._vector("lower", self.widths),
            "upper": self._vector("upper", self.widths),
            "row_lower": np.r_[
                self._vector("row_lower", self.heights), as_shape(global_lower, (count,), "global_lower")
            ],
            "row_upper": np.r_[
                self._vector("row_upper", self.heights), as_shape(global_upper, (count,), "global_upper")
            ],
            "hessian": self._hessian(),
            "column_names": self._names("column_names", self.widths, "x"),
            "row_names": self._names("row_names", self.heights, "r").followed_by(global_names),
        }

    def smooth_costs(self) -> tuple[PlacedCost, ...]:
        return tuple(self._placed(t, cost) for t, stage in enumerate(self.stages) for cost in stage.smooth_costs)

    def _layout(self, sizes: Sequence[int]) -> tuple[Array, Array]:
        order = np.concatenate(self.nodes).astype(np.int32)
        size = np.asarray(sizes)[self.part[order]]
        start = np.zeros(self.tree.num_nodes, np.int32 if size.sum() < 2**31 else np.int64)
        start[order] = offsets(size)[:-1]
        return np.repeat(order, size), start

    def _vector(self, attribute: str, sizes: Sequence[int], weight: Array | None = None) -> Array:
        """Return one attribute of all nodes as a vector, times the `weight` of each node if there is one."""
        parts = []
        for t, stage in enumerate(self.stages):
            stacked = as_shape(
                getattr(stage, attribute), (self.full_count[t], sizes[t]), f"{self.where[t]}: {attribute}"
            )
            parts.append(stacked[self.kept[t]])
        vector = np.empty(sum(part.size for part in parts))
        start = 0
        for part, nodes in zip(parts, self.nodes, strict=True):
            target = vector[start : start + part.size].reshape(part.shape)
            np.multiply(part, 1.0 if weight is None else weight[nodes, None], out=target)
            start += part.size
        return vector

    def _names(self, attribute: str, sizes: Sequence[int], prefix: str) -> Names:
        table: list[str] = []
        codes = []
        for t, stage in enumerate(self.stages):
            given = getattr(stage, attribute)
            depth = self.tree.stage[self.examples[t]]
            if given is not None and len(given) != sizes[t]:
                raise InputError(f"{self.where[t]}: {attribute} has {len(given)} entries where {sizes[t]} are needed")
            codes.append(np.tile(np.arange(len(table), len(table) + sizes[t], dtype=np.int32), self.nodes[t].size))
            table += [default_name(prefix, depth, at) for at in range(sizes[t])] if given is None else map(str, given)
        return Names(table, np.concatenate(codes))

    def _ancestors(self, nodes: Any, distance: int) -> Any:
        for _ in range(distance):
            nodes = self.tree.parent[nodes]
        return nodes

    def _block(self, t: int, given: Any, what: str, distance: int, height: int | None) -> StackedBlock:
        """Return a block on the columns `distance` stages back, with the values of the chosen nodes."""
        block = as_stacked(given, self.full_count[t], f"{self.where[t]}: {what}")
        width = self.widths[self.part[self._ancestors(self.examples[t], distance)]]
        if tuple(block.shape) != (wanted := (block.shape[0] if height is None else height, width)):
            raise InputError(f"{self.where[t]}: {what} has shape {block.shape}, but {wanted} is needed")
        return replace(block, values=block.values[self.kept[t]])

    def _reaching_back(self, t: int, attribute: str, height: int) -> dict[int, StackedBlock]:
        blocks = {}
        depth = self.tree.stage[self.examples[t]]
        for distance, block in getattr(self.stages[t], attribute).items():
            if distance not in range(1, depth + 1):
                raise InputError(
                    f"{self.where[t]}: {attribute} reaches back {distance} stages, but {depth} lie before it"
                )
            blocks[distance] = self._block(t, block, f"{attribute}[{distance}]", distance, height)
        return blocks

    def _expected(self, t: int, block: StackedBlock, distance: int, row_start: Array) -> tuple[Array, Array, Array]:
        """Return rows, columns and values of a block at every node of part t, times the node's probability."""
        nodes = self.nodes[t]
        return (
            (row_start[nodes, None] + block.rows.astype(np.int32)).ravel(),
            (self.column_start[self._ancestors(nodes, distance), None] + block.columns.astype(np.int32)).ravel(),
            (block.values * self.tree.probability[nodes, None]).ravel(),
        )

    def _local_rows(self) -> Sparse:
        """Return the rows that belong to nodes.

        The nodes of a part have one pattern, so it is sorted once, and the rows are written where they belong.
        """
        patterns = [self._blocks_of_rows(t) for t in range(len(self.stages))]
        counts = [sum(block.rows.size for block in blocks.values()) for blocks in patterns]
        start = offsets(np.multiply(counts, [nodes.size for nodes in self.nodes]))
        index_type = np.int32 if max(start[-1], self.column_node.size) < 2**31 else np.int64
        data = np.empty(start[-1])
        indices = np.empty(start[-1], index_type)
        lengths = []
        for t, blocks in enumerate(patterns):
            shape = (self.nodes[t].size, counts[t])
            taken = 0
            values, columns = (array[start[t] : start[t + 1]].reshape(shape) for array in (data, indices))
            rows = np.concatenate([block.rows for block in blocks.values()])
            distances = np.repeat(list(blocks), [block.rows.size for block in blocks.values()])
            place = invert(np.lexsort((np.concatenate([one.columns for one in blocks.values()]), -distances, rows)))
            for distance, block in blocks.items():
                places = place[taken : taken + block.rows.size]
                taken = taken + block.rows.size
                first = self.column_start[self._ancestors(self.nodes[t], distance), None]
                for some in range(0, shape[0], step := 1 + _ENTRIES_IN_CACHE // max(counts[t], 1)):
                    values[some : some + step, places] = block.values[some : some + step]
                    columns[some : some + step, places] = first[some : some + step] + block.columns
            lengths.append(np.tile(np.bincount(rows, minlength=self.heights[t]).astype(np.int32), shape[0]))
        indptr = offsets(np.concatenate(lengths)).astype(index_type)
        return sp.csr_array((data, indices, indptr), (self.row_node.size, self.column_node.size))

    def _blocks_of_rows(self, t: int) -> dict[int, StackedBlock]:
        own = self._block(t, self.own[t], "matrix", 0, self.heights[t])
        return {0: own} | self._reaching_back(t, "ancestors", self.heights[t])

    def _global_rows(self) -> Sparse:
        parts = []
        count = None
        origin = np.zeros(self.tree.num_nodes, np.int32)
        for t, stage in enumerate(self.stages):
            if stage.global_matrix is not None:
                block = self._block(t, stage.global_matrix, "global_matrix", 0, count)
                parts.append(self._expected(t, block, 0, origin))
                count = block.shape[0]
        return self._sparse(parts, count or 0)

    def _hessian(self) -> Sparse:
        parts = []
        for t, stage in enumerate(self.stages):
            if stage.hessian is not None:
                own = self._block(t, stage.hessian, "hessian", 0, self.widths[t])
                parts.append(self._expected(t, own, 0, self.column_start))
            blocks = self._reaching_back(t, "ancestor_hessians", self.widths[t])
            crossing = [self._expected(t, block, distance, self.column_start) for distance, block in blocks.items()]
            parts += crossing + [(columns, rows, values) for rows, columns, values in crossing]
        return self._sparse(parts, self.column_node.size)

    def _sparse(self, parts: Sequence[tuple[Array, Array, Array]], height: int) -> Sparse:
        shape = (height, self.column_node.size)
        if not parts:
            return sp.csr_array(shape)
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((values, (rows, columns)), shape)

    def _placed(self, t: int, cost: SmoothCost) -> PlacedCost:
        columns = as_integers(cost.columns, f"{self.where[t]}: the columns of a smooth cost")
        if np.any((columns < 0) | (columns >= self.widths[t])):
            raise InputError(
                f"{self.where[t]} has {self.widths[t]} columns, but a smooth cost names {columns.tolist()}"
            )
        nodes = self.nodes[t]
        return PlacedCost(cost, self.column_start[nodes, None] + columns, nodes, self.tree.probability[nodes])
