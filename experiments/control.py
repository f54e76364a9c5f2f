"""Control QPs beside PIQP, on one thread: the first solve, and a solve from a new starting state."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import treekkt
from harness import choose, geometric_mean, headline, in_turns, machine, main, table

# Scenarios, steps and masses.
SIZES = choose(
    [(8, 15, 4), (16, 20, 10), (32, 20, 6), (64, 15, 8), (256, 20, 6), (1, 300, 4), (1, 500, 7), (1, 1000, 10)],
    [(2, 5, 2)],
)
_VECTORS = {"cost": 0, "lower": 0, "upper": 0, "row_lower": 1, "row_upper": 1}


def _without_labels(scenarios, steps, masses):
    """Scenario by scenario, with the shared columns last: the order that PIQP's multistage solver needs."""
    problem = treekkt.generate("control", [scenarios, steps], masses=masses)
    scenario = np.where(problem.tree.stage > 0, problem.tree.first_scenario, scenarios * (scenarios > 1))
    columns, rows = order = [
        np.argsort(scenario[node], kind="stable") for node in (problem.column_node, problem.row_node)
    ]
    vectors = {name: getattr(problem, name)[order[axis]] for name, axis in _VECTORS.items()}
    return treekkt.Problem.from_arrays(
        problem.matrix[rows][:, columns], hessian=problem.hessian[columns][:, columns], **vectors
    )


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
    _race(_without_labels(*choose((16, 15, 4), SIZES[0])))  # Loads the kernels.
    rows, gains = [], []
    for size in SIZES:
        problem = _without_labels(*size)
        with threadpool_limits(1):
            races, iterations = _race(problem)
        gains.append([min(seconds["ldlt"], seconds["multistage"]) / seconds["ours"] for seconds in races])
        cells = [
            [*(f"{1e3 * own:.0f}" for own in race.values()), f"{gain:.2f}"]
            for race, gain in zip(races, gains[-1], strict=True)
        ]
        rows.append(
            [", ".join(map(str, size)), f"{problem.num_columns + problem.num_rows:,}", *cells[0], *cells[1], iterations]
        )
    first, again = zip(*gains, strict=True)
    for title, summary in (("geometric mean", geometric_mean), ("worst", min)):
        rows.append(
            [f"**{title}**", *[""] * 4, f"**{summary(first):.2f}**", *[""] * 3, f"**{summary(again):.2f}**", ""]
        )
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
    table("control", header, rows, f"Machine: {machine()}.")
    for name, column in (("control-first", first), ("control-again", again)):
        headline(name, f"{geometric_mean(column):.1f} (worst {min(column):.1f})")


if __name__ == "__main__":
    main(against_piqp)
