"""What all plots share: figures that need no screen, and saving them."""

from pathlib import Path
from typing import Any

from treekkt.formats.text import PathLike, replacing
from treekkt.runtime.errors import InputError

ENTRY_COLOUR, FILL_COLOUR = "#16324f", "#e4572e"
_FORMATS = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def new_figure(width: float, height: float) -> Any:
    """A pyplot figure, so that it shows in notebooks and with ``plt.show()``."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Any, width: float, height: float) -> Any:
    return new_figure(width, height).add_subplot() if ax is None else ax


def require_figure_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the name of a figure must end in {', '.join(_FORMATS)}")


def save_figure(figure: Any, path: PathLike, dpi: int = 200) -> None:
    """Atomically, with TrueType fonts as journals ask, and without a date so that reruns give the same file."""
    import matplotlib

    require_figure_path(path)
    with replacing(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "treekkt"}):
        figure.savefig(temporary, dpi=dpi, metadata=_FORMATS[Path(path).suffix.lower()])
