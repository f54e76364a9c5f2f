from dataclasses import replace

import highspy
import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import (
    INSTANCES,
    assert_bounds_enclose_and_meet,
    highs,
    instances,
    made_infeasible,
    random_problem,
    read_instance,
    seeds,
)
from treekkt import InputError, RecombiningProblem, RecombiningTree, ScenarioTree, Stage, Subtree, solve
from treekkt.decomposition.thinning import thin


@given(seeds)
def test_ordinary_trees_agree_with_highs(seed):
    plain = random_problem(seed, global_rows=0)
    for problem in (
        plain,
        made_infeasible(random_problem(seed, global_rows=0), seed),
        random_problem(seed, global_rows=0, bounded=False),
    ):
        result, (status, objective) = solve(problem, "benders"), highs(problem)
        assert result.status == status
        if status == "optimal":
            assert result.objective == pytest.approx(objective, rel=1e-5, abs=1e-6)
            assert problem.cost @ result.x + problem.offset == pytest.approx(result.objective)
            assert np.all(problem.matrix @ result.x <= problem.row_upper + 1e-6)


@pytest.mark.parametrize("name", instances(largest=5000))
def test_public_problems(name):
    assert solve(read_instance(name), "benders").objective == pytest.approx(INSTANCES[name]["objective"], rel=2e-6)


def inventory(seed, capacity=3.0):
    """Demand can exceed what a stage makes, so stock must be built ahead: that takes feasibility cuts."""
    demand = np.random.default_rng(seed).uniform(1, 4, (200, 6))
    demand[:, :2] = 1
    tree = RecombiningTree.from_paths(demand, [1, 2, 2, 1, 2, 2], [2, 4], subtrees=2, seed=seed)

    def stage(t, values):
        rows = {"matrix": [[1, -1]], "ancestors": {1: [[0, 1]]} if t else {}, "row_lower": values, "row_upper": values}
        return Stage(cost=[1 + t % 3, 1.5], upper=[capacity, 10], **rows)

    return RecombiningProblem(tree, stage)


@given(seeds)
def test_the_bounds_enclose_the_unrolled_optimum_at_every_iteration(seed):
    problem = inventory(seed)
    assert assert_bounds_enclose_and_meet(problem, highs(problem.unroll())[1]).details["feasibility_cuts"] > 0


@pytest.mark.parametrize("options", [{"upper_bounds": False}, {"share_cuts": False}, {"rho": 0}, {"method": "ipm"}])
def test_the_variants_agree(options):
    assert solve(inventory(1), **options).objective == pytest.approx(solve(inventory(1)).objective, rel=3e-6)


def test_an_infeasible_recombining_problem():
    assert solve(inventory(0, capacity=1.5)).status == "infeasible"


def test_the_power_model_and_its_rough_phase():
    problem = treekkt.generate("power", [3, 1])
    optimum, rough = solve(problem, "ipm").objective, solve(problem, rho=1, final_rho=1)
    assert rough.status == "resolution_limit" and rough.details["master_problems"] == 3
    assert rough.details["lower_bound"] <= optimum <= rough.details["upper_bound"]
    assert solve(problem, tolerance=1e-5).objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(("subtrees", "nodes"), [(1, 924), (2, 1716), (4, 3300), (8, 6468)])
def test_a_week_has_the_published_node_counts(subtrees, nodes):
    problem = treekkt.generate("power", [7, subtrees])
    assert (problem.tree.num_nodes, problem.tree.num_unrolled_nodes) == (nodes, 39_546_276)
    with pytest.raises(treekkt.TooLargeError, match="39,546,276"):
        problem.unroll()


def test_generation_keeps_the_mean_and_follows_the_history():
    paths = np.random.default_rng(0).normal(size=(500, 1)) + np.zeros(4)
    first, second = RecombiningTree.from_paths(paths, [2, 1, 1, 1], [2], subtrees=2).periods
    assert first[0].tree.probability[:2] @ first[0].values[:2, 0] == pytest.approx(paths.mean())
    for leaf, successor in zip(first[0].tree.leaves, first[0].successor, strict=True):
        assert np.sign(first[0].values[leaf, 0]) == np.sign(second[successor].values[0, 0])


@given(seeds)
def test_thinning_covers_every_point(seed):
    generator = np.random.default_rng(seed)
    points, chances = generator.random((60, 2)), generator.random(60)
    kept = thin(points, chances, 0.2, 60, generator)
    assert kept.min() >= 0 and len(set(kept)) < 25 and np.abs(points - points[kept]).max() <= 0.2
    counts = [len(set(thin(points, chances, rho, most, generator)) - {-1}) for rho, most in ((0, 60), (1, 60), (0, 7))]
    assert counts == [60, 1, 7]


def test_the_sample_follows_the_probabilities():
    generator, chances = np.random.default_rng(0), np.array([0.7, 0.2, 0.1, 0.0])
    drawn = [thin(np.eye(4), chances, 0, 1, generator).max() for _ in range(3000)]
    assert np.bincount(drawn, minlength=4) / 3000 == pytest.approx(chances, abs=0.03)


def test_threads_change_nothing():
    one, two = (solve(treekkt.generate("power", [3, 2]), tolerance=1e-3, threads=threads) for threads in (1, 2))
    assert one.status == "optimal" and np.array_equal(one.x, two.x)
    assert [(line.bound, line.objective) for line in one.history] == [(at.bound, at.objective) for at in two.history]


def test_what_does_not_fit_is_named():
    with pytest.raises(InputError, match="linear problem without global rows"):
        solve(treekkt.generate("mean-variance", [2]), "benders")
    with pytest.raises(InputError, match="successor"):
        RecombiningTree([[Subtree(ScenarioTree([-1]), [0.0], [1])], [Subtree(ScenarioTree([-1]), [0.0])]])


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_of_the_costs_does_not_matter(unit):
    plain = inventory(1)

    def stage(t, values):
        one = plain.stage(t, values)
        return replace(one, cost=unit * np.array(one.cost))

    result = solve(RecombiningProblem(plain.tree, stage, offset=unit))
    assert (result.status, result.objective / unit) == ("optimal", pytest.approx(solve(plain).objective + 1, rel=2e-6))


def test_the_callers_own_highs_keeps_its_choice_of_threads():
    def status_on(threads):
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", threads)
        own.addVar(0, 1)
        return own.run()

    highspy.Highs.resetGlobalScheduler(True)
    assert status_on(3) == highspy.HighsStatus.kOk
    assert solve(inventory(1)).status == "optimal"
    assert status_on(2) == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)
