"""Laying out the top: all columns that are in no batch. The short ones come first, and then the panels."""

from typing import NamedTuple

import numpy as np

from treekkt.factor.entries import EntryMap, Source
from treekkt.factor.supernodal.layout import Panels, ShortColumns, Slots, Top
from treekkt.factor.supernodal.panel_layout import lay_out_panels, panel_starts
from treekkt.factor.supernodal.short_layout import Deliveries, arrange_short_columns, list_places
from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination
from treekkt.graph.factor_pattern import Blocks, factor_rows
from treekkt.planning.kernel_choice import IN_BATCH, IN_PANEL
from treekkt.runtime.arrays import Array, offsets, stable_order
from treekkt.runtime.kernel_types import Int8s, Int32s, Int64s
from treekkt.runtime.kernels import inline, kernel


class _Pattern(NamedTuple):
    """The pattern of the top, in blocks.

    A block is a short column or a panel. Block b has the columns from ``first[b]`` on.
    """

    blocks: Blocks
    rows: Int32s
    first: Int64s
    piece_first: Int64s  # Per piece: its first block.


def lay_out_top(
    source: Source, elimination: Elimination, chosen: Array, slots: Slots, held: int
) -> tuple[Top, ShortColumns, Panels]:
    """Return the layout of all columns that are in no batch.

    `chosen` has the kernel of each column. The last `held` columns are not factored.
    """
    graph = source.graph
    order = elimination.permutation
    short, task_first = arrange_short_columns(elimination, chosen)
    in_panels = np.flatnonzero(chosen == IN_PANEL)
    panel_first = short.size + panel_starts(elimination, in_panels, held)
    columns = np.concatenate([short, in_panels], dtype=np.int32)
    first = np.concatenate([np.arange(short.size), panel_first])

    original = order[columns]
    number = np.empty(graph.size, np.int32)
    blocks = Blocks(np.empty_like(number), np.empty(first.size - 1, np.int32), np.zeros(first.size, np.int64))
    _number_blocks(elimination, chosen, columns, first, number, blocks)
    piece_first = np.concatenate([task_first[:-1], np.arange(short.size, first.size)])
    pattern = _Pattern(blocks, factor_rows(graph, original, blocks), first, piece_first)

    short_columns, deliveries = list_places(blocks, pattern.rows, task_first, slots)
    piece = np.empty(deliveries.row.size, np.int32)
    _locate(pattern, number, deliveries, piece)
    by_piece = stable_order(piece)

    in_top = np.zeros(graph.size, bool)
    in_top[original] = True
    room = int(graph.indptr[-1]) // 2 + 1
    row, column, target, place, mirror = (np.empty(room, np.int32) for _ in range(5))
    top = Top(
        original=original,
        ascending=np.flatnonzero(in_top).astype(np.int32),
        number=number,
        diagonal=np.full(original.size, -1, np.int32),
        first=first[piece_first],
        entry_start=np.zeros(piece_first.size, np.int64),
        delivery_start=offsets(np.bincount(piece, minlength=piece_first.size - 1)),
        entries=EntryMap(place, mirror if source.mirror is not None else mirror[:0]),
        entry_row=row,
        entry_column=column,
        entry_target=target,
        delivery_source=deliveries.source[by_piece],
        delivery_target=deliveries.row[by_piece],
    )
    _collect_entries(graph, source.tables, pattern, top, np.empty(graph.size, np.int32))
    count = top.entry_start[-1]
    # Where the top has little of the matrix, copies free the rest of the room.
    row, column, target, place, mirror = (
        array[:count].copy() if 2 * count < room else array[:count] for array in (row, column, target, *top.entries)
    )
    top = top._replace(entries=EntryMap(place, mirror), entry_row=row, entry_column=column, entry_target=target)
    return top, short_columns, lay_out_panels(blocks, pattern.rows, panel_first, slots, held)


@kernel
def _number_blocks(
    elimination: Elimination, chosen: Int8s, columns: Int32s, first: Int64s, number: Int32s, blocks: Blocks
) -> None:
    """Fill `number` and `blocks`. `columns` lists the top's columns of the whole matrix."""
    order, parent, counts = elimination
    for block in range(first.size - 1):
        for column in range(first[block], first[block + 1]):
            number[order[columns[column]]] = column
            blocks.of_vertex[order[columns[column]]] = block
    for column in range(order.size - 1, -1, -1):
        if chosen[column] == IN_BATCH:
            above = order[parent[column]] if parent[column] >= 0 else -1
            number[order[column]] = number[above] if above >= 0 else -1
            blocks.of_vertex[order[column]] = blocks.of_vertex[above] if above >= 0 else -1
    for block in range(first.size - 1):
        last = columns[first[block + 1] - 1]
        blocks.parent[block] = blocks.of_vertex[order[parent[last]]] if parent[last] >= 0 else -1
        blocks.start[block + 1] = blocks.start[block] + first[block + 1] - first[block] + counts[last]


@inline
def _column_target(pattern: _Pattern, piece: int, block: int, column: int) -> int:
    """Return the position of a column's first row within its piece."""
    start = pattern.blocks.start
    height = start[block + 1] - start[block]
    return start[block] - start[pattern.piece_first[piece]] + (column - pattern.first[block]) * height


@kernel
def _locate(pattern: _Pattern, number: Int32s, deliveries: Deliveries, piece: Int32s) -> None:
    """Find the `piece` of each delivery, and put its target in the place of its row. Both by bisection."""
    start = pattern.blocks.start
    piece_first = pattern.piece_first
    short = pattern.first.size - 1 - (piece_first.size - 1 - deliveries.tasks)
    for at in range(piece.size):
        block = pattern.blocks.of_vertex[deliveries.column[at]]
        wanted = number[deliveries.row[at]]
        low, high = (0, deliveries.tasks) if block < short else (deliveries.tasks + block - short, 0)
        while low + 1 < high:
            middle = (low + high) >> 1
            low, high = (middle, high) if piece_first[middle] <= block else (low, middle)
        piece[at] = low
        low = start[block]
        high = start[block + 1]
        while low + 1 < high:
            middle = (low + high) >> 1
            low, high = (middle, high) if number[pattern.rows[middle]] <= wanted else (low, middle)
        deliveries.row[at] = (
            _column_target(pattern, piece[at], block, number[deliveries.column[at]]) + low - start[block]
        )


@kernel
def _collect_entries(graph: Graph, tables: EntryMap, pattern: _Pattern, top: Top, local: Int32s) -> None:
    """Fill in the matrix's entries. `tables` are those of `Source`, and `local` (n) is a work array."""
    indptr, indices = graph
    start = pattern.blocks.start
    count = 0
    for piece in range(pattern.piece_first.size - 1):
        for block in range(pattern.piece_first[piece], pattern.piece_first[piece + 1]):
            at = start[block]
            while at < start[block + 1]:
                local[pattern.rows[at]] = at - start[block]
                at += 1
            for column in range(pattern.first[block], pattern.first[block + 1]):
                vertex = top.original[column]
                target = _column_target(pattern, piece, block, column)
                for at in range(indptr[vertex], indptr[vertex + 1]):
                    row = indices[at]
                    place = tables.place[at] + 0 if tables.place.size else at
                    if top.number[row] > column:
                        top.entry_row[count] = row
                        top.entry_column[count] = vertex
                        top.entry_target[count] = target + local[row]
                        top.entries.place[count] = place
                        if tables.mirror.size:
                            top.entries.mirror[count] = tables.mirror[at]
                        count += 1
                    elif row == vertex:
                        top.diagonal[column] = place
        top.entry_start[piece + 1] = count
