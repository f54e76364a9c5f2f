"""treekkt inside programs that `make test-conda` installs: Julia, Fortran, Ipopt's executable and QTQP."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.sparse as sp

import treekkt
from support import ROOT, optional
from treekkt.adapters.native.building import LIBRARY_SUFFIX
from treekkt.cli import main

_IS_REQUIRED, _ABSENT = os.environ.get("TREEKKT_REQUIRE_PROGRAMS"), "`make test-conda` runs these"
# An example checks its own solution.
_FILL = re.compile(r"L has [23]000 entries")


def needs(program):
    return pytest.mark.skipif(not _IS_REQUIRED and not shutil.which(program), reason=_ABSENT)


def output_of(*command):
    run = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


@pytest.fixture
def library(tmp_path):
    assert main(["c-library", "--output", str(tmp_path)]) == 0
    return tmp_path / f"libtreekkt{LIBRARY_SUFFIX}"


@needs("julia")
def test_the_julia_example(library):
    assert _FILL.match(output_of("julia", "--startup-file=no", ROOT / "examples" / "factor_from_julia.jl", library))


@needs("gfortran")
def test_the_fortran_example(library, tmp_path):
    source, linking = ROOT / "examples" / "factor_from_fortran.f90", [library, f"-Wl,-rpath,{tmp_path}"]
    output_of("gfortran", "-std=f2018", "-Wall", "-Werror", "-fcheck=all", source, *linking, "-o", tmp_path / "program")
    assert _FILL.match(output_of(tmp_path / "program"))


@needs("ipopt")
def test_the_ipopt_executable_under_pyomo(capfd):
    pyo = optional("pyomo.environ")
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(20), initialize=1)
    model.sphere = pyo.Constraint(expr=sum(x**2 for x in model.x.values()) == 20)
    model.total = pyo.Objective(expr=sum((at + 1) * x for at, x in model.x.items()), sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model, options=treekkt.ipopt_options(), tee=True))
    assert "linear solver ma97" in capfd.readouterr().out
    assert pyo.value(model.total) == pytest.approx(np.sqrt(20) * np.linalg.norm(np.arange(1, 21)))


def test_one_line_makes_qtqp_use_us(monkeypatch):
    qtqp, qdldl = __import__("qtqp") if _IS_REQUIRED else pytest.importorskip("qtqp", reason=_ABSENT), optional("qdldl")
    rng, calls = np.random.default_rng(0), []
    rows = sp.vstack([rng.normal(size=(30, 10)), sp.eye_array(10), -sp.eye_array(10)])
    data = {"a": sp.csc_matrix(rows), "b": np.ones(50), "c": rng.normal(size=10), "z": 0}

    def solved():
        return qtqp.QTQP(**data).solve(linear_solver=qtqp.LinearSolver.QDLDL, verbose=False).x

    theirs, update = solved(), treekkt.QdldlSolver.update
    monkeypatch.setattr(treekkt.QdldlSolver, "update", lambda *given, **named: calls.append(update(*given, **named)))
    monkeypatch.setattr(qdldl, "Solver", treekkt.QdldlSolver)
    assert solved() == pytest.approx(theirs, abs=1e-6) and calls
