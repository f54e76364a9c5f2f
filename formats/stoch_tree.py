"""From the distributions of a stoch file to a scenario tree with values at its nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from treekkt.formats.stoch_file import Element, RandomVector, Scenario, StochFile
from treekkt.model.tree import PROBABILITY_REFUSAL, ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, TooLargeError

PROBABILITY_WARNING = 1e-6
_SAMPLING_ADVICE = "draw a tree with --sample N --seed S (in Python: sample=N, seed=S)"


@dataclass(frozen=True)
class TreeOptions:
    normalize: bool = False
    sample: int | Sequence[int] | None = None
    seed: int = 0
    max_size: float = 200_000_000


@dataclass(frozen=True)
class RandomData:
    """`values[element]` has one entry per node of the element's stage."""

    tree: ScenarioTree
    values: dict[Element, Array]


def unfold(stoch: StochFile, node_size: Sequence[int], options: TreeOptions) -> RandomData:
    """`node_size` counts the rows, columns and nonzeros of one node of each stage."""
    if options.sample is not None and (np.size(options.sample) == 0 or np.min(options.sample) < 1 or options.seed < 0):
        raise InputError(f"sample must be at least 1 and seed at least 0, not {options.sample} and {options.seed}")
    return (_from_scenarios if stoch.scenarios else _from_vectors)(stoch, node_size, options)


def _checked(stoch: StochFile, given: Sequence[float], what: str, line: int, normalize: bool) -> Array:
    total = math.fsum(given)
    if normalize and total > 0:
        return np.array(given) / total
    message = f"the probabilities of {what} sum to {total:.8g}, not 1"
    advice = "--normalize (in Python: normalize=True) rescales them"
    if abs(total - 1) > PROBABILITY_REFUSAL + 1e-12:
        raise stoch.error(f"{message}; {advice}", line)
    if abs(total - 1) > PROBABILITY_WARNING + 1e-12:
        stoch.warn("probability", f"{message}; they are used as written, and {advice}", line)
    return np.array(given)


def _require_size(stoch: StochFile, widths: Sequence[int], node_size: Sequence[int], limit: float) -> None:
    size = sum(width * max(one, 1) for width, one in zip(widths, node_size, strict=True))
    if size > limit:
        scenarios, entries = (f"{n:,}" if n < 10**12 else f"{Decimal(n):.2e}" for n in (widths[-1], size))
        raise TooLargeError(
            f"{stoch.path}: the tree has {scenarios} scenarios, and {entries} rows, columns and nonzeros against a "
            f"limit of {limit:,.0f}; {_SAMPLING_ADVICE}, or raise --max-size (max_size)"
        )


def _from_vectors(stoch: StochFile, node_size: Sequence[int], options: TreeOptions) -> RandomData:
    stages = len(node_size)
    revealed: list[list[tuple[RandomVector, Array]]] = [[] for _ in range(stages)]
    for vector in stoch.vectors.values():
        if vector.distribution != "DISCRETE" and options.sample is None:
            message = f"{vector.name} has the continuous distribution {vector.distribution}; {_SAMPLING_ADVICE}"
            raise stoch.error(message, vector.line)
        needed = min(
            (stoch.stage_of(element) for outcome in vector.outcomes for element in outcome), default=stages - 1
        )
        probabilities = _checked(stoch, vector.probabilities, vector.name, vector.line, options.normalize)
        revealed[min(vector.stage, needed)].append((vector, probabilities))
    branching = _branching(revealed, options.sample)
    widths = np.cumprod(np.array(branching, dtype=object)).tolist()
    _require_size(stoch, widths, node_size, options.max_size)
    if branching[0] > 1:
        message = "data of the first period are random, so each outcome gets a first-stage decision of its own"
        stoch.warn("forest", message, revealed[0][0][0].line)

    generator = np.random.default_rng(options.seed if options.sample is not None else 0)
    parents, probabilities_by_stage, values = [], [np.ones(1)], {}
    for stage, (factor, width) in enumerate(zip(branching, widths, strict=True)):
        above, sibling = np.divmod(np.arange(width), factor)
        parents.append(above + sum(widths[: stage - 1]) if stage else above - 1)
        probability = probabilities_by_stage[-1][above] / (1 if options.sample is None else factor)
        stride = factor
        for vector, chances in revealed[stage]:
            if options.sample is None:
                stride //= chances.size
                outcome = sibling // stride % chances.size
                probability = probability * chances[outcome]
            else:
                outcome = generator.choice(chances.size, width, p=chances / chances.sum())
            for element, drawn in _realize(stoch, vector, outcome, generator).items():
                values[element] = np.repeat(drawn, widths[stoch.stage_of(element)] // width)
        probabilities_by_stage.append(probability)
    try:
        return RandomData(ScenarioTree(np.concatenate(parents), np.concatenate(probabilities_by_stage[1:])), values)
    except InputError as error:
        raise stoch.error(f"{error}; --normalize rescales them") from None


def _branching(revealed: list[list[tuple[RandomVector, Array]]], sample: int | Sequence[int] | None) -> list[int]:
    if sample is None:
        return [math.prod(chances.size for _, chances in vectors) for vectors in revealed]
    counts = np.atleast_1d(sample).astype(int).tolist()
    if len(counts) == 1:
        return [
            counts[0] if any(chances.size > 1 or v.distribution != "DISCRETE" for v, chances in vectors) else 1
            for vectors in revealed
        ]
    if len(counts) != len(revealed) - 1:
        raise InputError(f"sample needs one count, or one for each of the {len(revealed) - 1} stages after the first")
    return [1, *counts]


def _realize(
    stoch: StochFile, vector: RandomVector, outcome: Array, generator: np.random.Generator
) -> dict[Element, Array]:
    if vector.distribution == "DISCRETE":
        elements = {element for listed in vector.outcomes for element in listed}
        first = {element: vector.outcomes[0].get(element, stoch.core_value(element)) for element in elements}
        return {e: np.array([listed.get(e, first[e]) for listed in vector.outcomes])[outcome] for e in sorted(elements)}
    a, b = vector.parameters
    drawn = {
        "UNIFORM": lambda: generator.uniform(a, b, outcome.size),
        "NORMAL": lambda: generator.normal(a, math.sqrt(b), outcome.size),
        "GAMMA": lambda: generator.gamma(b, a, outcome.size),
        "BETA": lambda: generator.beta(a, b, outcome.size),
    }.get(vector.distribution, lambda: generator.lognormal(a, math.sqrt(b), outcome.size))()
    combine = {"REPLACE": lambda _, value: value, "ADD": np.add, "MULTIPLY": np.multiply}[vector.modifier]
    return {element: combine(stoch.core_value(element), drawn) for element in vector.outcomes[0]}  # type: ignore[operator]


def _from_scenarios(stoch: StochFile, node_size: Sequence[int], options: TreeOptions) -> RandomData:
    scenarios, stages = stoch.scenarios, len(node_size)
    weight = _checked(stoch, [s.probability for s in scenarios], "the scenarios", scenarios[0].line, options.normalize)
    kept = np.arange(len(scenarios))
    if options.sample is not None:
        draws = np.random.default_rng(options.seed).multinomial(int(np.prod(options.sample)), weight / weight.sum())
        weight, kept = draws / draws.sum(), np.flatnonzero(draws)
    # owner[s, t] is the scenario that brought in the node of s at stage t. The extra last row is the core.
    owner = np.full((len(scenarios) + 1, stages), len(scenarios))
    for number, scenario in enumerate(scenarios):
        owner[number] = owner[scenario.parent]
        owner[number, max(scenario.stage, 1) :] = number
    by_stage = [np.unique(owner[kept, stage], return_inverse=True) for stage in range(stages)]
    widths = [owners.size for owners, _ in by_stage]
    _require_size(stoch, widths, node_size, options.max_size)
    parents = [np.array([-1])]
    for stage in range(1, stages):
        above = np.searchsorted(by_stage[stage - 1][0], owner[by_stage[stage][0], stage - 1])
        parents.append(above + sum(widths[: stage - 1]))
    probability = np.concatenate([np.bincount(node, weight[kept]) for _, node in by_stage])
    values: dict[Element, Array] = {}
    for stage, (slots, table) in enumerate(_scenario_tables(stoch, owner)):
        values.update(zip(slots, table[by_stage[stage][0]].T, strict=True))
    return RandomData(ScenarioTree(np.concatenate(parents), probability), values)


def _scenario_tables(stoch: StochFile, owner: Array) -> list[tuple[dict[Element, int], Array]]:
    """Per stage, its random elements and their values in every scenario; the last row is for the shared trunk."""
    stage_of = {e: stoch.stage_of(e) for e in dict.fromkeys(e for scenario in stoch.scenarios for e in scenario.values)}
    slots: list[dict[Element, int]] = [{} for _ in range(owner.shape[1])]
    for element, stage in stage_of.items():
        slots[stage][element] = len(slots[stage])
    tables = [np.tile([stoch.core_value(element) for element in listed], (len(owner), 1)) for listed in slots]
    for element, value in stoch.scenarios[0].values.items():
        if owner[0, stage_of[element]] != 0:  # The first scenario may set the trunk that it shares with the others.
            tables[stage_of[element]][-1, slots[stage_of[element]][element]] = value
    for number, scenario in enumerate(stoch.scenarios):
        for table in tables:
            table[number] = table[scenario.parent]
        for element, value in scenario.values.items():
            stage = stage_of[element]
            if owner[number, stage] != number and tables[stage][number, slots[stage][element]] != value:
                raise stoch.error(_early_change(stoch, scenario, element), scenario.line)
            tables[stage][number, slots[stage][element]] = value
    return list(zip(slots, tables, strict=True))


def _early_change(stoch: StochFile, scenario: Scenario, element: Element) -> str:
    period = stoch.time.period_names[stoch.stage_of(element)]
    return f"scenario {scenario.name} changes {stoch.describe(element)} in period {period}, before it branches off"
