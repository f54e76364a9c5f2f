import csv
import io
import json

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.colors import to_hex

import treekkt
from treekkt.cli import main

# Eliminating the tiny pivot first gives L an entry of 1e13, and loses the other diagonal.
UNSTABLE = np.array([[-1e-13, 1], [1, 1 / 3]])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stability") / "run"
    with treekkt.recording(folder):
        result = treekkt.solve(treekkt.generate("portfolio", [3, 3], assets=3))
    return folder, result


def test_the_figures_are_those_of_a_dense_computation(tmp_path):
    right = np.array([1.0, 2])
    with treekkt.recording(tmp_path):
        treekkt.factorize(UNSTABLE).solve(right)
    bad, good = treekkt.stability(tmp_path, {"bad": [0, 1], "good": [1, 0]}).rows
    x = treekkt.factorize(UNSTABLE, [0, 1]).solve(right, refine=0)
    error = (abs(right - UNSTABLE @ x) / (abs(UNSTABLE) @ abs(x) + abs(right))).max()
    assert bad.error == pytest.approx(error) and error > 1e-6 and bad.growth == pytest.approx(1e13)
    assert bad.steps >= 1 and bad.refined_error <= 1e-10
    assert good.error < 1e-15 and (good.steps, good.failed_pivots) == (0, 0) and good.growth == pytest.approx(3)


def test_no_pivoting_hides_a_failure():
    matrix = np.array([[1.0, 2, 0], [2, 1, 2], [0, 2, 1]])
    random = np.random.default_rng(0).standard_normal((60, 60))
    assert treekkt.stability(matrix, ["natural"]).rows[0].failed_pivots > 0
    table = treekkt.stability(random + random.T, ["natural"])
    assert table.rows[0].steps is None and "fails" in str(table).splitlines()[2]
    json.loads(table.to_json(), parse_constant=pytest.fail)
    assert "fails" in [tick.get_text() for tick in treekkt.plot_stability(table).axes[1].get_yticklabels()]


def test_an_indefinite_matrix_keeps_the_signs_of_its_pivots(tmp_path):
    chain = sp.diags_array([2.0, 1, 2], offsets=[-1, 0, 1], shape=(18, 18)) * 1e-20
    with treekkt.recording(tmp_path):
        treekkt.factorize(chain, indefinite=True).solve(np.ones((18, 2)))
    (row,) = treekkt.stability(tmp_path, ["natural"]).rows
    assert row.failed_pivots == 0 and row.error < 1e-12


def test_a_run_has_a_row_for_each_iteration_and_ordering_and_is_not_recorded_again(run, tmp_path):
    folder, result = run
    with treekkt.recording(tmp_path):
        table = treekkt.stability(folder, ["min-degree", "filtered"])
    assert not list(tmp_path.glob("*/*"))
    assert {row.iteration for row in table.rows} == set(range(-1, result.iterations))
    assert (
        treekkt.stability(treekkt.generate("portfolio", [3, 3], assets=3), ["min-degree", "filtered"]).rows
        == table.rows
    )
    lines = list(csv.DictReader(io.StringIO(table.to_csv())))
    assert [float(line["error"]) for line in lines] == [row.error for row in table.rows] and lines[0]["version"] == "1"


def test_what_does_not_apply_gets_a_note():
    rows = treekkt.stability(np.eye(3) + 1, ["tree", "normal", "natural"], max_flops=1).rows
    assert [row.note.split()[:2] for row in rows] == [["no", "tree;"], ["the", "columns"], ["not", "factored:"]]
    for source, orderings in ((np.eye(2, dtype=bool), None), (UNSTABLE, ["sc"]), (UNSTABLE, []), ("nowhere", None)):
        with pytest.raises(treekkt.InputError):
            treekkt.stability(source, orderings)


def test_an_ordering_has_one_colour_in_all_figures(run):
    names = ["min-degree", "filtered"]
    lines = treekkt.plot_stability(treekkt.stability(run[0], names)).axes[2].get_lines()
    colours = [to_hex(line.get_color()) for line in lines]
    study = treekkt.study("portfolio:2", ["natural", *names[::-1]], max_flops=0)
    assert [to_hex(line.get_color()) for line in treekkt.plot_study(study).axes[0].get_lines()][:0:-1] == colours
    panels = treekkt.spy(UNSTABLE, names, scale="work").axes
    assert [to_hex(axis.patches[0].get_facecolor()) for axis in panels[2:]] == colours


@pytest.mark.parametrize("command", ["compare", "study", "order", "spy", "solve", "stability"])
def test_every_command_takes_a_function_in_a_file(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    code = "def back(target, options):\n    open('called', 'w').close()\n    return range(target.graph.size)[::-1]\n"
    (tmp_path / "mine.py").write_text(code)
    assert main([command, "pension:2", "--ordering", "mine.py:back"]) == 0 and (tmp_path / "called").exists()


def test_the_command(run, tmp_path, capsys):
    files = tmp_path / "s.csv", tmp_path / "s.png"
    words = ["stability", run[0], "--ordering", "min-degree,filtered", "--csv", files[0], "--plot", files[1]]
    assert main(list(map(str, words))) == 0 and all(path.stat().st_size for path in files)
    assert "the worst over all matrices" in capsys.readouterr().out
