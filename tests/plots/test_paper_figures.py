import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import treekkt
from support import dense_pattern_of_l, random_problem, seeds
from treekkt.cli import main
from treekkt.graph.etree import eliminate
from treekkt.ordering.interface import as_target
from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR, stage_colours
from treekkt.plots.folded_tree import fold
from treekkt.plots.strips import separator_ticks, stage_stretches
from treekkt.plots.zoom import details_of

KKT = treekkt.build_kkt(treekkt.generate("portfolio", [6, 6], assets=3))


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def inked(axis):
    return (np.asarray(axis.images[0].get_array()) < 1).any(axis=2)


def eliminated(kkt, method):
    graph, p = as_target(kkt).graph, treekkt.order(kkt, method).permutation
    return graph, p, eliminate(graph, p)


def test_several_factors_stand_side_by_side_on_one_scale():
    backwards = np.arange(len(KKT.structure))[::-1]
    axes = treekkt.spy(KKT, {"a": "metis", "b": backwards, "c": "sc"}, pixels=40).axes
    assert [axis.get_title().split("\n")[0] for axis in axes] == ["a", "b", "c"]
    assert f"{treekkt.count_fill(KKT, backwards).nnz:,}" in axes[1].get_title()
    assert len({(axis.get_xlim(), axis.get_ylim()) for axis in axes}) == 1
    # Beside a dense factor, a sparse one is paler than alone.
    alone, beside = (treekkt.spy(KKT, more, panels="factor", pixels=40) for more in ("metis", ["metis", "natural"]))
    assert alone.axes[0].images[0].get_array().sum() < beside.axes[0].images[0].get_array().sum()


def test_a_list_of_numbers_is_still_one_permutation():
    assert len(treekkt.spy(np.eye(3), [2, 0, 1]).axes) == 3


@given(seeds)
def test_insets_show_exactly_their_parts_of_l(seed):
    kkt = treekkt.build_kkt(random_problem(seed))
    graph, p, elimination = eliminated(kkt, "min-degree")
    first, ax = seed % graph.size, Figure().add_subplot()
    treekkt.spy(kkt, p, ax, panels="factor", zoom=True, window=(first, min(first + 50, graph.size)), legend=False)
    lower = dense_pattern_of_l(kkt.matrix, p) | np.eye(graph.size, dtype=bool)
    parts = [detail.positions for detail in details_of(graph, p, elimination, elimination.counts.max())]
    for inset, positions in zip(ax.child_axes, [*parts, np.arange(graph.size)[first : first + 50]], strict=True):
        assert positions.size > 200 or np.array_equal(inked(inset), lower[np.ix_(positions, positions)])


def test_the_zoom_finds_a_subtree_that_repeats():
    graph, p, elimination = eliminated(KKT, "tree")
    assert details_of(graph, p, elimination, 10)[0].title.endswith((" 6", " 36"))


@pytest.mark.parametrize("window", [(5, 5), (0, 10**6), (1.5, 4), 7])
def test_a_window_must_lie_in_the_matrix(window):
    with pytest.raises(treekkt.InputError, match="window"):
        treekkt.spy(KKT, window=window)


def vertices(roots):
    return [one for root in roots for one in (root, *vertices(root.children))]


@given(seeds)
def test_the_folded_tree_accounts_for_every_column_and_entry(seed):
    problem = random_problem(seed) if seed % 2 else treekkt.generate("portfolio", [2 + seed % 5, 3], assets=3)
    kkt = treekkt.build_kkt(problem, "expanded" if seed % 3 else "compact")
    graph, _, elimination = eliminated(kkt, "tree" if seed % 4 else "metis")
    folded = vertices(fold(elimination, most_leaves := 2 + seed % 7))
    assert sum(one.total * one.columns.size for one in folded) == graph.size
    assert sum(one.total * elimination.counts[one.columns].sum() for one in folded) == elimination.nnz
    assert sum(not one.children for one in folded) <= most_leaves


def test_the_folded_tree_of_a_balanced_problem_shows_its_branching():
    figure = treekkt.plot_elimination_tree(treekkt.build_kkt(treekkt.generate("pension", [6, 6, 6])), "tree")
    assert any("\N{MULTIPLICATION SIGN} 216" in text.get_text() for text in figure.axes[0].texts)


def test_the_bars_are_as_long_as_the_counts():
    table = treekkt.compare(KKT, orderings=["min-degree", "tree"], by_stage=True, max_flops=0)
    for measure in ("nnz", "flops"):
        bars = treekkt.plot_fill_by_stage(table, measure=measure).axes[0].containers
        lengths = np.sum([bar.datavalues for bar in bars], axis=0)
        assert lengths.tolist() == [getattr(row, measure) for row in table.rows]


def test_stages_that_alternate_quickly_are_one_steady_stretch():
    mixed = np.tile([0, 1, 1, 2, 2, 2, 2], 3000)
    pure, steady = stage_stretches(np.r_[np.zeros(9000, int), mixed], 3)
    assert pure.end == 9000 and pure.counts.tolist() == [9000, 0, 0, 0]
    assert steady.counts.tolist() == [3000, 6000, 12000, 0]
    assert stage_stretches(mixed, 3) == []


@given(seeds)
def test_stretches_are_few_and_count_every_index_and_are_exact_on_small_matrices(seed):
    rng = np.random.default_rng(seed)
    runs = rng.integers(1, 90 if seed % 2 else 2000)
    stage = np.repeat(rng.integers(-1, 4, runs), rng.integers(1, 3 if seed % 2 else 50, runs))
    stretches = stage_stretches(stage, 4)
    assert len(stretches) <= 100
    if stretches:
        assert [0, *(one.end for one in stretches)] == [*(one.first for one in stretches), stage.size]
        assert np.array_equal(sum(one.counts for one in stretches), np.bincount(stage % 5, minlength=5))
    if seed % 2:
        assert len(stretches) == 1 + np.count_nonzero(np.diff(stage))


def test_of_many_separators_the_upper_ones_are_marked():
    level = np.full(30_000, -1)
    level[9::10], level[2999::3000] = 1, 0
    assert separator_ticks(level) == [(end - 100, end) for end in range(3000, 30_001, 3000)]
    assert separator_ticks(np.array([-1, 1, -1, 1, 0])) == [(1, 2), (3, 5)]


def test_a_full_last_row_does_not_hide_under_the_frame():
    size = 20_000
    arrow = sp.lil_array(sp.eye_array(size))
    arrow[-1, :] = 1
    figure = treekkt.spy(sp.csc_array(arrow), "natural", panels="factor", legend=False)
    figure.set_dpi(300)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3].astype(int)
    x, y = figure.axes[0].transData.transform((size / 4, size)).round().astype(int)
    red, _, blue = pixels[y - 3 : y + 4, x].T
    assert (blue - red).max() > 15  # The frame is grey, and an entry is blue.


def test_the_colours_differ_in_greyscale():
    grey = np.array([0.299, 0.587, 0.114])
    assert (np.subtract(to_rgb(FILL_COLOUR), to_rgb(ENTRY_COLOUR)) @ grey) > 0.4
    assert np.all(np.diff(stage_colours(6)[:-1] @ grey) > 0.07)


@pytest.mark.parametrize(("width", "inches"), [("single", 3.4), ("double", 7.0), (5, 5.0)])
@pytest.mark.parametrize("orderings", ["metis", ["metis", "tree"]])
def test_a_figure_has_its_width_and_no_title_is_cut(width, inches, orderings):
    figure = treekkt.spy(KKT, orderings, width=width, zoom=True)
    figure.draw_without_rendering()
    assert figure.get_figwidth() == inches
    assert all(axis.title.get_window_extent().y1 <= figure.bbox.y1 for axis in figure.axes)


def test_the_command_draws_them_all(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["spy", "portfolio:3x3", "--zoom", "--window=-50:", "--width", "single"]
    assert main([*command, "--ordering", "min-degree,tree,ph", "-o", "several.svg"]) == 0
    assert main([*command, "--etree", "etree.pdf"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"several.svg", "spy.png", "etree.pdf"}
    assert main(["spy", "portfolio:3x3", "--width", "0"]) == 2 and "width" in capsys.readouterr().err
