"""Refactoring and solving beside QDLDL, CHOLMOD and MKL PARDISO."""

import ctypes
import re
import time

import numba
import numpy as np

import treekkt
from factor_peers import Cholmod, Ours, Pardiso, Qdldl
from harness import (
    choose,
    fastest,
    geometric_mean,
    in_child,
    load,
    machine,
    main,
    memory,
    reset_peak_memory,
    table,
    timed,
)
from treekkt.factor.supernodal.batch_factor import _subtract_updates
from treekkt.factor.supernodal.layout import BatchUpdate
from treekkt.runtime.compiler import build
from treekkt.runtime.kernel_types import Int32s, Records, Vectors
from treekkt.runtime.kernels import kernel
from treekkt.runtime.threads import run_threads

COMPACT = choose(
    ["sgpf5y-6", "pltexpa-5-6", "watc-10-256", "fxm-3-16", "stormg2-1000", "stocfor3"], ["portfolio:4x4x4"]
)
EXPANDED = choose(["portfolio:4x4x4x4x4", "fxm-4-6", "watc-10-256"], ["portfolio:4x4"])
PEERS = ("QDLDL", "CHOLMOD AMD", "CHOLMOD METIS", "PARDISO")


def _warm_up():
    for form in ("compact", "expanded"):
        _run(Ours(kkt := treekkt.build_kkt(load("portfolio:6x6x6"), form)), kkt, 0)


def _run(code, kkt, seconds=0.7):
    """Seconds to analyse, refactor and solve."""
    b = np.random.default_rng(0).normal(size=kkt.matrix.shape[0])
    time.sleep(choose(0.3, 0))  # Lets the threads of the code before go to sleep.
    times = timed(code.analyse)[1], fastest(code.refactor, seconds=seconds), fastest(code.solve, b, seconds=seconds)
    x = code.solve(b)
    error = np.abs(kkt.matrix @ x - b).max() / (abs(kkt.matrix).sum(axis=0).max() * np.abs(x).max() + np.abs(b).max())
    assert error < 1e-9, f"{type(code).__name__} has the backward error {error}"
    return times


def peers():
    _warm_up()
    others = []
    for form, names in (("compact", COMPACT), ("expanded", EXPANDED)):
        rows, gains = [], []
        for name in names:
            kkt = treekkt.build_kkt(load(name), form)
            ours = _run(code := Ours(kkt), kkt, 1.5)
            refined = fastest(code.factor.solve, np.random.default_rng(0).normal(size=kkt.matrix.shape[0]))
            diagonal = fastest(code.factor.refactor_diagonal, kkt.matrix.diagonal())
            codes = Qdldl(kkt), Cholmod(kkt, "amd"), Cholmod(kkt, "metis"), Pardiso(kkt)
            times = np.array([_run(peer, kkt) for peer in codes])
            same = _run(Cholmod(kkt, treekkt.order(kkt, code.factor.permutation)), kkt)
            gains.append(times[:, 1:].min(axis=0) / ours[1:])
            cells = [f"{1e3 * refactor:,.1f} / {1e3 * solve:.2f}" for _, refactor, solve in (ours, *times)]
            rows.append([name, *cells, *(f"{gain:.1f}" for gain in gains[-1])])
            ratios = ours[0] / times[3, 0], same[1] / ours[1], diagonal / ours[1], refined / ours[2]
            others.append([f"{name}, {form}", f"{kkt.matrix.shape[0]:,}", *(f"{ratio:.2f}" for ratio in ratios)])
        rows.append(["**geometric mean**", *[""] * 5, *(f"**{geometric_mean(g):.1f}**" for g in np.transpose(gains))])
        table(
            f"speed-{form}",
            ["instance", "treekkt", *PEERS, "refactor gain", "solve gain"],
            rows,
            f"Machine: {machine()}.",
        )
    header = ["instance", "indices", "our set-up / PARDISO's analysis", "gain on CHOLMOD with our ordering"]
    table("speed-other", [*header, "diagonal-only / full refactor", "refined / plain solve"], others)


@numba.njit(nogil=True, fastmath=True)
def _stream(values, repeats):
    total = 0.0
    for _ in range(repeats):
        for at in range(values.size):
            total += values[at] * values[at]
    return total


def threads():
    """One and two threads take turns, beside a loop that fits the cache and shows what the second core is worth."""
    _warm_up()
    small, large = np.ones((2, 2000)), np.ones((2, choose(30_000_000, 1000)))
    bandwidth = max(
        count * large[0].nbytes / fastest(run_threads, lambda t: _stream(large[t], 1), count) for count in (1, 2)
    )
    rows = []
    for form, name in [*(("compact", name) for name in COMPACT), *(("expanded", name) for name in EXPANDED)]:
        kkt = treekkt.build_kkt(load(name), form)
        ordering, b = treekkt.order(kkt), np.ones(kkt.matrix.shape[0])
        factors, best = [treekkt.factorize(kkt, ordering, threads=count) for count in (1, 2)], np.full((2, 3), np.inf)
        for at in [0, 1] * choose(3, 1):
            works = (
                (factors[at].refactor, kkt),
                (factors[at].solve, b),
                (run_threads, lambda t: _stream(small[t], 40_000), at + 1),
            )
            options = {}, {"refine": 0}, {}
            best[at] = np.minimum(
                best[at], [fastest(*w, seconds=0.3, **o) for w, o in zip(works, options, strict=True)]
            )
        # The least traffic: read one triangle and write L; read L twice, read b and write x.
        least = (
            8 * np.array([kkt.matrix.nnz / 2 + factors[0].nnz + b.size, 2 * factors[0].nnz + 3 * b.size]) / bandwidth
        )
        ratios = [*best[0] / best[1] * [1, 1, 2], *best.min(axis=0)[:2] / least]
        rows.append([f"{name}, {form}", *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["instance", "two threads: refactor", "solve", "plain loop", "time / bandwidth bound: refactor", "solve"]
    table("speed-threads", header, rows, f"Measured read bandwidth: {bandwidth / 1e9:.0f} GB/s.")


def peak_memory(name, peer):
    _warm_up()
    kkt = treekkt.build_kkt(load(name))
    code = Qdldl(kkt) if peer else Ours(kkt)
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
    main(peers, threads, memory_use, growth, assembly)
