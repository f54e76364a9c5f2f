"""How far the factorization is from the machine's limits: bandwidth, arithmetic, cores and memory."""

import ctypes
import os
import re
import subprocess
import sys
from functools import partial

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

import public
import treekkt
from factor_peers import Ours, Qdldl, warm_up
from harness import QUICK, choose, fastest, in_child, in_turns, load, main, memory, reset_peak_memory, table, timed
from treekkt.factor.supernodal.batch_factor import _subtract_updates
from treekkt.factor.supernodal.layout import BatchUpdate
from treekkt.runtime.compiler import build
from treekkt.runtime.kernel_types import Int32s, Records, Vectors
from treekkt.runtime.kernels import kernel

COMPACT = choose(["sgpf5y-6", "pltexpa-5-6", "watc-10-256", "fxm-3-16", "stormg2-125"], ["portfolio:4x4x4"])

_COLUMNS = 32
_RATES = ["refactor, Gflop/s", "dgemm, Gflop/s", "share"]


def bandwidth():
    warm_up()
    large, rows = np.ones(choose(30_000_000, 1000)), []
    for name in COMPACT:
        kkt = treekkt.build_kkt(load(name))
        factor, b = treekkt.factorize(kkt, threads=1), np.ones(kkt.matrix.shape[0])
        works = {
            "read": partial(np.dot, large, large),
            "refactor": partial(factor.refactor, kkt),
            "diagonal": partial(factor.refactor_diagonal, kkt.matrix.diagonal()),
            "solve": partial(factor.solve, b, refine=0),
            "block": partial(factor.solve, np.ones((b.size, _COLUMNS)), refine=0),
        }
        with threadpool_limits(1):
            seconds = in_turns(works)
        rate = large.nbytes / seconds["read"]
        # The least traffic: read the matrix and write L and D; read those twice, read b and write x.
        factoring, solving = 12 * kkt.matrix.nnz + 8 * (factor.nnz + b.size), 16 * factor.nnz + 24 * b.size
        # A block does not stay in the cache between the two halves, so it is written and read once more.
        traffic = {"refactor": factoring, "solve": solving, "block": 16 * factor.nnz + (8 + 32 * _COLUMNS) * b.size}
        ratios = [seconds[work] * rate / moved for work, moved in traffic.items()]
        rows.append(
            [name, f"{rate / 1e9:.0f}", *(f"{one:.2f}" for one in (*ratios, seconds["diagonal"] / seconds["refactor"]))]
        )
    header = [
        "instance",
        "GB/s read",
        "refactor over its bound",
        "solve over its bound",
        f"{_COLUMNS} right-hand sides over theirs",
        "`refactor_diagonal` over `refactor`",
    ]
    table("speed-bandwidth", header, rows)


def _two_stages(scenarios, height, share):
    """A dense first stage of 200 columns. A scenario's rows have this share of them, with values of its own."""
    rng = np.random.default_rng(0)
    recourse = sp.random_array((height, 2 * height), density=0.15, rng=rng).toarray()
    technology = (rng.random((height, 200)) < share) * rng.normal(size=(scenarios, height, 200))
    stages = [
        treekkt.Stage(matrix=rng.normal(size=(20, 200))),
        treekkt.Stage(matrix=recourse, ancestors={1: technology}),
    ]
    return treekkt.Problem.from_stages(treekkt.ScenarioTree(np.r_[-1, np.zeros(scenarios, int)]), stages)


def _against_dgemm(problem):
    """The entries of L, and the cells of a row: our rate, that of a large matrix product, and the share."""
    kkt, square = treekkt.build_kkt(problem), np.ones((choose(1000, 50),) * 2)
    factor, b = treekkt.factorize(kkt, threads=1), np.ones(kkt.matrix.shape[0])
    with threadpool_limits(1):
        seconds = in_turns({"ours": partial(factor.refactor, kkt), "dgemm": partial(np.dot, square, square + 1)})
    x = factor.solve(b, refine=0)
    assert np.abs(kkt.matrix @ x - b).max() < 1e-9 * (abs(kkt.matrix) @ np.abs(x)).max()
    ours = treekkt.count_fill(kkt, factor.permutation).flops / seconds["ours"] / 1e9
    dgemm = 2 * len(square) ** 3 / seconds["dgemm"] / 1e9
    return factor.nnz, [f"{ours:.0f}", f"{dgemm:.0f}", f"{ours / dgemm:.2f}"]


def _dgemm_kernels():
    """OpenBLAS may run the kernels of an older processor, which would flatter us."""
    names = sorted({pool["architecture"] for pool in threadpool_info() if "architecture" in pool})
    return f"`dgemm` is NumPy's, with the kernels for {' or '.join(names)}." if names else ""


def long_columns():
    warm_up()
    rows, scenarios = [], choose(2000, 16)
    for height, share in ((36, 1.0), (40, 0.3), (48, 0.1)):
        entries, cells = _against_dgemm(_two_stages(scenarios, height, share))
        rows.append([f"{share:.0%}", f"{entries // scenarios:,}", *cells])
    table("speed-long-columns", ["first-stage columns in a row", "entries of L per scenario", *_RATES], rows)


def heavy_fill():
    warm_up()
    rows = []
    problems = {name: load(name) for name in choose(("dfl001", "pds-20"), ("portfolio:4x4",))}
    if not QUICK and public.has_other_tools():
        problems["pypsa-eur20*"] = public.read("wider", "pypsa-eur20.mps.gz")
    for name, problem in problems.items():
        entries, cells = _against_dgemm(problem)
        rows.append([name, f"{entries:,}", *cells])
    table("speed-heavy-fill", ["instance", "entries of L", *_RATES], rows, _dgemm_kernels())


def _repeated(times, work, *arguments, **options):
    return lambda: [work(*arguments, **options) is None for _ in range(times)]


def busy_host():
    """Totals, not the least of many calls, as that would hide the stalls."""
    warm_up()
    spin = f"import os; os.sched_setaffinity(0, [{max(os.sched_getaffinity(0))}])\nwhile True: pass"
    rows = []
    for name in COMPACT:
        kkt = treekkt.build_kkt(problem := load(name))
        b, works = np.ones(kkt.matrix.shape[0]), {}
        for threads in (1, None):
            factor = treekkt.factorize(kkt, threads=threads)
            times = 1 + int(choose(5e7, 0) // factor.nnz)
            works["refactor", threads] = _repeated(2 * times, factor.refactor, kkt)
            works["solve", threads] = _repeated(3 * times, factor.solve, b)
            works["whole", threads] = partial(treekkt.solve, problem, threads=threads)
        with subprocess.Popen([sys.executable, "-c", spin]) as other:
            try:
                runs = [{key: timed(works[key])[1] for key in sorted(works, key=str)} for _ in range(choose(5, 1))]
            finally:
                other.kill()
        ratios = (
            np.median([run[work, None] / run[work, 1] for run in runs]) for work in ("refactor", "solve", "whole")
        )
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    table("speed-busy", ["instance", "refactor", "solve", "interior-point method"], rows)


def peak_memory(name, peer):
    warm_up()
    kkt = treekkt.build_kkt(load(name))
    code = Qdldl(kkt.matrix) if peer else Ours(kkt, None)
    ctypes.CDLL(None).malloc_trim(0)
    before = reset_peak_memory()
    code.analyse()
    code.refactor()
    code.solve(np.ones(kkt.matrix.shape[0]))
    return max(memory("VmHWM") - before, 1), fastest(code.refactor)


def memory_use():
    rows = []
    for name in COMPACT:
        ours, theirs = (in_child(peak_memory, name, peer)[0] for peer in (False, True))
        rows.append([name, f"{ours / 1e6:.1f}", f"{theirs / 1e6:.1f}", f"{ours / theirs:.2f}"])
    table("speed-memory", ["instance", "treekkt, MB", "QDLDL, MB", "ratio"], rows)


def growth():
    rows = []
    for power in choose((4, 5, 6), (2,)):
        nodes = (10 ** (power + 1) - 1) // 9
        peak, seconds = in_child(peak_memory, "portfolio:" + "x".join(["10"] * power), False)
        rows.append([f"{nodes:,}", f"{1e9 * seconds / nodes:.0f}", f"{peak / nodes:,.0f}"])
    table("speed-growth", ["nodes", "refactor, ns per node", "peak bytes per node"], rows)


@kernel
def _probe(factor: Vectors, rows: Int32s, updates: Records[BatchUpdate], work: Vectors) -> None:
    _subtract_updates(factor, rows, updates, work)


def assembly():
    """The inner loop of the batched factorization, compiled by itself."""
    code = build.assembly(_probe)
    packed = re.findall(r"vfn?m(?:add|sub)\d+pd\s.*%([xyz]mm)|fml[as]\s+(v)\d+\.2d", code)
    scalar = re.findall(r"vfn?m(?:add|sub)\d+sd|fn?m(?:add|sub)\s+d", code)
    table(
        "speed-assembly",
        ["registers", "vector multiply-adds", "scalar ones"],
        [[max(map(max, packed), default="none"), len(packed), len(scalar)]],
    )


if __name__ == "__main__":
    main(bandwidth, long_columns, heavy_fill, busy_host, memory_use, growth, assembly)
