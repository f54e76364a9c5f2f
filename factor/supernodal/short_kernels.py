"""Right-looking factorization of the short columns, and their solves.

The inner loops are `while` loops. A `for` loop would be vectorized, which is slower on so few entries. In a chain
each column waits for the one before, so that value is carried over in a register.
"""

import math

from treekkt.factor.supernodal.layout import Layout, NewValues, Numbers, Report, ShortColumns
from treekkt.factor.supernodal.top_matrix import assemble
from treekkt.factor.supernodal.values import settle_pivot
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import routine


@routine
def factor_short_columns(layout: Layout, numbers: Numbers, task: int, new: NewValues, report: Report) -> None:
    top, short, values, rule = layout.top, layout.short, numbers.short_factor, new.rule
    first, end, start, places = top.first[task], top.first[task + 1], short.start, short.places
    assemble(top, numbers, task, values[start[first] : start[end]], new, report)
    for at in range(short.outbox_start[task], short.outbox_start[task + 1]):
        values[at] = 0.0
    for column in range(first, end):
        values[start[column]] += numbers.top_diagonal[column]
    listed, carried_place, carried = short.place_start[task], -1, 0.0
    for column in range(first, end):
        # 1. D[j] = w[j], regularized.
        at, last, entry = start[column], start[column + 1], numbers.top_diagonal[column]
        if at != carried_place:
            carried = values[at]
        pivot = carried + math.copysign(rule.static, entry)
        size = abs(pivot) if rule.keeps_signs else pivot * math.copysign(1.0, entry)
        if not (rule.threshold < size < math.inf and entry != 0):
            pivot = settle_pivot(carried, entry, new.signs[short.rows[at]], rule, report)
        values[at], inverse, at = pivot, 1 / pivot, at + 1
        if at == last:
            carried_place = -1
            continue

        # 2. L[i, j] = w[i] / D[j], and entry (k, i) loses L[i, j] w[k], for k >= i. The parent's pivot comes first.
        carried_place, other = places[listed] + 0, at + 1
        values[carried_place] = carried = values[carried_place] - values[at] * inverse * values[at]
        listed += 1
        while at < last:
            entry = values[at] * inverse
            while other < last:
                values[places[listed]] -= entry * values[other]
                listed, other = listed + 1, other + 1
            values[at], at, other = entry, at + 1, at + 1


@routine
def forward_short_columns(short: ShortColumns, values: Floats, y: Floats) -> None:
    """``y[j + 1:] -= L[j + 1:, j] y[j]``, and then ``y[j] /= D[j]``"""
    start, rows, at, carried_row, carried = short.start, short.rows, 0, -1, 0.0
    for column in range(start.size - 1):
        known, last = carried, start[column + 1]
        if rows[at] != carried_row:
            known = y[rows[at]]
        y[rows[at]], at = known / values[at], at + 1
        if at < last:
            carried_row = rows[at]
            y[carried_row] = carried = y[carried_row] - known * values[at]
            at += 1
        while at < last:
            y[rows[at]] -= known * values[at]
            at += 1


@routine
def backward_short_columns(short: ShortColumns, values: Floats, x: Floats) -> None:
    """``x[j] -= L[j + 1:, j]' x[j + 1:]``"""
    start, rows, carried_row, total = short.start, short.rows, -1, 0.0
    for column in range(start.size - 2, -1, -1):
        first, at, carried = start[column], start[column + 1] - 1, total
        total = x[rows[first]]
        while at > first + 1:
            total, at = total - values[at] * x[rows[at]], at - 1
        if at > first:
            if rows[at] != carried_row:
                carried = x[rows[at]]
            total -= values[at] * carried
        x[rows[first]], carried_row = total, rows[first]
