"""Stacked bars of the entries of L by stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from treekkt.comparison.breakdown import FillBreakdown
from treekkt.comparison.table import Comparison, bounds_of, breakdowns_of, over_bound_text
from treekkt.plots.figures import (
    LEGEND_STYLE,
    StageKey,
    Width,
    given_axes,
    inches,
    new_figure,
    plain_text,
    set_labels,
    stage_colours,
)
from treekkt.runtime.errors import InputError, require_choice

_QUANTITIES = {"nnz": "entries of L", "flops": "flops"}
# A bar longer than so many times the shortest is cut off, or it would flatten all others.
_LONGEST = 8


def plot_fill_by_stage(
    counted: Comparison | FillBreakdown | Sequence[FillBreakdown],
    ax: Any = None,
    *,
    measure: str = "nnz",
    width: Width = None,
) -> Any:
    """Draw a bar for each ordering: the entries that K has too, and then the fill of each stage.

    A bar that is more than eight times as long as the shortest is shrunk to fit, and says by how much. If the
    comparison has a bound, a dashed line marks it, and each ordering has its ratio to it.

    Parameters
    ----------
    counted : Comparison, or one or several FillBreakdown
        A comparison with ``by_stage=True``; each of its forms gets a panel.
    ax : matplotlib Axes, or one per panel, optional
    measure : {"nnz", "flops"}
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib.patches import Patch

    require_choice("measure", measure, _QUANTITIES)
    forms = _by_form(counted)
    everything = [one for breakdowns in forms.values() for one in breakdowns]
    numbers = [part.stage for one in everything for part in one.parts]
    stages = max(numbers) + 1
    wide = inches(width, "single")
    handles = [Patch(fc="white", ec="0.2", lw=0.4, hatch="//////", label="entries of K")] * (measure == "nnz")
    key = StageKey(everything[0].unit, stages, min(numbers) < 0)
    handles += key.handles
    style = {"handles": handles, "ncols": min(len(handles), int(wide / 0.8)) or 1, "handlelength": 1, **LEGEND_STYLE}
    if ax is None:
        figure = new_figure(wide, 0.24 * len(everything) + 0.65 * len(forms) + 0.4)
        heights = [len(breakdowns) for breakdowns in forms.values()]
        axes = list(figure.subplots(len(forms), squeeze=False, height_ratios=heights)[:, 0])
        figure.legend(loc="outside lower center", **style)
    else:
        axes = given_axes(ax, len(forms), 1)
        axes[-1].legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), **style)
    key.add_colour_bar(axes[-1])
    bounds = bounds_of(counted) if isinstance(counted, Comparison) and measure == "nnz" else {}
    for axis, (form, breakdowns) in zip(axes, forms.items(), strict=True):
        _draw_bars(axis, breakdowns, measure, stages)
        title = f"{counted.name}, {form}" if isinstance(counted, Comparison) and counted.name else form
        set_labels(axis, title, _QUANTITIES[measure])
        if form in bounds:
            _draw_bound(axis, breakdowns, bounds[form])
    return axes[0].figure


def _by_form(counted: Any) -> dict[str, list[FillBreakdown]]:
    if isinstance(counted, Comparison):
        forms: dict[str, list[FillBreakdown]] = {}
        for (form, _), breakdown in breakdowns_of(counted).items():
            forms.setdefault(form, []).append(breakdown)
        return forms
    breakdowns = list(counted) if isinstance(counted, list | tuple) else [counted]
    if not breakdowns or not all(isinstance(one, FillBreakdown) for one in breakdowns):
        raise InputError("the bars need the result of compare(..., by_stage=True), or results of fill_by_stage")
    return {"": breakdowns}


def _draw_bound(axis: Any, breakdowns: list[FillBreakdown], bound: int) -> None:
    line = axis.axvline(bound, color="black", lw=0.9, dashes=(3, 1.5))
    line.set_gapcolor("white")
    axis.xaxis.label.set_text(f"{axis.get_xlabel()}\ndashed: no order has\nfewer than {bound:,} entries")
    ratios = [over_bound_text(one.nnz / bound if bound else 1) for one in breakdowns]
    axis.set_yticks(
        axis.get_yticks(),
        [f"{plain_text(one.ordering)} ({ratio})" for one, ratio in zip(breakdowns, ratios, strict=True)],
    )


def _draw_bars(axis: Any, breakdowns: list[FillBreakdown], measure: str, stages: int) -> None:
    from matplotlib.ticker import EngFormatter, MaxNLocator

    lengths = np.zeros((len(breakdowns), stages + 2))  # K, the stages, the global rows.
    for line, breakdown in zip(lengths, breakdowns, strict=True):
        for part in breakdown.parts:
            line[0] += part.original * (measure == "nnz")
            line[1 + part.stage % (stages + 1)] += part.fill if measure == "nnz" else part.flops
    totals = lengths.sum(axis=1)
    limit = max(totals[totals <= _LONGEST * totals.min()].max(), 1)
    shrunk = np.ceil(np.maximum(totals / limit, 1))
    lengths /= shrunk[:, None]
    starts = np.cumsum(lengths, axis=1) - lengths
    rows = np.arange(len(breakdowns))
    for at, colour in enumerate(["white", *stage_colours(stages)]):
        style = {"ec": "0.2", "lw": 0.4 if stages <= 12 or at == 0 else 0, "hatch": "//////" * (at == 0)}
        axis.barh(rows, lengths[:, at], 0.7, starts[:, at], color=colour, **style)
    for row in np.flatnonzero(shrunk > 1):
        note = f" \N{MULTIPLICATION SIGN} {shrunk[row]:,.0f}"
        axis.text(totals[row] / shrunk[row], row, note, va="center", size=LEGEND_STYLE["fontsize"], weight="bold")
    axis.set_yticks(rows, [plain_text(breakdown.ordering) for breakdown in breakdowns])
    axis.set(xlim=(0, 1.03 * limit), ylim=(len(breakdowns) - 0.5, -0.5))
    axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))
    axis.spines[["right", "top"]].set_visible(False)
