"""What reports and figures say of an index: its stage, its kind and its name, from labels or from discovery."""

from functools import cached_property

import numpy as np

from treekkt.model.structure import Kind
from treekkt.model.tree import node_label
from treekkt.ordering.filtered.discovered import Discovered
from treekkt.ordering.interface import Target
from treekkt.ordering.repetition import Repetition
from treekkt.runtime.arrays import Array


class IndexLabels:
    """The stage and the class of each index.

    Without a tree, the discovered levels stand for the stages, and the classes for the core's rows and columns.
    """

    def __init__(self, target: Target, found: Repetition | None = None) -> None:
        self._target = target
        self._structure = target.structure
        self._found = found
        self.has_tree = self._structure is not None and self._structure.tree.num_nodes > 1
        self.word = "stage" if self.has_tree else "level"
        # Which block of a bare matrix holds the variables depends on its author's convention.
        signs = ("negative", "zero", "positive")
        self.kinds = signs if self._structure is None else tuple(kind.name.lower() for kind in Kind)

    @cached_property
    def _repetition(self) -> Repetition:
        return self._found or Discovered(self._target).repetition

    @cached_property
    def stage(self) -> Array:
        """The stage of each index, or -1 for a global row."""
        if self._structure is not None and self.has_tree:
            return self._structure.stage
        return self._repetition.level[self._repetition.label]

    @property
    def stages(self) -> int:
        return int(self.stage.max()) + 1

    @cached_property
    def kind(self) -> Array:
        """A position in `kinds`."""
        if self._structure is not None:
            return self._structure.kind
        assert self._target.diagonal is not None
        return 1 + (self._target.diagonal > 0).astype(int) - (self._target.diagonal < 0)

    @property
    def part(self) -> Array:
        """A number for each pair of a stage and a kind, which rises with both."""
        return (self.stage.astype(np.int64) + 1) * len(self.kinds) + self.kind

    @property
    def original(self) -> Array:
        """The same number for all copies of one row or column of the core."""
        like = self._structure.names.code if self._structure is not None and self.has_tree else self._repetition.label
        return np.unique(self.part * (int(like.max()) + 1) + like, return_inverse=True)[1]

    def describe(self, index: int) -> str:
        """Return the number of an index, and what its labels say."""
        if self._structure is None:
            return f"index {index}"
        text = f"{self.name(index)} (index {index}, {self.kinds[self.kind[index]]}"
        node = self._structure.node[index]
        place = f" of node {node_label(self._structure.tree, node)} in stage {self._structure.stage[index]}"
        return f"{text}{place if node >= 0 else ''})"

    def name(self, index: int) -> str:
        return f"index {index}" if self._structure is None else self._structure.name(index)
