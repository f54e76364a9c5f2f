"""The matrix's values in the top: loading them into its pieces, and the residual."""

from treekkt.factor.backward_error import measure_rows, with_row
from treekkt.factor.supernodal.layout import Layout, NewValues, Numbers, Report, Residual, Top
from treekkt.factor.supernodal.values import largest_bits
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import routine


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


@routine
def residual_of_top(layout: Layout, numbers: Numbers, system: Residual, report: Report) -> None:
    """Fill in the residual and the terms of the top, once the batches have left their parts in the slots."""
    top = layout.top
    x, right, out, terms = system
    index = top.ascending
    # The loops over an index are `while` loops, which are not vectorized: gathers and scatters would be slower.
    at = 0
    while at < index.size:
        row = index[at]
        term = numbers.top_diagonal[top.number[row]] * x[row]
        out[row] = right[row] - term
        terms[row] = abs(right[row]) + abs(term)
        at += 1
    for item in range(layout.slots.rows.size):
        out[layout.slots.rows[item]] += numbers.slot_vector[item]
        terms[layout.slots.rows[item]] += numbers.slot_terms[item]

    # An entry below the diagonal counts for its row and, mirrored, for its column.
    for item in range(numbers.top_matrix.size):
        row = top.entry_row[item]
        column = top.entry_column[item]
        in_row = numbers.top_matrix[item] * x[column]
        in_column = numbers.top_matrix[item] * x[row]
        out[row] -= in_row
        terms[row] += abs(in_row)
        out[column] -= in_column
        terms[column] += abs(in_column)

    bits = report.ratio, report.weighted_terms, report.weighted_right
    if index.size == out.size:
        bits = measure_rows(out, terms, x, right)
    while at > 0 and index.size < out.size:
        at -= 1
        bits = with_row(bits, out[index[at]], terms[index[at]], x[index[at]], right[index[at]])
    report.ratio, report.weighted_terms, report.weighted_right = bits
