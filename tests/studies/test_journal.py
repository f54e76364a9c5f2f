"""Samples, shuffles, means and tables, as an author needs them."""

import json
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import treekkt
from treekkt.cli import main

PORTFOLIO = str(Path(__file__).parents[2] / "examples" / "portfolio")
SEVEN = ["min-degree", "natural", "normal", "dual-normal", "tree", "filtered", "sc"]


def test_each_sample_has_its_own_line_and_its_family_one_curve(tmp_path):
    path = tmp_path / "s.csv"
    common = {"orderings": ["min-degree"], "csv": path, "max_flops": 0}
    for sample in (None, 2, 3):
        treekkt.study(PORTFOLIO, sample=sample, **common)
    done = treekkt.study([PORTFOLIO, "pension:2"], samples=["N"], sizes=[2, 3, 4], **common)
    assert done.resumed == 2 and len(path.read_text().splitlines()) == 6
    assert [row.problem.partition(" ")[2] for row in done.rows] == ["(sample 2)", "(sample 3)", "(sample 4)", ""]
    assert [row.scenarios for row in done.rows[:3]] == [2, 3, 4]
    lines = treekkt.plot_study(done, panels="growth", against="scenarios").axes[0].get_lines()
    assert max((list(line.get_xdata()) for line in lines), key=len) == [row.scenarios for row in done.rows[:3]]
    assert treekkt.study(PORTFOLIO, sample=2, seed=1, **common).rows[0].problem.endswith("(sample 2, seed 1)")


def test_the_command_sweeps(capsys):
    for words in (["--sample", "2", "--sample", "3"], ["--sample", "N", "--sizes", "2,3"]):
        assert main(["study", PORTFOLIO, "--ordering", "min-degree", "--max-flops", "0", "--json", *words]) == 0
        assert [row["problem"][-3:] for row in json.loads(capsys.readouterr().out)["rows"]] == [" 2)", " 3)"]
    assert main(["study", PORTFOLIO, "--sample", "N"]) == 2


@pytest.mark.parametrize("form", ["compact", "expanded"])
def test_shuffles_give_the_median_and_the_range_of_one_matrix_under_other_numberings(tmp_path, form):
    problem = treekkt.generate("portfolio", [3, 2], assets=3)
    degrees = np.sort(np.diff(treekkt.build_kkt(problem, form).matrix.indptr))
    seen = []

    def as_numbered(target, _options):
        assert np.array_equal(np.sort(np.diff(target.graph.indptr)), degrees)
        seen.append(treekkt.count_fill(target.graph.as_matrix(), np.arange(degrees.size)).nnz)
        return np.arange(degrees.size)

    arguments = problem, {"own": as_numbered, "tree": "tree", "filtered": "filtered"}, form
    done = treekkt.study(*arguments, shuffles=5, csv=tmp_path / "s.csv", max_flops=0, effort=0)
    assert len(set(seen)) > 1 and not done.failures
    assert (done.rows[0].nnz, done.rows[0].ranges["nnz"]) == (np.median(seen), (min(seen), max(seen)))
    assert f"{max(seen):,}" in str(done) and json.loads(done.to_json())["rows"][0]["nnz_max"] == max(seen)
    again = treekkt.study(*arguments, shuffles=5, csv=tmp_path / "s.csv", max_flops=0, effort=0)
    assert again.resumed == 2 and again.rows[1:] == done.rows[1:]


def test_every_numeric_column_is_a_measure():
    done = treekkt.study("portfolio:2", ["min-degree", "natural"], bound=True)
    for name in {one.name for one in fields(treekkt.ComparisonRow)} - {"form", "ordering", "note"}:
        values = [getattr(row, name) for row in done.rows]
        assert done.geometric_means(name)["natural"] == pytest.approx(values[1] / values[0])
        assert "tabular" in done.to_latex(name)


def test_an_ordering_that_does_not_apply_is_named_with_the_means():
    problems = {"tree": treekkt.build_kkt(treekkt.generate("portfolio", [2]))}
    problems["flat"] = treekkt.label_kkt(problems["tree"].matrix, [-1], [0] * problems["tree"].matrix.shape[0])
    done = treekkt.study(problems, ["min-degree", "natural", "tree"], max_flops=0)
    words = "1 of 2 problems that every ordering has done (no figure for tree on flat)"
    printed = [line for line in done.to_latex().splitlines() if not line.startswith("%")]
    assert words in str(done) and any(words in line for line in printed)
    with pytest.warns(treekkt.TreekktWarning, match=re.escape(words)):
        done.geometric_means()
    assert json.loads(done.to_json())["left_out"]["compact"]["nnz"] == {"flat": ["tree"]}


def test_a_table_of_seven_orderings_is_set_smaller_and_marks_the_best():
    done = treekkt.study("portfolio:6x6x2", SEVEN, max_flops=0, effort=0)
    latex = done.to_latex()
    cells = next(line for line in latex.splitlines() if "6x6x2" in line and "&" in line).split(" & ")
    assert r"\scriptsize" in latex and cells[1:3] == ["4", "72"]
    assert ["textbf" in cell for cell in cells[4:]] == [
        row.nnz == min(one.nnz for one in done.rows) for row in done.rows
    ]


def test_decimal_commas_resume_and_a_line_that_does_not_says_why(tmp_path):
    path = tmp_path / "s.csv"

    def again(**changed):
        return treekkt.study("portfolio:2", ["min-degree", "natural"], csv=path, **changed)

    first = again()
    path.write_text(path.read_text().replace(",", ";").replace(".", ","))
    assert again().rows == first.rows
    path.write_text(
        path.read_text().replace(f",{first.rows[0].nnz},", ",170,").replace(f",{first.rows[1].nnz},", ",?,")
    )
    rounded, unreadable = again().measured_anew.values()
    assert "counts were changed" in rounded and "nnz cannot be read" in unreadable
    assert set(again(effort=2, max_flops=0).measured_anew.values()) == {"changed: max_flops, effort"}
