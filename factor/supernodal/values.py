"""What all kernels do with single values: measure them, and settle a pivot."""

import math

from treekkt.factor.backend import Regularization
from treekkt.factor.supernodal.layout import Report
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import routine
from treekkt.runtime.vectors import float_bits


@routine
def largest_bits(values: Floats, so_far: int) -> int:
    """Return the largest of `so_far` and the magnitudes of `values`, as `float_bits`."""
    for at in range(values.size):
        so_far = max(so_far, float_bits(abs(values[at])))
    return so_far


@routine
def settle_pivot(pivot: float, diagonal: float, fallback: int, rule: Regularization, report: Report) -> float:
    """Return the pivot after regularization.

    It must have the sign of the matrix's `diagonal`, or `fallback` if that is zero.
    """
    direction = float(fallback) if diagonal == 0 else math.copysign(1.0, diagonal)
    if rule.keeps_signs and abs(pivot) > rule.threshold:
        direction = math.copysign(1.0, pivot)
    size = direction * pivot + rule.static
    if not size > rule.threshold:
        # Mirroring a pivot of the wrong sign keeps L smaller than a fixed tiny one would.
        size = max(abs(size), rule.replacement) if rule.replacement > 0 and not math.isnan(size) else math.nan
        report.regularized += 1
    if not size < math.inf:
        report.broken += 1
    return direction * size
