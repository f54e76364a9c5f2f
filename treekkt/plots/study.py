"""The performance profile of a study, and its plot of growth."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from treekkt.plots.figures import (
    LEGEND_STYLE,
    SMALL_SIZE,
    Width,
    given_axes,
    inches,
    new_figure,
    ordering_styles,
    plain_text,
    set_labels,
)
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, require_choice
from treekkt.studies.cases import family_of
from treekkt.studies.grid import StudyGrid, grid_of
from treekkt.studies.table import Study

STUDY_PANELS = ("profile", "growth")
_BOUND_STYLE: dict[str, Any] = {"color": "black", "lw": 0.6, "marker": "_", "ms": 7, "mew": 1.2}


def plot_study(
    study: Study,
    ax: Any = None,
    *,
    measure: str = "nnz",
    panels: Sequence[str] = STUDY_PANELS,
    width: Width = None,
    against: str = "indices",
) -> Any:
    """Draw a performance profile and the growth with the size, in a row for each form.

    The profile gives the share of the problems on which an ordering is within a factor of the best one; a failure is
    never within any. If an ordering needs a tree, the problems without one are left out. In the plot of growth, lines
    join the sizes of one example or the samples of one problem, and bars give the range over the shuffles. If the study
    has bounds, nnz(L) is profiled against them, and they are drawn too.

    Parameters
    ----------
    study : Study
    ax : matplotlib Axes, or one per panel, optional
    measure : str
        A numeric field of :class:`ComparisonRow`.
    panels : sequence of {"profile", "growth"}
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.
    against : {"indices", "scenarios"}
        The size in the plot of growth. A problem without a tree has one scenario.

    Returns
    -------
    matplotlib.figure.Figure

    References
    ----------
    Dolan and Moré, "Benchmarking optimization software with performance profiles" (2002).
    """
    from matplotlib.lines import Line2D

    panels = [panels] if isinstance(panels, str) else list(panels)
    for panel in panels:
        require_choice("panel", panel, STUDY_PANELS)
    require_choice("size", against, ("indices", "scenarios"))
    grids = {form: grid for form in study.forms if (grid := grid_of(study.rows, form, measure)).orderings}
    if not grids or not panels:
        raise InputError(f"there is nothing to draw: no panel is chosen, or no row of the study has {measure}")
    names = dict.fromkeys(name for grid in grids.values() for name in grid.orderings)
    styles = ordering_styles(names)
    labels = list(map(plain_text, names))
    handles = [Line2D([], [], **style) for style in styles.values()]
    if "growth" in panels and any(_has_bounds(grid, measure) for grid in grids.values()):
        handles = [*handles, Line2D([], [], **_BOUND_STYLE)]
        labels = [*labels, "bound"]
    wide = inches(width, "double" if len(panels) > 1 else "single")
    legend = {"handles": handles, "labels": labels}
    if ax is None:
        columns = len(panels) if wide > 5 else 1
        rows = len(grids) * len(panels) // columns
        figure = new_figure(wide, min(0.68 * wide / columns, 3) * rows + 0.3)
        axes = list(figure.subplots(rows, columns, squeeze=False).flat)
        columns = min(len(labels), int(wide / 1.1) or 1)
        figure.legend(**legend, loc="outside lower center", ncols=columns, handlelength=3, **LEGEND_STYLE)
    else:
        axes = given_axes(ax, len(grids), len(panels))
        axes[0].legend(**legend, handlelength=3, **LEGEND_STYLE)
    for axis, (form, panel) in zip(axes, ((form, panel) for form in grids for panel in panels), strict=True):
        draw = _draw_profile if panel == "profile" else partial(_draw_growth, against=against)
        count = np.count_nonzero(grids[form].is_open_to_all) if panel == "profile" else len(grids[form].problems)
        title = f"{form}: {count} problem" + "s" * int(count > 1)
        set_labels(axis, title, *draw(axis, grids[form], styles, measure))
        axis.grid(alpha=0.3, lw=0.5)
    return axes[0].figure


def _has_bounds(grid: StudyGrid, measure: str) -> bool:
    return measure == "nnz" and not np.isnan(grid.bound).all()


def _draw_profile(axis: Any, grid: StudyGrid, styles: dict[str, Any], measure: str) -> tuple[str, str]:
    values = np.nan_to_num(grid.positive[grid.is_open_to_all], nan=np.inf)
    best = values.min(axis=1, keepdims=True)
    if has_bounds := _has_bounds(grid, measure):
        best = np.maximum(grid.bound[grid.is_open_to_all, None], 1)
    ratios = np.sort(values / np.where(np.isfinite(best), best, 1), axis=0)
    # A recursion may store fewer values than the L of any order has.
    start = min(ratios.min(), 1)
    end = max(ratios[np.isfinite(ratios)].max(), 1.01) ** 1.05
    for name, column in zip(grid.orderings, ratios.T, strict=True):
        steps = np.unique(np.r_[start, column[np.isfinite(column)], end])
        shares = np.searchsorted(column, steps, side="right") / column.size
        axis.step(steps, shares, where="post", label=name, markevery=0.2, **styles[name])
    axis.set(xscale="log", xlim=(start * end**-0.01, end), ylim=(-0.03, 1.03))
    _plain_ticks(axis.xaxis)
    return f"{grid.measure.title} over the {'bound' if has_bounds else 'best'}", "share of the problems"


def _draw_growth(axis: Any, grid: StudyGrid, styles: dict[str, Any], measure: str, against: str) -> tuple[str, str]:
    indices = np.array([row.dimension for row in grid.facts])
    sizes = indices if against == "indices" else np.array([row.scenarios or 1 for row in grid.facts])
    is_time = measure.endswith("seconds")
    unit = (indices if grid.measure.grows else np.ones(indices.size)) * (1e-6 if is_time else 1)
    family = np.array([family_of(name) for name in grid.problems])
    for one in np.unique(family):
        members = np.flatnonzero(family == one)
        members = members[np.argsort(sizes[members], kind="stable")]
        for at, name in enumerate(grid.orderings):
            axis.loglog(sizes[members], grid.positive[members, at] / unit[members], **styles[name])
            if not np.isnan(ranges := grid.ranges[members, at]).all():
                axis.vlines(sizes[members], *ranges.T / unit[members], color=styles[name]["color"], lw=0.8)
        if _has_bounds(grid, measure):
            axis.loglog(sizes[members], np.maximum(grid.bound, 1)[members] / unit[members], **_BOUND_STYLE)
        if members.size > 1 and np.unique(family).size > 1:
            _name_family(axis, one, sizes[members[-1]], grid.positive[members[-1]] / unit[members[-1]])
    if sizes.min() == sizes.max():
        axis.set_xlim(sizes[0] / 2, sizes[0] * 2)
    _plain_ticks(axis.xaxis)
    _plain_ticks(axis.yaxis)
    return against, grid.measure.title + " per index" * grid.measure.grows + ", µs" * is_time


def _name_family(axis: Any, name: str, size: float, values: Array) -> None:
    """Write the name of a family beneath the end of its lowest line."""
    if not np.isnan(values).all():
        place = {"xytext": (2, -4), "textcoords": "offset points", "ha": "right", "va": "top"}
        axis.annotate(name, (size, np.nanmin(values)), fontsize=SMALL_SIZE - 1, color="0.3", parse_math=False, **place)
        axis.margins(y=0.1)


def _plain_ticks(axis: Any) -> None:
    """Put plain numbers on a logarithmic axis that may span far less than a decade."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    low, high = axis.get_view_interval()
    wide = LogLocator(subs=(1, 2, 5) if high < 150 * low else (1,))
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]) if high < 6 * low else wide)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"))
    axis.set_minor_locator(NullLocator())
