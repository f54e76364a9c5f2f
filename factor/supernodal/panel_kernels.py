"""Left-looking supernodal factorization of the panels, and their solves."""

from typing import NamedTuple

from treekkt.factor.supernodal.layout import (
    WIDEST_PANEL,
    Layout,
    NewValues,
    Numbers,
    Panels,
    Report,
    Workspace,
)
from treekkt.factor.supernodal.top_matrix import assemble
from treekkt.factor.supernodal.values import settle_pivot
from treekkt.runtime.atomics import increment, wait_for
from treekkt.runtime.blas import Dense, gemm
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s
from treekkt.runtime.kernels import inline, routine

_INNER_BLOCK = 8


class _Panel(NamedTuple):
    """Entry (i, j) is ``values[i + j * height]``, and lies in the row ``rows[i]``."""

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
    """Subtract ``L1 D L2'`` entry by entry, for a source of one or two columns."""
    first = source.values[at:]
    second = first[source.height :] if source.width > 1 else first
    pivot, other = source.values[0], source.values[source.height + 1] if source.width > 1 else 0.0
    for column in range(columns):
        target, scale, scale2 = (
            panel.values[relative[column] * panel.height :],
            pivot * first[column],
            other * second[column],
        )
        for row in range(column, relative.size):
            target[relative[row]] -= scale * first[row] + scale2 * second[row]


@routine
def factor_panel(layout: Layout, numbers: Numbers, number: int, new: NewValues, space: Workspace, done: Int64s) -> None:
    """Assemble, update and factor one panel, and set its flag in `done`.

    It waits for each source just before it needs it, so the panels of one large front overlap on several threads. Its
    updates come in a fixed order, which makes the result independent of the threads.
    """
    top, slots, panels = layout.top, layout.slots, layout.panels
    panel, local, room = _panel(panels, numbers, number), space.integers, space.integers[top.number.size :]
    diagonal, scaled, buffer = (
        numbers.top_diagonal[panels.first[number] :],
        space.floats,
        space.floats[WIDEST_PANEL * WIDEST_PANEL :],
    )

    # 1. F = the panel's columns of K, and what the short columns deliver.
    assemble(top, numbers, layout.short.place_start.size - 1 + number, panel.values, new, space.report[0])
    for at in range(panel.width):
        panel.values[at * (panel.height + 1)] += diagonal[at]
    for at in range(panel.height):
        local[panel.rows[at]] = at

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
        if depth <= 2:
            _subtract_directly(panel, relative, inside, source, at)
        elif relative[count - 1] - relative[0] == count - 1:  # The rows are consecutive in the panel too.
            corner = Dense(panel.values[relative[0] * (panel.height + 1) :], panel.height)
            _subtract_product(source, at, (count, inside, depth), scaled, 1.0, corner)
        else:
            _subtract_product(source, at, (count, inside, depth), scaled, 0.0, Dense(buffer, count))
            _extend_add(panel, relative, inside, buffer, False)

    # 3. F = L D L'
    if number < panels.active:
        _factor_dense(panel, diagonal, panel.rows, new, scaled, space.report[0])
    increment(done, number)


@routine
def forward_panels(panels: Panels, numbers: Numbers, y: Floats, work: Floats) -> None:
    """``y = D^-1 L^-1 y``"""
    for number in range(panels.active):
        values, rows, height, width = _panel(panels, numbers, number)
        at = 0
        while at < height:
            work[at], at = y[rows[at]], at + 1
        # y[j + 1:] -= L[j + 1:, j] y[j], and then y[j] /= D[j]; for four columns in one pass.
        for column in range(0, width - 3, 4):
            a, w = values[column * (height + 1) :], work[column:]
            b, c, d = a[height:], a[2 * height :], a[3 * height :]
            p = w[0]
            q = w[1] - a[1] * p
            r = w[2] - a[2] * p - b[2] * q
            s = w[3] - a[3] * p - b[3] * q - c[3] * r
            w[0], w[1], w[2], w[3] = p / a[0], q / b[1], r / c[2], s / d[3]
            for row in range(4, height - column):
                w[row] -= (a[row] * p + b[row] * q) + (c[row] * r + d[row] * s)
        for column in range(width - width % 4, width):
            a, w = values[column * (height + 1) :], work[column:]
            p, w[0] = w[0], w[0] / a[0]
            for row in range(1, height - column):
                w[row] -= a[row] * p
        while at > 0:
            y[rows[at - 1]], at = work[at - 1], at - 1


@routine
def backward_panels(panels: Panels, numbers: Numbers, x: Floats, work: Floats) -> None:
    """``x = L'^-1 x``"""
    for number in range(panels.active - 1, -1, -1):
        values, rows, height, width = _panel(panels, numbers, number)
        at = 0
        while at < height:
            work[at], at = x[rows[at]], at + 1
        # x[j] -= L[j + 1:, j]' x[j + 1:]; for four columns in one pass.
        for column in range(width - 1, width - width % 4 - 1, -1):
            a, w, p = values[column * (height + 1) :], work[column:], 0.0
            for row in range(1, height - column):
                p += a[row] * w[row]
            x[rows[column]] = w[0] = w[0] - p
        for column in range(width - width % 4 - 4, -1, -4):
            a, w, p, q, r, s = values[column * (height + 1) :], work[column:], 0.0, 0.0, 0.0, 0.0
            b, c, d = a[height:], a[2 * height :], a[3 * height :]
            for row in range(4, height - column):
                p, q, r, s = p + a[row] * w[row], q + b[row] * w[row], r + c[row] * w[row], s + d[row] * w[row]
            x[rows[column + 3]] = w[3] = w[3] - s
            x[rows[column + 2]] = w[2] = w[2] - r - c[3] * w[3]
            x[rows[column + 1]] = w[1] = w[1] - q - b[3] * w[3] - b[2] * w[2]
            x[rows[column]] = w[0] = w[0] - p - a[3] * w[3] - a[2] * w[2] - a[1] * w[1]
