"""What every ordering method takes and returns: ``method(Target, Options) -> Ordering``.

`Target`, `Options` and `Ordering` are public under this module's name.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from treekkt.graph.adjacency import Graph, as_square, graph_of
from treekkt.model.blocks import columns_of
from treekkt.model.kkt import KKT
from treekkt.model.structure import Kind, Structure, require_fitting
from treekkt.ordering.repetition import Repetition
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.checks import as_permutation
from treekkt.runtime.errors import InputError
from treekkt.runtime.notebook import html_notes, html_table


@dataclass(frozen=True, eq=False)
class Ordering:
    """An elimination order.

    Attributes
    ----------
    permutation : ndarray
        ``K[p][:, p]`` is the reordered matrix.
    method : str
        The method that made it; for ``best``, the one that won.
    classes : ndarray or None
        The priority class of each index of K, lowest first. Under ``filtered``, the copies of one row or column share
        a class.
    separators : ndarray or None
        For each index of K, the stage of the tree at which it separates subtrees from one another; else -1.
    repetition : Repetition or None
        What ``filtered`` has found to repeat, if it had no labels or did better without them.
    """

    permutation: Array = field(repr=False)
    method: str
    classes: Array | None = field(default=None, repr=False)
    separators: Array | None = field(default=None, repr=False)
    repetition: Repetition | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        size = self.permutation.size
        first = ", ".join(map(str, self.permutation[:8]))
        facts = {"method": self.method, "indices": f"{size:,}", "permutation": first + ", ..." * (size > 8)}
        if self.classes is not None:
            facts["priority classes"] = f"{np.unique(self.classes).size:,}"
        if self.separators is not None:
            counts = np.bincount(self.separators[self.separators >= 0])
            facts["separators by stage"] = ", ".join(f"{count:,}" for count in counts[:12]) + ", ..." * (
                counts.size > 12
            )
        notes = [str(self.repetition or ""), "count_fill(matrix, ordering) gives its fill."]
        return html_table("Ordering", [], facts.items()) + html_notes(filter(None, notes))


@dataclass(frozen=True)
class Options:
    """The arguments of :func:`order` of the same names."""

    effort: float = 1.0
    priority: Array | None = None
    threads: int = 1


@dataclass(frozen=True)
class Target:
    """The matrix to order.

    Attributes
    ----------
    graph : Graph
        The full symmetric pattern as `indptr` and `indices`, with `size` and `as_matrix()`. Do not change it.
    structure : Structure or None
        The labels, if the matrix has any.
    diagonal : ndarray or None
        The diagonal of a matrix without labels.
    """

    graph: Graph
    structure: Structure | None
    diagonal: Array | None = None

    def labelled(self, method: str) -> Structure:
        if self.structure is None:
            raise InputError(f"the ordering {method!r} needs the scenario tree: use build_kkt, label_kkt or --labels")
        return self.structure

    def signs(self) -> Array | None:
        """Return for each index a number whose sign tells the two blocks apart, as far as labels or diagonal do."""
        return self.diagonal if self.structure is None else np.where(self.is_column(), -1, 1)

    def is_column(self) -> Array:
        """Return which indices are the problem's columns. Where that cannot be told, a negative diagonal marks one."""
        if (known := known_columns(self)) is not None:
            return known
        return np.zeros(self.graph.size, bool) if self.diagonal is None else self.diagonal < 0


def known_columns(target: Target) -> Array | None:
    """Return which indices are the problem's columns, or None if neither labels nor the matrix tell."""
    if target.structure is not None:
        is_column = np.asarray(target.structure.kind == Kind.COLUMN)
        return is_column if is_column.any() else None
    return None if target.diagonal is None else columns_of(target.graph.as_matrix(), target.diagonal)


OrderingMethod: TypeAlias = Callable[[Target, Options], Ordering]
# How a user may choose an ordering: by name, as a result or a permutation, or as a function that returns either.
OrderingChoice: TypeAlias = str | Ordering | ArrayLike | Callable[[Target, Options], Ordering | ArrayLike] | None


def as_target(kkt: object) -> Target:
    matrix = as_square(kkt)
    return target_of(matrix, graph_of(matrix), kkt.structure if isinstance(kkt, KKT) else None)


def target_of(matrix: Sparse, graph: Graph, structure: Structure | None) -> Target:
    if structure is None:
        return Target(graph, None, matrix.diagonal())
    require_fitting(structure, graph.size)
    return Target(graph, structure)


def permutation_of(ordering: Ordering | ArrayLike, size: int) -> Array:
    return as_permutation(ordering.permutation if isinstance(ordering, Ordering) else ordering, size)
