"""Moving values between the user's arrays and the lanes.

Copies are mostly numbered alike, so what is consecutive in one is consecutive in all. LANES such items are a *tile*:
one load per copy and a transposition in registers. The other items are moved singly.
"""

from typing import NamedTuple

import numpy as np

from treekkt.runtime.arrays import Array, offsets, ranges
from treekkt.runtime.kernel_types import LANES, Bools, Floats, Int32s, Int64s, Vectors
from treekkt.runtime.kernels import inline, kernel, routine
from treekkt.runtime.vectors import gather, load_tile, prefetch_lanes, scatter, store_tile

# Pieces are asked for this many ahead. The processor does not foresee so many streams by itself.
_TILES_AHEAD, _SINGLES_AHEAD = 8, 32


class Transfers(NamedTuple):
    """The tiles, or the single items. Template k has the pieces from ``first[k]`` up to ``first[k + 1]``."""

    first: Int64s
    items: Int32s  # Per piece, LANES or one: the vectors that it fills.
    position_start: Int64s  # Per template: its first vector in `positions`.
    positions: Int32s  # Per batch, piece and lane: where it starts in the user's array.


class Tiling(NamedTuple):
    tiles: Transfers
    singles: Transfers


class Table(NamedTuple):
    """The positions of all copies in an array of the user's.

    Item i of batch b of template k has its positions in the vector ``start[k] + b * stride[k] + i``; -1 for none.
    """

    positions: Int32s
    start: Int64s
    stride: Int64s
    batches: Int64s


def lay_out_tiling(table: Table, counts: Array) -> Tiling:
    """Return the tiles and the single items for the first `counts` items of each template."""
    template = np.repeat(np.arange(counts.size), counts)
    first = offsets(counts)
    in_model = table.positions[LANES * ranges(table.start, counts)]
    items = (np.argsort((template << 32) + in_model, kind="stable") - first[template]).astype(np.int32)
    opens_run = np.zeros(items.size, bool)
    _open_runs(table, first, items, opens_run)
    run_start = np.flatnonzero(opens_run)
    length = np.diff(run_start, append=items.size)
    tiles = np.where(length >= LANES, -(-length // LANES), 0)
    # The last tile of a run overlaps the one before.
    heads = np.repeat(run_start, tiles) + np.minimum(LANES * ranges(0, tiles), np.repeat(length - LANES, tiles))

    def pieces(heads: Array, width: int) -> Transfers:
        piece_first = np.searchsorted(heads, first)
        start = offsets(np.diff(piece_first) * table.batches)
        found = Transfers(piece_first, items[heads], start, np.empty(LANES * start[-1], np.int32))
        _copy_positions(table, found)
        return found._replace(items=items[heads[:, None] + np.arange(width)].ravel())

    return Tiling(pieces(heads, LANES), pieces(np.flatnonzero(np.repeat(tiles == 0, length)), 1))


@kernel
def _open_runs(table: Table, first: Int64s, items: Int32s, opens: Bools) -> None:
    """Mark the `items` that do not follow the one before in every copy."""
    for template in range(table.start.size):
        opens[first[template]] = True
        for batch in range(table.batches[template]):
            positions = table.positions[LANES * (table.start[template] + batch * table.stride[template]) :]
            for at in range(first[template] + 1, first[template + 1]):
                if not opens[at]:
                    before = positions[LANES * items[at - 1] :]
                    here = positions[LANES * items[at] :]
                    breaks = 0
                    for lane in range(LANES):
                        breaks |= (here[lane] - before[lane] - 1) | (before[lane] >> 31)
                    opens[at] = breaks != 0


@kernel
def _copy_positions(table: Table, pieces: Transfers) -> None:
    """Fill in the positions of the `pieces`. `pieces.items` has the first item of each piece."""
    for template in range(table.start.size):
        items = pieces.items[pieces.first[template] : pieces.first[template + 1]]
        for batch in range(table.batches[template]):
            source = table.positions[LANES * (table.start[template] + batch * table.stride[template]) :]
            target = pieces.positions[LANES * (pieces.position_start[template] + batch * items.size) :]
            for piece in range(items.size):
                for lane in range(LANES):
                    target[LANES * piece + lane] = source[LANES * items[piece] + lane]


@inline
def pieces_of_batch(pieces: Transfers, width: int, template: int, batch: int) -> tuple[int, Int32s, Int32s]:
    """Return the number of a batch's pieces, their items, and their positions followed by those of later batches."""
    first = pieces.first[template]
    count = pieces.first[template + 1] - pieces.first[template]
    return (
        count,
        pieces.items[width * first :],
        pieces.positions[LANES * (pieces.position_start[template] + batch * count) :],
    )


@inline
def prefetch_piece(array: Floats, positions: Int32s, width: int, piece: int) -> None:
    """Ask for a piece that comes a little later, in this batch or another."""
    ahead = piece + (_SINGLES_AHEAD if width == 1 else _TILES_AHEAD)
    prefetch_lanes(array, positions[min(LANES * ahead, positions.size - LANES) :], width - 1)


@routine
def into_lanes(tiling: Tiling, template: int, batch: int, source: Floats, vectors: Vectors, tile: Vectors) -> None:
    """Copy a batch's items from `source` into the lanes of `vectors`. `tile` is room for one tile."""
    count, items, positions = pieces_of_batch(tiling.tiles, LANES, template, batch)
    for piece in range(count):
        prefetch_piece(source, positions, LANES, piece)
        load_tile(source, positions[LANES * piece :], tile)
        for at in range(LANES):
            vectors[items[LANES * piece + at]] = tile[at]
    count, items, positions = pieces_of_batch(tiling.singles, 1, template, batch)
    for piece in range(count):
        prefetch_piece(source, positions, 1, piece)
        vectors[items[piece]] = gather(source, positions[LANES * piece :])


@routine
def out_of_lanes(tiling: Tiling, template: int, batch: int, vectors: Vectors, target: Floats, tile: Vectors) -> None:
    count, items, positions = pieces_of_batch(tiling.tiles, LANES, template, batch)
    for piece in range(count):
        prefetch_piece(target, positions, LANES, piece)
        for at in range(LANES):
            tile[at] = vectors[items[LANES * piece + at]]
        store_tile(tile, target, positions[LANES * piece :])
    count, items, positions = pieces_of_batch(tiling.singles, 1, template, batch)
    for piece in range(count):
        prefetch_piece(target, positions, 1, piece)
        scatter(vectors[items[piece]], target, positions[LANES * piece :])
