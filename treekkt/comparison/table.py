"""The result of a comparison, as text, CSV, JSON, LaTeX and HTML."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, fields
from typing import Any

from treekkt.comparison.breakdown import FillBreakdown, FillPart, side_by_side
from treekkt.formats.display import ReportTable
from treekkt.formats.tables import csv_of
from treekkt.model.tree import HOW_TO_GIVE_A_TREE
from treekkt.runtime.errors import InputError
from treekkt.runtime.memory import format_bytes
from treekkt.runtime.notebook import html_notes

FORMAT_VERSION = 1
# The note of a row without figures, whose method or form needs a tree.
NO_TREE = f"no tree; {HOW_TO_GIVE_A_TREE}"


@dataclass(frozen=True)
class ComparisonRow:
    """One ordering on one form. The counts are those of :class:`Fill`; what was not measured is None.

    `ratio` is `nnz` over that of ``min-degree``. `order_seconds` is a recursion's whole analysis, `factor_seconds` is
    for a refactorization, and `residual` is the backward error ``|b - K x| / (|K| |x| + |b|)`` of the worst row.
    Each time is the least of up to seven runs. If it was asked for, no order has fewer entries than `fill_bound`, and
    `over_bound` is `nnz` over that. A recursion has neither, as what it stores is not the L of an order.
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
    _: KW_ONLY
    fill_bound: int | None = None
    over_bound: float | None = None


BOUND_FIELDS = ("fill_bound", "over_bound")


def written_fields(names: Iterable[str], rows: Sequence[ComparisonRow]) -> list[str]:
    """Return the fields to write. A CSV or JSON has the fields of the bound only if some row has one."""
    has_bound = any(row.fill_bound is not None for row in rows)
    return [name for name in names if has_bound or name not in BOUND_FIELDS]


def as_objects(rows: Sequence[ComparisonRow]) -> list[dict[str, Any]]:
    names = written_fields(asdict(rows[0]), rows) if rows else []
    return [{name: getattr(row, name) for name in names} for row in rows]


def over_bound_text(ratio: float) -> str:
    """Return a ratio to the bound as text, so that one above 1 never looks like 1."""
    return "optimal" if ratio == 1 else f"{ratio:,.3f}" if ratio >= 1.001 else "<1.001"


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.0f}" if seconds >= 0.01 else f"{1000 * seconds:.2f}"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "nnz": ("nnz(L)", "{:,}".format),
    "flops": ("flops", "{:.2e}".format),
    "memory": ("memory", format_bytes),
    "ratio": ("/min-degree", "{:,.2f}".format),
    "over_bound": ("/bound", over_bound_text),
    "order_seconds": ("order ms", milliseconds),
    "factor_seconds": ("factor ms", milliseconds),
    "solve_seconds": ("solve ms", milliseconds),
    "residual": ("residual", "{:.0e}".format),
}


@dataclass
class Comparison:
    """The result of :func:`compare`. Printing it gives the table.

    Attributes
    ----------
    name : str
    rows : list of ComparisonRow
    notes : list of str
    by_stage : dict
        If it was asked for, a :class:`FillBreakdown` for each (form, ordering).
    """

    name: str
    rows: list[ComparisonRow]
    notes: list[str]
    by_stage: dict[tuple[str, str], FillBreakdown] = field(default_factory=dict)

    def to_csv(self, *, by_stage: bool = False) -> str:
        """Return the table for a spreadsheet or a data frame.

        Parameters
        ----------
        by_stage : bool
            Gives a line per ordering, stage and kind instead.

        Returns
        -------
        str
            A header, and a line per row with the problem's name and the fields of :class:`ComparisonRow`.
        """
        if by_stage:
            lines = ([self.name, *key, *part] for key, one in breakdowns_of(self).items() for part in one.parts)
            return csv_of(["problem", "form", "ordering", *FillPart._fields], lines)
        names = written_fields((one.name for one in fields(ComparisonRow)), self.rows)
        return csv_of(["problem", *names], ([self.name, *(getattr(row, name) for name in names)] for row in self.rows))

    def to_json(self) -> str:
        """Return the table for another program.

        Returns
        -------
        str
            One object with `version`, `problem`, `rows` and `notes`, and `by_stage` if that was asked for.
        """
        rows = as_objects(self.rows)
        content = {"version": FORMAT_VERSION, "problem": self.name, "rows": rows, "notes": self.notes}
        if self.by_stage:
            content["by_stage"] = [_as_object(form, one) for (form, _), one in self.by_stage.items()]
        return json.dumps(content)

    def to_latex(self, *, by_stage: bool = False) -> str:
        """Return the table for a paper.

        Parameters
        ----------
        by_stage : bool
            Gives a table per form instead, with the stages down and the orderings across.

        Returns
        -------
        str
            A ``tabular`` that needs no package.
        """
        if by_stage:
            return "\n".join(table.as_latex() for table in self._stage_tables(breakdowns_of(self)))
        titles, cells = self._cells(self.rows)
        rows = [[row.form, row.ordering, *line] for row, line in zip(self.rows, cells, strict=True)]
        # The bounds stand in the table itself, as a paper does not show comments.
        sums = [
            [form, "no order has fewer than", f"{bound:,}", *[""] * len(titles[1:])]
            for form, bound in bounds_of(self).items()
        ]
        notes = [NO_TREE] if any(row.note == NO_TREE for row in self.rows) else []
        return ReportTable(self.name, ["form", "ordering", *titles], rows, 2, sums, notes).as_latex()

    def __str__(self) -> str:
        return "\n\n".join([*(table.as_text() for table in self._tables()), "\n".join(self.notes)]).rstrip()

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in self._tables()) + html_notes(self.notes)

    def _tables(self) -> list[ReportTable]:
        tables = []
        bounds = bounds_of(self)
        for form in dict.fromkeys(row.form for row in self.rows):
            rows = [row for row in self.rows if row.form == form]
            title = f"{self.name}, {form}" if self.name else form
            notes = [
                f"{', '.join(row.ordering for row in rows if row.note == note)}: {note}"
                for note in dict.fromkeys(row.note for row in rows if row.note)
            ]
            if form in bounds:
                notes.append(f"no order has fewer than {bounds[form]:,} entries")
            titles, lines = self._cells(rows)
            cells = [[row.ordering, *line] for row, line in zip(rows, lines, strict=True)]
            title += f": {rows[0].dimension:,} indices" if rows[0].dimension else ""
            tables.append(ReportTable(title, ["ordering", *titles], cells, notes=notes))
        return tables + self._stage_tables(self.by_stage)

    def _cells(self, rows: list[ComparisonRow]) -> tuple[list[str], list[list[str]]]:
        """Return the titles of the figures, and a line of them for each row."""
        names = written_fields(_COLUMNS, self.rows)
        lines = [[_cell(getattr(row, name), name) for name in names] for row in rows]
        return [_COLUMNS[name][0] for name in names], lines

    @staticmethod
    def _stage_tables(breakdowns: dict[tuple[str, str], FillBreakdown]) -> list[ReportTable]:
        forms = dict.fromkeys(form for form, _ in breakdowns)
        return [side_by_side([one for key, one in breakdowns.items() if key[0] == form], form) for form in forms]


def breakdowns_of(comparison: Comparison) -> dict[tuple[str, str], FillBreakdown]:
    if not comparison.by_stage:
        raise InputError("nothing was counted by stage: that takes by_stage=True, and an ordering that is no recursion")
    return comparison.by_stage


def bounds_of(comparison: Comparison) -> dict[str, int]:
    """Return the lower bound of each form."""
    return {row.form: row.fill_bound for row in comparison.rows if row.fill_bound is not None}


def _as_object(form: str, breakdown: FillBreakdown) -> dict[str, Any]:
    lists = {name: [line._asdict() for line in getattr(breakdown, name)] for name in ("parts", "causes")}
    return {"form": form, "ordering": breakdown.ordering, "unit": breakdown.unit, **lists}


def _cell(value: object, name: str) -> str:
    return "-" if value is None else _COLUMNS[name][1](value)
