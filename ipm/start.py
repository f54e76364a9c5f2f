"""Starting points.

The cold start is Mehrotra's. For a QP it lies further inside, so that the multipliers can bear the first change of the
gradient.
"""

from typing import NamedTuple

import numpy as np

from treekkt.ipm.data import Data
from treekkt.ipm.kernels import FIXED_DIAGONAL, Point
from treekkt.ipm.settings import KKTSolver
from treekkt.ipm.weights import barrier_weights
from treekkt.runtime.arrays import Array, max_norm
from treekkt.runtime.errors import NumericalError
from treekkt.solver_base.control import SOLVER


class Guess(NamedTuple):
    """A starting point in the equivalent's own units.

    `slack` and `z` have a row (lower, upper) for each column and then each row.
    """

    x: Array
    y: Array
    slack: Array | None = None
    z: Array | None = None


def cold_start(data: Data, solver: KKTSolver, cost: Array, least_value: float, spread: float) -> Point:
    """Return Mehrotra's (1992) point: the least-squares one, shifted inside by `spread` times what it needs."""
    indices, width = data.indices, data.width
    point = _least_squares(data, solver, cost)
    distance, z = _weighed_sides(data, point, cost)
    counted = data.counted[indices.side_of]
    typical_value = data.mean(np.abs(point.value), data.weight, data.counted)
    if typical_value <= SOLVER.residue * least_value:
        typical_value = least_value
    typical_z = data.mean(np.abs(z), indices.side_weight, counted) or 1.0
    slack_shift, z_shift = data.comm.largest(-distance.min(initial=0), -z.min(initial=0))
    slack_shift = spread * (SOLVER.start_shift * slack_shift + typical_value)
    z_shift = spread * (SOLVER.start_shift * z_shift + typical_z)
    if not data.is_linear:  # A move of that size changes the gradient too, and the multipliers must be able to bear it.
        curvature = data.mean(data.curvature / data.weight[:width], data.weight[:width], data.counted[:width])
        z_shift = max(z_shift, curvature * slack_shift / 2)
    point.slack[:] = distance + slack_shift
    # A far bound would otherwise dominate the duality measure.
    most = SOLVER.largest_product * slack_shift * z_shift / point.slack
    point.z[:] = indices.side_weight * np.minimum(z + z_shift, most)
    return point


def _least_squares(data: Data, solver: KKTSolver, cost: Array) -> Point:
    """Return the values nearest to zero that meet the rows, and the y with the least reduced costs, in the weighted
    norm.
    """
    width, weight, fixed = data.width, data.weight, data.fixed
    diagonal = np.where(fixed, SOLVER.start_diagonal, 1.0) / weight
    diagonal[:width] = np.where(fixed[:width], -FIXED_DIAGONAL, -weight[:width])
    if not solver.factor(None, diagonal):
        raise NumericalError("the KKT matrix of the starting point cannot be factored; try other units for the rows")
    point = data.new_point()
    right = np.zeros(data.size)
    solution = np.empty(data.size)
    value = point.value
    np.minimum(np.maximum(data.lower, 0.0), data.upper, out=value)
    point.paired[:width] = value[:width]
    right[width:] = (value - data.multiply(point.paired, solution))[width:]
    solver.solve(right, solution)
    solution[width:] /= -weight[width:]
    value += np.where(fixed, 0, solution)

    right[:width] = cost
    right[width:] = 0
    solver.solve(right, point.paired)
    point.paired[:width] = value[:width]
    return point


def warm_start(data: Data, guess: Guess, cost: Array) -> Point:
    """Return an interior guess as it is; any other moved away from the bounds by about as much as it misses the
    equations.
    """
    indices = data.indices
    width = data.width
    point = data.new_point()
    point.paired[:width] = np.clip(guess.x / data.unit[:width], data.lower[:width], data.upper[:width])
    point.paired[width:] = guess.y * data.unit[width:]
    activity = data.multiply(point.paired, np.empty(data.size))
    point.value[:] = np.r_[point.paired[:width], np.clip(activity, data.lower, data.upper)[width:]]
    distance, z = _weighed_sides(data, point, cost)
    if guess.slack is not None and guess.z is not None:
        side = (indices.side_of, (indices.sign < 0).astype(int))
        unit = data.unit[indices.side_of]
        if np.all((guess.slack[side] > 0) & (guess.z[side] > 0)):
            point.slack[:] = guess.slack[side] / unit
            point.z[:] = guess.z[side] * unit
            return point
    counted = data.counted[indices.side_of]
    value_scale = data.mean(np.abs(point.value), data.weight, data.counted) or 1.0
    z_scale = data.mean(np.abs(z), indices.side_weight, counted) or 1.0
    slack = distance / value_scale
    z = z / z_scale
    row_miss = max_norm((activity - point.value)[width:]) / value_scale
    misses = data.comm.largest(row_miss, np.minimum(slack, np.abs(z)).max(initial=0))
    barrier = float(np.clip(SOLVER.warm_barrier * max(misses), SOLVER.least_warm_barrier, 1.0))
    root = barrier**0.5
    slack, z = np.maximum(slack, barrier / np.maximum(z, root)), np.maximum(z, barrier / np.maximum(slack, root))
    point.slack[:] = slack * value_scale
    point.z[:] = z * z_scale * indices.side_weight
    return point


def _weighed_sides(data: Data, point: Point, cost: Array) -> tuple[Array, Array]:
    """Return each side's distance from its bound, and the multiplier over the weight that would leave no dual residual.

    It sets the weights of the barrier first.
    """
    indices = data.indices
    side_of = data.indices.side_of.astype(np.intp)
    reduced = point.paired.copy()
    reduced[: data.width] = cost - data.multiply(point.paired, np.empty(data.size))[: data.width]
    data.weigh_barrier(barrier_weights(data, point.value, reduced))
    z = indices.sign * reduced[side_of] / indices.side_weight
    z[(z < 0) & np.isfinite(data.upper - data.lower)[side_of]] = 0  # The other side bears it.
    return indices.sign * (point.value[side_of] - indices.bound), z


def keep_inside(data: Data, point: Point, columns: Array) -> None:
    """Put `columns` strictly within their bounds, with exact slacks; steps then keep them there."""
    indices = data.indices
    sides = np.flatnonzero(np.isin(indices.side_of, columns))
    index = indices.side_of[sides]
    margin = np.minimum(point.slack[sides], (data.upper[index] - data.lower[index]) / 4)
    signed = indices.sign[sides] * margin
    for sign, extreme in ((1, np.maximum), (-1, np.minimum)):
        chosen = indices.sign[sides] == sign
        point.value[index[chosen]] = extreme(point.value[index[chosen]], (indices.bound[sides] + signed)[chosen])
    point.paired[columns] = point.value[columns]
    slack = indices.sign[sides] * (point.value[index] - indices.bound[sides])
    point.z[sides] *= point.slack[sides] / slack
    point.slack[sides] = slack


def as_guess(data: Data, point: Point) -> Guess:
    indices = data.indices
    slack, z = np.zeros((2, data.size, 2))
    side = (indices.side_of, (indices.sign < 0).astype(int))
    unit = data.unit[indices.side_of]
    slack[side] = point.slack * unit
    z[side] = point.z / unit
    return Guess(*data.unscaled(point.paired), slack, z)
