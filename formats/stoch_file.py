"""Reader of the stoch file: what is random, and how it is distributed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from treekkt.formats.cards import CardReader, NameTable, bound_number, finite_number, name_value_pairs
from treekkt.formats.core_file import BARE_BOUNDS, VALUED_BOUNDS, CoreFile, bound_sides
from treekkt.formats.text import PathLike, is_number
from treekkt.formats.time_file import TimeFile
from treekkt.runtime.errors import InputError

CONTINUOUS = ("UNIFORM", "NORMAL", "GAMMA", "BETA", "LOGNORM", "LOGNORMAL")
_MODIFIERS = ("REPLACE", "ADD", "MULTIPLY")


class Element(NamedTuple):
    """One number of the core problem. `what` is "matrix", "rhs", "range", "lower" or "upper"; unused indices are -1."""

    what: str
    row: int
    column: int


@dataclass
class RandomVector:
    """An INDEP element or a block. Later outcomes list only what differs from the first."""

    name: str
    stage: int
    line: int
    distribution: str = "DISCRETE"
    outcomes: list[dict[Element, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    parameters: tuple[float, float] = (0.0, 0.0)
    modifier: str = "REPLACE"


@dataclass
class Scenario:
    """It follows `parent` (-1: the core) before `stage`, and after that wherever it gives no value."""

    name: str
    parent: int
    stage: int
    probability: float
    line: int
    values: dict[Element, float] = field(default_factory=dict)


class StochFile(CardReader):
    sections = ("INDEP", "BLOCKS", "SCENARIOS")
    refused = (
        ("CHANCE", "chance constraints"),
        ("ICC", "integrated chance constraints"),
        ("SIMPLE", "simple recourse"),
        ("ROBUST", "quadratic penalties"),
        ("PLINQUAD", "linear-quadratic penalties"),
        ("NODES", "a tree given node by node"),
        ("DISTRIB", "named distributions"),
    )

    def __init__(self, path: PathLike, core: CoreFile, time: TimeFile) -> None:
        super().__init__(path)
        self.core, self.time = core, time
        self.vectors: dict[object, RandomVector] = {}
        self.scenarios: list[Scenario] = []
        self._scenario_numbers: NameTable[int] = NameTable("scenario")
        self._owner: dict[Element, RandomVector] = {}
        self._block: RandomVector | None = None
        self._modifier, self._distribution = "REPLACE", "DISCRETE"
        self._known: dict[tuple[str, str], Element] = {}
        self.read()
        if self.scenarios and self.vectors:
            raise self.error("SCENARIOS cannot be combined with INDEP or BLOCKS", self.scenarios[0].line)

    def stage_of(self, element: Element) -> int:
        """The stage whose data hold the element. A random objective constant counts in the last."""
        if element.row >= 0 and self.time.row_stage[element.row] >= 0:
            return int(self.time.row_stage[element.row])
        return int(self.time.column_stage[element.column]) if element.column >= 0 else len(self.time.periods) - 1

    def core_value(self, element: Element) -> float:
        if element.what == "matrix":
            return self.core.coefficients.get((element.row, element.column), 0.0)
        default = {"upper": math.inf, "range": math.nan}.get(element.what, 0.0)
        return self.core.vectors[element.what].get(max(element.row, element.column), default)

    def describe(self, element: Element) -> str:
        names = [self.core.column_names[element.column]] if element.column >= 0 else []
        names += [self.core.row_names[element.row]] if element.row >= 0 else []
        what = {"matrix": "entry", "lower": "lower bound", "upper": "upper bound"}.get(element.what, element.what)
        return f"the {what} of {' in '.join(names)}"

    def begin_section(self, keyword: str, options: list[str]) -> Callable[[list[str]], None]:
        self._modifier = next((word for word in options if word in _MODIFIERS), "REPLACE")
        self._distribution = next((word for word in options if word not in _MODIFIERS), "DISCRETE")
        self._block = None
        if self._distribution != "DISCRETE" and not (keyword == "INDEP" and self._distribution in CONTINUOUS):
            raise InputError(f"{keyword} {self._distribution} is not supported")
        if unknown := [word for word in options if word not in (self._modifier, self._distribution)]:
            raise InputError(f"{unknown[0]} is not a modifier; choose one of {', '.join(_MODIFIERS)}")
        return {"INDEP": self._independent, "BLOCKS": self._block_line, "SCENARIOS": self._scenario_line}[keyword]

    def _is_bound(self, words: list[str]) -> bool:
        kind = words[0].upper()
        if kind not in VALUED_BOUNDS and kind not in BARE_BOUNDS:
            return False
        return len(words) < 2 or self.core.columns.get(words[0]) is None or self.core.rows.get(words[1]) is None

    def _element(self, first: str, row_name: str) -> Element:
        if (first, row_name) in self._known:
            return self._known[first, row_name]
        row, column = self.core.rows[row_name], self.core.columns.get(first)
        sets = {what: name.upper() for what, name in self.core.set_names.items()}
        if column is not None:
            if complaint := self.time.anticipation(row, column):
                raise InputError(complaint)
            element = Element("matrix", row, column)
        elif first.upper() != sets.get("rhs") and first.upper() in (sets.get("range"), "RANGES", "RANGE", "RNG"):
            element = Element("range", row, -1)
        elif first.upper() in (sets.get("rhs"), "", "RIGHT") or first.upper().startswith("RHS"):
            element = Element("rhs", row, -1)
        else:
            raise InputError(f"{first} is neither a column nor the name of the right-hand side or the ranges")
        self._known[first, row_name] = element
        return element

    def _entries(self, words: list[str]) -> dict[Element, float]:
        """The elements of a data line, with their values as written."""
        if not self._is_bound(words):
            named = len(words) % 2
            first = words[0] if named else ""
            pairs = [(self._element(first, row), v) for row, v in name_value_pairs(words[named:], "a column or RHS")]
            return {e: finite_number(value) if e.what == "matrix" else bound_number(value) for e, value in pairs}
        kind = words[0].upper()
        if kind in BARE_BOUNDS and len(words) in (2, 3):
            sides, name = BARE_BOUNDS[kind], words[-1]
        elif kind in VALUED_BOUNDS and len(words) in (3, 4):
            sides, name = dict.fromkeys(bound_sides(kind), bound_number(words[-1])), words[-2]
        else:
            raise InputError("expected a bound type, a set name, a column and a value")
        return {Element(side, -1, self.core.columns[name]): value for side, value in sides.items()}

    def _modified(self, entries: dict[Element, float]) -> dict[Element, float]:
        if self._modifier == "REPLACE":
            return entries
        result = {}
        for element, value in entries.items():
            base = self.core_value(element)
            result[element] = base + value if self._modifier == "ADD" else base * value
            if math.isnan(result[element]):
                raise InputError(f"{self.describe(element)} has no finite value in the core to {self._modifier}")
        return result

    def _claim(self, entries: dict[Element, float], vector: RandomVector) -> None:
        for element in entries:
            if self._owner.get(element, vector) is not vector:
                raise InputError(f"{self.describe(element)} is already random from line {self._owner[element].line}")
            if self.stage_of(element) < vector.stage < len(self.time.periods):
                used, known = (self.time.period_names[t] for t in (self.stage_of(element), vector.stage))
                raise InputError(f"{self.describe(element)} is needed in period {used} but revealed only in {known}")
        self._owner.update(dict.fromkeys(entries, vector))

    def _independent(self, words: list[str]) -> None:
        if len(words) < 3:
            raise InputError("expected a column or RHS, a row, a value, a period (optional) and a probability")
        *head, last = words
        # Period names may be numbers, so the count of words decides before their spelling does.
        full = (4 if len(head) > 2 and self.core.columns.get(head[2]) is not None else 3) if self._is_bound(head) else 3
        period = head.pop() if len(head) > full or not is_number(head[-1]) else None
        entries = self._entries(head)
        if len({element[1:] for element in entries}) > 1:
            raise InputError("an INDEP line holds one element")
        element = next(iter(entries))
        stage = self.stage_of(element) if period is None else self.time.periods[period]
        fresh = RandomVector(self.describe(element), stage, self.line, self._distribution, modifier=self._modifier)
        vector = self.vectors.get(tuple(entries), fresh)
        both_discrete = vector.distribution == self._distribution == "DISCRETE"
        if vector is not fresh and not (both_discrete and vector.stage == stage):
            raise InputError(f"{vector.name} has another period or distribution in line {vector.line}")
        if self._distribution == "DISCRETE":
            probability, entries = _probability(last), self._modified(entries)
        else:
            probability, vector.parameters = 1.0, _parameters(self._distribution, head[-1], last)
        self._claim(entries, vector)
        vector.outcomes.append(entries)
        vector.probabilities.append(probability)
        self.vectors[tuple(entries)] = vector

    def _opens(self, code: str, words: list[str]) -> bool:
        if words[0].upper() != code:
            return False
        return len(words) < 2 or self.core.columns.get(words[0]) is None or self.core.rows.get(words[1]) is None

    def _block_line(self, words: list[str]) -> None:
        if self._opens("BL", words):
            if len(words) not in (3, 4):
                raise InputError("expected BL, a block name, a period (optional) and a probability")
            # Without a period, the block is revealed when the first of its elements is needed.
            stage = self.time.periods[words[2]] if len(words) == 4 else len(self.time.periods)
            probability = _probability(words[-1])
            block = self.vectors.setdefault(words[1], RandomVector(f"block {words[1]}", stage, self.line))
            if block.stage != stage:
                raise InputError(f"{block.name} has another period in line {block.line}")
            block.outcomes.append({})
            block.probabilities.append(probability)
            self._block = block
        elif self._block is None:
            raise InputError("a value comes before the first BL line")
        else:
            entries = self._modified(self._entries(words))
            self._claim(entries, self._block)
            self._record(self._block.outcomes[-1], entries)

    def _scenario_line(self, words: list[str]) -> None:
        if self._opens("SC", words):
            if len(words) != 5:
                raise InputError("expected SC, a scenario name, its parent, a probability and a period")
            is_root = words[2].strip("'\"").upper() == "ROOT" and words[2] not in self._scenario_numbers.exact
            parent = -1 if is_root else self._scenario_numbers[words[2]]
            scenario = Scenario(words[1], parent, self.time.periods[words[4]], _probability(words[3]), self.line)
            self._scenario_numbers.add(words[1], len(self.scenarios))
            self.scenarios.append(scenario)
        elif not self.scenarios:
            raise InputError("a value comes before the first SC line")
        else:
            self._record(self.scenarios[-1].values, self._modified(self._entries(words)))

    def _record(self, values: dict[Element, float], entries: dict[Element, float]) -> None:
        for element, value in entries.items():
            if values.get(element, value) != value:
                raise InputError(f"{self.describe(element)} is given two different values in one outcome")
        values.update(entries)


def _probability(word: str) -> float:
    value = finite_number(word)
    if value < 0:
        raise InputError(f"the probability {word} is negative")
    return value


def _parameters(distribution: str, first: str, second: str) -> tuple[float, float]:
    a, b = finite_number(first), finite_number(second)
    if not {"UNIFORM": a <= b, "GAMMA": min(a, b) > 0, "BETA": min(a, b) > 0}.get(distribution, b >= 0):
        raise InputError(f"{first} and {second} are not parameters of a {distribution} distribution")
    return a, b
