"""Factoring and solving beside QDLDL, CHOLMOD, MKL PARDISO and MUMPS, with equal threads and equal repeats."""

import os
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import public
import treekkt
from control_problems import control_problems
from factor_peers import PEERS, Ours, require_solved, warm_up
from harness import QUICK, choose, in_turns, load, main, summary_rows, table, timed

COMPACT = choose(["sgpf5y-6", "pltexpa-5-6", "watc-10-256", "fxm-3-16", "stormg2-125"], ["portfolio:4x4x4"])
OTHER_SIZES = choose(["stocfor3", "stormg2-1000"], ["portfolio:3x3"])
EXPANDED = choose(["portfolio:4x4x4x4x4", "fxm-4-6", "watc-10-256"], ["portfolio:4x4"])
FOREIGN = ["farmer", "aircond", "pypsa"]
# A peer whose first factorization takes longer than this has no further turns; it cannot be the fastest.
_SLOW_SECONDS = 3
_COLUMNS = 32


def _race(kkt, threads, with_start=False, with_blocks=False):
    """The seconds by work and code. The start includes the ordering, and a block is many right-hand sides."""
    codes = {"treekkt": Ours(kkt, threads)} | {name: make(kkt.matrix) for name, make in PEERS.items()}
    b, once = np.random.default_rng(0).normal(size=kkt.matrix.shape[0]), {}
    with threadpool_limits(threads):
        for name, code in codes.items():
            code.analyse()
            once["refactor", name], once["solve", name] = timed(code.refactor)[1], timed(code.solve, b)[1]
            require_solved(kkt.matrix, code, b)
        quick = {name: code for name, code in codes.items() if once["refactor", name] < _SLOW_SECONDS}
        solves = {("solve", name): partial(code.solve, b) for name, code in codes.items()}
        seconds = once | in_turns({("refactor", name): code.refactor for name, code in quick.items()}, turns=3)
        seconds |= in_turns(solves)
        if with_blocks:
            # Each gets the layout that suits it best. We also get the other.
            by_rows = np.random.default_rng(1).normal(size=(b.size, _COLUMNS))
            by_columns = np.asfortranarray(by_rows)
            require_solved(kkt.matrix, codes["treekkt"], by_rows)
            blocks = {("block", name): partial(codes[name].solve, by_columns) for name in codes if "CHOLMOD" in name}
            blocks["block", "treekkt"] = partial(codes["treekkt"].solve, by_rows)
            blocks["block by columns", "treekkt"] = partial(codes["treekkt"].solve, by_columns)
            seconds |= in_turns(blocks, turns=3, calls=2)
        if with_start:
            starts = {("start", name): codes[name].analyse for name in ("treekkt", "QDLDL")}
            starts["bare start", "treekkt"] = partial(treekkt.factorize, kkt.matrix, threads=threads)
            seconds |= in_turns(starts, turns=3, calls=1)
    return seconds


def _gain(seconds, work, against=None):
    """Over the fastest peer at the same work, or at that named."""
    return min(seconds.get((against or work, peer), np.inf) for peer in PEERS) / seconds[work, "treekkt"]


def _gains(seconds):
    return [_gain(seconds, "refactor"), _gain(seconds, "solve")]


def _gain_table(title, header, gains):
    columns = list(zip(*gains.values(), strict=True))
    rows = [[name, *(f"{gain:.1f}" for gain in row)] for name, row in gains.items()]
    table(title, ["instance", *header], rows + summary_rows(columns, min, digits=1))


_HEADER = ["refactor", "solve, `refine=0`"]
_HEADER_WITH_START = [*_HEADER, "`factorize`"]
_FULL_HEADER = [*_HEADER_WITH_START, "without labels", f"{_COLUMNS} right-hand sides", "stored by columns"]


def _full_gains(seconds):
    blocks = _gain(seconds, "block"), _gain(seconds, "block by columns", "block")
    return [*_gains(seconds), _gain(seconds, "start"), _gain(seconds, "bare start", "start"), *blocks]


def one_thread():
    warm_up()
    races = {name: _race(treekkt.build_kkt(load(name)), 1, with_start=True, with_blocks=True) for name in COMPACT}
    gains = {name: _full_gains(race) for name, race in races.items()}
    _gain_table("speed-one-thread", _FULL_HEADER, gains)
    for work, digits in (("refactor", 1), ("solve", 2)):
        codes = ["treekkt", *PEERS]
        rows = [[name, *(f"{1e3 * race[work, code]:.{digits}f}" for code in codes)] for name, race in races.items()]
        table(f"speed-{work}", ["instance", *codes], rows)


def other_matrices():
    warm_up()
    matrices = [(name, "compact") for name in OTHER_SIZES] + [(name, "expanded") for name in EXPANDED]
    gains = {f"{name}, {form}": _gains(_race(treekkt.build_kkt(load(name), form), 1)) for name, form in matrices}
    _gain_table("speed-other", _HEADER, gains)


def _with_start(title, problems):
    warm_up()
    races = {name: _race(treekkt.build_kkt(problem), 1, with_start=True) for name, problem in problems}
    gains = {name: [*_gains(race), _gain(race, "start")] for name, race in races.items()}
    _gain_table(title, _HEADER_WITH_START, gains)


def today():
    models = control_problems() if QUICK else public.problems("today")
    _with_start("speed-today", models)


def planning():
    _with_start("speed-planning", public.planning())


def control():
    _with_start("speed-control", control_problems())


def foreign():
    models = ((name, public.read("foreign", f"{name}.mps.gz")) for name in FOREIGN)
    _with_start("speed-foreign", choose(models, control_problems()))


def all_threads():
    warm_up()
    gains = {name: _gains(_race(treekkt.build_kkt(load(name)), os.cpu_count())) for name in COMPACT}
    _gain_table("speed-all-threads", _HEADER, gains)


if __name__ == "__main__":
    main(one_thread, planning, today, control, other_matrices, foreign, all_threads)
