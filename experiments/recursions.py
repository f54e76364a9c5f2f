"""The block recursions and successive refinement: Steinbach's tables rerun, and the recursions against `filtered`."""

import numpy as np

import treekkt
from harness import choose, fastest, load, main, table, timed
from treekkt.comparison.recursions import with_equalities
from treekkt.ipm.forms import Folding
from treekkt.ipm.settings import IPMSettings
from treekkt.ipm.solve import prepare_method
from treekkt.ipm.start import Guess
from treekkt.ipm.watch import Watch
from treekkt.solving.communicator import Communicator
from treekkt.solving.monitor import Monitor

MODELS = {"explicit": ("mean-variance-explicit", "ph"), "implicit": ("mean-variance", "sc")}


def _warm_up():
    for backend in ("sc", "supernodal"):
        treekkt.solve(load("mean-variance:9x9"), backend=backend)


def table_3():
    _warm_up()
    sizes = [("explicit", [9] * t) for t in (2, 3, 4)] + [("implicit", [9] * t) for t in (3, 4, 5)]
    rows = []
    for form, branching in choose([*sizes, ("implicit", [9, 9, 8, 8, 7, 6])], sizes[:1]):
        problem = treekkt.generate(MODELS[form][0], branching)
        kkt = with_equalities(problem)
        factor, analysis = timed(treekkt.factorize_blocks, kkt, MODELS[form][1])
        seconds = fastest(factor.refactor, kkt) + fastest(factor.solve, np.ones(kkt.matrix.shape[0]), refine=0)
        counts = problem.tree.num_scenarios, problem.tree.num_nodes, problem.num_columns, problem.num_rows
        rows.append([form, len(branching), *(f"{count:,}" for count in counts), f"{seconds:.4f}", f"{analysis:.2f}"])
    header = ["form", "periods", "scenarios", "nodes", "variables", "constraints", "factor and solve, s", "analysis, s"]
    table("recursion-sizes", header, rows)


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
    method = prepare_method(
        treekkt.build_equivalent(problem),
        settings,
        Communicator(),
        monitor,
        Guess(x, np.zeros(problem.num_rows), slack, z),
    )
    status = method.iterate(monitor, Watch(Folding(method.data, method.data), settings.tolerance), 100)
    assert status == "optimal", status
    return len(monitor.history) - 1, monitor.seconds


def table_4():
    _warm_up()
    rows, times = [], []
    for form, periods in choose(
        [("explicit", 3), ("explicit", 4), *(("implicit", t) for t in (3, 4, 5))], [("implicit", 3)]
    ):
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
        rows.append([*size, *(iterations for iterations, _ in runs)])
        times.append([*size, *(f"{seconds:.2f}" for _, seconds in runs)])
    starts = ["the paper's start", "our start", "from levels 0 and 2", "the same, each solved fully"]
    table("recursion-refinement", ["form", "periods", "variables", *starts], rows)
    table("recursion-refinement-seconds", ["form", "periods", "variables", *starts], times)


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
