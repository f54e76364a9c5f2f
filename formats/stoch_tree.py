"""A scenario tree with the random values at its nodes, and what any way of making one checks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from treekkt.formats.stoch_checks import PROBABILITY_WARNING
from treekkt.formats.stoch_file import RandomVector, StochFile
from treekkt.model.tree import PROBABILITY_REFUSAL, ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import TooLargeError

SAMPLING_ADVICE = "draw a tree with --sample N --seed S (in Python: sample=N, seed=S)"


@dataclass(frozen=True)
class RandomData:
    """`tables[t]` has a row per node of stage t, and a column for each of `elements[t]`."""

    tree: ScenarioTree
    elements: list[Array]
    tables: list[Array]


def elements_by_stage(stoch: StochFile) -> tuple[list[Array], Array]:
    """The random elements of each stage, and the place of each element among them."""
    is_random, place = np.zeros(stoch.elements.stage.size, bool), np.zeros(stoch.elements.stage.size, int)
    is_random[stoch.values.second] = True
    elements = [np.flatnonzero(is_random & (stoch.elements.stage == t)) for t in range(len(stoch.time.periods))]
    for of_stage in elements:
        place[of_stage] = np.arange(of_stage.size)
    return elements, place


def checked_probabilities(stoch: StochFile, given: Array, vector: RandomVector | None, normalize: bool) -> Array:
    """Of a vector's outcomes, or of the scenarios."""
    total = math.fsum(given.tolist())
    if normalize and total > 0:
        return given / total
    if abs(total - 1) <= PROBABILITY_WARNING + 1e-12:
        return given
    what, line = ("the scenarios", stoch.outcomes.line[0]) if vector is None else (stoch.describe(vector), vector.line)
    message = f"the probabilities of {what} sum to {total:.8g}, not 1"
    advice = "--normalize (in Python: normalize=True) rescales them"
    if abs(total - 1) > PROBABILITY_REFUSAL + 1e-12:
        raise stoch.error(f"{message}; {advice}", line)
    stoch.warn("probability", f"{message}; they are used as written, and {advice}", line)
    return given


def require_size(stoch: StochFile, widths: Sequence[int], node_size: Sequence[int], limit: float) -> None:
    size = sum(width * max(one, 1) for width, one in zip(widths, node_size, strict=True))
    if size > limit:
        scenarios, entries = (f"{n:,}" if n < 10**12 else f"{Decimal(n):.2e}" for n in (widths[-1], size))
        raise TooLargeError(
            f"{stoch.path}: the tree has {scenarios} scenarios, and {entries} rows, columns and nonzeros against a "
            f"limit of {limit:,.0f}; {SAMPLING_ADVICE}, or raise --max-size (max_size)"
        )
