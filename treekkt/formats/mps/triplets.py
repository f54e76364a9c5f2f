"""Numbers that a file gives for pairs of indices, with the lines that give them."""

from array import array
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from treekkt.runtime.arrays import Array


class Triplets(NamedTuple):
    first: Array
    second: Array
    value: Array
    line: Array

    def take(self, chosen: Array) -> "Triplets":
        return Triplets(*(field[chosen] for field in self))

    def repeats(self) -> tuple[Array, Array]:
        """Return the positions of the triplets whose pair has occurred before, rising, and of those last
        occurrences.
        """
        key = self.first * (self.second.max(initial=0) + 1) + self.second
        if np.diff(np.sort(key)).all():  # The usual case, and a plain sort is much quicker.
            return key[:0], key[:0]
        order = np.argsort(key, kind="stable")
        same = np.flatnonzero(np.diff(key[order]) == 0)
        same = same[np.argsort(order[same + 1], kind="stable")]
        return order[same + 1], order[same]

    def changes(self) -> Array:
        """Return the positions of the triplets that give a pair another value."""
        later, earlier = self.repeats()
        return later[self.value[later] != self.value[earlier]]


class TripletList:
    """A list that takes triplets one by one, or many at once."""

    def __init__(self) -> None:
        self._arrays: list[array[Any]] = [array(code) for code in "qqdq"]

    def __len__(self) -> int:
        return len(self._arrays[0])

    def append(self, first: int, second: int, value: float, line: int) -> None:
        firsts, seconds, values, lines = self._arrays
        firsts.append(first)
        seconds.append(second)
        values.append(value)
        lines.append(line)

    def extend(self, first: ArrayLike, second: ArrayLike, value: ArrayLike, line: Array) -> None:
        for field, new in zip(self._arrays, (first, second, value, line), strict=True):
            values = np.asarray(new, field.typecode)
            field.frombytes((values if values.ndim else np.full(line.size, values)).tobytes())

    def arrays(self) -> Triplets:
        """Return the triplets as views, after which nothing can be added."""
        return Triplets(*(np.frombuffer(field, field.typecode) for field in self._arrays))
