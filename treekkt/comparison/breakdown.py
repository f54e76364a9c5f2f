"""Where the entries of L are, and which rows and columns cause the fill."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from treekkt.comparison.index_labels import IndexLabels
from treekkt.formats.display import ReportTable
from treekkt.formats.tables import csv_of
from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import eliminate, row_counts
from treekkt.ordering.fill import flops_of
from treekkt.ordering.interface import Ordering, OrderingChoice, as_target, permutation_of
from treekkt.planning.methods import order_target
from treekkt.runtime.arrays import Array, group, invert
from treekkt.runtime.errors import InputError

CAUSES = 10
_CAUSES_IN_A_NOTE = 3


class FillPart(NamedTuple):
    stage: int
    kind: str
    indices: int
    original: int
    fill: int
    flops: int


class FillCause(NamedTuple):
    name: str
    stage: int
    kind: str
    copies: int
    in_columns: int
    in_rows: int


@dataclass(frozen=True)
class FillBreakdown:
    """The result of :func:`fill_by_stage`. Printing it gives the tables.

    Attributes
    ----------
    ordering : str
    unit : str
        ``stage``, or ``level`` where discovered levels stand for the stages.
    parts : list of (stage, kind, indices, original, fill, flops)
        Named tuples. An entry of L belongs to the pivot of its column, and is `original` if K has it too. Global rows
        have the stage -1. The kinds are ``column``, ``row``, ``link`` and ``global``; for a bare matrix they are
        ``negative``, ``zero`` and ``positive``, after the diagonal.
    causes : list of (name, stage, kind, copies, in_columns, in_rows)
        Named tuples, the worst first: a row or column of the core, and the fill in the columns and in the rows of L
        that belong to its copies. Without a tree it is a class, under the name of its first index.
    """

    ordering: str
    unit: str
    parts: list[FillPart]
    causes: list[FillCause]

    @property
    def nnz(self) -> int:
        """The strictly lower entries of L."""
        return sum(part.original + part.fill for part in self.parts)

    @property
    def flops(self) -> int:
        """The sum of the squares of their column counts."""
        return sum(part.flops for part in self.parts)

    def to_csv(self) -> str:
        """Return the parts for a spreadsheet or a data frame.

        Returns
        -------
        str
        """
        return csv_of(["ordering", *FillPart._fields], ([self.ordering, *part] for part in self.parts))

    def to_latex(self) -> str:
        """Return the tables for a paper.

        Returns
        -------
        str
            A ``tabular`` of the parts and, if there is fill, one of its causes. They need no package.
        """
        return "\n".join(table.as_latex() for table in _tables(self))

    def __str__(self) -> str:
        return "\n\n".join(table.as_text() for table in _tables(self))

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in _tables(self))


def fill_by_stage(kkt: object, ordering: OrderingChoice = None, *, causes: int = CAUSES) -> FillBreakdown:
    """Count the entries and the flops of L by stage and by kind, exactly and without forming L.

    Parameters
    ----------
    kkt : KKT or sparse matrix
        Without a tree, the discovered levels stand for the stages.
    ordering : Ordering, method name or permutation, optional
    causes : int
        How many of the rows and columns with the most fill to name.

    Returns
    -------
    FillBreakdown

    Examples
    --------
    >>> import treekkt
    >>> kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]), "expanded")
    >>> breakdown = fill_by_stage(kkt, "tree")
    >>> breakdown.nnz == treekkt.count_fill(kkt, treekkt.order(kkt, "tree")).nnz, breakdown.causes[0].kind
    (True, 'link')
    """
    if causes < 0:
        raise InputError(f"causes must be at least 0, not {causes}")
    target = as_target(kkt)
    chosen = ordering if isinstance(ordering, Ordering) else order_target(target, ordering)
    return break_down(target.graph, IndexLabels(target, chosen.repetition), chosen, causes)


def break_down(graph: Graph, labels: IndexLabels, ordering: Ordering, causes: int) -> FillBreakdown:
    elimination = eliminate(graph, permutation_of(ordering, graph.size))
    position = invert(elimination.permutation)
    vertex, neighbour = graph.edges_at(np.arange(graph.size, dtype=np.int32))
    is_below = position[neighbour] > position[vertex]
    entries = elimination.counts[position]
    original = np.bincount(vertex[is_below], minlength=graph.size)
    in_rows = row_counts(graph, elimination)[position] - np.bincount(neighbour[is_below], minlength=graph.size)
    worst = _causes(labels, entries - original, in_rows, causes)
    return FillBreakdown(ordering.method, labels.word, _parts(labels, entries, original), worst)


def _parts(labels: IndexLabels, entries: Array, original: Array) -> list[FillPart]:
    part = labels.part
    parts = []
    members, start = group(part, int(part.max()) + 1)
    for number in np.flatnonzero(np.diff(start)):
        indices = members[start[number] : start[number + 1]]
        place = int(labels.stage[indices[0]]), labels.kinds[labels.kind[indices[0]]]
        total, given = (int(counts[indices].sum(dtype=np.int64)) for counts in (entries, original))
        parts.append(FillPart(*place, indices.size, given, total - given, flops_of(entries[indices])))
    return parts


def _causes(labels: IndexLabels, in_columns: Array, in_rows: Array, count: int) -> list[FillCause]:
    original = labels.original
    first = np.unique(original, return_index=True)[1]
    sums = np.array([np.bincount(original, weights) for weights in (None, in_columns, in_rows)]).astype(np.int64)
    fill = sums[1] + sums[2]
    return [
        FillCause(
            labels.name(first[one]),
            int(labels.stage[first[one]]),
            labels.kinds[labels.kind[first[one]]],
            *sums[:, one].tolist(),
        )
        for one in np.argsort(-fill, kind="stable")[:count]
        if fill[one]
    ]


def side_by_side(breakdowns: Sequence[FillBreakdown], title: str) -> ReportTable:
    """Return the entries of L under several orderings of one matrix. The breakdowns have the same parts."""
    unit, parts = breakdowns[0].unit, breakdowns[0].parts
    counts = [
        [part.indices for part in parts],
        *([part.original + part.fill for part in one.parts] for one in breakdowns),
    ]
    rows = [
        [_stage(part.stage), part.kind, *(f"{count:,}" for count in line)]
        for part, *line in zip(parts, *counts, strict=True)
    ]
    total = ["all", "", *(f"{sum(column):,}" for column in counts)]
    notes = [
        f"{one.ordering}: the most fill at {', '.join(cause.name for cause in one.causes[:_CAUSES_IN_A_NOTE])}"
        for one in breakdowns
        if one.causes
    ]
    header = [unit, "kind", "indices", *(one.ordering for one in breakdowns)]
    return ReportTable(f"{title}: nnz(L) by {unit} and kind", header, rows, 2, [total], notes)


def _stage(number: int) -> str:
    return str(number) if number >= 0 else "-"


def _tables(breakdown: FillBreakdown) -> list[ReportTable]:
    all_entries = max(breakdown.nnz, 1)
    all_flops = max(breakdown.flops, 1)

    def cells(indices: int, original: int, fill: int, flops: int) -> list[str]:
        shares = (original + fill) / all_entries, flops / all_flops
        counts = (f"{count:,}" for count in (indices, original, fill, original + fill))
        return [*counts, f"{shares[0]:.1%}", f"{flops:.2e}", f"{shares[1]:.1%}"]

    header = [breakdown.unit, "kind", "indices", "original", "fill", "nnz(L)", "share", "flops", "share"]
    rows = [[_stage(part.stage), part.kind, *cells(*part[2:])] for part in breakdown.parts]
    total = ["all", "", *cells(*map(sum, list(zip(*breakdown.parts, strict=True))[2:]))]
    tables = [ReportTable(f"{breakdown.ordering}: by {breakdown.unit} and kind", header, rows, 2, [total])]
    if breakdown.causes:
        header = ["name", breakdown.unit, "kind", "copies", "in its columns", "in its rows"]
        rows = [
            [one.name, _stage(one.stage), one.kind, *(f"{count:,}" for count in one[3:])] for one in breakdown.causes
        ]
        tables.append(ReportTable(f"{breakdown.ordering}: the most fill", header, rows, 3))
    return tables
