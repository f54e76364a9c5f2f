"""What a basic solution costs beside the interior one, on one thread."""

import numpy as np

import public
import treekkt
from harness import QUICK, MissingDataError, choose, load, main, summary_rows, table
from treekkt.public_problems.catalogue import references

SHOWN = ["pltexpa-4-6", "fxm-3-16", "watc-10-256", "stormg2-125", "sgpf5y-6"]
TOOL_EXAMPLES = ["pypsa-energy", "pypsa-stoch", "pypsa-scigrid"]
_SMALLER = 250_000


def _between_bounds(problem, x):
    """The columns and rows that are not at a bound. A vertex has at most as many as there are rows."""
    values = np.r_[x, problem.matrix @ x]
    room = np.minimum(
        values - np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper] - values
    )
    sizes = np.r_[np.zeros(x.size), abs(problem.matrix) @ np.abs(x) + 1]
    return np.count_nonzero((room > 1e-8 * sizes) & (values != 0))


def _is_right(problem, optimum, tolerance):
    result = treekkt.solve(problem, crossover=True, threads=1)
    is_vertex = result.details["basic"] and _between_bounds(problem, result.x) <= problem.num_rows
    return is_vertex and np.isclose(result.objective, optimum, rtol=tolerance)


def _sets():
    """The sentence on how many of the Netlib LPs and of the smaller SMPS problems get a vertex with the optimum."""
    known = {name: facts for name, facts in public.expected("hard").items() if name.startswith("netlib")}
    netlib = [_is_right(public.read("hard", name), facts["objective"], 1e-6) for name, facts in known.items()]
    smps = []
    for name in references("smps"):
        if (problem := load(name)).num_rows + problem.num_columns < _SMALLER:
            smps.append(_is_right(problem, treekkt.solve(problem).objective, 1e-7))
    return (
        f"It finds an optimal vertex for {sum(netlib)} of {len(netlib)} Netlib LPs, and for {sum(smps)} of the "
        f"{len(smps)} SMPS problems below {_SMALLER:,} indices."
    )


def _problems():
    yield from ((name, load(name)) for name in choose(SHOWN, ["portfolio:4x4"]))
    try:
        yield from ((f"{name}*", public.read("today", f"{name}.mps.gz")) for name in choose(TOOL_EXAMPLES, []))
    except MissingDataError as error:
        print(f"skipped the tool examples: {error}")


def cost():
    treekkt.solve(load(choose("portfolio:8x8x8x4", "portfolio:2x2")), threads=1)  # Loads the kernels.
    rows, ratios = [], []
    for name, problem in _problems():
        result = treekkt.solve(problem, crossover=True, threads=1)
        assert result.details["basic"], f"{name}: {result.message}"
        crossover = result.timings["crossover"]
        ratios.append(crossover / (result.seconds - crossover))
        rows.append([name, f"{result.seconds - crossover:.2f}", f"{crossover:.2f}", f"{ratios[-1]:.1f}"])
    rows += summary_rows([None, None, ratios], max, digits=1)
    table("crossover", ["instance", "interior solution, s", "crossover, s", "ratio"], rows, "" if QUICK else _sets())


if __name__ == "__main__":
    main(cost)
