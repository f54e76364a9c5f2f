"""Reader of an MPS file, such as the core file."""

import re
from functools import partial

import numpy as np
import scipy.sparse as sp

from treekkt.formats.mps.bounds_section import BoundsSection
from treekkt.formats.mps.cards import INFINITY, CardReader, Section, finite_number, name_value_pairs
from treekkt.formats.mps.core import Core
from treekkt.formats.mps.lines import Lines, require_plain
from treekkt.formats.mps.name_table import NameTable
from treekkt.formats.mps.triplets import TripletList
from treekkt.formats.text import PathLike, is_number, parse_number
from treekkt.runtime.arrays import Array, Sparse, first_true
from treekkt.runtime.errors import InputError

_ROW_TYPES = {"N", "E", "L", "G"}
_MARKERS = {"'INTEND'": 0, "'INTORG'": 1}
# PuLP states the sense in a comment at the top.
_SENSE_COMMENT = re.compile(r"^\s*\*\s*SENSE\s*:\s*(MAX|MIN)", re.IGNORECASE | re.MULTILINE)
_TOP = 2000


class CoreFile(CardReader):
    sections = (
        *("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "OBJSENSE", "OBJSENS", "OBJNAME"),
        *("QUADOBJ", "QMATRIX", "QSECTION", "LAZYCONS"),
    )
    refused = (
        ("SOS", "special ordered sets"),
        ("SETS", "special ordered sets"),
        ("QCMATRIX", "quadratic constraints"),
        ("CSECTION", "cone constraints"),
        ("INDICATORS", "indicator constraints"),
        ("GENCONS", "general constraints"),
        ("PWLOBJ", "piecewise linear costs"),
        ("USERCUTS", "cuts for integer programs"),
    )

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self._rows = NameTable("row")
        self._columns = NameTable("column")
        self._row_type: list[str] = []
        self._is_marked: list[bool] = []
        self._in_markers = False
        self._last_column = -1
        self._maximize = False
        self._stated_sense = 0
        self._objective_name: tuple[str, int] | None = None
        self._set_names: dict[str, str] = {}
        self._entries = TripletList()
        self._quadratic = TripletList()
        self._row_values = {"rhs": TripletList(), "range": TripletList()}
        self._bounds = BoundsSection(self, self._columns, self._add_column, partial(self._in_first_set, "bound"))

    def core(self, text: str) -> Core:
        if comment := _SENSE_COMMENT.search(text, 0, _TOP):
            self._maximize = comment[1].upper() == "MAX"
            self._stated_sense = text.count("\n", 0, comment.end()) + 1
        self.read(text)
        self.require_end()
        if not len(self._columns):
            raise self.error("the file has no columns")
        entries = self._entries.arrays()
        if (repeated := entries.repeats()[0]).size:
            row, column, _, line = entries.take(repeated[0])
            names = self._columns.names[column], self._rows.names[row]
            raise self.error(f"column {names[0]} has two values in one row ({names[1]})", int(line))
        lower, upper = self._bounds.vectors(np.array(self._is_marked))
        rhs = self._row_vector("rhs", 0.0)
        span = self._row_vector("range", np.nan)
        return Core(
            self.path,
            self.title,
            self._rows,
            self._columns,
            np.array(self._row_type, dtype="U1"),
            self._objective(),
            entries,
            self._hessian(),
            {"rhs": rhs, "range": span, "lower": lower, "upper": upper},
            self._maximize,
            self._stated_sense or None,
            self._set_names,
        )

    def is_name(self, word: str) -> bool:
        return word in self._rows or word in self._columns

    def begin_section(self, keyword: str, options: list[str]) -> Section:
        if keyword in ("OBJSENSE", "OBJSENS", "OBJNAME"):
            handler = self._objective_row if keyword == "OBJNAME" else self._sense
            if options:
                handler(options)
            return Section(handler)
        if keyword == "QSECTION" and options and self._row_type[self._rows[options[0]]] != "N":
            raise InputError(f"QSECTION on row {options[0]} (a quadratic constraint) is not supported")
        if keyword.startswith("Q"):
            mirrored = keyword != "QMATRIX"
            return Section(partial(self._quadratic_line, mirrored), partial(self._quadratic_lines, mirrored))
        if keyword in ("RHS", "RANGES"):
            what = "rhs" if keyword == "RHS" else "range"
            return Section(partial(self._value_line, what), partial(self._value_lines, what))
        if keyword == "COLUMNS":
            return Section(self._column_line, self._column_lines)
        return self._bounds.section() if keyword == "BOUNDS" else Section(self._row_line, self._row_lines, lambda _: 2)

    def _sense(self, words: list[str]) -> None:
        sense = " ".join(words).upper()
        if sense not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
            raise InputError(f"the objective sense must be MIN or MAX, not {sense}")
        self._maximize = sense.startswith("MAX")
        self._stated_sense = self.line

    def _objective_row(self, words: list[str]) -> None:
        self._objective_name = (" ".join(words), self.line)

    def _row_line(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in _ROW_TYPES:
            raise InputError("expected a row type (N, E, L or G) and a name")
        self._rows.add(words[1])
        self._row_type.append(words[0].upper())

    def _row_lines(self, lines: Lines) -> None:
        types = lines.field(0).tolist()
        require_plain(_ROW_TYPES.issuperset(types) and lines.count == 2)
        self._rows.extend(self._rows.numbered(lines.field(1).tolist()))
        self._row_type += types

    def _column_line(self, words: list[str]) -> None:
        bare = [word.strip("'\"").upper() for word in words]
        if "MARKER" in bare[1:] and not is_number(words[-1]):
            if bare[-1] not in ("INTORG", "INTEND"):
                raise InputError(f"marker {words[-1]} is not supported")
            self._bounds.warn_of_integers(self.line)
            self._in_markers = bare[-1] == "INTORG"
            return
        pairs = [(self._rows[row], finite_number(value)) for row, value in name_value_pairs(words[1:], "a column")]
        column = self._columns.exact.get(words[0], len(self._columns))
        if column == len(self._columns):
            self._add_column(words[0], self._in_markers)
        elif column != self._last_column:
            self.warn("split", f"column {words[0]} goes on after another one; HiGHS and CPLEX make two columns of it")
        self._last_column = column
        for row, value in pairs:
            self._entries.append(row, column, value, self.line)

    def _add_column(self, name: str, is_marked: bool = False) -> None:
        self._columns.add(name)
        self._is_marked.append(is_marked)

    def _column_lines(self, lines: Lines) -> None:
        require_plain(lines.count >= 3)
        is_marker = lines.has(1, "'MARKER'")
        markers, lines = lines[is_marker], lines[~is_marker]
        require_plain(len(lines) > 0 and markers.count == 3)
        in_markers = np.r_[self._in_markers, markers.codes(2, _MARKERS)].astype(bool)
        line, pairs = lines.pairs()
        rows = pairs.codes(0, self._rows.exact)
        values = pairs.values(1, INFINITY)
        names = lines.field(0)
        known = len(self._columns)
        goes_on = self._last_column == known - 1 == self._columns.exact.get(names[0])
        is_new = np.r_[not goes_on, names[1:] != names[:-1]]
        self._columns.extend(self._columns.numbered(names[is_new].tolist()))
        self._is_marked += in_markers[np.searchsorted(markers.number, lines.number[is_new])].tolist()
        self._entries.extend(rows, (known - 1 + np.cumsum(is_new))[line], values, pairs.number)
        self._in_markers = bool(in_markers[-1])
        self._last_column = len(self._columns) - 1
        if len(markers):
            self._bounds.warn_of_integers(int(markers.number[0]))

    def _in_first_set(self, what: str, name: str) -> bool:
        first = self._set_names.setdefault(what, name) if name else name
        if first.lower() != name.lower():
            self.warn(f"set {what}", f"only the first {what} set, {first}, is used; {name} is ignored")
        return first.lower() == name.lower()

    def _value_line(self, what: str, words: list[str]) -> None:
        named = len(words) % 2
        pairs = [(self._rows[row], parse_number(value)) for row, value in name_value_pairs(words[named:], "a set name")]
        if self._in_first_set(what, words[0] if named else ""):
            for row, value in pairs:
                self._row_values[what].append(row, 0, value, self.line)

    def _value_lines(self, what: str, lines: Lines) -> None:
        require_plain(lines.field(0) == self._set_names.get(what))
        _, pairs = lines.pairs()
        rows = pairs.codes(0, self._rows.exact)
        self._row_values[what].extend(rows, 0, pairs.values(1), pairs.number)

    def _quadratic_line(self, mirrored: bool, words: list[str]) -> None:
        first = self._columns[words[0]]
        pairs = [(self._columns[name], finite_number(value)) for name, value in name_value_pairs(words[1:], "a column")]
        for second, value in pairs:
            self._quadratic.append(first, second, value, self.line)
            if mirrored and first != second:
                self._quadratic.append(second, first, value, self.line)

    def _quadratic_lines(self, mirrored: bool, lines: Lines) -> None:
        line, pairs = lines.pairs()
        first, second = (of.codes(0, self._columns.exact) for of in (lines[line], pairs))
        values = pairs.values(1, INFINITY)
        across = (first != second) & mirrored
        self._quadratic.extend(first, second, values, pairs.number)
        self._quadratic.extend(second[across], first[across], values[across], pairs.number[across])

    def _objective(self) -> int:
        if self._objective_name is None:
            return self._row_type.index("N") if "N" in self._row_type else -1
        name, line = self._objective_name
        row = self._rows.get(name)
        if row is None or self._row_type[row] != "N":
            raise self.error(f"OBJNAME names {name}, which is not a row of type N", line)
        return row

    def _row_vector(self, what: str, default: float) -> Array:
        given = self._row_values[what].arrays()
        vector = np.full(len(self._rows), default)
        if (changes := given.changes()).size:
            row, _, _, line = given.take(changes[0])
            raise self.error(f"row {self._rows.names[row]} is given two different {what} values", int(line))
        vector[given.first] = given.value
        return vector

    def _hessian(self) -> Sparse:
        given = self._quadratic.arrays()
        names = self._columns.names
        later, earlier = given.repeats()
        if later.size:
            lines = np.maximum(given.line[later], given.line[earlier])
            column = names[given.first[later[lines.argmin()]]]
            advice = "QUADOBJ takes one triangle, and QMATRIX both"
            raise self.error(f"a quadratic entry of column {column} is given twice; {advice}", int(lines.min()))
        hessian = sp.csr_array((given.value, (given.first, given.second)), (len(names),) * 2)
        mirror = hessian[given.second, given.first] if hessian.nnz else given.value
        if (at := first_true(~np.isclose(mirror, given.value, rtol=1e-10, atol=0))) is not None:
            pair = f"{names[given.first[at]]}, {names[given.second[at]]}"
            raise self.error(f"QMATRIX is not symmetric at ({pair}); QUADOBJ takes one triangle", given.line[at])
        return hessian
