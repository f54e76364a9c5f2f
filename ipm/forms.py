"""The form that the method iterates on, with the way to and from the problem as given."""

import numpy as np

from treekkt.ipm.presolve.presolved import Presolved
from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Array


class AsGiven:
    """The compact form, or the expanded one."""

    def __init__(self, equivalent: Equivalent, compact: Equivalent) -> None:
        self.equivalent = equivalent
        self._width = compact.cost.size

    def restored(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return x and y of the compact form: the mean of a column's copies, and the sum of a row's multipliers."""
        if (origin := self.equivalent.origin) is None:
            return x, y
        total = np.bincount(origin + 1, np.concatenate([x, y]))[1:]
        width = self._width
        return total[:width] / np.bincount(origin[: x.size]), total[width:]

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return x and y of this form. A row's multiplier is split among its copies, and links start at zero."""
        if (origin := self.equivalent.origin) is None:
            return x, y
        structure = self.equivalent.structure
        width = self.equivalent.cost.size
        mass = np.append(np.maximum(structure.tree.probability[structure.tree.leaves], 1e-300), 1.0)[structure.scenario]
        share = mass / np.bincount(origin + 1, mass)[origin + 1]
        both = np.r_[x, y, 0.0][origin]
        return both[:width], (both * share)[width:]


# `restored` leads from either to the compact form. `projected` leads back, for a warm start.
Form = AsGiven | Presolved
