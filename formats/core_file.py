"""Reader of the core file, which is an MPS file."""

import math
from collections.abc import Callable

import numpy as np

from treekkt.formats.cards import CardReader, NameTable, bound_number, finite_number, name_value_pairs
from treekkt.formats.text import PathLike, is_number
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError

VALUED_BOUNDS = ("UP", "LO", "FX", "UI", "LI")
BARE_BOUNDS = {
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}


def bound_sides(kind: str) -> tuple[str, ...]:
    return {"U": ("upper",), "L": ("lower",), "F": ("lower", "upper")}[kind[0]]


class CoreFile(CardReader):
    """The core problem. Rows, free ones included, and columns are numbered in the order of the file."""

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

    def __init__(self, path: PathLike, lines: list[str] | None = None) -> None:
        super().__init__(path)
        self.rows: NameTable[int] = NameTable("row")
        self.columns: NameTable[int] = NameTable("column")
        self.row_type: list[str] = []
        self.maximize = False
        self.coefficients: dict[tuple[int, int], float] = {}
        self.coefficient_line: dict[tuple[int, int], int] = {}
        self.quadratic: dict[tuple[int, int], float] = {}
        self.vectors: dict[str, dict[int, float]] = {"rhs": {}, "range": {}, "lower": {}, "upper": {}}
        self.set_names: dict[str, str] = {}
        self._objective_name: tuple[str, int] | None = None
        self._quadratic_line: dict[tuple[int, int], int] = {}
        self._negative_upper: dict[int, int] = {}
        self.read(lines)
        if not len(self.columns):
            raise self.error("the file has no columns")
        self.objective = self._find_objective()
        self.row_names, self.column_names = list(self.rows.exact), list(self.columns.exact)
        self._free_below_negative_uppers()
        self._require_symmetry()

    def begin_section(self, keyword: str, options: list[str]) -> Callable[[list[str]], None]:
        if keyword in ("OBJSENSE", "OBJSENS", "OBJNAME"):
            handler = self._objective_row if keyword == "OBJNAME" else self._sense
            if options:
                handler(options)
            return handler
        if keyword == "QSECTION" and options and self.row_type[self.rows[options[0]]] != "N":
            raise InputError(f"QSECTION on row {options[0]} (a quadratic constraint) is not supported")
        if keyword.startswith("Q"):
            return lambda words: self._quadratic(words, mirrored=keyword != "QMATRIX")
        if keyword in ("RHS", "RANGES"):
            return lambda words: self._row_values("rhs" if keyword == "RHS" else "range", words)
        return {"ROWS": self._row, "LAZYCONS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}[keyword]

    def _sense(self, words: list[str]) -> None:
        sense = " ".join(words).upper()
        if sense not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
            raise InputError(f"the objective sense must be MIN or MAX, not {sense}")
        self.maximize = sense.startswith("MAX")

    def _objective_row(self, words: list[str]) -> None:
        self._objective_name = (" ".join(words), self.line)

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise InputError("expected a row type (N, E, L or G) and a name")
        self.rows.add(words[1], len(self.row_type))
        self.row_type.append(words[0].upper())

    def _column(self, words: list[str]) -> None:
        bare = [word.strip("'\"").upper() for word in words]
        if "MARKER" in bare[1:] and not is_number(words[-1]):
            if bare[-1] not in ("INTORG", "INTEND"):
                raise InputError(f"marker {words[-1]} is not supported")
            self._warn_of_integers()
            return
        pairs = [(self.rows[row], finite_number(value)) for row, value in name_value_pairs(words[1:], "a column")]
        column = self.columns.exact.get(words[0], len(self.columns))
        rows = [row for row, _ in pairs]
        if len(set(rows)) < len(rows) or any((row, column) in self.coefficients for row in rows):
            raise InputError(f"column {words[0]} has two values in one row ({' or '.join(words[1::2])})")
        if column == len(self.columns):
            self.columns.add(words[0], column)
        for row, value in pairs:
            self.coefficients[row, column], self.coefficient_line[row, column] = value, self.line

    def _in_first_set(self, what: str, name: str) -> bool:
        first = self.set_names.setdefault(what, name) if name else name
        if first.lower() != name.lower():
            self.warn(f"set {what}", f"only the first {what} set, {first}, is used; {name} is ignored")
        return first.lower() == name.lower()

    def _row_values(self, what: str, words: list[str]) -> None:
        named = len(words) % 2
        pairs = [(row, self.rows[row], bound_number(v)) for row, v in name_value_pairs(words[named:], "a set name")]
        if self._in_first_set(what, words[0] if named else ""):
            for name, row, value in pairs:
                if self.vectors[what].get(row, value) != value:
                    raise InputError(f"row {name} is given two different {what} values")
            self.vectors[what].update((row, value) for _, row, value in pairs)

    def _bound(self, words: list[str]) -> None:
        kind, rest = words[0].upper(), words[1:]
        if kind in ("SC", "SI"):
            raise InputError(f"bound type {kind} (semi-continuous) is not supported")
        if kind in VALUED_BOUNDS and len(rest) in (2, 3):
            sides = dict.fromkeys(bound_sides(kind), bound_number(rest.pop()))
        elif kind in BARE_BOUNDS and len(rest) in (1, 2, 3):
            sides = BARE_BOUNDS[kind]
            if len(rest) == 3 or (len(rest) == 2 and self.columns.get(rest[1]) is None and is_number(rest[1])):
                bound_number(rest.pop())
        else:
            types = ", ".join([*VALUED_BOUNDS, *BARE_BOUNDS])
            raise InputError(f"expected a bound type ({types}), a set name, a column and a value; found {words[0]}")
        column = self.columns[rest[-1]]
        if not self._in_first_set("bound", rest[0] if len(rest) == 2 else ""):
            return
        if kind in ("BV", "UI", "LI"):
            self._warn_of_integers()
        for side, value in sides.items():
            self.vectors[side][column] = value
        if sides.get("upper", 0) < 0:
            self._negative_upper[column] = self.line

    def _quadratic(self, words: list[str], mirrored: bool) -> None:
        first = self.columns[words[0]]
        pairs = [(self.columns[name], finite_number(value)) for name, value in name_value_pairs(words[1:], "a column")]
        if any((first, second) in self.quadratic for second, _ in pairs):
            advice = "; this section takes one triangle, QMATRIX takes both" if mirrored else ""
            raise InputError(f"a quadratic entry of column {words[0]} is given twice{advice}")
        for second, value in pairs:
            self.quadratic[first, second], self._quadratic_line[first, second] = value, self.line
            if mirrored:
                self.quadratic[second, first] = value

    def _warn_of_integers(self) -> None:
        self.warn("integer", "integer columns are relaxed to continuous ones")

    def _find_objective(self) -> int:
        if self._objective_name is None:
            return self.row_type.index("N") if "N" in self.row_type else -1
        name, line = self._objective_name
        row = self.rows.get(name)
        if row is None or self.row_type[row] != "N":
            raise self.error(f"OBJNAME names {name}, which is not a row of type N", line)
        return row

    def _free_below_negative_uppers(self) -> None:
        for column, line in self._negative_upper.items():
            if column not in self.vectors["lower"] and self.vectors["upper"][column] < 0:
                self.vectors["lower"][column] = -math.inf
                message = "has a negative upper bound and no lower bound; the lower bound is taken as -infinity"
                self.warn("negative upper", f"column {self.column_names[column]} {message}", line)

    def _require_symmetry(self) -> None:
        for (one, other), line in self._quadratic_line.items():
            if not math.isclose(self.quadratic.get((other, one), 0.0), self.quadratic[one, other], rel_tol=1e-10):
                pair = f"{self.column_names[one]}, {self.column_names[other]}"
                raise self.error(f"QMATRIX is not symmetric at ({pair}); QUADOBJ takes one triangle", line)


def row_bounds(kind: Array, rhs: Array, span: Array) -> tuple[Array, Array]:
    """The MPS rules for ranges; `span` is NaN where a row has none."""
    width = np.where(np.isnan(span), np.where(kind == "E", 0.0, np.inf), np.abs(span))
    downwards = (kind == "L") | ((kind == "E") & (span < 0))
    with np.errstate(invalid="ignore"):
        below, above = np.where(width == np.inf, -np.inf, rhs - width), np.where(width == np.inf, np.inf, rhs + width)
    return np.where(downwards, below, rhs), np.where(downwards, rhs, above)
