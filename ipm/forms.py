"""Between the form that the method iterates on and the compact form, in which results are judged."""

import numpy as np
import scipy.sparse as sp

from treekkt.ipm.data import Data
from treekkt.ipm.presolve.steps import Presolved
from treekkt.ipm.start import Guess
from treekkt.model.equivalent import Equivalent
from treekkt.runtime.arrays import Array, Sparse
from treekkt.solving.optimality import admissible
from treekkt.solving.scaled import ScaledProblem


class Folding:
    def __init__(self, data: Data, compact: ScaledProblem) -> None:
        self.data, self.compact, origin = data, compact, data.equivalent.origin
        self._fold: Sparse | None = None
        if origin is not None:
            # A column's value is the mean of its copies, and a row's multiplier is their sum.
            copies = np.flatnonzero(origin >= 0)
            target = origin[copies]
            share = np.where(target < self.compact.width, 1 / np.bincount(target)[target], 1.0)
            weights = share * data.factor[copies] / self.compact.factor[target]
            self._fold = sp.csr_array((weights, (target, copies)), (self.compact.size, data.size))

    def fold(self, pair: Array) -> Array:
        """Both pairs are scaled."""
        return pair if self._fold is None else self._fold @ pair


class Postsolve:
    """Takes the place of a `Folding` if the method iterates on a presolved problem."""

    def __init__(self, data: Data, compact: ScaledProblem, presolved: Presolved) -> None:
        self.data, self.compact, self._presolved = data, compact, presolved

    def fold(self, pair: Array) -> Array:
        return self.compact.scaled(*self._presolved.restored(*self.data.unscaled(admissible(self.data, pair))))


def unfolded(guess: Guess | None, equivalent: Equivalent) -> Guess | None:
    """In the expanded form, a row's multiplier is split among its copies, and links start at zero."""
    if guess is None or equivalent.origin is None:
        return guess
    origin, width, tree = equivalent.origin, equivalent.cost.size, equivalent.structure.tree
    mass = np.append(np.maximum(tree.probability[tree.leaves], 1e-300), 1.0)[equivalent.structure.scenario]
    share = mass / np.bincount(origin + 1, mass)[origin + 1]
    both = np.r_[guess.x, guess.y, 0.0][origin]
    return Guess(both[:width], (both * share)[width:])
