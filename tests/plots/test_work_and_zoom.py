"""Spy plots with stretched axes, and in a window."""

import numpy as np
import pytest
from hypothesis import given, settings
from matplotlib import pyplot

import treekkt
from support import dense_pattern_of_l, random_problem, seeds
from treekkt.cli import main
from treekkt.graph.etree import postordered
from treekkt.ordering.interface import as_target
from treekkt.plots import density


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def inked(axis):
    return np.asarray(axis.images[0].get_array()).min(axis=2) < 1


@settings(max_examples=5)
@given(seed=seeds)
def test_each_entry_is_painted_over_its_whole_cell(seed):
    kkt = treekkt.build_kkt(random_problem(seed))
    graph = as_target(kkt).graph
    order = postordered(graph, np.random.default_rng(seed).permutation(graph.size).astype(np.int32))[0]
    factor = dense_pattern_of_l(kkt.matrix, order) | np.eye(graph.size, dtype=bool)
    edges = np.r_[0, np.cumsum(factor.sum(axis=0) ** 2)]
    axis, _ = treekkt.spy(kkt, order, scale="work", pixels=300).axes
    assert axis.images[0].get_extent()[1] == edges[-1] and "stretched" in axis.get_xlabel()
    # A pixel that lies within one index shows exactly that index.
    ends = np.linspace(0, edges[-1], 301)
    first, last = np.searchsorted(edges, ends[:-1], side="right") - 1, np.searchsorted(edges, ends[1:]) - 1
    within = first == last
    assert np.array_equal(inked(axis)[np.ix_(within, within)], factor[np.ix_(first[within], first[within])])


def test_all_panels_have_one_scale_and_the_squares_add_up():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]), "expanded")
    names = ["tree", "filtered"]
    panels = treekkt.spy(kkt, names, scale="work").axes
    assert panels[0].get_xlim() == panels[1].get_xlim()
    for axis, beneath, name in zip(panels[:2], panels[2:], names, strict=True):
        fill = treekkt.count_fill(kkt, treekkt.order(kkt, name))
        heights, edges, _ = beneath.patches[0].get_data()
        assert (edges[-1], heights @ np.diff(edges)) == (fill.nnz, fill.flops)
        assert axis.images[0].get_extent()[1] == fill.flops + 2 * fill.nnz + kkt.matrix.shape[0]
    with pytest.raises(treekkt.InputError, match="scale"):
        treekkt.spy(kkt, scale="flops")


@pytest.mark.parametrize(("names", "width"), [(["amd"], "single"), (["amd", "tree", "filtered"], 9)])
def test_the_column_lengths_stand_clear_of_their_panel_and_of_the_legend(names, width):
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]))
    figure = treekkt.spy(kkt, names, scale="work", width=width)
    figure.canvas.draw()
    panel, lengths = (figure.axes[at].get_tightbbox() for at in (0, len(names)))
    assert figure.legends[0].get_window_extent().y1 <= lengths.y0 < lengths.y1 <= panel.y0


def test_a_sample_of_the_rows_leaves_no_stripes(monkeypatch):
    monkeypatch.setattr(density, "_MOST_VISITED", 100)
    image = inked(treekkt.spy(np.ones((60, 60)) * (np.arange(60) == 0), "natural", scale="work").axes[0])
    assert image[np.tril_indices(len(image))].all()


def test_zooming_redraws_single_entries_and_the_pointer_names_them():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]))
    order = treekkt.order(kkt, "min-degree").permutation
    figure = treekkt.spy(kkt, order, panels="factor", pixels=20)
    (axis,) = figure.axes
    whole, limits = inked(axis), {"xlim": axis.get_xlim(), "ylim": axis.get_ylim()}
    axis.set(xlim=(100.5, 160), ylim=(390, 120))
    figure.canvas.draw()
    factor = dense_pattern_of_l(kkt.matrix, order) | np.eye(order.size, dtype=bool)
    assert np.array_equal(inked(axis), factor[120:390, 100:160])
    row, column = axis.format_coord(101.5, 130.5).splitlines()
    for text, index in ((row, order[130]), (column, order[101])):
        assert kkt.structure.name(index) in text and f"node {kkt.structure.node[index]} " in text
    axis.set(**limits)
    figure.canvas.draw()
    assert np.array_equal(inked(axis), whole)


@pytest.mark.parametrize("stages", [9, 14])
def test_the_legend_names_every_stage_or_is_a_colour_bar(stages):
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [2] + [1] * (stages - 2), assets=2))
    for figure in (treekkt.spy(kkt, panels="matrix"), treekkt.plot_fill_by_stage(treekkt.fill_by_stage(kkt))):
        named = sum(text.get_text().startswith("stage") for text in figure.legends[0].get_texts())
        bars = [child for child in figure.axes[-1].child_axes if child.get_ylabel() == "stage"]
        assert (named, len(bars)) == ((stages, 0) if stages <= 10 else (0, 1))


@pytest.mark.parametrize("window", [(0, 40), (300, 330), (100, 500), (-20, None)])
def test_no_inset_covers_a_letter(window):
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [4, 4]))
    figure = treekkt.spy(kkt, "min-degree", panels="factor", window=window, zoom=window[0] == 0)
    figure.canvas.draw()
    (axis,) = figure.axes
    assert axis.texts and axis.child_axes
    assert not any(text.get_window_extent().overlaps(inset.bbox) for text in axis.texts for inset in axis.child_axes)


def test_the_command_suggests_the_scale_and_writes_a_file_if_no_window_opens(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    for size, is_hairline in (("2", False), ("6x6x3", True)):
        assert main(["spy", f"portfolio:{size}", "--ordering", "min-degree", "--panels", "factor", "--show"]) == 0
        said = capsys.readouterr()
        assert ("--scale work" in said.out) == is_hairline and "no window" in said.err
    assert (tmp_path / "spy.png").exists()
