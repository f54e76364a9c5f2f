"""Laying the blocks of the stages out as one flat program."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.model.names import Names, default_name
from treekkt.model.smooth import PlacedCost, SmoothCost
from treekkt.model.stages import Stage, as_stacked
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, offsets
from treekkt.runtime.checks import as_integers, as_shape
from treekkt.runtime.errors import InputError


class Assembly:
    """Lays rows and columns out stage by stage and node by node, with the global rows last.

    Part t is the nodes that ``stages[t]`` describes: a stage, or a single node.
    """

    def __init__(self, tree: ScenarioTree, stages: Sequence[Stage], chosen: Array | None = None) -> None:
        """With `chosen` (sorted, closed under parents), only these nodes get rows and columns."""
        if len(stages) not in (tree.num_stages, tree.num_nodes):
            wanted = f"{tree.num_stages} stages and {tree.num_nodes} nodes"
            raise InputError(f"the tree has {wanted}, but {len(stages)} Stage objects were given")
        self.tree, self.stages, self.by_stage = tree, stages, len(stages) == tree.num_stages
        self.part = self.tree.stage if self.by_stage else np.arange(self.tree.num_nodes)
        self.nodes = [self.tree.nodes_at(t) if self.by_stage else np.array([t]) for t in range(len(stages))]
        self.examples = [int(nodes[0]) for nodes in self.nodes]
        self.where = [f"{'stage' if self.by_stage else 'node'} {t}" for t in range(len(stages))]
        self.full_count = [nodes.size for nodes in self.nodes]
        self.kept: list[Any] = [slice(None) if chosen is None else np.isin(nodes, chosen) for nodes in self.nodes]
        self.nodes = [nodes[kept] for nodes, kept in zip(self.nodes, self.kept, strict=True)]
        self.own = [as_stacked(s.matrix, self.full_count[t], f"{self.where[t]}: matrix") for t, s in enumerate(stages)]
        self.heights, self.widths = zip(*(block.shape for block in self.own), strict=True)
        self.row_node, self.row_start = self._layout(self.heights)
        self.column_node, self.column_start = self._layout(self.widths)

    def node_sizes(self) -> Array:
        """The rows and columns of each node."""
        return np.asarray(np.add(self.heights, self.widths)[self.part])

    def program(self, global_lower: ArrayLike, global_upper: ArrayLike) -> dict[str, Any]:
        """The arguments of the constructor of `Problem` that the stages determine."""
        local, coupling = self._local_rows(), self._global_rows()
        count = coupling.shape[0]
        global_names = Names([default_name("", -1, at) for at in range(count)], np.arange(count, dtype=np.int32))
        return {
            "tree": self.tree,
            "matrix": sp.vstack([local, coupling], format="csr") if count else local,
            "column_node": self.column_node,
            "row_node": np.r_[self.row_node, np.full(count, -1)],
            "cost": self._vector("cost", self.widths) * self.tree.probability[self.column_node],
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

    def _vector(self, attribute: str, sizes: Sequence[int]) -> Array:
        parts = []
        for t, stage in enumerate(self.stages):
            stacked = as_shape(
                getattr(stage, attribute), (self.full_count[t], sizes[t]), f"{self.where[t]}: {attribute}"
            )
            parts.append(stacked[self.kept[t]].ravel())
        return np.concatenate(parts)

    def _names(self, attribute: str, sizes: Sequence[int], prefix: str) -> Names:
        table: list[str] = []
        codes = []
        for t, stage in enumerate(self.stages):
            given, depth = getattr(stage, attribute), self.tree.stage[self.examples[t]]
            if given is not None and len(given) != sizes[t]:
                raise InputError(f"{self.where[t]}: {attribute} has {len(given)} entries where {sizes[t]} are needed")
            codes.append(np.tile(np.arange(len(table), len(table) + sizes[t], dtype=np.int32), self.nodes[t].size))
            table += [default_name(prefix, depth, at) for at in range(sizes[t])] if given is None else map(str, given)
        return Names(table, np.concatenate(codes))

    def _entries(
        self, t: int, given: Any, what: str, distance: int, height: int | None, row_start: Array, weighted: bool
    ) -> tuple[Array, Array, Array]:
        """Rows, columns and values of a block at every node of stage t, on the columns `distance` stages back."""
        block = as_stacked(given, self.full_count[t], f"{self.where[t]}: {what}")
        nodes, above, example = self.nodes[t], self.nodes[t], self.examples[t]
        for _ in range(distance):
            above, example = self.tree.parent[above], self.tree.parent[example]
        wanted = (block.shape[0] if height is None else height, self.widths[self.part[example]])
        if tuple(block.shape) != wanted:
            raise InputError(f"{self.where[t]}: {what} has shape {block.shape}, but {wanted} is needed")
        values = block.values[self.kept[t]]
        return (
            (row_start[nodes, None] + block.rows.astype(np.int32)).ravel(),
            (self.column_start[above, None] + block.columns.astype(np.int32)).ravel(),
            (values * self.tree.probability[nodes, None] if weighted else values).ravel(),
        )

    def _reaching_back(self, t: int, attribute: str, height: int, start: Array, weighted: bool) -> list[Any]:
        parts, depth = [], self.tree.stage[self.examples[t]]
        for distance, block in getattr(self.stages[t], attribute).items():
            if distance not in range(1, depth + 1):
                raise InputError(
                    f"{self.where[t]}: {attribute} reaches back {distance} stages, but {depth} lie before it"
                )
            parts.append(self._entries(t, block, f"{attribute}[{distance}]", distance, height, start, weighted))
        return parts

    def _local_rows(self) -> Sparse:
        parts = []
        for t, block in enumerate(self.own):
            parts.append(self._entries(t, block, "matrix", 0, self.heights[t], self.row_start, False))
            parts += self._reaching_back(t, "ancestors", self.heights[t], self.row_start, False)
        return self._sparse(parts, self.row_node.size)

    def _global_rows(self) -> Sparse:
        parts, count = [], None
        origin = np.zeros(self.tree.num_nodes, np.int32)
        for t, stage in enumerate(self.stages):
            if stage.global_matrix is not None:
                block = as_stacked(stage.global_matrix, self.full_count[t], f"{self.where[t]}: global_matrix")
                parts.append(self._entries(t, block, "global_matrix", 0, count, origin, True))
                count = block.shape[0]
        return self._sparse(parts, count or 0)

    def _hessian(self) -> Sparse:
        parts = []
        for t, stage in enumerate(self.stages):
            if stage.hessian is not None:
                parts.append(self._entries(t, stage.hessian, "hessian", 0, self.widths[t], self.column_start, True))
            crossing = self._reaching_back(t, "ancestor_hessians", self.widths[t], self.column_start, True)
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
