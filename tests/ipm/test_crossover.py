"""Basic solutions, and what is returned when there is none."""

import json
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import treekkt
from support import HARD, INSTANCES, highs, needs_hard, needs_smps, optional, random_problem, read_instance, seeds
from treekkt.cli import main
from treekkt.ipm import crossover, highs_process
from treekkt.public_problems.catalogue import references

# Every point of the edge between (1, 0) and (0, 1) is optimal.
EDGE = treekkt.Problem.from_arrays([[1, 1]], cost=[1, 1], row_lower=1, upper=5)


def is_vertex(problem, x):
    """Whether the bounds that x meets determine it."""
    normals = np.vstack([np.eye(x.size), problem.matrix.toarray()])
    values = normals @ x
    lower, upper = np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper]
    is_met = np.minimum(np.abs(values - lower), np.abs(values - upper)) <= 1e-10 * (1 + np.abs(values))
    return np.linalg.matrix_rank(normals[is_met]) == np.linalg.matrix_rank(
        normals[np.isfinite(lower) | np.isfinite(upper)]
    )


def instead_of_highs(monkeypatch, code):
    real = highs_process.subprocess.run
    monkeypatch.setattr(highs_process.subprocess, "run", lambda words, **more: real([words[0], "-c", code], **more))


def test_the_middle_of_an_edge_becomes_an_end():
    interior, basic = treekkt.solve(EDGE), treekkt.solve(EDGE, crossover=True)
    assert not is_vertex(EDGE, interior.x) and "basic" not in interior.details
    assert sorted(basic.x) == [0, 1] and basic.y == pytest.approx([1]) and basic.details["basic"]
    assert basic.timings["crossover"] > 0 and "basic solution" in basic.report and not basic.message


@settings(max_examples=6)
@given(seeds)
def test_random_programs_get_an_optimal_vertex(seed):
    problem = random_problem(seed)
    problem.cost[::2] = 0  # So that the optimum is seldom unique.
    status, objective = highs(problem)
    result = treekkt.solve(problem, crossover=True, form="expanded" if seed % 2 else "compact")
    assert result.status == status and result.details["basic"] == (status == "optimal")
    if status == "optimal":
        assert is_vertex(problem, result.x) and result.objective == pytest.approx(objective, abs=1e-9)


@needs_hard
@pytest.mark.parametrize("name", ["netlib/grow22.mps.gz", "netlib/greenbea.mps.gz"])
def test_netlib_in_other_units(name):
    problem = treekkt.read_mps(HARD / name)
    problem.cost = problem.cost * 1e-7
    result = treekkt.solve(problem, crossover=True)
    assert result.details["basic"] and result.objective == pytest.approx(1e-7 * references("hard")[name]["objective"])


@needs_smps
@pytest.mark.parametrize("name", ["watc-10-64", "sgpf5y-4"])
def test_trees_with_small_probabilities(name):
    problem = read_instance(name)
    result = treekkt.solve(problem, crossover=True)
    assert result.details["basic"] and result.objective == pytest.approx(INSTANCES[name]["objective"])


def test_a_vertex_that_is_not_optimal_is_refused(monkeypatch):
    def at_upper_bounds(task, _seconds):
        return highs_process.Vertex(np.zeros(3), np.array([2, 2, 0]), 0 * task.right, None, 0)

    monkeypatch.setattr(crossover, "find_vertex", at_upper_bounds)
    result = treekkt.solve(EDGE, crossover=True)
    assert result.status == "optimal" and result.x == pytest.approx([0.5, 0.5]) and not result.details["basic"]
    assert "crossover has failed (its vertex has the relative error" in result.message


def test_an_inexact_vertex_is_refined(monkeypatch):
    def inexact(task, seconds):
        vertex = highs_process.find_vertex(task, seconds)
        return vertex._replace(x=vertex.x - 1e-6, y=vertex.y + 1e-6)

    monkeypatch.setattr(crossover, "find_vertex", inexact)
    result = treekkt.solve(EDGE, crossover=True)
    assert result.details["basic"] and sorted(result.x) == pytest.approx([0, 1], abs=1e-8)


def test_a_crash_of_highs_leaves_the_interior_solution(monkeypatch):
    instead_of_highs(monkeypatch, "import os; os._exit(11)")
    result = treekkt.solve(EDGE, crossover=True)
    assert result.status == "optimal" and result.x == pytest.approx([0.5, 0.5])
    assert result.message == "crossover has failed (HiGHS ended with the code 11), so this is the interior solution"


def test_the_time_limit_ends_it(monkeypatch):
    real = crossover.with_crossover

    def with_little_time(result, trial, monitor):
        return real(result, trial, replace(monitor, time_limit=monitor.seconds + 0.05))

    monkeypatch.setattr("treekkt.ipm.solve.with_crossover", with_little_time)
    instead_of_highs(monkeypatch, "import time; time.sleep(1000)")
    result = treekkt.solve(EDGE, crossover=True)
    assert result.status == "optimal" and "crossover has reached the time limit" in result.message


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="no signal can be sent to a thread on this system")
def test_ctrl_c_ends_it(monkeypatch):
    def interrupted(task, seconds):
        threading.Timer(0.2, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
        return highs_process.find_vertex(task, seconds)

    monkeypatch.setattr(crossover, "find_vertex", interrupted)
    instead_of_highs(monkeypatch, "import time; time.sleep(1000)")
    result = treekkt.solve(EDGE, crossover=True)
    assert result.status == "interrupted" and result.x == pytest.approx([0.5, 0.5]) and "Ctrl-C" in result.message


@pytest.mark.parametrize("matrix", [np.zeros((0, 2)), np.zeros((1, 2))])
def test_programs_without_entries(matrix):
    result = treekkt.solve(treekkt.Problem.from_arrays(matrix, cost=[0, -1], upper=3), crossover=True)
    assert result.details["basic"] and result.x[0] in (0, 3) and result.x[1] == 3


def test_a_quadratic_objective_is_refused():
    with pytest.raises(treekkt.InputError, match="crossover needs a linear objective"):
        treekkt.solve(treekkt.Problem.from_arrays([[1, 1]], hessian=np.eye(2)), crossover=True)


def test_the_command(tmp_path, capsys):
    treekkt.write_mps(EDGE, tmp_path / "edge.mps")
    assert main(["solve", str(tmp_path / "edge.mps"), "--crossover", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["basic"] is True and sorted(answer["first_stage"].values()) == [0, 1]


def test_cvxpy():
    cp = optional("cvxpy")
    x = cp.Variable(2)
    cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, cp.sum(x) >= 1]).solve(solver=treekkt.cvxpy_solver(), crossover=True)
    assert sorted(x.value) == pytest.approx([0, 1], abs=1e-14)


def test_pyomo():
    pyo = optional("pyomo.environ")
    treekkt.register_pyomo()
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(0, 5))
    model.need = pyo.Constraint(expr=model.x[0] + model.x[1] >= 1)
    model.cost = pyo.Objective(expr=model.x[0] + model.x[1])
    pyo.SolverFactory("treekkt").solve(model, options={"crossover": True})
    assert sorted(model.x.extract_values().values()) == [0, 1]
