"""Large numbers excuse no fault, and rounding is none."""

import numpy as np
import pytest
from hypothesis import given

import treekkt
from rounding_cases import ROUNDING_FAMILIES, one_node, shifted_far
from support import assert_certificate, piqp_objective, seeds
from treekkt import solve
from treekkt.solver_base.stopping import StoppingCriterion


@pytest.mark.parametrize("method", ["ipm", "splitting", "benders"])
@pytest.mark.parametrize("family", ROUNDING_FAMILIES)
@given(seed=seeds)
def test_no_verdict_contradicts_the_known_one(method, family, seed):
    problem, status, objective, size = family(seed)
    result = solve(problem, method, max_iterations=300)
    assert result.problem is problem
    if method == "ipm" or result.status in ("optimal", "infeasible", "unbounded"):
        assert result.status == status
    if result.status == "optimal":
        assert abs(result.objective - objective) <= (1e-6 if method == "ipm" else 1e-4) * (abs(objective) + size)
    elif result.status == "infeasible":
        assert_certificate(result)


@given(seeds)
def test_rows_near_a_billion_are_met_to_the_third_decimal(seed):
    problem, status, _, _ = shifted_far(seed)
    activity = problem.matrix @ solve(problem).x
    assert status != "optimal" or np.abs(activity - activity.clip(problem.row_lower, problem.row_upper)).max() < 1e-3


def test_huge_multipliers_do_not_pass_on_their_rounding_errors():
    problem = one_node([[1, 1], [1, 1]], cost=[1, 2], row_lower=1, row_upper=1)
    criterion = StoppingCriterion(treekkt.build_equivalent(problem))
    assert criterion(np.array([1.0, 0]), np.array([1e3 + 1, -1e3]), 1e-8).error <= 1e-8
    assert criterion(np.array([0.0, 1]), np.array([1e18, -1e18]), 1e-8).error > 1e-6


def test_a_residue_is_removed_only_where_it_does_harm():
    alone = solve(one_node([[1, 1]], cost=1, row_upper=-4e-12))
    assert (alone.status, alone.details["rounded_bounds"]) == ("optimal", 1)
    meant = solve(one_node([[1, 0], [0, 1]], cost=[1e12, 1], row_lower=[1e-10, 1]))
    assert meant.objective == pytest.approx(101) and "rounded_bounds" not in meant.details
    assert solve(one_node([[1, 1], [1, 1]], row_lower=[5e-12, 0], row_upper=[np.inf, 3e-12])).status == "infeasible"
    assert "0.3000001 above its upper bound 0.3" in solve(one_node([[1]], lower=0.3000001, upper=0.3)).message


@given(seeds)
def test_a_covariance_in_single_precision_is_solved(seed):
    rng = np.random.default_rng(seed)
    assets = rng.choice([8, 20, 60])
    root = rng.normal(0, 0.01, (rng.integers(1, assets // 2), assets))
    single = root.astype(np.float32)
    rounded = (single.T @ single if seed % 2 else (root.T @ root).astype(np.float32)).astype(float)
    data = {"cost": -rng.uniform(0, 1e-3, assets) * (seed % 3 > 0), "row_lower": 1, "row_upper": 1}
    result = solve(one_node(np.ones((1, assets)), hessian=rounded, **data))
    exact = piqp_objective(one_node(np.ones((1, assets)), hessian=root.T @ root, **data))
    assert (result.status, result.objective) == ("optimal", pytest.approx(exact, abs=1e-8))
    assert result.objective == pytest.approx(data["cost"] @ result.x + result.x @ rounded @ result.x / 2, abs=1e-15)
    with pytest.raises(treekkt.InputError, match="nonconvex"):
        solve(one_node(np.ones((1, assets)), hessian=rounded - 1e-3 * np.diag(rounded.diagonal()), **data))
