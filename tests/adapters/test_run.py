"""`treekkt run`, around real programs that call AMD and METIS."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import treekkt
from support import optional
from treekkt.cli import main

_IS_REQUIRED = os.environ.get("TREEKKT_REQUIRE_EXTRAS")
pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="it needs Linux and cc")
RUN = [sys.executable, "-m", "treekkt", "run"]
MODEL = """
import numpy as np, scipy.sparse as sp, treekkt
lp = treekkt.build_equivalent(treekkt.generate("portfolio", [3, 3]))
K = sp.csc_matrix(lp.matrix @ lp.matrix.T + sp.eye_array(lp.matrix.shape[0]))
"""


def run(*words, **options):
    return subprocess.run([*RUN, *map(str, words)], capture_output=True, text=True, timeout=300, **options)


def run_model(code, *options):
    done = run(*options, "--", sys.executable, "-c", MODEL + code)
    assert done.returncode == 0, done.stderr
    return done


def calls(done):
    """Return each call's routine and entries of L."""
    found = re.findall(r"treekkt: call \d+, (\w+): .* nnz\(L\) ([\d,]+), flops", done.stderr)
    return [(routine, int(entries.replace(",", ""))) for routine, entries in found]


@pytest.fixture(scope="module")
def optimum():
    problem = treekkt.generate("portfolio", [3, 3])
    lp = treekkt.build_equivalent(problem)
    return pytest.approx(lp.sense * treekkt.solve(problem).objective - lp.offset, rel=1e-5)


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    program = tmp_path_factory.mktemp("host") / "host"
    built = subprocess.run(["cc", Path(__file__).with_name("ordering_host.c"), "-o", program, "-lamd", "-lmetis"])
    if built.returncode and not _IS_REQUIRED:
        pytest.skip("AMD or METIS is not installed")
    return program


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "def tip_last(target, options): return np.argsort(target.graph.degrees(), kind='stable')\n"
        "def broken(target, options): return np.zeros(target.graph.size, int)\n"
    )
    return tmp_path / "own.py"


def test_info_statuses_bases_and_weights_are_those_of_the_real_routines(host, own):
    real = subprocess.run([host], capture_output=True, text=True).stdout
    watched = run("--ordering", "host", "--", host)
    assert watched.stdout == real and [routine for routine, _ in calls(watched)] == ["amd_order"] * 2 + ["METIS_NodeND"]

    done = run("--ordering", f"{own}:tip_last", "--", host)
    lines = done.stdout.splitlines()
    for ours, theirs in zip(lines[:2], real.splitlines(), strict=False):
        assert ours.split()[2:6] == ["1", "2", "3", "0"]
        assert ours.split()[:2] + ours.split()[6:] == theirs.split()[:2] + theirs.split()[6:]
    assert lines[2:] == ["invalid -2", "order 1: 2 3 4 1", "position 1: 4 1 2 3"]
    assert "out of range, so the real routine gets it" in done.stderr
    assert "7 indices in 4 vertices, tip_last: nnz(L) 14," in done.stderr  # Five rows beside the tip, and two cliques.


@pytest.mark.skipif(not _IS_REQUIRED and not shutil.which("glpsol"), reason="GLPK is not installed")
def test_glpk_counts_what_we_do_and_the_saved_files_give_that_again(tmp_path, optimum):
    model = tmp_path / "a model.mps"
    assert main(["order", "portfolio:3x3", "--mps", str(model)]) == 0
    model.write_text(re.sub(r"OBJSENSE\s+MAX\w*\n", "", model.read_text()))
    counts = []
    for number, ordering in enumerate(["host", "filtered", "natural"], 1):
        command = "glpsol", "--freemps", model, "--interior", "--max"
        done = run("--ordering", ordering, "--save", tmp_path / "calls", "--", *command)
        pattern = scipy.io.mmread(tmp_path / "calls" / f"call-00{number}.mtx", spmatrix=False)
        order = np.loadtxt(tmp_path / "calls" / f"call-00{number}.perm", int)
        counts.append(int(re.search(r"Matrix L has (\d+) non-zeros", done.stdout)[1]) - order.size)
        assert calls(done) == [("amd_order", counts[-1])] and treekkt.count_fill(pattern, order).nnz == counts[-1]
        assert float(re.findall(r"obj = +(\S+);", done.stdout)[-1]) == optimum
    assert counts[1] <= counts[0] < counts[2]


@pytest.mark.parametrize("ordering", ["host", "filtered"])
def test_ecos(ordering, optimum):
    optional("ecos")
    code = """
import cvxpy as cp
x = cp.Variable(lp.cost.size, bounds=[lp.lower, lp.upper])
assert (lp.row_lower == lp.row_upper).all()
print(cp.Problem(cp.Minimize(lp.cost @ x), [lp.matrix @ x == lp.row_lower]).solve(solver="ECOS"))
"""
    done = run_model(code, "--ordering", ordering)
    assert float(done.stdout) == optimum and [routine for routine, _ in calls(done)] == ["amd_l_order"]


@pytest.mark.parametrize("ordering", ["host", "min-degree", "amd", "metis"])
def test_cholmod_counts_what_we_do_and_our_own_calls_do_not_come_back(ordering):
    if hasattr(optional("sksparse.cholmod"), "CholeskyFactor"):
        pytest.skip("this is written for scikit-sparse 0.4")
    optional("pymetis")
    code = """
from sksparse.cholmod import cholesky
for method, is_long in ("amd", False), ("amd", True), ("metis", False):
    K.indices, K.indptr = (array.astype("i8" if is_long else "i4") for array in (K.indices, K.indptr))
    factor = cholesky(K, mode="simplicial", ordering_method=method, use_long=is_long)
    assert np.allclose(factor(K @ np.ones(K.shape[0])), 1)
    print(factor.LD().nnz - K.shape[0])
treekkt.order(K, "amd"), treekkt.order(K, "metis")
"""
    done = run_model(code, "--ordering", ordering)
    assert calls(done) == list(zip(["amd_2", "amd_l2", "METIS_NodeND"], map(int, done.stdout.split()), strict=True))


def test_a_metis_of_the_other_width():
    optional("pymetis")
    code = """
import pymetis
print(*pymetis.nested_dissection([[1], [0, 2], [1]])[0])
"""
    done = run_model(code, "--ordering", "natural")
    assert done.stdout == "0 1 2\n" and calls(done) == [("METIS_NodeND", 2)]


@pytest.mark.parametrize("ordering", ["host", "filtered"])
def test_mumps_inside_the_ipopt_that_casadi_loads_apart(ordering, optimum):
    optional("casadi")
    code = """
import casadi as ca
x = ca.MX.sym("x", lp.cost.size)
program = {"x": x, "f": ca.dot(ca.DM(lp.cost), x), "g": ca.DM(sp.csc_matrix(lp.matrix)) @ x}
options = {"ipopt": {"mumps_pivot_order": 5, "print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False}
solver = ca.nlpsol("solver", "ipopt", program, options)
print(float(solver(lbx=lp.lower, ubx=lp.upper, lbg=lp.row_lower, ubg=lp.row_upper)["f"]))
"""
    done = run_model(code, "--ordering", ordering)
    assert float(done.stdout) == optimum
    assert calls(done) and all(routine.startswith("metis_node") for routine, _ in calls(done))


def test_an_ordering_that_fails_stops_the_program_even_behind_a_shell(host, own):
    done = run("--ordering", f"{own}:broken", "--", "sh", "-c", '"$0"; true', host)
    assert (done.returncode, done.stdout) == (2, "")
    assert "call 1 has no answer" in done.stderr and "stopped in amd_order" in done.stderr


def test_arguments_input_output_status_and_environment_pass_through(tmp_path):
    words = ["a b", "$HOME", "*", "--", "--ordering", ""]
    code = "import os, sys; print(sys.argv[1:], input(), 'MPLBACKEND' in os.environ); sys.exit(7)"
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["TREEKKT_CACHE_DIR"] = str(tmp_path / "a cache")
    done = run("--ordering", "host", "--", sys.executable, "-c", code, *words, input="typed\n", env=environment)
    assert (done.returncode, done.stdout) == (7, f"{words} typed False\n")
    assert done.stderr.startswith("treekkt: warning: no call was intercepted") and done.stderr.count("\n") == 1


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_reaches_the_program_and_its_death_shows(name):
    # Python 3.14 sleeps on if the signal comes just before the sleep, so each one is short.
    code = "import time; print(flush=True); [time.sleep(0.1) for _ in range(600)]"
    command = [*RUN, "--ordering", "host", "--", sys.executable, "-c", code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        process.send_signal(getattr(signal, name))
        assert ("KeyboardInterrupt" in process.communicate(timeout=30)[1]) == (name == "SIGINT")
    assert process.returncode == -getattr(signal, name)


def test_a_host_still_finds_the_libraries_on_its_own_runpath(tmp_path):
    (tmp_path / "plugin.c").write_text("int answer;")
    (tmp_path / "main.c").write_text('#include <dlfcn.h>\nint main(void) { return !dlopen("libplugin.so", RTLD_NOW); }')
    subprocess.run(["cc", "-shared", "plugin.c", "-o", "libplugin.so"], cwd=tmp_path, check=True)
    subprocess.run(["cc", "main.c", "-ldl", "-Wl,--enable-new-dtags,-rpath,$ORIGIN"], cwd=tmp_path, check=True)
    assert run("--ordering", "host", "--", tmp_path / "a.out").returncode == 0
    subprocess.run(["cc", "-static", "-xc", "-"], input=b"int main(void) { return 0; }", cwd=tmp_path, check=True)
    assert "is linked statically" in run("--ordering", "host", "--", tmp_path / "a.out").stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name the program"),
        (["--ordering", "tree", "--", "true"], "needs the scenario tree"),
        (["--ordering", "hots", "--", "true"], "best, host"),
        (["--ordering", "absent.py:mine", "--", "true"], "there is no file absent.py"),
        (["--ordering", "own.py:tip_lost", "--", "true"], "Did you mean 'tip_last'"),
        (["--ordering", "own.py", "--", "true"], "name a function"),
        (["--save", "own.py", "--", "true"], "cannot save into the folder own.py"),
        (["--factorizations", "0", "--", "true"], "must be positive"),
        (["--", "./absent"], "cannot run ./absent"),
    ],
)
def test_bad_arguments_are_named_before_anything_runs(own, monkeypatch, capsys, words, message):
    monkeypatch.chdir(own.parent)
    assert main(["run", *words]) == 2 and message in capsys.readouterr().err
