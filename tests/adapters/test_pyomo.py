"""Pyomo's models, against HiGHS through Pyomo's own interface."""

import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import highs, optional, seeds


@pytest.fixture(scope="module")
def pyo():
    environ = optional("pyomo.environ")
    treekkt.register_pyomo()
    return environ


def random_model(pyo, seed):
    """Feasible and bounded, with every kind of row, constants on both sides, a block and a fixed variable."""
    rng, model = np.random.default_rng(seed), pyo.ConcreteModel()
    width, sense = int(rng.integers(4, 9)), [pyo.minimize, pyo.maximize][seed % 2]
    inside = rng.normal(size=width)
    model.x = pyo.Var(range(width), bounds=lambda _, j: (inside[j] - 1 - j, inside[j] + 2))
    model.fixed, model.unused = pyo.Var(initialize=3), pyo.Var()
    model.fixed.fix()
    model.inner = pyo.Block()
    model.inner.rows = rows = pyo.ConstraintList()
    for kind in range(5):
        a = rng.normal(size=width)
        body, value = pyo.quicksum(a[j] * model.x[j] for j in range(width)) + 2 * model.fixed, a @ inside + 6
        ranged = pyo.inequality(value - 0.3, body, value + 0.4)
        rows.add([body == value, body <= value + 0.5, body >= value - 0.5, ranged, body <= value - 99][kind])
    rows[5].deactivate()
    cost = pyo.quicksum(rng.normal() * x for x in model.x.values()) + 5 * model.fixed
    if seed % 3 == 0:
        cost += int(sense) * (sum(x**2 for x in model.x.values()) + model.x[0] * model.x[1] + (model.x[2] - 1) ** 2)
    model.cost = pyo.Objective(expr=cost, sense=sense)
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return model


def small_model(pyo):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 4))
    model.is_open = pyo.Var(domain=pyo.Binary)
    model.is_open.fix(1)
    model.demand = pyo.Param(mutable=True, initialize=6)
    model.row = pyo.Constraint(expr=model.x + model.y >= model.demand)
    model.cost = pyo.Objective(expr=3 * model.x + model.is_open * model.y)
    return model


@given(seeds)
def test_the_optimum_and_the_duals_are_those_of_highs(pyo, seed):
    if "highs" not in pyo.SolverFactory:
        pytest.skip("this Pyomo cannot give HiGHS a QP")
    found = []
    for name, options in (("treekkt", {"tolerance": 1e-10}), ("highs", {})):
        model = random_model(pyo, seed)
        pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(model, options=options))
        duals = [model.dual[row] for row in model.inner.rows.values() if row.active]
        found.append([model.cost(), *duals, *(v for x in model.x.values() for v in (x.value, model.rc[x]))])
        assert model.unused.value is None and model.fixed.value == 3
    assert found[0] == pytest.approx(found[1], abs=1e-4, rel=1e-4)


def test_results_can_be_loaded_later_as_mpi_sppy_does(pyo):
    model = small_model(pyo)
    model.dual, model.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    model.loose = pyo.Constraint(expr=model.x <= 9)
    results = pyo.SolverFactory("treekkt").solve(model, load_solutions=False, symbolic_solver_labels=True)
    assert model.x.value is None and results.solution(0).status == "optimal"
    assert results.Problem[0].Lower_bound == results.Problem[0].Upper_bound == pytest.approx(10)
    model.solutions.load_from(results)
    assert (model.x.value, model.dual[model.row], model.slack[model.loose]) == pytest.approx((2, 3, 7))
    assert not model.x.stale


def test_one_solver_follows_parameters_senses_and_new_rows(pyo):
    model, solver = small_model(pyo), pyo.SolverFactory("treekkt")
    changes = (
        lambda: None,
        lambda: model.demand.set_value(8),
        lambda: model.add_component("cap", pyo.Constraint(expr=model.x <= 7)),
        lambda: model.cost.set_sense(pyo.maximize),
        lambda: model.y.fix(2),
        lambda: model.x.fix(6.5),
        lambda: (model.row.deactivate(), model.cap.deactivate()),
    )
    for change, optimum in zip(changes, (10, 16, 16, 25, 23, 21.5, 21.5), strict=True):
        change()
        pyo.assert_optimal_termination(solver.solve(model, warmstart=True))
        assert model.cost() == pytest.approx(optimum) == solver.result.objective


@pytest.mark.parametrize(
    ("change", "condition"),
    [
        (lambda model: model.x.setub(1), "infeasible"),
        (lambda model: model.y.setlb(5), "infeasible"),
        (lambda model: (model.x.fix(0), model.y.fix(0)), "infeasible"),
        (lambda model: model.cost.set_value(-model.x), "unbounded"),
        (lambda model: model.cost.deactivate(), "optimal"),
    ],
)
def test_statuses(pyo, change, condition):
    change(model := small_model(pyo))
    results = pyo.SolverFactory("treekkt").solve(model)
    assert results.solver.termination_condition == condition
    assert (model.x.value is not None and not model.x.fixed) == (condition == "optimal")


def test_options_limits_and_the_log(pyo, capsys, tmp_path):
    model, solver = random_model(pyo, 1), pyo.SolverFactory("treekkt", options={"max_iterations": 1})
    assert solver.available() and solver.solve(model).solver.termination_condition == "maxIterations"
    assert pyo.check_optimal_termination(solver.solve(model, options={"max_iterations": 50}))
    assert pyo.check_optimal_termination(solver.solve(model, options_string="max_iterations=50 tolerance=1e-6"))
    del solver.options["max_iterations"]
    assert solver.solve(model, timelimit=1e-9).solver.termination_condition == "maxTimeLimit"
    capsys.readouterr()
    solver.solve(model, tee=True, logfile=tmp_path / "log")
    assert capsys.readouterr().out == (tmp_path / "log").read_text() != ""
    with pytest.raises(treekkt.InputError, match="mipgap"):
        solver.solve(model, options={"mipgap": 0.1})


def test_a_block_can_be_solved_alone(pyo):
    outer = pyo.ConcreteModel()
    outer.part = pyo.Block()
    outer.part.transfer_attributes_from(small_model(pyo))
    vars(outer.part).pop("solutions", None)  # Pyomo 6.8 transfers these too, but a block has none.
    pyo.SolverFactory("treekkt").solve(outer.part)
    assert outer.part.x.value == pytest.approx(2)


def test_what_is_no_lp_or_qp_is_refused_by_name(pyo):
    for words, component in (
        ("constraint extra is not linear", lambda m: pyo.Constraint(expr=m.x * m.y <= 1)),
        ("several active objectives", lambda m: pyo.Objective(expr=m.x)),
        ("extra is a SOSConstraint", lambda m: pyo.SOSConstraint(var=m.z, sos=1)),
        ("variable z.0. is not continuous", lambda m: pyo.Constraint(expr=m.z[0] <= 1)),
        ("objective extra is neither", lambda m: m.cost.deactivate() or pyo.Objective(expr=m.x**3)),
        ("convex", lambda m: m.cost.deactivate() or pyo.Objective(expr=-(m.y**2))),
    ):
        model = small_model(pyo)
        model.z = pyo.Var([0, 1], domain=pyo.Binary)
        model.extra = component(model)
        with pytest.raises(treekkt.InputError, match=words):
            pyo.SolverFactory("treekkt").solve(model)
    with pytest.raises(treekkt.InputError, match="AbstractModel"):
        pyo.SolverFactory("treekkt").solve(pyo.AbstractModel())


def planning_model(pyo, rng):
    """Balances and caps in units of up to 1e4, many of which are tight at the optimum."""
    model, (height, width) = pyo.ConcreteModel(), rng.integers(3, 15, 2)
    point = rng.uniform(0, 1, width) * (rng.random(width) < 0.7) * 10.0 ** rng.integers(0, 5)
    model.x, model.rows = pyo.Var(range(width), bounds=(0, 3 * point.max() + 1)), pyo.ConstraintList()
    for row in rng.integers(-3, 6, (height, width)) * (rng.random((height, width)) < 0.4):
        if row.any():
            body = sum(int(entry) * model.x[j] for j, entry in enumerate(row) if entry)
            model.rows.add([body == row @ point, body <= row @ point, body >= row @ point - 1][rng.integers(3)])
    model.cost = pyo.Objective(expr=rng.normal(size=width) @ list(model.x.values()))
    return model


def test_a_model_fixed_at_our_optimum_gets_the_verdict_of_highs(pyo):
    verdicts = set()
    for seed in range(150):
        rng, solver = np.random.default_rng(seed), pyo.SolverFactory("treekkt")
        solver.solve(model := planning_model(pyo, rng))
        share, shift = rng.choice([0.3, 0.6, 1]), seed % 5 == 0
        for variable in model.x.values():
            if rng.random() < share:
                variable.fix(variable.value + shift)
        solver.solve(model, load_solutions=False)
        status, objective = highs(solver.result.problem)
        verdicts.add(status)
        assert solver.result.status == status and (shift or status == "optimal"), seed
        assert status != "optimal" or solver.result.objective == pytest.approx(objective, rel=1e-6, abs=1e-5), seed
    assert verdicts == {"optimal", "infeasible"}


def priced_model(pyo):
    model = pyo.ConcreteModel()
    model.a, model.stock = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 1))
    model.price = pyo.Param(mutable=True, initialize=3)
    model.need, model.cost = pyo.Constraint(expr=model.a >= 2), pyo.Objective(expr=model.price * model.a)
    return model


def test_a_fixed_variable_may_be_an_integer_or_a_coefficient(pyo):
    model = priced_model(pyo)
    model.open = pyo.Var(within=pyo.Binary)
    model.open.fix(1)
    model.product = pyo.Constraint(expr=model.open * model.a >= 4)
    model.plain = pyo.Constraint(expr=model.a >= 5 * model.open)
    results = pyo.SolverFactory("treekkt").solve(model)
    assert (model.a.value, model.open.fixed, results.problem.number_of_variables) == (pytest.approx(5), True, 1)


def test_suffixes_may_be_asked_for_by_name(pyo):
    results = pyo.SolverFactory("treekkt").solve(priced_model(pyo), suffixes=["dual", "r."], load_solutions=False)
    assert [dict(row) for row in results.solution(0).constraint.values()] == [{"Dual": pytest.approx(3)}]
    assert [one["Rc"] for one in results.solution(0).variable.values()] == pytest.approx([0], abs=1e-6)


def test_a_kernel_model(pyo):
    kernel = optional("pyomo.kernel")
    model = kernel.block()
    model.inner, model.dual = kernel.block(), kernel.suffix(direction=kernel.suffix.IMPORT)
    model.inner.x = x = kernel.variable_list([kernel.variable(lb=0), kernel.variable(value=1, fixed=True)])
    model.need = kernel.linear_constraint(variables=x, coefficients=[1, 1], lb=kernel.parameter(3))
    model.cost = kernel.objective(4 * x[0])
    assert pyo.check_optimal_termination(pyo.SolverFactory("treekkt").solve(model))
    assert (x[0].value, model.dual[model.need]) == pytest.approx((2, 4))
    assert treekkt.from_pyomo(model).row_lower.tolist() == [2]
    model.choice = kernel.sos1(x)
    with pytest.raises(treekkt.InputError, match="choice is an SOS"):
        pyo.SolverFactory("treekkt").solve(model)


def test_the_new_factory_knows_us(pyo):
    solver = pytest.importorskip("pyomo.contrib.solver.common.factory").SolverFactory("treekkt")
    model = priced_model(pyo)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solver.solve(model, solver_options={"tolerance": 1e-10}, time_limit=60)
    assert (results.incumbent_objective, model.a.value, model.dual[model.need]) == pytest.approx((6, 2, 3))
    assert results.solution_loader.get_duals() == {model.need: pytest.approx(3)}
    assert pyo.check_optimal_termination(pyo.SolverFactory("treekkt_v2").solve(model))
    model.a.setub(1)
    results = solver.solve(model, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition.name == "provenInfeasible" and "need" in solver.result.message


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda m: (m.stock.fix(None), m.need.set_value(m.a + m.stock <= 7)), "need.*stock is fixed, but has no value"),
        (lambda m: m.price.clear(), "cost cannot be evaluated"),
        (lambda m: m.price.set_value(np.nan), "cost.*not finite"),
        (lambda m: (m.need.set_value(m.a / m.price >= 1), m.price.set_value(0)), "need cannot be evaluated"),
        (lambda m: (m.a.setub(m.price), m.cost.set_value(m.a), m.price.set_value(np.nan)), r"\ba\b"),
        (lambda m: m.cost.set_value(m.a - m.stock**2), "nonconvex.*stock"),
    ],
)
def test_an_error_in_the_data_names_its_component(pyo, spoil, words):
    spoil(model := priced_model(pyo))
    with pytest.raises(treekkt.InputError, match=words):
        pyo.SolverFactory("treekkt").solve(model)
