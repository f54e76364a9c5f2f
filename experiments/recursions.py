"""The block recursions and successive refinement: Steinbach's tables rerun, and the recursions against `filtered`."""

import numpy as np

import treekkt
from harness import choose, fastest, load, main, table, timed
from treekkt.comparison.recursions import with_equalities
from treekkt.ipm.forms import AsGiven
from treekkt.ipm.settings import IPMSettings
from treekkt.ipm.setup import Setup
from treekkt.ipm.start import Guess
from treekkt.ipm.watch import Watch
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.trial import Trial

MODELS = {"explicit": ("mean-variance-explicit", "ph"), "implicit": ("mean-variance", "sc")}
# The paper's seconds to factor and solve, by form and branching. The unequal factors give its numbers of nodes.
PAPER_SECONDS = {
    ("explicit", (9, 9)): 0.01,
    ("explicit", (9, 9, 9)): 0.22,
    ("explicit", (9, 9, 9, 9)): 2.11,
    ("explicit", (8, 8, 6, 5, 5, 5)): 18.4,
    ("implicit", (9, 9, 9)): 0.06,
    ("implicit", (9, 9, 9, 9)): 0.80,
    ("implicit", (9, 9, 9, 9, 9)): 7.21,
    ("implicit", (9, 9, 8, 8, 7, 6)): 33.1,
}
# By form and periods: the paper's iterations on the full tree and its seconds, from its simple start and refined.
PAPER_REFINEMENT = {
    ("explicit", 3): ((35, 2), (20.2, 1.79)),
    ("explicit", 4): ((60, 2), (358, 17.3)),
    ("implicit", 3): ((35, 2), (5.58, 0.50)),
    ("implicit", 4): ((60, 2), (126, 6.37)),
    ("implicit", 5): ((101, 3), (2110, 78.9)),
}


def _warm_up():
    for backend in ("sc", "supernodal"):
        treekkt.solve(load("mean-variance:9x9"), backend=backend)


def table_3():
    _warm_up()
    rows = []
    for form, branching in choose(PAPER_SECONDS, [("explicit", (9, 9))]):
        problem = treekkt.generate(MODELS[form][0], branching)
        kkt = with_equalities(problem)
        factor, analysis = timed(treekkt.factorize_blocks, kkt, MODELS[form][1])
        seconds = fastest(factor.refactor, kkt) + fastest(factor.solve, np.ones(kkt.matrix.shape[0]), refine=0)
        counts = problem.tree.num_scenarios, problem.tree.num_nodes, problem.num_columns, problem.num_rows
        times = f"{analysis:.2f}", f"{seconds:.4f}", PAPER_SECONDS[form, branching]
        rows.append([form, len(branching), *(f"{count:,}" for count in counts), *times])
    sizes = ["form", "periods", "scenarios", "nodes", "variables", "constraints"]
    table("recursion-sizes", [*sizes, "analysis, s", "factor and solve, s", "in the paper, s"], rows)


def _from_simple_start(problem, settings, barrier=1.0):
    """The paper's start: solve without bounds, multiply negative values by -barrier, and centre the multipliers."""
    monitor = Monitor(300)
    kkt = treekkt.build_kkt(problem, D=1e-8 * problem.tree.probability[problem.column_node], E=0)
    x = treekkt.factorize_blocks(kkt, settings.backend).solve(np.r_[problem.cost, problem.row_lower])[
        : problem.num_columns
    ]
    x = np.where(problem.lower == 0, np.maximum(np.maximum(x, -barrier * x), 1e-6), x)
    slack = np.ones((kkt.matrix.shape[0], 2))
    slack[: x.size, 0] = np.where(problem.lower == 0, x, 1)
    z = barrier * np.append(problem.tree.probability, 1)[kkt.structure.node, None] / slack
    trial = Trial(problem, settings.tolerance)
    form = AsGiven(trial.compact, trial.compact)
    method = Setup(settings, monitor).method(trial.compact, Guess(x, np.zeros(problem.num_rows), slack, z))
    method.iterate(monitor, Watch(trial, form), 100)
    assert trial.verdict == "optimal", trial.verdict
    return len(monitor.history) - 1, monitor.seconds


def table_4():
    _warm_up()
    rows, times = [], []
    for form, periods in choose(PAPER_REFINEMENT, [("implicit", 3)]):
        problem, options = (
            treekkt.generate(MODELS[form][0], [9] * periods),
            {"backend": MODELS[form][1], "tolerance": 1e-10},
        )
        starts = {}, {"levels": [0, 2]}, {"levels": [0, 2], "level_tolerance": 1e-10}
        results = [treekkt.solve(problem, **options, **start) for start in starts]
        assert all(result.status == "optimal" for result in results)
        runs = [
            _from_simple_start(problem, IPMSettings(**options)),
            *((one.iterations, one.seconds) for one in results),
        ]
        size = [form, periods, f"{problem.num_columns:,}"]
        their_iterations, their_seconds = PAPER_REFINEMENT[form, periods]
        rows.append([*size, *(iterations for iterations, _ in runs), *their_iterations])
        times.append([*size, *(f"{seconds:.2f}" for _, seconds in runs), *their_seconds])
    starts = ["simple start", "our start", "refined", "refined, each level solved fully"]
    header = ["form", "periods", "variables", *starts, "in the paper: simple start", "refined"]
    table("recursion-refinement", header, rows)
    table("recursion-refinement-seconds", header, times)


def operations():
    """The difference of two trees that differ in one inner node."""
    counts = []
    for sparse in (False, True):
        short, long = (
            treekkt.factorize_blocks(with_equalities(load(f"pension:{size}")), sparse=sparse)
            for size in ("2x1", "2x1x1")
        )
        steps = {step: np.subtract(count, short.operations[step]) // 2 for step, count in long.operations.items()}
        counts.append((steps, (long.nnz - short.nnz) // 2))
    (dense, dense_entries), (sparse, sparse_entries) = counts
    rows = [[step, *dense[step], *sparse.get(step, (0, 0))] for step in dense]
    rows.append(["**sum**", *np.sum([row[1:] for row in rows], axis=0)])
    footer = f"Entries below the pivots, per node: {dense_entries} dense and {sparse_entries} sparse."
    table(
        "recursion-operations",
        ["step", "dense: additions", "multiplications", "sparse: additions", "multiplications"],
        rows,
        footer,
    )


def against_filtered():
    _warm_up()
    names = ["mean-variance:9x9x9x9", "mean-variance-explicit:9x9x9x9", "pension:8x8x8x8", "portfolio:8x8x8x8"]
    rows = []
    for name in choose([*names, "stocfor3", "fxm-3-16", "pltexpa-4-6", "sgpf5y-5", "watc-10-64"], ["pension:3x3"]):
        problem = load(name)
        filtered, *recursions = treekkt.compare(problem, "compact", ["filtered", "sc", "ph"], threads=1).rows
        baseline, cells = fastest(treekkt.solve, problem, threads=1), []
        for row in recursions:
            result = treekkt.solve(problem, backend=row.ordering, threads=1)
            seconds = min(result.seconds, fastest(treekkt.solve, problem, backend=row.ordering, threads=1))
            whole = f"{seconds / baseline:.1f}" if result.status == "optimal" else result.status
            cells += [f"{row.nnz / filtered.nnz:.2f}", f"{row.factor_seconds / filtered.factor_seconds:.1f}", whole]
        rows.append([name, *cells])
    table(
        "recursion-filtered",
        ["problem", "SC: entries", "refactor", "whole solve", "PH: entries", "refactor", "whole solve"],
        rows,
    )


if __name__ == "__main__":
    main(table_3, table_4, operations, against_filtered)
