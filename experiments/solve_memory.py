"""The memory of a solve beside the peers', and the largest portfolio that fits into 20 GB. Each has its own process."""

import solver_peers
import treekkt
from harness import choose, in_child, load, main, memory, summary_rows, table

PROBLEMS = ["pltexpa-4-6", "fxm-3-16", "watc-10-256", "stormg2-125", "sgpf5y-6", "pltexpa-5-6", "portfolio:10x10x10x10"]
SOLVERS = ["treekkt", "HiGHS simplex", "HiGHS IPX", "PIQP", "Clarabel"]
LARGEST = "portfolio:10x10x10x10x10x15"
# A solver has all its arrays after the first iterations, so a slow one need not finish.
_SECONDS, _PIQP_ITERATIONS = 8, 10


def bytes_per_index(solver, name):
    function, settings = solver_peers.PEERS.get(solver, (solver_peers.ours, [{}]))
    problem = load(name)
    limit = {"max_iter": _PIQP_ITERATIONS} if solver == "PIQP" else {}
    return function(problem, _SECONDS, 1, **settings[0], **limit).memory / (problem.num_rows + problem.num_columns)


def beside_peers():
    rows, ratios = [], []
    for name in choose(PROBLEMS, ["portfolio:8x8x8"]):
        ours, *peers = (in_child(bytes_per_index, solver, name) for solver in choose(SOLVERS, ["treekkt", "PIQP"]))
        ratios.append(max(ours, 1) / min(peers))
        rows.append([name, *(f"{figure:.0f}" for figure in (ours, *peers)), f"{ratios[-1]:.2f}"])
    rows += summary_rows([*[None] * len(SOLVERS), ratios], max)
    table("solve-memory", ["instance", *SOLVERS, "ours over the least"], rows)


def solve_portfolio(name, form):
    treekkt.solve(load("portfolio:4x4x4"), form=form)  # Loads the kernels.
    problem = load(name)
    result = treekkt.solve(problem, form=form)
    assert result.status == "optimal"
    sizes = f"{problem.tree.num_scenarios:,}", f"{problem.num_columns:,}", f"{problem.num_rows:,}"
    return form, *sizes, result.iterations, f"{result.seconds:.1f}", f"{memory('VmHWM') / 1e9:.2f}"


def portfolio():
    runs = [("portfolio:8x8x8x4x4", "compact"), ("portfolio:8x8x8x4x4", "expanded"), (LARGEST, "compact")]
    rows = [in_child(solve_portfolio, choose(name, "portfolio:3x3"), form) for name, form in choose(runs, runs[:2])]
    table("solvers-portfolio", ["form", "scenarios", "columns", "rows", "iterations", "seconds", "peak GB"], rows)


if __name__ == "__main__":
    main(beside_peers, portfolio)
