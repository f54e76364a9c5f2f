"""A plot of a solver's progress."""

from typing import Any

import numpy as np

from treekkt.plots.figures import LEGEND_STYLE, Width, axes_or_new, line_style, set_labels
from treekkt.solver_base.result import Result


def plot_convergence(result: Result, ax: Any = None, *, width: Width = None) -> Any:
    """Draw the relative residuals and the gap over the iterations.

    Parameters
    ----------
    result : Result
    ax : matplotlib Axes, optional
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib.ticker import MaxNLocator

    ax = axes_or_new(ax, width)
    for number, name in enumerate(("primal_residual", "dual_residual", "gap")):
        values = np.array([getattr(line, name) for line in result.history])
        shown = np.flatnonzero(np.isfinite(values))
        if shown.size:
            style = line_style(number) | {"markevery": max(1, shown.size // 25)}
            ax.semilogy(shown, np.maximum(values[shown], 1e-17), label=name.replace("_", " "), **style)
    set_labels(ax, f"{result.problem.name}: {result.status}".lstrip(": "), "iteration", "relative size")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if ax.lines:
        bottom, top = ax.get_ylim()
        ax.set_ylim(top=top * (top / bottom) ** 0.2)  # Room for the legend.
        ax.legend(handlelength=3, **LEGEND_STYLE)
    return ax.figure
