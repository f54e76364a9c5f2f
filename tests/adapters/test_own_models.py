"""Models of Pyomo, mpi-sppy and linopy, with their trees."""

import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import highs, optional, path_to, random_tree, seeds
from treekkt import InputError, TreekktWarning

pytestmark = pytest.mark.filterwarnings("ignore:Variable .* has absent slots")


@pytest.fixture(scope="module")
def pyo():
    return optional("pyomo.environ")


def factory_data(tree, seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 9, (tree.num_nodes, 2)), rng.uniform(1, 3, (tree.num_nodes, 2))


def factory_scenario(name, tree, demand, price, curvature=0.0):
    """Two products are made and kept in stock, along the path to a leaf."""
    pyo, node_type = optional("pyomo.environ"), optional("mpisppy.scenario_tree").ScenarioNode
    model, path = pyo.ConcreteModel(name), path_to(tree, int(name.removeprefix("leaf")))
    stages = range(len(path))
    model.make, model.stock = (pyo.Var(stages, range(2), bounds=(0, None)) for _ in range(2))
    model.balance = pyo.Constraint(
        stages,
        range(2),
        rule=lambda m, t, k: m.make[t, k] - m.stock[t, k] + (m.stock[t - 1, k] if t else 0) == demand[path[t], k],
    )
    model.hours = pyo.Constraint(stages, rule=lambda m, t: m.make[t, 0] + 2 * m.make[t, 1] <= 28)
    costs = [
        sum(price[node, k] * model.make[t, k] + 0.1 * model.stock[t, k] for k in range(2))
        + curvature * model.make[t, 0] ** 2
        for t, node in enumerate(path)
    ]
    model.cost = pyo.Objective(expr=sum(costs) + 7)
    names = ["_".join(["ROOT", *map(str, path[1 : t + 1])]) for t in stages]
    model._mpisppy_probability = float(tree.probability[path[-1]])
    model._mpisppy_node_list = [
        node_type(
            names[t],
            tree.probability[node] / tree.probability[path[max(t - 1, 0)]],
            t + 1,
            costs[t],
            [model.make[t, :]],
            model,
            nonant_ef_suppl_list=[model.stock[t, :]],
            parent_name=names[t - 1] if t else None,
        )
        for t, node in enumerate(path[:-1])
    ]
    return model


def factory_by_stages(tree, demand, price, curvature=0.0):
    def stage(node):
        return treekkt.Stage(
            matrix=[[1, 0, -1, 0], [0, 1, 0, -1], [1, 2, 0, 0]],
            ancestors={1: [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]} if node else {},
            row_lower=[*demand[node], -np.inf],
            row_upper=[*demand[node], 28],
            cost=[*price[node], 0.1, 0.1],
            hessian=np.diag([2 * curvature, 0, 0, 0]),
        )

    return treekkt.Problem.from_stages(tree, [stage(node) for node in range(tree.num_nodes)], offset=7)


def from_factory(tree, demand, price, creator=factory_scenario, **more):
    data = {"tree": tree, "demand": demand, "price": price, **more}
    return treekkt.from_mpisppy([f"leaf{leaf}" for leaf in tree.leaves], creator, data)


def test_four_stages_of_mpisppy_are_the_model_that_stages_give():
    tree = treekkt.ScenarioTree.from_branching([3, 2, 4])
    data = factory_data(tree, 0)
    ours, staged = from_factory(tree, *data), factory_by_stages(tree, *data)
    assert (ours.matrix != staged.matrix).nnz == 0 and np.allclose(ours.cost, staged.cost)
    assert np.array_equal(ours.row_node, staged.row_node) and np.allclose(ours.tree.probability, tree.probability)
    result = treekkt.solve(ours)
    assert result.objective == pytest.approx(highs(staged)[1])
    assert (
        list(result.values(1)) == ["make[1,0]", "make[1,1]", "stock[1,0]", "stock[1,1]"]
        and "hours[0]" in result.duals()
    )
    measured = {(row.form, row.ordering) for row in treekkt.compare(ours).rows if row.residual is not None}
    assert {("compact", "sc"), ("compact", "ph"), ("compact", "tree"), ("expanded", "tree")} <= measured


@given(seeds)
def test_uneven_trees_with_quadratic_costs(seed):
    tree = random_tree(np.random.default_rng(seed), stages=2 + seed % 3)
    if tree.nodes_at(0).size == 1:
        data, curvature = factory_data(tree, seed), seed % 2 / 4
        ours, staged = from_factory(tree, *data, curvature=curvature), factory_by_stages(tree, *data, curvature)
        assert (ours.matrix.shape, ours.num_nonzeros) == (staged.matrix.shape, staged.num_nonzeros)
        assert treekkt.solve(ours).objective == pytest.approx(treekkt.solve(staged).objective, rel=1e-7)


def newsvendor(name, demands, change=lambda model, at: None):
    pyo, at = optional("pyomo.environ"), int(name)
    model = pyo.ConcreteModel()
    model.order, model.sell = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, demands[at]))
    model.budget = pyo.Constraint(expr=model.order <= 12)
    model.stock = pyo.Constraint(expr=model.sell <= model.order)
    model.profit = pyo.Objective(expr=3 * model.sell - model.order, sense=pyo.maximize)
    optional("mpisppy.utils.sputils").attach_root_node(model, -model.order, [model.order])
    change(model, at)
    return model


def from_newsvendor(change):
    return treekkt.from_mpisppy(["0", "1"], newsvendor, {"demands": [4, 10], "change": change})


@pytest.mark.parametrize(
    ("change", "order", "row_nodes"),
    [
        (lambda model, at: None, 10, [0, 1, 2]),
        (lambda model, at: model.budget.set_value(model.order <= 9 - at), 8, [1, 1, 2, 2]),
        (lambda model, at: model.order.setub(7 + at), 7, [0, 1, 2]),
        (lambda model, at: at and model.order.fix(5), 5, [0, 1, 2]),
        (lambda model, at: setattr(model, "_mpisppy_probability", [0.9, 0.1][at]), 4, [0, 1, 2]),
    ],
)
def test_what_one_scenario_says_of_the_first_stage_holds_for_all(pyo, change, order, row_nodes):
    problem, names = from_newsvendor(change), ["0", "1"]
    result = treekkt.solve(problem)
    assert result.values() == {"order": pytest.approx(order)} and problem.row_node.tolist() == row_nodes
    whole = optional("mpisppy.utils.sputils").create_EF(names, newsvendor, {"demands": [4, 10], "change": change})
    assert result.objective == pytest.approx(highs(treekkt.from_pyomo(whole))[1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda model, at: delattr(model, "_mpisppy_node_list"), "scenario 0 has no _mpisppy_node_list"),
        (lambda model, at: at and model.profit.set_sense(1), "one maximizes"),
        (lambda model, at: at and model._mpisppy_node_list[0].nonant_vardata_list.clear(), "ROOT has 1 non"),
        (lambda model, at: at and setattr(model, "_mpisppy_probability", 0.5), "scenario 0 has no _mpisppy_prob"),
        (lambda model, at: at and model.stock.set_value(model.sell**2 <= 1), "scenario 1: the constraint stock"),
    ],
)
def test_a_fault_names_its_scenario(change, words):
    with pytest.raises(InputError, match=words):
        from_newsvendor(change)


def test_a_pyomo_model_keeps_its_names_and_is_relaxed(pyo):
    model = newsvendor("0", [4.5])
    model.sell.domain = pyo.Integers
    with pytest.warns(TreekktWarning, match="sell: integer columns are relaxed"):
        problem = treekkt.from_pyomo(model)
    result = treekkt.solve(problem)
    assert problem.tree.num_nodes == 1 and result.values() == pytest.approx({"order": 4.5, "sell": 4.5})
    assert result.duals() == pytest.approx({"budget": 0, "stock": 1}, abs=1e-7)


def linopy_model(sense="min", scaled=False, quadratic=False):
    linopy, pd, xr = map(optional, ("linopy", "pandas", "xarray"))
    scenario, plant = pd.Index(["dry", "wet", "usual"], name="scenario"), pd.Index(["coal", "sun"], name="plant")
    model, rng, sign = linopy.Model(), np.random.default_rng(0), 1 if sense == "min" else -1
    units = {"scaling": 8.0} if scaled else {}
    size = model.add_variables(0, coords=[plant], name="size", **units)
    is_there = xr.DataArray([[True, True, True], [True, False, True]], [plant, scenario])
    power = model.add_variables(0, coords=[plant, scenario], name="power", mask=is_there)
    model.add_constraints(power <= xr.DataArray(rng.uniform(0.5, 1, (2, 3)), [plant, scenario]) * size, name="limit")
    model.add_constraints(power.sum("plant") == xr.DataArray([5, 3, 8], [scenario]), name="demand", **units)
    model.add_constraints(power.loc["coal"].sum() <= 9, name="emissions")
    cost = (xr.DataArray([2, 3.1], [plant]) * size).sum() + (xr.DataArray([0.7, 0.1], [plant]) * power).sum()
    model.add_objective(sign * (cost + 0.1 * (size * size).sum() if quadratic else cost), sense=sense, **units)
    return model


def test_a_dimension_scenario_gives_two_stages():
    problem = treekkt.from_linopy(linopy_model())
    assert problem.column_node.tolist() == [0, 0, 1, 2, 3, 1, 3] and problem.row_node[-4:].tolist() == [1, 2, 3, -1]
    assert list(treekkt.solve(problem).values(3)) == ["power[coal,usual]", "power[sun,usual]"]


@pytest.mark.parametrize("kind", [{}, {"sense": "max"}, {"scaled": True}, {"quadratic": True, "sense": "max"}], ids=str)
def test_linopy_gets_the_values_and_duals_of_highs(kind):
    if "scaled" in kind and not hasattr(optional("linopy").Variable, "solver_scaling"):
        pytest.skip("this linopy does not scale")
    ours, theirs = linopy_model(**kind), linopy_model(**kind)
    result = treekkt.solve_linopy(ours, tolerance=1e-10)
    assert theirs.solve("highs", output_flag=False) == (ours.status, ours.termination_condition) == ("ok", "optimal")
    assert ours.objective.value == pytest.approx(theirs.objective.value) == result.objective
    for name in ("size", "power"):
        assert np.allclose(ours.solution[name], theirs.solution[name], atol=1e-5, equal_nan=True)
    for name in ("demand", "emissions"):
        assert np.allclose(ours.dual[name], theirs.dual[name], atol=1e-5)


def test_linopy_gets_no_stale_values_and_no_relaxed_ones():
    model = linopy_model()
    treekkt.solve_linopy(model)
    model.add_constraints(model["size"] <= 1, name="small")
    assert treekkt.solve_linopy(model).status == model.termination_condition == "infeasible"
    assert model.status == "warning" and "solution" not in model["size"].data
    model.add_variables(binary=True, name="on")
    with pytest.raises(InputError, match="the variable on is not continuous"):
        treekkt.solve_linopy(model)
    with pytest.warns(TreekktWarning, match="on: integer columns are relaxed"):
        assert treekkt.from_linopy(model).upper[-1] == 1
    model.add_variables(1, 2, semi_continuous=True, name="unit")
    with pytest.raises(InputError, match="unit is semi-continuous"):
        treekkt.from_linopy(model)


def stochastic_network():
    network, rng = optional("pypsa").Network(), np.random.default_rng(1)
    network.set_snapshots(range(12))
    network.add("Carrier", ["AC", "gas", "wind", "battery"])
    network.add("Bus", "town", carrier="AC")
    network.add("Load", "load", bus="town", p_set=rng.uniform(50, 100, 12))
    built = {"bus": "town", "p_nom_extendable": True}
    network.add("Generator", "gas", carrier="gas", capital_cost=60, marginal_cost=30, **built)
    network.add("Generator", "wind", carrier="wind", capital_cost=150, p_max_pu=rng.uniform(0.1, 1, 12), **built)
    network.add("StorageUnit", "battery", carrier="battery", capital_cost=20, efficiency_store=0.9, **built)
    network.set_scenarios({"cheap": 0.5, "usual": 0.3, "dear": 0.2})
    for scenario, price in (("cheap", 17), ("dear", 83)):
        network.generators.loc[(scenario, "gas"), "marginal_cost"] = price
    # With like hours in two scenarios, the prices would not be unique.
    network.loads_t.p_set *= rng.uniform(0.8, 1.2, (12, 3))
    return network


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_stochastic_network_of_pypsa_gets_the_capacities_and_prices_of_highs():
    ours, theirs = stochastic_network(), stochastic_network()
    theirs.optimize(solver_name="highs", output_flag=False)
    result = treekkt.solve_linopy(ours.optimize.create_model(), tolerance=1e-10)
    ours.optimize.assign_solution()
    ours.optimize.assign_duals()
    ours.optimize.post_processing()
    assert result.problem.tree.num_scenarios == 3 and ours.objective == pytest.approx(theirs.objective)
    assert np.allclose(ours.generators.p_nom_opt, theirs.generators.p_nom_opt, atol=1e-4)
    assert np.allclose(ours.storage_units.p_nom_opt, theirs.storage_units.p_nom_opt, atol=1e-4)
    assert np.allclose(ours.buses_t.marginal_price, theirs.buses_t.marginal_price, atol=1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_stochastic_network_gets_a_vertex_and_its_conditional_prices():
    network = stochastic_network()
    model = network.optimize.create_model()
    result = treekkt.solve_linopy(model, crossover=True, probabilities=network.scenario_weightings)
    network.optimize.assign_solution()
    battery = network.storage_units_t
    assert result.details["basic"] and not ((battery.p_store > 0) & (battery.p_dispatch > 0)).any().any()
    table = result.to_pandas()
    prices = table[table.name.str.startswith("Bus-nodal_balance") & (table.node_name == "dear")]
    assert set(prices.probability) == {0.2} and np.isclose(prices.conditional_dual, 83).any()


def test_linopy_states_no_probability_unless_it_is_given():
    model = linopy_model()
    tree = treekkt.from_linopy(model).tree
    assert list(tree.names) == ["ROOT", "dry", "wet", "usual"] and not tree.has_probabilities
    given = treekkt.from_linopy(model, probabilities={"usual": 0.7, "dry": 0.2, "wet": 0.1}).tree
    assert given.has_probabilities and given.probability == pytest.approx([1, 0.2, 0.1, 0.7])


def test_nodes_of_mpisppy_keep_their_names():
    tree = treekkt.ScenarioTree.from_branching([2, 2])
    names = from_factory(tree, *factory_data(tree, 0)).tree.names
    assert names[0] == "ROOT" and names[3:] == ("leaf3", "leaf4", "leaf5", "leaf6") and len(set(names)) == 7
