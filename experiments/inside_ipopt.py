"""Ipopt with MUMPS and with treekkt, on nonlinear scenario-tree models and on degenerate LPs."""

import os

import casadi as ca
import numpy as np
import scipy.sparse as sp
from nonlinear_models import NONLINEAR

import treekkt
from harness import choose, headline, load, main, summary_rows, table, timed
from treekkt.adapters.ipopt.linear_solver import forget_analyses

os.environ["TREEKKT_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The second is for the BLAS of MUMPS.
_STOCHASTIC = ["fxm-3-6", "pltexpa-3-6", "watc-10-64", "stormg2-27"]
LINEAR = choose(
    [*((name, "compact") for name in _STOCHASTIC), ("stormg2-27", "expanded")], [("portfolio:3x3", "compact")]
)
_MOST_SECONDS = 120


def _run(program, arguments, options):
    """The optimum, the statistics, and the seconds outside the model's functions. The analysis is included."""
    quiet = {"print_level": 0, "sb": "yes"}
    solver = ca.nlpsol("solver", "ipopt", program, {"ipopt": quiet | options, "print_time": False, "record_time": True})
    outside = []
    for _ in range(3 if arguments["x0"].size < 100_000 else 1):
        forget_analyses()
        solution, seconds = timed(solver, **arguments)
        stats = solver.stats()
        assert stats["success"], stats["return_status"]
        outside.append(seconds - sum(value for name, value in stats.items() if name.startswith("t_wall_nlp")))
    return float(solution["f"]), stats, min(outside)


def nonlinear():
    ours, rows = treekkt.ipopt_options(), []
    _run(*NONLINEAR["vehicle"](1000), ours)  # This loads the kernels.
    for name, build in NONLINEAR.items():
        for size in choose((5_000, 25_000, 100_000, 500_000), [1500]):
            program, arguments = build(size)
            reference, theirs, slow = _run(program, arguments, {"linear_solver": "mumps"})
            objective, stats, fast = _run(program, arguments, ours)
            unfixed = np.count_nonzero(arguments["lbx"] < arguments["ubx"])
            indices = unfixed + arguments["ubg"].size + np.count_nonzero(arguments["ubg"])
            corrected = np.count_nonzero(stats["iterations"]["regularization_size"])
            counts = f"{indices:,}", theirs["iter_count"], stats["iter_count"], corrected
            difference = f"{abs(objective - reference) / abs(reference):.0e}"
            rows.append([name, *counts, difference, f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}"])
    header = ["model", "indices", "iterations: MUMPS", "treekkt", "with inertia corrected", "optima differ by"]
    table("ipopt", [*header, "seconds: MUMPS", "treekkt", "gain"], rows)


def run_linear(program, options):
    """Return the optimum, the iterations with a mark for how the run has ended, and the seconds of the whole run."""
    x = ca.MX.sym("x", program.cost.size)
    matrix = ca.DM(sp.csc_matrix(program.matrix))
    functions = {"x": x, "f": ca.dot(ca.DM(program.cost), x), "g": ca.densify(ca.mtimes(matrix, x))}
    jacobian = ca.Function("nlp_jac_g", [x, ca.MX.sym("p", 0)], [functions["g"], ca.MX(matrix)])
    constant = dict.fromkeys(("jac_c_constant", "jac_d_constant", "hessian_constant"), "yes")
    settings = {"print_level": 0, "sb": "yes", "max_wall_time": _MOST_SECONDS, **constant, **options}
    solver = ca.nlpsol("solver", "ipopt", functions, {"ipopt": settings, "print_time": False, "jac_g": jacobian})
    forget_analyses()
    bounds = {"lbx": program.lower, "ubx": program.upper, "lbg": program.row_lower, "ubg": program.row_upper}
    solution, seconds = timed(solver, x0=0, **bounds)
    stats = solver.stats()
    marks = {"Solve_Succeeded": "", "Solved_To_Acceptable_Level": "*", "Maximum_WallTime_Exceeded": " (stopped)"}
    return float(solution["f"]), f"{stats['iter_count']}{marks.get(stats['return_status'], ' (failed)')}", seconds


def linear():
    ours, rows, gains = treekkt.ipopt_options(), [], []
    run_linear(treekkt.build_equivalent(load("portfolio:3x3")), ours)  # This loads the kernels.
    for name, form in LINEAR:
        program = treekkt.build_equivalent(load(name), form)
        for strategy in ("monotone", "adaptive"):
            reference, theirs, slow = run_linear(program, {"mu_strategy": strategy, "linear_solver": "mumps"})
            objective, iterations, fast = run_linear(program, {"mu_strategy": strategy, **ours})
            gains.append(slow / fast)
            difference = f"{abs(objective - reference) / abs(reference):.0e}"
            seconds = f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}"
            rows.append([f"{name}, {form}", strategy, theirs, iterations, difference, *seconds])
    header = [
        "problem",
        "`mu_strategy`",
        "iterations: MUMPS",
        "treekkt",
        "optima differ by",
        "seconds: MUMPS",
        "treekkt",
    ]
    table("ipopt-linear", [*header, "gain"], rows + summary_rows([*[None] * 6, gains], min, digits=1))
    headline("ipopt-smps", gains, min)


if __name__ == "__main__":
    main(nonlinear, linear)
