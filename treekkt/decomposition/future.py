"""What is known of the expected cost that follows a state: cuts below it, and points above it.

All nodes with the same future share these (Küchler and Vigerske, sections 2.1 and 2.3).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from treekkt.decomposition.subproblems import Branching
from treekkt.runtime.arrays import Array


class CutProof(NamedTuple):
    """The derivation of a cut.

    A cut is a sum of its subproblem's rows with the multipliers `y`, and of `cuts` of later `futures`.
    """

    y: Array
    futures: Array
    cuts: Array
    multipliers: Array


class Future:
    """Cut k says ``bounds_value[k] * value >= constants[k] + slopes[k] @ state``; a feasibility cut bounds no value.

    The value at ``points[k]`` is at most ``values[k]``, and by convexity the same holds between them.
    """

    def __init__(self, branching: Branching, states: int) -> None:
        self.period, self.subproblems, self.probabilities = branching
        self.bounds_value = np.zeros(0, bool)
        self.constants = np.zeros(0)
        self.slopes = np.zeros((0, states))
        self.proofs: list[CutProof | None] = []
        self.values = np.zeros(0)
        self.points = np.zeros((0, states))
        self.has_lower_model = False

    def lower_model(self, states: Array) -> Array:
        """Return the value of the cuts' model at each row of `states`."""
        heights = states @ self.slopes.T + self.constants
        return np.asarray(heights.max(axis=1, initial=-math.inf, where=self.bounds_value))

    def rules_out(self, state: Array) -> bool:
        """Return whether a feasibility cut does."""
        return bool((self.slopes @ state + self.constants > 0).any(where=~self.bounds_value))

    def add_cut(self, bounds_value: bool, value: float, slope: Array, state: Array, proof: CutProof | None) -> bool:
        """Add a cut, and return whether it is new."""
        constant = value - slope @ state
        is_alike = (self.constants == constant) & (self.bounds_value == bounds_value)
        if (self.slopes[is_alike] == slope).all(axis=1).any():
            return False
        self.constants = np.append(self.constants, constant)
        self.slopes = np.vstack([self.slopes, slope])
        self.bounds_value = np.append(self.bounds_value, bounds_value)
        self.proofs.append(proof)
        self.has_lower_model |= bounds_value
        return True

    def add_point(self, value: float, state: Array) -> None:
        self.values = np.append(self.values, value)
        self.points = np.vstack([self.points, state])
