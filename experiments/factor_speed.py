"""Factoring and solving beside QDLDL, CHOLMOD, MKL PARDISO and MUMPS, with equal threads and equal repeats."""

import os
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import public
import treekkt
from factor_peers import Cholmod, Mumps, Ours, Pardiso, Qdldl, require_solved, warm_up
from harness import choose, geometric_mean, headline, in_turns, load, machine, main, table, timed

COMPACT = choose(["sgpf5y-6", "pltexpa-5-6", "watc-10-256", "fxm-3-16", "stormg2-125"], ["portfolio:4x4x4"])
OTHER_SIZES = choose(["stocfor3", "stormg2-1000"], ["portfolio:3x3"])
EXPANDED = choose(["portfolio:4x4x4x4x4", "fxm-4-6", "watc-10-256"], ["portfolio:4x4"])
FOREIGN = ["farmer", "aircond", "pypsa"]
PEERS = {
    "QDLDL": Qdldl,
    "CHOLMOD AMD": partial(Cholmod, method="amd"),
    "CHOLMOD METIS": partial(Cholmod, method="metis"),
    "PARDISO": Pardiso,
    "MUMPS": Mumps,
}
# A peer whose first factorization takes longer than this has no further turns; it cannot be the fastest.
_SLOW_SECONDS = 3
_COLUMNS = 32


def _race(kkt, threads, in_full=False):
    """The seconds by work and code. `in_full` adds many right-hand sides, and starting from nothing."""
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
        seconds |= in_turns(solves | {("default", "treekkt"): partial(codes["treekkt"].factor.solve, b)})
        if in_full:
            # Each gets the layout that suits it best. We also get the other.
            by_rows = np.random.default_rng(1).normal(size=(b.size, _COLUMNS))
            by_columns = np.asfortranarray(by_rows)
            require_solved(kkt.matrix, codes["treekkt"], by_rows)
            blocks = {("block", name): partial(codes[name].solve, by_columns) for name in codes if "CHOLMOD" in name}
            blocks["block", "treekkt"] = partial(codes["treekkt"].solve, by_rows)
            blocks["block by columns", "treekkt"] = partial(codes["treekkt"].solve, by_columns)
            starts = {("start", name): codes[name].analyse for name in ("treekkt", "QDLDL")}
            starts["bare start", "treekkt"] = partial(treekkt.factorize, kkt.matrix, threads=threads)
            seconds |= in_turns(blocks, turns=3, calls=2) | in_turns(starts, turns=3, calls=1)
    return seconds


def _gain(seconds, work, against=None):
    """Over the fastest peer at the same work, or at that named."""
    return min(seconds.get((against or work, peer), np.inf) for peer in PEERS) / seconds[work, "treekkt"]


def _gains(seconds):
    return [_gain(seconds, "refactor"), _gain(seconds, "solve"), _gain(seconds, "default", "solve")]


def _gain_table(title, header, gains):
    """Returns the geometric means."""
    means = [geometric_mean(column) for column in zip(*gains.values(), strict=True)]
    rows = [[name, *(f"{gain:.1f}" for gain in row)] for name, row in gains.items()]
    rows.append(["**geometric mean**", *(f"**{mean:.1f}**" for mean in means)])
    table(title, ["instance", *header], rows, f"Machine: {machine()}.")
    return means


_HEADER = ["refactor", "solve, `refine=0`", "solve, default"]
_FULL_HEADER = [*_HEADER, f"{_COLUMNS} right-hand sides", "stored by columns", "`factorize(kkt)`", "without labels"]


def _full_gains(seconds):
    blocks = _gain(seconds, "block"), _gain(seconds, "block by columns", "block")
    return [*_gains(seconds), *blocks, _gain(seconds, "start"), _gain(seconds, "bare start", "start")]


def one_thread():
    warm_up()
    races = {name: _race(treekkt.build_kkt(load(name)), 1, in_full=True) for name in COMPACT}
    means = _gain_table("speed-one-thread", _FULL_HEADER, {name: _full_gains(race) for name, race in races.items()})
    for name, mean in zip(("refactor", "plain-solve", "default-solve", "block-solve"), means, strict=False):
        headline(name, f"{mean:.1f} times as fast")
    headline("factorize", f"{means[-2]:.1f} times as fast; {means[-1]:.1f} without labels")
    for work, digits in (("refactor", 1), ("solve", 2)):
        codes = ["treekkt", *PEERS]
        rows = [[name, *(f"{1e3 * race[work, code]:.{digits}f}" for code in codes)] for name, race in races.items()]
        table(f"speed-{work}", ["instance", *codes], rows)


def other_matrices():
    warm_up()
    matrices = [(name, "compact") for name in OTHER_SIZES] + [(name, "expanded") for name in EXPANDED]
    gains = {f"{name}, {form}": _gains(_race(treekkt.build_kkt(load(name), form), 1)) for name, form in matrices}
    _gain_table("speed-other", _HEADER, gains)


def foreign():
    warm_up()
    problems = choose(lambda: {name: public.read("foreign", f"{name}.mps.gz") for name in FOREIGN}, dict)()
    races = {
        name: _race(treekkt.build_kkt(one), 1, True) for name, one in (problems or {"-": load(COMPACT[0])}).items()
    }
    on_qdldl = {name: race["refactor", "QDLDL"] / race["refactor", "treekkt"] for name, race in races.items()}
    gains = {name: [on_qdldl[name], *_gains(race), _gain(race, "start")] for name, race in races.items()}
    _gain_table("speed-foreign", ["refactor, over QDLDL", *_HEADER, "`factorize(kkt)`"], gains)


def all_threads():
    warm_up()
    gains = {name: _gains(_race(treekkt.build_kkt(load(name)), os.cpu_count())) for name in COMPACT}
    _gain_table("speed-all-threads", _HEADER, gains)


if __name__ == "__main__":
    main(one_thread, other_matrices, foreign, all_threads)
