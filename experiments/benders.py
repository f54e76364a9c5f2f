"""Nested Benders on one thread: the tables of Küchler and Vigerske rerun, and the lattices of MSPLib."""

import math

import treekkt
from harness import QUICK, ROOT, choose, fetched, main, table

CAP = choose(900, 3)
# The paper reports gaps down to 0.01%.
GAP = 1e-4
# Küchler and Vigerske's Tables 1 to 3, by days and subtrees. Each has the figures of our table, in its order.
PAPER_SHARING = {
    (2, 1): (10, 3), (2, 2): (10, 4), (2, 4): (12, 7),
    (3, 1): (91, 3), (3, 2): (99, 5), (3, 4): (94, 9),
    (4, 1): (762, 4), (4, 2): (859, 6), (4, 4): (789, 13),
}  # fmt: skip
PAPER_BOUNDS = {
    (2, 1): (2, 2, 3, "below 0.01%", 3),
    (2, 2): (4, 4, 4, "below 0.01%", 4),
    (2, 4): (6, 6, 6, "below 0.01%", 6),
    (7, 1): (3, 17, 7, "0.02%", 10),
    (7, 2): (7, 17, 13, "0.05%", 15),
    (7, 4): (13, 26, 26, "0.03%", 34),
}
PAPER_THINNING = {
    (3, 1): (3, 3), (3, 2): (5, 5), (3, 4): (9, 10),
    (5, 1): (4, 15), (5, 2): (9, 22), (5, 4): (20, 31),
    (7, 1): (10, 51), (7, 2): (15, 1685), (7, 4): (34, 1960),
}  # fmt: skip
# The children that each node of a sampled tree gets, by stage.
LATTICES = {
    "msplib-07-6": 10,
    "msplib-14-0": [4, 4, 2, 2, 2, 2, 2, 1, 1, 1, 1],
    "msplib-15-0": [2 if stage % 7 == 0 else 1 for stage in range(51)],
    "msplib-18-0": [4, 4, 2, 2, 2, 2, 2, 1, 1],
}
_ROLES = "problem", "lattice"


def _benders(days, subtrees, tolerance=GAP, **options):
    problem = treekkt.generate("power", [days, subtrees])
    return treekkt.solve(problem, tolerance=tolerance, time_limit=CAP, threads=1, **options)


def _seconds(result):
    return f"{result.seconds:.1f}" if result.status != "time_limit" else f"over {CAP}"


def _beside(ours, papers):
    return [f"{own} ({theirs})" for own, theirs in zip(ours, papers, strict=True)]


def sharing():
    rows = []
    for size in choose(PAPER_SHARING, [(2, 1)]):
        runs = _benders(*size, share_cuts=False), _benders(*size)
        masters = [run.details["master_problems"] for run in runs]
        seconds = _beside(map(_seconds, runs), PAPER_SHARING[size])
        rows.append([*size, masters[0], seconds[0], masters[1], seconds[1]])
    table(
        "benders-sharing",
        ["days", "subtrees", "not recombined: masters", "seconds", "recombined: masters", "seconds"],
        rows,
    )
    trees = {subtrees: treekkt.generate("power", [7, subtrees]).tree for subtrees in choose((1, 2, 4, 8), (1,))}
    table(
        "benders-nodes",
        ["subtrees a day", "nodes in a week", "unrolled"],
        [[m, t.num_nodes, f"{t.num_unrolled_nodes:,}"] for m, t in trees.items()],
    )


def bounds():
    rows = []
    for size in choose(PAPER_BOUNDS, [(2, 1)]):
        without, bounded = (_benders(*size, final_rho=1e-4, upper_bounds=flag) for flag in (False, True))
        rough = [f"{run.details['rough_seconds']:.1f}" for run in (without, bounded)]
        ours = rough[0], _seconds(without), rough[1], f"{bounded.details['rough_gap']:.3%}", _seconds(bounded)
        rows.append([*size, *_beside(ours, PAPER_BOUNDS[size])])
    header = [
        "days",
        "subtrees",
        "no upper bounds: rough, s",
        "complete, s",
        "with them: rough, s",
        "rough gap",
        "complete, s",
    ]
    table("benders-bounds", header, rows)


def year():
    days = choose(365, 2)
    rows = [["with upper bounds, the paper's rough phase", "1.12%", 149]]
    for tolerance in (0.0112, 0.005):
        result = _benders(days, 1, tolerance)
        rows.append([f"with upper bounds, ours to {tolerance:.2%}", f"{result.details['gap']:.2%}", _seconds(result)])
    rough = _benders(days, 1, 0.005, upper_bounds=False, final_rho=0.1)
    rows += [["without them, the paper's rough phase", "", 37], ["without them, ours", "", _seconds(rough)]]
    table("benders-year", ["run", "gap", "seconds"], rows)


def thinning():
    rows = []
    for size in choose(PAPER_THINNING, [(3, 1)]):
        ours = [_seconds(_benders(*size, rho=rho, final_rho=1e-4)) for rho in (0.1, 1e-4)]
        rows.append([*size, *_beside(ours, PAPER_THINNING[size])])
    table("benders-thinning", ["days", "subtrees", "rho falls from 0.1, s", "rho = 0.0001 throughout, s"], rows)


def lattices():
    rows = []
    for name, sample in choose(LATTICES, {"reservoir": 2}).items():
        files = [ROOT / "examples" / name] if QUICK else [fetched(f"graphs/{name}.{one}.json.gz") for one in _ROLES]
        problem = treekkt.read_msp(*files, recombining=True)
        result = treekkt.solve(problem, tolerance=1e-3, time_limit=60, threads=1)
        trees = [treekkt.read_msp(*files, sample=sample, seed=seed) for seed in range(3)]
        optima = sorted(treekkt.solve(tree).objective for tree in trees)
        widths = [period[0].tree.num_nodes for period in problem.tree.periods]
        lower, upper, gap = (result.details[key] for key in ("lower_bound", "upper_bound", "gap"))
        sizes = len(widths), max(widths)
        bounds = [f"{bound:.7g}" if math.isfinite(bound) else "none" for bound in (lower, upper)]
        ours = f"{result.seconds:.0f}", *bounds, f"{gap:.2%}" if gap < math.inf else "open"
        sampled = f"{trees[0].tree.leaves.size:,}", f"{optima[0]:.7g} to {optima[-1]:.7g}"
        rows.append([name + ", a maximum" * problem.maximize, *sizes, *ours, *sampled])
    header = ["problem", "stages", "nodes each", "seconds", "lower", "upper", "gap", "sampled: scenarios", "optima"]
    table("benders-lattices", header, rows)


if __name__ == "__main__":
    main(sharing, bounds, thinning, year, lattices)
