"""The interior-point method beside HiGHS, Clarabel and PIQP. Every run has its own process."""

import math
import os

import public
import solver_peers
from harness import ChildError, choose, headline, in_child, load, main, summary_rows, table
from solver_peers import PEERS, Answer
from treekkt.public_problems.catalogue import references

CAP = 150
# A peer cannot be the fastest once it has taken so many times as long as another, and is stopped after these seconds.
_HOPELESS, _LEAST_ALLOWED = 2, 10
# Runs below so many seconds are repeated, in turns.
_SHORT, _REPEATS = 20, choose(3, 1)
# The optimum, and the relative error that counts as right: from HiGHS at tight tolerances, or the POSTS table (2e-5).
OPTIMA = {
    "pltexpa-4-6": (-19.599417382, 1e-6),
    "pltexpa-3-16": (-14.26745774, 1e-6),
    "fxm-3-16": (18438.995076, 1e-6),
    "sgpf5y-5": (-5201.19695, 1e-6),
    "watc-10-256": (-1841.2986232, 1e-6),
    "stormg2-125": (15512091.185, 1e-6),
    "sgpf5y-6": (-6484.4655395, 1e-6),
    "pltexpa-5-6": (-23.214071329, 1e-6),
    "fxm-4-16": (18438.891, 2e-5),
    "pltexpa-4-16": (-18.849337, 2e-5),
    "stormg2-1000": (15802589.698, 2e-5),
    "pltexpa-6-6": (-28.134408, 2e-5),
}
# Two grids of PyPSA's with heavy fill.
_GRIDS = ["wider/pypsa-eur20.mps.gz", "wider/pypsa-fr50.mps.gz"]


def run(solver, name, allowed, threads, attempt):
    function, settings = PEERS.get(solver, (solver_peers.ours, [{}]))
    problem = public.read(*name.split("/")) if "/" in name else load(name)
    return function(problem, allowed, threads, **settings[attempt])


def _attempt(solver, name, allowed, threads, attempt, reference):
    """The seconds, which are infinite unless the answer is right, and else what has happened."""
    try:
        found = in_child(run, solver, name, allowed, threads, attempt, timeout=allowed + 8)
    except ChildError:
        return math.inf, "crashed"
    if found is None or (answer := Answer(*found)).seconds >= allowed:
        return math.inf, f"over {allowed:.0f}"
    optimum, tolerance = reference
    if not answer.is_solved or abs(answer.objective / optimum - 1) > tolerance:
        return math.inf, "wrong" if answer.is_solved else "failed"
    return answer.seconds, ""


def _race(name, reference, threads):
    """For each solver its seconds, or what went wrong; and the peers that have needed other settings."""
    seconds, faults, attempts = {}, {}, {}
    for solver, (_, settings) in PEERS.items():
        allowed = min(CAP, max(_LEAST_ALLOWED, _HOPELESS * min(seconds.values(), default=CAP)))
        for attempts[solver] in range(len(settings)):
            seconds[solver], faults[solver] = _attempt(solver, name, allowed, threads, attempts[solver], reference)
            if faults[solver] not in ("wrong", "failed"):
                break
    best = min(seconds.values())
    contenders = [solver for solver in PEERS if seconds[solver] < _HOPELESS * best]
    seconds["treekkt"], faults["treekkt"] = _attempt("treekkt", name, CAP, threads, 0, reference)
    assert not faults["treekkt"], f"{name}: {faults['treekkt']}"
    for solver in [*contenders, "treekkt"] * (_REPEATS - 1 if best < _SHORT else 0):
        seconds[solver] = min(
            seconds[solver], _attempt(solver, name, CAP, threads, attempts.get(solver, 0), reference)[0]
        )
    cells = [faults[one] or f"{seconds[one]:.2f}" + "†" * bool(attempts.get(one)) for one in ("treekkt", *PEERS)]
    return cells, min(seconds[solver] for solver in PEERS) / seconds["treekkt"]


def _compare(title, names, threads, optima=OPTIMA):
    small = "portfolio:4x4"
    known = choose(optima, {small: (solver_peers.highs(load(small), CAP, 1, solver="simplex").objective, 1e-6)})
    rows, gains = [], []
    for name in choose(names, [small]):
        cells, gain = _race(name, known[name], threads)
        gains += [gain] * (gain < math.inf)
        rows.append(
            [name.split("/")[-1].split(".")[0], *cells, f"{gain:.1f}" if gain < math.inf else "no peer finishes"]
        )
        print(*rows[-1], sep=" | ", flush=True)
    rows += summary_rows([*[None] * (1 + len(PEERS)), gains], min, digits=1)
    table(title, ["instance", "treekkt", *PEERS, "gain"], rows)
    return gains


def one_thread():
    headline("whole-solve-smps", _compare("solvers", OPTIMA, 1), min)


def _optima(folder):
    facts = choose(lambda: public.expected(folder), dict)()
    return {f"{folder}/{name}": (facts[name]["objective"], 1e-6) for name in facts}


def planning():
    def optimum(name, facts):
        """A sample depends on NumPy's generator, so its optimum is found anew."""
        tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        return (
            facts.get("objective") or solver_peers.highs(load(name), 10 * CAP, 1, solver="simplex", **tight).objective
        )

    optima = {name: (optimum(name, facts), 1e-6) for name, facts in choose(references("planning"), {}).items()}
    headline("whole-solve-planning", _compare("solvers-planning", optima, 1, optima), min)


def today():
    optima = _optima("today")
    _compare("solvers-today", optima, 1, optima)


def grids():
    _compare("solvers-grids", _GRIDS, 1, _optima("wider"))


def all_threads():
    _compare("solvers-all-threads", list(OPTIMA)[:8], os.cpu_count())


if __name__ == "__main__":
    main(one_thread, planning, today, grids, all_threads)
