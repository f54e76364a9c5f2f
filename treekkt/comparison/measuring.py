"""One row of a comparison or a study: order, count, factor and solve."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from treekkt.comparison.recursions import (
    RECURSION_NAMES,
    has_tree,
    is_recursion,
    needs_tree,
    recursion_factor,
    with_equalities,
)
from treekkt.comparison.table import NO_TREE, ComparisonRow
from treekkt.factor.analysis import BackendChoice, analyze, analyzer_of
from treekkt.factor.backward_error import backward_error
from treekkt.factor.factorization import Factorization
from treekkt.factor.indefinite import has_pivoted
from treekkt.generators.portfolio import portfolio
from treekkt.graph.adjacency import as_square
from treekkt.model.blocks import NO_BLOCKS
from treekkt.model.kkt import KKT, build_kkt
from treekkt.model.problem import Problem
from treekkt.ordering.fill import count_fill
from treekkt.ordering.interface import Ordering, as_target, known_columns
from treekkt.planning.gap import fill_bound
from treekkt.planning.methods import NEED_BLOCKS, ORDERINGS, missing_orderings, order
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.checks import is_pattern
from treekkt.runtime.errors import InputError, NumericalError, TooLargeError, require_choice
from treekkt.runtime.symmetry import both_triangles

Answer = TypeVar("Answer")
Row = TypeVar("Row", bound=ComparisonRow)

MAX_FLOPS = 2e10
_BASELINE = "min-degree"
# A step is timed up to so often, within so many seconds.
_MOST_RUNS, _TIME_BUDGET = 7, 0.15


@dataclass(frozen=True)
class Measuring:
    """The arguments of :func:`compare` of the same names."""

    max_flops: float
    backend: BackendChoice
    effort: float
    threads: int | None
    bound: bool

    def __post_init__(self) -> None:
        analyzer_of(self.backend)  # Refuses an unknown one before the work starts.


def labelled_methods(orderings: Sequence[str] | Mapping[str, Any]) -> Mapping[str, Any]:
    """Return each method under the label of its row."""
    orderings = [orderings] if isinstance(orderings, str) else orderings
    methods = orderings if isinstance(orderings, Mapping) else {name: name for name in orderings}
    for method in methods.values():
        if isinstance(method, str):
            require_choice("ordering", method, [*ORDERINGS, *RECURSION_NAMES])
    return methods


def default_orderings() -> list[str]:
    """Return the general orderings that this machine has."""
    return [name for name in ("min-degree", "amd", "metis", "filtered") if name not in missing_orderings()]


def form_of(matrix: object) -> str:
    return matrix.structure.form if isinstance(matrix, KKT) else "matrix"


class Bench:
    """One matrix on which methods are measured: that of a problem in a `form`, or the subject itself."""

    def __init__(self, subject: object, form: str, settings: Measuring) -> None:
        self._subject = subject
        self._settings = settings
        self.kkt: Any = subject
        if isinstance(subject, Problem):
            self.kkt = build_kkt(subject, form if has_tree(subject) else "compact")
        self.form = form
        self.matrix = as_square(self.kkt)
        self.last_ordering: Ordering | None = None
        self._baseline: int | None = None

    def lacks_tree(self, method: Any) -> bool:
        return not has_tree(self._subject) and (needs_tree(method) or self.form != form_of(self.kkt))

    def measure(self, label: str, method: Any) -> ComparisonRow:
        """Return a row without its ratio to minimum degree."""
        dimension = self.matrix.shape[0] if self.form == form_of(self.kkt) else 0
        row = ComparisonRow(self.form, label, dimension)
        self.last_ordering = None
        if self.lacks_tree(method):
            return replace(row, note=NO_TREE)
        if isinstance(method, str) and method in missing_orderings():
            return replace(row, note=f"not installed; it needs the extra {'metis' if method == 'metis' else 'cholmod'}")
        if isinstance(method, str) and method in NEED_BLOCKS and not isinstance(self._subject, Problem):
            if (is_column := known_columns(as_target(self.kkt))) is None:
                return replace(row, note=NO_BLOCKS)
            row = replace(row, note=_columns_note(is_column))
        if isinstance(method, str):
            _warm_up(method, self.form)
        row = self._recursion(row, method) if is_recursion(method) else self._ordering(row, method)
        row = self.with_bound(row, method)
        if isinstance(method, str) and method == _BASELINE:
            self._baseline = row.nnz
        return row

    def with_ratio(self, row: ComparisonRow) -> ComparisonRow:
        if row.nnz is None:
            return row
        if self._baseline is None:
            self._baseline = count_fill(self.kkt, order(self.kkt, _BASELINE)).nnz
        return replace(row, ratio=row.nnz / self._baseline if self._baseline else 1.0)

    def with_bound(self, row: Row, method: Any) -> Row:
        """Return the row with the bound if that is asked for and applies, and otherwise without."""
        if not self._settings.bound or row.nnz is None or is_recursion(method):
            return replace(row, fill_bound=None, over_bound=None)
        bound = self._bound if row.fill_bound is None else row.fill_bound
        return replace(row, fill_bound=bound, over_bound=row.nnz / bound if bound else 1.0)

    @cached_property
    def _bound(self) -> int:
        return fill_bound(self.kkt, effort=self._settings.effort)

    def _ordering(self, row: ComparisonRow, method: Any) -> ComparisonRow:
        settings = self._settings
        ordered = partial(order, self.kkt, method, effort=settings.effort, threads=settings.threads)
        # A function of the user's is called once: it may be random, or count its calls.
        ordering, seconds = _timed(ordered, most_runs=1 if callable(method) else _MOST_RUNS)
        fill = count_fill(self.kkt, ordering)
        self.last_ordering = ordering
        note = row.note or str(ordering.repetition or "")
        if isinstance(method, str) and method == "best":
            note = f"won by {ordering.method}"
        row = replace(row, **vars(fill), order_seconds=seconds, note=note)
        if fill.flops > settings.max_flops or settings.max_flops == 0:
            return _not_factored(row, "over max_flops") if settings.max_flops else row
        if is_pattern(self.kkt.matrix if isinstance(self.kkt, KKT) else self.kkt):
            return _not_factored(row, "a pattern has no values")
        try:
            return self._factored(row, ordering)
        except (TooLargeError, NumericalError, InputError) as error:
            return _not_factored(row, str(error))

    def _factored(self, row: ComparisonRow, ordering: Ordering) -> ComparisonRow:
        """Return the row with the times of a quasidefinite factor or, if its pivots fail, of an indefinite one."""
        analysis = analyze(self.matrix, ordering, backend=self._settings.backend, threads=self._settings.threads)
        with suppress(NumericalError):
            if not (factor := analysis.factorize(self.matrix)).regularized_pivots:
                return _with_times(row, factor, self.matrix)
        factor = analysis.factorize(self.matrix, indefinite=True)
        row = _with_times(row, factor, self.matrix)
        how = "with pivoting, so the times are not those of this order" if has_pivoted(factor) else "in this order"
        return _noted(row, f"factored as indefinite, {how}")

    def _recursion(self, row: ComparisonRow, method: str) -> ComparisonRow:
        """Return the row of a block recursion.

        Equalities get a zero diagonal. If they are dependent, SC can still run with E = I, as the orderings do.
        """
        attempts = [self.kkt]
        if isinstance(self._subject, Problem):
            exact = with_equalities(self._subject)
            attempts = [exact, self.kkt] if method.startswith("sc") else [exact]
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
                return _with_times(row, factor, as_square(attempt.matrix)) if self._settings.max_flops else row
            except (TooLargeError, NumericalError, InputError) as error:
                row = replace(row, note=f"does not apply: {error}")
        return row


def _with_times(row: ComparisonRow, factor: Factorization, matrix: Sparse) -> ComparisonRow:
    """Return the times of a refactorization and of a default solve. The residual is computed apart from the factor."""
    right = np.random.default_rng(0).standard_normal(matrix.shape[0])
    # The first call of each also sets up its work space.
    factor_seconds = _timed(partial(factor.refactor, matrix), fewest_runs=2)[1]
    x, solve_seconds = _timed(partial(factor.solve, right), fewest_runs=2)
    residual = backward_error(sp.csc_array(both_triangles(matrix.tocoo())), x, right)
    return replace(row, factor_seconds=factor_seconds, solve_seconds=solve_seconds, residual=float(residual))


def _columns_note(is_column: Array) -> str:
    """Return which indices were taken for the columns, so that a wrong guess can be seen."""
    columns = np.flatnonzero(is_column)
    return f"the columns are taken to be {columns.size:,} indices, from {columns[0]:,} to {columns[-1]:,}"


def _not_factored(row: ComparisonRow, cause: str) -> ComparisonRow:
    return _noted(row, f"not factored: {cause}")


def _noted(row: ComparisonRow, note: str) -> ComparisonRow:
    return replace(row, note="; ".join(filter(None, (note, row.note))))


def _timed(work: Callable[[], Answer], fewest_runs: int = 1, most_runs: int = _MOST_RUNS) -> tuple[Answer, float]:
    """Return the answer, and the least time of a few runs. Other work on the machine only ever adds time."""
    times: list[float] = []
    while len(times) < fewest_runs or (len(times) < most_runs and sum(times) + min(times) < _TIME_BUDGET):
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
    return answer, min(times)


@cache
def _warm_up(method: str, form: str) -> None:
    """Load the kernels on a tiny problem, so that no timing includes it."""
    kkt = build_kkt(portfolio([4, 2], assets=2).assemble(), "expanded" if form == "expanded" else "compact")
    if method in RECURSION_NAMES:
        recursion_factor(kkt, method).solve(np.ones(kkt.matrix.shape[0]))
    else:
        order(kkt.matrix if form == "matrix" else kkt, method)
