"""A scenario tree with the random values of a stoch file at its nodes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from treekkt.formats.smps.stoch_file import RandomVector, StochFile
from treekkt.formats.unrolling import summing_to_one
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array


@dataclass(frozen=True)
class RandomData:
    """A tree with its random values.

    `tables[t]` has a row per node of stage t, and a column for each of `elements[t]`.
    """

    tree: ScenarioTree
    elements: list[Array]
    tables: list[Array]


def elements_by_stage(stoch: StochFile) -> tuple[list[Array], Array]:
    """Return the random elements of each stage, and the place of each element among them."""
    is_random = np.zeros(stoch.elements.stage.size, bool)
    place = np.zeros(stoch.elements.stage.size, int)
    is_random[stoch.values.second] = True
    elements = [np.flatnonzero(is_random & (stoch.elements.stage == t)) for t in range(len(stoch.time.periods))]
    for of_stage in elements:
        place[of_stage] = np.arange(of_stage.size)
    return elements, place


def checked_probabilities(stoch: StochFile, given: Array, vector: RandomVector | None, normalize: bool) -> Array:
    """Return the checked probabilities of a vector's outcomes, or of the scenarios."""
    what, line = ("the scenarios", stoch.outcomes.line[0]) if vector is None else (stoch.describe(vector), vector.line)
    return summing_to_one(given, normalize, what, partial(stoch.error, line=line), partial(stoch.warn, line=line))
