from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import treekkt
from support import dense_pattern_of_l, random_problem, seeds
from treekkt.comparison import measuring
from treekkt.factor.recursion.block_factor import pivot_order
from treekkt.graph.etree import parents, permuted
from treekkt.ordering.interface import as_target
from treekkt.plots.density import View, fill_density, matrix_density
from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR


@pytest.mark.parametrize("method", ["metis", "sc"])
def test_a_small_spy_plot_shows_exactly_the_entries_and_the_fill(method):
    kkt, axes = treekkt.build_kkt(treekkt.generate("portfolio", [2, 2], assets=3)), Figure().subplots(1, 3)
    treekkt.spy(kkt, method, axes)
    p = treekkt.order(kkt, method).permutation if method == "metis" else pivot_order(treekkt.factorize_blocks(kkt))
    reordered = kkt.matrix.toarray()[np.ix_(p, p)] != 0

    def coloured(panel, colour):
        return np.isclose(np.asarray(axes[panel].images[0].get_array()), to_rgb(colour)).all(axis=2)

    assert np.array_equal(coloured(0, ENTRY_COLOUR), kkt.matrix.toarray() != 0)
    assert np.array_equal(coloured(1, ENTRY_COLOUR), reordered)
    assert np.array_equal(coloured(2, FILL_COLOUR), dense_pattern_of_l(kkt.matrix, p) & ~reordered)


@given(seeds)
def test_a_density_image_counts_every_entry_of_l(seed):
    kkt = treekkt.build_kkt(random_problem(seed), "expanded")
    graph = as_target(kkt).graph
    p = np.random.default_rng(seed).permutation(graph.size).astype(np.int32)
    nnz = treekkt.count_fill(kkt, p).nnz
    view = View(2, 3, *(np.arange(graph.size, dtype=np.int32) * side // graph.size for side in (2, 3)))
    matrix = permuted(graph, p)
    counts = matrix_density(matrix, view, lower=True) + fill_density(matrix, parents(matrix), view, nnz)
    assert counts.sum() == nnz + graph.size


def test_one_axes_is_divided_among_the_panels():
    ax = Figure().add_subplot()
    assert treekkt.spy(np.eye(3), ax=ax) is ax.figure and len(ax.child_axes) == 3


def test_the_tree_plot_has_an_edge_per_child():
    ax = Figure().add_subplot()
    treekkt.plot_tree(treekkt.ScenarioTree([-1, 0, 0, 1]), ax)
    assert len(ax.collections[0].get_segments()) == 3


def test_names_stay_text_in_tables():
    table = treekkt.compare(np.eye(2), orderings={"=my_order & [red]co": [1, 0]})
    assert "'=my_order" in table.to_csv() and r"=my\_order \& [red]co" in table.to_latex() and "[red]co" in str(table)


def test_costly_orderings_are_counted_but_not_factored():
    natural, filtered = treekkt.compare(
        treekkt.generate("portfolio", [5, 5]), "compact", ["natural", "filtered"], max_flops=1e5
    ).rows
    assert natural.ratio > 1 and natural.factor_seconds is None and "not factored" in natural.note
    assert filtered.residual < 1e-13


def test_a_recursion_that_does_not_apply_says_why():
    problem = treekkt.Problem(treekkt.ScenarioTree([-1, 0]), [[1, 1], [2, 2]], [0, 0], [0, 0], row_lower=0, row_upper=0)
    sc, ph = treekkt.compare(problem, "compact", ["sc", "ph"]).rows
    assert "E = I" in sc.note and sc.residual < 1e-13
    assert "(A1.1) is violated at node 0" in ph.note and ph.nnz is None


def test_problems_comparisons_and_factors_are_tables_in_a_notebook():
    problem = treekkt.generate("mean-variance", [3, 2])
    problem.name, kkt = "<b>&", treekkt.build_kkt(problem)

    def cells(thing):
        page = ElementTree.fromstring(f"<div>{thing._repr_html_()}</div>")
        return [[cell.text for cell in row] for row in page.iter("tr")]

    totals = problem.tree.num_nodes, problem.num_rows, problem.num_columns, problem.num_nonzeros
    assert cells(problem)[-1] == ["all", *(f"{count:,}" for count in totals)] and cells(problem)[-2][0] == "global"
    factor = treekkt.factorize(kkt, "metis")
    assert ["entries of L", f"{factor.nnz:,}"] in cells(factor)
    for table in (treekkt.compare(problem, "compact", "metis", by_stage=True), treekkt.study([problem], "metis")):
        assert f"{factor.nnz:,}" in cells(table)[1]
    assert cells(treekkt.factorize_blocks(kkt))[1][0] == "entries"
    assert len(cells(treekkt.generate("portfolio", [1] * 40, assets=1))) < 20


@pytest.mark.parametrize(
    ("durations", "least", "runs"),
    [([0.003, 0.009, 0.001, *[0.002] * 9], 0.001, 7), ([0.06, 0.05, 0.01], 0.05, 2), ([5, 1], 5, 1)],
)
def test_a_time_is_the_least_of_as_many_runs_as_fit_the_budget(durations, least, runs, monkeypatch):
    spent = []
    monkeypatch.setattr(measuring, "_TIME_BUDGET", 0.15)
    monkeypatch.setattr(measuring, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))
    assert measuring._timed(lambda: spent.append(durations[len(spent)]))[1] == pytest.approx(least)
    assert len(spent) == runs
