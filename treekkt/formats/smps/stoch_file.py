"""Reader of the stoch file: what is random, and how it is distributed."""

from dataclasses import dataclass
from itertools import repeat

import numpy as np

from treekkt.formats.mps.cards import INFINITY, CardReader, Section, finite_number
from treekkt.formats.mps.core import Core
from treekkt.formats.mps.lines import Lines, require_plain
from treekkt.formats.mps.name_table import NameTable
from treekkt.formats.mps.triplets import TripletList, Triplets
from treekkt.formats.smps.stoch_elements import ElementNames
from treekkt.formats.smps.time_file import TimeFile
from treekkt.formats.text import PathLike, is_number, read_text
from treekkt.runtime.arrays import INDEX_LIMIT, Array, first_true
from treekkt.runtime.errors import InputError

CONTINUOUS = ("UNIFORM", "NORMAL", "GAMMA", "BETA", "LOGNORM", "LOGNORMAL")
_MODIFIERS = ("REPLACE", "ADD", "MULTIPLY")
ROOT, NO_PERIOD = -1, -1


@dataclass(frozen=True)
class RandomVector:
    """A block, or an INDEP `element`. Only a continuous distribution has `parameters` and a `modifier` of its own."""

    line: int
    block: str | None = None
    element: int = -1
    distribution: str = "DISCRETE"
    parameters: tuple[float, float] = (0.0, 0.0)
    modifier: str = "REPLACE"


class StochFile(CardReader):
    """The content of a stoch file. An outcome is a scenario, or one of the values that a random vector can take.

    `outcomes` has for each its parent scenario or its vector, its place in `period_names`, and its probability.
    `values` are by outcome and element.
    """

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

    def __init__(self, path: PathLike, core: Core, time: TimeFile) -> None:
        super().__init__(path)
        self.core = core
        self.time = time
        self.names = ElementNames(self, core, time)
        self.scenarios = NameTable("scenario")
        self.vectors: list[RandomVector] = []
        self.period_names: dict[str, int] = {}
        self._vector_numbers: dict[object, int] = {}
        self._outcomes = TripletList()
        self._values = TripletList()
        self._modifier = "REPLACE"
        self._distribution = "DISCRETE"
        self._is_open = False
        self._modified_from: list[tuple[int, str]] = []
        text = read_text(path)
        self.read(text)
        self.last_lines = text[-1000:].split("\n")[-2:]
        self.elements = self.names.elements()
        self.outcomes = self._outcomes.arrays()
        self.values = self._modified()
        if (changes := self.values.changes()).size:
            _, element, _, line = self.values.take(changes[0])
            described = self.names.describe(int(element))
            raise self.error(f"{described} is given two different values in one outcome", int(line))

    def describe(self, vector: RandomVector) -> str:
        return self.names.describe(vector.element) if vector.block is None else f"block {vector.block}"

    def is_name(self, word: str) -> bool:
        return self.time.is_name(word) or word in self.scenarios or word in self._vector_numbers

    def begin_section(self, keyword: str, options: list[str]) -> Section:
        self._modifier = next((word for word in options if word in _MODIFIERS), "REPLACE")
        self._distribution = next((word for word in options if word not in _MODIFIERS), "DISCRETE")
        if self._distribution != "DISCRETE" and not (keyword == "INDEP" and self._distribution in CONTINUOUS):
            raise InputError(f"{keyword} {self._distribution} is not supported")
        if unknown := [word for word in options if word not in (self._modifier, self._distribution)]:
            raise InputError(f"{unknown[0]} is not a modifier; choose one of {', '.join(_MODIFIERS)}")
        self._is_open = keyword == "SCENARIOS" and len(self.scenarios) > 0
        is_drawn_later = self._distribution != "DISCRETE"
        self._modified_from.append((len(self._values), "REPLACE" if is_drawn_later else self._modifier))
        if keyword == "INDEP":
            return Section(self._independent, None, lambda words: 5 + self.names.is_bound(words))
        if keyword == "BLOCKS":
            return Section(self._block_line, self._block_lines, lambda words: 4 if words[0] == "BL" else None)
        return Section(self._scenario_line, self._scenario_lines, lambda words: 5 if words[0] == "SC" else None)

    def _modified(self) -> Triplets:
        values = self._values.arrays()
        ends = [start for start, _ in self._modified_from[1:]] + [values.value.size]
        for (start, modifier), end in zip(self._modified_from, ends, strict=False):
            if modifier != "REPLACE":
                given = values.value[start:end]
                base = self.elements.core_value[values.second[start:end]]
                with np.errstate(invalid="ignore", over="ignore"):
                    given[:] = base + given if modifier == "ADD" else base * given
                if (at := first_true(np.isnan(given))) is not None:
                    element = self.names.describe(values.second[start + at])
                    line = values.line[start + at]
                    raise self.error(f"{element} has no finite value in the core to {modifier}", line)
        return values

    def _period(self, name: str | None) -> str | None:
        """Return the period that a word names.

        The time file need not know it, but it cannot be a value that has slipped into its place.
        """
        if name is not None and is_number(name) and not name.isdecimal() and name not in self.time.periods:
            raise InputError(f"unknown period {name}")
        return name

    def _open(self, owner: int, period: str | None, probability: float) -> None:
        code = NO_PERIOD if period is None else self.period_names.setdefault(period, len(self.period_names))
        self._outcomes.append(owner, code, probability, self.line)
        self._is_open = True

    def _vector(self, key: object, fresh: RandomVector) -> int:
        if len(self.scenarios):
            raise InputError("SCENARIOS cannot be combined with INDEP or BLOCKS")
        if key not in self._vector_numbers:
            self._vector_numbers[key] = len(self.vectors)
            self.vectors.append(fresh)
        return self._vector_numbers[key]

    def _record(self, entries: list[tuple[int, float]]) -> None:
        for element, value in entries:
            self._values.append(len(self._outcomes) - 1, element, value, self.line)

    def _independent(self, words: list[str]) -> None:
        if len(words) < 3:
            raise InputError("expected a column or RHS, a row, a value, a period (optional) and a probability")
        *head, last = words
        # Period names may be numbers, so the count of words decides before their spelling does.
        is_bound = self.names.is_bound(head)
        full = 4 if is_bound and len(head) > 2 and head[2] in self.core.columns else 3
        period = self._period(head.pop()) if len(head) > full or not is_number(head[-1]) else None
        entries = self.names.on_line(head)
        if len(entries) > 1 and not is_bound:
            raise InputError("an INDEP line holds one element")
        key = tuple(element for element, _ in entries)
        is_discrete = self._distribution == "DISCRETE"
        probability = _probability(last) if is_discrete else 1.0
        parameters = (0.0, 0.0) if is_discrete else _parameters(self._distribution, head[-1], last)
        fresh = RandomVector(self.line, None, key[0], self._distribution, parameters, self._modifier)
        number = self._vector(key, fresh)
        vector = self.vectors[number]
        if vector is not fresh and not (is_discrete and vector.distribution == "DISCRETE"):
            raise InputError(f"{self.describe(vector)} has another distribution in line {vector.line}")
        self._open(number, period, probability)
        self._record(entries)

    def _value_line(self, code: str, words: list[str]) -> None:
        if not self._is_open:
            raise InputError(f"a value comes before the first {code} line")
        self._record(self.names.on_line(words))

    def _block_line(self, words: list[str]) -> None:
        if not self.names.is_code(words, "BL"):
            return self._value_line("BL", words)
        if len(words) not in (3, 4):
            raise InputError("expected BL, a block name, a period (optional) and a probability")
        period = self._period(words[2]) if len(words) == 4 else None
        probability = _probability(words[-1])
        return self._open(self._vector(words[1], RandomVector(self.line, words[1])), period, probability)

    def _scenario_line(self, words: list[str]) -> None:
        if not self.names.is_code(words, "SC"):
            return self._value_line("SC", words)
        # SCIP may add a lower bound on the scenario's cost, which says nothing about the problem.
        if len(words) == 6 and is_number(words[5]) and " ".join(words[4:]) not in self.time.periods:
            words = words[:5]
        if len(words) != 5:
            raise InputError("expected SC, a scenario name, its parent, a probability and a period")
        if self.vectors:
            raise InputError("SCENARIOS cannot be combined with INDEP or BLOCKS")
        is_root = words[2].strip("'\"").upper() == "ROOT" and words[2] not in self.scenarios.exact
        parent = ROOT if is_root else self.scenarios[words[2]]
        period = self._period(words[4])
        probability = _probability(words[3])
        self.scenarios.add(words[1])
        return self._open(parent, period, probability)

    def _block_lines(self, lines: Lines) -> None:
        openers, values = self._split(lines, "BL")
        require_plain(openers.count == 4)
        blocks = openers.codes(1, self._vector_numbers)
        self._outcomes.extend(blocks, *self._plain_chances(openers, 2), openers.number)
        self._values.extend(*values)

    def _scenario_lines(self, lines: Lines) -> None:
        openers, values = self._split(lines, "SC")
        require_plain((openers.count == 5) | (openers.count == 6))
        openers[openers.count == 6].values(5)
        new = self.scenarios.numbered(openers.field(1).tolist())
        names = openers.field(2).tolist()
        earlier = self.scenarios.exact
        others = {"ROOT": ROOT, "'ROOT'": ROOT} | new
        parents = np.fromiter(map(earlier.get, names, map(others.get, names, repeat(INDEX_LIMIT))), np.int64)
        require_plain(parents < len(self.scenarios) + np.arange(len(openers)))
        self._outcomes.extend(parents, *self._plain_chances(openers, 4), openers.number)
        self._values.extend(*values)
        self.scenarios.extend(new)

    def _split(self, lines: Lines, code: str) -> tuple[Lines, Triplets]:
        """Return the lines that open an outcome, and the values on the others."""
        require_plain(self._is_open and code not in self.core.columns)
        opens = lines.has(0, code)
        elements, values, line_numbers = self.names.on_plain_lines(lines[~opens])
        outcomes = len(self._outcomes) - 1 + np.searchsorted(lines.number[opens], line_numbers)
        return lines[opens], Triplets(outcomes, elements, values, line_numbers)

    def _plain_chances(self, openers: Lines, period_field: int) -> tuple[Array, Array]:
        probabilities = openers.values(3, INFINITY)
        require_plain(probabilities >= 0)
        return openers.codes(period_field, self.period_names), probabilities


def _probability(word: str) -> float:
    value = finite_number(word)
    if value < 0:
        raise InputError(f"the probability {word} is negative")
    return value


def _parameters(distribution: str, first: str, second: str) -> tuple[float, float]:
    a = finite_number(first)
    b = finite_number(second)
    if not {"UNIFORM": a <= b, "GAMMA": min(a, b) > 0, "BETA": min(a, b) > 0}.get(distribution, b >= 0):
        raise InputError(f"{first} and {second} are not parameters of a {distribution} distribution")
    return a, b
