import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from known_verdicts import FAMILIES
from rounding_cases import one_node
from support import assert_certificate, random_problem, seeds
from treekkt import Problem, ScenarioTree, solve
from treekkt.solver_base.certificates import farkas_proof, improving_ray
from treekkt.solver_base.stopping import StoppingCriterion

every_method = pytest.mark.parametrize("method", ["ipm", "splitting", "benders"])


@every_method
@pytest.mark.parametrize("family", FAMILIES)
@given(seed=seeds)
def test_no_verdict_contradicts_the_known_one(method, family, seed):
    problem, status, objective, size = family(seed)
    result = solve(problem, method, max_iterations=500)
    if method == "ipm":
        assert result.status == status
    if result.status in ("optimal", "almost_optimal"):
        accuracy = (1e-6 if method == "ipm" else 1e-4) * (1 if result.status == "optimal" else 100)
        assert status == "optimal" and abs(result.objective - objective) <= accuracy * (abs(objective) + size)
    elif result.status in ("infeasible", "unbounded"):
        assert result.status == status
        assert_certificate(result)
    assert bool(result.message) == (result.status != "optimal")


@every_method
def test_a_large_unrelated_row_hides_no_contradiction(method):
    matrix = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    result = solve(one_node(matrix, cost=1, row_lower=[2, -np.inf, 1e7], row_upper=[np.inf, 1, 1e7]), method)
    assert result.status == "infeasible" and "row r0_0" in result.message and "row r0_1" in result.message
    assert_certificate(result)


@every_method
def test_a_large_unrelated_row_hides_no_violation(method):
    result = solve(
        one_node([[1, 1, 0], [0, 0, 1]], cost=[1, 1, 0], row_lower=[2, 1e7], row_upper=[np.inf, 1e7]), method
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(2, rel=1e-5))


@every_method
@pytest.mark.parametrize("coefficient", [1e-7, 1e-11])
def test_an_optimum_far_away_is_not_called_unbounded(method, coefficient):
    data = {"cost": [-1, 2 / coefficient], "row_lower": -1}
    result = solve(Problem(ScenarioTree([-1, 0]), [[-coefficient, 1]], [0, 1], [1], **data), method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1 / coefficient, rel=1e-5))


@pytest.mark.parametrize("bound", [1e6, 1e12, 1e18])
def test_a_large_bound_can_be_active(bound):
    result = solve(one_node([[1, -1, 0], [0, 0, 1]], cost=[0, -1, 1], upper=[bound, np.inf, 5], row_lower=[0, 1]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(1 - bound, rel=1e-8))


def test_what_rounding_has_left_of_a_zero_counts_as_zero():
    rows = {"row_lower": [0.3 - 0.1 - 0.2, 1], "row_upper": [0.3 - 0.1 - 0.2, np.inf]}
    result = solve(one_node([[1, 1, 0], [0, 1, 1]], cost=1, **rows))
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


def test_what_only_comes_near_the_tolerance_is_not_called_optimal():
    class Frail:
        """Gives up near the end, as a factorization may."""

        def __init__(self, kkt):
            self.matrix, self.left = kkt.matrix.toarray(), 4

        def factor(self, _values, diagonal):
            self.inverse = np.linalg.inv(self.matrix + np.diag(diagonal))
            self.left -= 1
            return self.left >= 0

        def solve(self, right, out):
            out[:] = self.inverse @ right

    problem = one_node([[1, 2], [3, 1]], cost=-1, row_upper=[4, 6])
    failed = solve(problem, kkt_solver=Frail, tolerance=1e-15)
    near = solve(problem, kkt_solver=Frail, tolerance=failed.details["gap"] / 30)
    assert (failed.status, near.status) == ("numerical_failure", "almost_optimal")
    for result in (failed, near):
        assert "gap is still" in result.message and result.objective == pytest.approx(-2.8, rel=1e-3)


@given(seeds)
def test_nothing_passes_as_a_certificate_for_a_problem_with_an_optimum(seed):
    criterion, rng = StoppingCriterion(treekkt.build_equivalent(random_problem(seed))), np.random.default_rng(seed)
    for _ in range(20):
        pair = rng.normal(size=criterion.size) * (rng.random(criterion.size) < rng.random())
        assert (
            farkas_proof(criterion, pair[criterion.width :])
            is None
            is improving_ray(criterion, pair[: criterion.width])
        )


@given(seeds)
def test_benders_gives_multipliers_that_prove_its_optimum(seed):
    problem = random_problem(seed, global_rows=0, maximize=False)
    result = solve(problem, "benders")
    multiplier = np.r_[problem.cost - problem.matrix.T @ result.y, result.y]
    bound = np.where(multiplier > 0, np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper])
    active = np.abs(multiplier) > 1e-7
    assert problem.offset + multiplier[active] @ bound[active] == pytest.approx(result.objective, rel=1e-4, abs=1e-5)


def test_labels_do_not_slow_a_cvar_portfolio():
    days, assets = 4000, 15
    returns = 0.0005 + 0.01 * np.random.default_rng(0).standard_t(4, (days, assets))
    rows = sp.block_array([[np.ones((1, assets)), None, None], [returns, np.ones((days, 1)), sp.eye_array(days)]])
    matrix = sp.vstack([rows, sp.eye_array(assets + 1 + days).tocsr()[np.r_[:assets, assets + 1 : assets + 1 + days]]])
    data = {"cost": np.r_[np.zeros(assets), 1, np.full(days, 20 / days)], "lower": -np.inf}
    data |= {"row_lower": np.eye(1, matrix.shape[0])[0], "row_upper": np.r_[1, np.full(matrix.shape[0] - 1, np.inf)]}
    leaves = 1 + np.arange(days)
    labels = np.r_[np.zeros(assets + 1), leaves], np.r_[0, leaves, np.zeros(assets), leaves]
    labelled, plain = (
        solve(Problem(ScenarioTree.from_branching([days]), matrix, *labels, **data)),
        solve(one_node(matrix, **data)),
    )
    assert (
        labelled.objective == pytest.approx(plain.objective, rel=1e-7) and labelled.iterations <= 1.5 * plain.iterations
    )
