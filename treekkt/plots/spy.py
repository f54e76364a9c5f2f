"""Spy plots of K, the reordered K and L: their panels, insets and legend."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from treekkt.comparison.index_labels import IndexLabels
from treekkt.graph.adjacency import Graph
from treekkt.ordering.interface import OrderingChoice, as_target
from treekkt.plots.column_lengths import BENEATH, draw_column_lengths
from treekkt.plots.figures import (
    ENTRY_COLOUR,
    FILL_COLOUR,
    LEGEND_STYLE,
    SMALL_SIZE,
    TEXT_SIZE,
    StageKey,
    Width,
    given_axes,
    inches,
    new_figure,
    ordering_styles,
)
from treekkt.plots.insets import add_insets
from treekkt.plots.pictures import FactorPattern, Picture, matrix_counter
from treekkt.plots.strips import SEPARATOR_COLOUR
from treekkt.plots.zoom import Detail, details_of, window_detail
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, require_choice

PANELS = ("matrix", "reordered", "factor")
SCALES = ("index", "work")
_INSET_PIXELS = 200
# Inches for a line of text, and for a legend's entry.
_LINE, _ENTRY = 0.16, 0.75
# Inches for a colour bar, or for the scale of the column lengths.
_SCALE_ROOM = 0.3


class _Layout(NamedTuple):
    panels: list[Any]
    lengths: list[Any]  # The Axes for the column lengths beneath each factor.
    insets: list[list[Any]]  # Those of each factor's insets, where they would be too small within it.


class _Panel(NamedTuple):
    view: str
    picture: Picture
    insets: Sequence[tuple[Detail, Picture]] = ()


def spy(
    kkt: object,
    ordering: OrderingChoice | Sequence[OrderingChoice] | Mapping[str, OrderingChoice] = None,
    ax: Any = None,
    *,
    panels: Sequence[str] | None = None,
    pixels: int = 450,
    title: str | None = None,
    legend: bool = True,
    zoom: bool = False,
    window: tuple[int | None, int | None] | None = None,
    width: Width = None,
    scale: str = "index",
) -> Any:
    """Draw K, the reordered K and L, with the fill in its own colour; or the factors of several orderings.

    The strip on the left of a panel gives the stages of the indices, or their discovered levels; the one on top marks
    the separators, or the upper ones if there are many. A strip that would look the same all along is left out. A
    matrix with more indices than `pixels` is drawn as a density image. In a window or an interactive notebook, zooming
    redraws it in full detail, and the pointer names the row, the column and their nodes.

    Parameters
    ----------
    kkt : KKT or sparse matrix
    ordering : Ordering, method name or permutation, or a list or dict of them, optional
        Also ``sc``, ``ph``, ``sc-dense`` or ``ph-dense``, for the fill of a block recursion. Several stand side by
        side on one scale, under the keys of a dict. All but ``natural`` are then drawn in postorder, which has the
        same fill, so that none looks worse only because its entries are scattered.
    ax : matplotlib Axes, or one per panel, optional
        A single Axes is divided among the panels.
    panels : sequence of {"matrix", "reordered", "factor"}, optional
        By default all for one ordering; the factor alone for several, and under the scale of work.
    pixels : int
        The side of a density image.
    title : str, optional
    legend : bool
    zoom : bool
        Adds insets of a repeated subtree of the elimination tree with the rows it reaches, and of the top of that tree.
    window : (first, end), optional
        Adds an inset of these positions of L, counted as in a slice.
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.
    scale : {"index", "work"}
        With ``work``, an index whose column of L has c entries takes the room ``(c + 1)**2`` on both axes, and the
        heaviest ordering fills its panel. The sorted column lengths are drawn beneath. Use it for large matrices.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from treekkt.plots.painting import paint

    require_choice("scale", scale, SCALES)
    by_work = scale == "work"
    methods = _labelled(ordering)
    is_side_by_side = by_work or len(methods) > 1
    views = _panel_views(panels, is_side_by_side, zoom or window is not None)
    if pixels < 1:
        raise InputError("a spy plot needs at least one pixel")
    target = as_target(kkt)
    windows = [] if window is None else [window_detail(window, target.graph.size)]
    wide = inches(width, "single" if len(views) * len(methods) == 1 else "double")
    patterns = [FactorPattern(kkt, target, method, label, in_postorder=is_side_by_side) for label, method in methods]
    labels = IndexLabels(target, next((one.ordering.repetition for one in patterns if one.ordering.repetition), None))
    stages = labels if labels.has_tree or labels.stages > 1 else None
    maker = _PanelMaker(target.graph, patterns, stages, pixels, by_work, zoom, windows)
    shown = [maker.panel(view, one) for view in views for one in (patterns[:1] if view == "matrix" else patterns)]

    pictures = [picture for panel in shown for picture in (panel.picture, *(inset for _, inset in panel.insets))]
    key = None
    if legend and stages is not None and any(picture.stretches for picture in pictures):
        key = StageKey(stages.word, stages.stages, stages.stage.min() < 0)
    handles = _legend_handles(shown) + (key.handles if key else []) if legend else []
    columns = _legend_columns(len(handles), wide)
    if ax is None:
        lines = -(-len(handles) // columns) + bool(title)
        beside = _SCALE_ROOM * bool(key and key.is_bar)
        axes, beneath, below = _new_axes(shown, len(patterns), wide, lines * _LINE, beside)
        for axis in axes:  # The layout leaves too little room for the title of a square that floats in its cell.
            axis.set_anchor("N")
    else:
        axes = given_axes(ax, 1, len(shown))
        beneath = []
        below = []
    for axis, one in zip(axes, shown, strict=True):
        alike = [other.picture for other in shown if other.view == one.view]
        densest = max(picture.raster.densest for picture in alike)
        paint(axis, one.picture, densest, max(picture.extent for picture in alike), labels.describe)
        axis.set_title(one.picture.title, fontsize=TEXT_SIZE, parse_math=False)
        if one.picture.is_stretched:
            axis.set_xlabel("axes stretched by flops", fontsize=SMALL_SIZE, style="italic", labelpad=1)
        if one.insets:
            add_insets(axis, one.picture, one.insets, below.pop(0) if below else None, labels.describe)
    if by_work and "factor" in views:
        factors = [axis for axis, one in zip(axes, shown, strict=True) if one.view == "factor"][: len(patterns)]
        beneath = beneath or [factor.inset_axes(BENEATH) for factor in factors]
        # An ordering keeps its colour under any label.
        names = [name if isinstance(name, str) else one.label for (_, name), one in zip(methods, patterns, strict=True)]
        styles = ordering_styles(names)
        draw_column_lengths(beneath, [one.lengths for one in patterns], [styles[name]["color"] for name in names])
    if key is not None:
        key.add_colour_bar(axes[-1])
    figure = axes[0].figure
    style = {"handles": handles, "ncols": columns, "handlelength": 1, **LEGEND_STYLE}
    if legend and ax is None:
        figure.legend(loc="outside lower center", **style)
    elif legend:
        axes[len(axes) // 2].legend(loc="upper center", bbox_to_anchor=(0.5, 1.5 * BENEATH[1] * by_work), **style)
    if title:
        figure.suptitle(title, fontsize=TEXT_SIZE + 1, parse_math=False)
    return figure


@dataclass(frozen=True)
class _PanelMaker:
    graph: Graph
    patterns: list[FactorPattern]
    stages: IndexLabels | None
    pixels: int
    by_work: bool
    zoom: bool
    windows: list[Detail]

    def panel(self, view: str, pattern: FactorPattern) -> _Panel:
        everything = np.arange(self.graph.size)
        if view == "matrix":
            count = matrix_counter(self.graph, everything)
            title = f"K: order {self.graph.size:,}"
            return _Panel(view, Picture(title, everything, everything, count, self.pixels, self.stages))
        title = pattern.title(with_label=self.by_work or len(self.patterns) > 1, with_flops=self.by_work)
        plain = Picture(title, pattern.permutation, everything, pattern.count, self.pixels, self.stages)
        whole = replace(plain, separators=pattern.ordering.separators)
        if self.by_work:
            widths = _widths(pattern)
            share = widths.sum() / max(_widths(other).sum() for other in self.patterns)
            whole = replace(whole, widths=widths, pixels=math.ceil(self.pixels * share))
        if view == "reordered":
            count = matrix_counter(self.graph, pattern.permutation)
            return _Panel(view, replace(whole, title=f"reordered: {pattern.label}", count=count))
        small = replace(plain, pixels=min(self.pixels, _INSET_PIXELS))
        insets = [(one, replace(small, title=one.title, positions=one.positions)) for one in self._details(pattern)]
        return _Panel(view, whole, insets)

    def _details(self, pattern: FactorPattern) -> list[Detail]:
        if not self.zoom:
            return self.windows
        longest = max(int(one.elimination.counts.max()) for one in self.patterns)
        return details_of(self.graph, pattern.permutation, pattern.elimination, longest) + self.windows


def _widths(pattern: FactorPattern) -> Array:
    return (pattern.lengths + 1.0) ** 2


def _labelled(ordering: Any) -> list[tuple[str | None, Any]]:
    """Return the orderings under their labels.

    A list of numbers is one permutation, and any other list is several orderings.
    """
    if isinstance(ordering, Mapping):
        if not ordering:
            raise InputError("a spy plot needs at least one ordering")
        return [(str(label), method) for label, method in ordering.items()]
    is_several = (
        isinstance(ordering, list | tuple) and ordering and not isinstance(ordering[0], int | float | np.number)
    )
    return [(None, method) for method in (ordering if is_several else [ordering])]


def _panel_views(panels: Sequence[str] | None, is_side_by_side: bool, has_insets: bool) -> list[str]:
    if panels is None:
        return ["factor"] if is_side_by_side else list(PANELS)
    views = [panels] if isinstance(panels, str) else list(panels)
    for view in views:
        require_choice("panel", view, PANELS)
    if not views:
        raise InputError("a spy plot needs at least one panel")
    if has_insets and "factor" not in views:
        raise InputError("a zoom or a window shows a part of L, so it needs the panel 'factor'")
    return views


def _new_axes(shown: list[_Panel], orderings: int, wide: float, extra: float, beside: float) -> _Layout:
    """Return the Axes of a new figure. Text takes `extra` inches of the height, and `beside` inches of the width."""
    factors = [at for at, panel in enumerate(shown) if panel.insets]
    has_lengths = any(panel.view == "factor" and panel.picture.is_stretched for panel in shown)
    if orderings == 1 and factors and len(shown) > 1 and not has_lengths:  # L is large, with the others on its left.
        stacked = max(2, len(shown) - 1)
        figure = new_figure(wide, wide * stacked / (stacked + 1) + 1.5 * _LINE + extra)
        grid = figure.add_gridspec(stacked, 2, width_ratios=[1, stacked + 0.15])
        small = iter(range(stacked))
        axes = [figure.add_subplot(grid[:, 1] if panel.insets else grid[next(small), 0]) for panel in shown]
        return _Layout(axes, [], [])
    places, insets = _grid_places(shown, orderings)
    lengths = []
    if has_lengths:  # They get a row of their own, as the layout leaves too little room for an inset beneath a square.
        stretched = [place for place, panel in zip(places, shown, strict=True) if panel.view == "factor"][:orderings]
        lengths = [(row + 0.5, column) for row, column in stretched]
    groups = [places, lengths, *insets]
    rows = sorted({row for group in groups for row, _ in group})
    columns = 1 + max(column for _, column in places)
    heights = [BENEATH[3] if row % 1 else 1.0 for row in rows]
    side = 0.93 * (wide - beside - _SCALE_ROOM * has_lengths) / columns
    lines = 1.4 * len(rows) + 0.3 + (orderings > 1) + 3 * has_lengths
    figure = new_figure(wide, sum(heights) * side + lines * _LINE + extra)
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    made = [[figure.add_subplot(grid[rows.index(row), column]) for row, column in group] for group in groups]
    return _Layout(made[0], made[1], made[2:])


def _grid_places(shown: list[_Panel], orderings: int) -> tuple[list[Any], list[list[Any]]]:
    """Return the places of the panels.

    One ordering is one row. Several are a column each, with K on their left and the insets below.
    """
    if orderings == 1:
        return [(0, at) for at in range(len(shown))], []
    matrices = sum(panel.view == "matrix" for panel in shown)
    left = iter(range(matrices))
    others = iter(range(len(shown)))
    places = []
    insets = []
    next_row = (len(shown) - matrices) // orderings
    for panel in shown:
        row, column = (0, next(left) - matrices) if panel.view == "matrix" else divmod(next(others), orderings)
        places.append((row, column + matrices))
        if panel.insets:
            insets.append([(next_row + at, column + matrices) for at in range(len(panel.insets))])
    return places, insets


def _legend_handles(shown: list[_Panel]) -> list[Any]:
    from matplotlib.patches import Patch

    handles = [Patch(color=ENTRY_COLOUR, label="entry of K")]
    if any(panel.view == "factor" for panel in shown):
        handles.append(Patch(color=FILL_COLOUR, label="fill"))
    if any(panel.picture.ticks for panel in shown):
        handles.append(Patch(color=SEPARATOR_COLOUR, label="separator"))
    return handles


def _legend_columns(entries: int, wide: float) -> int:
    """Return the columns of a legend that has as few rows as fit, evenly filled."""
    rows = max(1, -(-entries // max(1, int(wide / _ENTRY))))
    return max(1, -(-entries // rows))
