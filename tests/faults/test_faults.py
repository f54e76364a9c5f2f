"""Small inputs that a release got wrong. expected.json has the right results of the files."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import treekkt
from support import assert_certificate, optional
from treekkt.cli import main

FOLDER = Path(__file__).parent
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_gives_its_right_result(name, capsys):
    if "error" in EXPECTED[name]:
        assert main(["solve", str(FOLDER / name)]) == 2 and EXPECTED[name]["error"] in capsys.readouterr().err
        return
    assert main(["order" if name.endswith(".mtx") else "solve", str(FOLDER / name), "--json"]) == 0
    printed, expected = json.loads(capsys.readouterr().out), EXPECTED[name]
    assert {key: printed[key] for key in expected} == pytest.approx(expected, abs=1e-7)
    assert printed.get("status", "optimal") == expected.get("status", "optimal")


@pytest.mark.parametrize("method", ["ipm", "splitting", "benders"])
def test_every_method_proves_the_budget_infeasible(method):
    result = treekkt.solve(treekkt.read_mps(FOLDER / "budget_infeasible.lp"), method)
    assert result.status == "infeasible"
    assert_certificate(result)


def test_the_projected_hessian_recursion_keeps_its_multipliers_small():
    problem = treekkt.read_smps(FOLDER / "huge_duals")
    result = treekkt.solve(problem, backend="ph")
    assert (result.status, result.objective) == ("optimal", pytest.approx(37 / 6)) and np.abs(result.y).max() < 5


def test_a_singular_matrix_is_an_error():
    matrix = sp.csc_array([[-8.0, 0, 0], [0, 4, 6], [0, 6, 9]])
    for make in (treekkt.factorize, treekkt.QdldlSolver):
        with pytest.raises(treekkt.NumericalError, match="singular"):
            make(matrix).solve([0.0, 0, 1])


def test_a_regular_matrix_in_other_units_has_its_inertia():
    assert treekkt.factorize([[1e-12, 0, 1], [0, 1e-12, 1], [1, 1, 0]], indefinite=True).inertia == (2, 1, 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_stiff_trend_filter_gives_the_least_squares_line(seed):
    cp, values, steps = optional("cvxpy"), 10 * np.random.default_rng(seed).normal(size=100), np.arange(100)
    x = cp.Variable(100)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - values) + 1e10 * cp.norm1(cp.diff(x, 2))))
    problem.solve(solver=treekkt.cvxpy_solver())
    assert problem.status == "optimal"
    assert x.value == pytest.approx(np.polyval(np.polyfit(steps, values, 1), steps), abs=1e-3)


def test_cvxpy_gets_the_certificate_with_the_signs_of_clarabel():
    cp = optional("cvxpy")
    x, certificates = cp.Variable(2), []
    for rows in ([cp.sum(x) <= 3, cp.sum(x) >= 5], [cp.sum(x) == 3, cp.sum(x) >= 5]):
        for solver in (cp.CLARABEL, treekkt.cvxpy_solver()):
            (problem := cp.Problem(cp.Minimize(0), rows)).solve(solver=solver)
            assert problem.status == "infeasible"
            if solver == cp.CLARABEL and rows[0].dual_value is None:
                pytest.skip("this CVXPY passes on no solver's certificate")
            certificates.append([row.dual_value / abs(rows[0].dual_value) for row in rows])
    assert np.allclose(certificates, 1)
