"""Random problems, independent oracles, and access to the public test data."""

import importlib
import json
import os
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import strategies

import treekkt
from treekkt.public_problems.catalogue import find_folder, references

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared, with files of other tools, is absent")
SMPS, HARD = (find_folder(name, SHARED) for name in ("smps", "hard"))
_FETCH = "the public problems are absent; run `make fetch`"
needs_smps, needs_hard = (pytest.mark.skipif(folder is None, reason=_FETCH) for folder in (SMPS, HARD))
seeds = strategies.integers(0, 10**6)


def shared_json(name):
    return json.loads((SHARED / name).read_text()) if SHARED.is_dir() else {}


INSTANCES = references("smps") if SMPS else {}


def instances(largest=np.inf):
    names = [name for name, facts in INSTANCES.items() if facts["rows"] + facts["columns"] <= largest]
    return names or [pytest.param(None, marks=needs_smps)]


def read_instance(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", treekkt.TreekktWarning)
        return treekkt.read_smps(*(SMPS / file for file in INSTANCES[name]["files"]))


def optional(module):
    return importlib.import_module(module) if os.environ.get("TREEKKT_REQUIRE_EXTRAS") else pytest.importorskip(module)


def random_tree(rng, stages=None, most_children=3, ragged=True):
    """With `ragged`, some scenarios end early and there may be two roots."""
    parent = [-1] * (2 if ragged and rng.random() < 0.15 else 1)
    probability, level = [1 / len(parent)] * len(parent), list(range(len(parent)))
    for _ in range((stages or rng.integers(1, 5)) - 1):
        previous, level = level, []
        for node in previous:
            count = rng.integers(0 if ragged and node != previous[0] else 1, most_children + 1)
            for share in rng.dirichlet(np.full(count, 3.0)) if count else []:
                level.append(len(parent))
                parent.append(node)
                probability.append(probability[node] * share)
    return treekkt.ScenarioTree(parent, probability)


def path_to(tree, node):
    return [] if node < 0 else [*path_to(tree, tree.parent[node]), node]


def random_problem(seed, *, tree=None, quadratic=False, global_rows=None, uniform=False, bounded=True, maximize=None):
    """Feasible, with every kind of bound and row, rows that reach back to any ancestor, and shuffled indices."""
    rng = np.random.default_rng(seed)
    tree = tree or random_tree(rng, ragged=not uniform)
    size = rng.integers(1, 6, (tree.num_nodes, 2))
    widths, heights = (size[tree.stage] if uniform else size).T - np.array([[-1], [1]])
    column_node, row_node = (np.repeat(np.arange(tree.num_nodes), counts) for counts in (widths, heights))
    row_node = np.r_[row_node, np.full(rng.integers(0, 3) if global_rows is None else global_rows, -1)]
    if not uniform:
        column_node, row_node = rng.permutation(column_node), rng.permutation(row_node)
    visible = np.ones((tree.num_nodes + 1, column_node.size), bool)
    visible[:-1] = [np.isin(column_node, path_to(tree, node)) for node in range(tree.num_nodes)]
    chance = np.where(row_node[:, None] == column_node, 0.7, 0.25) * visible[row_node]
    matrix = rng.normal(size=chance.shape).round(2) * (rng.random(chance.shape) < chance)
    x = rng.normal(size=column_node.size)
    lower, upper = _bounds_around(rng, x)
    row_lower, row_upper = _bounds_around(rng, matrix @ x)
    weight = tree.probability[column_node]
    cost = weight * rng.normal(size=x.size)
    if bounded:  # The cost is then a sum of multipliers that have the signs their bounds allow.
        y = _multipliers(rng, row_lower, row_upper) * np.append(tree.probability, tree.probability.min())[row_node]
        cost = matrix.T @ y + weight * _multipliers(rng, lower, upper)
    hessian = np.zeros((x.size, x.size))
    if quadratic:
        root = rng.normal(size=hessian.shape) * visible[column_node] * (rng.random(hessian.shape) < 0.2)
        hessian = root.T @ (weight[:, None] * root)
    sense = -1 if (rng.random() < 0.3 if maximize is None else maximize) else 1
    bounds = {"lower": lower, "upper": upper, "row_lower": row_lower, "row_upper": row_upper}
    objective = {"cost": sense * cost, "hessian": sense * hessian, "offset": 1.5, "maximize": sense < 0}
    return treekkt.Problem(tree, matrix, column_node, row_node, **bounds, **objective)


def _bounds_around(rng, value):
    kind = rng.choice(["lower", "upper", "both", "fixed", "free"], value.size, p=[0.35, 0.15, 0.25, 0.15, 0.1])
    below, above = rng.random((2, value.size)) * (kind != "fixed")
    lower = np.where(np.isin(kind, ["upper", "free"]), -np.inf, value - below)
    return lower, np.where(np.isin(kind, ["lower", "free"]), np.inf, value + above)


def _multipliers(rng, lower, upper):
    return rng.random(lower.size) * np.isfinite(lower) - rng.random(lower.size) * np.isfinite(upper)


def star_form(branching):
    """The expanded KKT matrix with every copy tied to that of its node's first scenario, and its structure."""
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", branching), "expanded")
    matrix, labels = sp.tril(kkt.matrix).tolil(), kkt.structure
    columns = np.flatnonzero(labels.kind == treekkt.Kind.COLUMN)
    first = {(labels.node[j], labels.name(j)): j for j in columns[::-1]}
    for link in np.flatnonzero(labels.kind == treekkt.Kind.LINK):
        earlier = min(matrix.rows[link][:2], key=lambda j: labels.scenario[j])
        value, matrix[link, earlier] = matrix[link, earlier], 0
        matrix[link, first[labels.node[earlier], labels.name(earlier)]] = value
    return sp.csc_array(matrix + sp.tril(matrix, -1).T), labels


def made_infeasible(problem, seed):
    """Some equalities are moved far away. Usually that is fatal; the oracle decides."""
    rng = np.random.default_rng(seed)
    moved = rng.random(problem.num_rows) < 0.4
    problem.row_lower[moved] = problem.row_upper[moved] = rng.normal(0, 8, moved.sum())
    return problem


def highs(subject):
    """Status and objective of a problem or an equivalent, by HiGHS."""
    program = treekkt.build_equivalent(subject) if isinstance(subject, treekkt.Problem) else subject
    solver, matrix = highspy.Highs(), sp.csr_array(program.matrix)
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("dual_feasibility_tolerance", 1e-10)
    none = np.zeros(0, np.int32)
    solver.addCols(program.cost.size, program.cost, program.lower, program.upper, 0, none, none, np.zeros(0))
    bounds = program.row_lower, program.row_upper
    solver.addRows(matrix.shape[0], *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus()).lower()
    return status, program.sense * (solver.getObjectiveValue() + program.offset)


def piqp_objective(subject):
    piqp = optional("piqp")
    program = treekkt.build_equivalent(subject) if isinstance(subject, treekkt.Problem) else subject
    solver, equal = piqp.SparseSolver(), program.row_lower == program.row_upper
    ranged = ~equal & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    rows = (sp.csc_matrix(program.matrix[equal]), program.row_lower[equal], sp.csc_matrix(program.matrix[ranged]))
    bounds = program.row_lower[ranged], program.row_upper[ranged], program.lower, program.upper
    solver.setup(sp.csc_matrix(program.hessian), program.cost, *rows, *bounds)
    assert solver.solve() == piqp.PIQP_SOLVED
    return program.sense * (solver.result.info.primal_obj + program.offset)


def dense_pattern_of_l(matrix, permutation):
    """The strictly lower pattern, by playing the elimination game."""
    filled = sp.csc_array(matrix).toarray()[np.ix_(permutation, permutation)] != 0
    for pivot in range(len(filled)):
        later = pivot + 1 + np.flatnonzero(filled[pivot + 1 :, pivot])
        filled[np.ix_(later, later)] = True
    return np.tril(filled, -1)


def backward_error(matrix, x, b):
    return np.abs(b - matrix @ x).max() / (abs(matrix).sum(axis=0).max() * np.abs(x).max() + np.abs(b).max())


def row_error(matrix, x, b):
    """Oettli and Prager's backward error, with Arioli, Demmel and Duff's rule for rows whose terms vanish."""
    terms = abs(matrix) @ abs(x) + abs(b)
    reach = abs(matrix) @ np.ones(x.size) * abs(x).max()
    size = np.where(terms <= 1000 * np.finfo(float).eps * reach, terms + reach, terms)
    return (abs(b - matrix @ x) / np.maximum(size, 1e-300)).max()


def assert_certificate(result):
    """Check a result's proof of infeasibility or unboundedness from its definition."""
    problem, proof = result.problem, result.certificate
    lower, upper = np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper]
    if result.status == "infeasible":
        pull, terms = np.r_[-(problem.matrix.T @ proof), proof], np.r_[abs(problem.matrix.T) @ np.abs(proof), 0 * proof]
        counted = np.abs(pull) > 1e-8 * terms
        gains = pull[counted] * np.where(pull > 0, lower, upper)[counted]
        assert np.isfinite(gains).all() and gains.sum() > 1e-14 * np.abs(gains).sum()
    else:
        motion, terms = np.r_[proof, problem.matrix @ proof], np.r_[0 * proof, abs(problem.matrix) @ np.abs(proof)]
        assert np.isinf(np.where(motion > 0, upper, lower)[np.abs(motion) > 1e-8 * terms]).all()
        assert problem.cost @ proof * (1 if problem.maximize else -1) > 1e-9 * np.abs(problem.cost) @ np.abs(proof)


# A two-stage problem small enough to solve by hand: order at 1, sell at 3 up to a demand of 4 or 10. The best order is
# 10.
NEWS = {
    "cor": """NAME          NEWS
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    ORDER     COST               1.0   BUDGET             1.0
    ORDER     STOCK             -1.0
    SELL      COST              -3.0   STOCK              1.0
    SELL      DEMAND             1.0
RHS
    RHS       BUDGET            12.0   DEMAND             5.0
ENDATA
""",
    "tim": """TIME          NEWS
PERIODS
    ORDER     BUDGET                   FIRST
    SELL      STOCK                    SECOND
ENDATA
""",
    "sto": """STOCH         NEWS
INDEP         DISCRETE
    RHS       DEMAND             4.0   SECOND             0.5
    RHS       DEMAND            10.0   SECOND             0.5
ENDATA
""",
}
NEWS_OBJECTIVE = -11.0


def write_news(folder, **changes):
    """A change is a whole text, or pairs (old, new) to replace in it."""
    for suffix, text in NEWS.items():
        change = changes.get(suffix, [])
        for old, new in [(text, change)] if isinstance(change, str) else change:
            assert old in text
            text = text.replace(old, new)
        (folder / f"news.{suffix}").write_text(text, encoding="utf-8")
    return folder


def revalued(matrix, seed, spread=0.0):
    """The same quasidefinite pattern with random entries, and diagonals over ``10 ** +-spread``."""
    rng, lower = np.random.default_rng(seed), sp.tril(matrix, -1)
    lower.data = rng.normal(size=lower.nnz)
    diagonal = np.sign(matrix.diagonal()) * 10 ** rng.uniform(-spread, spread, matrix.shape[0])
    return sp.csc_array(lower + lower.T + sp.diags_array(diagonal))


def redundant_problem(seed, width=20, quadratic=False):
    """Feasible and bounded, with fixed columns, slacks, and rows that are parallel, implied, forcing, or mere ties."""
    rng = np.random.default_rng(seed)
    x = rng.integers(-3, 4, width).astype(float)
    lower, upper = x - rng.choice([0, 1, 2, np.inf], width), x + rng.choice([0, 1, 2, np.inf], width)
    rows = rng.choice([-2, -1, 1, 3], (16, width)) * (rng.random((16, width)) < rng.choice([0.06, 0.12, 0.3], (16, 1)))
    rows = np.vstack([rows, rng.choice([-2, 0.5, 1], (6, 1)) * rows[rng.integers(16, size=6)]])
    below, above = rng.choice([0, 0, 1, 50, np.inf], (2, len(rows)))
    pull, y = rng.uniform(0, 1, (2, width)) * np.isfinite([lower, upper]), rng.uniform(0, 1, (2, len(rows)))
    cost = pull[0] - pull[1] + (y[0] * np.isfinite(below) - y[1] * np.isfinite(above)) @ rows
    root = rng.normal(size=(3, width)) * (rng.random(width) < 0.4) * quadratic
    bounds = {"lower": lower, "upper": upper, "row_lower": rows @ x - below, "row_upper": rows @ x + above}
    return treekkt.Problem.from_arrays(rows, cost=cost, hessian=root.T @ root, offset=2.0, **bounds)


def assert_optimal(problem, result, tolerance=1e-6):
    """The conditions of Karush, Kuhn and Tucker, for a minimization."""
    reduced = problem.cost + problem.hessian @ result.x - result.y @ problem.matrix
    assert result.status == "optimal" and np.allclose(reduced, result.reduced_costs, atol=tolerance)
    for value, force, lower, upper in (
        (result.x, reduced, problem.lower, problem.upper),
        (problem.matrix @ result.x, result.y, problem.row_lower, problem.row_upper),
    ):
        assert np.all((value >= lower - tolerance) & (value <= upper + tolerance))
        assert np.all(np.abs(force) * np.minimum(np.where(force > 0, value - lower, upper - value), 1) < 30 * tolerance)


def run_python(code, *arguments, folder=None, **environment):
    """In a process of its own. A variable that is None is unset."""
    settings = {name: str(value) for name, value in (os.environ | environment).items() if value is not None}
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True, timeout=300)


def assert_bounds_enclose_and_meet(problem, optimum, **options):
    result, margin = treekkt.solve(problem, "benders", **options), 1e-7 * (1 + abs(optimum))
    for line in result.history:
        lower, upper = (line.objective, line.bound) if problem.maximize else (line.bound, line.objective)
        assert lower - margin <= optimum <= upper + margin
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=2e-6, abs=1e-7))
    assert result.details["upper_bound"] - result.details["lower_bound"] <= 20 * margin
    return result
