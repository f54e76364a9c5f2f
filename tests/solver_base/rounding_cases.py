"""Seeded problems in which large numbers hide a fault, or rounding feigns one. They return as in known_verdicts."""

import numpy as np
import scipy.sparse as sp

from support import highs
from treekkt import Problem, ScenarioTree


def one_node(matrix, **data):
    height, width = sp.csr_array(matrix).shape
    return Problem(ScenarioTree([-1]), matrix, np.zeros(width), np.zeros(height), **data)


def _integer_lp(rng, is_feasible):
    """Bounded, often degenerate, and in integers, so that shifting it is exact. Also the point it is built around."""
    height, width = rng.integers(1, 8), rng.integers(2, 9)
    matrix = rng.integers(-4, 5, (height, width)) * (rng.random((height, width)) < 0.6)
    x = rng.integers(-5, 6, width)
    value = np.r_[x, matrix @ x + (0 if is_feasible else rng.integers(-9, 10, height))]
    below, above = rng.choice([0, 0, 1, 3, 8, np.inf, np.inf], (2, value.size))
    multiplier = rng.integers(0, 4, value.size) * np.isfinite(below) - rng.integers(0, 4, value.size) * np.isfinite(
        above
    )
    lower, upper = value - below, value + above
    data = {"lower": lower[:width], "upper": upper[:width], "row_lower": lower[width:], "row_upper": upper[width:]}
    return one_node(matrix, cost=multiplier[:width] + multiplier[width:] @ matrix, **data), x


def _move(problem, shift):
    for name in ("lower", "upper", "row_lower", "row_upper"):
        getattr(problem, name)[:] += problem.matrix @ shift if name.startswith("row") else shift


def shifted_far(seed):
    """The origin is moved by up to 1e9, as with sums of money or time stamps. For odd seeds, bounds of zero stay."""
    rng = np.random.default_rng(seed)
    problem, _ = _integer_lp(rng, is_feasible=seed % 4 < 2)
    status, objective = highs(problem)
    shift = rng.integers(10**8, 10**9, problem.num_columns) * (rng.random(problem.num_columns) < 0.8)
    _move(problem, shift)
    if seed % 2 and status == "infeasible":
        problem.lower[np.isinf(problem.lower) & (shift > 0)] = 0
    return problem, status, objective + problem.cost @ shift, 1e-6 * np.abs(problem.cost) @ shift + 1


def penalties_alone(seed):
    """A feasible problem whose rows may be violated at a high price, and which has no other cost."""
    rng = np.random.default_rng(seed)
    plain, _ = _integer_lp(rng, is_feasible=True)
    size, height = 10.0 ** rng.integers(0, 4), plain.num_rows
    price = 10.0 ** (rng.integers(3, 11) - rng.integers(0, 3, 2 * height) * (seed % 2))
    problem = one_node(
        sp.hstack([plain.matrix, sp.eye_array(height), -sp.eye_array(height)]),
        cost=np.r_[0 * plain.cost, price],
        lower=np.r_[size * plain.lower, 0 * price],
        upper=np.r_[size * plain.upper, np.inf * price],
        row_lower=size * plain.row_lower,
        row_upper=size * plain.row_upper,
    )
    return problem, "optimal", 0.0, 1


def with_residues(seed):
    """Each bound is the difference of two larger numbers, so some zeros become tiny, and some equal bounds cross."""
    rng = np.random.default_rng(seed)
    problem, x = _integer_lp(rng, is_feasible=True)
    _move(problem, -x * (rng.random(x.size) < 0.7))
    status, objective = highs(problem)
    largest = 10.0 ** rng.integers(0, 6)
    for bounds in (problem.lower, problem.upper, problem.row_lower, problem.row_upper):
        large = rng.uniform(0, largest, (2, bounds.size))
        bounds[:] = bounds + large[0] + large[1] - large[0] - large[1]
    return problem, status, objective, 1


ROUNDING_FAMILIES = [shifted_far, penalties_alone, with_residues]
