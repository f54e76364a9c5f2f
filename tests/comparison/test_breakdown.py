import csv
import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, strategies

import treekkt
from support import dense_pattern_of_l, random_problem, seeds
from treekkt.cli import main


@given(seeds, strategies.sampled_from(["compact", "expanded"]), strategies.sampled_from(["tree", "metis", None]))
def test_the_counts_are_those_of_a_dense_elimination(seed, form, method):
    kkt = treekkt.build_kkt(random_problem(seed, quadratic=seed % 2), form)
    structure, size = kkt.structure, len(kkt.structure)
    p = treekkt.order(kkt, method).permutation if method else np.random.default_rng(seed).permutation(size)
    breakdown, counted = treekkt.fill_by_stage(kkt, p, causes=size), treekkt.count_fill(kkt, p)
    assert (breakdown.nnz, breakdown.flops) == (counted.nnz, counted.flops)
    lower, given_entries = dense_pattern_of_l(kkt.matrix, p), np.tril(kkt.matrix.toarray()[np.ix_(p, p)] != 0, -1)
    fill = lower & ~given_entries
    assert sum(cause.in_rows for cause in breakdown.causes) == fill.sum()
    if structure.tree.num_nodes == 1:
        return
    parts, causes = Counter(), Counter()
    for at, index in enumerate(p):
        place = int(structure.stage[index]), treekkt.Kind(structure.kind[index]).name.lower()
        parts[place] += np.array([1, given_entries[:, at].sum(), fill[:, at].sum(), lower[:, at].sum() ** 2])
        causes[structure.name(index), *place] += np.array([1, fill[:, at].sum(), fill[at].sum()])
    assert breakdown.parts == [(*part[:2], *parts[part[:2]]) for part in breakdown.parts] and len(parts) == len(
        breakdown.parts
    )
    assert set(breakdown.causes) == {(*key, *counts) for key, counts in causes.items() if counts[1:].any()}
    fills = [cause.in_columns + cause.in_rows for cause in breakdown.causes]
    assert fills == sorted(fills, reverse=True)


def test_without_labels_the_levels_stand_for_the_stages():
    kkt = treekkt.build_kkt(treekkt.generate("pension", [4, 5]))
    breakdown = treekkt.fill_by_stage(kkt.matrix, "natural")
    assert breakdown.unit == "level" and {part.kind for part in breakdown.parts} == {"negative", "positive"}
    assert breakdown.nnz == treekkt.count_fill(kkt, np.arange(len(kkt.structure))).nnz
    assert breakdown.parts[-1].stage >= 2 and breakdown.causes[0].name.startswith("index ")


def test_a_matrix_without_fill_has_no_causes():
    breakdown = treekkt.fill_by_stage(np.eye(3))
    assert (breakdown.nnz, breakdown.causes) == (0, []) and breakdown.to_latex().count("begin{tabular}") == 1


def test_the_command_gives_the_breakdown_only_when_asked(tmp_path, capsys):
    command = ["compare", "portfolio:3x3", "--ordering", "min-degree,filtered,sc", "--json"]
    assert main([*command, "--plot", str(tmp_path / "bars.pdf")]) == 0
    assert "by_stage" not in json.loads(capsys.readouterr().out) and (tmp_path / "bars.pdf").exists()
    assert main([*command, "--by-stage", "--csv", str(tmp_path / "stages.csv")]) == 0
    report, totals = json.loads(capsys.readouterr().out), Counter()
    for line in csv.DictReader((tmp_path / "stages.csv").read_text().splitlines()):
        totals[line["form"], line["ordering"]] += int(line["original"]) + int(line["fill"])
    assert totals == {(row["form"], row["ordering"]): row["nnz"] for row in report["rows"] if row["ordering"] != "sc"}
    assert len(report["by_stage"]) == 4 and report["by_stage"][0]["causes"][0]["name"].isupper()


def test_a_table_by_stage_needs_the_counts():
    with pytest.raises(treekkt.InputError, match="by_stage=True"):
        treekkt.compare(np.eye(2), orderings="metis").to_csv(by_stage=True)


def test_a_comparison_has_one_table_by_stage_for_each_form():
    orderings = ["natural", "min-degree", "tree"]
    table = treekkt.compare(treekkt.generate("portfolio", [3, 3]), orderings=orderings, by_stage=True, max_flops=0)
    by_stage = [part.splitlines() for part in str(table).split("\n\n") if "by stage and kind" in part]
    assert [lines[1].split() for lines in by_stage] == [["stage", "kind", "indices", *orderings]] * 2
    sums = [line.split()[2:] for lines in by_stage for line in lines if line.startswith("all")]
    assert sums[0] + sums[1] == [f"{row.nnz:,}" for row in table.rows]
    assert table.to_latex(by_stage=True).count(r"\begin{tabular}") == 2
