"""What each index of a KKT matrix stands for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from treekkt.model.names import Names, stage_of
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError

FORMS = ("compact", "expanded")


class Kind(IntEnum):
    """The values of ``Structure.kind``."""

    COLUMN = 0
    ROW = 1
    LINK = 2
    GLOBAL = 3


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """The map from each index of a KKT matrix to its node, stage, kind and name.

    Attributes
    ----------
    tree : ScenarioTree
    node, stage : ndarray
        -1 for a global row. A link belongs to the node whose variable it ties.
    kind : ndarray of Kind
    scenario : ndarray or None
        Expanded form only: the scenario of a copy, s for a link from s to another one, -1 for a global row.
    form : str
    """

    tree: ScenarioTree
    node: Array
    kind: Array
    names: Names
    scenario: Array | None = None
    aligned: bool = True  # Whether like indices come in the same order in every node of a stage.

    @cached_property
    def stage(self) -> Array:
        """The stage of each index; -1 for a global row."""
        return stage_of(self.tree, self.node)

    @property
    def form(self) -> str:
        return "compact" if self.scenario is None else "expanded"

    def name(self, index: int) -> str:
        """Return the name of the row or column; a link has the name of the column that it ties.

        Parameters
        ----------
        index : int

        Returns
        -------
        str
        """
        return self.names[index]

    def __len__(self) -> int:
        return self.node.size

    def __repr__(self) -> str:
        return f"Structure({self.form}, {len(self)} indices, {self.tree})"


def part_of(compact: Structure, indices: Array) -> Structure:
    return replace(compact, node=compact.node[indices], kind=compact.kind[indices], names=compact.names.take(indices))


def require_fitting(structure: Structure, size: int) -> None:
    """Raise unless the labels fit a matrix of this size.

    Anyone can make or edit a Structure, and the kernels use its labels as indices.
    """
    if len(structure) != size:
        raise InputError(f"the matrix has {size} indices, but its structure has {len(structure)}")
    tree = structure.tree
    limits = {
        "node": (structure.node, -1, tree.num_nodes),
        "kind": (structure.kind, 0, len(Kind)),
        "names": (structure.names.code, 0, len(structure.names.table)),
    }
    if structure.scenario is not None:
        limits["scenario"] = (structure.scenario, -1, tree.num_scenarios)
    for name, (labels, least, end) in limits.items():
        if labels.shape != (size,) or labels.dtype.kind != "i" or labels.min() < least or labels.max() >= end:
            raise InputError(f"the structure's {name} must be {size} integers from {least} to {end - 1}")
    if structure.scenario is not None and np.any((structure.kind != Kind.GLOBAL) & (structure.scenario < 0)):
        raise InputError("in the structure, every copy and every link needs a scenario")
