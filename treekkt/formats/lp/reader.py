"""Reader of the LP format, as CPLEX, Gurobi, HiGHS, JuMP, linopy, PuLP and Pyomo write it."""

import math
import re
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from treekkt.formats.lp.grammar import LISTS, Grammar, Sum
from treekkt.formats.lp.tokens import COMPARISONS, END_OF_FILE, PULP
from treekkt.formats.mps.core import Core, row_types
from treekkt.formats.mps.name_table import NameTable
from treekkt.formats.mps.triplets import TripletList
from treekkt.formats.text import PathLike
from treekkt.model.problem import RELAXED
from treekkt.runtime.arrays import Array, Sparse, first_true

# Such a file starts with the sense, after any comments.
_START = re.compile(r"(?:\s|\\[^\n]*+)*+(min|max)(?:imi[sz]e|imum)?\b", re.IGNORECASE)
# These are legal names, but someone who types (x) or x/2 beside a column x means that column.
_ARITHMETIC = re.compile(r"\((.+)\)|(.+)/[\d.]+")
_NOT_BOUNDED = "; under Integers, {} gets no upper bound, as in Gurobi, while CPLEX and Xpress would bound it by 1"
_MIRRORED = {"L": "G", "G": "L", "E": "E"}


def is_lp_format(text: str) -> bool:
    return _START.match(text) is not None


class LpFile(Grammar):
    """The content of an LP file. The objective becomes the last row."""

    def __init__(self, path: PathLike, text: str) -> None:
        super().__init__(path, text)
        self._row_names: list[str] = []
        self._row_sides: list[tuple[str, float, float]] = []  # The type, the right-hand side and the range.
        self._entries = TripletList()
        self._lower: dict[int, float] = {}
        self._upper: dict[int, float] = {}
        self._binaries: list[int] = []
        self._old_integers: list[int] = []
        self._first_integer_line = 0

    def core(self) -> Core:
        last = len(self.tokens) - self.tokens[-4:].count(END_OF_FILE) - 1
        if str(self.tokens[last - (self.tokens[last] == ":")]).lower() != "end":
            raise self.error("the file does not finish with END; it may be cut short", self.lines[last])
        maximize = self._sense()
        sense_line = self.line
        self.at += 1
        name = self.label()
        line = self.line
        objective = self.sum()
        if not self.heading(self.at):
            raise self.expected("a sign, or a heading such as Subject To,")
        self._sections()
        self._name_lone_numbers(objective, line)
        self._add_row(name or "obj", objective, ("N", -objective.constant, math.nan), line)
        self._check_columns()
        row_type, rhs, span = map(np.array, zip(*self._row_sides, strict=True))
        lower, upper = self._bounds()
        return Core(
            self.path,
            "",
            NameTable("row", _numbered_where_repeated(self._row_names)),
            self.columns,
            row_type,
            len(self._row_names) - 1,
            self._entries.arrays(),
            _hessian(objective, len(self.columns)),
            {"rhs": rhs, "range": span, "lower": lower, "upper": upper},
            maximize,
            sense_line,
        )

    def _sense(self) -> bool:
        """Return whether to maximize."""
        if self.tokens[1] == ":":
            raise self.error(f"'{self.token}:' starts a file of lp_solve, whose format is another; write it as MPS")
        if str(self.tokens[1]).lower().startswith("multi") and "objectives" in str(self.tokens[1:4]).lower():
            raise self.error("several objectives are not supported")
        if not _START.fullmatch(self.token):
            raise self.error(f"expected Minimize or Maximize, but found {self.token!r}")
        return bool(self.token.lower().startswith("max"))

    def _sections(self) -> None:
        statements: dict[str, Callable[[], object]] = {
            "rows": self._row,
            "lazy rows": self._row,
            "bounds": self._bound,
            "integers": self._integer,
            "old integers": lambda: self._old_integers.append(self._integer()),
            "binaries": lambda: self._binaries.append(self._integer()),
        }
        section = ""
        line = 0
        while self.token != END_OF_FILE:
            is_listed = section in LISTS and self.token in self.columns.exact
            is_last = self.tokens[self.at + 1] == END_OF_FILE
            if (is_last or not is_listed) and (heading := self.heading(self.at)):
                line = self.line
                section, self.at = heading
                self.in_objective = False
                if section == "lazy rows" and (end := self.number_end()) and not self.starts_line(self.at):
                    self.at = end if self.starts_line(end) else self.at  # Gurobi says how lazy they are.
            elif section in statements:
                statements[section]()
            elif section == "end":
                raise self.error("the model goes on after END")
            else:  # Writers leave empty sections of this kind, which do no harm.
                raise self.error(f"{section} are not supported", line)
        if section != "end":
            raise self.error("END was taken for a column; the statement before it is unfinished")

    def _name_lone_numbers(self, objective: Sum, line: int) -> None:
        """Take the lone numbers of the objective for columns, if the file has such names.

        Only the rows show whether this file calls columns by numbers. If it does, it has no plain constant.
        """
        if self.spelling and not self.columns.exact.keys().isdisjoint(self.spelling.values()):
            for sign, number in objective.lone:
                column = self.numbered(self.spelling.get(id(number), f"{number:g}"), line)
                objective.linear[column] = objective.linear.get(column, 0.0) + sign
            objective.lone.clear()
        if not math.isfinite(objective.constant):
            raise self.error("the objective's constant is infinite", line)

    def _row(self) -> None:
        name = self.label()
        line = self.line
        first = None
        if name is None and not self.starts_line(self.at) and type(self.tokens[self.at - 1]) is float:
            raise self.error("only one number may follow the comparison; move all columns to the left")
        start = self.at
        end = self.number_end()
        if end and self.tokens[end] in COMPARISONS:
            first = self.number(), _MIRRORED[self.comparison()]
            if (end := self.number_end()) and self.starts_line(end):  # A row without columns, such as 0 <= 3.
                self.at = start
                first = None
        terms = self.sum()
        if terms.products:
            raise self.error("quadratic constraints are not supported", line)
        kind = self.comparison()
        rhs = self.number() - terms.constant
        span = math.nan
        is_arrow = self.token == "<" and self.tokens[self.at + 1] in ("->", "-") and not self.starts_line(self.at)
        if self.token == "->" or is_arrow:
            raise self.error("indicator constraints are not supported")
        if first is not None:
            sides = {first[1]: first[0] - terms.constant, kind: rhs}
            if set(sides) != {"L", "G"} or sides["G"] > sides["L"]:
                raise self.error("a row with two sides needs a lower bound and an upper one that is no smaller", line)
            kind, rhs, span = (one.item() for one in row_types(np.array([[sides["G"]]]), np.array([[sides["L"]]])))
        self._add_row(name or f"r{len(self._row_names)}", terms, (kind, rhs, span), line)

    def _add_row(self, name: str, terms: Sum, sides: tuple[str, float, float], line: int) -> None:
        row = len(self._row_names)
        for column, value in terms.linear.items():
            self._entries.append(row, column, value, line)
        self._row_names.append(name)
        self._row_sides.append(sides)

    def _bound(self) -> None:
        line = self.line
        limits = []
        if self.number_end() and not self._starts_with_column():
            value = self.number()
            if self.token not in COMPARISONS:
                raise self.error("a bound is on one column, without a coefficient; make this a row", line)
            limits.append((_MIRRORED[self.comparison()], value))
        column = self.column()
        if self.token in COMPARISONS:
            limits.append((self.comparison(), self.number()))
        elif not limits and str(self.token).lower() == "free":
            self.at = self.at + 1
            limits = [("G", -math.inf), ("L", math.inf)]
        if not limits:
            raise self.expected("a comparison or the word free")
        if len(limits) == 2 and {kind for kind, _ in limits} != {"L", "G"}:
            raise self.error("the two comparisons of a bound must point the same way", line)
        if not self.starts_line(self.at) and self.token in ("+", "-") and not self.number_end():
            raise self.error("a bound is on one column; make this a row", line)
        for kind, value in limits:
            if kind != "L":
                self._lower[column] = value
            if kind != "G":
                self._upper[column] = value

    def _starts_with_column(self) -> bool:
        """Return whether the number at the start of a bound is the name of its column."""
        has_two_sides = self.tokens[self.at + 1] in COMPARISONS and self.tokens[self.at + 3] in COMPARISONS
        if self.name_at(self.at) not in self.columns.exact or has_two_sides:
            return False
        is_upper = self.tokens[self.at + 1] == "<="
        if self.writer is PULP and is_upper and self.name_at(self.at + 2) in self.columns.exact:
            raise self.error("either number may be the name of the column; start the names with a letter")
        return True

    def _integer(self) -> int:
        if self.name_at(self.at) is None:
            raise self.error("this section lists columns, and nothing else")
        self._first_integer_line = self._first_integer_line or self.line
        return self.column()

    def _bounds(self) -> tuple[Array, Array]:
        lower = np.zeros(len(self.columns))
        upper = np.full(len(self.columns), np.inf)
        for vector, given in ((lower, self._lower), (upper, self._upper)):
            vector[list(given)] = list(given.values())
        if (column := first_true((upper < 0) & ~np.isin(np.arange(upper.size), list(self._lower)))) is not None:
            message = "has a negative upper bound, and in the LP format its lower bound stays 0"
            self.warn(f"column {self.columns.names[column]} {message}", self.column_lines[column])
        binaries = self._binaries
        lower[binaries] = np.maximum(lower[binaries], 0)
        upper[binaries] = np.minimum(upper[binaries], 1)
        if self._first_integer_line:
            unbounded = [self.columns.names[column] for column in self._old_integers if column not in self._upper]
            self.warn(RELAXED + "".join(map(_NOT_BOUNDED.format, unbounded[:1])), self._first_integer_line)
        return lower, upper

    def _check_columns(self) -> None:
        if not len(self.columns):
            raise self.error("the file has no columns")
        for name, line in zip(self.columns.names, self.column_lines, strict=True):
            if (
                self.writer is None
                and (match := _ARITHMETIC.fullmatch(name))
                and (bare := match[1] or match[2]) in self.columns.exact
            ):
                raise self.error(f"{name} would be a new column; write a coefficient and then {bare}", line)


def _hessian(objective: Sum, width: int) -> Sparse:
    """Return the Hessian. The file's ``[x' Q x] / 2`` has the symmetric part of Q."""
    places = np.array(list(objective.products), int).reshape(-1, 2)
    given = sp.csr_array((list(objective.products.values()), (places[:, 0], places[:, 1])), (width, width), float)
    return sp.csr_array((given + given.T) / 2)


def _numbered_where_repeated(names: list[str]) -> list[str]:
    """Return the names, with a colon and a number after each repeat. No name in a file ends like that."""
    first: dict[str, int] = {}
    return [name if first.setdefault(name, at) == at else f"{name}:{at}" for at, name in enumerate(names)]
