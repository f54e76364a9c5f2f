"""The last resorts. Each settles problems that the strategies before it leave open.

Rounding decides on which seed a run stalls, so each test takes many and asks that some of them need the strategy.
"""

import numpy as np
import pytest
from families import compounding

import treekkt
from support import highs


def with_columns_fixed_at_an_earlier_answer(rng):
    """Return a problem whose fixed columns are off by a solver's tolerance, and its optimum without that error."""
    matrix = rng.uniform(0.5, 2, (12, 20)) * (rng.random((12, 20)) < 0.4)
    x = rng.uniform(0, 1, 20) * (rng.random(20) < 0.5)
    cost = rng.uniform(1, 2, 20)

    def fixed_at(values):
        bounds = {"lower": np.r_[values, np.zeros(8)], "upper": np.r_[values, np.full(8, np.inf)]}
        return treekkt.Problem.from_arrays(matrix, cost=cost, row_lower=matrix @ x, row_upper=matrix @ x, **bounds)

    return fixed_at(x[:12] * (1 + 3e-9 * rng.uniform(-1, 1, 12))), highs(fixed_at(x[:12]))[1]


@pytest.mark.parametrize(
    ("strategy", "family"),
    [("shifted rows", with_columns_fixed_at_an_earlier_answer), ("start further inside", compounding)],
)
def test_a_last_resort_settles_what_the_cold_start_leaves_open(strategy, family):
    settled = 0
    for seed in range(60):
        problem, optimum = family(np.random.default_rng(seed))
        result = treekkt.solve(problem)
        if f"{strategy} (settled" in result.report:
            assert "cold start (stalled" in result.report
            assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
            settled += 1
    assert settled >= 2


def test_the_report_says_what_has_turned_presolve_off():
    problem = treekkt.generate("portfolio", [2])
    own = treekkt.order(treekkt.build_kkt(problem))
    assert "Presolve: off, because an ordering of your own" in treekkt.solve(problem, ordering=own).report
    assert "Presolve: off" not in treekkt.solve(problem, ordering="min-degree").report
