"""The result of a study, with its geometric means."""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, field

from treekkt.comparison.table import BOUND_FIELDS
from treekkt.formats.tables import write_rows
from treekkt.runtime.errors import InputError, require_choice, warn
from treekkt.runtime.notebook import html_notes
from treekkt.studies.grid import MEASURES, geometric_mean, grid_of
from treekkt.studies.reports import coverage, failure_notes, forms_of, study_tables, study_text
from treekkt.studies.rows import CSV_COLUMNS, CSV_VERSION, StudyRow, cells_of, values_of, written_columns


@dataclass
class Study:
    """The result of :func:`study`. Printing it gives a table for each form.

    Attributes
    ----------
    rows : list of StudyRow
        One for each problem, form and ordering.
    resumed : int
        How many of them were taken from the CSV file.
    measured_anew : dict
        For each (problem, form, ordering) whose line in that file did not serve, the reason.
    """

    rows: list[StudyRow]
    resumed: int = 0
    measured_anew: dict[tuple[str, str, str], str] = field(default_factory=dict)

    @property
    def forms(self) -> list[str]:
        """The forms on which something was measured; a bare matrix has the form ``matrix``."""
        return forms_of(self.rows)

    @property
    def failures(self) -> list[StudyRow]:
        """The rows with an `error`."""
        return [row for row in self.rows if row.error]

    def geometric_means(
        self, measure: str = "nnz", baseline: str | Sequence[str] | None = None, form: str | None = None
    ) -> dict[str, float]:
        """Return the geometric mean of each ordering's ratio to a baseline.

        It covers the problems that all orderings have done. A warning names any others.

        Parameters
        ----------
        measure : str
            A numeric field of :class:`ComparisonRow`.
        baseline : str or sequence of str, optional
            An ordering, by default the first; of several, the best on each problem.
        form : str, optional
            It is needed if the study has more than one.

        Returns
        -------
        dict
            By ordering. One that has no result at all is left out.
        """
        if form is None and len(self.forms) != 1:
            raise InputError(f"choose a form; the study has results for: {', '.join(self.forms) or 'none'}")
        require_choice("form", form := form or self.forms[0], self.forms)
        grid = grid_of(self.rows, form, measure)
        if not grid.orderings:
            return {}
        names = grid.orderings[:1] if baseline is None else [baseline] if isinstance(baseline, str) else baseline
        for name in names:
            require_choice("baseline", name, grid.orderings)
        if grid.left_out():
            warn(f"the means cover {coverage(grid)}")
        return grid.mean_ratios(names)

    def to_csv(self) -> str:
        """Return the tidy table for a spreadsheet or a data frame.

        Returns
        -------
        str
            A header, and a line per row with the fields of :class:`StudyRow`.
        """
        names = written_columns(CSV_COLUMNS, self.rows)
        lines = map(cells_of, self.rows)
        write_rows(stream := io.StringIO(), names, ([cells[name] for name in names] for cells in lines))
        return stream.getvalue()

    def to_json(self) -> str:
        """Return the table for another program.

        Returns
        -------
        str
            One object with `version`, `rows`, and `geometric_means` by form, measure and ordering. If the means leave
            problems out, `left_out` has them by form and measure, each with the orderings that lack a figure.
        """
        means: dict[str, dict[str, object]] = {form: {} for form in self.forms}
        left_out: dict[str, dict[str, object]] = {}
        for form in self.forms:
            for name in MEASURES:
                grid = grid_of(self.rows, form, name)
                if name not in BOUND_FIELDS:
                    means[form][name] = grid.mean_ratios(grid.orderings[:1])
                elif name == "over_bound" and grid.orderings:
                    means[form][name] = grid.summary(geometric_mean)
                if problems := grid.left_out():
                    left_out.setdefault(form, {})[name] = problems
        values = list(map(values_of, self.rows))
        names = written_columns(list(values[0]), self.rows) if values else []
        rows = [{name: row[name] for name in names} for row in values]
        content = {"version": CSV_VERSION, "rows": rows, "geometric_means": means}
        return json.dumps(content | ({"left_out": left_out} if left_out else {}))

    def to_latex(self, measure: str = "nnz") -> str:
        """Return the table for a paper, with the geometric means below it.

        Parameters
        ----------
        measure : str
            As for :meth:`geometric_means`. Times are in milliseconds.

        Returns
        -------
        str
            A ``tabular`` for each form. They need no package. The best figure of a problem is bold. A wide table gets
            smaller type, and then counts of three digits, so that it fits a page.
        """
        comments = "".join(f"% {note}\n" for note in failure_notes(self.rows))
        return comments + "\n".join(table.as_latex() for table in study_tables(self.rows, measure, for_print=True))

    def __str__(self) -> str:
        return study_text(self.rows, "nnz")

    def _repr_html_(self) -> str:
        tables = "".join(table.as_html() for table in study_tables(self.rows, "nnz"))
        return tables + html_notes(failure_notes(self.rows))
