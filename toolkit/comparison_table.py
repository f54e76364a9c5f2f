"""The result of a comparison, as text, CSV, JSON and LaTeX."""

import io
import json
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any

from treekkt.formats.tables import csv_text, latex_text, write_rows
from treekkt.runtime.memory import format_bytes

FORMAT_VERSION = 1


@dataclass(frozen=True)
class ComparisonRow:
    """One ordering on one form. The counts are those of :class:`Fill`; what was not measured is None.

    `ratio` is `nnz` over that of ``min-degree``. `order_seconds` is a recursion's whole analysis, `factor_seconds` is
    for a refactorization, and `residual` is the backward error ``|b - K x| / (|K| |x| + |b|)`` in the infinity norm.
    """

    form: str
    ordering: str
    dimension: int
    nnz: int | None = None
    flops: int | None = None
    memory: int | None = None
    ratio: float | None = None
    height: int | None = None
    supernodes: int | None = None
    order_seconds: float | None = None
    factor_seconds: float | None = None
    solve_seconds: float | None = None
    residual: float | None = None
    note: str = ""


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.0f}" if seconds >= 0.01 else f"{1000 * seconds:.2f}"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "nnz": ("nnz(L)", "{:,}".format),
    "flops": ("flops", "{:.2e}".format),
    "memory": ("memory", format_bytes),
    "ratio": ("/min-degree", "{:,.2f}".format),
    "order_seconds": ("order ms", _milliseconds),
    "factor_seconds": ("factor ms", _milliseconds),
    "solve_seconds": ("solve ms", _milliseconds),
    "residual": ("residual", "{:.0e}".format),
}


@dataclass
class Comparison:
    """The result of :func:`compare`. Printing it gives the table."""

    name: str
    rows: list[ComparisonRow]
    notes: list[str]

    def to_csv(self) -> str:
        """The table for a spreadsheet or a data frame.

        Returns
        -------
        str
            A header, and a line per row with the problem's name and the fields of :class:`ComparisonRow`.
        """
        stream = io.StringIO()
        cells = (
            [csv_text(cell) if isinstance(cell, str) else cell for cell in (self.name, *astuple(row))]
            for row in self.rows
        )
        write_rows(stream, ["problem", *(field.name for field in fields(ComparisonRow))], cells)
        return stream.getvalue()

    def to_json(self) -> str:
        """The table for another program.

        Returns
        -------
        str
            One object with `version`, `problem`, `rows` and `notes`.
        """
        rows = [asdict(row) for row in self.rows]
        return json.dumps({"version": FORMAT_VERSION, "problem": self.name, "rows": rows, "notes": self.notes})

    def to_latex(self) -> str:
        """The table for a paper.

        Returns
        -------
        str
            A ``tabular`` that needs no package.
        """
        header = ["form", "ordering", *(title for title, _ in _COLUMNS.values())]
        lines = [
            " & ".join(map(latex_text, cells)) + r" \\"
            for cells in (header, *([r.form, r.ordering, *_cells(r)] for r in self.rows))
        ]
        begin = r"\begin{tabular}{ll" + "r" * len(_COLUMNS) + "}"
        return "\n".join(
            [
                f"% {' '.join(self.name.split())}",
                begin,
                r"\hline",
                lines[0],
                r"\hline",
                *lines[1:],
                r"\hline",
                r"\end{tabular}",
                "",
            ]
        )

    def __str__(self) -> str:
        from rich.console import Console
        from rich.table import Column, Table

        # Wide enough that no number is ever cut.
        console = Console(
            file=(stream := io.StringIO()), width=400, markup=False, highlight=False, emoji=False, color_system=None
        )
        for form in dict.fromkeys(row.form for row in self.rows):
            rows = [row for row in self.rows if row.form == form]
            columns = (Column(title, justify="right") for title, _ in _COLUMNS.values())
            table = Table("ordering", *columns, box=None, pad_edge=False)
            for row in rows:
                table.add_row(row.ordering, *_cells(row))
            title = f"{self.name}, {form}" if self.name else form
            console.print(f"{title}: {rows[0].dimension:,} indices", table, sep="\n")
            for note in dict.fromkeys(row.note for row in rows if row.note):
                console.print(f"  {', '.join(row.ordering for row in rows if row.note == note)}: {note}")
            console.print()
        console.print(*self.notes, sep="\n")
        return stream.getvalue().rstrip()


def _cells(row: ComparisonRow) -> list[str]:
    return ["-" if getattr(row, name) is None else show(getattr(row, name)) for name, (_, show) in _COLUMNS.items()]
