"""The performance profile of a study, and its plot of growth."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from treekkt.plots.figures import (
    LEGEND_STYLE,
    Width,
    given_axes,
    inches,
    line_style,
    new_figure,
    plain_text,
    set_labels,
)
from treekkt.runtime.errors import InputError, require_choice
from treekkt.studies.table import MEASURES, Study, StudyGrid, grid_of

STUDY_PANELS = ("profile", "growth")
_BOUND_STYLE: dict[str, Any] = {"color": "black", "lw": 0.6, "marker": "_", "ms": 7, "mew": 1.2}


def plot_study(
    study: Study, ax: Any = None, *, measure: str = "nnz", panels: Sequence[str] = STUDY_PANELS, width: Width = None
) -> Any:
    """Draw a performance profile and the growth with the size, in a row for each form.

    The profile gives the share of the problems on which an ordering is within a factor of the best one; a failure is
    never within any. If an ordering needs a tree, the problems without one are left out. In the plot of growth, lines
    join the sizes of one example. If the study has bounds, nnz(L) is profiled against them, and they are drawn too.

    Parameters
    ----------
    study : Study
    ax : matplotlib Axes, or one per panel, optional
    measure : {"nnz", "flops", "order_seconds", "factor_seconds", "solve_seconds"}
    panels : sequence of {"profile", "growth"}
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.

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
    grids = {form: grid for form in study.forms if (grid := grid_of(study, form, measure)).orderings}
    if not grids or not panels:
        raise InputError(f"there is nothing to draw: no panel is chosen, or no row of the study has {measure}")
    names = dict.fromkeys(name for grid in grids.values() for name in grid.orderings)
    styles: dict[str, Any] = {
        name: line_style(number) | {"mfc": "none", "mew": 0.8} for number, name in enumerate(names)
    }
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
        draw = _draw_profile if panel == "profile" else _draw_growth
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
    return f"{MEASURES[measure][0]} over the {'bound' if has_bounds else 'best'}", "share of the problems"


def _draw_growth(axis: Any, grid: StudyGrid, styles: dict[str, Any], measure: str) -> tuple[str, str]:
    dimensions = np.array(grid.dimensions)
    is_time = measure.endswith("seconds")
    family = np.array([name.partition(":")[0] if ":" in name else name for name in grid.problems])
    per_index = grid.positive / dimensions[:, None] * (1e6 if is_time else 1)
    for one in np.unique(family):
        members = np.flatnonzero(family == one)
        members = members[np.argsort(dimensions[members], kind="stable")]
        for name, column in zip(grid.orderings, per_index[members].T, strict=True):
            axis.loglog(dimensions[members], column, **styles[name])
        if _has_bounds(grid, measure):
            axis.loglog(dimensions[members], np.maximum(grid.bound, 1)[members] / dimensions[members], **_BOUND_STYLE)
    _plain_ticks(axis.xaxis)
    _plain_ticks(axis.yaxis)
    return "indices", f"{MEASURES[measure][0]} per index" + ", µs" * is_time


def _plain_ticks(axis: Any) -> None:
    """Put plain numbers on a logarithmic axis that may span far less than a decade."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    low, high = axis.get_view_interval()
    wide = LogLocator(subs=(1, 2, 5) if high < 150 * low else (1,))
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]) if high < 6 * low else wide)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"))
    axis.set_minor_locator(NullLocator())
