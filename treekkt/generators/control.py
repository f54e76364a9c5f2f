"""Robust model predictive control of a row of masses on springs of uncertain stiffness."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from treekkt.model.problem import StagedModel
from treekkt.model.stages import Stage
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError
from treekkt.runtime.memory import require_memory

_TIME_STEP, _DAMPING = 0.5, 0.05
_LARGEST_STATE, _LARGEST_FORCE = 4.0, 0.5
_STATE_WEIGHT, _FORCE_WEIGHT, _FINAL_WEIGHT = 1.0, 0.1, 10.0


def _dynamics(stiffness: Array) -> Array:
    """``[A, B]`` of one time step, for the positions, the speeds and a force between each two neighbours."""
    masses = stiffness.size - 1
    stretch = np.eye(masses + 1, masses) - np.eye(masses + 1, masses, -1)
    rates = np.zeros((3 * masses - 1,) * 2)
    rates[:masses, masses : 2 * masses] = np.eye(masses)
    rates[masses : 2 * masses] = np.c_[-stretch.T * stiffness @ stretch, -_DAMPING * np.eye(masses), stretch[1:-1].T]
    return np.asarray(scipy.linalg.expm(_TIME_STEP * rates)[: 2 * masses])


def control(size: Sequence[int], seed: int = 0, masses: int = 6) -> StagedModel:
    """Bring the masses to rest. `size` has the scenarios, each with springs of its own, and the time steps.

    All scenarios share the first force. The first ``2 * masses`` rows set the starting state.
    """
    if len(size) != 2 or min(size) < 1:
        raise InputError("the size of the model 'control' is its scenarios and its time steps, both at least 1")
    if masses < 2:
        raise InputError(f"the model needs at least two masses, not {masses}")
    scenarios, steps = size
    generator = np.random.default_rng(seed)
    states = 2 * masses
    nodes = float(scenarios) * steps
    require_memory(f"the model 'control' with {nodes:.3g} nodes", nodes * (100 + 12 * states * 3 * masses))
    start = generator.uniform(-1, 1, states)
    dynamics = np.array([_dynamics(springs) for springs in generator.uniform(0.5, 1.5, (scenarios, masses + 1))])
    names = [f"{part}{mass}" for part in ("POSITION", "SPEED", "FORCE") for mass in range(masses)][:-1]
    stages = []
    for t in range(steps + 1):
        width = states if t == steps else len(names)
        limit = np.repeat([_LARGEST_STATE, _LARGEST_FORCE], [states, width - states])
        weight = np.repeat([_FINAL_WEIGHT if t == steps else _STATE_WEIGHT, _FORCE_WEIGHT], [states, width - states])
        stages.append(
            Stage(
                matrix=np.eye(states, width),
                ancestors={1: -dynamics} if t else {},
                hessian=np.diag(weight),
                lower=-limit,
                upper=limit,
                row_lower=0.0 if t else start,
                row_upper=0.0 if t else start,
                column_names=[f"{name}_{t}" for name in names[:width]],
                row_names=[f"NEXT_{name}_{t}" for name in names[:states]],
            )
        )
    return StagedModel(ScenarioTree.from_branching([scenarios] + [1] * (steps - 1)), stages, name="control")
