"""What all plots share: sizes, colours and type for print, and saving."""

import zlib
from collections.abc import Iterable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from treekkt.formats.text import PathLike, replacing
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError

# Dark blue and light orange stay apart in greyscale, and with every kind of colour blindness.
ENTRY_COLOUR, FILL_COLOUR = "#16324f", "#f5982f"
# Of a journal's text, in inches.
WIDTHS = {"single": 3.4, "double": 7.0}
TEXT_SIZE, SMALL_SIZE = 8, 7
LEGEND_STYLE = {"frameon": False, "fontsize": SMALL_SIZE, "columnspacing": 1.0, "handletextpad": 0.4}
# Okabe and Ito's colours. Lines differ in their dashes and markers too.
_LINE_COLOURS = ("#0072b2", "#e69f00", "#000000", "#009e73", "#d55e00", "#56b4e9", "#cc79a7")
# Each ordering has its place here, and so one style in all figures. The colours are Okabe and Ito's, and Paul Tol's.
_ORDERING_COLOURS = {
    "min-degree": "#0072b2",
    "amd": "#56b4e9",
    "metis": "#009e73",
    "tree": "#cc79a7",
    "normal": "#e69f00",
    "filtered": "#d55e00",
    "dual-normal": "#882255",
    "natural": "#777777",
    "best": "#332288",
    "sc": "#999933",
    "ph": "#44aa99",
    "sc-dense": "#666611",
    "ph-dense": "#225555",
}
_OTHER_COLOURS = ("#000000", "#aa4499", "#117733", "#cc6677", "#8c510a", "#6699cc", "#bbaa44")
_MOST_NAMED_STAGES = 10
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^DvPX<"
_FORMATS = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}

Width: TypeAlias = str | float | None


def inches(width: Width, default: str) -> float:
    chosen = WIDTHS[default] if width is None else WIDTHS.get(width) if isinstance(width, str) else width
    if not isinstance(chosen, Real) or not 1 <= chosen <= 100:
        raise InputError(f"the width must be single, double, or from 1 to 100 inches, not {width!r}")
    return float(chosen)


def new_figure(width: float, height: float) -> Any:
    """Return a pyplot figure, so that it shows in notebooks and with ``plt.show()``."""
    from matplotlib import pyplot

    figure: Any = pyplot.figure(figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():
        figure._repr_mimebundle_ = partial(_close_when_shown, figure)
    return figure


def _close_when_shown(figure: Any, **_formats: object) -> dict[str, object]:
    """Close a figure that is the value of a cell, or the notebook would show it again among the open ones."""
    from matplotlib import pyplot

    pyplot.close(figure)
    return {}


def axes_or_new(ax: Any, width: Width) -> Any:
    wide = inches(width, "single")
    return new_figure(wide, min(0.75 * wide, 4)).add_subplot() if ax is None else ax


def given_axes(ax: Any, rows: int, columns: int) -> list[Any]:
    """Return the caller's Axes for a grid of panels, row by row. A single one is divided among them."""
    axes = list(np.ravel(ax))
    count = rows * columns
    if len(axes) == 1 and count > 1:
        axes[0].set_axis_off()
        corners = ((at % columns / columns, 1 - (at // columns + 1) / rows) for at in range(count))
        return [axes[0].inset_axes((x, y, 0.95 / columns, 0.9 / rows if rows > 1 else 1)) for x, y in corners]
    if len(axes) != count:
        raise InputError(f"{len(axes)} Axes were given for {count} panels")
    return axes


def line_style(number: int) -> dict[str, Any]:
    styles = {"color": _LINE_COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    return {name: choices[number % len(choices)] for name, choices in styles.items()} | {"ms": 3.5, "lw": 1.2}


def ordering_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return the style of each ordering's lines. It depends on the name alone, unless two of the user's would clash."""
    styles: dict[str, dict[str, Any]] = {}
    taken: set[int] = set()
    for name in dict.fromkeys(names):
        if name in _ORDERING_COLOURS:
            styles[name] = line_style(list(_ORDERING_COLOURS).index(name)) | {"color": _ORDERING_COLOURS[name]}
            continue
        number = zlib.crc32(name.encode(errors="replace")) % len(_OTHER_COLOURS)
        while number in taken:
            number = number + 1 if len(taken) >= len(_OTHER_COLOURS) else (number + 1) % len(_OTHER_COLOURS)
        taken.add(number)
        styles[name] = line_style(number) | {"color": _OTHER_COLOURS[number % len(_OTHER_COLOURS)]}
    return {name: style | {"mfc": "none", "mew": 0.8} for name, style in styles.items()}


def set_labels(ax: Any, title: str = "", x: str = "", y: str = "") -> None:
    """Set the title and the axes' labels, in sizes that can be read in print. Names from files stay text."""
    for setter, text in ((ax.set_title, title), (ax.set_xlabel, x), (ax.set_ylabel, y)):
        setter(text, fontsize=TEXT_SIZE, parse_math=False)
    ax.tick_params(which="both", labelsize=SMALL_SIZE)


def plain_text(text: str) -> str:
    """Return a text with its dollar signs escaped, which legends and ticks would take for mathematics."""
    return text.replace("$", r"\$")


def stage_colours(stages: int) -> Array:
    """Return one colour per stage, from dark to light, and last that of the global rows."""
    from matplotlib import colormaps

    return np.vstack([colormaps["viridis"](np.linspace(0.15, 0.97, stages))[:, :3], np.zeros(3)])


class StageKey(NamedTuple):
    """What the colours of the stages mean: an entry of the legend for each or, if they are many, a colour bar."""

    word: str
    stages: int
    has_global: bool

    @property
    def is_bar(self) -> bool:
        return self.stages > _MOST_NAMED_STAGES

    @property
    def handles(self) -> list[Any]:
        from matplotlib.patches import Patch

        colours = stage_colours(self.stages)
        named = range(0 if self.is_bar else self.stages)
        handles = [Patch(color=tuple(colours[stage]), label=f"{self.word} {stage}") for stage in named]
        return handles + ([Patch(color=tuple(colours[-1]), label="global")] if self.has_global else [])

    def add_colour_bar(self, axis: Any) -> None:
        """Draw the colour bar on the right of an Axes, unless the legend names every stage."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import ListedColormap, Normalize
        from matplotlib.ticker import MaxNLocator

        if self.is_bar:
            colours = ListedColormap(stage_colours(self.stages)[:-1])
            scale = ScalarMappable(Normalize(-0.5, self.stages - 0.5), colours)
            bar = axis.figure.colorbar(scale, cax=axis.inset_axes((1.03, 0, 0.035, 1)))
            bar.set_ticks(MaxNLocator(5, integer=True))
            set_labels(bar.ax, y=self.word)


def require_figure_path(path: PathLike, width: Width = None) -> None:
    inches(width, "single")
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: the name of a figure must end in {', '.join(_FORMATS)}")


def save_figure(figure: Any, path: PathLike, dpi: int = 300) -> None:
    """Save a figure atomically, with TrueType fonts as journals ask, and without a date so that reruns give the same
    file.
    """
    import matplotlib

    require_figure_path(path)
    with replacing(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "treekkt"}):
        figure.savefig(temporary, dpi=dpi, metadata=_FORMATS[Path(path).suffix.lower()])
