"""The interior-point method on several MPI ranks.

Each rank holds its own subtrees and a copy of the top of the tree. It eliminates its subtrees; the Schur complements on
the top are summed, and every rank factors the sum.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from treekkt.factor.analysis import factorize
from treekkt.factor.ldl import Factor
from treekkt.factor.recording import active_recorder, unrecorded
from treekkt.factor.supernodal.backend import Supernodal, SupernodalSymbolic
from treekkt.ipm.data import Data
from treekkt.ipm.kkt_solvers import FactorSolver, LinearAlgebra, numeric_for, source_of
from treekkt.ipm.partition import SHARED, deal
from treekkt.ipm.settings import IPMSettings
from treekkt.ipm.setup import Setup
from treekkt.ipm.solve import solve_with
from treekkt.model.problem import StagedModel
from treekkt.model.structure import Structure
from treekkt.planning.methods import make_plan
from treekkt.planning.report import explain
from treekkt.planning.survey import Survey
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, MissingDependencyError, TreekktError, warn
from treekkt.solver_base.communicator import Communicator
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.result import Result


class RankError(TreekktError):
    """The error that every rank raises when one of them has failed."""


class _OtherRankFailed(BaseException):
    pass


class MpiCommunicator(Communicator):
    """Sums and maxima over MPI ranks.

    Every exchange starts by asking whether a rank has failed, so that none waits for a failed one.
    """

    def __init__(self, communicator: Any = None) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            reason = str(error).splitlines()[0]
            raise MissingDependencyError(f"MPI does not load ({reason}): pip install mpi4py mpich") from None
        self._mpi = MPI
        self._world = MPI.COMM_WORLD if communicator is None else communicator
        self.rank = self._world.Get_rank()
        self.size = self._world.Get_size()
        self.is_leader = self.rank == 0
        self.bytes_reduced = 0
        self.owner = np.zeros(0, int)

    def shared(self, structure: Structure) -> Array:
        return np.asarray(np.append(self.owner, SHARED)[structure.node] == SHARED)

    def sum(self, values: Array) -> Array:
        return self._reduce(values, self._mpi.SUM)

    def max(self, values: Array) -> Array:
        return self._reduce(values, self._mpi.MAX)

    def gather(self, item: Any) -> list[Any]:
        """Return every rank's item on the leader, and nothing on the others."""
        self._check()
        return self._world.gather(item) or []

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that fails on all ranks if it fails on any, with the error of the first such rank."""
        error: BaseException | None = None
        try:
            yield
            self._check()
            return
        except _OtherRankFailed:
            pass
        except BaseException as own:
            error = own
            self._any(True)
        plain = isinstance(error, TreekktError)
        reports = self._world.allgather(None if error is None else (plain, str(error) if plain else repr(error)))
        rank = next(rank for rank, report in enumerate(reports) if report is not None)
        if error is not None and plain and len(set(reports)) == 1:
            raise error
        raise RankError(f"rank {rank}: {reports[rank][1]}") from error

    def _any(self, failed: bool) -> bool:
        flag = np.array([float(failed)])
        self._world.Allreduce(self._mpi.IN_PLACE, flag, self._mpi.MAX)
        return bool(flag[0])

    def _check(self) -> None:
        if self._any(False):
            raise _OtherRankFailed

    def _reduce(self, values: Array, operation: Any) -> Array:
        result = np.array(values, dtype=float, order="C")
        self._check()
        self._world.Allreduce(self._mpi.IN_PLACE, result, operation)
        self.bytes_reduced += result.nbytes + 8
        return result


class SchurSolver:
    """The KKT solver of one rank."""

    def __init__(self, data: Data, survey: Survey, settings: IPMSettings) -> None:
        self.comm = data.comm
        self.shared = data.shared
        self._signs = np.where(data.shared < data.width, -1, 1)
        with data.clock("ordering"):
            plan = make_plan(survey, settings.ordering)
        permutation = plan.chosen.ordering.permutation
        self.report = explain(plan)
        own = permutation[~data.is_shared[permutation]]
        with data.clock("laying out L"):
            chosen = make_plan(survey, np.r_[own, data.shared]).chosen
            symbolic = SupernodalSymbolic(source_of(data), chosen, None, held=data.shared.size)
            self._numeric = cast(Supernodal, numeric_for(data, symbolic, survey.use.threads))
        self._local = FactorSolver(data, self._numeric)
        self._lower = np.triu_indices(data.shared.size)[::-1]
        self._top: Factor | None = None

    def factor(self, values: Array | None, diagonal: Array) -> bool:
        with self._counted_once(diagonal):
            sound = self._local.factor(values, diagonal)
        if self.comm.largest(not sound)[0]:
            return False
        if self.shared.size == 0:
            return True
        schur = sp.csc_array((self.comm.sum(self._numeric.schur_complement()[self._lower]), self._lower))
        if not (np.isfinite(schur.data).all() and np.all(schur.diagonal() * self._signs > 0)):
            return False
        self._top = factorize(schur, "natural", threads=1) if self._top is None else self._top.refactor(schur)
        return self._top.regularized_pivots == 0

    def solve(self, right: Array, out: Array) -> None:
        with self._counted_once(right):
            self._numeric.forward(right, out)
        if self._top is not None:
            out[self.shared] = self._top.solve(self.comm.sum(out[self.shared]), refine=0)
        self._numeric.backward(out)

    @contextmanager
    def _counted_once(self, vector: Array) -> Iterator[None]:
        kept = vector[self.shared]
        if not self.comm.is_leader:
            vector[self.shared] = 0
        yield
        vector[self.shared] = kept


def _schur_algebra(data: Data, survey: Survey, settings: IPMSettings) -> LinearAlgebra:
    solver = SchurSolver(data, survey, settings)
    return LinearAlgebra(solver, solver.report)


def solve_on_ranks(
    load: Callable[[], StagedModel], comm: MpiCommunicator, monitor: Monitor, settings: IPMSettings
) -> Result:
    """Solve a problem on all ranks together.

    The result covers this rank's nodes and the shared ones. Call it within ``comm.together()``.
    """
    if (settings.form, settings.backend) != ("compact", "supernodal") or settings.save_kkt:
        raise InputError("MPI runs the compact form on the supernodal back end, and saves no KKT matrices")
    if settings.warm_start is not None or settings.levels or settings.kkt_solver is not None or settings.crossover:
        raise InputError("the method ipm with MPI has no option warm_start, levels or kkt_solver, and no crossover")
    model = load()
    comm.owner = deal(model.tree, model.node_sizes(), comm.size)
    problem = model.assemble(np.flatnonzero((comm.owner == comm.rank) | (comm.owner == SHARED)))
    del model
    if active_recorder() and comm.is_leader:
        warn("a solve on MPI ranks is not recorded, as no rank holds the whole matrix")
    with unrecorded():
        result = solve_with(problem, Setup(settings, monitor, comm, _schur_algebra))
    result.details.update(ranks=comm.size, bytes_reduced=comm.bytes_reduced)
    return result
