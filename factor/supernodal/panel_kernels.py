"""Left-looking supernodal factorization of the top, and its solves."""

from typing import NamedTuple

from treekkt.factor.supernodal.layout import (
    WIDEST_PANEL,
    Layout,
    NewValues,
    Numbers,
    Panels,
    Report,
    Residual,
    Workspace,
)
from treekkt.factor.supernodal.values import largest_bits, load_values, settle_pivot
from treekkt.runtime.atomics import increment, wait_for
from treekkt.runtime.blas import Dense, gemm
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import bits_float, float_bits

# Below this many products, a call to BLAS costs more than it saves.
_BLAS_FROM = 400
_INNER_BLOCK = 8


class _Panel(NamedTuple):
    """Entry (i, j) is ``values[i + j * height]``, and lies in row ``rows[i]`` of the top."""

    values: Floats
    rows: Int32s
    height: int
    width: int


@inline
def _panel(panels: Panels, numbers: Numbers, number: int) -> _Panel:
    rows = panels.rows[panels.row_start[number] : panels.row_start[number + 1]]
    values = numbers.panel_factor[panels.factor_start[number] : panels.factor_start[number + 1]]
    return _Panel(values, rows, rows.size, panels.first[number + 1] - panels.first[number])


@routine
def _subtract_product(
    source: _Panel, at: int, shape: tuple[int, int, int], scaled: Floats, beta: float, out: Dense
) -> None:
    """``out = beta out - L1 D L2'``. With `shape` (m, n, k), L1 is m rows of the source from `at` on, over its first k
    columns, and L2 is the first n of these rows. `scaled` is room for ``L2 D``.
    """
    _, count, depth = shape
    for inner in range(depth):
        pivot, column = source.values[inner * (source.height + 1)], source.values[inner * source.height + at :]
        for row in range(count):
            scaled[inner * count + row] = pivot * column[row]
    gemm(shape, Dense(source.values[at:], source.height), Dense(scaled, count), beta, out)


@routine
def _factor_dense(
    panel: _Panel, diagonal: Floats, index: Int32s, new: NewValues, scaled: Floats, report: Report
) -> None:
    """Blocked LDL' in place. Per column, `diagonal` has the matrix's entry and `index` the index in the matrix."""
    values, _, height, width = panel
    for begin in range(0, width, _INNER_BLOCK):
        end = min(begin + _INNER_BLOCK, width)
        if begin:  # Update this block of columns by all earlier ones.
            corner = Dense(values[begin * (height + 1) :], height)
            _subtract_product(panel, begin, (height - begin, end - begin, begin), scaled, 1.0, corner)
        for column in range(begin, end):
            # w = K[j:, j] - L[j:, begin:j] D L[j, begin:j]'
            target = values[column * (height + 1) :]
            for earlier in range(begin, column):
                source = values[earlier * height + column :]
                scale = source[0] * values[earlier * (height + 1)]
                for row in range(height - column):
                    target[row] -= scale * source[row]
            # D[j] = w[j], regularized, and L[j:, j] = w / D[j]
            pivot = settle_pivot(target[0], diagonal[column], new.signs[index[column]], new.rule, report)
            inverse = 1 / pivot
            for row in range(height - column):
                target[row] *= inverse
            target[0] = pivot


@inline
def _localize(rows: Int32s, local: Int32s, width: int, relative: Int32s) -> int:
    """Put the target's positions of `rows` into `relative`. Returns how many are among its own columns."""
    inside = 0
    for at in range(rows.size):
        relative[at] = local[rows[at]]
        inside += relative[at] < width
    return inside


@inline
def _extend_add(panel: _Panel, relative: Int32s, columns: int, block: Floats, packed: bool) -> None:
    """Add the lower part of a block's first `columns` to the panel, at the rows and columns `relative`.

    The block is stored by columns: whole ones, or if `packed` each from its diagonal on.
    """
    count, start = relative.size, 0
    for column in range(columns):
        target = panel.values[relative[column] * panel.height :]
        for row in range(column, count):
            target[relative[row]] += block[start + row]
        start += count - column - 1 if packed else count


@inline
def _subtract_directly(panel: _Panel, relative: Int32s, columns: int, source: _Panel, at: int) -> None:
    """Subtract ``L1 D L2'`` entry by entry, for sources too small for BLAS."""
    for inner in range(source.width):
        lower, pivot = source.values[inner * source.height + at :], source.values[inner * (source.height + 1)]
        for column in range(columns):
            target, scale = panel.values[relative[column] * panel.height :], pivot * lower[column]
            for row in range(column, relative.size):
                target[relative[row]] -= scale * lower[row]


@inline
def _assemble(panels: Panels, numbers: Numbers, number: int, new: NewValues, space: Workspace) -> None:
    """Put the matrix's entries into a panel. Leaves their diagonal in `space.floats`, and each row's position in the
    panel in `space.integers`.
    """
    values, rows, height, width = _panel(panels, numbers, number)
    first, local, report, matrix = panels.first[number], space.integers, space.report[0], numbers.panel_matrix
    start = panels.matrix_start[first:]
    if not new.diagonal_only:
        load_values(panels.entries, start[0], new.data, matrix[start[0] : start[width]], report)
    for at in range(values.size):
        values[at] = 0.0
    for at in range(height):
        local[rows[at]] = at
    for column in range(width):
        if new.diagonal_only:
            matrix[start[column]] = new.data[panels.original[first + column]]
        space.floats[column] = matrix[start[column]]
        for at in range(start[column], start[column + 1]):
            values[column * height + local[panels.matrix_rows[at]]] = matrix[at]
    report.matrix_norm = largest_bits(matrix[start[0] : start[width]], report.matrix_norm)


@routine
def factor_panel(layout: Layout, numbers: Numbers, number: int, new: NewValues, space: Workspace, done: Int64s) -> None:
    """Assemble, update and factor one panel, and set its flag in `done`.

    It waits for each source just before it needs it, so the panels of one large front overlap on several threads. Its
    updates come in a fixed order, which makes the result independent of the threads.
    """
    _, slots, panels = layout
    panel, local, room = _panel(panels, numbers, number), space.integers, space.integers[panels.original.size :]
    diagonal, scaled = space.floats, space.floats[WIDEST_PANEL:]
    buffer = space.floats[WIDEST_PANEL * (WIDEST_PANEL + 1) :]

    # 1. F = the panel's columns of K.
    _assemble(panels, numbers, number, new, space)

    # 2. F += the Schur complements of batched subtrees, and F -= L D L' of earlier panels.
    for update in range(panels.update_start[number], panels.update_start[number + 1]):
        origin, at = panels.updates[update].source, panels.updates[update].at
        if origin < 0:
            slot = -1 - origin
            rows = slots.rows[slots.start[slot] : slots.start[slot + 1]]
            inside = _localize(rows[at:], local, panel.width, room)
            skipped = at * rows.size - at * (at - 1) // 2  # The triangle's first `at` columns.
            block = numbers.slot_triangle[slots.triangle_start[slot] + skipped :]
            _extend_add(panel, room[: rows.size - at], inside, block, True)
            continue
        source = _panel(panels, numbers, origin)
        count, depth = source.height - at, source.width
        inside, relative = _localize(source.rows[at:], local, panel.width, room), room[:count]
        wait_for(done, origin, 1)
        if depth == 1 or (count * inside * depth < _BLAS_FROM and depth < 4):
            _subtract_directly(panel, relative, inside, source, at)
        elif relative[count - 1] - relative[0] == count - 1:  # The rows are consecutive in the panel too.
            corner = Dense(panel.values[relative[0] * (panel.height + 1) :], panel.height)
            _subtract_product(source, at, (count, inside, depth), scaled, 1.0, corner)
        else:
            _subtract_product(source, at, (count, inside, depth), scaled, 0.0, Dense(buffer, count))
            _extend_add(panel, relative, inside, buffer, False)

    # 3. F = L D L'
    if number < panels.active:
        _factor_dense(panel, diagonal, panels.original[panels.first[number] :], new, scaled, space.report[0])
    increment(done, number)


@routine
def _collect_right_side(layout: Layout, numbers: Numbers, right: Floats, report: Report) -> None:
    """`panel_forward` becomes the top's part of `right` plus what the batches have left in the slots."""
    y, index, rows = numbers.panel_forward, layout.panels.original, layout.slots.rows
    for column in range(y.size):
        y[column] = right[index[column]]
    report.right_norm = largest_bits(y, report.right_norm)
    for at in range(rows.size):
        y[rows[at]] += numbers.slot_vector[at]


@routine
def forward_panels(layout: Layout, numbers: Numbers, right: Floats, space: Workspace) -> None:
    """Leave ``D^-1 L^-1 b`` in `panel_forward`."""
    _collect_right_side(layout, numbers, right, space.report[0])
    y, work = numbers.panel_forward, space.floats
    for number in range(layout.panels.active):
        values, rows, height, width = _panel(layout.panels, numbers, number)
        if width == 1:
            known = y[rows[0]]
            for at in range(1, height):
                y[rows[at]] -= known * values[at]
            y[rows[0]] = known / values[0]
            continue
        for at in range(height):
            work[at] = y[rows[at]]
        for column in range(width):
            # y[j + 1:] -= L[j + 1:, j] y[j], and then y[j] /= D[j]
            diagonal, known = column * (height + 1), work[column]
            source, target = values[diagonal + 1 :], work[column + 1 :]
            for at in range(height - column - 1):
                target[at] -= known * source[at]
            work[column] = known / values[diagonal]
        for at in range(height):
            y[rows[at]] = work[at]


@routine
def backward_panels(panels: Panels, numbers: Numbers, solution: Floats, work: Floats) -> None:
    """Solve ``L' x = y`` in place in `panel_forward`, and put x into `solution` (n)."""
    y = numbers.panel_forward
    for number in range(panels.active - 1, -1, -1):
        values, rows, height, width = _panel(panels, numbers, number)
        for at in range(height):
            work[at] = y[rows[at]]
        for column in range(width - 1, -1, -1):
            # x[j] = y[j] - L[j + 1:, j]' x[j + 1:]
            source, known, total = values[column * (height + 1) + 1 :], work[column + 1 :], 0.0
            for at in range(height - column - 1):
                total += source[at] * known[at]
            y[rows[column]] = work[column] = work[column] - total
    for column in range(y.size):
        solution[panels.original[column]] = y[column]


@routine
def residual_panels(layout: Layout, numbers: Numbers, system: Residual, space: Workspace) -> None:
    """``out = right - K x`` for the top, once the batches have left their parts in the slots."""
    panels, report = layout.panels, space.report[0]
    _collect_right_side(layout, numbers, system.right, report)
    start, rows, values = panels.matrix_start, panels.matrix_rows, numbers.panel_matrix
    remainder, x = numbers.panel_forward, space.floats[: panels.original.size]
    for column in range(x.size):
        x[column] = bits_float(float_bits(system.x[panels.original[column]]) | system.sign_bits)
    for column in range(x.size):
        # An entry below the diagonal counts for its row and, mirrored, for its column.
        total = bits_float(float_bits(values[start[column]]) | system.sign_bits) * x[column]
        for at in range(start[column] + 1, start[column + 1]):
            entry = bits_float(float_bits(values[at]) | system.sign_bits)
            total += entry * x[rows[at]]
            remainder[rows[at]] -= entry * x[column]
        remainder[column] -= total
        system.out[panels.original[column]] = remainder[column]
    report.solution_norm = largest_bits(x, report.solution_norm)
    report.residual_norm = largest_bits(remainder, report.residual_norm)
