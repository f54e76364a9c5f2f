"""No row or picture misleads: without a tree, with a tree from names, and under either labelling of copies."""

import json
import re
import warnings

import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import ROOT, SHARED, needs_shared, path_to, random_problem, seeds, star_form
from treekkt import InputError, TreekktWarning, build_kkt, count_fill, order
from treekkt.cli import main
from treekkt.graph.etree import postordered
from treekkt.ordering.interface import as_target

MPS = ROOT / "examples" / "model.mps"
FLAT = treekkt.read_mps(MPS)


@pytest.mark.parametrize("subject", [FLAT, build_kkt(FLAT), build_kkt(FLAT).matrix], ids=["problem", "kkt", "matrix"])
def test_without_a_tree_a_table_has_no_figure_for_what_needs_one(subject):
    with warnings.catch_warnings(action="error"):
        default, asked = (
            treekkt.compare(subject),
            treekkt.compare(subject, None, ["min-degree", "tree", "sc", "ph-dense"]),
        )
    assert not {"tree", "sc", "ph"} & {row.ordering for row in default.rows} and "no tree; give one" in str(default)
    assert {row.form for row in default.rows} <= {"compact", "matrix"}
    assert [(row.nnz is None, row.note.startswith("no tree")) for row in asked.rows[1:]] == [(True, True)] * 3
    assert asked.rows[0].nnz and all("no tree" in text for text in (str(asked), asked.to_csv(), asked.to_latex()))


def test_without_a_tree_there_is_no_expanded_form(capsys):
    assert main(["compare", str(MPS), "--form", "both", "--by-stage", "--json"]) == 0
    expanded = [row for row in json.loads(capsys.readouterr().out)["rows"] if row["form"] == "expanded"]
    assert expanded and all(row["nnz"] is None and "--tree-pattern" in row["note"] for row in expanded)
    assert main(["study", str(MPS), "--form", "expanded"]) == 0
    assert "no figures for the expanded form on model: no tree" in capsys.readouterr().out


def test_a_study_does_not_count_the_lack_of_a_tree_against_an_ordering(tmp_path):
    arguments = [MPS, "portfolio:2x2"], ["min-degree", "tree"]
    done = treekkt.study(*arguments, csv=tmp_path / "study.csv")
    assert [row.nnz is None for row in done.rows] == [False, True, False, False] and not done.failures
    with pytest.warns(treekkt.TreekktWarning, match="the means cover the 1 of 2 problems"):
        assert done.geometric_means()["tree"] == pytest.approx(done.rows[3].ratio) and "no tree" in done.to_latex()
    profile = treekkt.plot_study(done).axes[0]
    assert "1 problem" in profile.get_title() and all(line.get_ydata()[-1] == 1 for line in profile.lines)


def test_a_stored_figure_without_a_tree_is_not_resumed(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier, pytest.warns(TreekktWarning):
        earlier.setattr("treekkt.comparison.measuring.Bench.lacks_tree", lambda *_: False)
        assert treekkt.study([MPS], ["tree"], csv=tmp_path / "study.csv").rows[0].nnz
    assert treekkt.study([MPS], ["tree"], csv=tmp_path / "study.csv").rows[0].nnz is None


@pytest.mark.parametrize(
    "call",
    [
        lambda: order(build_kkt(FLAT), "tree").permutation,
        lambda: build_kkt(FLAT, "expanded").matrix,
        lambda: treekkt.factorize_blocks(build_kkt(FLAT)).nnz,
        lambda: treekkt.fill_by_stage(build_kkt(FLAT), "tree").parts,
        lambda: treekkt.solve(FLAT, form="expanded").x,
    ],
)
def test_a_call_that_needs_a_tree_goes_on_working_with_a_warning(call):
    with pytest.warns(TreekktWarning, match="no tree.*with_tree") as caught:
        assert call() is not None
    assert caught[0].filename == __file__


def test_a_picture_says_that_there_is_no_tree():
    with pytest.warns(TreekktWarning, match="no tree"):
        axes = treekkt.spy(build_kkt(FLAT), ["min-degree", "tree"]).axes
    assert [axis.get_title().split("\n")[0] for axis in axes] == ["min-degree", "tree (no tree)"]


@pytest.mark.parametrize("method", ["min-degree", "metis", "filtered"])
@given(seed=seeds)
def test_an_order_without_priorities_is_a_postorder(method, seed):
    kkt = build_kkt(random_problem(seed))
    permutation = order(kkt, method, effort=0.05).permutation
    assert np.array_equal(postordered(as_target(kkt).graph, permutation)[0], permutation)


def inked(axis):
    return int((np.asarray(axis.images[0].get_array()).min(axis=2) < 1).sum())


@pytest.mark.parametrize("method", ["min-degree", "tree", "normal", "dual-normal"])
def test_no_ordering_is_drawn_as_a_cloud(method):
    kkt = build_kkt(treekkt.generate("portfolio", [4, 4, 4]), "expanded")
    graph, permutation = as_target(kkt).graph, order(kkt, method).permutation
    tidy, parent = postordered(graph, permutation)
    height = np.zeros(graph.size, int)
    for column, above in enumerate(parent[:-1]):
        height[above] = max(height[above], height[column] + 1)
    scattered = tidy[np.argsort(height, kind="stable")]
    alone, least, cloud = (inked(treekkt.spy(kkt, one, panels="factor").axes[0]) for one in (method, tidy, scattered))
    assert count_fill(kkt, scattered).nnz == count_fill(kkt, tidy).nnz and alone < 1.15 * least < cloud
    assert all(inked(axis) <= 1.05 * least for axis in treekkt.spy(kkt, [method, scattered]).axes)


def under_both_labellings(matrix, labels):
    leaf = np.where(labels.node < 0, -1, labels.tree.leaves[labels.scenario])
    return [order(treekkt.label_kkt(matrix, labels.tree, node), "tree").permutation for node in (labels.node, leaf)]


@given(seeds)
def test_both_labellings_give_one_order(seed):
    problem = random_problem(seed, quadratic=seed % 2)
    if problem.tree.num_scenarios > problem.tree.nodes_at(0).size:
        kkt = build_kkt(problem, "expanded")
        assert np.array_equal(*under_both_labellings(kkt.matrix * (-1) ** (seed // 2), kkt.structure))


@pytest.mark.parametrize("branching", [[30], [3, 1, 4], [4, 4, 4]])
def test_they_give_the_order_of_our_own_labels_on_chains_and_on_stars(branching):
    chain = build_kkt(treekkt.generate("portfolio", branching), "expanded")
    star = treekkt.KKT(*star_form(branching))
    for kkt in (chain, star):
        own = order(kkt, "tree").permutation
        assert all(np.array_equal(own, found) for found in under_both_labellings(kkt.matrix, kkt.structure))
    assert count_fill(star, order(star, "tree")).nnz < 2 * count_fill(star, order(star, "min-degree")).nnz


@needs_shared
def test_an_extensive_form_of_mpisppy_under_both_labellings():
    flat = treekkt.read_mps(SHARED / "today" / "sppy-farmer.mps.gz")
    by_leaf = flat.with_tree(lambda name: re.findall(r"^scen\d+", name))
    by_node = flat.with_tree(lambda name: () if "DevotedAcreage" in name else re.findall(r"^scen\d+", name))
    one, other = (order(build_kkt(problem), "tree").permutation for problem in (by_leaf, by_node))
    kkt = build_kkt(flat)
    assert by_leaf.tree.num_scenarios == 1000 and np.array_equal(one, other)
    assert count_fill(kkt, one).nnz < 1.5 * count_fill(kkt, order(kkt, "min-degree")).nnz


@given(seeds)
def test_a_tree_from_names_places_every_row(seed):
    given = random_problem(seed, quadratic=seed % 2)
    arrays = {name: getattr(given, name) for name in ("cost", "lower", "upper", "row_lower", "row_upper", "hessian")}
    names = [f"x{at} " + " ".join(map(str, path_to(given.tree, node))) for at, node in enumerate(given.column_node)]
    flat = treekkt.Problem.from_arrays(given.matrix, **arrays, maximize=given.maximize, offset=1.5, column_names=names)
    problem = flat.with_tree(lambda name: name.split()[1:])
    assert problem.tree.num_nodes == given.tree.num_nodes + 1 and flat.tree.num_nodes == 1
    for row, node in zip(problem.matrix.toarray(), problem.row_node, strict=True):
        paths = sorted((path_to(problem.tree, one) for one in problem.column_node[row != 0]), key=len) or [[0]]
        assert node == (paths[-1][-1] if all(path == paths[-1][: len(path)] for path in paths) else -1)
    assert treekkt.solve(problem, form="expanded").objective == pytest.approx(treekkt.solve(given).objective, 1e-6)


def test_a_path_must_be_a_tuple():
    with pytest.raises(InputError, match=r"the path of column \S+ is 'dry'; it must be a tuple"):
        FLAT.with_tree(lambda name: "dry")
    with pytest.warns(TreekktWarning, match="no tree"):
        FLAT.with_tree(lambda name: ())


def test_the_command_line_reads_the_tree_from_names(tmp_path, capsys):
    path = tmp_path / "model.lp"
    rows = "a: x + y_d >= 1\nb: x + y_w >= 2\nc: y_d + z_d_1 >= 3\nd: y_d + z_d_2 >= 4\n"
    path.write_text(f"Minimize\nobj: x + y_d + y_w + z_d_1 + z_d_2\nSubject To\n{rows}End\n")
    pattern = ["--tree-pattern", r"_([dw])(?:_(\d))?$"]
    assert main(["order", str(path), *pattern, "-o", str(tmp_path / "k")]) == 0
    labels = treekkt.read_kkt(tmp_path / "k.mtx", tmp_path / "k.labels.csv").structure
    assert labels.tree.parent.tolist() == [-1, 0, 0, 1, 1] and labels.node.tolist() == [0, 1, 2, 3, 4, 1, 2, 3, 4]
    assert all(row.nnz for row in treekkt.study(path, ["tree", "sc"], tree_pattern=pattern[1]).rows)
    for problem, wrong, words in ((path, "(", "no regular"), (path, "_q", "no path"), ("portfolio:2", "x", "an MPS")):
        assert main(["compare", str(problem), "--tree-pattern", wrong]) == 2 and words in capsys.readouterr().err
