"""Small symmetric matrices of integers, and their inertia in exact arithmetic."""

from fractions import Fraction

import numpy as np


def exact_inertia(matrix):
    """By congruences: a zero diagonal gets a pivot by adding one index to another."""
    rest, signs = np.array([[Fraction(value) for value in row] for row in matrix.tolist()], object), []
    while rest.any():
        if not rest.diagonal().any():
            one, other = np.argwhere(rest)[0]
            rest[one] += rest[other]
            rest[:, one] += rest[:, other]
        at = np.flatnonzero(rest.diagonal())[0]
        signs.append(rest[at, at] > 0)
        others = np.arange(len(rest)) != at
        rest = (rest - np.outer(rest[at], rest[at]) / rest[at, at])[others][:, others]
    return sum(signs), len(signs) - sum(signs), len(rest)


def integer_matrix(rng):
    """Sparse, with zeros on the diagonal; about a third are singular."""
    size = rng.integers(2, 13)
    lower = np.tril(rng.integers(-9, 10, (size, size)) * (rng.random((size, size)) < rng.uniform(0.25, 0.7)))
    return (lower + np.tril(lower, -1).T).astype(float)


def singular_matrix(rng):
    """Two semidefinite blocks, coupled so that a null vector is left; or any signs on a product of low rank."""
    width, height = rng.integers(1, 7), rng.integers(2, 7)
    if rng.random() < 0.3:
        root = rng.integers(-3, 4, (width + height, width + height - 1))
        return (root * rng.choice([-1, 1], root.shape[1]) @ root.T).astype(float)
    first, rows = rng.integers(-3, 4, (width, width)), rng.integers(-3, 4, (height, height - 1))
    coupling = rows @ (rng.integers(-2, 3, (height - 1, width)) * (rng.random((height - 1, width)) < 0.5))
    return np.block([[-first @ first.T - np.eye(width), coupling.T], [coupling, rows @ rows.T]])


def in_units(matrix, rng, largest_exponent=40):
    units = 2.0 ** rng.integers(-largest_exponent, largest_exponent + 1, len(matrix))
    return matrix * np.outer(units, units), units
