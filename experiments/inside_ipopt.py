"""Ipopt with MUMPS and with treekkt, on nonlinear scenario-tree models."""

import os

import casadi as ca
import numpy as np
from nonlinear_models import NONLINEAR

import treekkt
from harness import choose, main, table, timed
from treekkt.adapters.ipopt.linear_solver import forget_analyses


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


def benchmark():
    ours, rows = treekkt.ipopt_options(), []
    _run(*NONLINEAR["vehicle"](1000), ours)  # This loads the kernels.
    for name, build in NONLINEAR.items():
        for size in choose((5_000, 25_000, 100_000, 500_000), [1500]):
            program, arguments = build(size)
            reference, theirs, slow = _run(program, arguments, {"linear_solver": "mumps"})
            os.environ["TREEKKT_THREADS"] = "1"  # As MUMPS has.
            objective, stats, fast = _run(program, arguments, ours)
            unfixed = np.count_nonzero(arguments["lbx"] < arguments["ubx"])
            indices = unfixed + arguments["ubg"].size + np.count_nonzero(arguments["ubg"])
            corrected = np.count_nonzero(stats["iterations"]["regularization_size"])
            counts = f"{indices:,}", theirs["iter_count"], stats["iter_count"], corrected
            difference = f"{abs(objective - reference) / abs(reference):.0e}"
            rows.append([name, *counts, difference, f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}"])
    header = ["model", "indices", "iterations: MUMPS", "treekkt", "with inertia corrected", "optima differ by"]
    table("ipopt", [*header, "seconds: MUMPS", "treekkt", "gain"], rows)


if __name__ == "__main__":
    main(benchmark)
