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
    top = layout.top
    short = layout.short
    values = numbers.short_factor
    rule = new.rule
    first = top.first[task]
    end = top.first[task + 1]
    start = short.start
    places = short.places
    assemble(top, numbers, task, values[start[first] : start[end]], new, report)
    for at in range(short.outbox_start[task], short.outbox_start[task + 1]):
        values[at] = 0.0
    for column in range(first, end):
        values[start[column]] += numbers.top_diagonal[column]
    listed = short.place_start[task]
    carried_place = -1
    carried = 0.0
    for column in range(first, end):
        # 1. D[j] = w[j], regularized.
        at = start[column]
        last = start[column + 1]
        entry = numbers.top_diagonal[column]
        if at != carried_place:
            carried = values[at]
        pivot = carried + math.copysign(rule.static, entry)
        size = abs(pivot) if rule.keeps_signs else pivot * math.copysign(1.0, entry)
        if not (rule.threshold < size < math.inf and entry != 0):
            pivot = settle_pivot(carried, entry, new.signs[short.rows[at]], rule, report)
        values[at] = pivot
        inverse = 1 / pivot
        at += 1
        if at == last:
            carried_place = -1
            continue

        # 2. L[i, j] = w[i] / D[j], and entry (k, i) loses L[i, j] w[k], for k >= i. The parent's pivot comes first.
        carried_place = places[listed] + 0
        other = at + 1
        values[carried_place] = carried = values[carried_place] - values[at] * inverse * values[at]
        listed += 1
        while at < last:
            entry = values[at] * inverse
            while other < last:
                values[places[listed]] -= entry * values[other]
                listed += 1
                other += 1
            values[at] = entry
            other = at + 1
            at += 1


@routine
def forward_short_columns(short: ShortColumns, values: Floats, y: Floats) -> None:
    """``y[j + 1:] -= L[j + 1:, j] y[j]``, and then ``y[j] /= D[j]``"""
    start = short.start
    rows = short.rows
    at = 0
    carried_row = -1
    carried = 0.0
    for column in range(start.size - 1):
        known = carried
        last = start[column + 1]
        if rows[at] != carried_row:
            known = y[rows[at]]
        y[rows[at]] = known / values[at]
        at += 1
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
    start = short.start
    rows = short.rows
    carried_row = -1
    total = 0.0
    for column in range(start.size - 2, -1, -1):
        first = start[column]
        at = start[column + 1] - 1
        carried = total
        total = x[rows[first]]
        while at > first + 1:
            total -= values[at] * x[rows[at]]
            at -= 1
        if at > first:
            if rows[at] != carried_row:
                carried = x[rows[at]]
            total -= values[at] * carried
        carried_row = rows[first]
        x[rows[first]] = total
