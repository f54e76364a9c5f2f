"""A plot of a solver's progress."""

from typing import Any

import numpy as np

from treekkt.plots.figures import axes_or_new
from treekkt.solving.result import Result


def plot_convergence(result: Result, ax: Any = None) -> Any:
    """Draw the relative residuals and the gap over the iterations.

    Parameters
    ----------
    result : Result
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib.ticker import MaxNLocator

    ax = axes_or_new(ax, 4.5, 3.2)
    for name in ("primal_residual", "dual_residual", "gap"):
        values = np.array([getattr(line, name) for line in result.history])
        shown = np.flatnonzero(np.isfinite(values))
        if shown.size:
            ax.semilogy(
                shown,
                np.maximum(values[shown], 1e-17),
                marker="." if values.size < 80 else "",
                label=name.replace("_", " "),
            )
    ax.set(xlabel="iteration", ylabel="relative size")
    ax.set_title(f"{result.problem.name}: {result.status}".lstrip(": "), fontsize=10, parse_math=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(frameon=False)
    return ax.figure
