"""Factoring and solving on the early, middle and last iterates of our interior-point method, beside the peers."""

import math
import tempfile
from functools import partial

import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import public
import treekkt
from control_problems import control_problems
from factor_peers import PEERS, Mumps, Ours, Pardiso, warm_up
from harness import QUICK, choose, headline, in_turns, load, main, summary_rows, table, timed
from treekkt.factor.backward_error import backward_error
from treekkt.formats.matrices.recording import read_recording

SMPS = choose(["sgpf5y-6", "pltexpa-5-6", "watc-10-256", "fxm-3-16", "stormg2-125"], ["portfolio:4x4x4"])
_ERROR, _MOST_STEPS = 1e-10, 10
# A peer that refinement cannot bring to the error gets another try with its pivoting and scaling.
_CAREFUL = {"PARDISO": partial(Pardiso, careful=True), "MUMPS": partial(Mumps, careful=True)}
# A peer whose first factorization takes longer than this has no further turns; it cannot be the fastest.
_SLOW_SECONDS = 3


def iterates(problem):
    """Return the first, the middle and the last matrix of a solve without presolve, each with its last right side."""
    with tempfile.TemporaryDirectory() as folder:
        with treekkt.recording(folder, limit=math.inf):
            assert treekkt.solve(problem, presolve=False).status == "optimal"
        by_iteration = {one.iteration: one for one in read_recording(folder) if one.iteration >= 0}
        recorded = list(by_iteration.values())
        chosen = recorded[0], recorded[len(recorded) // 2], recorded[-1]
        return [(one.matrix(), one.right_hand_sides()[-1]) for one in chosen]


def _refined(code, by_rows, b, steps):
    x = code.solve(b)
    for _ in range(steps):
        x = x + code.solve(b - by_rows @ x)
    return x


def _ready_peer(makers, matrix, by_rows, b):
    """Return a factored peer, its seconds to factor, and a solve with just the steps that it needs, or None."""
    for make in makers:
        code = make(matrix)
        try:
            code.analyse()
            seconds = timed(code.refactor)[1]
        except Exception:  # Each peer has errors of its own for a zero pivot.
            continue
        x = code.solve(b)
        for steps in range(_MOST_STEPS + 1):
            if backward_error(by_rows, x, b) <= _ERROR:
                return code, seconds, partial(_refined, code, by_rows, b, steps)
            x = x + code.solve(b - by_rows @ x)
    return None


def _race(kkt, b):
    """Return our gains to refactor, to solve, for both together and for our default solve; and what was needed."""
    by_rows, ours = sp.csr_array(kkt.matrix), Ours(kkt, threads=1)
    ours.analyse()
    solve = partial(ours.factor.solve, b, tolerance=_ERROR)
    assert backward_error(by_rows, solve(), b) <= _ERROR
    steps = f"{ours.factor.refinement_steps}" + "*" * (ours.factor._remedies.level > 0)

    makers = {name: filter(None, (make, _CAREFUL.get(name))) for name, make in PEERS.items()}
    peers = {name: peer for name in PEERS if (peer := _ready_peer(makers[name], kkt.matrix, by_rows, b))}
    failed = ", ".join(name for name in PEERS if name not in peers)
    if not peers:
        return (math.nan,) * 4, steps, "all"
    solves = {name: refined for name, (_, _, refined) in peers.items()}
    solving = in_turns(solves | {"ours": solve, "default": partial(ours.factor.solve, b)})
    quick = {name: code.refactor for name, (code, seconds, _) in peers.items() if seconds < _SLOW_SECONDS}
    factoring = {name: seconds for name, (_, seconds, _) in peers.items()}
    # Any pivoting is done within the first solve, so that pair is timed as one.
    factoring |= in_turns(quick | {"ours": ours.refactor, "pair": lambda: (ours.refactor(), solve())}, turns=3)

    best_solve, best_factor = (min(seconds[name] for name in peers) for seconds in (solving, factoring))
    best_pair = min(solving[name] + factoring[name] for name in peers)
    gains = best_factor / factoring["ours"], best_solve / solving["ours"], best_pair / factoring["pair"]
    return (*gains, best_solve / solving["default"]), steps, failed


def _iterate_table(problem_set, problems):
    warm_up()
    gains, notes = {}, {}
    for name, problem in problems:
        with threadpool_limits(1):
            early, middle, last = (_race(kkt, b) for kkt, b in iterates(problem))
        refactor, solve, pair, default = last[0]
        gains[name] = early[0][1], middle[0][1], solve, default, refactor, pair
        notes[name] = ", ".join(race[1] for race in (early, middle, last)), last[2]
    columns = [[gain for gain in column if not math.isnan(gain)] for column in zip(*gains.values(), strict=True)]
    rows = [[name, *(f"{gain:.1f}".replace("nan", "-") for gain in gains[name]), *notes[name]] for name in gains]
    header = ["instance", "solve: early", "middle", "last", "last, default tolerance", "refactor", "refactor and solve"]
    header += ["our steps", "peers that miss the last"]
    table(f"iterates-{problem_set}", header, rows + summary_rows([*columns, None, None], min, digits=1))
    headline(f"last-iterate-{problem_set}", columns[5], min)


def smps():
    _iterate_table("smps", ((name, load(name)) for name in SMPS))


def planning():
    _iterate_table("planning", control_problems() if QUICK else public.planning())


def control():
    _iterate_table("control", control_problems())


if __name__ == "__main__":
    main(smps, planning, control)
