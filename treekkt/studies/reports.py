"""The tables of a study, and the notes beneath them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from treekkt.comparison.table import NO_TREE, over_bound_text
from treekkt.formats.display import ReportTable
from treekkt.studies.grid import MEASURES, StudyGrid, geometric_mean, grid_of
from treekkt.studies.rows import StudyRow

_MOST_LISTED = 6


def forms_of(rows: Sequence[StudyRow]) -> list[str]:
    return list(dict.fromkeys(row.form for row in rows if not row.error and row.note != NO_TREE))


def study_tables(rows: Sequence[StudyRow], measure: str, for_print: bool = False) -> list[ReportTable]:
    """Return the tables of each form. `for_print` rounds the counts of one that would be wider than a page."""
    grid_of([], "", measure)  # An unknown measure is refused even if nothing was measured.
    tables = []
    for form in forms_of(rows):
        table = _table(rows, form, measure, _as_they_are)
        tables.append(_table(rows, form, measure, _rounded) if for_print and not table.fits_a_page else table)
        if (over_bound := grid_of(rows, form, "over_bound")).orderings and measure != "over_bound":
            tables.append(_bound_table(over_bound, form))
    return tables


def _table(rows: Sequence[StudyRow], form: str, measure: str, shorten: Callable[[str], str]) -> ReportTable:
    grid = grid_of(rows, form, measure)
    sizes = ["stages", "scenarios"] * any(row.stages for row in grid.facts) + ["dimension"]
    lines: list[list[str]] = []
    best: set[tuple[int, int]] = set()
    for row, values, ranges in zip(grid.facts, grid.values, grid.ranges, strict=True):
        counts = ("-" if getattr(row, name) is None else f"{getattr(row, name):,}" for name in sizes)
        figures = ("-" if np.isnan(value) else grid.measure.show(value) for value in values)
        is_least = values == np.nanmin(values, initial=np.inf)
        best.update((len(lines), 1 + len(sizes) + int(at)) for at in np.flatnonzero(is_least))
        lines.append([row.problem, *map(shorten, [*counts, *figures])])
        if not np.isnan(ranges).all():
            for title, ends in zip(("  least", "  most"), ranges.T, strict=True):
                figures = ("-" if np.isnan(end) else shorten(grid.measure.show(end)) for end in ends)
                lines.append([title, *[""] * len(sizes), *figures])
    sums, notes = _means(rows, form, measure, grid.orderings, blanks=len(sizes))
    if shuffles := max((row.shuffles or 0 for row in rows), default=0):
        notes.append(f"Each figure is the median over {shuffles} random numberings, with its range beneath.")
    title = f"{form}: {grid.measure.title}" + " in ms" * measure.endswith("seconds")
    header = ["problem", *sizes[:-1], "indices", *grid.orderings]
    table = ReportTable(title, header, lines, sums=sums, notes=notes)
    return replace(table, best=frozenset(best), printed_notes=[f"{title}; the least is bold.", *notes])


def _means(
    rows: Sequence[StudyRow], form: str, measure: str, orderings: list[str], blanks: int
) -> tuple[list[list[str]], list[str]]:
    """Return the lines of the mean ratios, and notes on what each of them covers."""
    lines = []
    covers: dict[str, list[str]] = {}
    for name in dict.fromkeys([measure, "nnz", "flops", "order_seconds"] if orderings else []):
        grid = grid_of(rows, form, name)
        if means := grid.mean_ratios(orderings[:1]) if orderings[0] in grid.orderings else {}:
            ratios = (f"{means[ordering]:.3f}" if ordering in means else "-" for ordering in orderings)
            lines.append([f"mean ratio: {MEASURES[name].title}", *[""] * blanks, *ratios])
        covers.setdefault(coverage(grid), []).append(MEASURES[name].title)
    if len(covers) == 1:
        return lines, [f"Means are geometric, of the ratio to {orderings[0]}, over {next(iter(covers))}."]
    notes = [f"Those of {', '.join(titles)} are over {cover}." for cover, titles in covers.items()]
    return lines, [f"Means are geometric, of the ratio to {orderings[0]}.", *notes] if notes else []


def coverage(grid: StudyGrid) -> str:
    """Return which problems the means cover, and which ordering keeps the others out."""
    count = len(grid.facts)
    if not (left_out := grid.left_out()):
        return f"all {count} problems" if count > 1 else "the one problem"
    problems_of: dict[str, list[str]] = {}
    for problem, names in left_out.items():
        problems_of.setdefault("any ordering" if names == grid.orderings else ", ".join(names), []).append(problem)
    causes = (f"no figure for {names} on {_listed(problems)}" for names, problems in problems_of.items())
    return f"the {count - len(left_out)} of {count} problems that every ordering has done ({'; '.join(causes)})"


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def _as_they_are(cell: str) -> str:
    return cell


def _rounded(cell: str) -> str:
    """Return a count with three digits and a prefix, such as 85.6k, and any other figure without needless signs."""
    if not cell.replace(",", "").isdecimal() or "," not in cell:
        return cell.replace("e+0", "e").replace("e+", "e")
    value = float(cell.replace(",", ""))
    for prefix in "kMGTP":  # noqa: B007
        value /= 1000
        if value < 999.5:
            break
    return f"{value:#.3g}".rstrip(".") + prefix


def _bound_table(grid: StudyGrid, form: str) -> ReportTable:
    rows = [
        [problem, f"{bound:,.0f}", *("-" if np.isnan(ratio) else over_bound_text(ratio) for ratio in line)]
        for problem, bound, line in zip(grid.problems, grid.bound, grid.values, strict=True)
        if not np.isnan(bound)
    ]
    summaries = {"mean": grid.summary(geometric_mean), "worst": grid.summary(np.max)}
    sums = [[title, "", *map(over_bound_text, ratios.values())] for title, ratios in summaries.items() if ratios]
    header = ["problem", "no order has fewer than", *grid.orderings]
    notes = [
        f"The mean is geometric, over {coverage(grid)}.",
        "A ratio above 1 may be the order's fault or the bound's weakness.",
    ]
    return ReportTable(f"{form}: nnz(L) over the bound", header, rows, sums=sums, notes=notes, printed_notes=notes)


def study_text(rows: Sequence[StudyRow], measure: str) -> str:
    tables = (table.as_text() for table in study_tables(rows, measure))
    return "\n\n".join([*tables, "\n".join(failure_notes(rows))]).strip()


def failure_notes(rows: Sequence[StudyRow]) -> list[str]:
    """Return a line for each problem and error, and one for each other reason why orderings have no figure."""
    failed: dict[tuple[str, str], dict[str, None]] = {}
    without_figures: dict[str, list[StudyRow]] = {}
    for row in rows:
        if row.error:
            failed.setdefault((row.problem, row.error), {})[row.ordering] = None
        elif row.nnz is None:
            without_figures.setdefault(row.note, []).append(row)
    notes = [f"failed: {problem} ({', '.join(names)}): {error}" for (problem, error), names in failed.items()]
    for reason, alike in without_figures.items():
        lacking = dict.fromkeys(row.ordering if row.dimension else f"the {row.form} form" for row in alike)
        problems = dict.fromkeys(row.problem for row in alike)
        notes.append(f"no figures for {', '.join(lacking)} on {', '.join(problems)}: {reason}")
    return notes
