"""The accuracy of each ordering along a run."""

from typing import Any

import numpy as np

from treekkt.factor.refinement import ACCEPTABLE
from treekkt.plots.figures import (
    LEGEND_STYLE,
    Width,
    given_axes,
    inches,
    new_figure,
    ordering_styles,
    plain_text,
    set_labels,
)
from treekkt.replay.table import Stability, StabilityRow, by_ordering
from treekkt.runtime.errors import InputError

_PANELS = {
    "error": "error before refinement",
    "steps": "steps to 1e-10",
    "growth": "largest entry of L",
    "failed_pivots": "failed pivots",
}
_LEAST_ERROR = 1e-17


def plot_stability(table: Stability, ax: Any = None, *, width: Width = None) -> Any:
    """Draw the error before refinement, the steps needed, the growth of L and the failed pivots along a run.

    A cross above the steps marks a matrix on which refinement fails.

    Parameters
    ----------
    table : Stability
    ax : matplotlib Axes, or four of them, optional
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib.ticker import MaxNLocator

    groups = {name: rows for name, rows in by_ordering(table).items() if any(row.nnz is not None for row in rows)}
    if not groups:
        raise InputError("there is nothing to draw: no ordering was factored")
    first = next(iter(groups.values()))
    # Several runs, or several matrices in one iteration, would fold the lines back.
    along = "iteration" if np.all(np.diff([row.iteration for row in first]) > 0) else "matrix"
    places = np.array([getattr(row, along) for row in first])
    wide = inches(width, "double")
    if ax is None:
        columns = 2 if wide > 5 else 1
        figure = new_figure(wide, 0.5 * wide / columns * len(_PANELS) / columns + 0.5)
        axes = list(figure.subplots(len(_PANELS) // columns, columns, sharex=True).flat)
    else:
        columns = len(_PANELS)
        axes = given_axes(ax, 2, 2)
    styles = ordering_styles(groups)
    for number, (axis, (figure_name, title)) in enumerate(zip(axes, _PANELS.items(), strict=True)):
        for name, rows in groups.items():
            style = styles[name] | {"markevery": max(1, len(rows) // 30), "label": plain_text(name)}
            axis.plot(places, _figures(rows, figure_name), **style)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        if figure_name in ("error", "growth"):
            axis.set_yscale("log")
        else:
            highest = max(1, axis.get_ylim()[1])
            axis.set_ylim(-0.05 * highest, 1.05 * highest)
            axis.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        set_labels(axis, x=along * (number >= len(_PANELS) - columns), y=title)
        axis.grid(alpha=0.3, lw=0.5)
    axes[0].axhline(ACCEPTABLE, color="0.5", lw=0.6)
    _mark_failures(axes[1], places, groups, styles)
    handles, labels = axes[2].get_lines(), list(map(plain_text, groups))
    if ax is None:
        per_row = min(len(labels), int(wide / 1.1) or 1)
        figure.legend(handles, labels, loc="outside lower center", ncols=per_row, handlelength=3, **LEGEND_STYLE)
    else:
        axes[0].legend(handles, labels, handlelength=3, **LEGEND_STYLE)
    return axes[0].figure


def _figures(rows: list[StabilityRow], name: str) -> Any:
    values = np.array([getattr(row, name) for row in rows], float)
    return np.maximum(values, _LEAST_ERROR) if name == "error" else values


def _mark_failures(axis: Any, places: Any, groups: dict[str, list[StabilityRow]], styles: dict[str, Any]) -> None:
    """Draw a line of crosses above the steps for each ordering under which refinement fails."""
    failures = {name: [row.nnz is not None and row.steps is None for row in rows] for name, rows in groups.items()}
    failures = {name: has_failed for name, has_failed in failures.items() if any(has_failed)}
    if not failures:
        return
    bottom, top = axis.get_ylim()
    ticks = [tick for tick in axis.get_yticks() if 0 <= tick <= top]
    heights = top * (1.08 + 0.08 * np.arange(len(failures)))
    for height, (name, has_failed) in zip(heights, failures.items(), strict=True):
        axis.plot(places[has_failed], np.full(sum(has_failed), height), "x", color=styles[name]["color"], ms=4)
    axis.set_yticks([*ticks, heights.mean()], [*(f"{tick:.0f}" for tick in ticks), "fails"])
    axis.set_ylim(bottom, heights[-1] + 0.08 * top)
