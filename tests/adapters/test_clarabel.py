"""Clarabel itself, with treekkt in the place of PARDISO."""

import gc
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import treekkt
from support import optional, row_error, run_python
from treekkt.adapters.clarabel import callback
from treekkt.formats.matrices.recording import read_recording

UNSET = -(2**31)
# A process of its own gets `solve(**settings)`, for a problem whose optimum is -0.5.
PRELUDE = """
import clarabel, numpy as np, scipy.sparse as sp, treekkt
def solve(**chosen):
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **chosen}.items():
        setattr(settings, name, value)
    one = sp.csc_matrix(np.ones((1, 1)))
    return clarabel.DefaultSolver(one, np.ones(1), one, np.ones(1), [clarabel.NonnegativeConeT(1)], settings).solve()
"""


@pytest.fixture
def clarabel():
    module = optional("clarabel")
    if not shutil.which("cc") or not hasattr(module.DefaultSettings(), "pardiso_iparm"):
        pytest.skip("there is no C compiler, or Clarabel has no interface to PARDISO")
    return module


def cone_program(clarabel, seed):
    """Return a feasible, bounded program with every cone. The long second-order cone gets Clarabel's sparse form."""
    rng = np.random.default_rng(seed)
    inside = [
        (clarabel.ZeroConeT(3), [0, 0, 0]),
        (clarabel.NonnegativeConeT(4), [1, 1, 1, 1]),
        (clarabel.SecondOrderConeT(3), [1, 0, 0]),
        (clarabel.SecondOrderConeT(9), [1] + [0] * 8),
        (clarabel.ExponentialConeT(), [-1, 1, 1]),
        (clarabel.PowerConeT(0.3), [1, 1, 0]),
        (clarabel.GenPowerConeT([0.4, 0.6], 2), [1, 1, 0, 0]),
        (clarabel.PSDTriangleConeT(3), [1, 0, 1, 0, 0, 1]),
    ]
    cones, slacks = zip(*inside, strict=True)
    slack = np.concatenate(slacks)  # It lies inside the dual cones too.
    A = sp.csc_matrix(rng.normal(size=(slack.size, 12)) * (rng.random((slack.size, 12)) < 0.5))
    P = sp.csc_matrix(sp.diags(rng.random(12) * (rng.random(12) < 0.4)))
    return P, -A.T @ slack, A, A @ rng.normal(size=12) + slack, list(cones)


def solver_of(clarabel, program, **chosen):
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **chosen}.items():
        setattr(settings, name, value)
    return clarabel.DefaultSolver(*program, settings)


def iparm(**items):
    return [items.get(f"at_{at}", UNSET) for at in range(64)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"static_regularization_enable": False},
        {"iterative_refinement_enable": False, "pardiso_iparm": iparm(at_7=2)},
    ],
)
def test_every_cone_gets_the_usual_optimum(clarabel, seed, settings):
    program = cone_program(clarabel, seed)
    usual = solver_of(clarabel, program).solve()
    solver = solver_of(clarabel, program, **treekkt.clarabel_options(), **settings)
    solution = solver.solve()
    assert str(usual.status) == "Solved" and "Solved" in str(solution.status)
    assert solution.obj_val == pytest.approx(usual.obj_val, rel=1e-6)
    assert solver.get_info().linsolver.nnzL == callback.SYSTEMS[max(callback.SYSTEMS)].analysis.nnz


def test_cvxpy_takes_the_options_for_every_cone(clarabel, tmp_path):
    cp = optional("cvxpy")
    x, X = cp.Variable(6), cp.Variable((3, 3), PSD=True)
    rows = [cp.sum(x) == 1, cp.norm(x) <= 1, cp.PowCone3D(x[0], x[1], x[2], 0.3), X[0, 1] == x[3], cp.diag(X) <= 1]
    rows.append(cp.PowConeND(x[:3, None], x[4:5], np.array([[0.2], [0.3], [0.5]])))  # CVXPY 1.8 needs matrices.
    problem = cp.Problem(cp.Minimize(cp.log_sum_exp(x) + cp.sum_squares(x - np.arange(6)) + cp.sum(X)), rows)
    usual = problem.solve(solver="CLARABEL")
    # CVXPY has kept the first solver, and must make another for these settings. Version 1.8 has to be told so.
    options = treekkt.clarabel_options() | {"warm_start": not cp.__version__.startswith("1.8.")}
    with treekkt.recording(tmp_path):
        assert problem.solve(solver="CLARABEL", **options) == pytest.approx(usual, rel=1e-7)
    last = list(read_recording(tmp_path))[-1]
    b = last.right_hand_sides()[0]
    assert row_error(last.matrix(), treekkt.factorize(last.matrix()).solve(b), b) <= 1e-10


def test_infeasibility_is_found(clarabel):
    A = sp.csc_matrix([[1.0], [-1.0]])
    program = sp.csc_matrix((1, 1)), np.ones(1), A, -np.ones(2), [clarabel.NonnegativeConeT(2)]
    assert str(solver_of(clarabel, program, **treekkt.clarabel_options()).solve().status) == "PrimalInfeasible"


def test_several_solvers_at_once_and_updates_of_their_data(clarabel):
    fixed = {"presolve_enable": False, "chordal_decomposition_enable": False}
    programs = [cone_program(clarabel, seed) for seed in range(4)]
    solvers = [solver_of(clarabel, program, **fixed, **treekkt.clarabel_options()) for program in programs]

    def twice(solver, program):
        P, q, A, b, cones = program
        first = solver.solve().obj_val
        solver.update(P=3 * P, A=2 * A)
        usual = [solver_of(clarabel, one).solve().obj_val for one in (program, (3 * P, q, 2 * A, b, cones))]
        return [first, solver.solve().obj_val] == pytest.approx(usual, rel=1e-6)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(twice, solvers, programs))


def test_nothing_is_kept_after_a_thousand_solves(clarabel):
    one = sp.csc_matrix(np.ones((1, 1)))
    program = one, np.ones(1), one, np.ones(1), [clarabel.NonnegativeConeT(1)]

    def objects_after(solves):
        for _ in range(solves):
            assert solver_of(clarabel, program, **treekkt.clarabel_options()).solve().obj_val == pytest.approx(-0.5)
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(10)
    assert objects_after(1000) < before + 200 and not callback.SYSTEMS


@pytest.mark.parametrize("method", ["__init__", "refactor", "solve"])
def test_an_error_or_ctrl_c_in_any_phase_is_no_panic(clarabel, monkeypatch, capfd, method):
    options = treekkt.clarabel_options()
    program = cone_program(clarabel, 0)
    gc.collect()
    held = set(callback.SYSTEMS)

    def fail(*_, **__):
        raise kind("there is no room")

    monkeypatch.setattr(callback.ClarabelSystem, method, fail)
    kind = treekkt.TooLargeError
    assert str(solver_of(clarabel, program, **options).solve().status) == "NumericalError"
    assert "there is no room" in capfd.readouterr().err
    kind = KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt):
        str(solver_of(clarabel, program, **options).solve())
    gc.collect()
    assert not capfd.readouterr().err and set(callback.SYSTEMS) == held


def test_the_items_of_iparm(clarabel, capsys):
    settings = {"pardiso_iparm": iparm(at_2=1, at_9=8), "pardiso_verbose": True, **treekkt.clarabel_options()}
    with pytest.warns(treekkt.TreekktWarning, match=r"items \[9\] of pardiso_iparm have no effect"):
        solver = solver_of(clarabel, cone_program(clarabel, 0), **settings)
    assert solver.get_info().linsolver.threads == 1 and "Routes" in capsys.readouterr().out


@pytest.mark.usefixtures("clarabel")
def test_it_works_after_clarabel_has_run_and_in_a_child():
    code = f"""{PRELUDE}
import subprocess, sys
solve()
options = treekkt.clarabel_options()
print(round(solve(**options).obj_val, 6), flush=True)
subprocess.run([sys.executable, "-c", {PRELUDE!r} + f"print(round(solve(**{{options}}).obj_val, 6))"])
"""
    run = run_python(code, PARDISO_PATH=None)
    assert (run.stdout, run.stderr) == ("-0.5\n-0.5\n", "")


@pytest.mark.usefixtures("clarabel")
def test_another_pardiso_is_never_displaced_in_silence(tmp_path):
    (rival := tmp_path / "libpardiso.so").touch(0o755)
    asking = f"{PRELUDE}\nprint(solve(**treekkt.clarabel_options()).status)"
    run = run_python(asking, PARDISO_PATH=tmp_path)
    assert run.stdout == "Solved\n" and f"is now treekkt, and not {rival}" in run.stderr
    assert f"would load {rival}" in run_python(asking, PARDISO_PATH=None, LD_LIBRARY_PATH=tmp_path).stderr
    too_late = f"{PRELUDE}\ntry: solve(direct_solve_method='panua')\nfinally: treekkt.clarabel_options()"
    assert "has looked for PARDISO before" in run_python(too_late, PARDISO_PATH=None).stderr
