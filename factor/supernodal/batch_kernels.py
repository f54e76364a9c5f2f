"""Factoring and solving with LANES identical subtrees at a time. Each item of a `Vectors` has one lane per subtree."""

from typing import NamedTuple

from treekkt.factor.supernodal.layout import (
    Batches,
    BatchTask,
    BatchUpdate,
    NewValues,
    Numbers,
    Plan,
    Report,
    Residual,
    Workspace,
)
from treekkt.factor.supernodal.values import largest_bits, load_values, settle_pivot
from treekkt.runtime.kernel_types import LANES, Floats, Int32s, Int64s, Records, Vectors
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import all_finite_above, as_vectors, flat, lane_sum, sign, splat, with_bits


class _Columns(NamedTuple):
    """The pattern of one kind. Column j lies from ``start[j] - origin`` up to ``start[j + 1] - origin``."""

    start: Int32s
    rows: Int32s
    origin: int
    size: int  # The entries in the own columns.


@inline
def _columns(start: Int32s, rows: Int32s, task: BatchTask) -> _Columns:
    origin = start[task.base]
    return _Columns(start[task.base :], rows[origin:], origin, start[task.base + task.own] - origin)


@inline
def _batch_count(task: BatchTask) -> int:
    return (task.copies + LANES - 1) // LANES


@inline
def _batch_slots(batches: Batches, task: BatchTask, batch: int) -> Int32s:
    """The slot of each lane that holds a subtree of its own."""
    first = LANES * batch
    return batches.slot[task.first + first : task.first + min(first + LANES, task.copies)]


@inline
def _first_vector(task: BatchTask, batch: int) -> int:
    """Of a batch, in the arrays that have a vector per column."""
    return task.index_at + batch * (task.own + task.boundary)


@inline
def _clear(vectors: Vectors) -> None:
    for at in range(vectors.size):
        vectors[at] = 0.0


@inline
def _clear_slots(batches: Batches, task: BatchTask, start: Int64s, values: Floats) -> None:
    for at in range(start[batches.slot[task.first]], start[batches.slot[task.first + task.copies - 1] + 1]):
        values[at] = 0.0


@routine
def _hand_over(vectors: Vectors, slots: Int32s, start: Int64s, values: Floats) -> None:
    """Add lane k of `vectors` to `values` from ``start[slots[k]]`` on, and clear them."""
    if slots.size == LANES and slots[0] == slots[LANES - 1]:
        target = values[start[slots[0]] :]
        for at in range(vectors.size):
            target[at] += lane_sum(vectors[at])
    else:
        lanes = flat(vectors)
        for lane in range(slots.size):
            target = values[start[slots[lane]] :]
            for at in range(vectors.size):
                target[at] += lanes[LANES * at + lane]
    _clear(vectors)


@routine
def _gather(vectors: Vectors, source: Floats, index: Int32s) -> None:
    target = flat(vectors)
    for at in range(target.size):
        target[at] = source[index[at]]


@routine
def _scatter(vectors: Vectors, target: Floats, index: Int32s) -> None:
    source = flat(vectors)
    for at in range(source.size):
        target[index[at]] = source[at]


@inline
def _subtract_updates(factor: Vectors, rows: Int32s, updates: Records[BatchUpdate], work: Vectors) -> None:
    """``work -= L[:, k] D[k] L[j, k]`` for the earlier columns k that have an entry in row j, up to four at a time.

    The columns of one update have the same rows, each one fewer than the one before. So shifting by a column's length
    less one leads to the same row in the next column.
    """
    for number in range(updates.size):
        update = updates[number]
        at, diagonal, length, width = update.at, update.diagonal, update.length, update.width
        end = diagonal + length
        scale = factor[at] * factor[diagonal]
        if width == 1:
            for entry in range(at, end):
                work[rows[entry]] -= scale * factor[entry]
            continue
        second = factor[length - 1 :]
        scale2 = second[at] * second[diagonal + 1]
        if width == 2:
            for entry in range(at, end):
                work[rows[entry]] = work[rows[entry]] - scale * factor[entry] - scale2 * second[entry]
            continue
        third = second[length - 2 :]
        scale3 = third[at] * third[diagonal + 2]
        fourth = third[length - 3 :] if width == 4 else third
        scale4 = fourth[at] * fourth[diagonal + 3] if width == 4 else splat(0.0)
        for entry in range(at, end):
            value = work[rows[entry]] - scale * factor[entry] - scale2 * second[entry]
            work[rows[entry]] = value - scale3 * third[entry] - scale4 * fourth[entry]


@routine
def _settle_lanes(pivots: Floats, diagonal: Floats, index: Int32s, lanes: int, new: NewValues, report: Report) -> None:
    """Settle a vector of pivots one by one. Lanes past `lanes` are repeats, and are not counted again."""
    for lane in range(LANES):
        counted = report.regularized
        pivots[lane] = settle_pivot(pivots[lane], diagonal[lane], new.signs[index[lane]], new.rule, report)
        if lane >= lanes:
            report.regularized = counted


@routine
def factor_batches(plan: Plan, numbers: Numbers, task: BatchTask, new: NewValues, space: Workspace) -> None:
    """Left-looking LDL' of the task's subtrees. Their Schur complements go to the slots."""
    batches, slots, report = plan.batches, plan.slots, space.report[0]
    own, height = task.own, task.own + task.boundary
    a_start, a_rows, a_origin, a_size = _columns(batches.matrix_start, batches.matrix_rows, task)
    l_start, l_rows, l_origin, l_size = _columns(batches.factor_start, batches.factor_rows, task)
    update_start = batches.update_start[task.base :]
    work = as_vectors(space.floats)[:height]  # One dense column, zero before and after each step.
    _clear(work)
    _clear_slots(batches, task, slots.triangle_start, numbers.slot_triangle)
    for batch in range(_batch_count(task)):
        first_value = task.matrix_at + batch * a_size
        values = numbers.batch_matrix[first_value : first_value + a_size]
        factor = numbers.batch_factor[task.factor_at + batch * l_size :][:l_size]
        index = batches.original[LANES * _first_vector(task, batch) :]
        lane_slots, triangle = _batch_slots(batches, task, batch), numbers.slot_triangle

        if new.diagonal_only:
            for column in range(own):
                entry = flat(values[a_start[column] - a_origin :])
                for lane in range(LANES):
                    entry[lane] = new.data[index[LANES * column + lane]]
        else:
            load_values(batches.entries, LANES * first_value, new.data, flat(values), report)
        report.matrix_norm = largest_bits(flat(values), report.matrix_norm)

        for column in range(height):
            # 1. w = K[j:, j] - L[j:, :j] D L[j, :j]'
            diagonal = a_start[column] - a_origin
            for at in range(diagonal, a_start[column + 1] - a_origin):
                work[a_rows[at]] = values[at]
            _subtract_updates(factor, l_rows, batches.updates[update_start[column] : update_start[column + 1]], work)
            if column >= own:  # On the boundary, w is a column of the Schur complement.
                _hand_over(work[column:], lane_slots, slots.triangle_start, triangle)
                triangle = triangle[height - column :]
                continue

            # 2. D[j] = w[j], regularized.
            direction = sign(work[column] if new.rule.keeps_signs else values[diagonal])
            pivot = work[column] + direction * new.rule.static
            if not all_finite_above(pivot * direction, new.rule.threshold):
                pivots, entries = flat(work[column:]), flat(values[diagonal:])
                _settle_lanes(pivots, entries, index[LANES * column :], lane_slots.size, new, report)
                pivot = work[column]
            work[column] = 0.0
            factor[l_start[column] - l_origin] = pivot

            # 3. L[j + 1:, j] = w[j + 1:] / D[j]
            inverse = 1.0 / pivot
            for at in range(l_start[column] - l_origin + 1, l_start[column + 1] - l_origin):
                factor[at] = work[l_rows[at]] * inverse
                work[l_rows[at]] = 0.0


@routine
def forward_batches(plan: Plan, numbers: Numbers, task: BatchTask, right: Floats) -> None:
    """Leave ``D^-1 L^-1 b`` in `batch_forward`, and the boundary's part in the slots."""
    batches, own = plan.batches, task.own
    start, rows, origin, size = _columns(batches.factor_start, batches.factor_rows, task)
    _clear_slots(batches, task, plan.slots.start, numbers.slot_vector)
    for batch in range(_batch_count(task)):
        factor, first = numbers.batch_factor[task.factor_at + batch * size :], _first_vector(task, batch)
        y = numbers.batch_forward[first : first + own + task.boundary]
        _gather(y[:own], right, batches.original[LANES * first :])
        _clear(y[own:])
        for column in range(own):
            # y[j + 1:] -= L[j + 1:, j] y[j], and then y[j] /= D[j]
            known = y[column]
            y[column] = known / factor[start[column] - origin]
            for at in range(start[column] - origin + 1, start[column + 1] - origin):
                y[rows[at]] -= known * factor[at]
        _hand_over(y[own:], _batch_slots(batches, task, batch), plan.slots.start, numbers.slot_vector)


@routine
def backward_batches(batches: Batches, numbers: Numbers, task: BatchTask, solution: Floats, work: Vectors) -> None:
    """Solve ``L' x = y`` for the own columns. `solution` (n) holds the top's values already."""
    own = task.own
    start, rows, origin, size = _columns(batches.factor_start, batches.factor_rows, task)
    x = work[: own + task.boundary]
    for batch in range(_batch_count(task) - 1, -1, -1):
        factor, first = numbers.batch_factor[task.factor_at + batch * size :], _first_vector(task, batch)
        y, index = numbers.batch_forward[first:], batches.original[LANES * first :]
        _gather(x[own:], solution, index[LANES * own :])
        for column in range(own - 1, -1, -1):
            # x[j] = y[j] - L[j + 1:, j]' x[j + 1:]
            value = y[column]
            for at in range(start[column + 1] - origin - 1, start[column] - origin, -1):
                value -= factor[at] * x[rows[at]]
            x[column] = value
        _scatter(x[:own], solution, index)


@routine
def residual_batches(plan: Plan, numbers: Numbers, task: BatchTask, system: Residual, space: Workspace) -> None:
    """``out = right - K x`` for the own columns; the boundary's part goes to the slots."""
    batches, report, bits = plan.batches, space.report[0], system.sign_bits
    own, height = task.own, task.own + task.boundary
    start, rows, origin, size = _columns(batches.matrix_start, batches.matrix_rows, task)
    _clear_slots(batches, task, plan.slots.start, numbers.slot_vector)
    remainder, x = as_vectors(space.floats)[:height], as_vectors(space.floats)[height : 2 * height]
    for batch in range(_batch_count(task)):
        values = numbers.batch_matrix[task.matrix_at + batch * size :]
        index = batches.original[LANES * _first_vector(task, batch) :]
        _gather(x, system.x, index)
        _gather(remainder[:own], system.right, index)
        _clear(remainder[own:])
        report.solution_norm = largest_bits(flat(x[:own]), report.solution_norm)
        report.right_norm = largest_bits(flat(remainder[:own]), report.right_norm)
        for column in range(own):
            # An entry below the diagonal counts for its row and, mirrored, for its column.
            here = with_bits(x[column], bits)
            value = remainder[column] - here * with_bits(values[start[column] - origin], bits)
            for at in range(start[column] - origin + 1, start[column + 1] - origin):
                entry = with_bits(values[at], bits)
                value -= entry * with_bits(x[rows[at]], bits)
                remainder[rows[at]] -= here * entry
            remainder[column] = value
        report.residual_norm = largest_bits(flat(remainder[:own]), report.residual_norm)
        _scatter(remainder[:own], system.out, index)
        _hand_over(remainder[own:], _batch_slots(batches, task, batch), plan.slots.start, numbers.slot_vector)
