"""Sums and maxima over the processes that share a problem."""

import numpy as np

from treekkt.model.equivalent import Equivalent
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, max_norm


class Communicator:
    """The sums and maxima of a single process.

    With MPI, every rank holds a copy of the *shared* indices, and the leader counts them.
    """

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


class SharedIndices:
    """The indices of a problem, columns first, as the processes share them. Sums and maxima are over the whole."""

    def __init__(self, equivalent: Equivalent, comm: Communicator | None) -> None:
        self.comm = comm or Communicator()
        self.width = equivalent.cost.size
        self.size = len(equivalent.structure)
        self.is_divided = self.comm.size > 1
        self.is_shared = self.comm.shared(equivalent.structure)
        self.shared = np.flatnonzero(self.is_shared)
        self.counted = ~self.is_shared | self.comm.is_leader

    def combine(self, per_index: Array, how: str) -> Array:
        """Take the "sum" or the "max" over the ranks at the shared indices, in place."""
        if self.comm.size > 1:
            per_index[self.shared] = (self.comm.sum if how == "sum" else self.comm.max)(per_index[self.shared])
        return per_index

    def total(self, *values: float) -> list[float]:
        return self.comm.total(*values)

    def sum(self, values: Array) -> float:
        """Return the sum over the whole problem, of values for all indices or for the columns."""
        return self.total((values if self.comm.is_leader else values[self.counted[: values.size]]).sum())[0]

    def largest(self, values: Array) -> float:
        """Return the largest magnitude, over the whole problem."""
        return self.comm.largest(max_norm(values))[0]
