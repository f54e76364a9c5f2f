"""The C library and the bridge to Ipopt, from programs in C and through ctypes."""

import ctypes
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import ROOT, optional, run_python, seeds
from treekkt.adapters.native import building
from treekkt.cli import main
from treekkt.runtime.compiler.cache import CACHE, cache_folder

pytestmark = pytest.mark.skipif(
    not os.environ.get("TREEKKT_REQUIRE_EXTRAS") and not (shutil.which("cc") and building.find_libpython()),
    reason="there is no C compiler, or no shared libpython",
)
BAD_ARGUMENT, NUMERICAL_ERROR, NO_PYTHON = 1, 2, 5


def run_bare(*command, **environment):
    """With no environment, but for the cache that has the kernels already."""
    settings = {"TREEKKT_CACHE_DIR": str(cache_folder()), **environment}
    return subprocess.run(list(map(str, command)), env=settings, cwd="/", capture_output=True, text=True, timeout=300)


def compiled(source, folder, *flags):
    subprocess.run(["cc", "-Wall", "-Werror", source, "-o", folder / "program", *flags], check=True)
    return folder / "program"


def built_example(folder, capsys):
    assert main(["c-library", "--output", str(folder / "a lib"), "--json"]) == 0
    flags = shlex.split(json.loads(capsys.readouterr().out)["flags"])
    return compiled(ROOT / "examples" / "factor_from_c.c", folder, *flags, "-lm")


def as_c(argument):
    if isinstance(argument, np.ndarray):
        return argument.ctypes
    return ctypes.c_double(argument) if isinstance(argument, float) else argument and ctypes.c_int64(int(argument))


@pytest.fixture(scope="module")
def call(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    assert main(["c-library", "--output", str(folder)]) == 0
    library = ctypes.CDLL(str(folder / f"libtreekkt{building.LIBRARY_SUFFIX}"))
    library.treekkt_last_error.restype = ctypes.c_char_p

    def call(name, *arguments):
        """The code, and the text if it is an error."""
        code = getattr(library, f"treekkt_{name}")(*map(as_c, arguments))
        return code and (code, library.treekkt_last_error().decode())

    return call


def factored(call, matrix, kind=0):
    analysis, factor = np.zeros((2, 1), np.int64)
    assert call("analyze", matrix.shape[0], matrix.indptr, matrix.indices, None, analysis) == 0
    assert call("factorize", analysis[0], matrix.data, kind, factor) == 0
    return analysis[0], factor[0]


def test_the_example_orders_factors_and_solves_in_a_program_without_python(tmp_path, capsys):
    run = run_bare(built_example(tmp_path, capsys), PYTHONHOME="/nowhere", PYTHONPATH="/nowhere")
    assert (run.returncode, run.stderr) == (0, "")
    assert "L has 2000 entries" in run.stdout and run.stdout.count("inertia (1000, 1001, 0)") == 3


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [("find_libpython", lambda: Path("/gone/libpython.so"), "/gone/libpython.so"), ("_CONNECT", None, "gone_away")],
)
def test_a_python_that_has_gone_is_an_error_with_its_reason(tmp_path, capsys, monkeypatch, name, value, words):
    monkeypatch.setattr(building, name, value or building._CONNECT.replace("from treekkt.", "from gone_away."))
    run = run_bare(built_example(tmp_path, capsys))
    assert run.returncode == NO_PYTHON and words in run.stderr


@given(seeds)
def test_any_storage_gives_what_a_dense_solve_does(call, seed):
    rng = np.random.default_rng(seed)
    size, kind = int(rng.integers(1, 25)), seed % 2
    dense = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.3), -1)
    dense += dense.T
    dense += np.diag(rng.choice([-1, 1], size) * (rng.normal(size=size) if kind else 1 + np.abs(dense).sum(0)))
    stored = sp.coo_array([dense, np.tril(dense), np.triu(dense)][seed % 3])
    # Each entry comes twice, and the rows of a column in any order.
    column, row, halves = np.tile(stored.col, 2), np.tile(stored.row, 2), np.tile(stored.data / 2, 2)
    at = np.lexsort((rng.random(column.size), column))
    start = np.searchsorted(column[at], np.arange(size + 1)).astype(np.int32)
    matrix = sp.csc_array((halves[at], row[at].astype(np.int32), start), (size, size))
    analysis, factor = factored(call, matrix, kind)
    right, counts = rng.normal(size=(int(rng.integers(1, 9)), size)), np.zeros((3, 1), np.int32)
    assert call("free", analysis) == call("refactor", factor, 2 * matrix.data) == call("inertia", factor, *counts) == 0
    assert call("solve", factor, len(right), x := right.copy(), x) == call("free", factor) == 0
    assert np.allclose(x.T, np.linalg.solve(2 * dense, right.T))
    eigenvalues = np.linalg.eigvalsh(dense)
    assert counts.ravel().tolist() == [np.sum(eigenvalues > 0), np.sum(eigenvalues < 0), 0]


def test_the_order_and_the_fill_are_those_of_python(call):
    matrix = treekkt.build_kkt(treekkt.generate("portfolio", [4, 4])).matrix
    pattern = matrix.shape[0], matrix.indptr, matrix.indices
    permutation, (analysis, entries) = np.zeros(matrix.shape[0], np.int32), np.zeros((2, 1), np.int64)
    assert call("order", *pattern, permutation) == call("analyze", *pattern, permutation, analysis) == 0
    assert np.array_equal(permutation, treekkt.order(matrix).permutation)
    assert call("count_fill", analysis[0], entries) == 0 and entries == treekkt.count_fill(matrix, permutation).nnz


def test_bad_arguments_are_errors_that_name_the_cause(call):
    def integers(*values):
        return np.array(values, np.int32)

    matrix = sp.csc_array([[-2.0, 1.0], [1.0, 1.0]])
    (analysis, factor), (_, freed) = factored(call, matrix), factored(call, matrix)
    start, rows, out, handle, x = matrix.indptr, matrix.indices, integers(7, 7), np.zeros(1, np.int64), np.ones(2)
    assert call("free", freed) == call("free", 0) == 0
    for words, *arguments in [
        ("n must be", "order", -1, start, rows, out),
        ("column_start is NULL", "order", 2, None, rows, out),
        ("row_index is NULL", "order", 2, start, None, out),
        ("permutation is NULL", "order", 2, start, rows, None),
        ("count from 0", "order", 2, start + 1, rows + 1, out),
        ("column_start[2] is -5", "order", 2, integers(0, 2**31 - 1, -5), rows, out),
        ("row_index[1] is 2", "order", 2, start, 2 * rows, out),
        ("permutation", "analyze", 2, start, rows, integers(1, 1), handle),
        ("analysis is NULL", "analyze", 2, start, rows, None, None),
        ("not an analysis", "factorize", factor, matrix.data, 0, handle),
        ("kind must be", "factorize", analysis, matrix.data, 2, handle),
        ("values is NULL", "factorize", analysis, None, 0, handle),
        ("nan", "factorize", analysis, np.nan * matrix.data, 0, handle),
        ("symmetric", "factorize", analysis, np.arange(1.0, 5.0), 0, handle),
        ("not a factor", "solve", analysis, 1, x, x),
        ("freed", "solve", freed, 1, x, x),
        ("count must be", "solve", factor, -1, x, x),
        ("b is NULL", "solve", factor, 1, None, x),
        ("zero is NULL", "inertia", factor, out, out, None),
        ("freed", "free", freed),
    ]:
        code, text = call(*arguments)
        assert code == BAD_ARGUMENT and words in text, text
    assert out.tolist() == [7, 7] and handle == 0 and x.tolist() == [1, 1]


def test_a_singular_matrix_gives_neither_a_solution_nor_a_wrong_inertia(call):
    matrix, x, counts = sp.csc_array(np.ones((2, 2))), np.array([1.0, 2.0]), np.zeros((3, 1), np.int32)
    plain, pivoted = (factored(call, matrix, kind)[1] for kind in (0, 1))
    assert call("solve", plain, 1, x, x)[0] == call("solve", pivoted, 1, x, x)[0] == NUMERICAL_ERROR
    assert call("inertia", plain, *counts)[0] == NUMERICAL_ERROR
    assert call("inertia", pivoted, *counts) == 0 and counts.ravel().tolist() == [1, 0, 1]


def test_each_thread_has_its_own_last_error(call):
    with ThreadPoolExecutor(4) as pool:
        texts = list(pool.map(lambda handle: call("free", -handle)[1], range(1, 200)))
    assert [text.split()[0] for text in texts] == [str(-handle) for handle in range(1, 200)]


@pytest.mark.parametrize(("compiler", "words"), [("no-such-compiler", "needs a C compiler"), ("false", "cannot build")])
def test_a_missing_compiler_is_named(monkeypatch, tmp_path, capsys, compiler, words):
    monkeypatch.setenv("TREEKKT_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(CACHE, "_compiled", {})
    with pytest.raises(treekkt.MissingDependencyError, match=words):
        treekkt.ipopt_options()
    assert main(["c-library", "--output", str(tmp_path / "lib")]) == 2 and words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_command_says_so_if_python_has_no_shared_library(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("treekkt.commands.c_library.find_libpython", lambda: None)
    assert main(["c-library", "--output", str(tmp_path)]) == 2 and "no shared libpython" in capsys.readouterr().err
    monkeypatch.setenv("CC", "no-such-compiler")
    assert main(["c-library", "--output", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert "no shared libpython" in message and "needs a C compiler" in message


@pytest.fixture(scope="module")
def run_ipopt(tmp_path_factory):
    casadi = Path(optional("casadi").__file__).parent
    flags = f"-I{casadi}/include/coin-or", f"-L{casadi}", f"-Wl,--disable-new-dtags,-rpath,{casadi}", "-lipopt"
    program = compiled(Path(__file__).with_name("ipopt_host.c"), tmp_path_factory.mktemp("ipopt"), *flags)
    return lambda options: run_bare(program, *(word for pair in options.items() for word in pair))


def outcomes(run):
    return [line for line in run.stdout.splitlines() if line.startswith(("status", "Number of Iterations"))]


def test_the_options_hold_in_a_program_without_python(run_ipopt):
    theirs, ours = run_ipopt({}), run_ipopt(treekkt.ipopt_options())
    assert (ours.returncode, ours.stderr) == (0, "") and "linear solver ma97" in ours.stdout
    assert outcomes(ours) == outcomes(theirs) and ours.stdout.count("status 0") == 2


def test_a_bridge_that_cannot_start_python_says_why(run_ipopt, monkeypatch):
    monkeypatch.setattr(building, "find_libpython", lambda: None)
    run = run_ipopt(treekkt.ipopt_options())
    assert run.returncode == 0 and "status 0" not in run.stdout
    assert f"{sys.executable} has no shared libpython" in run.stderr


@pytest.mark.parametrize("damaged", ["*.so", "*.kernel", "*"])
def test_a_truncated_bridge_in_the_cache_is_made_again(tmp_path, monkeypatch, damaged):
    monkeypatch.setenv("TREEKKT_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(CACHE, "_compiled", {})
    treekkt.ipopt_options()
    for path in tmp_path.glob(damaged):
        path.write_bytes(path.read_bytes()[:5000])
    CACHE._compiled.clear()
    run = run_python("import ctypes, sys; ctypes.CDLL(sys.argv[1]).ma97_solve_d", treekkt.ipopt_options()["hsllib"])
    assert run.returncode == 0, run.stderr


def test_ctrl_c_stays_with_a_host_in_c(tmp_path, capsys):
    assert main(["c-library", "--output", str(tmp_path), "--json"]) == 0
    flags = shlex.split(json.loads(capsys.readouterr().out)["flags"])
    run = run_bare(compiled(Path(__file__).with_name("ctrl_c.c"), tmp_path, *flags))
    assert run.returncode == -signal.SIGINT
    assert "returned 0" in run.stdout and "still default: yes" in run.stdout and "survived" not in run.stdout


def test_a_host_in_python_gets_its_interrupt_and_no_false_success(tmp_path):
    assert main(["c-library", "--output", str(tmp_path)]) == 0
    code = """
        import ctypes, itertools, signal, sys
        from treekkt.adapters.native import entry
        signal.signal(signal.SIGINT, signal.default_int_handler)
        library, codes = ctypes.CDLL(sys.argv[1]), []
        arguments = 2, (ctypes.c_int32 * 3)(0, 2, 3), (ctypes.c_int32 * 3)(0, 1, 1), (ctypes.c_int32 * 2)()
        library.treekkt_order(*arguments)
        raising = map(getattr(ctypes.CDLL(None), "raise"), [signal.SIGINT])
        order, before = entry._FUNCTIONS[b"order"], itertools.starmap(library.treekkt_order, [arguments])
        during = itertools.starmap(library.treekkt_order, [arguments])
        # No Python code of the host runs between the signal, the call and the storing of its result.
        for steps in (itertools.chain(raising, before), during):
            try:
                codes.extend(steps)
                for _ in range(1000):
                    pass
            except KeyboardInterrupt:
                print("interrupted", codes[-1])
            entry._FUNCTIONS[b"order"] = lambda *_: signal.raise_signal(signal.SIGINT)
        entry._FUNCTIONS[b"order"] = order
        print(library.treekkt_order(*arguments))
    """
    run = run_python(code, tmp_path / f"libtreekkt{building.LIBRARY_SUFFIX}")
    assert (run.stdout.split("\n"), run.stderr) == (["interrupted 4", "interrupted 4", "0", ""], "")


def test_on_windows_a_compiler_keeps_its_backslashes_and_the_advice_fits(monkeypatch):
    monkeypatch.setenv("CC", r'"C:\Program Files\gcc.exe" -m64')
    monkeypatch.setattr(shutil, "which", lambda _: None)
    monkeypatch.setattr(sys, "platform", "win32")
    reason = building.why_no_compiler()
    assert r"C:\Program Files\gcc.exe, from CC" in reason and "MinGW" in reason and "Debian" not in reason


def test_an_order_takes_an_effort_and_an_analysis_gives_its_permutation(call):
    matrix = sp.csc_array(treekkt.build_kkt(treekkt.generate("portfolio", [3, 3])).matrix)
    pattern = matrix.shape[0], matrix.indptr, matrix.indices
    order, kept = np.empty((2, matrix.shape[0]), np.int32)
    assert call("order_with_effort", *pattern, 0.0, order) == 0
    assert np.array_equal(order, treekkt.order(abs(matrix), effort=0).permutation)
    code, text = call("order_with_effort", *pattern, -1.0, order)
    assert code == BAD_ARGUMENT and "effort" in text
    analysis, factor = factored(call, matrix)
    assert call("permutation", analysis, kept) == call("count_fill", analysis, entries := np.zeros(1, np.int64)) == 0
    assert treekkt.count_fill(matrix, kept).nnz == entries[0]
    assert call("permutation", factor, kept)[0] == BAD_ARGUMENT
