"""Running the orderings and the recursions side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from treekkt.comparison.breakdown import CAUSES, break_down
from treekkt.comparison.index_labels import IndexLabels
from treekkt.comparison.measuring import MAX_FLOPS, Bench, Measuring, form_of, labelled_methods
from treekkt.comparison.recursions import has_tree, is_recursion, needs_tree
from treekkt.comparison.table import NO_TREE, Comparison
from treekkt.factor.analysis import BackendChoice
from treekkt.factor.recursion.block_factor import RECURSIONS
from treekkt.model.problem import Problem
from treekkt.model.structure import FORMS
from treekkt.ordering.interface import as_target
from treekkt.planning.methods import ORDERINGS, missing_orderings
from treekkt.runtime.errors import require_choice

# Unless the form is asked for, a larger expanded matrix is left out: METIS alone would take minutes.
_LARGEST_EXPANDED = 1_000_000


def compare(
    subject: object,
    forms: Sequence[str] | None = None,
    orderings: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    by_stage: bool = False,
    bound: bool = False,
    max_flops: float = MAX_FLOPS,
    backend: BackendChoice = "supernodal",
    effort: float = 1.0,
    threads: int | None = None,
    progress: Callable[[str], object] | None = None,
) -> Comparison:
    """Order, count, factor and solve under each ordering, and under the block recursions where they apply.

    The expanded form, ``tree`` and the recursions need a scenario tree. Without one they are left out or, if they are
    asked for, get rows without figures whose note starts with "no tree".

    Parameters
    ----------
    subject : Problem, KKT or sparse matrix
    forms : sequence of {"compact", "expanded"}, optional
        For a problem; by default both, the expanded one up to a million indices.
    orderings : sequence of str, or dict, optional
        Methods of :func:`order`, and ``sc``, ``ph``, ``sc-dense`` and ``ph-dense``. A dict maps the label of a row to a
        method, or to a permutation or a function of your own. By default all that apply, but for ``best`` and the dense
        recursions.
    by_stage : bool
        Adds what :func:`fill_by_stage` gives for each ordering.
    bound : bool
        Adds what :func:`fill_bound` gives with the same `effort`, and each ordering's ratio to it.
    max_flops : float
        Costlier orderings are counted but not factored. With 0, only the fill is compared.
    backend, effort, threads
        As for :func:`factorize` and :func:`order`.
    progress : callable, optional
        Is told of each piece of work as it starts.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        If a name is unknown.

    Examples
    --------
    >>> import treekkt
    >>> table = compare(treekkt.generate("portfolio", [3, 3]), ["compact"], ["min-degree", "filtered"])
    >>> [(row.ordering, row.ratio <= 1) for row in table.rows]
    [('min-degree', True), ('filtered', True)]
    """
    settings = Measuring(max_flops, backend, effort, threads, bound)
    tell = progress or (lambda _: None)
    methods = labelled_methods(default_methods(subject) if orderings is None else orderings)
    table = Comparison(getattr(subject, "name", ""), [], [])
    for form in _forms(subject, forms, table.notes):
        tell(f"building the {form} form")
        _add_rows(table, Bench(subject, form, settings), methods, by_stage, tell)
    if not has_tree(subject):
        if not any(row.note == NO_TREE for row in table.rows):
            table.notes.append(f"For the expanded form, tree, sc and ph there is {NO_TREE}.")
    elif by_stage and any(map(is_recursion, methods.values())):
        table.notes.append("The block recursions are not counted by stage.")
    return table


def _forms(subject: object, given: Sequence[str] | None, notes: list[str]) -> Sequence[str]:
    if not isinstance(subject, Problem):
        return [form_of(subject)]
    if given:
        forms = [given] if isinstance(given, str) else given
        for form in forms:
            require_choice("form", form, FORMS)
        return forms
    if not has_tree(subject):
        return FORMS[:1]
    if given is None and (size := _expanded_size(subject)) > _LARGEST_EXPANDED:
        notes.append(f"The expanded form, with {size:,} indices, is left out; ask for it with --form expanded.")
        return FORMS[:1]
    return FORMS


def _add_rows(
    table: Comparison, bench: Bench, methods: Mapping[str, Any], by_stage: bool, tell: Callable[[str], object]
) -> None:
    rows = []
    target = as_target(bench.kkt) if by_stage else None
    labels = None if target is None else IndexLabels(target)
    for label, method in methods.items():
        if is_recursion(method) and bench.form == "expanded":
            continue
        tell(f"{bench.form}: {label}")
        rows.append(bench.measure(label, method))
        if target is not None and labels is not None and bench.last_ordering is not None:
            ordering = replace(bench.last_ordering, method=label)
            table.by_stage[bench.form, label] = break_down(target.graph, labels, ordering, CAUSES)
    table.rows += map(bench.with_ratio, rows)


def default_methods(subject: object) -> list[str]:
    left_out = {"best", *missing_orderings()}
    names = [name for name in (*ORDERINGS, *RECURSIONS) if name not in left_out]
    return [name for name in names if has_tree(subject) or not needs_tree(name)]


def _expanded_size(problem: Problem) -> int:
    copies = np.append(problem.tree.scenario_count, 1)
    return int(2 * copies[problem.column_node].sum() - problem.num_columns + copies[problem.row_node].sum())
