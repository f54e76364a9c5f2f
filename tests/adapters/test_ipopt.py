"""Ipopt itself, as CasADi ships it."""

import gc
import signal
import subprocess
import sys

import numpy as np
import pytest

import treekkt
from support import ROOT, optional
from treekkt.adapters.ipopt import callback, linear_solver

INF = np.inf
# Hock and Schittkowski's problems by number, and some with dependent rows or no curvature. Each is a start, a function
# from x to the objective and the rows, the rows' upper bounds (the lower ones are 0), bounds on x, and the optimum.
CLASSIC = {
    "1": ([-2, 1], lambda x: [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2], [], ([-INF, -1.5], INF), 0),
    "6": ([-1.2, 1], lambda x: [(1 - x[0]) ** 2, 10 * (x[1] - x[0] ** 2)], 0, None, 0),
    "7": ([2, 2], lambda x: [np.log(1 + x[0] ** 2) - x[1], (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4], 0, None, -(3**0.5)),
    "10": ([-10, 10], lambda x: [x[0] - x[1], -3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2 + 1], INF, None, -1),
    "15": (
        [-2, 1],
        lambda x: [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x[0] * x[1] - 1, x[0] + x[1] ** 2],
        INF,
        (-INF, [0.5, INF]),
        306.5,
    ),
    "27": (
        [2, 2, 2],
        lambda x: [0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2, x[0] + x[2] ** 2 + 1],
        0,
        None,
        0.04,
    ),
    "29": (
        [1, 1, 1],
        lambda x: [-x[0] * x[1] * x[2], 48 - x[0] ** 2 - 2 * x[1] ** 2 - 4 * x[2] ** 2],
        INF,
        None,
        -16 * 2**0.5,
    ),
    "39": ([2] * 4, lambda x: [-x[0], x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2], 0, None, -1),
    "40": (
        [0.8] * 4,
        lambda x: [-x[0] * x[1] * x[2] * x[3], x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]],
        0,
        None,
        -0.25,
    ),
    "61": (
        [0] * 3,
        lambda x: [
            4 * x[0] ** 2 + 2 * x[1] ** 2 + 2 * x[2] ** 2 - 33 * x[0] + 16 * x[1] - 24 * x[2],
            3 * x[0] - 2 * x[1] ** 2 - 7,
            4 * x[0] - x[2] ** 2 - 11,
        ],
        0,
        None,
        -143.6461422,
    ),
    "71": (
        [1, 5, 5, 1],
        lambda x: [x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], x[0] * x[1] * x[2] * x[3] - 25, x.T @ x - 40],
        [INF, 0],
        (1, 5),
        17.0140173,
    ),
    "a row twice": ([3, 0, 1], lambda x: [x.T @ x, x[0] + x[1] - 2, 2 * x[0] + 2 * x[1] - 4], 0, None, 2),
    "linear": ([0, 0, 0], lambda x: [x[0] + x[1], x[0] - x[2] - 1, x[1] + x[2] - 2], INF, None, 3),
    "infeasible": ([1, 1], lambda x: [x[0], -1 - x.T @ x], INF, None, None),
}


@pytest.fixture(scope="module")
def ca():
    return optional("casadi")


def make(ca, name, options):
    start, functions, upper, bounds, _ = CLASSIC[name]
    objective, *rows = functions(x := ca.SX.sym("x", len(start)))
    settings = {"ipopt": {"print_level": 0, "sb": "yes", **options}, "print_time": False}
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": objective, "g": ca.vertcat(*rows)}, settings)
    lower_x, upper_x = bounds or (-INF, INF)
    return lambda: (float(solver(x0=start, lbx=lower_x, ubx=upper_x, lbg=0, ubg=upper)["f"]), solver.stats())


@pytest.mark.parametrize("name", CLASSIC)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_classic_problems_converge_as_with_mumps(ca, name):
    (_, theirs), (objective, ours) = (make(ca, name, options)() for options in ({}, treekkt.ipopt_options()))
    assert ours["return_status"] == theirs["return_status"] and ours["iter_count"] <= 1.2 * theirs["iter_count"] + 1
    assert CLASSIC[name][-1] is None or objective == pytest.approx(CLASSIC[name][-1], rel=1e-6, abs=1e-6)


def test_solvers_live_side_by_side_reuse_their_analysis_and_are_released(ca, monkeypatch):
    gc.collect()
    analyses, before, real = [], len(callback.LINEAR_SOLVERS), linear_solver.analyze
    monkeypatch.setattr(linear_solver, "analyze", lambda *given, **named: analyses.append(1) or real(*given, **named))
    linear_solver.forget_analyses()
    runs = [make(ca, name, treekkt.ipopt_options()) for name in ("71", "40")]
    assert [run()[0] for run in runs * 3] == pytest.approx([17.0140173, -0.25] * 3)
    assert len(analyses) == 2 == len(callback.LINEAR_SOLVERS) - before
    del runs
    gc.collect()
    assert len(callback.LINEAR_SOLVERS) == before


@pytest.mark.parametrize("method", ["__init__", "refactor", "solve"])
def test_a_python_error_ends_the_run(ca, monkeypatch, capfd, method):
    def fail(*_):
        raise MemoryError("on purpose")

    run = make(ca, "71", treekkt.ipopt_options())
    with monkeypatch.context() as patch:
        patch.setattr(linear_solver.LinearSolver, method, fail)
        assert not run()[1]["success"] and "on purpose" in capfd.readouterr().err
    assert run()[1]["success"]


@pytest.mark.parametrize("method", ["__init__", "refactor", "solve"])
def test_ctrl_c_within_ipopt_reaches_the_host(ca, monkeypatch, method):
    run = make(ca, "71", treekkt.ipopt_options())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(linear_solver.LinearSolver, method, lambda *_: signal.raise_signal(signal.SIGINT))
        run()
    assert run()[1]["success"]


def test_a_request_for_accuracy_brings_pivoting(ca, monkeypatch):
    pivoted, real = [], linear_solver.use_pivoting
    monkeypatch.setattr(linear_solver, "use_pivoting", lambda factor: pivoted.append(1) or real(factor))
    assert make(ca, "71", treekkt.ipopt_options())()[1]["success"] and not pivoted
    assert make(ca, "71", treekkt.ipopt_options() | {"residual_ratio_max": 1e-30})()[1]["success"] and pivoted


def test_the_example_runs_and_exits_with_its_solver_alive(ca):
    run = subprocess.run([sys.executable, ROOT / "examples" / "casadi_ipopt.py"], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "") and "treekkt: Solve_Succeeded" in run.stdout


def degenerate_program(seed):
    """A feasible and bounded LP or QP in small integers, with repeated rows and many bounds that are met at once."""
    rng = np.random.default_rng(seed)
    width, height = rng.integers(2, 7), rng.integers(2, 8)
    matrix = rng.integers(-4, 5, (height, width)) * (rng.random((height, width)) < 0.5)
    for _ in range(rng.integers(0, 3)):
        matrix[rng.integers(height)] = matrix[rng.integers(height)] * rng.choice([-2, -1, 2, 3])
    x = rng.integers(-3, 4, width)
    value = np.r_[x, matrix @ x]
    below, above = rng.choice([0, 0, 0, 1, 2, INF, INF, INF], (2, value.size))
    pull = rng.integers(0, 3, value.size) * np.isfinite(below) - rng.integers(0, 3, value.size) * np.isfinite(above)
    curvature = rng.integers(0, 3, width) * (seed % 3 == 0)
    return matrix, pull[:width] + pull[width:] @ matrix, curvature, value - below, value + above


def run_program(ca, program, options):
    matrix, cost, curvature, lower, upper = program
    x = ca.SX.sym("x", width := len(cost))
    functions = {"f": ca.dot(ca.DM(cost), x) + ca.dot(ca.DM(curvature), x * x), "g": ca.densify(ca.DM(matrix) @ x)}
    settings = {"ipopt": {"print_level": 0, "sb": "yes", "max_iter": 200, **options}, "print_time": False}
    solver = ca.nlpsol("solver", "ipopt", {"x": x, **functions}, settings | {"inputs_check": False})
    found = solver(x0=0, lbx=lower[:width], ubx=upper[:width], lbg=lower[width:], ubg=upper[width:])
    grade = {"Solve_Succeeded": 2, "Solved_To_Acceptable_Level": 1}.get(solver.stats()["return_status"], 0)
    return grade, solver.stats()["iter_count"], float(found["f"])


def test_a_degenerate_vertex_is_not_taken_for_a_singular_matrix(ca):
    matrix = np.array([[0, 1, -3], [3, 0, 0], [0, 1, 0], [0, 0, 2], [-1, 2, 0], [-2, 4, 0]])
    bounds = [-2, -INF, -INF, -INF, 0, -INF, -INF, -6, -INF], [INF, INF, 0, -2, 0, -1, 1, -6, -12]
    found = run_program(ca, (matrix, [-4, 2, -2], [0, 0, 0], *bounds), treekkt.ipopt_options())
    assert found == (2, 8, pytest.approx(-6, abs=1e-6))


def test_degenerate_programs_end_worse_than_with_mumps_once_in_a_hundred_at_most(ca):
    worse = 0
    for program in map(degenerate_program, range(400)):
        theirs, ours = (run_program(ca, program, options) for options in ({}, treekkt.ipopt_options()))
        worse += ours[0] < theirs[0]
        assert min(ours[0], theirs[0]) < 2 or ours[2] == pytest.approx(theirs[2], abs=1e-4)
    assert worse <= 4
