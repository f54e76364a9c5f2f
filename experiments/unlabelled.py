"""The fill study without labels, and what their absence costs the solver."""

import ctypes
import ctypes.util
from functools import partial

import numpy as np
import scipy.sparse as sp

import public
import treekkt
from harness import QUICK, choose, geometric_mean, in_turns, load, main, summary_rows, table, timed
from treekkt.public_problems.catalogue import references

LARGE = 100_000


def _shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return sp.csc_array(matrix)[order][:, order].sorted_indices()


def _instances():
    quick = {"portfolio:4x4x4": {"fill": ("compact", "expanded")}}
    return quick if QUICK else references("smps")


def _staged(form, change=None):
    """Each set yields a name, a matrix, and the labelled KKT matrix if there is one."""
    for name in (name for name, facts in _instances().items() if form in facts["fill"]):
        kkt = treekkt.build_kkt(load(name), form)
        yield (name, kkt.matrix, kkt) if change is None else (name, change(kkt.matrix), None)


def _plain(folder):
    for name, problem in public.problems(folder):
        yield name, treekkt.build_kkt(problem).matrix, None


def _from_other_tools():
    yield from _plain("foreign")
    yield from ((name, public.ipopt_matrix(name), None) for name in ("cstr", "polymer"))


def _fill(matrix, ordering):
    return max(treekkt.count_fill(matrix, ordering).nnz, 1)


def _seconds(matrix, *arguments, **options):
    return min(
        timed(treekkt.order, matrix, *arguments, **options)[1] for _ in range(3 if matrix.shape[0] < 2 * LARGE else 1)
    )


def _worst(ratios, digits):
    name = max(ratios, key=ratios.get, default=None)
    return f"{ratios[name]:.{digits}f} ({name})" if name else ""


def study():
    sets = {
        "SMPS, compact": _staged("compact"),
        "SMPS, compact, thinned": _staged("compact", public.thinned),
        "SMPS, expanded": _staged("expanded"),
    }
    if not QUICK:
        sets |= {"Further tool models*": _from_other_tools()} if public.has_other_tools() else {}
        sets |= {"Netlib and Maros-Meszaros": _plain("hard")}
    rows = []
    for title, cases in sets.items():
        fills, to_labelled, times = {}, [], {1: {}, None: {}}
        for name, given, labelled in cases:
            matrix = _shuffled(given)
            ours, *peers = (_fill(matrix, treekkt.order(matrix, method)) for method in ("filtered", "amd", "metis"))
            fills[name] = ours / min(peers)
            if labelled is not None:
                to_labelled.append(ours / _fill(labelled, treekkt.order(labelled)))
            if matrix.shape[0] > LARGE:
                metis = _seconds(matrix, "metis")
                for threads, ratios in times.items():
                    ratios[name] = _seconds(matrix, threads=threads) / metis
        fill_cells = f"{geometric_mean(fills.values()):.3f}", _worst(fills, 3)
        labelled_cell = f"{geometric_mean(to_labelled):.3f}" if to_labelled else ""
        rows.append([title, len(fills), *fill_cells, labelled_cell, *(_worst(ratios, 2) for ratios in times.values())])
    header = ["set", "matrices", "fill ratio, geometric mean", "worst", "over the fill with labels"]
    table("unlabelled", [*header, "worst time, one thread", "all threads"], rows)


def _amd_order(matrix):
    """SuiteSparse's AMD alone, without the analysis that CHOLMOD would add to its time."""
    order = np.empty(matrix.shape[0], np.int32)
    arrays = (array.ctypes.data_as(ctypes.c_void_p) for array in (matrix.indptr, matrix.indices, order))
    assert ctypes.CDLL(ctypes.util.find_library("amd")).amd_order(order.size, *arrays, None, None) == 0
    return order


def quick_order():
    rows, columns = [], [[], [], []]
    for name in choose([*references("smps"), "portfolio:10x10x10x10x4"], ["portfolio:4x4x4"]):
        matrix = treekkt.build_kkt(load(name)).matrix
        if matrix.shape[0] < choose(LARGE, 0):
            continue
        orders = {"amd": partial(_amd_order, matrix), "ours": partial(treekkt.order, matrix, effort=0, threads=1)}
        amd, ours = (treekkt.count_fill(matrix, order()) for order in orders.values())
        seconds = in_turns(orders, turns=3, calls=1)
        ratios = seconds["ours"] / seconds["amd"], ours.nnz / amd.nnz, ours.flops / amd.flops
        for column, ratio in zip(columns, ratios, strict=True):
            column.append(ratio)
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    table("unlabelled-quick", ["instance", "time", "fill", "flops"], rows + summary_rows(columns, max))


def growth():
    rows = []
    for form, assets, scenarios in (
        ("compact", 3, (7_000, 70_000, 700_000)),
        ("expanded", 1, (3_000, 30_000, 300_000)),
    ):
        for count in choose(scenarios, [100]):
            side = round(count ** (1 / 3))
            matrix = _shuffled(treekkt.build_kkt(treekkt.generate("portfolio", [side] * 3, assets=assets), form).matrix)
            seconds, size = _seconds(matrix), matrix.shape[0]
            rows.append([form, f"{size:,}", f"{seconds:.2f}", f"{1e6 * seconds / size:.2f}"])
    table("unlabelled-growth", ["form", "indices", "seconds", "µs per index"], rows)


def solving():
    ratios, totals = {}, np.zeros((2, 2))
    for name in _instances():
        problem = load(name)
        plain = public.with_labels(problem, [-1], np.zeros(problem.num_columns, int))
        repeats = 3 if problem.num_columns < 10 * LARGE else 1
        runs = [[treekkt.solve(version) for version in (problem, plain)] for _ in range(repeats)]
        labelled, unlabelled = map(partial(min, key=lambda result: result.seconds), zip(*runs, strict=True))
        assert unlabelled.status == "optimal" and np.isclose(unlabelled.objective, labelled.objective, rtol=1e-6)
        ratios[name] = unlabelled.seconds / labelled.seconds
        totals += [[result.seconds, result.iterations] for result in (labelled, unlabelled)]
    in_total = (f"{ratio:.2f}" for ratio in totals[1] / totals[0])
    above = ", ".join(f"{name} ({ratio:.2f})" for name, ratio in ratios.items() if ratio > 1.5)
    row = [len(ratios), f"{geometric_mean(ratios.values()):.2f}", *in_total, above or "none"]
    header = ["problems", "time, geometric mean", "time in total", "iterations in total", "above 1.5"]
    table("unlabelled-solve", header, [row])


if __name__ == "__main__":
    main(study, quick_order, growth, solving)
