"""Splitting and nested Benders: the papers' tables rerun, and both against the interior-point method."""

import numpy as np
from matplotlib import pyplot

import treekkt
from harness import choose, figure, load, machine, main, table
from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR

# The paper's branching factors do not give its numbers of variables; these do. Last come its iterations.
PENSION = {"2x2x2x2": 117, "4x4x2x2": 140, "8x4x2x2": 154, "16x4x2x2": 378, "16x4x4x2": 521, "16x8x4x2": 441}
CAP = choose(30, 3)
# The paper reports gaps down to 0.01%.
GAP = 1e-4
# Küchler and Vigerske's Tables 1 to 3, by days and subtrees. Each has the figures of our table, in its order.
PAPER_SHARING = {
    (2, 1): (10, 3), (2, 2): (10, 4), (2, 4): (12, 7),
    (3, 1): (91, 3), (3, 2): (99, 5), (3, 4): (94, 9),
    (4, 1): (762, 4), (4, 2): (859, 6), (4, 4): (789, 13),
}  # fmt: skip
PAPER_BOUNDS = {
    (2, 1): (2, 2, 3, "below 0.01%", 3),
    (2, 2): (4, 4, 4, "below 0.01%", 4),
    (2, 4): (6, 6, 6, "below 0.01%", 6),
    (7, 1): (3, 17, 7, "0.02%", 10),
    (7, 2): (7, 17, 13, "0.05%", 15),
    (7, 4): (13, 26, 26, "0.03%", 34),
}
PAPER_YEAR = (37, "over 3 h", 149, "1.12%", "over 3 h")
PAPER_THINNING = {
    (3, 1): (3, 3), (3, 2): (5, 5), (3, 4): (9, 10),
    (5, 1): (4, 15), (5, 2): (9, 22), (5, 4): (20, 31),
    (7, 1): (10, 51), (7, 2): (15, 1685), (7, 4): (34, 1960),
}  # fmt: skip


def splitting():
    drawn, axes = pyplot.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
    rows, finer = [], []
    for size in choose(PENSION, ["2x2x2x2"]):
        problem, cells = load(f"pension:{size}"), {1e-2: [], 1e-5: []}
        for ax, penalty in zip(axes, (1.0, None), strict=True):
            for c, colour, label in ((1.0, ENTRY_COLOUR, "no scaling"), (5.7, FILL_COLOUR, "scaling, c = 5.7")):
                options = {"c": c, "penalty": penalty, "tolerance": 1e-13, "max_iterations": choose(1000, 50)}
                errors = np.array(treekkt.solve(problem, "splitting", **options).details["errors"])
                ax.semilogy(errors, color=colour, lw=0.8, label=None if rows else label)
                for accuracy, line in cells.items():
                    line.append(1 + np.argmax(errors <= accuracy) if errors.min() <= accuracy else "over 1,000")
            ax.set(xlabel="iteration k", title="penalty 1, as in the paper" if penalty else "our default penalty")
        rows.append([size, f"{problem.num_columns:,}", *cells[1e-2], PENSION[size]])
        finer.append([size, f"{problem.num_columns:,}", *cells[1e-5]])
    axes[0].set_ylabel("error $e_k$")
    axes[0].legend(frameon=False)
    figure("splitting", drawn)
    header = [
        "branching",
        "variables",
        "penalty 1: unscaled",
        "scaled",
        "default penalty: unscaled",
        "scaled",
        "paper, scaled",
    ]
    table("splitting", header, rows)
    table("splitting-finer", header[:-1], finer)


def _benders(days, subtrees, time_limit=CAP, **options):
    return treekkt.solve(treekkt.generate("power", [days, subtrees]), tolerance=GAP, time_limit=time_limit, **options)


def _seconds(result):
    return f"{result.seconds:.1f}" if result.status != "time_limit" else f"over {CAP}"


def _beside(ours, papers):
    return [f"{own} ({theirs})" for own, theirs in zip(ours, papers, strict=True)]


def benders_sharing():
    rows = []
    for size in choose(PAPER_SHARING, [(2, 1)]):
        runs = _benders(*size, share_cuts=False), _benders(*size)
        masters = [run.details["master_problems"] for run in runs]
        seconds = _beside(map(_seconds, runs), PAPER_SHARING[size])
        rows.append([*size, masters[0], seconds[0], masters[1], seconds[1]])
    table(
        "benders-sharing",
        ["days", "subtrees", "not recombined: masters", "seconds", "recombined: masters", "seconds"],
        rows,
    )
    trees = {subtrees: treekkt.generate("power", [7, subtrees]).tree for subtrees in choose((1, 2, 4, 8), (1,))}
    table(
        "benders-nodes",
        ["subtrees a day", "nodes in a week", "unrolled"],
        [[m, t.num_nodes, f"{t.num_unrolled_nodes:,}"] for m, t in trees.items()],
    )


def benders_bounds():
    rows = []
    for size in choose(PAPER_BOUNDS, [(2, 1)]):
        without, bounded = (_benders(*size, final_rho=1e-4, upper_bounds=flag) for flag in (False, True))
        rough = [f"{run.details['rough_seconds']:.1f}" for run in (without, bounded)]
        ours = rough[0], _seconds(without), rough[1], f"{bounded.details['rough_gap']:.3%}", _seconds(bounded)
        rows.append([*size, *_beside(ours, PAPER_BOUNDS[size])])
    year = _benders(days := choose(365, 2), 1, time_limit=choose(900, 3), final_rho=0.1)
    ours = "not run", "not run", f"{year.seconds:.0f}", f"{year.details['rough_gap']:.2%}", "not run"
    rows.append([days, 1, *_beside(ours, PAPER_YEAR)])
    header = [
        "days",
        "subtrees",
        "no upper bounds: rough, s",
        "complete, s",
        "with them: rough, s",
        "rough gap",
        "complete, s",
    ]
    table("benders-bounds", header, rows, f"The last run ended with the status `{year.status}`. {machine()}")


def benders_thinning():
    rows = []
    for size in choose(PAPER_THINNING, [(3, 1)]):
        ours = [_seconds(_benders(*size, rho=rho, final_rho=1e-4)) for rho in (0.1, 1e-4)]
        rows.append([*size, *_beside(ours, PAPER_THINNING[size])])
    table("benders-thinning", ["days", "subtrees", "rho falls from 0.1, s", "rho = 0.0001 throughout, s"], rows)


def race():
    names = choose(["portfolio:6x6x6", "stocfor3", "power:3x2"], ["portfolio:3x3"])
    drawn, axes = pyplot.subplots(1, len(names), figsize=(9, 3.2), sharey=True, squeeze=False, layout="constrained")
    for name, ax in zip(names, axes[0], strict=True):
        problem = load(name)
        optimum = treekkt.solve(problem, "ipm", tolerance=1e-11).objective
        treekkt.solve(problem, "splitting", max_iterations=1)
        for method, label in (("ipm", "interior point"), ("splitting", "splitting"), ("benders", "Benders")):
            history = treekkt.solve(problem, method, tolerance=1e-8, time_limit=choose(10, 1)).history
            errors = np.fmax(
                [abs(line.objective / optimum - 1) for line in history], [line.primal_residual for line in history]
            )
            ax.loglog(
                [line.seconds for line in history],
                np.maximum(errors, 1e-10),
                "." * (method != "splitting") + "-",
                lw=1,
                label=label,
            )
        ax.set(xlabel="seconds", ylim=(5e-11, 10), title=name)
        ax.grid(alpha=0.25)
    axes[0, 0].set_ylabel("error of objective or feasibility")
    drawn.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure("race", drawn)


if __name__ == "__main__":
    main(splitting, benders_sharing, benders_bounds, benders_thinning, race)
