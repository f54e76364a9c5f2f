"""Names of nodes that are made when they are asked for, so that a large tree needs no string per node."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from treekkt.runtime.arrays import Array

ROOT_NAME = "ROOT"
# A path starts anew after so many stages, or the names in a long horizon would be as long as the horizon.
_LONGEST_PATH = 32


class PathNames(Sequence[str]):
    """The names of nodes that are reached by named steps: node i by ``steps[code[i]]`` from its parent.

    A step that occurs once in the tree is the whole name. Otherwise the name of the parent comes first, as in
    ``dry/wet``. Siblings with the same step, which a sample may have, get their numbers, as in ``wet#17``.
    """

    def __init__(self, parent: Array, stage: Array, steps: Sequence[str], code: Array) -> None:
        self._parent = parent
        self._stage = stage
        self._steps = steps
        self._code = code

    def __len__(self) -> int:
        return self._code.size

    def __getitem__(self, node: Any) -> Any:
        if isinstance(node, slice):
            return [self[one] for one in range(len(self))[node]]
        node = range(len(self))[node]
        starts_path, is_numbered = self._kinds
        step = self._steps[self._code[node]]
        if is_numbered[node]:
            return f"{step}#{node}"
        return step if starts_path[node] else f"{self[self._parent[node]]}/{step}"

    @cached_property
    def _kinds(self) -> tuple[Array, Array]:
        """Whether each node's name starts with its own step, and whether it ends with its number."""
        is_unique = np.bincount(self._code)[self._code] == 1
        edge = (self._parent.astype(np.int64) + 1) * len(self._steps) + self._code
        _, which, times = np.unique(edge, return_inverse=True, return_counts=True)
        is_far = (self._stage > 0) & (self._stage % _LONGEST_PATH == 0)
        # All paths start at a single root, so that need not be named.
        first_stage = int(np.count_nonzero(self._parent < 0) == 1)
        return is_unique | (self._stage <= first_stage), (times[which] > 1) | (is_far & ~is_unique)


class ScenarioNames(Sequence[str]):
    """The names of nodes that belong to named scenarios, as in SMPS.

    A leaf is called like its scenario. An inner node has the `owner` that brought it in and its period, as in
    ``SCEN3:PERIOD2``. The owner after the last scenario is the trunk.
    """

    def __init__(self, scenarios: Sequence[str], periods: Sequence[str], owner: Array, stage: Array) -> None:
        self._scenarios = [*scenarios, ROOT_NAME]
        self._periods = list(periods)
        self._owner = owner
        self._stage = stage

    def __len__(self) -> int:
        return self._owner.size

    def __getitem__(self, node: Any) -> Any:
        if isinstance(node, slice):
            return [self[one] for one in range(len(self))[node]]
        scenario = self._scenarios[self._owner[node]]
        stage = self._stage[node]
        return scenario if stage in (0, len(self._periods) - 1) else f"{scenario}:{self._periods[stage]}"
