"""What a new user meets: wrong options, notebooks, and other systems."""

import pytest

import treekkt
from support import optional, run_python
from treekkt.cli import main
from treekkt.planning import methods


@pytest.mark.parametrize(("given", "meant"), [("max_iter", "max_iterations"), ("verbose", "log"), ("tol", "tolerance")])
def test_a_wrong_option_gets_the_nearest(given, meant):
    with pytest.raises(treekkt.InputError, match=f"max_iterations, time_limit, log, callback.*mean '{meant}'"):
        treekkt.solve(treekkt.generate("portfolio", [2]), **{given: 1})


def test_cvxpy_passes_our_log_option_on(capsys):
    cp = optional("cvxpy")
    problem = cp.Problem(cp.Minimize(x := cp.Variable()), [x >= 2])
    for log in (False, True):
        assert problem.solve(solver=treekkt.cvxpy_solver(), log=log) == pytest.approx(2)
        assert bool(capsys.readouterr().err) == log


def test_compiling_is_announced_once(tmp_path):
    (tmp_path / "own.py").write_text(
        "from treekkt.runtime.kernels import kernel\n@kernel\ndef twice(x: float) -> float:\n    return 2 * x\n"
    )
    runs = [
        run_python("import own; own.twice(1.0)", folder=tmp_path, TREEKKT_CACHE_DIR=str(tmp_path / "c")) for _ in "12"
    ]
    assert [run.stderr for run in runs] == ["treekkt: compiling kernels for this machine, once\n", ""]


def test_a_notebook_shows_a_figure_once_and_a_report_in_lines():
    optional("IPython")
    code = """
        import treekkt
        from IPython.core.formatters import DisplayFormatter
        from matplotlib import pyplot
        show, problem = DisplayFormatter().format, treekkt.generate("portfolio", [2, 2])
        kkt = treekkt.build_kkt(problem)
        figure = treekkt.spy(kkt)
        assert pyplot.get_fignums() and show(figure) and not pyplot.get_fignums()
        for report in (treekkt.solve(problem).report, treekkt.analyze(kkt).report, treekkt.factorize(kkt).report):
            assert show(report)[0]["text/plain"] == report
        print(show(treekkt.order(kkt))[0]["text/html"])
    """
    run = run_python(code, MPLBACKEND="module://matplotlib_inline.backend_inline")
    assert "separators by stage" in run.stdout, run.stderr


def test_wildcards_are_expanded(tmp_path, capsys):
    treekkt.write_smps(treekkt.generate("portfolio", [2]), tmp_path / "model")
    assert main(["solve", str(tmp_path / "model.*")]) == 0 and "optimal" in capsys.readouterr().out


def test_a_missing_ordering_leaves_the_other_rows(monkeypatch):
    monkeypatch.setattr(methods, "why_no_metis", lambda: "it is not installed")
    absent, present = treekkt.compare(treekkt.generate("portfolio", [2]), ["compact"], ["metis", "filtered"]).rows
    assert absent.nnz is None and "not installed" in absent.note and present.nnz > 0


@pytest.mark.parametrize(
    ("model", "size"), [("control", [10**5, 10**5]), ("control", [1, 10**9]), ("power", [10**8, 2])]
)
def test_an_example_checks_its_size_before_it_builds(model, size):
    with pytest.raises(treekkt.TooLargeError):
        treekkt.generate(model, size)
