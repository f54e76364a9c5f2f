"""The matrix's values in the top: loading them into its pieces, and the residual."""

from treekkt.factor.supernodal.layout import Layout, NewValues, Numbers, Report, Residual, Top
from treekkt.factor.supernodal.values import largest_bits
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import inline, routine
from treekkt.runtime.vectors import bits_float, float_bits


@routine
def assemble(top: Top, numbers: Numbers, piece: int, values: Floats, new: NewValues, report: Report) -> None:
    """Set a piece's `values` to the matrix's entries below the diagonal, plus what earlier tasks deliver.

    The diagonal goes to `top_diagonal` alone. This also notes the largest magnitude, and if any entry differs from its
    mirror image.
    """
    first = top.first[piece]
    end = top.first[piece + 1]
    data = new.data
    diagonal = numbers.top_diagonal
    places = top.original if new.diagonal_only else top.diagonal
    for column in range(first, end):
        diagonal[column] = data[places[column]] if places[column] >= 0 else 0.0
    report.matrix_norm = largest_bits(diagonal[first:end], report.matrix_norm)

    for at in range(values.size):
        values[at] = 0.0
    place, mirror = top.entries
    matrix = numbers.top_matrix
    target = top.entry_target
    at = top.entry_start[piece]
    end = top.entry_start[piece + 1]
    different = False
    while at < end and new.diagonal_only:
        values[target[at]] = matrix[at]
        at += 1
    while at < end and mirror.size == 0:
        values[target[at]] = matrix[at] = data[place[at]]
        at += 1
    while at < end:
        values[target[at]] = matrix[at] = value = data[place[at]]
        different = different | (value != data[mirror[at]])
        at += 1
    report.asymmetric |= different
    report.matrix_norm = largest_bits(matrix[top.entry_start[piece] : end], report.matrix_norm)

    for at in range(top.delivery_start[piece], top.delivery_start[piece + 1]):
        values[top.delivery_target[at]] += numbers.short_factor[top.delivery_source[at]]


@routine
def add_slots(layout: Layout, numbers: Numbers, vector: Floats) -> None:
    """Add to the top of a `vector` (n) what the batches have left for it."""
    rows = layout.slots.rows
    for at in range(rows.size):
        vector[rows[at]] += numbers.slot_vector[at]


@inline
def _with_bits(value: float, bits: int) -> float:
    return bits_float(float_bits(value) | bits)


@inline
def _subtract_entries(top: Top, matrix: Floats, x: Floats, out: Floats, bits: int) -> None:
    """Subtract the top's entries off the diagonal, times x, from `out`.

    An entry below the diagonal counts for its row and, mirrored, for its column.
    """
    for at in range(matrix.size):
        entry = _with_bits(matrix[at], bits)
        row = top.entry_row[at]
        column = top.entry_column[at]
        by_column = entry * _with_bits(x[column], bits)
        by_row = entry * _with_bits(x[row], bits)
        out[row] -= by_column
        out[column] -= by_row


@routine
def residual_of_top(layout: Layout, numbers: Numbers, system: Residual, report: Report) -> None:
    """``out = right - K x`` for the top, once the batches have left their parts in the slots."""
    top = layout.top
    x, right, out, bits = system
    index = layout.top.ascending
    at = largest_x = largest_right = largest_out = 0
    while at < index.size:
        own = index[at]
        at += 1
        largest_x = max(largest_x, float_bits(abs(x[own])))
        largest_right = max(largest_right, float_bits(abs(right[own])))
        out[own] = right[own] - _with_bits(numbers.top_diagonal[top.number[own]], bits) * _with_bits(x[own], bits)
    add_slots(layout, numbers, out)
    if bits:
        _subtract_entries(top, numbers.top_matrix, x, out, bits)
    else:
        _subtract_entries(top, numbers.top_matrix, x, out, 0)
    if index.size == out.size:
        largest_out = largest_bits(out, 0)
    while at > 0 and index.size < out.size:
        largest_out = max(largest_out, float_bits(abs(out[index[at - 1]])))
        at -= 1
    report.solution_norm = max(report.solution_norm, largest_x)
    report.right_norm = max(report.right_norm, largest_right)
    report.residual_norm = max(report.residual_norm, largest_out)
