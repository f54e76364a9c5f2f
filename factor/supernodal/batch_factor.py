"""Factoring LANES identical subtrees at a time. Each item of a `Vectors` has one lane per subtree."""

from treekkt.factor.supernodal.batch import (
    batch_count,
    batch_slots,
    clear,
    clear_slots,
    columns_of,
    first_vector,
    hand_over,
    look_ahead,
)
from treekkt.factor.supernodal.batch_matrix import below_diagonal, load_batch, matrix_of_batch
from treekkt.factor.supernodal.dense_boundary import collect_batch
from treekkt.factor.supernodal.layout import BatchTask, BatchUpdate, Layout, NewValues, Numbers, Report, Workspace
from treekkt.factor.supernodal.values import settle_pivot
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Records, Vector, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import all_finite_above, as_vectors, flat, sign, splat


@inline
def _column_and_scale(factor: Vectors, update: BatchUpdate) -> tuple[Vectors, Vector]:
    """``L[j:, k]`` and ``L[j, k] D[k]``"""
    return factor[update.at :], factor[update.at] * factor[update.diagonal]


@inline
def _subtract_updates(factor: Vectors, rows: Int32s, updates: Records[BatchUpdate], work: Vectors) -> None:
    """``work -= L[:, k] D[k] L[j, k]`` for the earlier columns k that have an entry in row j, up to four at a time.

    Columns with the same rows from j on share a pass, which saves loads and stores of `work`.
    """
    number = 0
    while number < updates.size:
        group, update = updates[number:], updates[number]
        number += update.width
        target = rows[update.at : update.at + update.length]
        first, scale = _column_and_scale(factor, update)
        if update.width == 1:
            for k in range(target.size):
                work[target[k]] -= scale * first[k]
            continue
        second, scale2 = _column_and_scale(factor, group[1])
        if update.width == 2:
            for k in range(target.size):
                work[target[k]] = work[target[k]] - scale * first[k] - scale2 * second[k]
            continue
        third, scale3 = _column_and_scale(factor, group[2])
        fourth, scale4 = _column_and_scale(factor, group[update.width - 1])
        scale4 = scale4 if update.width == 4 else splat(0.0)
        for k in range(target.size):
            value = work[target[k]] - scale * first[k] - scale2 * second[k]
            work[target[k]] = value - scale3 * third[k] - scale4 * fourth[k]


@routine
def _settle_lanes(pivots: Floats, diagonal: Floats, index: Int32s, lanes: int, new: NewValues, report: Report) -> None:
    """Settle a vector of pivots one by one. Lanes past `lanes` are repeats, and are not counted again."""
    for lane in range(LANES):
        counted = report.regularized
        pivots[lane] = settle_pivot(pivots[lane], diagonal[lane], new.signs[index[lane]], new.rule, report)
        if lane >= lanes:
            report.regularized = counted


@routine
def _factor_own_columns(
    layout: Layout, numbers: Numbers, task: BatchTask, batch: int, new: NewValues, space: Workspace
) -> None:
    batches = layout.batches
    matrix = matrix_of_batch(layout.batches, numbers, task, batch)
    a_start, a_rows, a_origin, _ = columns_of(batches.matrix_start, batches.matrix_rows, task)
    l_start, l_rows, l_origin, l_size = columns_of(batches.factor_start, batches.factor_rows, task)
    factor = numbers.batch_factor[task.factor_at + batch * l_size :]
    update_start = batches.update_start[task.base :]
    work = as_vectors(space.floats)
    for column in range(task.own):
        # 1. w = K[j:, j] - L[j:, :j] D L[j, :j]'. A leaf of the tree has no updates, and needs no w.
        first, end = a_start[column] - a_origin, a_start[column + 1] - a_origin
        is_leaf = update_start[column] == update_start[column + 1]
        entry = pivot = matrix.diagonal[column]
        if not is_leaf:
            work[column] = entry
            for at in range(first, end):
                work[a_rows[at]] = below_diagonal(matrix, at)
            _subtract_updates(factor, l_rows, batches.updates[update_start[column] : update_start[column + 1]], work)
            pivot = work[column]
            work[column] = 0.0

        # 2. D[j] = w[j], regularized.
        diagonal = l_start[column] - l_origin
        look_ahead(factor, diagonal, 1)
        direction = sign(pivot if new.rule.keeps_signs else entry)
        factor[diagonal] = shifted = pivot + direction * new.rule.static
        if not all_finite_above(shifted * direction, new.rule.threshold):
            factor[diagonal] = pivot
            index = batches.original[LANES * (first_vector(task, batch) + column) :]
            lanes = task.copies - LANES * batch
            _settle_lanes(flat(factor[diagonal:]), flat(matrix.diagonal[column:]), index, lanes, new, space.report[0])

        # 3. L[j + 1:, j] = w[j + 1:] / D[j]
        inverse = 1.0 / factor[diagonal]
        if is_leaf:
            for at in range(end - first):
                look_ahead(factor, diagonal + 1 + at, 1)
                factor[diagonal + 1 + at] = below_diagonal(matrix, first + at) * inverse
        else:
            for at in range(diagonal + 1, l_start[column + 1] - l_origin):
                look_ahead(factor, at, 1)
                factor[at] = work[l_rows[at]] * inverse
                work[l_rows[at]] = 0.0


@routine
def _schur_complement(layout: Layout, numbers: Numbers, task: BatchTask, batch: int, work: Vectors) -> None:
    """Add ``-L D L'`` on the boundary to the slots, column by column."""
    batches = layout.batches
    triangle = numbers.slot_triangle
    _, rows, _, size = columns_of(batches.factor_start, batches.factor_rows, task)
    factor = numbers.batch_factor[task.factor_at + batch * size :]
    update_start = batches.update_start[task.base :]
    for column in range(task.own, work.size):
        if update_start[column] < update_start[column + 1]:
            _subtract_updates(factor, rows, batches.updates[update_start[column] : update_start[column + 1]], work)
            hand_over(work[column:], batch_slots(batches, task, batch), layout.slots.triangle_start, triangle)
        triangle = triangle[work.size - column :]


@routine
def factor_batches(layout: Layout, numbers: Numbers, task: BatchTask, new: NewValues, space: Workspace) -> None:
    """Factor the task's subtrees by a left-looking LDL'. Their Schur complements go to the slots."""
    batches = layout.batches
    depth = 0
    work = as_vectors(space.floats)[: task.own + task.boundary]  # One dense column, zero before and after each step.
    clear(work)
    clear_slots(batches, task, layout.slots.triangle_start, numbers.slot_triangle)
    for batch in range(batch_count(task)):
        load_batch(batches, numbers, task, batch, new, space)
        _factor_own_columns(layout, numbers, task, batch, new, space)
        _schur_complement(layout, numbers, task, batch, work)
        if batches.dense_start[task.template] < batches.dense_start[task.template + 1]:
            depth = collect_batch(layout, numbers, task, batch, space, depth)
