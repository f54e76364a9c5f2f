"""Models of other tools that a release has misread or refused."""

import csv
import io

import pytest

import treekkt
from support import optional


def from_mpisppy(build, names="ab"):
    """Return the problem that `build(pyo, model, name)` fills in; it returns the tied variables and surrogates."""
    pyo, sputils = optional("pyomo.environ"), optional("mpisppy.utils.sputils")

    def scenario(name):
        model = pyo.ConcreteModel()
        variables, surrogates = build(pyo, model, name)
        sputils.attach_root_node(model, 0, variables)
        model._mpisppy_node_list[0].surrogate_vardatas.update(surrogates)
        return model

    return treekkt.from_mpisppy(list(names), scenario)


@pytest.mark.parametrize(("names", "optimum", "columns"), [("ab", 5, 2), ("abc", 5, 2), ("ac", 3, 1)])
def test_surrogates_inside_the_list_keep_their_places(names, optimum, columns):
    def build(pyo, model, name):
        own, least = {"a": (0, 1), "b": (1, 9), "c": (0, 3)}[name]
        model.x = pyo.Var([0, 1], bounds=(0, 20))
        model.x[own].setlb(least)
        model.x[1 - own].fix(0)
        model.cost = pyo.Objective(expr=model.x[own])
        return [model.x], [model.x[1 - own]]

    problem = from_mpisppy(build, names)
    result = treekkt.solve(problem)
    assert result.objective == pytest.approx(optimum) and list(result.values(0)) == ["x[0]", "x[1]"][:columns]


def test_a_fixed_first_stage_variable_is_a_coefficient():
    def build(pyo, model, name):
        model.size = pyo.Var(initialize=2)
        model.hours = pyo.Var(bounds=(0, None))
        model.size.fix()
        model.need = pyo.Constraint(expr=model.size * model.hours >= {"a": 4, "b": 8}[name])
        model.cost = pyo.Objective(expr=model.size * model.hours + model.size)
        return [model.size], []

    assert treekkt.solve(from_mpisppy(build)).objective == pytest.approx(8)


def test_the_solution_view_of_pyomo():
    pyo, factory = optional("pyomo.environ"), optional("pyomo.contrib.solver.common.factory")
    treekkt.register_pyomo()
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(2, 5))
    model.cost = pyo.Objective(expr=model.x)
    loader = factory.SolverFactory("treekkt").solve(model).solution_loader
    with loader.solution(None) as active:
        assert active.get_vars()[model.x] == loader.solution(None).get_vars()[model.x] == pytest.approx(2)
    with pytest.raises(ValueError, match="one solution"):
        loader.solution(1)


def test_a_linopy_model_that_was_saved_and_read_again(tmp_path):
    linopy = optional("linopy")
    model = linopy.Model()
    x, y = model.add_variables(1, 5, name="x"), model.add_variables(0, 5, name="y")
    model.add_constraints(x + y >= 6, name="need")
    model.add_constraints(x - y >= 0, name="order")
    model.add_objective(x + 2 * y)
    model.to_netcdf(tmp_path / "model.nc")
    result = treekkt.solve_linopy(linopy.read_netcdf(tmp_path / "model.nc"))
    assert result.values(0) == pytest.approx({"x": 5, "y": 1})


def test_a_carriage_return_in_a_name_stays_in_its_cell():
    problem = treekkt.Problem.from_arrays([[1, 1]], name="a\r=1+1")
    rows = list(csv.reader(io.StringIO(treekkt.compare(problem, "compact", ["min-degree"]).to_csv(), newline="")))
    assert len(rows) == 2 and "a\r=1+1" in rows[1]
