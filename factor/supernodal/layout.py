"""The arrays that the kernels work on.

A `Layout` depends on the pattern alone and is shared. Each factor has its own `Numbers`, and each thread a `Workspace`.

Identical subtrees of the elimination tree are *twins*, and their common pattern is a *template*. A *batch* is eight
twins, and stores one vector of eight lanes per entry of the template. Here a template has the own columns 0 and 1, and
the *boundary* rows a and b. Its Schur complement goes to a *slot*, which siblings share:

    the template             factor_rows    batch_factor: one lane per subtree
         0  1  a  b                          #0  #1  #2  #3  #4  #5  #6  #7
    0    D                        0        [ D   D   D   D   D   D   D   D ]  column 0
    1    l  D                     1        [ l   l   l   l   l   l   l   l ]
    a    l  l  s                  a        [ l   l   l   l   l   l   l   l ]
    b    .  l  s  s               1        [ D   D   D   D   D   D   D   D ]  column 1
                                  a        [ l   l   l   l   l   l   l   l ]
    s goes to slot_triangle,      b        [ l   l   l   l   l   l   l   l ]
    packed as aa, ba, bb                   then subtrees 8 to 15, and so on

The *top* is all columns in no batch. There a *panel* is a supernode, stored as a dense rectangle by columns. Each
earlier panel or slot with rows among its columns updates it. `-` is stored but unused, and `0` is a zero that is stored
to make the panel wider:

     rows   panel, columns 4 to 6      a source: its rows from `at` on
       4      D  -  -                    2
       5      l  D  -                    3
       6      l  l  D              at -> 5    L2 is the rows 5 and 6, the panel's own columns.
       9      l  l  l                    6    L1 is 5, 6 and 12.
      12      l  0  l                   12    The panel gets -L1 D L2'.
"""

from typing import NamedTuple

from treekkt.factor.backend import Regularization
from treekkt.factor.entries import EntryMap
from treekkt.factor.supernodal.tiles import Tiling
from treekkt.runtime.kernel_types import Bools, Floats, Int8s, Int32, Int32s, Int64s, Record, Records, Vectors

WIDEST_PANEL = 128


class BatchTask(Record):
    """A run of batches of one template of subtree."""

    template: int
    base: int  # The template's first column in the pattern arrays.
    own: int  # Its numbers of own and of boundary columns.
    boundary: int
    first: int  # The task's first subtree, and how many it has.
    copies: int
    batch_in_template: int  # The number of its first batch within the template, and among all batches.
    batch_at: int
    index_at: int  # Its first vector in `original` and `batch_forward`, and in the three other batched `Numbers`.
    diagonal_at: int
    matrix_at: int
    factor_at: int


class BatchUpdate(Record):
    """An entry L[j, k] of a template, by which column k updates column j. Positions are in the template's factor."""

    at: Int32
    diagonal: Int32  # Of column k.
    length: Int32  # Of column k from row j on.
    width: Int32  # So many updates from this one on have the same rows, and are made in one pass.


class Batches(NamedTuple):
    """The templates' patterns stand one after another, each with its own columns and then its boundary.

    Rows are local to the template. A batch is LANES subtrees, one in each lane; one that is not full repeats its last
    subtree.
    """

    tasks: Records[BatchTask]
    matrix_start: Int32s  # The strictly lower triangle of the matrix, by columns.
    matrix_rows: Int32s
    factor_start: Int32s  # L, by columns that start with their diagonal.
    factor_rows: Int32s
    update_start: Int32s  # The updates of each column.
    updates: Records[BatchUpdate]
    original: Int32s  # Per batch, column and lane: the index in the matrix.
    slot: Int32s  # Per subtree: the slot to which it adds its Schur complement and its part of a right-hand side.
    dense_start: Int64s  # Per template: the own columns whose updates of the boundary are left to a dense product.
    dense_columns: Int32s
    indices: Tiling  # Of the own columns in a vector.
    values: Tiling  # Of the matrix in the user's values. An item is twice its vector, plus 1 if that has come before.
    model_place: Int32s  # Per item of `matrix_rows`: where the template's first subtree has it in the user's values.


class Slots(NamedTuple):
    """Where subtrees hand over to the top. Siblings in one task share a slot.

    Slot k has the rows ``rows[start[k]:start[k + 1]]``, a value for each in `slot_vector`, and in `slot_triangle` a
    lower triangle packed by columns from ``triangle_start[k]`` on.
    """

    start: Int64s
    rows: Int32s
    triangle_start: Int64s


class Top(NamedTuple):
    """All columns that are in no batch, numbered from 0: the short ones, and then those of the panels.

    They fall into *pieces*: the tasks of short columns, and then the panels. A piece's part of L is one range of an
    array, and a *target* is a position within that range. Rows are indices of the matrix.
    """

    original: Int32s  # Per column: its index in the matrix.
    ascending: Int32s  # The same indices, sorted.
    number: Int32s  # Per index of the matrix: its column, or the first one above it.
    diagonal: Int32s  # Per column: where the user's values have its diagonal entry; -1 if nowhere.
    first: Int64s  # Per piece: its first column, its first entry below the diagonal, and its first delivery.
    entry_start: Int64s
    delivery_start: Int64s
    entries: EntryMap
    entry_row: Int32s
    entry_column: Int32s
    entry_target: Int32s
    delivery_source: Int32s  # A position in `short_factor`, where an earlier task has left something to add.
    delivery_target: Int32s


class ShortColumns(NamedTuple):
    """The columns that are factored one by one.

    Column j has the rows ``rows[start[j]:start[j + 1]]``, itself first, and their values there in `short_factor`.

    Each updates later entries of L by the products of its own, and `places` lists where in `short_factor`. A task's
    products for other pieces are summed in its *outbox*. So all tasks but the last, which has the columns above them,
    can run at once.
    """

    start: Int64s
    rows: Int32s
    places: Int32s
    place_start: Int64s  # Per task.
    outbox_start: Int64s  # Per task. The outboxes follow the columns, and `slot_triangle` follows them.


class PanelTask(Record):
    """The panels from `first` up to `end`."""

    first: int
    end: int


class PanelUpdate(Record):
    source: Int32  # A panel, or slot k as -1 - k.
    at: Int32  # The first of the source's rows that is a column of the updated panel.


class Panels(NamedTuple):
    """Dense supernodes.

    Panel k has the columns from ``first[k]`` to ``first[k + 1]`` and the rows from ``rows[row_start[k]]`` on, its own
    columns first. Its values lie by columns in `panel_factor` from ``factor_start[k]`` on, with D on the diagonal.
    """

    tasks: Records[PanelTask]  # Whole subtrees first, then the panels above them one by one.
    active: int  # Panels from here on are assembled but not factored, which leaves a Schur complement in them.
    first: Int64s
    row_start: Int64s
    rows: Int32s
    factor_start: Int64s
    update_start: Int64s  # The updates of each panel.
    updates: Records[PanelUpdate]


class Layout(NamedTuple):
    batches: Batches
    slots: Slots
    top: Top
    short: ShortColumns
    panels: Panels


class Numbers(NamedTuple):
    """The values of the matrix, those of L and D, and the batches' result of the forward substitution."""

    model_matrix: Floats  # The values at `model_place`.
    has_own_values: Bools  # Per batch. If not, all lanes have the model's, and it keeps only its diagonal.
    batch_diagonal: Vectors
    batch_matrix: Vectors  # The entries below the diagonal.
    batch_factor: Vectors
    batch_forward: Vectors
    slot_triangle: Floats  # The end of `short_factor`.
    slot_vector: Floats
    slot_terms: Floats  # The magnitudes that a residual has summed in `slot_vector`.
    top_diagonal: Floats
    top_matrix: Floats
    short_factor: Floats
    panel_factor: Floats


class NewValues(NamedTuple):
    """What to factor."""

    data: Floats  # The user's array of values, or the diagonal (n).
    diagonal_only: bool
    signs: Int8s  # (n) For pivots whose diagonal entry is zero.
    rule: Regularization


class Residual(NamedTuple):
    """The vectors (n) of ``out = right - K x`` and ``terms = |right| + |K| |x|``."""

    x: Floats
    right: Floats
    out: Floats
    terms: Floats


class Solve(NamedTuple):
    """The vectors (n) of ``out = K^-1 right``.

    If `check.right` is not empty, the batches leave their part of ``check.right - K out`` in `batch_forward`, while
    they have it in the cache. A next solve can go on from there, as a step of refinement: its `start` is the solution
    so far, and its `right` counts for the top alone. The top works in `out` throughout.
    """

    right: Floats
    out: Floats
    start: Floats
    check: Residual


class Report(Record):
    """What a thread has met: counts, and then maxima as `float_bits`. It fills one cache line."""

    regularized: int
    broken: int
    asymmetric: int
    matrix_norm: int
    ratio: int  # This and the next two are those of `RowErrors`.
    weighted_terms: int
    weighted_right: int
    _padding: int


class Workspace(NamedTuple):
    tile: Vectors  # (LANES)
    floats: Floats
    integers: Int32s  # One per index, then two per row of the tallest column of the top.
    report: Records[Report]  # (1)
