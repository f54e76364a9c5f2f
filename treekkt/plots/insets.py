"""The insets of a spy plot, and the letters that mark their places in L."""

from collections.abc import Callable, Sequence
from typing import Any

from treekkt.plots.figures import SMALL_SIZE
from treekkt.plots.pictures import Picture
from treekkt.plots.zoom import Detail

# By the number of insets, their left edges, lower edges and side, within the empty triangle of L.
_PLACES = {
    1: ([(0.54, 0.49)], 0.43),
    2: ([(0.39, 0.625), (0.695, 0.32)], 0.275),
    3: ([(0.37, 0.675), (0.725, 0.29), (0.725, 0.675)], 0.245),
}


def add_insets(
    axis: Any,
    whole: Picture,
    insets: Sequence[tuple[Detail, Picture]],
    own_axes: list[Any] | None,
    describe: Callable[[int], str],
) -> None:
    """Draw the insets of a panel, within it unless they have their `own_axes`."""
    from treekkt.plots.painting import paint

    corners, side = _PLACES[len(insets)]
    axes = own_axes or [axis.inset_axes((*corner, side, side)) for corner in corners]
    is_cramped = own_axes is None and axis.get_position().width * axis.figure.get_figwidth() < 3
    for letter, inset, (_, picture) in zip("abc", axes, insets, strict=False):
        paint(inset, picture, picture.raster.densest, picture.extent, describe)
        text = picture.title.replace(": ", ":\n") if is_cramped else picture.title
        fontsize = SMALL_SIZE if own_axes else SMALL_SIZE - 1 - is_cramped
        inset.set_title(f"({letter}) {text}", fontsize=fontsize, pad=0 if own_axes is None else 2, linespacing=1)
    _mark(axis, [detail for detail, _ in insets], whole)


def _mark(axis: Any, details: list[Detail], whole: Picture) -> None:
    from matplotlib.patches import Rectangle
    from matplotlib.patheffects import withStroke

    size = whole.extent
    letters: dict[tuple[float, float], list[str]] = {}
    for letter, detail in zip("abc", details, strict=False):
        start, end = whole.edges[detail.marked[0]], whole.edges[detail.marked[1] + 1]
        extent = max(end - start, 0.025 * size)
        letters.setdefault((min(max((start + end - extent) / 2, 0), size - extent), extent), []).append(letter)
    for (corner, extent), names in letters.items():
        axis.add_patch(Rectangle((corner, corner), extent, extent, fill=False, linewidth=0.6))
        # The insets lie above the diagonal, so the letter stands at the lower left corner of its mark.
        has_room_on_the_left = corner > 0.1 * size
        place = {"xytext": (-2, 1), "ha": "right"} if has_room_on_the_left else {"xytext": (1, -2), "va": "top"}
        halo = [withStroke(linewidth=2, foreground="white")]
        style = {"textcoords": "offset points", "fontsize": SMALL_SIZE, "path_effects": halo}
        axis.annotate(",".join(names), (corner, corner + extent), **style, **place)
