"""Spy plots of K, the reordered K and L."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from treekkt.factor.recursion.block_factor import pattern_blocks, pivot_order
from treekkt.named_recursions import RECURSION_NAMES, recursion_factor
from treekkt.ordering.etree import eliminate
from treekkt.ordering.filtered.unlabelled import Unlabelled
from treekkt.ordering.interface import Ordering, OrderingChoice, Target, as_target, permutation_of
from treekkt.ordering.methods import order
from treekkt.plots.density import block_density, fill_density, matrix_density, pixel_of
from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR, new_figure
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, require_choice

PANELS = ("matrix", "reordered", "factor")
_SEPARATOR_COLOUR, _GLOBAL_COLOUR = "#c2185b", "#999999"
_STRIP = 0.022
_STAGES_IN_LEGEND = 7


class _Stages(NamedTuple):
    word: str
    of_index: Array
    number: int


def spy(
    kkt: object,
    ordering: OrderingChoice = None,
    ax: Any = None,
    *,
    panels: Sequence[str] = PANELS,
    pixels: int = 450,
    title: str | None = None,
    legend: bool = True,
) -> Any:
    """Draw K, the reordered K and L side by side, with the fill in its own colour.

    The strip on the left of a panel gives each index's stage, or its discovered level; the one on top marks the
    separators. A matrix with more indices than `pixels` is drawn as a density image.

    Parameters
    ----------
    kkt : KKT or sparse matrix
    ordering : Ordering, method name or permutation, optional
        Or ``sc``, ``ph``, ``sc-dense`` or ``ph-dense``, for the fill of a block recursion.
    ax : matplotlib Axes, or one per panel, optional
        A single Axes is divided among the panels.
    panels : sequence of {"matrix", "reordered", "factor"}
    pixels : int
        The side of a density image.
    title : str, optional
    legend : bool

    Returns
    -------
    matplotlib.figure.Figure
    """
    panels = [panels] if isinstance(panels, str) else list(panels)
    for panel in panels:
        require_choice("panel", panel, PANELS)
    if pixels < 1 or not panels:
        raise InputError("a spy plot needs at least one panel and one pixel")
    target = as_target(kkt)
    graph, size = target.graph, target.graph.size
    pixels, blocks = min(pixels, size), None
    if isinstance(ordering, str) and ordering in RECURSION_NAMES:
        blocks = recursion_factor(kkt, ordering)
        chosen = Ordering(pivot_order(blocks), ordering)
    else:
        chosen = ordering if isinstance(ordering, Ordering) else order(kkt, ordering)
    permutation = permutation_of(chosen, size)
    stages = _stages_of(target, chosen)
    axes = _panel_axes(ax, len(panels))
    for panel, axis in zip(panels, axes, strict=True):
        shown = np.arange(size, dtype=np.int32) if panel == "matrix" else permutation
        entries = matrix_density(graph, shown, pixels, lower=panel == "factor")
        fill, label = np.zeros_like(entries), f"reordered: {chosen.method}"
        if panel == "matrix":
            label = f"K: order {size:,}"
        elif panel == "factor" and blocks is not None:
            entries, fill = block_density(graph, permutation, pixels, pattern_blocks(blocks))
            label = f"block factor: {blocks.nnz:,} entries"
        elif panel == "factor":
            nnz = eliminate(graph, permutation).nnz
            fill, label = fill_density(graph, permutation, pixels, nnz), f"L: {nnz:,} entries"
        _draw(axis, _colours(entries, fill, exact=pixels == size), (0, size, size, 0))
        _draw_strips(axis, stages, None if panel == "matrix" else chosen.separators, shown, pixels)
        axis.set_title(label, fontsize=9, parse_math=False)
    figure = axes[0].figure
    if legend:
        handles = _legend_handles(stages, "factor" in panels, chosen.separators)
        style = {"frameon": False, "fontsize": 7, "handlelength": 1, "columnspacing": 1.0, "handletextpad": 0.4}
        columns = min(len(handles), 4 * len(panels))
        if ax is None:
            figure.legend(handles=handles, loc="outside lower center", ncols=columns, **style)
        else:
            axes[len(axes) // 2].legend(
                handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, **style
            )
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _stages_of(target: Target, ordering: Ordering) -> _Stages | None:
    structure, found = target.structure, ordering.repetition
    if structure is not None and structure.tree.num_nodes > 1:
        return _Stages("stage", structure.stage, structure.tree.num_stages)
    if found is None:  # Under any ordering, the levels show where it puts the tree.
        found = Unlabelled(target).repetition
    return _Stages("level", found.level[found.label], int(found.level.max()) + 1) if found.level.any() else None


def _panel_axes(ax: Any, count: int) -> list[Any]:
    if ax is None:
        return list(new_figure(2.6 * count, 3.2).subplots(1, count, squeeze=False)[0])
    axes = list(np.ravel(ax))
    if len(axes) == 1 and count > 1:
        axes[0].set_axis_off()
        return [axes[0].inset_axes((at / count, 0, 0.95 / count, 1)) for at in range(count)]
    if len(axes) != count:
        raise InputError(f"{len(axes)} Axes were given for {count} panels")
    return axes


def _colours(entries: Array, fill: Array, exact: bool) -> Array:
    """Darker where denser, on a logarithmic scale that keeps a single entry visible."""
    from matplotlib.colors import to_rgb

    total = entries + fill
    strength = 1.0 if exact else 0.5 + 0.5 * np.log1p(total) / np.log1p(total.max())
    share = (fill / np.maximum(total, 1))[..., None]
    ink = share * to_rgb(FILL_COLOUR) + (1 - share) * to_rgb(ENTRY_COLOUR)
    return np.clip(1 - (1 - ink) * np.where(total > 0, strength, 0)[..., None], 0, 1)


def _draw(axis: Any, image: Array, extent: tuple[float, float, float, float]) -> None:
    # Shrinking an image without smoothing would drop entries.
    axis.imshow(image, extent=extent, interpolation="none" if max(image.shape) <= 250 else "antialiased")


def _stage_colours(stages: int) -> Array:
    """One colour per stage, and last that of the global rows."""
    from matplotlib import colormaps
    from matplotlib.colors import to_rgb

    return np.vstack([colormaps["viridis"](np.linspace(0.05, 0.95, stages))[:, :3], to_rgb(_GLOBAL_COLOUR)])


def _draw_strips(axis: Any, stages: _Stages | None, separators: Array | None, shown: Array, pixels: int) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Rectangle

    size, pixel = shown.size, pixel_of(shown.size, pixels)
    near, far = -0.4 * _STRIP * size, -1.4 * _STRIP * size
    if stages is not None:
        # A pixel shows the stage of its middle index: an average of colours would suggest a stage that is not there.
        middle = shown[(2 * np.arange(pixels) + 1) * size // (2 * pixels)]
        _draw(axis, _stage_colours(stages.number)[stages.of_index[middle]][:, None], (far, near, size, 0))
    if separators is not None:
        share = np.bincount(pixel, separators[shown] >= 0) / np.bincount(pixel)
        _draw(
            axis, (1 - np.sqrt(share)[:, None] * (1 - np.array(to_rgb(_SEPARATOR_COLOUR))))[None], (0, size, near, far)
        )
    axis.add_patch(Rectangle((0, 0), size, size, fill=False, linewidth=0.5, clip_on=False))
    axis.set(xlim=(far, size), ylim=(size, far), xticks=[], yticks=[], aspect="equal", frame_on=False)


def _legend_handles(stages: _Stages | None, with_fill: bool, separators: Array | None) -> list[Any]:
    from matplotlib.patches import Patch

    items: list[tuple[str, Any]] = [("entry of K", ENTRY_COLOUR)]
    if with_fill:
        items.append(("fill", FILL_COLOUR))
    if separators is not None and separators.max() >= 0:
        items.append(("separator", _SEPARATOR_COLOUR))
    if stages is not None:
        count = stages.number
        colours = _stage_colours(count)
        listed = np.unique(np.linspace(0, count - 1, min(count, _STAGES_IN_LEGEND)).round().astype(int))
        items += [(f"{stages.word} {stage}", colours[stage]) for stage in listed]
        if stages.of_index.min() < 0:
            items.append(("global", colours[-1]))
    return [Patch(color=colour, label=label) for label, colour in items]
