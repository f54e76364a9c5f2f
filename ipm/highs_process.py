"""HiGHS's crossover and simplex method, in a process of their own.

The crossover cannot be interrupted, and crashes on some input. A process can be ended at any time, and its crash does
not take the interior solution with it. This file is also what that process runs, so it imports little.
"""

import os
import pickle
import subprocess
import sys
from typing import Any, NamedTuple

import numpy as np

from treekkt.runtime.errors import NumericalError

_TOLERANCE = 1e-9
# The simplex method starts from a basis that is optimal or nearly so. Presolve would throw that away.
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": 0,
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "infinite_bound": np.inf,
    "infinite_cost": np.inf,
    "large_matrix_value": np.inf,
    "small_matrix_value": 1e-12,
}


class VertexTask(NamedTuple):
    """An LP, ``min cost' x`` with ``A x = right`` and bounds on x, and a complementary start x, y and z.

    A is compressed by columns. With a `basis`, the simplex method starts from that instead. Among the optimal vertices,
    one with the least ``second_cost' x`` is wanted.
    """

    columns: tuple[Any, Any, Any]
    cost: Any
    second_cost: Any
    lower: Any
    upper: Any
    right: Any
    start: tuple[Any, Any, Any]
    basis: tuple[Any, Any] | None = None


class Vertex(NamedTuple):
    """A basic solution, with HiGHS's `status` of each x. The optimal `basis` has that of each column and each row."""

    x: Any
    status: Any
    y: Any
    basis: tuple[Any, Any]
    pivots: int


def find_vertex(task: VertexTask, seconds: float) -> Vertex:
    """Return an optimal basic solution. This raises `NumericalError`, or `subprocess.TimeoutExpired`."""
    try:
        ended = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps(tuple(task)),
            capture_output=True,
            timeout=seconds if seconds < 1e6 else None,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
    except OSError as error:
        raise NumericalError(f"no process could be started for HiGHS: {error}") from None
    if ended.returncode:
        last_words = ended.stderr.decode(errors="replace").strip().splitlines()[-1:]
        raise NumericalError(last_words[0] if last_words else f"HiGHS ended with the code {ended.returncode}")
    return Vertex(*pickle.loads(ended.stdout))


def _solve(task: VertexTask) -> Vertex:
    import highspy

    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    # The crossover crashes unless some model has been run before, as only that sets up HiGHS's threads.
    highs.addVar(0, 1)
    highs.run()
    highs.clearModel()

    starts, rows, values = task.columns
    empty = np.zeros(0, np.int32)
    highs.addRows(task.right.size, task.right, task.right, 0, np.zeros(task.right.size, np.int32), empty, empty * 1.0)
    columns = task.cost.size, task.cost, task.lower, task.upper, values.size, starts[:-1], rows, values
    if highs.addCols(*columns) == highspy.HighsStatus.kError:
        sys.exit("HiGHS refused the data")
    if task.basis is None:
        start = highspy.HighsSolution()
        start.col_value, start.row_dual, start.col_dual = task.start
        start.row_value = task.right
        start.value_valid = start.dual_valid = True
        # If this fails, the simplex method starts without a basis.
        highs.crossover(start)
    else:
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = (list(map(highspy.HighsBasisStatus, one.tolist())) for one in task.basis)
        highs.setBasis(basis)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        # The primal simplex method can take a nearly flat edge for an unbounded one.
        highs.setOptionValue("simplex_strategy", 1)
        highs.run()

    found, basis = highs.getSolution(), highs.getBasis()
    if not (found.value_valid and found.dual_valid and basis.valid):
        sys.exit(f"HiGHS ended with the status '{highs.modelStatusToString(highs.getModelStatus())}'")
    statuses = _codes(basis.col_status), _codes(basis.row_status)
    vertex = Vertex(np.array(found.col_value), statuses[0], np.array(found.row_dual), statuses, _pivots(highs))

    # The optimal face holds every column with a reduced cost at its bound. The multipliers are right for all of it.
    is_held = np.abs(found.col_dual) > _TOLERANCE
    held = np.flatnonzero(is_held).astype(np.int32)
    highs.changeColsBounds(held.size, held, vertex.x[held], vertex.x[held])
    highs.changeColsCost(task.cost.size, np.arange(task.cost.size, dtype=np.int32), task.second_cost)
    highs.setOptionValue("simplex_strategy", 4)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return vertex
    status = np.where(is_held, vertex.status, _codes(highs.getBasis().col_status))
    return vertex._replace(
        x=np.array(highs.getSolution().col_value), status=status, pivots=vertex.pivots + _pivots(highs)
    )


def _codes(statuses: list[Any]) -> Any:
    return np.fromiter(map(int, statuses), np.int8)


def _pivots(highs: Any) -> int:
    return max(int(highs.getInfo().simplex_iteration_count), 0)


if __name__ == "__main__":
    # HiGHS may print a banner, which must not get into the answer.
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        pickle.dump(tuple(_solve(VertexTask(*pickle.load(sys.stdin.buffer)))), answer)
