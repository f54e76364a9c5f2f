"""Spy plots of K, the reordered K and L: their panels, insets and legend."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from treekkt.comparison.index_labels import IndexLabels
from treekkt.ordering.interface import OrderingChoice, as_target
from treekkt.plots.figures import (
    ENTRY_COLOUR,
    FILL_COLOUR,
    LEGEND_STYLE,
    SMALL_SIZE,
    TEXT_SIZE,
    Width,
    given_axes,
    inches,
    new_figure,
    stage_handles,
)
from treekkt.plots.pictures import FactorPattern, Picture, matrix_picture, paint, with_stages
from treekkt.plots.strips import SEPARATOR_COLOUR
from treekkt.plots.zoom import Detail, details_of, window_detail
from treekkt.runtime.errors import InputError, require_choice

PANELS = ("matrix", "reordered", "factor")
# By the number of insets, their left edges, lower edges and side, within the empty triangle of L.
_INSETS = {
    1: ([(0.54, 0.49)], 0.43),
    2: ([(0.37, 0.645), (0.685, 0.33)], 0.285),
    3: ([(0.37, 0.675), (0.725, 0.29), (0.725, 0.675)], 0.245),
}
_INSET_PIXELS = 200
# Inches for a line of text, and for a legend's entry.
_LINE, _ENTRY = 0.16, 0.75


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
) -> Any:
    """Draw K, the reordered K and L, with the fill in its own colour; or the factors of several orderings.

    The strip on the left of a panel gives the stages of the indices, or their discovered levels; the one on top marks
    the separators, or the upper ones if there are many. A strip that would look the same all along is left out. A
    matrix with more indices than `pixels` is drawn as a density image.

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
        By default all for one ordering, and the factor alone for several.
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

    Returns
    -------
    matplotlib.figure.Figure
    """
    methods = _labelled(ordering)
    views = _panel_views(panels, len(methods), zoom or window is not None)
    if pixels < 1:
        raise InputError("a spy plot needs at least one pixel")
    target = as_target(kkt)
    graph = target.graph
    windows = [] if window is None else [window_detail(window, target.graph.size)]
    wide = inches(width, "single" if len(views) * len(methods) == 1 else "double")
    patterns = [FactorPattern(kkt, target, method, label, in_postorder=len(methods) > 1) for label, method in methods]
    labels = IndexLabels(target, next((one.ordering.repetition for one in patterns if one.ordering.repetition), None))
    stages = labels if labels.has_tree or labels.stages > 1 else None

    def panel(view: str, pattern: FactorPattern) -> _Panel:
        if view == "matrix":
            picture = matrix_picture(graph, pixels, f"K: order {graph.size:,}", np.arange(graph.size))
            return _Panel(view, with_stages(picture, stages))
        if view == "reordered":
            return _Panel(view, with_stages(pattern.reordered(pixels), stages))
        details = windows
        if zoom:
            longest = max(int(one.elimination.counts.max()) for one in patterns)
            details = details_of(graph, pattern.permutation, pattern.elimination, longest) + windows
        insets = [
            (detail, with_stages(pattern.detail(detail, min(pixels, _INSET_PIXELS)), stages)) for detail in details
        ]
        return _Panel(view, with_stages(pattern.whole(pixels, with_label=len(patterns) > 1), stages), insets)

    shown = [panel(view, pattern) for view in views for pattern in (patterns[:1] if view == "matrix" else patterns)]
    handles = _legend_handles(shown, stages) if legend else []
    columns = _legend_columns(len(handles), wide)
    if ax is None:
        lines = -(-len(handles) // columns) + bool(title)
        axes, below = _new_axes(shown, len(patterns), wide, lines * _LINE)
        for axis in axes:  # The layout leaves too little room for the title of a square that floats in its cell.
            axis.set_anchor("N")
    else:
        axes = given_axes(ax, 1, len(shown))
        below = []
    for axis, one in zip(axes, shown, strict=True):
        densest = max(other.picture.densest for other in shown if other.view == one.view)
        paint(axis, one.picture, densest)
        axis.set_title(one.picture.title, fontsize=TEXT_SIZE, parse_math=False)
        if one.insets:
            _add_insets(axis, one, below.pop(0) if below else None)
    figure = axes[0].figure
    style = {"handles": handles, "ncols": columns, "handlelength": 1, **LEGEND_STYLE}
    if legend and ax is None:
        figure.legend(loc="outside lower center", **style)
    elif legend:
        axes[len(axes) // 2].legend(loc="upper center", bbox_to_anchor=(0.5, 0), **style)
    if title:
        figure.suptitle(title, fontsize=TEXT_SIZE + 1, parse_math=False)
    return figure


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


def _panel_views(panels: Sequence[str] | None, orderings: int, has_insets: bool) -> list[str]:
    if panels is None:
        return list(PANELS) if orderings == 1 else ["factor"]
    views = [panels] if isinstance(panels, str) else list(panels)
    for view in views:
        require_choice("panel", view, PANELS)
    if not views:
        raise InputError("a spy plot needs at least one panel")
    if has_insets and "factor" not in views:
        raise InputError("a zoom or a window shows a part of L, so it needs the panel 'factor'")
    return views


def _new_axes(shown: list[_Panel], orderings: int, wide: float, extra: float) -> tuple[list[Any], list[list[Any]]]:
    """Return the Axes of the panels; and those of each factor's insets, where they would be too small within it."""
    factors = [at for at, panel in enumerate(shown) if panel.insets]
    if orderings == 1 and len(factors) == 1 and len(shown) > 1:  # L is large, and the others stand on its left.
        rows = max(2, len(shown) - 1)
        figure = new_figure(wide, wide * rows / (rows + 1) + 1.5 * _LINE + extra)
        grid = figure.add_gridspec(rows, 2, width_ratios=[1, rows + 0.15])
        small = iter(range(rows))
        return [figure.add_subplot(grid[:, 1] if panel.insets else grid[next(small), 0]) for panel in shown], []
    places, insets = _grid_places(shown, orderings)
    rows, columns = np.max([*places, *(place for group in insets for place in group)], axis=0) + 1
    figure = new_figure(wide, rows * (0.93 * wide / columns + 1.4 * _LINE) + (0.3 + (orderings > 1)) * _LINE + extra)
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[place]) for place in places]
    return axes, [[figure.add_subplot(grid[place]) for place in group] for group in insets]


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


def _add_insets(axis: Any, panel: _Panel, own_axes: list[Any] | None) -> None:
    """Draw the insets of a panel. Each inset has a letter, and so has its place in L."""
    corners, side = _INSETS[len(panel.insets)]
    insets = own_axes or [axis.inset_axes((*corner, side, side)) for corner in corners]
    is_cramped = own_axes is None and axis.get_position().width * axis.figure.get_figwidth() < 3
    for letter, inset, (_, picture) in zip("abc", insets, panel.insets, strict=False):
        paint(inset, picture, picture.densest)
        text = picture.title.replace(": ", ":\n") if is_cramped else picture.title
        fontsize = SMALL_SIZE if own_axes else SMALL_SIZE - 1 - is_cramped
        inset.set_title(f"({letter}) {text}", fontsize=fontsize, pad=0 if own_axes is None else 2, linespacing=1)
    _mark(axis, [detail for detail, _ in panel.insets], panel.picture.shown.size)


def _mark(axis: Any, details: list[Detail], size: int) -> None:
    from matplotlib.patches import Rectangle

    letters: dict[tuple[float, float], list[str]] = {}
    for letter, (_, _, (first, last)) in zip("abc", details, strict=False):
        extent = max(last + 1 - first, 0.025 * size)
        letters.setdefault((min(max((first + last + 1 - extent) / 2, 0), size - extent), extent), []).append(letter)
    for (corner, extent), names in letters.items():
        axis.add_patch(Rectangle((corner, corner), extent, extent, fill=False, linewidth=0.6, clip_on=False))
        is_at_the_edge = corner + extent > 0.95 * size
        place = {"xytext": (0, 1.5), "ha": "right"} if is_at_the_edge else {"xytext": (1.5, 0), "ha": "left"}
        axis.annotate(
            ",".join(names), (corner + extent, corner), textcoords="offset points", fontsize=SMALL_SIZE, **place
        )


def _legend_handles(shown: list[_Panel], stages: IndexLabels | None) -> list[Any]:
    from matplotlib.patches import Patch

    handles = [Patch(color=ENTRY_COLOUR, label="entry of K")]
    if any(panel.view == "factor" for panel in shown):
        handles.append(Patch(color=FILL_COLOUR, label="fill"))
    if any(panel.picture.ticks for panel in shown):
        handles.append(Patch(color=SEPARATOR_COLOUR, label="separator"))
    pictures = [picture for panel in shown for picture in (panel.picture, *(inset for _, inset in panel.insets))]
    if stages is not None and any(picture.stretches for picture in pictures):
        handles += stage_handles(stages.word, stages.stages, stages.stage.min() < 0)
    return handles


def _legend_columns(entries: int, wide: float) -> int:
    """Return the columns of a legend that has as few rows as fit, evenly filled."""
    rows = max(1, -(-entries // max(1, int(wide / _ENTRY))))
    return max(1, -(-entries // rows))
