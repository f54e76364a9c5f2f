"""The rows and columns of one node of a policy graph or lattice, and the `Stage` of many such nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from treekkt.formats.mps.core import as_bounds
from treekkt.model.stages import StackedBlock, Stage
from treekkt.runtime.arrays import Array

# One number, or one for each outcome of the model.
Quantity: TypeAlias = float | Array


class Earlier(NamedTuple):
    """The column that the ancestor at this `distance` passes on under this `name`."""

    distance: int
    name: str


@dataclass(eq=False)
class NodeModel:
    """A linear or quadratic program whose data may be random. Like `Problem`, it has ``x' hessian x / 2``."""

    column_names: list[str] = field(default_factory=list)
    cost: list[Quantity] = field(default_factory=list)
    lower: list[Quantity] = field(default_factory=list)
    upper: list[Quantity] = field(default_factory=list)
    row_names: list[str] = field(default_factory=list)
    row_lower: list[Quantity] = field(default_factory=list)
    row_upper: list[Quantity] = field(default_factory=list)
    entries: dict[tuple[int, int | Earlier], Quantity] = field(default_factory=dict)
    hessian: dict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))
    constant: Quantity = 0.0
    # The columns that later nodes may use, under the names by which those know them.
    passes_on: dict[str, int] = field(default_factory=dict)

    def add_column(self, name: str, cost: Quantity = 0.0, lower: Quantity = -np.inf, upper: Quantity = np.inf) -> int:
        self.column_names.append(name)
        self.cost.append(cost)
        self.lower.append(lower)
        self.upper.append(upper)
        return len(self.cost) - 1

    def add_row(
        self, name: str, terms: Iterable[tuple[int | Earlier, Quantity]], lower: Quantity, upper: Quantity
    ) -> None:
        """Add a row. Terms on one column add up. A row without a name is called by its number."""
        row = len(self.row_names)
        summed = defaultdict[int | Earlier, Quantity](float)
        for column, coefficient in terms:
            summed[column] = summed[column] + coefficient
        self.entries |= {(row, column): value for column, value in summed.items() if np.any(value)}
        self.row_names.append(name or f"row{row}")
        self.row_lower.append(lower)
        self.row_upper.append(upper)

    @property
    def size(self) -> int:
        return len(self.cost) + len(self.row_names) + len(self.entries)

    @property
    def reach(self) -> int:
        """How many stages its rows reach back."""
        return max((column.distance for _, column in self.entries if isinstance(column, Earlier)), default=0)

    @property
    def shape(self) -> Hashable:
        """What nodes must have in common to share a `Stage`."""
        return tuple(self.column_names), tuple(self.row_names), frozenset(self.passes_on.items())


class Realized(NamedTuple):
    """The `nodes` of a stage that have this `model`, each under one of its `outcomes`."""

    model: NodeModel
    nodes: Array
    outcomes: Array

    def table(self, quantities: Iterable[Quantity]) -> Array:
        """Return a row for each node."""
        listed = list(quantities)
        table = np.tile([one if isinstance(one, float) else 0.0 for one in listed], (self.nodes.size, 1))
        for at, one in enumerate(listed):
            if not isinstance(one, float):
                table[:, at] = one[self.outcomes]
        return table


def as_stage(
    groups: Sequence[Realized], discount: Array, ancestors: Sequence[NodeModel], initial: Mapping[str, float]
) -> Stage:
    """Return the `Stage` of nodes with models of one shape.

    Each node has every entry that any of them has, if only as a zero.

    `discount` scales each node's costs. `ancestors` has the earlier models, the parent's first, as far as the
    rows reach back. In the first stage there are none, and the states have their `initial` values.
    """
    first = groups[0].model
    count = discount.size
    height = len(first.row_names)
    width = len(first.column_names)

    def vector(name: str) -> Array:
        stacked = np.empty((count, len(getattr(first, name))))
        for one in groups:
            stacked[one.nodes] = one.table(getattr(one.model, name))
        return stacked

    def cells(name: str) -> tuple[list[tuple[int, int | Earlier]], Array]:
        keys = list(dict.fromkeys(key for one in groups for key in getattr(one.model, name)))
        place = {key: at for at, key in enumerate(keys)}
        stacked = np.zeros((count, len(keys)))
        for one in groups:
            given = getattr(one.model, name)
            stacked[one.nodes[:, None], [place[key] for key in given]] = one.table(given.values())
        return keys, stacked

    keys, values = cells("entries")
    shift = np.zeros((count, height))
    by_distance: dict[int, list[tuple[int, int, int]]] = defaultdict(list, {0: []})
    for at, (row, column) in enumerate(keys):
        if not isinstance(column, Earlier):
            by_distance[0].append((row, column, at))
        elif ancestors:
            by_distance[column.distance].append((row, ancestors[column.distance - 1].passes_on[column.name], at))
        else:
            shift[:, row] += values[:, at] * initial[column.name]
    blocks = {}
    for distance, listed in by_distance.items():
        rows, columns, places = np.array(listed, int).reshape(-1, 3).T
        shape = height, len(ancestors[distance - 1].column_names) if distance else width
        blocks[distance] = StackedBlock(rows, columns, values[:, places], shape)
    pairs, curvature = cells("hessian")
    rows, columns = np.array(pairs, int).reshape(-1, 2).T
    return Stage(
        matrix=blocks.pop(0),
        ancestors=blocks,
        cost=vector("cost") * discount[:, None],
        lower=as_bounds(vector("lower")),
        upper=as_bounds(vector("upper")),
        row_lower=as_bounds(vector("row_lower")) - shift,
        row_upper=as_bounds(vector("row_upper")) - shift,
        hessian=StackedBlock(rows, columns, curvature * discount[:, None], (width, width)) if pairs else None,
        column_names=first.column_names,
        row_names=first.row_names,
    )
