"""The numbers of the core that a stoch file makes random, and how its lines name them."""

import re
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from treekkt.formats.mps.cards import INFINITY, CardReader, finite_number, name_value_pairs
from treekkt.formats.mps.core import BARE_BOUNDS, VALUED_BOUNDS, Core
from treekkt.formats.mps.lines import Lines, looked_up
from treekkt.formats.mps.words import Words
from treekkt.formats.smps.time_file import TimeFile
from treekkt.formats.text import parse_number
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError


class Datum(IntEnum):
    """The kinds of number that can be random. But for the first, these are the core's `vectors`."""

    ENTRY = 0
    RHS = 1
    RANGE = 2
    LOWER = 3
    UPPER = 4


class Elements(NamedTuple):
    """An item per random number. Unused indices are -1. A random objective constant counts in the last `stage`."""

    datum: Array
    row: Array
    column: Array
    stage: Array
    core_value: Array


class ElementNames:
    """A table that numbers the elements as they are named."""

    def __init__(self, reader: CardReader, core: Core, time: TimeFile) -> None:
        self._reader = reader
        self._core = core
        self._time = time
        self._numbers: dict[tuple[Datum, int, int], int] = {}
        # By the two words that have named them: a column or set and a row, or a bound type and a column.
        self._by_row: dict[tuple[str, str], int] = {}
        self._by_bound: dict[tuple[str, str], int] = {}

    def is_code(self, words: list[str], *codes: str) -> bool:
        """Return whether a line starts with one of the codes, and not with a column of that name."""
        if words[0].upper() not in codes:
            return False
        return len(words) < 2 or words[0] not in self._core.columns or words[1] not in self._core.rows

    def is_bound(self, words: list[str]) -> bool:
        return self.is_code(words, *VALUED_BOUNDS, *BARE_BOUNDS)

    def on_line(self, words: list[str]) -> list[tuple[int, float]]:
        """Return the elements of a data line, with their values as written."""
        if not self.is_bound(words):
            named = len(words) % 2
            first = words[0] if named else ""
            pairs = name_value_pairs(words[named:], "a column or RHS")
            number = finite_number if first in self._core.columns else parse_number
            return [(self._in_row(first, row), number(value)) for row, value in pairs]
        kind = words[0].upper()
        if kind in BARE_BOUNDS and len(words) in (2, 3):
            sides = BARE_BOUNDS[kind]
            name = words[-1]
        elif kind in VALUED_BOUNDS and len(words) in (3, 4):
            sides = dict.fromkeys(VALUED_BOUNDS[kind], parse_number(words[-1]))
            name = words[-2]
        else:
            raise InputError("expected a bound type, a set name, a column and a value")
        found = [(self._number(Datum[side.upper()], -1, self._core.columns[name]), sides[side]) for side in sides]
        if kind in VALUED_BOUNDS and len(found) == 1 and words[0] not in self._core.columns:
            self._by_bound[words[0], name] = found[0][0]
        return found

    def on_plain_lines(self, lines: Lines) -> tuple[Array, Array, Array]:
        """Return the elements, values and line numbers, where `on_line` has met the names before."""
        bounds, others = lines[lines.count == 4], lines[lines.count != 4]
        line, pairs = others.pairs()
        in_rows = _by_two_names(self._by_row, lines.words, others.first[line], pairs.first)
        in_bounds = _by_two_names(self._by_bound, lines.words, bounds.first, bounds.first + 2)
        values = np.concatenate([pairs.values(1, INFINITY), bounds.values(3)])
        return np.concatenate([in_rows, in_bounds]), values, np.concatenate([pairs.number, bounds.number])

    def elements(self) -> Elements:
        datum, row, column = np.array(list(self._numbers), np.int64).reshape(-1, 3).T
        row_stage = np.append(self._time.row_stage, -1)[row]
        column_stage = np.append(self._time.column_stage, len(self._time.periods) - 1)[column]
        value = np.zeros(datum.size)
        for kind in map(Datum, np.unique(datum)):
            chosen = datum == kind
            if kind == Datum.ENTRY:
                value[chosen] = self._core.matrix[row[chosen], column[chosen]]
            else:
                value[chosen] = self._core.vectors[kind.name.lower()][np.maximum(row, column)[chosen]]
        return Elements(datum, row, column, np.where(row_stage >= 0, row_stage, column_stage), value)

    def describe(self, element: int) -> str:
        datum, row, column = list(self._numbers)[element]
        names = [self._core.columns.names[column]] if column >= 0 else []
        names += [self._core.rows.names[row]] if row >= 0 else []
        return f"the {datum.name.lower()}{' bound' if row < 0 else ''} of {' in '.join(names)}"

    def _number(self, datum: Datum, row: int, column: int) -> int:
        return self._numbers.setdefault((datum, row, column), len(self._numbers))

    def _in_row(self, first: str, row_name: str) -> int:
        if (first, row_name) not in self._by_row:
            row = self._core.rows[row_name]
            column = self._core.columns.get(first)
            if column is not None and (complaint := self._time.anticipation(row, column)):
                raise InputError(complaint)
            key = (self._set_named(first), row, -1) if column is None else (Datum.ENTRY, row, column)
            self._by_row[first, row_name] = self._number(*key)
        return self._by_row[first, row_name]

    def _set_named(self, word: str) -> Datum:
        name = word.upper()
        sets = {what: name.upper() for what, name in self._core.set_names.items()}
        if name != sets.get("rhs") and name in (sets.get("range"), "RANGES", "RANGE", "RNG"):
            return Datum.RANGE
        if name in (sets.get("rhs"), "", "RHS", "RIGHT"):
            return Datum.RHS
        # Other tools go by the first three letters. That is safe where no column could be meant.
        columns = self._core.columns.names
        if re.fullmatch(r"RHS_?\d+", name) and not any(column[:3].upper() == "RHS" for column in columns):
            self._reader.warn("rhs", f"{word} is taken as the right-hand side, which the core does not call so")
            return Datum.RHS
        raise InputError(f"{word} is neither a column nor the name of the right-hand side or the ranges")


def _by_two_names(table: dict[tuple[str, str], int], words: Words, first: Array, second: Array) -> Array:
    """Return the elements that pairs of names stand for.

    The same few pairs of names come again and again, so each is looked up once.
    """
    left, in_left = words.distinct(first)
    right, in_right = words.distinct(second)
    pairs, which = np.unique(in_left * len(right) + in_right, return_inverse=True)
    return looked_up(table, ((left[pair // len(right)], right[pair % len(right)]) for pair in pairs.tolist()))[which]
