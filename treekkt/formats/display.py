"""A table of a report, laid out for a terminal, a paper or a notebook."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from treekkt.formats.tables import latex_text
from treekkt.runtime.notebook import html_notes, html_table

# The line of LaTeX's article class, in points.
_PAGE_WIDTH = 345
# Each size of type with the width of a digit, and the space on either side of a cell, in points.
_TYPE_SIZES = (("", 5.0, 6), (r"\footnotesize", 4.25, 3), (r"\scriptsize", 4.0, 2))
_NARROWEST_NAMES = 60
# The widths of characters in Computer Modern, as shares of a digit's.
_WIDTHS = dict.fromkeys(",.:;il'|!", 0.56) | dict.fromkeys(" -fjt()r", 0.78) | dict.fromkeys("mwMW%", 1.8)


@dataclass(frozen=True)
class ReportTable:
    """The first `left` columns hold words, and the others numbers. `sums` are rows that stand below a rule.

    In LaTeX the cells in `best`, by row and column, are bold, and `printed_notes` stand beneath the table.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1
    sums: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    best: frozenset[tuple[int, int]] = frozenset()
    printed_notes: Sequence[str] = ()

    def as_text(self) -> str:
        from rich.console import Console
        from rich.table import Column, Table

        # Wide enough that no number is ever cut.
        console = Console(
            file=(stream := io.StringIO()), width=10_000, markup=False, highlight=False, emoji=False, color_system=None
        )
        columns = (Column(name, justify="left" if at < self.left else "right") for at, name in enumerate(self.header))
        table = Table(*columns, box=None, pad_edge=False)
        for row in (*self.rows, *self.sums):
            table.add_row(*row)
        console.print(self.title, table, *(f"  {note}" for note in self.notes), sep="\n")
        return stream.getvalue().rstrip()

    def as_html(self) -> str:
        return html_table(self.title, self.header, [*self.rows, *self.sums], self.left) + html_notes(self.notes)

    @property
    def fits_a_page(self) -> bool:
        """Whether it does so in the smallest type, without wrapping the names."""
        return sum(self._widths(*_TYPE_SIZES[-1][1:], stacks=True)) <= _PAGE_WIDTH

    def as_latex(self) -> str:
        """Return a ``tabular`` that needs no package, in the largest type in which it fits a page.

        The title and the notes are comments.
        """
        for size, digit, gap in _TYPE_SIZES:
            stacks = size == _TYPE_SIZES[-1][0]
            if sum(widths := self._widths(digit, gap, stacks)) <= _PAGE_WIDTH:
                break
        columns = ["l" if at < self.left else "r" for at in range(len(self.header))]
        names_width = max(_PAGE_WIDTH - sum(widths[1:]), _NARROWEST_NAMES)
        wraps = widths[0] > names_width
        if wraps:
            widths[0] = names_width
            columns[0] = f"p{{{names_width - 2 * gap:.0f}pt}}"

        lines = [f"% {' '.join(comment.split())}" for comment in (self.title, *self.notes)]
        lines += [rf"{{{size}\setlength{{\tabcolsep}}{{{gap}pt}}%"] if size else []
        lines += [r"\begin{tabular}{" + "".join(columns) + "}", r"\hline"]
        header = [_stacked(title) if stacks else latex_text(title) for title in self.header]
        body = [self._body_cells(number, wraps) for number in range(len(self.rows))]
        for part in filter(None, ([header], body, list(map(_sum_cells, self.sums)))):
            lines += [*map(_latex_row, part), r"\hline"]
        if self.printed_notes:
            text = latex_text(" ".join(self.printed_notes))
            # The widths are estimated with a margin, and wider notes would stretch the last column.
            paragraph = f"p{{{0.9 * min(sum(widths), _PAGE_WIDTH):.0f}pt}}"
            lines.append(_latex_row([rf"\multicolumn{{{len(columns)}}}{{{paragraph}}}{{\raggedright {text}}}"]))
        return "\n".join([*lines, r"\end{tabular}", *(["}"] if size else []), ""])

    def _body_cells(self, number: int, wraps: bool) -> list[str]:
        cells = [
            rf"\textbf{{{latex_text(cell)}}}" if (number, at) in self.best else latex_text(cell)
            for at, cell in enumerate(self.rows[number])
        ]
        if cells[0].startswith(" "):
            cells[0] = r"\quad " + cells[0].lstrip()
        if wraps:
            name = "".join(rf"{sign}\allowbreak{{}}" if sign in "/:" else sign for sign in cells[0])
            cells[0] = rf"\raggedright {name}"
        return cells

    def _widths(self, digit: float, gap: float, stacks: bool) -> list[float]:
        """Return an estimate of each column's width in points."""
        widths = [max(map(_length, _pieces(title) if stacks else [title])) for title in self.header]
        for number, row in enumerate([*self.rows, *self.sums]):
            for at, cell in enumerate(row):
                if number < len(self.rows) or at > 0 or _span(row) == 1:
                    widths[at] = max(widths[at], _length(cell) * (1.15 if (number, at) in self.best else 1))
        return [digit * width + 2 * gap for width in widths]


def _length(text: str) -> float:
    return sum(_WIDTHS.get(sign, 1.5 if sign.isupper() else 1.05 if sign.isalpha() else 1) for sign in text)


def _pieces(title: str) -> list[str]:
    return title.replace("-", "- ").split() or [""]


def _stacked(title: str) -> str:
    pieces = list(map(latex_text, _pieces(title)))
    return pieces[0] if len(pieces) == 1 else r"\shortstack[r]{" + r"\cr ".join(pieces) + "}"


def _span(row: Sequence[str]) -> int:
    """Return how many columns the title of a sum takes: its own, and the empty ones after it if there are several."""
    empty = len(list(takewhile(lambda cell: not cell, row[1:])))
    return 1 + empty if empty > 1 else 1


def _sum_cells(row: Sequence[str]) -> list[str]:
    title, span = latex_text(row[0]), _span(row)
    return [title if span == 1 else rf"\multicolumn{{{span}}}{{l}}{{{title}}}", *map(latex_text, row[span:])]


def _latex_row(cells: Sequence[str]) -> str:
    line = " & ".join(cells)
    # The line break before would take a bracket or a star for its own.
    return "{}" * line.startswith(("[", "*")) + line + r" \\"
