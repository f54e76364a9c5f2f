"""Clarabel with our factorization, and the codes that call AMD or METIS with our ordering."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import public
import treekkt
from harness import ARGUMENTS, QUICK, MissingDataError, choose, headline, load, main, quote, summary_rows, table, timed
from solver_peers import clarabel_arguments, conic_form, run_clarabel

os.environ["TREEKKT_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
_COMPACT = "stormg2-27", "watc-10-256", "pltexpa-4-6", "fxm-3-16", "sgpf5y-5"
_EXPANDED, _HEAVY = ("stormg2-27", "pltexpa-3-6"), ("ssn-200", "4node-1024")
_SMALL = [("portfolio:3x3", "compact")]
IN_CLARABEL = choose(
    [*((name, "compact") for name in _COMPACT + _HEAVY), *((name, "expanded") for name in _EXPANDED)], _SMALL
)
WITH_ORDERINGS = choose([("stormg2-27", "compact"), ("fxm-3-6", "compact"), ("stormg2-8", "expanded")], _SMALL)
_ORDERINGS = ("--ordering", "host"), ("--factorizations", "30"), ()


def cone_program(branching):
    """Return the portfolio problem with a limit on the Euclidean norm of each node's columns, as Clarabel takes it."""
    import clarabel

    problem = treekkt.generate("portfolio", branching)
    P, cost, A, b, cones = clarabel_arguments(treekkt.build_equivalent(problem))
    sizes = np.bincount(problem.column_node)
    # Each node's cone has its limit, and then its columns. The limits cut the optimum of the LP off.
    by_node = np.argsort(problem.column_node, kind="stable")
    places = np.arange(cost.size) + problem.column_node[by_node] + 1
    norms = sp.csc_array((-np.ones(cost.size), (places, by_node)))
    limits = np.zeros(norms.shape[0])
    limits[np.cumsum(sizes + 1) - sizes - 1] = 0.9 * np.abs(treekkt.solve(problem).x).max()
    cones += [clarabel.SecondOrderConeT(size + 1) for size in sizes]
    return P, cost, sp.csc_matrix(sp.vstack([A, norms])), np.r_[b, limits], cones


def _programs():
    for name, form in IN_CLARABEL:
        yield f"{name}, {form}", clarabel_arguments(treekkt.build_equivalent(load(name), form))


def _clarabel_row(name, program, ours):
    runs = [], []
    while not runs[0] or (len(runs[0]) < choose(3, 1) and runs[0][0][1] < 3):
        runs[0].append(run_clarabel(program, max_threads=1))
        runs[1].append(run_clarabel(program, **ours))
    (usual, slow), (solution, fast) = (min(side, key=lambda run: run[1]) for side in runs)
    marks = {"Solved": "", "AlmostSolved": "*"}
    iterations = (f"{one.iterations}{marks.get(str(one.status), ' (failed)')}" for one in (usual, solution))
    difference = f"{abs(solution.obj_val - usual.obj_val) / abs(usual.obj_val):.0e}"
    cells = f"{sum(program[2].shape):,}", *iterations, difference, f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}"
    return [name, *cells], slow / fast


def clarabel():
    ours = treekkt.clarabel_options()
    run_clarabel(cone_program([6, 6, 6] if not QUICK else [3, 3]), **ours)  # This loads the kernels.
    rows, gains = zip(*(_clarabel_row(name, program, ours) for name, program in _programs()), strict=True)
    cones, _ = _clarabel_row("portfolio with second-order cones", cone_program(choose([10, 10, 20], [3, 3])), ours)
    header = ["problem", "indices", "iterations: alone", "treekkt", "optima differ by", "seconds: alone", "treekkt"]
    table("clarabel", [*header, "gain"], [*rows, *summary_rows([*[None] * 6, gains], min, digits=1), cones])
    for problem_set, names in (("smps", _COMPACT + _EXPANDED), ("planning", _HEAVY)):
        chosen = [gain for (name, _), gain in zip(IN_CLARABEL, gains, strict=True) if name in names]
        headline(f"clarabel-{problem_set}", choose(chosen, gains), min)


def clarabel_on_hard():
    ours = treekkt.clarabel_options()
    problems = {"portfolio": load("portfolio:3x3")} if QUICK else dict(public.problems("hard"))
    solved = set(), set()
    for name, problem in problems.items():
        program = clarabel_arguments(treekkt.build_equivalent(problem))
        for names, settings in zip(solved, ({"max_threads": 1}, ours), strict=True):
            if str(run_clarabel(program, **settings)[0].status) in ("Solved", "PrimalInfeasible", "DualInfeasible"):
                names.add(name)
    lost = ", ".join(sorted(solved[0] - solved[1])) or "none"
    counts = f"{len(solved[0])} of {len(problems)} alone and {len(solved[1])} with treekkt"
    quote("clarabel-hard", f"{counts}; of those that it settles alone, it loses {lost}")


def in_ecos(name, form):
    """Return the seconds of ECOS, set-up included. This and the next two run under `treekkt run`."""
    import ecos

    lp = treekkt.build_equivalent(load(name), form)
    A, b, equal = conic_form(lp)
    sizes = {"l": b.size - equal, "q": []}
    return timed(ecos.solve, lp.cost, A[equal:], b[equal:], sizes, A[:equal], b[:equal], verbose=False)[1]


def in_ipopt(name, form):
    """Return the seconds of the first twenty iterations with MUMPS."""
    from inside_ipopt import run_linear

    return run_linear(treekkt.build_equivalent(load(name), form), {"mumps_pivot_order": 5, "max_iter": 20})[2]


def in_cholmod(name, form):
    """Return the seconds to analyse the KKT matrix, and to factor it thirty times."""
    from sksparse.cholmod import analyze

    matrix = sp.csc_matrix(treekkt.build_kkt(load(name), form).matrix)
    factor, seconds = timed(analyze, matrix, mode="simplicial", ordering_method="amd")
    return seconds + sum(timed(factor.cholesky_inplace, matrix)[1] for _ in range(30))


def _under_run(options, command):
    """Return a command's output, and the entries of its largest L."""
    words = [sys.executable, "-m", "treekkt", "run", *options, "--", *map(str, command)]
    run = subprocess.run(words, capture_output=True, text=True, check=True)
    return run.stdout, max(int(count.replace(",", "")) for count in re.findall(r"nnz\(L\) ([\d,]+),", run.stderr))


def _python_host(function):
    def run(name, form, options):
        call = json.dumps([function.__name__, name, form])
        output, entries = _under_run(options, [sys.executable, __file__, "--data", ARGUMENTS.data, "--child", call])
        return entries, float(output.split()[-1])

    return run


def _glpk(name, form, options):
    with tempfile.TemporaryDirectory() as folder:
        treekkt.write_mps(load(name), model := Path(folder, "model.mps"), form)
        model.write_text(re.sub(r"OBJSENSE\s+\w+\n", "", model.read_text()))
        output, entries = _under_run(options, ["glpsol", "--freemps", model, "--interior"])
    return entries, max(float(re.search(r"Time used: +(\S+)", output)[1]), 0.1)  # It prints tenths of a second.


def orderings():
    if sys.platform != "linux" or not shutil.which("glpsol"):
        raise MissingDataError("this needs Linux, and GLPK's glpsol")
    hosts = {"GLPK": _glpk, "ECOS": _python_host(in_ecos), "CHOLMOD": _python_host(in_cholmod)}
    hosts["Ipopt's MUMPS"] = _python_host(in_ipopt)
    rows = []
    for host, run in choose(hosts, {"GLPK": _glpk}).items():
        for name, form in WITH_ORDERINGS:
            (entries, seconds), *ours = (run(name, form, options) for options in _ORDERINGS)
            cells = [cell for fill, time in ours for cell in (f"{fill / entries:.2f}", f"{seconds / time:.2f}")]
            rows.append([host, f"{name}, {form}", f"{entries:,}", f"{seconds:.2f}", *cells])
    header = ["host", "problem", "its own L", "its seconds", "`--factorizations 30`: L", "gain", "default: L", "gain"]
    table("hosts", header, rows)


if __name__ == "__main__":
    main(clarabel, clarabel_on_hard, orderings)
