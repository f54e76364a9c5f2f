"""Splitting: the paper's table rerun; and splitting and Benders against the interior-point method."""

import numpy as np
from matplotlib import pyplot

import treekkt
from harness import choose, figure, load, main, table
from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR

# The paper's branching factors do not give its numbers of variables; these do. Last come its iterations.
PENSION = {"2x2x2x2": 117, "4x4x2x2": 140, "8x4x2x2": 154, "16x4x2x2": 378, "16x4x4x2": 521, "16x8x4x2": 441}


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


def race():
    names = choose(["portfolio:6x6x6", "stocfor3", "power:3x2"], ["portfolio:3x3"])
    drawn, axes = pyplot.subplots(1, len(names), figsize=(9, 3.2), sharey=True, squeeze=False, layout="constrained")
    for name, ax in zip(names, axes[0], strict=True):
        problem = load(name)
        optimum = treekkt.solve(problem, "ipm", tolerance=1e-11).objective
        treekkt.solve(problem, "splitting", max_iterations=1)
        for method, label in (("ipm", "interior point"), ("splitting", "splitting"), ("benders", "Benders")):
            history = treekkt.solve(problem, method, tolerance=1e-8, threads=1, time_limit=choose(10, 1)).history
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
    main(splitting, race)
