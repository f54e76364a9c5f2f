"""Singular, regular and ill-conditioned matrices are told apart. Exact arithmetic decides."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from hypothesis import example, given, settings

from exact import exact_inertia, in_units, integer_matrix, singular_matrix
from support import seeds
from treekkt import NumericalError, QdldlSolver, factorize
from treekkt.factor.pivoting.matching import matching_scale


@settings(max_examples=200)
@example(3133)
@given(seeds)
def test_a_system_without_a_solution_gets_none(seed):
    rng = np.random.default_rng(seed)
    plain = singular_matrix(rng)
    matrix, units = in_units(plain, rng, 20 * (seed % 2))
    b, order = rng.normal(size=units.size), rng.permutation(units.size)
    assert exact_inertia(plain)[2]
    # A right-hand side within a hundredth of the range may pass as solvable, so this one is kept well away from it.
    null = scipy.linalg.null_space(plain, rcond=1e-11)
    b = units * (b + 0.1 * np.linalg.norm(b) * null @ np.sign(b @ null))
    for solve in (
        lambda: factorize(matrix, order).solve(b),
        lambda: factorize(matrix, order).solve(np.c_[b, b]),
        lambda: factorize(matrix, order, indefinite=True).solve(b),
        lambda: QdldlSolver(sp.csc_array(matrix), ordering=order).solve(b),
    ):
        if matrix.any():
            with pytest.raises(NumericalError, match="singular"):
                solve()


@settings(max_examples=300)
@given(seeds)
def test_units_up_to_a_trillion_change_neither_inertia_nor_solution(seed):
    rng = np.random.default_rng(seed)
    plain = integer_matrix(rng)
    (matrix, units), x = in_units(plain, rng), rng.normal(size=len(plain))
    factor = factorize(matrix, rng.permutation(x.size), indefinite=True)
    assert factor.inertia == exact_inertia(plain)
    if not factor.inertia[2]:
        assert units * factor.solve(units * (plain @ x)) == pytest.approx(x, abs=1e-9 * np.linalg.cond(plain))


@given(seeds)
def test_the_matching_scale_brings_the_largest_product_to_one(seed):
    rng = np.random.default_rng(seed)
    matrix = np.abs(in_units(integer_matrix(rng), rng)[0])
    scale = matching_scale(sp.csc_array(matrix))
    logarithms = np.log2(np.maximum(matrix * np.outer(scale, scale), 1e-300))
    if sp.csgraph.structural_rank(sp.csr_array(matrix)) == len(matrix):
        matched = logarithms[scipy.optimize.linear_sum_assignment(logarithms, maximize=True)]
        assert logarithms.max() <= 1 + 1e-9 and matched.min() >= -1 - 1e-9


@pytest.mark.parametrize("sign", [1, -1])
def test_the_message_says_whether_the_matrix_is_quasidefinite(sign):
    """Eliminating the first index swamps the second block, which is definite or, for the other sign, is not."""
    inner = 0.5 if sign > 0 else -2.0
    matrix = np.array([[-(2.0**-130), 1, 1], [1, 1, inner], [1, inner, 1]])
    words = "is quasidefinite, but too ill-conditioned" if sign > 0 else "not quasidefinite"
    with pytest.raises(NumericalError, match=words):
        factorize(matrix, "natural", dynamic_regularization=0)
    factor = factorize(matrix - np.diag([1, 0, 0]), "natural", dynamic_regularization=0)
    with pytest.raises(NumericalError, match=words):
        factor.refactor_diagonal(matrix.diagonal())
