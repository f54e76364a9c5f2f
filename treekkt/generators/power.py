"""The power scheduling model of Küchler and Vigerske (section 4.1), with data and simulated wind of our own.

As in their equations (9), (10) and (12), w is the turbine and v the pump.
"""

from functools import partial

import numpy as np

from treekkt.model.recombining import RecombiningProblem
from treekkt.model.recombining_tree import RecombiningTree
from treekkt.model.stages import Stage
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError
from treekkt.runtime.memory import require_memory

# Megawatts, megawatt hours, and money per megawatt hour.
_LEAST = np.array([200.0, 100.0, 0.0])
_MOST = np.array([700.0, 500.0, 600.0])
_FUEL = np.array([20.0, 35.0, 70.0])
_TURBINE = np.array([150.0, 80.0])
_PUMP = np.array([120.0, 60.0])
_RESERVOIR = np.array([1200.0, 2500.0])
_EFFICIENCY = np.array([0.78, 0.72])
_WIND_CAPACITY, _FIRST_HOUR, _SAMPLES_PER_SUBTREE = 600.0, 6, 600


def power_scheduling(days: int = 2, seed: int = 0, subtrees: int = 2) -> RecombiningProblem:
    """Return the power scheduling model, in hourly steps from 6 o'clock.

    The tree splits in two at 6, 12 and 18 o'clock, and recombines every day at 6.
    """
    if days < 1:
        raise InputError(f"the model needs at least one day, not {days}")
    hours = 24 * days
    samples = _SAMPLES_PER_SUBTREE * max(subtrees, 1)
    require_memory(f"the model 'power' with {days:,} days", 16.0 * hours * samples)
    branching = [2 if hour % 24 in (0, 6, 12) else 1 for hour in range(hours)]
    speeds = _wind_speeds(hours, samples, np.random.default_rng(seed))
    tree = RecombiningTree.from_paths(speeds, branching, range(24, hours, 24), subtrees=subtrees, memory=3, seed=seed)
    return RecombiningProblem(tree, partial(_stage, hours), name="power")


def _wind_speeds(hours: int, samples: int, generator: np.random.Generator) -> Array:
    """Return wind speeds in metres per second, from an autoregression whose variance follows GARCH(1, 1) and feeds back
    into the mean.
    """
    speeds = np.empty((samples, hours))
    level = generator.normal(0, 1.5, samples)
    variance = np.full(samples, 0.6)
    shock = np.zeros(samples)
    for hour in range(hours):
        variance = 0.06 + 0.1 * shock**2 + 0.8 * variance
        shock = np.sqrt(variance) * generator.standard_normal(samples)
        level = 0.96 * level + 0.05 * (variance - 0.6) + shock
        speeds[:, hour] = np.abs(8 + level)
    return speeds


def _stage(hours: int, hour: int, values: Array) -> Stage:
    """Return the model of one hour.

    Columns: thermal output, turbine, pump, level. Rows: storage (9, 10), demand (12), reserve (13), ramps (11).
    """
    speed = values[:, 0]
    thermal, turbine, pump, level = np.split(np.eye(9), [3, 5, 7])
    demand = 1050 + 330 * np.sin(2 * np.pi * (hour + _FIRST_HOUR - 8) / 24)
    wind = _WIND_CAPACITY / (1 + np.exp(-0.7 * (speed - 9)))
    # The reservoirs start and end half full. The first hour has no ramp rows.
    ramp = (_MOST - _LEAST) / 4
    half = _RESERVOIR / 2
    is_last = hour == hours - 1
    start, steps = (half, 0) if hour == 0 else (np.zeros(2), 3)
    row_lower = np.tile(np.r_[start, demand, -np.inf, -ramp[:steps]], (speed.size, 1))
    row_lower[:, 2] -= wind
    supply = thermal.sum(axis=0) + (turbine - pump).sum(axis=0)
    return Stage(
        matrix=np.vstack([level + turbine - _EFFICIENCY[:, None] * pump, supply, thermal.sum(axis=0), thermal[:steps]]),
        ancestors={1: -np.vstack([level, np.zeros((2, 9)), thermal])} if hour else {},
        cost=_FUEL @ thermal,
        lower=np.r_[_LEAST, np.zeros(4), half if is_last else np.zeros(2)],
        upper=np.r_[_MOST, _TURBINE, _PUMP, half if is_last else _RESERVOIR],
        row_lower=row_lower,
        row_upper=np.r_[start, np.inf, _MOST.sum() - demand / 10, ramp[:steps]],
        column_names=[
            f"{name}{unit}_{hour}"
            for name, units in (("COAL", 3), ("TURBINE", 2), ("PUMP", 2), ("LEVEL", 2))
            for unit in range(units)
        ],
        row_names=[
            f"{name}_{hour}"
            for name in ("STORE0", "STORE1", "DEMAND", "RESERVE", "RAMP0", "RAMP1", "RAMP2")[: 4 + steps]
        ],
    )
