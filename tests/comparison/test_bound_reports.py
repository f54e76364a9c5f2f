"""The bound in tables, files and plots, and `order --improve`."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

import treekkt
from support import ROOT
from treekkt.cli import main

ORDERINGS = ["natural", "filtered"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_a_comparison_has_the_bound_in_every_format():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]))
    table, bound = treekkt.compare(kkt, orderings=ORDERINGS, bound=True, max_flops=0), treekkt.fill_bound(kkt)
    ratios = [row.nnz / bound for row in table.rows]
    assert [(row.fill_bound, row.over_bound) for row in table.rows] == [(bound, ratio) for ratio in ratios]
    assert [float(line["over_bound"]) for line in lines_of(table.to_csv())] == pytest.approx(ratios)
    assert [row["fill_bound"] for row in json.loads(table.to_json())["rows"]] == [bound, bound]
    for text in (str(table), table.to_latex()):
        assert "o order has fewer than" in text and f" {bound} " in text and f"{ratios[0]:.3f}" in text


def test_without_the_bound_the_formats_are_as_before():
    table = treekkt.compare(treekkt.generate("portfolio", [2]), "compact", ORDERINGS, max_flops=0)
    done = treekkt.study(["portfolio:2"], ORDERINGS, max_flops=0)
    for report in (table, done):
        assert "bound" not in str(report) + report.to_csv() + report.to_json() + report.to_latex()


def test_optimal_is_said_only_where_the_two_meet():
    arrow = np.diag([9.0, -1, -1, -1, -1])
    arrow[0, 1:] = arrow[1:, 0] = 1
    lines = str(treekkt.compare(arrow, orderings=ORDERINGS, bound=True, max_flops=0)).splitlines()
    said = {name: "optimal" in line for line in lines for name in ORDERINGS if name in line.split()[:2]}
    assert said == {"natural": False, "filtered": True}


def test_a_block_recursion_gets_no_ratio_as_it_counts_other_values():
    table = treekkt.compare(treekkt.generate("mean-variance", [2, 2]), "compact", ["filtered", "sc"], bound=True)
    assert [row.over_bound is None for row in table.rows] == [False, True]


def test_a_stored_study_gains_the_bound_without_being_measured_again(tmp_path):
    problems, told = ["portfolio:2x2", "pension:2"], []
    first = treekkt.study(problems, ORDERINGS, csv="s.csv", max_flops=0)
    second = treekkt.study(problems, ORDERINGS, csv="s.csv", max_flops=0, bound=True, progress=told.append)
    assert [row.order_seconds for row in second.rows] == [row.order_seconds for row in first.rows]
    assert all(row.fill_bound <= row.nnz for row in second.rows) and not any("natural" in line for line in told)
    stored = (tmp_path / "s.csv").read_text()
    assert [int(line["fill_bound"]) for line in lines_of(stored)] == [row.fill_bound for row in second.rows]
    assert all(row.fill_bound is None for row in treekkt.study(problems, ORDERINGS, csv="s.csv", max_flops=0).rows)
    assert (tmp_path / "s.csv").read_text() == stored


def test_the_study_of_an_earlier_release_keeps_its_lines(tmp_path):
    shutil.copy(ROOT / "tests" / "released" / "3da1273" / "study.csv", "s.csv")
    before = lines_of((tmp_path / "s.csv").read_text())
    treekkt.study(["pension:3"], ORDERINGS, csv="s.csv", max_flops=0, bound=True)
    after = lines_of((tmp_path / "s.csv").read_text())
    assert after[: len(before)] == [line | {"fill_bound": "", "over_bound": ""} for line in before]


def test_a_study_has_the_mean_and_the_worst_ratio_and_draws_the_bound():
    done = treekkt.study(["portfolio:2x2", "portfolio:3x3"], ORDERINGS, max_flops=0, bound=True)
    ratios = [row.over_bound for row in done.rows if row.ordering == "natural"]
    means = json.loads(done.to_json())["geometric_means"]["compact"]["over_bound"]
    assert means["natural"] == pytest.approx(np.sqrt(np.prod(ratios)))
    for text in (str(done), done.to_latex()):
        assert "no order has fewer than" in text and f"{max(ratios):.3f}" in text
    treekkt.plot_study(done, ax := Figure().add_subplot(), panels="growth")
    per_index = [row.fill_bound / row.dimension for row in done.rows if row.ordering == "natural"]
    assert per_index in [list(line.get_ydata()) for line in ax.lines]


@pytest.mark.parametrize("command", ["compare", "study"])
def test_the_commands_take_the_flag(command, capsys):
    arguments = ["portfolio:2x2", "--ordering", "filtered", "--bound", "--max-flops", "0", "--plot", "p.png", "--json"]
    assert main([command, *arguments]) == 0
    assert all(0 < row["fill_bound"] <= row["nnz"] for row in json.loads(capsys.readouterr().out)["rows"])


def test_order_improves_a_permutation_file_and_keeps_it(capsys, tmp_path):
    assert main(["order", "portfolio:3x3", "--ordering", "natural", "-o", "mine"]) == 0
    given_text, improving = (tmp_path / "mine.perm").read_text(), ["order", "portfolio:3x3", "--improve"]
    capsys.readouterr()
    assert main([*improving, "--permutation", "mine.perm", "-o", "better", "--json"]) == 0
    facts, kkt = json.loads(capsys.readouterr().out), treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]))
    counts = [treekkt.count_fill(kkt, np.loadtxt(f"{stem}.perm", int)).nnz for stem in ("mine", "better")]
    assert counts == [facts["given_nnz"], facts["nnz"]] and counts[1] < counts[0]
    assert main([*improving, "--permutation", "mine.perm", "-o", "mine"]) == main(improving) == 2
    messages = capsys.readouterr().err
    assert "would overwrite mine.perm" in messages and "needs an order to start from" in messages
    assert (tmp_path / "mine.perm").read_text() == given_text
