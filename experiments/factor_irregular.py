"""Factoring and solving where little repeats, beside QDLDL and simplicial CHOLMOD on one thread."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import public
import treekkt
from factor_peers import Cholmod, Ours, Qdldl, require_solved, warm_up
from harness import QUICK, choose, in_turns, load, main, summary_rows, table

THINNED = choose(["sgpf5y-6", "pltexpa-5-6", "watc-10-256", "fxm-3-16", "stormg2-125"], ["portfolio:4x4x4"])
CHAINS = ["qp/LISWET1.mat", "qp/POWELL20.mat", "qp/STADAT3.mat", "qp/UBH1.mat"]
SMALL = ["netlib/adlittle.mps.gz", "netlib/agg.mps.gz", "netlib/bnl1.mps.gz"]
_SMALLEST = 5000
_WORKS = ["refactor", "solve, `refine=0`", "solve, default", "`factorize(K)`"]


def _read(folder, name):
    title = name.removeprefix("netlib/").removeprefix("qp/").split(".")[0]
    return title, treekkt.build_kkt(public.read(folder, name)).matrix


def _matrices():
    """Of several with one pattern, the first stands for all."""
    seen = set()
    for folder in choose(("today", "hard"), ()):
        for name, matrix in (_read(folder, name) for name in public.expected(folder)):
            if matrix.shape[0] > _SMALLEST and (pattern := hash(matrix.indices.tobytes())) not in seen:
                seen.add(pattern)
                yield name, matrix
    for name in THINNED:
        yield f"{name}, thinned", public.thinned(treekkt.build_kkt(load(name)).matrix)


def _race(matrix, calls=3):
    """Our gain at each of the works, and our seconds to refactor and to solve with the entries of L."""
    ours, peers = Ours(matrix, 1), [Qdldl(matrix), Cholmod(matrix, "amd")]
    b = np.random.default_rng(0).normal(size=matrix.shape[0])
    codes = dict(enumerate([ours, *peers]))
    with threadpool_limits(1):
        starts = in_turns({"ours": ours.analyse, "QDLDL": peers[0].analyse}, turns=5, calls=1)
        peers[1].analyse()
        refactor = in_turns({at: code.refactor for at, code in codes.items()}, calls=calls)
        for code in codes.values():
            require_solved(matrix, code, b)
        solves = {at: partial(code.solve, b) for at, code in codes.items()}
        solve = in_turns(solves | {"default": partial(ours.factor.solve, b)}, calls=calls)
    their_refactor, their_solve = (min(seconds[1], seconds[2]) for seconds in (refactor, solve))
    gains = their_refactor / refactor[0], their_solve / solve[0], their_solve / solve["default"]
    return [*gains, starts["QDLDL"] / starts["ours"]], refactor[0], solve[0], ours.factor


def irregular():
    warm_up()
    large, gains, rows = np.ones(choose(30_000_000, 1000)), {}, []
    with threadpool_limits(1):
        rate = large.nbytes / in_turns({"read": partial(np.dot, large, large)})["read"]
    for name, matrix in _matrices():
        gains[name], refactor, solve, factor = _race(matrix)
        # The least traffic: read the matrix, and write L and D; read those twice with their rows, read b and write x.
        size, stored = matrix.shape[0], factor.nnz + matrix.shape[0]
        bounds = refactor * rate / (12 * matrix.nnz + 8 * stored), solve * rate / (16 * stored + 16 * size)
        cells = [f"{gain:.2f}" for gain in gains[name]]
        cells[2] += "*" * factor.refinement_steps
        rows.append([name, f"{size:,}", *cells, *(f"{bound:.1f}" for bound in bounds)])
    rows += summary_rows([None, *zip(*gains.values(), strict=True), None, None], min)
    header = ["matrix", "indices", *_WORKS, "over the memory bound: refactor", "solve"]
    table("speed-irregular", header, rows)


def chains():
    warm_up()
    rows = []
    for name, matrix in [_read("hard", name) for name in CHAINS] if not QUICK else _matrices():
        b, works = np.ones(matrix.shape[0]), {}
        whole, cut = (
            treekkt.analyze(matrix, threads=1, factorizations=count).factorize(matrix) for count in (None, 1000)
        )
        for factor in (whole, cut):
            works |= {
                ("refactor", factor): partial(factor.refactor, matrix),
                ("solve", factor): partial(factor.solve, b, refine=0),
            }
        seconds = in_turns(works, turns=10)
        ratios = cut.nnz / whole.nnz, *(seconds[work, whole] / seconds[work, cut] for work in ("refactor", "solve"))
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    table("speed-chains", ["matrix", "fill, cut over whole", "gain: refactor", "solve, `refine=0`"], rows)


def small():
    warm_up()
    rows = []
    for name, matrix in [_read("hard", name) for name in SMALL] if not QUICK else _matrices():
        rows.append([name, f"{matrix.shape[0]:,}", *(f"{gain:.2f}" for gain in _race(matrix, calls=50)[0])])
    table("speed-small", ["matrix", "indices", *_WORKS], rows)


if __name__ == "__main__":
    main(irregular, chains, small)
