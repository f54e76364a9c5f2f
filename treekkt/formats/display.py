"""A table of a report, laid out for a terminal, a paper or a notebook."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

from treekkt.formats.tables import latex_text
from treekkt.runtime.notebook import html_notes, html_table


@dataclass(frozen=True)
class ReportTable:
    """The first `left` columns hold words, and the others numbers. `sums` are rows that stand below a rule."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1
    sums: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()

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

    def as_latex(self) -> str:
        """Return a ``tabular`` that needs no package. The title and the notes are comments."""
        lines = [f"% {' '.join(comment.split())}" for comment in (self.title, *self.notes)]
        lines += [r"\begin{tabular}{" + "l" * self.left + "r" * (len(self.header) - self.left) + "}", r"\hline"]
        for part in filter(None, ([self.header], self.rows, self.sums)):
            lines += [*(_latex_row(cells) for cells in part), r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def as_html(self) -> str:
        return html_table(self.title, self.header, [*self.rows, *self.sums], self.left) + html_notes(self.notes)


def _latex_row(cells: Sequence[str]) -> str:
    line = " & ".join(map(latex_text, cells))
    # The line break before would take a bracket or a star for its own.
    return "{}" * line.startswith(("[", "*")) + line + r" \\"
