"""Seeded problems whose verdict is known, with rows, columns and bounds spread over twelve orders of magnitude.

Each function returns the problem, its status, and its objective with the size against which that is to be judged.
"""

import numpy as np
import scipy.sparse as sp

from support import highs, made_infeasible, random_problem
from treekkt import Problem, ScenarioTree


def spread(rng, size):
    return 10 ** rng.uniform(-6, 6, size)


def in_units(problem, column, row):
    bounds = {name: getattr(problem, name) / column for name in ("lower", "upper")}
    bounds |= {name: getattr(problem, name) * row for name in ("row_lower", "row_upper")}
    columns, rows = sp.diags_array(column), sp.diags_array(row, shape=(row.size, row.size))
    costs = {"cost": problem.cost * column, "hessian": columns @ problem.hessian @ columns, "offset": problem.offset}
    labels = problem.column_node, problem.row_node
    return Problem(problem.tree, rows @ problem.matrix @ columns, *labels, **bounds, **costs, maximize=problem.maximize)


def _plain(seed):
    """Well scaled, so that HiGHS's verdict can be trusted. A third each are meant to have no optimum."""
    problem = random_problem(seed, global_rows=0, bounded=seed % 3 != 2)
    problem = made_infeasible(problem, seed) if seed % 3 == 1 else problem
    return problem, *highs(problem)


def other_units(seed):
    rng, (problem, status, objective) = np.random.default_rng(seed), _plain(seed)
    return in_units(problem, spread(rng, problem.num_columns), spread(rng, problem.num_rows)), status, objective, 1


def beside_an_unrelated_row(seed):
    """All bounds times one factor, and one more column that a row of its own holds at quite another size."""
    rng, (problem, status, objective) = np.random.default_rng(seed), _plain(seed)
    (scale, value), cost, root = spread(rng, 2), rng.integers(0, 2), problem.tree.nodes_at(0)[0]
    joined = Problem(
        problem.tree,
        sp.block_diag([problem.matrix, [[1.0]]]),
        np.r_[problem.column_node, root],
        np.r_[problem.row_node, root],
        cost=np.r_[problem.cost, cost],
        lower=np.r_[scale * problem.lower, 0],
        upper=np.r_[scale * problem.upper, np.inf],
        row_lower=np.r_[scale * problem.row_lower, value],
        row_upper=np.r_[scale * problem.row_upper, value],
        maximize=problem.maximize,
    )
    return joined, status, scale * (objective - problem.offset) + cost * value, scale + cost * value


def with_far_bounds(seed):
    """Bounds of up to 1e12 where there were none, which change no optimum and make nothing feasible."""
    rng, (problem, status, objective) = np.random.default_rng(seed), _plain(seed - (seed % 3 == 2))
    if status != "unbounded":
        for bounds in (problem.lower, problem.upper, problem.row_lower, problem.row_upper):
            chosen = np.isinf(bounds) & (rng.random(bounds.size) < 0.7)
            bounds[chosen] = np.sign(bounds[chosen]) * 10 ** rng.uniform(6, 12, chosen.sum())
    return problem, status, objective, 1


def spread_solution(seed):
    """Coefficients near 1, and an optimum by construction whose entries have any size. For odd seeds, one row is
    repeated with a bound that contradicts it.
    """
    rng = np.random.default_rng(seed)
    height, width = rng.integers(2, 12), rng.integers(3, 15)
    matrix = rng.integers(-4, 5, (height, width)) * (rng.random((height, width)) < 2.5 / width).astype(float)
    x = spread(rng, width) * rng.choice([-1, 1], width)
    value, size = np.r_[x, matrix @ x], np.r_[np.abs(x), np.abs(matrix) @ np.abs(x)]
    multiplier = rng.choice([-1, 0, 1], value.size) * rng.uniform(0.5, 2, value.size)
    below, above = np.where(rng.random((2, value.size)) < 0.5, np.inf, size * rng.uniform(1.5, 3, (2, value.size)))
    lower = np.where(multiplier > 0, value, value - below)
    upper = np.where(multiplier < 0, value, value + above)
    cost, status = multiplier[:width] + matrix.T @ multiplier[width:], "optimal"
    if seed % 2 and (active := np.flatnonzero((multiplier[width:] > 0) & matrix.any(axis=1))).size:
        row, status = rng.choice(active), "infeasible"
        matrix = np.vstack([matrix, matrix[row]])
        lower, upper = np.r_[lower, -np.inf], np.r_[upper, value[width + row] - size[width + row] / 2]
    bounds = {"lower": lower[:width], "upper": upper[:width], "row_lower": lower[width:], "row_upper": upper[width:]}
    problem = Problem(ScenarioTree([-1]), matrix, np.zeros(width), np.zeros(len(matrix)), cost=cost, **bounds)
    return problem, status, cost @ x, np.abs(cost) @ np.abs(x)


FAMILIES = [other_units, beside_an_unrelated_row, with_far_bounds, spread_solution]
