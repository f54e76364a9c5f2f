"""Painting a picture on an Axes, and again whenever someone zooms in. Importing this imports matplotlib."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR
from treekkt.plots.pictures import Picture, Raster
from treekkt.plots.strips import draw_separators, draw_stages
from treekkt.runtime.arrays import Array

# Distances from the matrix, as shares of its side. The frame stands off, or it would hide a full last row.
_FRAME, _STRIP_START, _STAGE_EDGE, _SEPARATOR_EDGE = 0.012, 0.022, 0.062, 0.045
_MOST_PIXELS = 2000


def paint(axis: Any, picture: Picture, densest: float, side: float, describe: Callable[[int], str]) -> None:
    """Draw a picture in a panel whose `side` may be longer than its own.

    `densest` is the count that gets the full colour, and `describe` names an index for the pointer. The data
    coordinates are positions or, under stretched axes, flops.
    """
    frame, near, left, top = (-share * side for share in (_FRAME, _STRIP_START, _STAGE_EDGE, _SEPARATOR_EDGE))
    unit = picture.extent / picture.sampled.size
    draw_stages(axis, picture.stretches, unit, left, near)
    draw_separators(axis, picture.ticks, unit, top, near)
    outer = side - 2 * frame
    axis.add_patch(Rectangle((frame, frame), outer, outer, fill=False, linewidth=0.4, edgecolor="0.6"))
    far = side - 1.4 * frame
    axis.set(xlim=(left, far), ylim=(far, top), xticks=[], yticks=[], aspect="equal", frame_on=False)
    axis.add_image(_RedrawnImage(axis, picture, densest))

    def pointer_text(x: float, y: float) -> str:
        if not (0 <= x < picture.extent and 0 <= y < picture.extent):
            return ""
        row, column = picture.shown[np.searchsorted(picture.edges, [y, x], side="right") - 1]
        return f"row: {describe(row)}\ncolumn: {describe(column)}"

    axis.format_coord = pointer_text


class _RedrawnImage(AxesImage):
    """An image that counts the entries anew for the part of the matrix that is in view."""

    def __init__(self, axis: Any, picture: Picture, densest: float) -> None:
        super().__init__(axis, origin="upper")
        self._picture = picture
        self._densest = densest
        self._whole = self._window = (0.0, picture.extent), (0.0, picture.extent)
        self.set_clip_path(axis.patch)
        self._show(picture.raster, densest)

    def draw(self, renderer: Any) -> None:
        axis: Any = self.axes
        picture = self._picture
        rows, columns = (tuple(np.clip(sorted(ends), 0, picture.extent)) for ends in (axis.get_ylim(), axis.get_xlim()))
        if (rows, columns) != self._window and rows[0] < rows[1] and columns[0] < columns[1]:
            self._window = rows, columns
            if self._window == self._whole:
                self._show(picture.raster, self._densest)
            else:
                on_screen = min(int(max(axis.bbox.size)), _MOST_PIXELS)
                raster = picture.raster_of(rows, columns, max(picture.pixels, on_screen))
                self._show(raster, raster.densest)
        super().draw(renderer)

    def get_cursor_data(self, _event: object) -> None:
        """Keep the colour of a pixel out of the pointer's text."""

    def _show(self, raster: Raster, densest: float) -> None:
        self.set_data(_colours(raster, None if self._picture.is_stretched else densest))
        self.set_extent(raster.extent)
        # Shrinking an image without smoothing would drop entries.
        self.set_interpolation("antialiased" if max(raster.entries.shape) > 250 else "none")


def _colours(raster: Raster, densest: float | None) -> Array:
    """Return the pixels' colours: darker where denser, on a logarithmic scale that keeps a single entry visible.

    Without `densest`, a pixel gets the full colour if all its places hold an entry.
    """
    total = raster.entries + raster.fill
    places = raster.places
    if densest is None or places.max() == 1:
        density = np.log1p(total) / np.log1p(places)
    else:  # Pixels that hold an index more than others must not look darker.
        density = np.log1p(total * places.max() / places) / np.log1p(max(densest, 1))
    share = raster.fill / np.maximum(total, 1)
    ink = share[..., None] * to_rgb(FILL_COLOUR) + (1 - share[..., None]) * to_rgb(ENTRY_COLOUR)
    # The faintest entry of K stays darker than the densest fill, so that greyscale tells them apart.
    strength = np.where(total > 0, 1 - (0.35 + 0.1 * share) * (1 - np.minimum(density, 1)), 0)
    return np.clip(1 - (1 - ink) * strength[..., None], 0, 1)
