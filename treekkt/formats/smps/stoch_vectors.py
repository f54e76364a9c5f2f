"""The tree of INDEP and BLOCKS: every combination of outcomes, or a sample of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from treekkt.formats.mps.triplets import Triplets
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.smps.stoch_checks import outcome_stages
from treekkt.formats.smps.stoch_file import RandomVector, StochFile
from treekkt.formats.smps.stoch_tree import RandomData, checked_probabilities, elements_by_stage
from treekkt.formats.unrolling import SAMPLING_ADVICE, require_size, sampled_branching, size_of_tree
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, first_true, group
from treekkt.runtime.errors import InputError


class _Distribution(NamedTuple):
    """The distribution of a random vector. `table` has a row per outcome, and a column for each of the `elements`."""

    vector: RandomVector
    chances: Array
    elements: Array
    table: Array


def tree_of_vectors(stoch: StochFile, node_size: Sequence[int], options: ReadingOptions) -> RandomData:
    """Return the tree of independent random vectors, with its values.

    `node_size` counts the rows, columns and nonzeros of one node of each stage.
    """
    revealed = _revealed(stoch, options)
    branching = _branching(revealed, options.sample)
    widths = np.cumprod(np.array(branching, dtype=object)).tolist()
    require_size(stoch.path, widths[-1], size_of_tree(widths, node_size), options.max_size, options.sample is not None)
    if branching[0] > 1:
        message = "data of the first period are random, so each outcome gets a first-stage decision of its own"
        stoch.warn("forest", message, revealed[0][0].vector.line)

    generator = np.random.default_rng(options.seed if options.sample is not None else 0)
    elements, place = elements_by_stage(stoch)
    tables = [np.empty((width, listed.size)) for width, listed in zip(widths, elements, strict=True)]
    parents = []
    probabilities_by_stage = [np.ones(1)]
    for stage, (factor, width) in enumerate(zip(branching, widths, strict=True)):
        above, sibling = np.divmod(np.arange(width), factor)
        parents.append(above + sum(widths[: stage - 1]) if stage else above - 1)
        probability = probabilities_by_stage[-1][above] / (1 if options.sample is None else factor)
        stride = factor
        for distribution in revealed[stage]:
            chances = distribution.chances
            needed = stoch.elements.stage[distribution.elements]
            if options.sample is None:
                stride //= chances.size
                outcome = sibling // stride % chances.size
                probability = probability * chances[outcome]
            else:
                outcome = generator.choice(chances.size, width, p=chances / chances.sum())
            drawn = _realize(stoch, distribution, outcome, generator)
            for later in np.unique(needed):
                values = np.repeat(drawn[:, needed == later], widths[later] // width, axis=0)
                tables[later][:, place[distribution.elements[needed == later]]] = values
        probabilities_by_stage.append(probability)
    try:
        tree = ScenarioTree(np.concatenate(parents), np.concatenate(probabilities_by_stage[1:]))
    except InputError as error:
        raise stoch.error(f"{error}; --normalize rescales them") from None
    return RandomData(tree, elements, tables)


def _revealed(stoch: StochFile, options: ReadingOptions) -> list[list[_Distribution]]:
    """Return the distributions, by the stage that reveals them."""
    revealed: list[list[_Distribution]] = [[] for _ in stoch.time.periods.names]
    owner = stoch.outcomes.first
    named_stage = outcome_stages(stoch)
    outcome_order, outcome_start = group(owner, len(stoch.vectors))
    value_order, value_start = group(owner[stoch.values.first], len(stoch.vectors))
    random_from = np.zeros(stoch.elements.stage.size, int)
    for number, vector in enumerate(stoch.vectors):
        if vector.distribution != "DISCRETE" and options.sample is None:
            message = f"{stoch.describe(vector)} has the continuous distribution {vector.distribution}"
            raise stoch.error(f"{message}; {SAMPLING_ADVICE}", vector.line)
        outcomes = outcome_order[outcome_start[number] : outcome_start[number + 1]]
        values = stoch.values.take(value_order[value_start[number] : value_start[number + 1]])
        if (at := first_true(random_from[values.second] > 0)) is not None:
            element = stoch.names.describe(values.second[at])
            line = random_from[values.second[at]]
            raise stoch.error(f"{element} is already random from line {line}", values.line[at])
        random_from[values.second] = vector.line
        elements, column = np.unique(values.second, return_inverse=True)
        row = np.searchsorted(outcomes, values.first)
        table = np.empty((outcomes.size, elements.size))
        table[:] = stoch.elements.core_value[elements]
        if options.inherit == "parent":  # Later outcomes list only what differs from the first.
            table[:, column[row == 0]] = values.value[row == 0]
        table[row, column] = values.value
        chances = checked_probabilities(stoch, stoch.outcomes.value[outcomes], vector, options.normalize)
        stage = _stage_of(stoch, vector, named_stage[outcomes], stoch.outcomes.line[outcomes], values)
        revealed[stage].append(_Distribution(vector, chances, elements, table))
    return revealed


def _stage_of(stoch: StochFile, vector: RandomVector, named: Array, lines: Array, values: Triplets) -> int:
    """Return the stage in which a vector is revealed.

    Without a period, a vector is revealed when the first of its elements is needed.
    """
    periods = stoch.time.periods.names
    needed = stoch.elements.stage[values.second]
    stage = np.where(named < 0, needed.min(initial=len(periods) - 1), named)
    if (at := first_true(stage != stage[0])) is not None:
        raise stoch.error(f"{stoch.describe(vector)} has another period in line {vector.line}", lines[at])
    if (at := first_true(needed < stage[0])) is not None:
        message = f"is needed in period {periods[needed[at]]} but revealed only in {periods[stage[0]]}"
        raise stoch.error(f"{stoch.names.describe(values.second[at])} {message}", values.line[at])
    return int(stage[0])


def _branching(revealed: list[list[_Distribution]], sample: int | Sequence[int] | None) -> list[int]:
    if sample is None:
        return [math.prod(one.chances.size for one in of_stage) for of_stage in revealed]
    is_random = [
        any(one.chances.size > 1 or one.vector.distribution != "DISCRETE" for one in of_stage) for of_stage in revealed
    ]
    return sampled_branching(sample, is_random)


def _realize(stoch: StochFile, distribution: _Distribution, outcome: Array, generator: np.random.Generator) -> Array:
    """Return a row of values for each of the outcomes."""
    vector = distribution.vector
    if vector.distribution == "DISCRETE":
        return distribution.table[outcome]
    a, b = vector.parameters
    drawn = {
        "UNIFORM": lambda: generator.uniform(a, b, outcome.size),
        "NORMAL": lambda: generator.normal(a, math.sqrt(b), outcome.size),
        "GAMMA": lambda: generator.gamma(b, a, outcome.size),
        "BETA": lambda: generator.beta(a, b, outcome.size),
    }.get(vector.distribution, lambda: generator.lognormal(a, math.sqrt(b), outcome.size))()
    base, drawn = np.broadcast_arrays(stoch.elements.core_value[distribution.elements], drawn[:, None])
    return drawn if vector.modifier == "REPLACE" else base + drawn if vector.modifier == "ADD" else base * drawn
