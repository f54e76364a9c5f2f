from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

from support import seeds
from treekkt.runtime.compensated import Sums, add_product, dot


@given(seeds)
def test_terms_that_cancel_leave_their_sum_intact(seed):
    """A compiler that reassociated the sums would lose every digit here."""
    rng = np.random.default_rng(seed)
    one, other = rng.normal(size=(2, 200)) * 1e8
    one[-1], other[-1] = 1, -(one[:-1] @ other[:-1])
    right = float(sum(Fraction(a) * Fraction(b) for a, b in zip(one, other, strict=True)))
    assert sum(dot(one, other)) == pytest.approx(right, abs=1e-4)
    for transposed in (False, True):
        add_product(
            sums := Sums(*np.zeros((3, 1))), sp.csr_array(one[:, None] if transposed else one[None]), other, transposed
        )
        assert sums.high + sums.low == pytest.approx(right, abs=1e-4)
        assert sums.terms == pytest.approx(abs(one) @ abs(other))
