"""Control QPs beside PIQP, on one thread: the first solve, and a solve from a new starting state."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import treekkt
from control_problems import SIZES, control_problem, control_problems
from harness import choose, headline, in_turns, main, summary_rows, table


class _Ours:
    def __init__(self, problem, warm_start=False):
        self.problem, self.warm_start = problem, warm_start

    def first(self):
        self.solver = treekkt.Solver(self.problem, threads=1)
        self._keep(self.solver.solve())

    def again(self, b):
        self.solver.update(row_lower=b, row_upper=b)
        self._keep(self.solver.solve(warm_start=self.warm_start))

    def _keep(self, result):
        assert result.status == "optimal"
        self.objective, self.iterations = result.objective, result.iterations


class _Piqp:
    def __init__(self, problem, method):
        hessian, matrix = sp.csc_matrix(problem.hessian), sp.csc_matrix(problem.matrix)
        self.data = hessian, problem.cost, matrix, problem.row_lower, None, None, None, problem.lower, problem.upper
        self.method = method

    def first(self):
        import piqp

        self.solver = piqp.SparseSolver()
        self.solver.settings.kkt_solver = getattr(piqp.KKTSolver, self.method)
        self.solver.setup(*self.data)
        self._solve()

    def again(self, b):
        self.solver.update(b=b)
        self._solve()

    def _solve(self):
        assert self.solver.solve().name == "PIQP_SOLVED"
        self.objective = self.solver.result.info.primal_obj


def _race(problem):
    codes = {"ours": _Ours(problem), **{name: _Piqp(problem, f"sparse_{name}") for name in ("ldlt", "multistage")}}
    turns, state, races = 3 if problem.num_columns > 20_000 else 7, 0.9 * problem.row_lower, []
    for works in (
        {name: code.first for name, code in codes.items()},
        {name: partial(code.again, state) for name, code in codes.items()},
    ):
        races.append(in_turns(works, turns, calls=1))
        assert np.allclose([code.objective for code in codes.values()], codes["ours"].objective, rtol=1e-6)
    warm = _Ours(problem, warm_start=True)
    warm.first()
    warm.again(state)
    return races, f"{codes['ours'].iterations} and {warm.iterations}"


def against_piqp():
    _race(control_problem(*choose((16, 15, 4), SIZES[0])))  # Loads the kernels.
    rows, gains = [], []
    for name, problem in control_problems():
        with threadpool_limits(1):
            races, iterations = _race(problem)
        gains.append([min(seconds["ldlt"], seconds["multistage"]) / seconds["ours"] for seconds in races])
        cells = [
            [*(f"{1e3 * own:.0f}" for own in race.values()), f"{gain:.2f}"]
            for race, gain in zip(races, gains[-1], strict=True)
        ]
        rows.append([name, f"{problem.num_columns + problem.num_rows:,}", *cells[0], *cells[1], iterations])
    first, again = zip(*gains, strict=True)
    rows += summary_rows([*[None] * 4, first, *[None] * 3, again, None], min)
    columns = ["`sparse_ldlt`", "`sparse_multistage`", "gain"]
    header = [
        "scenarios, steps, masses",
        "indices",
        "first solve: treekkt",
        *columns,
        "new state: treekkt",
        *columns,
        "iterations, cold and warm",
    ]
    table("control", header, rows)
    headline("whole-solve-control", first, min)
    headline("solve-again-control", again, min)


if __name__ == "__main__":
    main(against_piqp)
