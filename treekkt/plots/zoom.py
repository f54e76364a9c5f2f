"""Which parts of L are worth a closer look."""

from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination
from treekkt.plots.folded_tree import Subtrees
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.errors import InputError

# An inset is best read with so many indices.
_FEWEST_SHOWN, _MOST_SHOWN = 40, 150


class Detail(NamedTuple):
    """A principal submatrix of L: its rising `positions`, and the first and last position of its mark in L."""

    title: str
    positions: Array
    marked: tuple[int, int]


def details_of(graph: Graph, permutation: Array, elimination: Elimination, longest: int) -> list[Detail]:
    """Return the parts of L that are worth an inset.

    `longest` is the longest column of all factors that are drawn, so that their tops have one scale.
    """
    subtrees = Subtrees(elimination)
    position = invert(permutation)
    root = _typical_subtree(subtrees)
    inside = elimination.permutation[subtrees.columns(root)]
    # A subtree's columns reach its boundary, and no other rows.
    with_boundary = np.unique(position[np.r_[inside, graph.edges_at(inside)[1]]])
    copies = int(subtrees.copies[root])
    title = f"{inside.size:,} columns, " + (f"\N{MULTIPLICATION SIGN} {copies:,}" if copies > 1 else "no copy")
    last = int(position[inside].max())
    subtree = Detail(f"subtree: {title}", with_boundary, (last, last))

    # The longest column spans about one separator and those above it.
    count = min(max(3 * longest, _FEWEST_SHOWN), (graph.size + 1) // 2)
    top = np.sort(position[elimination.permutation[np.argsort(subtrees.size, kind="stable")[-count:]]])
    return [subtree, Detail(f"top of the tree: {count:,} columns", top, (top[-1], top[-1]))]


def _typical_subtree(subtrees: Subtrees) -> int:
    """Return the root of the one whose copies hold the most of L, among those of about the right size."""
    extent = subtrees.size + subtrees.counts
    most = min(_MOST_SHOWN, max(extent.size // 8, _FEWEST_SHOWN))
    fit = np.minimum(1, np.minimum(extent / _FEWEST_SHOWN, most / extent))
    score = subtrees.copies * (subtrees.entries + subtrees.size) * fit**2 * np.where(subtrees.copies > 1, 1, 0.1)
    # Of like subtrees, one early in L lies below its inset.
    best = np.flatnonzero(subtrees.shape == subtrees.shape[np.argmax(score)])
    return int(best[best.size // 4])


def window_detail(window: object, size: int) -> Detail:
    """Return the detail that a window shows. `window` is (first, end), as in a slice."""
    ends = list(window) if isinstance(window, tuple | list) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, int | np.integer) for end in ends):
        raise InputError(f"a window is two whole numbers, the first position and the end; not {window!r}")
    first, end, _ = slice(*ends).indices(size)
    if first >= end or any(end is not None and abs(end) > size for end in ends):
        raise InputError(f"the window {tuple(ends)} is empty, or reaches beyond the {size:,} positions of the matrix")
    return Detail(f"positions {first:,} to {end - 1:,}", np.arange(first, end), (first, end - 1))
