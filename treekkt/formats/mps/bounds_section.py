"""The BOUNDS section of an MPS file."""

from collections.abc import Callable
from functools import partial

import numpy as np

from treekkt.formats.mps.cards import CardReader, Section
from treekkt.formats.mps.core import BARE_BOUNDS, VALUED_BOUNDS
from treekkt.formats.mps.lines import Lines, require_plain
from treekkt.formats.mps.name_table import NameTable
from treekkt.formats.mps.triplets import TripletList
from treekkt.formats.text import is_number, parse_number
from treekkt.model.problem import RELAXED
from treekkt.runtime.arrays import Array, first_true
from treekkt.runtime.errors import InputError

_TYPES = [*VALUED_BOUNDS, *BARE_BOUNDS]
_TYPE_CODES = {kind: code for code, kind in enumerate(_TYPES)}
_INTEGER_TYPES = [_TYPE_CODES[kind] for kind in ("BV", "UI", "LI")]


class BoundsSection:
    def __init__(
        self,
        reader: CardReader,
        columns: NameTable,
        add_column: Callable[[str], None],
        in_first_set: Callable[[str], bool],
    ) -> None:
        self._reader = reader
        self._columns = columns
        self._add_column = add_column
        self._in_first_set = in_first_set
        self._given = TripletList()  # By column and type.
        self._set_name: str | None = None

    def section(self) -> Section:
        return Section(self._line, self._lines, lambda _: 4, partial(self._line, may_declare=True))

    def warn_of_integers(self, line: int) -> None:
        self._reader.warn("integer", RELAXED, line)

    def vectors(self, is_marked: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds. A marked column lies in [0, 1] unless a line gives it a bound."""
        given = self._given.arrays()
        if (at := first_true(np.isin(given.second, _INTEGER_TYPES))) is not None:
            self.warn_of_integers(given.line[at])
        lower = np.zeros(is_marked.size)
        upper = np.where(is_marked, 1, np.inf)
        upper[given.first] = np.inf
        lower_line = self._set("lower", lower)
        upper_line = self._set("upper", upper)
        if (freed := np.flatnonzero((upper < 0) & (lower_line == 0))).size:
            lower[freed] = -np.inf
            message = "has a negative upper bound and no lower bound; the lower bound is taken as -infinity"
            self._reader.warn("negative", f"column {self._columns.names[freed[0]]} {message}", upper_line[freed[0]])
        return lower, upper

    def _set(self, side: str, vector: Array) -> Array:
        """Set one side's bounds, and return the line that gives each, or 0."""
        given = self._given.arrays()
        sets_side = np.array([side in (VALUED_BOUNDS | BARE_BOUNDS)[kind] for kind in _TYPES])
        implied = np.array([BARE_BOUNDS.get(kind, {}).get(side, np.nan) for kind in _TYPES])[given.second]
        value = np.where(np.isnan(implied), given.value, implied)
        given = given._replace(second=0 * given.second, value=value).take(sets_side[given.second])
        if (changes := given.changes()).size:
            column, _, _, line = given.take(changes[0])
            message = f"is given a second {side} bound, which is used; HiGHS keeps the first"
            self._reader.warn("second bound", f"column {self._columns.names[column]} {message}", int(line))
        lines = np.zeros(vector.size, int)
        np.maximum.at(lines, given.first, given.line)
        last = given.take(given.line == lines[given.first])
        vector[last.first] = last.value
        return lines

    def _line(self, words: list[str], may_declare: bool = False) -> None:
        kind = words[0].upper()
        rest = words[1:]
        value = 0.0
        if kind in ("SC", "SI"):
            raise InputError(f"bound type {kind} (semi-continuous) is not supported")
        if kind in VALUED_BOUNDS and len(rest) in (2, 3):
            value = parse_number(rest.pop())
        elif kind in BARE_BOUNDS and len(rest) in (1, 2, 3):
            if len(rest) == 3 or (len(rest) == 2 and rest[1] not in self._columns and is_number(rest[1])):
                parse_number(rest.pop())
        else:
            types = ", ".join(_TYPES)
            raise InputError(f"expected a bound type ({types}), a set name, a column and a value; found {words[0]}")
        name = rest[-1]
        set_name = rest[0] if len(rest) == 2 else ""
        # The name of the set in the place of a column, or a column in that of the set, is a line with a field missing.
        if may_declare and name not in self._columns and name != self._set_name and set_name not in self._columns.exact:
            self._reader.warn(
                "undeclared", f"column {name} is not in COLUMNS; it is added, with no cost and no entries"
            )
            self._add_column(name)
        column = self._columns[name]
        if self._in_first_set(set_name):
            self._set_name = set_name
            self._given.append(column, _TYPE_CODES[kind], value, self._reader.line)

    def _lines(self, lines: Lines) -> None:
        kind = lines.codes(0, _TYPE_CODES)
        has_value = lines.count == 4
        require_plain(has_value | ((lines.count == 3) & (kind >= len(VALUED_BOUNDS))))
        require_plain(lines.field(1) == self._set_name)
        columns = lines.codes(2, self._columns.exact)
        values = np.zeros(len(lines))
        values[has_value] = lines[has_value].values(3)
        self._given.extend(columns, kind, values, lines.number)
