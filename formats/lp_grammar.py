"""The pieces of which the LP format's statements are made: headings, labels, numbers and sums."""

from typing import Any, NamedTuple

from treekkt.formats.cards import INFINITY
from treekkt.formats.lp_tokens import COMPARISONS, END_OF_FILE, OPERATORS, is_name, tokens_of
from treekkt.formats.name_table import NameTable
from treekkt.formats.text import PathLike
from treekkt.runtime.errors import InputError

_SPELLINGS = {
    "rows": "subject to|such that|st|s.t.|st.|s.t",
    "lazy rows": "lazy constraints",
    "bounds": "bounds|bound",
    "integers": "general|generals|gen|integer|integers|int",
    "binaries": "binary|binaries|bin",
    "end": "end",
    "semi-continuous columns": "semi - continuous|semicontinuous|semis|semi",
    "special ordered sets": "sos|sos1|sos2",
    "general constraints": "general constraints|general constraint|gencons|g.c.",
    "piecewise linear costs": "pwlobj|pwl",
    "cuts for integer programs": "user cuts",
    "several scenarios": "scenario",
}
_HEADINGS = {tuple(words.split()): section for section, known in _SPELLINGS.items() for words in known.split("|")}
_FIRST_WORDS = {words[0] for words in _HEADINGS}
_SIGNS = {"+": 1.0, "-": -1.0}


class Sum(NamedTuple):
    """The coefficient of each column and of each product of two, by their numbers, and the constant."""

    linear: dict[int, float]
    products: dict[tuple[int, int], float]
    constant: float


class Grammar:
    """Reads on from the token `at`. A column is numbered where it first appears, on its item of `column_lines`."""

    def __init__(self, path: PathLike, text: str) -> None:
        self.path, (self.tokens, self.lines), self.at = path, tokens_of(path, text), 0
        self.columns = NameTable("column")
        self.column_lines: list[int] = []

    @property
    def token(self) -> Any:
        return self.tokens[self.at]

    @property
    def line(self) -> int:
        return self.lines[self.at]

    def starts_line(self, at: int) -> bool:
        return self.lines[at] > self.lines[at - 1] or self.tokens[at] == END_OF_FILE

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or self.line}: {message}")

    def expected(self, what: str) -> InputError:
        found, before = (_shown(self.tokens[at]) for at in (self.at, self.at - 1))
        return self.error(f"expected {what} after {before}, but found {found}", self.lines[self.at - 1])

    def skip(self, operator: str) -> bool:
        found = self.tokens[self.at] == operator
        self.at += found
        return bool(found)

    def heading(self, at: int) -> tuple[str, int] | None:
        """The section whose heading starts at a token, and where the heading ends.

        Columns may have names like gen or bin, so it counts what follows.
        """
        first = self.tokens[at]
        if type(first) is not str or first.lower() not in _FIRST_WORDS:
            return None
        words = tuple(str(token).lower() for token in self.tokens[at : at + 3])
        length = next((length for length in (3, 2, 1) if words[:length] in _HEADINGS), 0)
        if length == 0 or self.tokens[at + length] == ":":
            return None
        section, following = _HEADINGS[words[:length]], self.tokens[at + length]
        if length > 1 or (self.starts_line(at + 1) and following not in COMPARISONS):
            return section, at + length
        is_operand = following in COMPARISONS or str(following).lower() == "free" or first in self.columns.exact
        is_operand |= following in _SIGNS and section not in ("rows", "bounds")
        return None if is_operand else (section, at + 1)

    def label(self) -> str | None:
        if self.tokens[self.at + 1] != ":" or self.token in OPERATORS:
            return None
        name = self.token
        self.at += 2
        return f"{name:g}" if isinstance(name, float) else str(name)

    def column(self) -> int:
        name = self.token
        if not is_name(name):
            raise self.expected("a column")
        if name not in self.columns.exact:
            self.columns.add(name)
            self.column_lines.append(self.line)
        self.at += 1
        return self.columns.exact[name]

    def comparison(self) -> str:
        """The type of row: L, G or E."""
        if self.token not in COMPARISONS:
            raise self.expected("a sign or a comparison")
        self.at += 1
        return COMPARISONS[self.tokens[self.at - 1]]

    def number_end(self) -> int | None:
        """Where the number that comes next ends, with its signs, if one does."""
        at = self.at
        while self.tokens[at] in _SIGNS:
            at += 1
        return at + 1 if type(self.tokens[at]) is float else None

    def number(self) -> float:
        sign = self._signs()
        if type(self.token) is not float:
            raise self.expected("a number")
        self.at += 1
        return sign * float(self.tokens[self.at - 1])

    def sum(self) -> Sum:
        """It may be empty, and ends at the first token that no sign joins to it."""
        tokens, known, constant = self.tokens, self.columns.exact, 0.0
        linear: dict[int, float] = {}
        products: dict[tuple[int, int], float] = {}
        goes_on = not (self.token in COMPARISONS or self.token == END_OF_FILE or self.heading(self.at))
        while goes_on:
            at = self.at
            if tokens[at] in _SIGNS and type(tokens[at + 1]) is float and self._is_plain_term(at + 1):
                column = known[tokens[at + 2]]
                linear[column] = linear.get(column, 0.0) + _SIGNS[tokens[at]] * tokens[at + 1]
                self.at = at + 3
            else:
                constant += self._term(linear, products)
            goes_on = tokens[self.at] in _SIGNS
        if tokens[self.at] in ("*", "^"):
            raise self.error("a product or a square belongs within [ ] / 2")
        return Sum(linear, products, constant)

    def _is_plain_term(self, at: int) -> bool:
        """A number and a known column on one line: nearly all of a large file."""
        is_known = self.tokens[at + 1] in self.columns.exact
        return bool(is_known and self.tokens[at] < INFINITY and self.lines[at] == self.lines[at + 1])

    def _term(self, linear: dict[int, float], products: dict[tuple[int, int], float]) -> float:
        """Add a term to its table. A constant is returned instead."""
        factor, is_numbered = self._coefficient()
        if self.token == "[" and not is_numbered:
            self._products(factor, products)
        elif is_numbered and not self.skip("*") and not self._is_column_next():
            return factor
        else:
            column = self.column()
            linear[column] = linear.get(column, 0.0) + factor
        return 0.0

    def _is_column_next(self) -> bool:
        at = self.at
        is_other = self.tokens[at + 1] == ":" or (self.starts_line(at) and self.heading(at))
        return is_name(self.token) and not is_other

    def _products(self, sign: float, products: dict[tuple[int, int], float]) -> None:
        self.at += 1
        while not self.skip("]"):
            factor, is_numbered = self._coefficient()
            if is_numbered:
                self.skip("*")
            one = other = self.column()
            if self.skip("*"):
                other = self.column()
            elif not self.skip("^") or self.number() != 2:
                raise self.error("a term within [ ] must be a square or a product of two columns")
            products[one, other] = products.get((one, other), 0.0) + sign * factor
            if self.token not in ("+", "-", "]"):
                raise self.expected("a sign or ]")

        # Without the divisor CPLEX still halves the sum, and Gurobi does not.
        if self.token not in COMPARISONS and not (self.skip("/") and self.number() == 2):
            raise self.error("the quadratic part must end in ] / 2", self.lines[self.at - 1])

    def _coefficient(self) -> tuple[float, bool]:
        """The signed number before a column, and whether more than its sign was written."""
        sign = self._signs()
        if type(self.token) is not float:
            return sign, False
        if self.token >= INFINITY:
            raise self.error(f"{self.token:g} is infinite, which only a bound or a right-hand side may be")
        return sign * self.number(), True

    def _signs(self) -> float:
        sign = 1.0
        while self.token in _SIGNS:
            sign *= _SIGNS[self.token]
            self.at += 1
        return sign


def _shown(token: object) -> str:
    return f"{token:g}" if isinstance(token, float) else repr(token) if token else "the end of the file"
