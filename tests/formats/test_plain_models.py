"""One MPS or LP file, in Python and on the command line."""

import gzip
import json

import highspy
import numpy as np
import pytest
from hypothesis import given, settings

import treekkt
from support import ROOT, random_problem, seeds, write_news
from treekkt.cli import main

LP = """\\ A comment
Maximize
 profit: 3 x + 2 y + [ - 2 x^2 + 2 x * y - 2 y^2 ] / 2 + 1
Subject To
 both: x + y <= 4
 gap: x - y >= -1
Bounds
 0 <= x <= 2
 y free
End
"""


def test_lp_format_by_its_content_and_compressed(tmp_path):
    (path := tmp_path / "model.dat.gz").write_bytes(gzip.compress(LP.encode("utf-16")))
    result = treekkt.solve(treekkt.read_mps(path))
    assert result.values() == pytest.approx({"x": 2, "y": 2}, abs=1e-3) and result.objective == pytest.approx(7)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("End\n", "", "line 9: the file does not finish with END"),
        ("x + y <= 4", "x + y <= <= four", "line 5: expected a number"),
        ("End", "Semi-continuous\n x\nEnd", "semi-continuous"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is read as")
def test_a_bad_lp_file_is_named(tmp_path, old, new, words):
    (path := tmp_path / "model.lp").write_text(LP.replace(old, new))
    with pytest.raises(treekkt.InputError, match=f"model.lp.*{words}"):
        treekkt.read_mps(path)


def test_integer_columns_are_relaxed_with_a_warning(tmp_path):
    (path := tmp_path / "model.lp").write_text("min\n x\nst\n 2 x >= 1\ngeneral\n x\nend\n")
    with pytest.warns(treekkt.TreekktWarning, match="relaxed"):
        assert treekkt.solve(treekkt.read_mps(path)).objective == pytest.approx(0.5)


@settings(max_examples=15)
@given(seeds)
def test_a_written_problem_comes_back_in_both_formats(tmp_path_factory, seed):
    problem, folder = random_problem(seed, quadratic=seed % 2 == 0), tmp_path_factory.mktemp("plain")
    treekkt.write_mps(problem, folder / "a.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(folder / "a.mps"))
    highs.writeModel(str(folder / "a.lp"))
    objectives = [treekkt.solve(treekkt.read_mps(folder / name)).objective for name in ("a.mps", "a.lp")]
    assert objectives == pytest.approx([treekkt.solve(problem).objective] * 2, rel=1e-6, abs=1e-6)


def test_the_costs_give_a_plain_model_its_probabilities():
    rng = np.random.default_rng(0)
    tree = treekkt.ScenarioTree([-1] + [0] * 300, np.r_[1, rng.dirichlet(np.full(300, 0.5))])
    second = treekkt.Stage(
        matrix=[[1, 2, 0], [0, 1, 1]], ancestors={1: np.eye(2)}, cost=[3, 5, 4], row_lower=rng.uniform(1, 9, (300, 2))
    )
    problem = treekkt.Problem.from_stages(tree, [treekkt.Stage(matrix=[[1, 2]], cost=1, row_upper=20), second])
    data = {name: getattr(problem, name) for name in ("cost", "row_lower", "row_upper")}
    labels = np.zeros(problem.num_columns), np.zeros(problem.num_rows)
    plain, labelled = (
        treekkt.solve(treekkt.Problem(treekkt.ScenarioTree([-1]), problem.matrix, *labels, **data)),
        treekkt.solve(problem),
    )
    assert plain.objective == pytest.approx(labelled.objective) and plain.iterations <= labelled.iterations + 2


def test_every_command_takes_one_file(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    treekkt.write_mps(problem := treekkt.generate("portfolio", [6, 5, 4]), "model.mps")

    def run(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert run("solve", "model.mps")["objective"] == pytest.approx(treekkt.solve(problem).objective)
    assert "levels of 1, 6, 30, 120" in run("order", "model.mps")["repetition"]
    rows = {row["ordering"]: row for row in run("compare", "model.mps")["rows"]}
    assert "levels of 1, 6, 30, 120" in rows["filtered"]["note"] and "sc" not in rows
    run("spy", "model.mps", "-o", "spy.svg")
    legend = treekkt.spy(treekkt.build_kkt(treekkt.read_mps("model.mps"))).legends[0]
    assert "level 3" in [text.get_text() for text in legend.get_texts()]
    assert main(["solve", str(ROOT / "examples" / "model.mps"), "--sample", "2"]) == 2


def test_a_core_file_with_a_companion_is_never_solved_alone(tmp_path, capsys):
    write_news(tmp_path)
    core = next(tmp_path.glob("*.cor"))
    core = core.rename(core.with_suffix(".mps"))
    next(tmp_path.glob("*.sto")).unlink()
    assert main(["solve", str(core)]) == 2 and "no stoch file" in capsys.readouterr().err
