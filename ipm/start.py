"""Starting points."""

from typing import NamedTuple

import numpy as np

from treekkt.ipm.data import Data
from treekkt.ipm.kernels import FIXED_DIAGONAL, Point
from treekkt.ipm.settings import KKTSolver
from treekkt.runtime.arrays import Array, max_norm
from treekkt.runtime.errors import NumericalError

_LARGEST_PRODUCT = 30.0
_WARM_BARRIER = 0.1


class Guess(NamedTuple):
    """In the equivalent's own units. `slack` and `z` have a row (lower, upper) for each column and then each row."""

    x: Array
    y: Array
    slack: Array | None = None
    z: Array | None = None


def cold_start(data: Data, solver: KKTSolver, cost: Array) -> Point:
    """Mehrotra's (1992) least-squares point in the probability-weighted norm, shifted into the interior."""
    indices, width, comm = data.indices, data.width, data.comm
    weight, fixed = indices.weight, indices.fixed
    diagonal = np.where(fixed, 1e-8, 1.0) / weight
    diagonal[:width] = np.where(fixed[:width], -FIXED_DIAGONAL, -weight[:width])
    if not any(solver.factor(None, diagonal * np.where(diagonal > 0, boost, 1)) for boost in (1, 1e3, 1e6)):
        raise NumericalError("the KKT matrix of the starting point cannot be factored")
    point, right, solution = data.new_point(), np.zeros(data.size), np.empty(data.size)
    value = point.value
    value[:] = np.clip(0.0, data.lower, data.upper)
    point.paired[:width] = value[:width]
    right[width:] = (value - data.multiply(point.paired, solution))[width:]
    solver.solve(right, solution)
    solution[width:] /= -weight[width:]
    value += np.where(fixed, 0, solution)

    right[:width], right[width:] = cost, 0
    solver.solve(right, point.paired)
    point.paired[:width] = value[:width]
    distance, z = _sides(data, point, cost)
    counted = data.counted[indices.side_of]
    typical_value = data.mean(np.abs(value), weight, data.counted) or 1.0
    typical_z = data.mean(np.abs(z), indices.side_weight, counted)
    typical_z = (
        max(typical_z, 1e-3 * data.mean(np.abs(cost / weight[:width]), weight[:width], data.counted[:width])) or 1.0
    )
    slack_shift, z_shift = comm.largest(-distance.min(initial=0), -z.min(initial=0))
    slack_shift, z_shift = 1.5 * slack_shift + typical_value, 1.5 * z_shift + typical_z
    point.slack[:] = distance + slack_shift
    # A far bound would otherwise dominate the duality measure.
    point.z[:] = indices.side_weight * np.minimum(z + z_shift, _LARGEST_PRODUCT * slack_shift * z_shift / point.slack)
    return point


def warm_start(data: Data, guess: Guess, cost: Array) -> Point:
    """An interior guess as it is; any other moved away from the bounds by about as much as it misses the equations."""
    indices, width, point = data.indices, data.width, data.new_point()
    point.paired[:width] = np.clip(guess.x / indices.unit[:width], data.lower[:width], data.upper[:width])
    point.paired[width:] = guess.y * indices.unit[width:]
    activity = data.multiply(point.paired, np.empty(data.size))
    point.value[:] = np.r_[point.paired[:width], np.clip(activity, data.lower, data.upper)[width:]]
    distance, z = _sides(data, point, cost)
    if guess.slack is not None and guess.z is not None:
        side, unit = (indices.side_of, (indices.sign < 0).astype(int)), indices.unit[indices.side_of]
        if np.all((guess.slack[side] > 0) & (guess.z[side] > 0)):
            point.slack[:], point.z[:] = guess.slack[side] / unit, guess.z[side] * unit
            return point
    counted = data.counted[indices.side_of]
    value_scale = data.mean(np.abs(point.value), indices.weight, data.counted) or 1.0
    z_scale = data.mean(np.abs(z), indices.side_weight, counted) or 1.0
    z_scale = max(
        z_scale, 1e-2 * data.mean(np.abs(cost) / indices.weight[:width], indices.weight[:width], data.counted[:width])
    )
    slack, z = distance / value_scale, z / z_scale
    misses = data.comm.largest(
        max_norm((activity - point.value)[width:]) / value_scale,
        np.minimum(slack, np.abs(z)).max(initial=0),
    )
    barrier = float(np.clip(_WARM_BARRIER * max(misses), 1e-9, 1.0))
    root = barrier**0.5
    slack, z = np.maximum(slack, barrier / np.maximum(z, root)), np.maximum(z, barrier / np.maximum(slack, root))
    point.slack[:], point.z[:] = (
        slack * value_scale,
        np.minimum(z, 1e3 * barrier / slack) * z_scale * indices.side_weight,
    )
    return point


def _sides(data: Data, point: Point, cost: Array) -> tuple[Array, Array]:
    """Each side's distance from its bound, and the multiplier over the weight that would leave no dual residual."""
    indices = data.indices
    reduced = point.paired.copy()
    reduced[: data.width] = cost - data.multiply(point.paired, np.empty(data.size))[: data.width]
    z = indices.sign * reduced[indices.side_of] / indices.side_weight
    boxed = (np.isfinite(data.lower) & np.isfinite(data.upper))[indices.side_of]
    return indices.sign * (point.value[indices.side_of] - indices.bound), np.where(boxed, np.maximum(z, 0), z)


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
    side, unit = (indices.side_of, (indices.sign < 0).astype(int)), indices.unit[indices.side_of]
    slack[side], z[side] = point.slack * unit, point.z / unit
    return Guess(*data.unscaled(point), slack, z)
