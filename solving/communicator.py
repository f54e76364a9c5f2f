"""Sums and maxima over the processes that share a problem."""

import numpy as np

from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array


class Communicator:
    """Of a single process. With MPI, every rank holds a copy of the *shared* indices, and the leader counts them."""

    is_leader = True
    size = 1

    def shared(self, structure: Structure) -> Array:
        return np.zeros(len(structure), bool)

    def sum(self, values: Array) -> Array:
        return values

    def max(self, values: Array) -> Array:
        return values

    def largest(self, *values: float) -> list[float]:
        return list(map(float, values)) if self.size == 1 else self.max(np.array(values, dtype=float)).tolist()

    def total(self, *values: float) -> list[float]:
        return list(map(float, values)) if self.size == 1 else self.sum(np.array(values, dtype=float)).tolist()
