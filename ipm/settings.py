"""The options of the interior-point method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from treekkt.factor.analysis import BackendChoice
from treekkt.model.kkt import KKT
from treekkt.ordering.interface import OrderingChoice
from treekkt.planning.control import CONTROL, Use
from treekkt.runtime.arrays import Array
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.result import Result
from treekkt.solver_base.settings import MethodSettings, require_tolerance


class KKTSolver(Protocol):
    """Linear algebra of your own for the interior-point method, for the option `kkt_solver`.

    Pass the class. It is called with a :class:`KKT` that holds the scaled ``[[-H, A'], [A, 0]]``, with its whole
    diagonal stored: once for the problem, and once for each auxiliary problem.
    """

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        """Prepare to solve with ``matrix + diag(diagonal)``, which is quasidefinite.

        Parameters
        ----------
        values : ndarray or None
            In place of ``matrix.data``, if smooth costs have changed the Hessian.
        diagonal : ndarray

        Returns
        -------
        bool
            False if that was not stable. The method then tries again with more regularization.
        """

    def solve(self, right: Array, out: Array) -> None:
        """Solve with the last factorization.

        Parameters
        ----------
        right, out : ndarray
            The right-hand side, which must stay as it is, and the place for the solution.

        Returns
        -------
        None
        """


@dataclass(frozen=True, kw_only=True)
class IPMSettings(MethodSettings):
    """The options of the interior-point method. :func:`solve` takes them as keywords, or this object as its method.

    Parameters
    ----------
    tolerance : float
        Of the stopping criterion.
    form : {"compact", "expanded"}
    ordering : str, Ordering, permutation or callable
        Whatever :func:`order` takes as its method, or returns.
    effort : float, optional
        Makes the ordering aim at the least fill, as in :func:`order`. By default it aims at the least time in all.
    backend : {"supernodal", "cholmod", "sc", "ph"} or a Backend class
    kkt_solver : KKTSolver class, optional
        Takes the place of `ordering` and `backend`.
    threads : int, optional
    regularization : float
        The relative size of the proximal terms at the start.
    correctors : int, optional
        The most centrality correctors per iteration; by default 2, or 4 where a factorization costs many solves.
    save_kkt : dict, optional
        ``{iteration: stem}`` writes that iteration's matrix and its labels.
    warm_start : Result, optional
        Of a problem of the same shape.
    levels : sequence of int
        Start from the problems that :func:`aggregate` gives for these levels, solved one after another.
    level_tolerance : float
        For those. From a point near the wrong bounds, the next level takes longer than from a cold start.
    presolve : bool
        Remove fixed columns, slacks, and rows that are implied, parallel or mere ties, where they are many and no other
        option refers to the KKT matrix as given.
    crossover : bool
        Go on from the interior optimum of an LP to a basic solution. ``result.details["basic"]`` says if that worked.
    """

    method = "ipm"
    default_iterations = 300

    tolerance: float = 1e-8
    form: str = "compact"
    ordering: OrderingChoice = "filtered"
    effort: float | None = None
    backend: BackendChoice = "supernodal"
    kkt_solver: Callable[[KKT], KKTSolver] | None = None
    threads: int | None = None
    regularization: float = 1e-9
    correctors: int | None = None
    save_kkt: Mapping[int, Any] | None = None
    warm_start: Result | None = None
    levels: Sequence[int] = ()
    level_tolerance: float = 0.2
    presolve: bool = True
    crossover: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_tolerance(self.level_tolerance)
        if not 0 < self.regularization <= SOLVER.regularizations[1]:
            raise InputError(f"regularization must be positive and at most {SOLVER.regularizations[1]}")
        if self.correctors is not None and self.correctors < 0:
            raise InputError(f"correctors must be at least 0, not {self.correctors}")
        object.__setattr__(self, "levels", tuple(self.levels))
        if self.levels and self.warm_start is not None:
            raise InputError("give levels or warm_start, not both")


def use_of(settings: IPMSettings) -> Use:
    threads = thread_count(settings.threads)
    if settings.effort is None:
        return Use(CONTROL.for_interior_point, threads=threads)
    return Use(effort=settings.effort, threads=threads)


def option_against_presolve(settings: IPMSettings) -> str | None:
    """Return an option that refers to the rows and columns as given, or whose plug-in may expect them."""
    options = {
        "an ordering of your own": not isinstance(settings.ordering, str | None),
        "kkt_solver": settings.kkt_solver,
        "save_kkt": settings.save_kkt,
        "levels": settings.levels,
        "the expanded form": settings.form != "compact",
    }
    return next((name for name, is_used in options.items() if is_used), None)
