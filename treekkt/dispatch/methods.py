"""One entry to all solution methods."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

from treekkt.decomposition.benders import solve_benders
from treekkt.decomposition.settings import BendersSettings, SplittingSettings
from treekkt.decomposition.splitting import solve_splitting
from treekkt.dispatch.sources import open_source
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.text import PathLike
from treekkt.ipm.distributed import MpiCommunicator, solve_on_ranks
from treekkt.ipm.settings import IPMSettings
from treekkt.ipm.solve import solve_ipm
from treekkt.model.problem import Problem, StagedModel, require_intact
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.errors import InputError, require_choice
from treekkt.solver_base.monitor import IterationCallback, Monitor
from treekkt.solver_base.result import Result
from treekkt.solver_base.settings import MethodSettings, with_options

# Each method's settings, with the function that runs it.
SOLVERS: dict[type[MethodSettings], Callable[[Any, Monitor, Any], Result]] = {
    IPMSettings: solve_ipm,
    SplittingSettings: solve_splitting,
    BendersSettings: solve_benders,
}


def solve(
    problem: Problem | RecombiningProblem,
    method: str | MethodSettings | None = None,
    *,
    max_iterations: int | None = None,
    time_limit: float = math.inf,
    callback: IterationCallback | None = None,
    log: bool = False,
    **options: Any,
) -> Result:
    """Solve a problem. Ctrl-C ends the run with the status ``interrupted`` and the current iterate.

    Parameters
    ----------
    problem : Problem or RecombiningProblem
    method : {"ipm", "splitting", "benders"} or settings, optional
        By default the interior-point method, and for a recombining problem Benders.
    max_iterations : int, optional
        By default 300, 20,000 and 1,000 for the three methods.
    time_limit : float
        In seconds.
    callback : callable, optional
        Gets each :class:`Iteration`. A true return value stops the run.
    log : bool
        Print the iterations on stderr.
    **options
        The fields of the method's settings: :class:`IPMSettings`, :class:`SplittingSettings` or
        :class:`BendersSettings`.

    Returns
    -------
    Result
        Also if there is no optimum, or a limit is reached: see its `status`.

    Raises
    ------
    InputError
        If an option is unknown or out of range, the objective is not convex, or the method cannot take the problem.

    Examples
    --------
    >>> import treekkt
    >>> result = solve(treekkt.generate("portfolio", [4, 4]))
    >>> result.status, round(result.values()["CASH_0"], 3)
    ('optimal', 0.196)
    """
    if not isinstance(problem, RecombiningProblem):
        require_intact(problem)
    if not isinstance(method, MethodSettings):
        by_name: dict[str, Any] = {settings.method: settings for settings in SOLVERS}
        name = method or ("benders" if isinstance(problem, RecombiningProblem) else "ipm")
        require_choice("method", name, by_name)
        method = by_name[name]()
    settings = with_options(method, options)
    monitor = monitor_for(settings, max_iterations, time_limit, callback, log)
    if isinstance(problem, RecombiningProblem) and not isinstance(settings, BendersSettings):
        problem = problem.unroll()
    if isinstance(problem, StagedModel) and problem.num_columns + problem.num_rows == 0:
        raise InputError("the problem has no columns and no rows")
    return monitor.stamped(SOLVERS[type(settings)](problem, monitor, settings))


def solve_mpi(
    source: PathLike | Sequence[PathLike],
    communicator: Any = None,
    *,
    max_iterations: int | None = None,
    time_limit: float = math.inf,
    callback: IterationCallback | None = None,
    log: bool = False,
    **options: Any,
) -> Result:
    """Solve by the interior-point method on all MPI ranks, each of which assembles only its own subtrees.

    Every rank calls it. An error on one rank is raised on all. The status and the objective are those of the whole
    problem; the vectors and ``result.problem`` cover the rank's subtrees and the top of the tree.

    Parameters
    ----------
    source : path or three paths
        Files as for :func:`read_smps`, :func:`read_sof` or :func:`read_msp`, or an example: ``"portfolio:8x8x8"``.
    communicator : mpi4py communicator, optional
    max_iterations, time_limit, callback, log
        As for :func:`solve`.
    **options
        `tolerance`, `ordering`, `effort`, `regularization`, `correctors`, and `threads` per rank (by default 1).

    Returns
    -------
    Result

    Raises
    ------
    MissingDependencyError
        Without the extra ``mpi``.
    TreekktError
        On every rank, if one of them fails.
    """
    comm = MpiCommunicator(communicator)
    words = [source] if isinstance(source, str | os.PathLike) else source
    with comm.together():
        settings = with_options(IPMSettings(threads=1), options)
        monitor = monitor_for(settings, max_iterations, time_limit, callback, log and comm.is_leader)
        return solve_as_rank(comm, words, ReadingOptions(), monitor, settings)


def solve_as_rank(
    comm: MpiCommunicator, words: Sequence[PathLike], reading: ReadingOptions, monitor: Monitor, settings: IPMSettings
) -> Result:
    def load() -> StagedModel:
        model = open_source(words, reading)
        if not isinstance(model, StagedModel):
            raise InputError(
                "MPI takes files with stages and examples on ordinary trees, not recombining ones or a plain MPS file"
            )
        return model

    return monitor.stamped(solve_on_ranks(load, comm, monitor, settings))


def monitor_for(
    settings: MethodSettings,
    max_iterations: int | None = None,
    time_limit: float = math.inf,
    callback: IterationCallback | None = None,
    log: bool = False,
) -> Monitor:
    return Monitor(settings.default_iterations if max_iterations is None else max_iterations, time_limit, callback, log)
