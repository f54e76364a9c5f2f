"""Left-looking supernodal factorization of the panels, and their solves."""

from typing import NamedTuple

from treekkt.factor.supernodal.dense_product import Destination, Multiplicand, subtract_product
from treekkt.factor.supernodal.layout import (
    Layout,
    NewValues,
    Numbers,
    Panels,
    Workspace,
)
from treekkt.factor.supernodal.top_matrix import assemble
from treekkt.factor.supernodal.values import settle_pivot
from treekkt.runtime.atomics import increment, wait_for
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s
from treekkt.runtime.kernels import as_written, inline, routine

_INNER_BLOCK = 6


class _Panel(NamedTuple):
    """One dense supernode. Entry (i, j) is ``values[i + j * height]``, and lies in the row ``rows[i]``."""

    values: Floats
    rows: Int32s
    height: int
    width: int


@inline
def _panel(panels: Panels, numbers: Numbers, number: int) -> _Panel:
    rows = panels.rows[panels.row_start[number] : panels.row_start[number + 1]]
    values = numbers.panel_factor[panels.factor_start[number] :]
    return _Panel(values, rows, rows.size, panels.first[number + 1] - panels.first[number])


@inline
def _update(panel: _Panel, relative: Int32s, columns: int, source: _Panel, at: int, space: Workspace) -> None:
    """Subtract ``L D L'`` of the source's rows from `at` on, which are the panel's rows `relative`."""
    starts = space.integers[space.integers.size - columns :]
    for column in range(columns):
        starts[column] = relative[column] * panel.height
    below = source.values[at:]
    factors = Multiplicand(below, below, source.height, source.values, source.height + 1, source.width)
    subtract_product(factors, Destination(panel.values, relative, starts), space.floats)


@as_written
@inline
def _scale(values: Floats, factor: float) -> None:
    """Multiply `values` by `factor`.

    If it might regroup, the compiler would turn each product with an inverse back into a division.
    """
    for at in range(values.size):
        values[at] *= factor


@routine
def _factor_dense(panel: _Panel, diagonal: Floats, new: NewValues, relative: Int32s, space: Workspace) -> None:
    """Factor a panel in place by a blocked LDL'.

    Per column, `diagonal` has the matrix's entry. `relative` is room for the rows.
    """
    values, index, height, width = panel
    for row in range(height):
        relative[row] = row
    for begin in range(0, width, _INNER_BLOCK):
        end = min(begin + _INNER_BLOCK, width)
        if begin:  # Update this block of columns by all earlier ones.
            _update(panel, relative[begin:height], end - begin, _Panel(values, index, height, begin), begin, space)
        for column in range(begin, end):
            # w = K[j:, j] - L[j:, begin:j] D L[j, begin:j]'
            target = values[column * (height + 1) :]
            for earlier in range(begin, column):
                source = values[earlier * height + column :]
                scale = source[0] * values[earlier * (height + 1)]
                for row in range(height - column):
                    target[row] -= scale * source[row]
            # D[j] = w[j], regularized, and L[j:, j] = w / D[j]
            pivot = settle_pivot(target[0], diagonal[column], new.signs[index[column]], new.rule, space.report[0])
            _scale(target[: height - column], 1 / pivot)
            target[0] = pivot


@inline
def _localize(rows: Int32s, local: Int32s, width: int, relative: Int32s) -> int:
    """Put the target's positions of `rows` into `relative`. Return how many are among its own columns."""
    inside = 0
    for at in range(rows.size):
        relative[at] = local[rows[at]]
        inside += relative[at] < width
    return inside


@inline
def _extend_add(panel: _Panel, relative: Int32s, columns: int, triangle: Floats) -> None:
    """Add the first `columns` of a packed triangle to the panel, at the rows and columns `relative`."""
    count = relative.size
    start = 0
    for column in range(columns):
        target = panel.values[relative[column] * panel.height :]
        for row in range(column, count):
            target[relative[row]] += triangle[start + row]
        start += count - column - 1


@routine
def factor_panel(layout: Layout, numbers: Numbers, number: int, new: NewValues, space: Workspace, done: Int64s) -> None:
    """Assemble, update and factor one panel, and set its flag in `done`.

    It waits for each source just before it needs it, so the panels of one large front overlap on several threads. Its
    updates come in a fixed order, which makes the result independent of the threads.
    """
    top, slots, panels = layout.top, layout.slots, layout.panels
    panel = _panel(panels, numbers, number)
    local = space.integers
    room = space.integers[top.number.size :]
    diagonal = numbers.top_diagonal[panels.first[number] :]
    values = panel.values[: panel.height * panel.width]

    # 1. F = the panel's columns of K, and what the short columns deliver.
    assemble(top, numbers, layout.short.place_start.size - 1 + number, values, new, space.report[0])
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
            _extend_add(panel, room[: rows.size - at], inside, block)
            continue
        source = _panel(panels, numbers, origin)
        inside = _localize(source.rows[at:], local, panel.width, room)
        relative = room[: source.height - at]
        wait_for(done, origin, 1)
        _update(panel, relative, inside, source, at, space)

    # 3. F = L D L'
    if number < panels.active:
        _factor_dense(panel, diagonal, new, room, space)
    increment(done, number)


@routine
def forward_panels(panels: Panels, numbers: Numbers, y: Floats, work: Floats) -> None:
    """``y = D^-1 L^-1 y``"""
    for number in range(panels.active):
        values, rows, height, width = _panel(panels, numbers, number)
        at = 0
        while at < height:
            work[at] = y[rows[at]]
            at += 1
        # y[j + 1:] -= L[j + 1:, j] y[j], and then y[j] /= D[j]; for four columns in one pass.
        for column in range(0, width - 3, 4):
            a = values[column * (height + 1) :]
            w = work[column:]
            b = a[height:]
            c = a[2 * height :]
            d = a[3 * height :]
            p = w[0]
            q = w[1] - a[1] * p
            r = w[2] - a[2] * p - b[2] * q
            s = w[3] - a[3] * p - b[3] * q - c[3] * r
            w[0], w[1], w[2], w[3] = p / a[0], q / b[1], r / c[2], s / d[3]
            for row in range(4, height - column):
                w[row] -= (a[row] * p + b[row] * q) + (c[row] * r + d[row] * s)
        for column in range(width - width % 4, width):
            a = values[column * (height + 1) :]
            w = work[column:]
            p = w[0]
            w[0] = w[0] / a[0]
            for row in range(1, height - column):
                w[row] -= a[row] * p
        while at > 0:
            y[rows[at - 1]] = work[at - 1]
            at -= 1


@routine
def backward_panels(panels: Panels, numbers: Numbers, x: Floats, work: Floats) -> None:
    """``x = L'^-1 x``"""
    for number in range(panels.active - 1, -1, -1):
        values, rows, height, width = _panel(panels, numbers, number)
        at = 0
        while at < height:
            work[at] = x[rows[at]]
            at += 1
        # x[j] -= L[j + 1:, j]' x[j + 1:]; for four columns in one pass.
        for column in range(width - 1, width - width % 4 - 1, -1):
            a = values[column * (height + 1) :]
            w = work[column:]
            p = 0.0
            for row in range(1, height - column):
                p += a[row] * w[row]
            x[rows[column]] = w[0] = w[0] - p
        for column in range(width - width % 4 - 4, -1, -4):
            a = values[column * (height + 1) :]
            w = work[column:]
            p = 0.0
            q = 0.0
            r = 0.0
            s = 0.0
            b = a[height:]
            c = a[2 * height :]
            d = a[3 * height :]
            for row in range(4, height - column):
                p += a[row] * w[row]
                q += b[row] * w[row]
                r += c[row] * w[row]
                s += d[row] * w[row]
            x[rows[column + 3]] = w[3] = w[3] - s
            x[rows[column + 2]] = w[2] = w[2] - r - c[3] * w[3]
            x[rows[column + 1]] = w[1] = w[1] - q - b[3] * w[3] - b[2] * w[2]
            x[rows[column]] = w[0] = w[0] - p - a[3] * w[3] - a[2] * w[2] - a[1] * w[1]
