"""Running the orderings and the recursions side by side."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from treekkt.comparison_table import Comparison, ComparisonRow
from treekkt.examples.portfolio import portfolio
from treekkt.factor.analysis import BackendChoice, factorize, planner_of
from treekkt.factor.factorization import Factorization
from treekkt.factor.recursion.block_factor import RECURSIONS
from treekkt.model.kkt import KKT, build_kkt
from treekkt.model.problem import Problem
from treekkt.model.structure import FORMS
from treekkt.named_recursions import RECURSION_NAMES, recursion_factor, with_equalities
from treekkt.ordering.amd import has_cholmod
from treekkt.ordering.fill import count_fill
from treekkt.ordering.graph import as_square, is_triangular
from treekkt.ordering.methods import NEED_TREE, ORDERINGS, order
from treekkt.runtime.arrays import Sparse, max_norm
from treekkt.runtime.errors import InputError, NumericalError, TooLargeError, require_choice

Answer = TypeVar("Answer")

MAX_FLOPS = 2e10
_BASELINE = "min-degree"
_LARGEST_SINGLE_NODE = 2000
# Unless the form is asked for, a larger expanded matrix is left out: METIS alone would take minutes.
_LARGEST_EXPANDED = 1_000_000


def compare(
    subject: object,
    forms: Sequence[str] | None = None,
    orderings: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    max_flops: float = MAX_FLOPS,
    backend: BackendChoice = "supernodal",
    effort: float = 1.0,
    threads: int | None = None,
    progress: Callable[[str], object] | None = None,
) -> Comparison:
    """Order, count, factor and solve under each ordering, and under the block recursions where they apply.

    Parameters
    ----------
    subject : Problem, KKT or sparse matrix
    forms : sequence of {"compact", "expanded"}, optional
        For a problem; by default both, the expanded one up to a million indices.
    orderings : sequence of str, or dict, optional
        Methods of :func:`order`, and ``sc``, ``ph``, ``sc-dense`` and ``ph-dense``. A dict maps the label of a row to a
        method, or to a permutation or a function of your own. By default all that apply, but for ``best`` and the dense
        recursions.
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
        If a name is unknown, or an ordering needs labels that the matrix lacks.

    Examples
    --------
    >>> import treekkt
    >>> table = compare(treekkt.generate("portfolio", [3, 3]), ["compact"], ["min-degree", "filtered"])
    >>> [(row.ordering, row.ratio <= 1) for row in table.rows]
    [('min-degree', True), ('filtered', True)]
    """
    planner_of(backend)  # Refuses an unknown one before the work starts.
    forms, orderings = ([given] if isinstance(given, str) else given for given in (forms, orderings))  # type: ignore[assignment]
    methods = default_methods(subject) if orderings is None else orderings
    methods = methods if isinstance(methods, Mapping) else {name: name for name in methods}
    for method in methods.values():
        if isinstance(method, str):
            require_choice("ordering", method, [*ORDERINGS, *RECURSION_NAMES])
    run = _Run(subject, max_flops, backend, effort, threads, progress or (lambda _: None))
    table = Comparison(getattr(subject, "name", ""), [], [])
    if not isinstance(subject, Problem):
        table.rows += run.rows(subject, subject.structure.form if isinstance(subject, KKT) else "matrix", methods)
        return table
    for form in forms or (FORMS if _has_tree(subject) else FORMS[:1]):
        require_choice("form", form, FORMS)
        if forms is None and form == "expanded" and (size := _expanded_size(subject)) > _LARGEST_EXPANDED:
            table.notes.append(
                f"The expanded form, with {size:,} indices, is left out; ask for it with --form expanded."
            )
        else:
            run.progress(f"building the {form} form")
            table.rows += run.rows(build_kkt(subject, form), form, methods)
    return table


def default_methods(subject: object) -> list[str]:
    left_out = {"best"}
    if not has_cholmod():
        left_out.add("amd")
    if not _has_tree(subject):
        left_out.update(NEED_TREE, RECURSIONS)
    return [name for name in (*ORDERINGS, *RECURSIONS) if name not in left_out]


def _has_tree(subject: object) -> bool:
    """One large node is a model without labels: it has one form, and a recursion would treat it as dense."""
    if isinstance(subject, Problem):
        return subject.tree.num_nodes > 1 or subject.num_columns + subject.num_rows <= _LARGEST_SINGLE_NODE
    return isinstance(subject, KKT) and (
        subject.structure.tree.num_nodes > 1 or len(subject.structure) <= _LARGEST_SINGLE_NODE
    )


def _expanded_size(problem: Problem) -> int:
    copies = np.append(problem.tree.scenario_count, 1)
    return int(2 * copies[problem.column_node].sum() - problem.num_columns + copies[problem.row_node].sum())


def _not_factored(row: ComparisonRow, cause: str) -> ComparisonRow:
    return replace(row, note="; ".join(filter(None, (f"not factored: {cause}", row.note))))


def _timed(work: Callable[[], Answer]) -> tuple[Answer, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


@cache
def _warm_up(method: str, form: str) -> None:
    """Load the kernels on a tiny problem, so that no timing includes it."""
    kkt = build_kkt(portfolio([4, 2], assets=2).assemble(), "expanded" if form == "expanded" else "compact")
    if method in RECURSION_NAMES:
        recursion_factor(kkt, method).solve(np.ones(kkt.matrix.shape[0]))
    else:
        order(kkt.matrix if form == "matrix" and method not in NEED_TREE else kkt, method)


class _Run:
    def __init__(
        self,
        subject: object,
        max_flops: float,
        backend: BackendChoice,
        effort: float,
        threads: int | None,
        progress: Callable[[str], object],
    ) -> None:
        self.subject, self.max_flops, self.progress = subject, max_flops, progress
        self.order = partial(order, effort=effort, threads=threads)
        self.factorize = partial(factorize, backend=backend, threads=threads)

    def rows(self, kkt: object, form: str, methods: Mapping[str, Any]) -> list[ComparisonRow]:
        matrix, rows = as_square(kkt), []
        for label, method in methods.items():
            is_recursion = isinstance(method, str) and method in RECURSION_NAMES
            if is_recursion and form == "expanded":
                continue
            self.progress(f"{form}: {label}")
            if isinstance(method, str):
                _warm_up(method, form)
            row = ComparisonRow(form, label, matrix.shape[0])
            rows.append(self._recursion(row, kkt, method) if is_recursion else self._ordering(row, kkt, matrix, method))
        baseline = next(
            (row.nnz for row in rows if isinstance(methods[row.ordering], str) and methods[row.ordering] == _BASELINE),
            None,
        )
        baseline = count_fill(kkt, order(kkt, _BASELINE)).nnz if baseline is None else baseline
        return [row if row.nnz is None else replace(row, ratio=row.nnz / baseline if baseline else 1.0) for row in rows]

    def _ordering(self, row: ComparisonRow, kkt: object, matrix: Sparse, method: Any) -> ComparisonRow:
        ordering, seconds = _timed(lambda: self.order(kkt, method))
        fill = count_fill(kkt, ordering)
        note = str(ordering.repetition or "")
        if isinstance(method, str) and method == "best":
            note = f"won by {ordering.method}"
        row = replace(row, **vars(fill), order_seconds=seconds, note=note)
        if fill.flops > self.max_flops or self.max_flops == 0:
            return _not_factored(row, "over max_flops") if self.max_flops else row
        try:
            return _with_times(row, self.factorize(matrix, ordering), matrix)
        except (TooLargeError, NumericalError) as error:
            return _not_factored(row, str(error))

    def _recursion(self, row: ComparisonRow, kkt: Any, method: str) -> ComparisonRow:
        """Equalities get a zero diagonal. If they are dependent, SC can still run with E = I, as the orderings do."""
        attempts = [kkt]
        if isinstance(self.subject, Problem):
            exact = with_equalities(self.subject)
            attempts = [exact, kkt] if method.startswith("sc") else [exact]
        for attempt in attempts:
            try:
                factor, seconds = _timed(partial(recursion_factor, attempt, method))
                counts: dict[str, Any] = {
                    "nnz": factor.nnz,
                    "flops": factor.flops,
                    "memory": 8 * (factor.nnz + row.dimension),
                }
                row = replace(
                    row, **counts, order_seconds=seconds, note="with E = I: dependent equalities" if row.note else ""
                )
                return _with_times(row, factor, as_square(attempt.matrix)) if self.max_flops else row
            except (TooLargeError, NumericalError, InputError) as error:
                if not isinstance(attempt, KKT):
                    raise
                row = replace(row, note=f"does not apply: {error}")
        return row


def _with_times(row: ComparisonRow, factor: Factorization, matrix: Sparse) -> ComparisonRow:
    """The times of a refactorization and of a default solve. The residual is computed apart from the factor."""
    right = np.random.default_rng(0).standard_normal(matrix.shape[0])
    factor_seconds, solve_seconds = math.inf, math.inf
    for _ in range(2):
        factor_seconds = min(factor_seconds, _timed(lambda: factor.refactor(matrix))[1])
        x, seconds = _timed(lambda: factor.solve(right))
        solve_seconds = min(solve_seconds, seconds)
    full = matrix + matrix.T - sp.diags_array(matrix.diagonal()) if is_triangular(matrix) else matrix
    residual = max_norm(right - full @ x) / (abs(full).sum(axis=0).max() * max_norm(x) + max_norm(right))
    note = f"{factor.regularized_pivots} pivots regularized" if factor.regularized_pivots else row.note
    return replace(row, factor_seconds=factor_seconds, solve_seconds=solve_seconds, residual=float(residual), note=note)
