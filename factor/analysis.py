"""The symbolic analysis of a pattern, and the factors that are made from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from treekkt.factor.backend import FactorSettings, Regularization, Symbolic
from treekkt.factor.cholmod import analyze_for_cholmod
from treekkt.factor.entries import Source
from treekkt.factor.external import Backend, ExternalSymbolic
from treekkt.factor.indefinite import SMALL_PIVOTS, IndefiniteFactor
from treekkt.factor.ldl import Factor
from treekkt.factor.pattern import Pattern
from treekkt.factor.refactoring import Origin
from treekkt.factor.supernodal.backend import SupernodalSymbolic
from treekkt.graph.adjacency import as_square
from treekkt.model.blocks import expected_signs
from treekkt.model.kkt import KKT
from treekkt.model.structure import Structure
from treekkt.ordering.interface import Ordering, OrderingChoice, target_of
from treekkt.planning.control import CONTROL, Use
from treekkt.planning.methods import make_plan
from treekkt.planning.planner import Plan, described
from treekkt.planning.report import explain
from treekkt.planning.search import Contender
from treekkt.planning.survey import Survey
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.checks import as_shape
from treekkt.runtime.clock import Clock, format_phases
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError, require_choice
from treekkt.runtime.notebook import PrintedText

BackendChoice: TypeAlias = str | Callable[[Sparse], Backend]
Analyzer: TypeAlias = Callable[[Source, Contender, float | None], Symbolic]
BACKENDS: dict[str, Analyzer] = {"supernodal": SupernodalSymbolic, "cholmod": analyze_for_cholmod}


def analyze(
    matrix: object,
    ordering: OrderingChoice = None,
    *,
    backend: BackendChoice = "supernodal",
    threads: int | None = None,
    memory_limit: float | None = None,
    factorizations: float | None = None,
    effort: float | None = None,
) -> Analysis:
    """Do all the work that depends on the pattern alone, once for any number of factors.

    Parameters
    ----------
    matrix : sparse matrix or KKT
        Full, or one triangle. Stored zeros count as entries, so store one wherever a value will appear later.
    ordering : Ordering, method or permutation, optional
        Whatever :func:`order` takes as its method, or returns.
    backend : {"supernodal", "cholmod"} or a Backend class
    threads : int, optional
        For ordering, and the default for the factors. By default ``TREEKKT_THREADS``, else all cores.
    memory_limit : float, optional
        For one factor, in bytes; by default the free memory.
    factorizations : int, optional
        How many you expect to make. The default ordering then aims at the least time in all, its search included.
        Without this it aims at the least fill, as :func:`order` does.
    effort : float, optional
        Scales the search for the least fill, as in :func:`order`. It cannot be combined with `factorizations`.

    Returns
    -------
    Analysis

    Raises
    ------
    InputError
        If the matrix is not square, or the ordering does not fit it.
    TooLargeError
        If a factor would need more than `memory_limit`.

    Examples
    --------
    >>> K = np.array([[-2.0, 1.0], [1.0, 1.0]])
    >>> analysis = analyze(K)
    >>> [analysis.factorize(scale * K).solve([-1.0, 2.0]).round(12).tolist() for scale in (1, 2)]
    [[1.0, 1.0], [0.5, 0.5]]
    """
    if factorizations is not None and not factorizations > 0:
        raise InputError(f"factorizations must be positive, not {factorizations}")
    if factorizations is not None and effort is not None:
        raise InputError("give effort, to aim at the least fill, or factorizations, to aim at the least time; not both")
    structure = matrix.structure if isinstance(matrix, KKT) else None
    aim = factorizations or math.inf, 1.0 if effort is None else effort
    return Analysis(as_square(matrix), structure, ordering, analyzer_of(backend), threads, memory_limit, *aim)


def factorize(
    matrix: object,
    ordering: OrderingChoice = None,
    *,
    indefinite: bool = False,
    backend: BackendChoice = "supernodal",
    threads: int | None = None,
    static_regularization: float = 0.0,
    dynamic_regularization: float = 1e-8,
    pivot_threshold: float = 0.0,
    signs: ArrayLike | None = None,
    memory_limit: float | None = None,
    effort: float | None = None,
) -> Factor:
    """Factor a symmetric quasidefinite matrix as ``K[p][:, p] = L diag(D) L'``, without pivoting.

    A checked solve falls back on pivoting where this factor is too inaccurate.
    This is :func:`analyze` for ten factorizations, followed by :meth:`Analysis.factorize`.

    Parameters
    ----------
    matrix : sparse matrix or KKT
        Full, or one triangle.
    ordering : Ordering, method or permutation, optional
        By default ``filtered``, which searches only while that saves time over ten factorizations. So it can have more
        fill than :func:`order` finds under the same name.
    indefinite : bool
        For any symmetric matrix. Pivots keep their signs, and pivoting steps in where the order is unstable. `inertia`
        and `logdet` are those of K; if it is singular, they say so and `solve` raises. `L`, `D` and `inverse_diagonal`
        raise unless the order has served as it is. The three arguments on regularization do not apply.
    backend : {"supernodal", "cholmod"} or a Backend class
    threads : int, optional
        By default ``TREEKKT_THREADS``, else all cores. The result does not depend on it.
    static_regularization : float
        Added to the magnitude of every pivot. Iterative refinement works against the matrix without it.
    dynamic_regularization, pivot_threshold : float
        A pivot that has the wrong sign, or is not above the threshold, gets the right sign and at least the magnitude
        `dynamic_regularization`; with 0 it is an error instead. CHOLMOD counts such pivots, but keeps them.
    signs : array of -1 and 1, optional
        The sign that a pivot should have where the diagonal is zero. By default the opposite of its neighbours'.
    memory_limit : float, optional
        In bytes; by default the free memory.
    effort : float, optional
        Makes the ordering aim at the least fill. With 1, the order is that of :func:`order`.

    Returns
    -------
    Factor

    Raises
    ------
    InputError
        If the matrix is not square, symmetric and finite, or the ordering does not fit it.
    TooLargeError
        Beforehand, if the factor would need more than `memory_limit`.
    NumericalError
        If a pivot fails and cannot be replaced.

    Examples
    --------
    >>> factor = factorize([[-2.0, 1.0], [1.0, 1.0]])
    >>> factor.solve([-1.0, 2.0]).round(12).tolist(), factor.inertia
    ([1.0, 1.0], (1, 1, 0))

    References
    ----------
    R. J. Vanderbei, "Symmetric quasidefinite matrices", SIAM J. Optim. 5 (1995).
    """
    _regularization(static_regularization, pivot_threshold, dynamic_regularization)  # Fail before the long part.
    square = as_square(matrix)
    structure = matrix.structure if isinstance(matrix, KKT) else None
    aim = (CONTROL.for_factorize, 1.0) if effort is None else (math.inf, effort)
    return Analysis(square, structure, ordering, analyzer_of(backend), threads, memory_limit, *aim).factorize(
        square,
        indefinite=indefinite,
        static_regularization=static_regularization,
        dynamic_regularization=dynamic_regularization,
        pivot_threshold=pivot_threshold,
        signs=signs,
    )


def analyzer_of(backend: BackendChoice) -> Analyzer:
    if callable(backend):
        return lambda source, chosen, _memory_limit: ExternalSymbolic(backend, source, chosen.elimination)
    require_choice("back end", backend, BACKENDS)
    return BACKENDS[backend]


class Analysis:
    """The result of :func:`analyze`. It owns a checked copy of the pattern and never changes, so threads may share it.

    Attributes
    ----------
    shape : tuple of int
    ordering : Ordering
    permutation : ndarray
    nnz : int
        The strictly lower entries of L.
    """

    def __init__(
        self,
        square: Sparse,
        structure: Structure | None,
        ordering: OrderingChoice,
        planner: Analyzer,
        threads: int | None,
        memory_limit: float | None = None,
        factorizations: float = math.inf,
        effort: float = 1.0,
    ) -> None:
        backend = planner  # The parameter was released under that name, so it cannot change.
        clock = Clock("checking the pattern")
        use = Use(factorizations, effort, thread_count(threads))
        source = Source(Pattern(square))
        clock.go_on_to("ordering")
        plan = make_plan(Survey(target_of(square, source.graph, structure), use), ordering)
        planned = described(plan)
        self.shape = source.pattern.shape
        self.ordering = ordering if isinstance(ordering, Ordering) else planned
        self.nnz = plan.chosen.nnz
        self._threads = use.threads
        self._pattern = source.pattern
        self._lopsided = source.lopsided
        self._structure = structure
        self._permutation = planned.permutation.astype(np.int32)
        clock.go_on_to("laying out L")
        self._symbolic = backend(source, plan.chosen, memory_limit)
        self._seconds = clock.read()
        self._explanation = plan_in_words(plan, self._symbolic)

    @property
    def report(self) -> str:
        """The routes that were tried, why one was taken, each kernel's share of L, and the time by phase."""
        return PrintedText(f"{self._explanation}\n{format_phases(self._seconds)}")

    @property
    def permutation(self) -> Array:
        """``K[p][:, p]`` is the matrix that is factored."""
        return self._permutation.copy()

    def factorize(
        self,
        matrix: object,
        *,
        indefinite: bool = False,
        threads: int | None = None,
        static_regularization: float = 0.0,
        dynamic_regularization: float = 1e-8,
        pivot_threshold: float = 0.0,
        signs: ArrayLike | None = None,
    ) -> Factor:
        """Make a new factor, independent of all others. :meth:`Factor.refactor` reuses the memory of one instead.

        Parameters
        ----------
        matrix : sparse matrix or KKT
            With the analysed pattern, or a part of it.
        indefinite, threads, static_regularization, dynamic_regularization, pivot_threshold, signs
            As for :func:`factorize`.

        Returns
        -------
        Factor

        Raises
        ------
        InputError
            If the matrix has an entry outside the pattern, or is not symmetric and finite.
        NumericalError
            If a pivot fails and cannot be replaced.
        """
        rule = _regularization(static_regularization, pivot_threshold, dynamic_regularization)
        if indefinite and (rule.static or rule.threshold):
            raise InputError("an indefinite factor is that of K itself, so it takes no regularization; shift K instead")
        return self._factor(matrix, SMALL_PIVOTS if indefinite else rule, threads, signs, indefinite)

    def _factor(
        self,
        matrix: object,
        rule: Regularization,
        threads: int | None,
        signs: ArrayLike | None,
        indefinite: bool = False,
    ) -> Factor:
        square = self._pattern.fit(matrix)
        if signs is None:
            directions = expected_signs(square, square.diagonal())
        else:
            directions = np.sign(as_shape(signs, self.shape[:1], "signs"))
        if not directions.all():
            raise InputError("signs must be -1 or 1 for every index")
        settings = FactorSettings(
            rule, directions.astype(np.int8), self._threads if threads is None else thread_count(threads)
        )
        numeric = self._symbolic.allocate(settings)
        origin = Origin(self._pattern, self._lopsided, self._permutation, self._structure)
        if indefinite:
            return IndefiniteFactor(origin, numeric, self.nnz, self.report).refactor(square)
        return Factor(origin, numeric, self.nnz, self.report, rule.static).refactor(square)

    def __repr__(self) -> str:
        return f"Analysis({self.shape[0]} indices, {self.nnz} entries, ordering {self.ordering.method})"


def plan_in_words(plan: Plan, symbolic: Symbolic) -> str:
    """Return the planner's report, and each kernel's share of L."""
    shares = [f"{name} {own / plan.chosen.nnz:.1%}" for name, own in symbolic.kernels.items() if own]
    return f"{explain(plan)}\nKernels, by their share of L: {', '.join(shares) or 'L has no entries'}."


def report_without_times(analysis: Analysis) -> str:
    return analysis._explanation


def factorize_plainly(analysis: Analysis, matrix: object) -> Factor:
    """Return LDL' in the analysed order, with every pivot as it comes. Only a zero one is an error."""
    return analysis._factor(matrix, Regularization(0.0, 0.0, 0.0, keeps_signs=True), None, None)


def _regularization(static: float, threshold: float, dynamic: float) -> Regularization:
    rule = Regularization(float(static), float(threshold), float(dynamic))
    if not all(0 <= value < math.inf for value in rule):
        raise InputError("the regularizations and the pivot threshold must be finite and at least 0")
    return rule
