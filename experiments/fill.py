"""The fill study: the filtered ordering against AMD and METIS."""

import os
from functools import partial

import numpy as np

import treekkt
from harness import choose, fastest, figure, geometric_mean, headline, in_turns, load, main, summary_rows, table
from irregular import IRREGULAR

os.environ["TREEKKT_THREADS"] = "1"  # As METIS has.

PORTFOLIO = "portfolio:8x8x8x4x4"
COMPACT = [
    *("pltexpa-3-6", "pltexpa-3-16", "pltexpa-4-6", "pltexpa-5-6", "pltexpb-4-6", "pltexpb-5-6", "fxm-3-6", "fxm-3-16"),
    *("fxm-4-6", "stormg2-8", "stormg2-27", "stormg2-125", "sgpf5y-4", "sgpf5y-5", "sgpf5y-6", "watc-10-16"),
    *("watc-10-64", "watc-10-256", "stocfor3", PORTFOLIO),
]
EXPANDED = ["pltexpa-4-6", "fxm-4-6", "stormg2-125", "sgpf5y-4", "watc-10-256", "stocfor3", PORTFOLIO]
METHODS = ("amd", "metis", "min-degree", "tree", "filtered")
PEERS = ("amd", "metis")


def _study(problems, forms, methods=METHODS):
    done = treekkt.study(problems, methods, forms, max_flops=0)
    assert not done.failures, done.failures[0].error
    return done


def _by_problem(done, form):
    """Each problem's rows, by ordering."""
    rows = {}
    for row in (row for row in done.rows if row.form == form):
        rows.setdefault(row.problem, {})[row.ordering] = row
    return rows


def _ratio(rows, method, measure="nnz", peers=PEERS):
    return getattr(rows[method], measure) / min(getattr(rows[peer], measure) for peer in peers)


def _time_ratio(rows):
    return _ratio(rows, "filtered", "order_seconds", ["metis"])


def _fill_table(done, form):
    """Returns the fill ratios of `filtered`."""
    lines, ratios = [], []
    for name, rows in _by_problem(done, form).items():
        counts = rows["amd"].dimension, *(rows[method].nnz for method in (*PEERS, "filtered"))
        ratios.append(
            [_ratio(rows, "filtered"), _ratio(rows, "filtered", "flops"), _ratio(rows, "tree"), _time_ratio(rows)]
        )
        lines.append([name, *(f"{count:,}" for count in counts), *(f"{ratio:.3f}" for ratio in ratios[-1])])
    columns = list(zip(*ratios, strict=True))
    header = ["instance", "indices", "AMD", "METIS", "`filtered`", "fill ratio", "flop ratio", "`tree` fill ratio"]
    table(f"fill-{form}", [*header, "time / METIS"], lines + summary_rows([*[None] * 4, *columns], max, digits=3))
    return columns[0]


def study():
    both, problems = treekkt.Study([]), []
    for form, names in (("compact", COMPACT), ("expanded", EXPANDED)):
        load(choose(names[0], "portfolio:2"))  # Without the data this part is skipped, and not a study of failures.
        done = _study({name: partial(load, name) for name in choose(names, ["portfolio:4x4x4"])}, form)
        ratios = _fill_table(done, form)
        if form == "expanded":
            headline("fill-expanded", ratios, max, digits=2)
        both.rows += [row for row in done.rows if row.ordering in (*PEERS, "filtered")]
        problems += _by_problem(done, form).values()
    figure("fill", treekkt.plot_study(both))
    lines = []
    for what, measure in (("fill", "nnz"), ("time", "order_seconds")):
        ratios = [_ratio(rows, "min-degree", measure, ["amd"]) for rows in problems]
        lines.append([what, f"{geometric_mean(ratios):.3f}", f"{max(ratios):.3f}"])
    table("min-degree", ["`min-degree` / AMD", "geometric mean", "worst"], lines)


def _gap_table(form, names):
    lines, ratios = [], []
    for name in choose(names, ["portfolio:4x4x4"]):
        kkt = treekkt.build_kkt(load(name), form)
        metis, bound = treekkt.order(kkt, "metis"), treekkt.fill_bound(kkt)
        orders = treekkt.order(kkt), metis, treekkt.improve(kkt, metis, effort=0), treekkt.improve(kkt, metis)
        ours, by_metis, *improved = (treekkt.count_fill(kkt, one).nnz for one in orders)
        seconds = in_turns({call: partial(call, kkt) for call in (treekkt.fill_bound, treekkt.order)}, 2, 1)
        slower = seconds[treekkt.fill_bound] / seconds[treekkt.order]
        ratios.append([ours / bound, by_metis / bound, slower, *(nnz / by_metis for nnz in improved)])
        lines.append([name, f"{bound:,}", *(f"{ratio:.3f}" for ratio in ratios[-1])])
    header = ["instance", "no order has fewer than", "`filtered` / bound", "METIS / bound", "time of bound / `order`"]
    header += ["`improve` / METIS, effort 0", "effort 1"]
    table(f"fill-gap-{form}", header, lines + summary_rows([None, *zip(*ratios, strict=True)], max, digits=3))


def gap():
    _gap_table("compact", COMPACT)
    _gap_table("expanded", EXPANDED)


def growth():
    rows = []
    for form in ("compact", "expanded"):
        for power in choose((3, 4, 5, 6), (1, 2)):
            # One asset and four stages keep the expanded form of a million scenarios within memory.
            factors = [10 ** (power // 3 + (at < power % 3)) for at in range(3)]
            kkt = treekkt.build_kkt(treekkt.generate("portfolio", factors, assets=3 if form == "compact" else 1), form)
            seconds, size = fastest(treekkt.order, kkt), kkt.matrix.shape[0]
            rows.append([form, f"{10**power:,}", f"{size:,}", f"{seconds:.2f}", f"{1e6 * seconds / size:.2f}"])
    table("fill-growth", ["form", "scenarios", "indices", "seconds", "µs per index"], rows)


def published_claim():
    problem = treekkt.generate("portfolio", choose([8, 8, 8, 4, 4], [3, 3]), assets=8)
    kkt = treekkt.build_kkt(problem, "expanded")
    found = _study([kkt], "expanded", ("normal", "min-degree", "tree", "metis", "filtered")).rows
    rows = [
        [
            f"`{row.ordering}`",
            f"{row.nnz:,}",
            f"{row.flops:.3g}",
            f"{found[0].flops / row.flops:,.0f}",
            f"{row.order_seconds:.1f}",
        ]
        for row in found
    ]
    columns = np.count_nonzero(kkt.structure.kind == treekkt.Kind.COLUMN)
    size = f"{problem.tree.num_scenarios:,} scenarios, {len(kkt.structure) - columns:,} rows and {columns:,} columns."
    table("fill-claim", ["ordering", "nnz(L)", "flops", "times fewer flops than `normal`", "seconds"], rows, size)


def irregular():
    problems = {name: IRREGULAR[name](np.random.default_rng(0)) for name in choose(IRREGULAR, ["global rows"])}
    done, lines = _study(problems, ("compact", "expanded"), (*PEERS, "filtered")), {name: [name] for name in problems}
    for form in done.forms:
        for name, rows in _by_problem(done, form).items():
            lines[name] += [f"{rows['amd'].dimension:,}", f"{_ratio(rows, 'filtered'):.2f}", f"{_time_ratio(rows):.2f}"]
    header = [title for form in done.forms for title in (f"{form}: indices", "fill ratio", "time / METIS")]
    table("fill-irregular", ["problem", *header], lines.values())


if __name__ == "__main__":
    main(study, gap, growth, published_claim, irregular)
