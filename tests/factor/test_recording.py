"""Recordings, read with NumPy and SciPy as docs/formats.md says, and with our own reader."""

import pickle
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import treekkt
from support import ROOT, optional, row_error, run_python
from treekkt import InputError, TreekktWarning
from treekkt.formats.matrices.recording import read_recording

SMALL = np.array([[-2.0, 1, 0], [1, 0, 3], [0, 3, -1e-7]])


def with_scipy(path):
    """Return the matrix in a file of a recording, and its right-hand sides."""
    with np.load(path) as own:
        lower = sp.load_npz(path.parent.parent / f"{own['pattern']}.npz")
        assert own["version"] == 1
        lower.data = own["values"]
    return lower + sp.tril(lower, -1).T, [np.load(one) for one in sorted(path.parent.glob(f"{path.stem}.rhs-*.npy"))]


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("options", [{}, {"indefinite": True}, {"static_regularization": 1e-9}])
def test_a_factor_stores_what_it_was_given(tmp_path, options):
    b = np.arange(6.0).reshape(3, 2)
    with treekkt.recording(tmp_path):
        factor = treekkt.factorize(np.triu(SMALL), "natural", **options)
        factor.solve(b[:, 0])
        factor.solve(b, refine=0)
        factor.refactor_diagonal([-1e9, 5, -7])
        pickle.loads(pickle.dumps(factor)).solve(b)
    factor.solve(b)
    factor.refactor(np.triu(SMALL))
    first, second = read_recording(tmp_path)
    matrix, rights = with_scipy(first.path)
    assert np.array_equal(matrix.toarray(), SMALL) and np.array_equal(first.matrix().toarray(), SMALL)
    assert len(rights) == 2 and all(map(np.array_equal, rights, (b[:, 0], b)))
    assert second.matrix().diagonal().tolist() == [-1e9, 5, -7] and second.right_hand_sides() == []
    assert first.is_indefinite == ("indefinite" in options) and first.iteration is None
    assert first.static_regularization == options.get("static_regularization", 0)
    assert len(list(tmp_path.glob("pattern-*"))) == 1


@pytest.mark.parametrize("backend", ["supernodal", "sc"])
def test_a_solve_stores_each_iteration_with_its_labels(tmp_path, backend):
    problem = treekkt.generate("mean-variance", [9, 3])
    with treekkt.recording(tmp_path / "run"):
        result = treekkt.solve(problem, backend=backend, save_kkt={3: tmp_path / "third"})
    assert np.array_equal(result.x, treekkt.solve(problem, backend=backend).x)
    matrices = read_recording(tmp_path / "run")
    assert sorted({one.iteration for one in matrices}) == list(range(-1, result.iterations))
    third = [one for one in matrices if one.iteration == 3][-1]
    saved = treekkt.read_kkt(tmp_path / "third.mtx", tmp_path / "third.labels.csv")
    assert np.array_equal(third.matrix().matrix.toarray(), saved.matrix.toarray())
    assert np.array_equal(third.matrix().structure.node, saved.structure.node) and third.right_hand_sides()
    assert len(list((tmp_path / "run").glob("pattern-*.npz"))) == 1


def test_the_adapters_are_recorded(tmp_path):
    ca = optional("casadi")
    x = ca.SX.sym("x", 2)
    options = {"ipopt": {"print_level": 0, "sb": "yes", **treekkt.ipopt_options()}, "print_time": False}
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": ca.sumsqr(x), "g": x[0] * x[1] - 1}, options)
    with treekkt.recording(tmp_path):
        treekkt.QdldlSolver(sp.csc_array(SMALL)).solve(np.ones(3))
        solver(x0=[1, 2], lbg=0, ubg=0)
    first, *of_ipopt = read_recording(tmp_path)
    assert np.array_equal(first.matrix().toarray(), SMALL) and len(of_ipopt) >= solver.stats()["iter_count"]
    matrix, (b, *_) = with_scipy(of_ipopt[-1].path)
    assert (
        of_ipopt[-1].is_indefinite and row_error(matrix, treekkt.factorize(matrix, indefinite=True).solve(b), b) < 1e-10
    )


def test_at_its_limit_it_stops_with_one_warning_and_the_solve_goes_on(tmp_path):
    problem = treekkt.generate("portfolio", [4, 4])
    with pytest.warns(TreekktWarning, match="limit of") as caught, treekkt.recording(tmp_path, limit=1e5):
        assert treekkt.solve(problem).status == "optimal"
    kept = len(read_recording(tmp_path))
    assert len(caught) == 1 and 5e4 < size_of(tmp_path) <= 1e5 and kept > 1
    with pytest.warns(TreekktWarning, match="limit of"), treekkt.recording(tmp_path, limit=1e5):
        treekkt.solve(problem)
    assert size_of(tmp_path) <= 1e5


def test_a_write_that_fails_stops_only_the_recording(tmp_path):
    with treekkt.recording(tmp_path):
        (tmp_path / "run-001" / "000001.npz").mkdir()
        with pytest.warns(TreekktWarning, match="cannot be written"):
            factor = treekkt.factorize(np.eye(2))
        with warnings.catch_warnings(action="error"):
            assert factor.refactor(2 * np.eye(2)).solve([2, 4]).tolist() == [1, 2]


def test_later_runs_and_threads_overwrite_nothing(tmp_path):
    for _ in range(2):
        with treekkt.recording(tmp_path), ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda k: treekkt.factorize(k * np.eye(2)).solve([k, k]), range(1, 10)))
    pairs = [(one.matrix()[0, 0], one.right_hand_sides()[0][0]) for one in read_recording(tmp_path)]
    assert sorted(pairs) == sorted([(k, k) for k in range(1, 10)] * 2)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_another_process_that_is_killed_while_it_writes_leaves_a_recording_that_opens(tmp_path):
    code = """
        import os, signal
        import numpy as np
        import treekkt
        calls, savez = [], np.savez
        def dying(stream, **arrays):
            calls.append(1)
            if len(calls) == 5:
                stream.write(b"PK")
                stream.flush()
                os.kill(os.getpid(), signal.SIGKILL)
            savez(stream, **arrays)
        np.savez = dying
        treekkt.solve(treekkt.generate("portfolio", [3, 3]))
    """
    assert run_python(code, folder=tmp_path, TREEKKT_RECORD="run").returncode == -signal.SIGKILL
    matrices = read_recording(tmp_path / "run")
    assert [one.iteration for one in matrices] == [-1, 0, 1]
    assert all(one.right_hand_sides()[0].size == one.matrix().matrix.shape[0] for one in matrices)


def test_bad_arguments_and_files_are_named(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match="cannot record in"), treekkt.recording(tmp_path / "file"):
        pass
    with pytest.raises(InputError, match="limit must be a positive number"):
        treekkt.recording(tmp_path, limit=0)
    with pytest.raises(InputError, match="is no recording"):
        read_recording(tmp_path)
    with treekkt.recording(tmp_path):
        treekkt.factorize(np.eye(2))
    path = read_recording(tmp_path)[0].path
    np.savez(path, version=2)
    with pytest.raises(InputError, match="version 2 of the format"):
        read_recording(tmp_path)
    path.write_bytes(b"PK")
    with pytest.raises(InputError, match=r"000001\.npz: this file of a recording cannot be read"):
        read_recording(tmp_path)


def test_a_stored_recording_of_version_1_opens_whole():
    table = treekkt.stability(ROOT / "tests/factor/stored-recording", ["natural"])
    assert len(table.rows) == 2 and all(row.error < 1e-15 for row in table.rows)
