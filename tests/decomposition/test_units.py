"""No answer depends on the units: a hydro model, restated, for the interior-point method and both Benders."""

import numpy as np
import pytest

from support import highs
from treekkt import RecombiningProblem, RecombiningTree, Stage, solve
from treekkt.decomposition import lp, passes
from treekkt.solver_base.status import Status

HONEST = Status.NUMERICAL_FAILURE, Status.ITERATION_LIMIT, Status.RESOLUTION_LIMIT, Status.ALMOST_OPTIMAL


def hydro(seed, exponent=0, penalty=1e3, maximize=False):
    """Return two reservoirs in a cascade and the unit of the objective. Thermal plants can always meet the demand.

    The columns are two each of stock, release, spill and thermal output, and then the unused shortage and deficits.
    """
    data, units = np.random.default_rng(seed), np.random.default_rng(seed + 1000)
    tree = RecombiningTree.from_paths(data.uniform(0, 4, (100, 4, 2)), [1, 2, 2, 2], [1, 2, 3], subtrees=2, seed=seed)
    column, row, (money,) = (10 ** units.uniform(-exponent, exponent, size) for size in (11, 3, 1))
    own = [
        [1, 0, 1, 0, 1, 0, 0, 0, 0, -1, 0],
        [0, 1, -1, 1, -1, 1, 0, 0, 0, 0, -1],
        [0, 0, 0.8, 1.3, 0, 0, 1, 1, 1, 0, 0],
    ]
    cost = np.array([0, 0, 0, 0, 0.01, 0.01, data.uniform(1, 3), data.uniform(5, 20), penalty, penalty, penalty])
    upper = np.array([6, 4, 3, 4, np.inf, np.inf, 3, 20, np.inf, np.inf, np.inf])
    demand = data.uniform(6, 12, 4)
    earlier = -np.eye(3, 11) * [[1], [1], [0]]

    def stage(t, inflow):
        right = np.column_stack([inflow + 2 * (t == 0), np.full(len(inflow), demand[t])]) * row
        return Stage(
            matrix=row[:, None] * own * column,
            ancestors={1: row[:, None] * earlier * column} if t else {},
            row_lower=right,
            row_upper=right,
            cost=cost * column * money * (-1 if maximize else 1),
            upper=upper / column,
        )

    return RecombiningProblem(tree, stage, maximize=maximize), money * (-1 if maximize else 1)


@pytest.mark.parametrize("route", ["ipm", "benders on the tree", "benders"])
def test_other_units_and_unused_penalties_give_the_optimum_or_an_honest_status(route):
    solved = []
    for seed in range(40):
        optimum = highs(hydro(seed)[0].unroll())[1]
        problem, money = hydro(seed, (9, 9, 4, 1.5)[seed % 4], 10.0 ** (3 + seed % 8), maximize=seed % 5 == 0)
        result = solve(problem if route == "benders" else problem.unroll(), route.split()[0])
        solved.append(result.status == "optimal")
        assert result.objective / money == pytest.approx(optimum, rel=3e-6) if solved[-1] else result.status in HONEST
    assert np.mean(solved) >= 0.9


def test_the_first_period_comes_back_in_the_users_units():
    problem, _ = hydro(0, 9)
    result = solve(problem)
    assert result.problem.matrix @ result.x == pytest.approx(result.problem.row_lower, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda one: one._replace(value=one.value + 0.5),
        lambda one: one._replace(value=one.value - 0.5),
        lambda one: one._replace(slope=one.slope / 2),
        lambda one: one._replace(value=one.value * 0.9, x=one.x * 0.9),
        lambda one: one._replace(value=one.value * 1.1, y=one.y * 1.1, slope=one.slope * 1.1),
    ],
)
def test_a_wrong_answer_of_highs_gives_no_wrong_bound(monkeypatch, spoil):
    problem, _ = hydro(1)
    optimum = highs(problem.unroll())[1]
    sound = lp.LinearProgram.solve
    monkeypatch.setattr(lp.LinearProgram, "solve", lambda self, state: spoil(sound(self, state)))
    details = solve(problem, max_iterations=30).details
    assert details["lower_bound"] <= optimum * (1 + 1e-9) and optimum * (1 - 1e-9) <= details["upper_bound"]


def test_bounds_that_cross_are_a_failure_and_are_shown_as_they_are(monkeypatch):
    sound = passes.Network.lower_bounds
    monkeypatch.setattr(passes.Network, "lower_bounds", lambda self, visit: sound(self, visit) + 10)
    result = solve(hydro(1)[0])
    assert result.status == "numerical_failure" and "has passed the upper" in result.message
    assert result.details["lower_bound"] > result.details["upper_bound"]


def test_data_that_highs_refuses_are_an_error():
    with pytest.raises(lp.NumericalError, match="refused"):
        lp.LinearProgram(0, np.array([[1e25]]), np.ones(1), (np.zeros(1), np.ones(1)), (np.zeros(1), np.ones(1)))
