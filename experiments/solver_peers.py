"""The solvers behind one interface: ``solver(problem, seconds allowed, **settings)`` gives an `Answer`."""

import importlib.machinery
import importlib.util
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import treekkt
from harness import load, memory, reset_peak_memory, timed
from treekkt.decomposition.lp import LinearProgram


class Answer(NamedTuple):
    is_solved: bool
    objective: float
    seconds: float
    memory: int  # The rise of the peak resident size in bytes, from when the solver has its input.


def measured(work, *arguments, **options):
    """Return the result of a call, its seconds, and the rise of the peak memory."""
    before = reset_peak_memory()
    return *timed(work, *arguments, **options), memory("VmHWM") - before


def ours(problem, allowed, threads):
    treekkt.solve(load("portfolio:8x8x8x4"), threads=threads)  # Loads the kernels, as importing does for a peer.
    result, *cost = measured(treekkt.solve, problem, threads=threads, time_limit=allowed)
    return Answer(result.status == "optimal", result.objective, *cost)


def highs(problem, allowed, threads, **settings):
    lp = treekkt.build_equivalent(problem)
    solver = LinearProgram(0, lp.matrix, lp.cost, (lp.lower, lp.upper), (lp.row_lower, lp.row_upper)).highs
    solver.resetOptions()
    solver.silent()
    for option, value in {"run_crossover": "off", "threads": threads, "time_limit": float(allowed), **settings}.items():
        assert solver.setOptionValue(option, value).name == "kOk", f"HiGHS refuses {option} = {value}"
    _, *cost = measured(solver.run)
    is_solved = solver.getModelStatus().name == "kOptimal"
    # Without highspy-extras of its own version, HiGHS would run another method in place of HiPO.
    assert settings["solver"] == "simplex" or not is_solved or solver.getInfo().simplex_iteration_count <= 0
    return Answer(is_solved, lp.sense * (solver.getObjectiveValue() + lp.offset), *cost)


def conic_form(lp):
    """Return A and b of ``A x + s = b``, and the number of equalities, which come first. The other s are >= 0."""
    rows = sp.vstack([lp.matrix, sp.eye_array(lp.cost.size)], format="csr")
    lower, upper = np.r_[lp.row_lower, lp.lower], np.r_[lp.row_upper, lp.upper]
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    A = sp.csc_matrix(sp.vstack([rows[equal], rows[above], -rows[below]]))
    return A, np.r_[upper[equal], upper[above], -lower[below]], int(equal.sum())


def clarabel_arguments(lp):
    import clarabel

    A, b, equalities = conic_form(lp)
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(b.size - equalities)]
    return sp.csc_matrix(sp.triu(lp.hessian)), lp.cost, A, b, cones


def run_clarabel(arguments, **chosen):
    """Return Clarabel's solution and its seconds, set-up included."""
    import clarabel

    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **chosen}.items():
        setattr(settings, name, value)
    return timed(lambda: clarabel.DefaultSolver(*arguments, settings).solve())


def clarabel(problem, allowed, threads, **chosen):
    lp = treekkt.build_equivalent(problem)
    arguments = clarabel_arguments(lp)
    (solution, seconds), _, rise = measured(run_clarabel, arguments, time_limit=allowed, max_threads=threads, **chosen)
    return Answer("Solved" in str(solution.status), lp.sense * (solution.obj_val + lp.offset), seconds, rise)


def _piqp_build(name):
    """The package picks a build by the processor. They round differently, and one may fail where another is right."""
    package = importlib.util.find_spec("piqp").submodule_search_locations
    if spec := name and importlib.machinery.PathFinder.find_spec(f"piqp_python_{name}", package):
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return module
    return importlib.import_module("piqp")


def piqp(problem, _allowed, _threads, build=None, **settings):
    piqp = _piqp_build(build)
    lp, solver = treekkt.build_equivalent(problem), piqp.SparseSolver()
    for name, value in settings.items():
        setattr(solver.settings, name, value)
    equal = lp.row_lower == lp.row_upper
    P, A, G = map(sp.csc_matrix, (lp.hessian, lp.matrix[equal], lp.matrix[~equal]))
    data = P, lp.cost, A, lp.row_lower[equal], G, lp.row_lower[~equal], lp.row_upper[~equal], lp.lower, lp.upper
    status, *cost = measured(lambda: solver.setup(*data) or solver.solve())
    return Answer(status == piqp.PIQP_SOLVED, lp.sense * (solver.result.info.primal_obj + lp.offset), *cost)


def _highs_settings(solver):
    return [{"solver": solver}, {"solver": solver, "dual_feasibility_tolerance": 1e-10}]


_TIGHT_CLARABEL = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-12)
_CAREFUL_PIQP = {"preconditioner_scale_cost": True, "iterative_refinement_always_enabled": True}
# Each peer with its default settings, and with those to try if these are not right.
PEERS = {
    "HiGHS simplex": (highs, _highs_settings("simplex")),
    "PIQP": (piqp, [{}, _CAREFUL_PIQP, {"build": "avx2"}]),
    "HiGHS HiPO": (highs, _highs_settings("hipo")),
    "HiGHS IPX": (highs, _highs_settings("ipx")),
    "Clarabel": (clarabel, [{}, _TIGHT_CLARABEL]),
}
