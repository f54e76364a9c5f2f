"""Names of rows and columns, stored once per stage rather than once per node."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, offsets, rank_in_group
from treekkt.runtime.errors import InputError


@dataclass(frozen=True)
class Names:
    """The names of many indices: index i is called ``table[code[i]]``."""

    table: Sequence[str]
    code: Array

    def __getitem__(self, index: int) -> str:
        return self.table[self.code[index]]

    def __len__(self) -> int:
        return self.code.size

    def take(self, indices: Array) -> Names:
        return Names(self.table, self.code[indices])

    def followed_by(self, other: Names) -> Names:
        return Names(
            _Joined(self.table, other.table), np.concatenate([self.code, other.code + np.int32(len(self.table))])
        )


class _DefaultNames(Sequence[str]):
    """Default names, which are made when they are asked for. A model without a tree has as many as it has columns."""

    def __init__(self, prefix: str, stage_start: Array) -> None:
        self._prefix = prefix
        self._start = stage_start.tolist()

    def __len__(self) -> int:
        return int(self._start[-1])

    def __getitem__(self, code: Any) -> Any:
        code = range(len(self))[code]
        level = bisect_right(self._start, code) - 1
        return default_name(self._prefix, level - 1, code - self._start[level])


class _Joined(Sequence[str]):
    def __init__(self, first: Sequence[str], second: Sequence[str]) -> None:
        self._first = first
        self._second = second

    def __len__(self) -> int:
        return len(self._first) + len(self._second)

    def __getitem__(self, code: Any) -> Any:
        code = range(len(self))[code]
        return self._first[code] if code < len(self._first) else self._second[code - len(self._first)]


def stage_of(tree: ScenarioTree, node: Array) -> Array:
    """Return the stage of each node label; -1 for the label -1 of a global row."""
    return np.append(tree.stage, np.int32(-1))[node]


def default_name(prefix: str, stage: int, rank: int) -> str:
    return f"{prefix}{stage}_{rank}" if stage >= 0 else f"global_{rank}"


def positional_codes(tree: ScenarioTree, node: Array) -> tuple[Array, Array]:
    """Return one code per (stage, rank within the node), and the number of codes of stage -1, 0, 1, ..."""
    rank = rank_in_group(node + 1, tree.num_nodes + 1)
    level = stage_of(tree, node) + 1
    width = np.zeros(tree.num_stages + 1, np.int32)
    np.maximum.at(width, level, rank + 1)
    return (offsets(width)[level] + rank).astype(np.int32), width


def as_names(given: Names | Sequence[str] | None, tree: ScenarioTree, node: Array, prefix: str) -> Names:
    if isinstance(given, Names):
        return given
    if given is None:
        code, width = positional_codes(tree, node)
        return Names(_DefaultNames(prefix, offsets(width)), code)
    if len(given) != node.size:
        raise InputError(f"{len(given)} names were given where {node.size} are needed")
    distinct, code = np.unique(np.asarray(given, dtype=str), return_inverse=True)
    return Names(distinct.tolist(), code.astype(np.int32))
