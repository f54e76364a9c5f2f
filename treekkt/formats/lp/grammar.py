"""The pieces of which the LP format's statements are made: headings, labels, numbers and sums.

``bound``, ``gen`` and ``st`` are columns wherever a heading cannot stand. ``Bounds:`` is a heading, but ``bounds: a <=
4`` on one line names a row, with a warning.
"""

from typing import Any, NamedTuple

from treekkt.formats.lp.tokens import COMPARISONS, END_OF_FILE, OPERATORS, is_name, tokens_of
from treekkt.formats.mps.cards import INFINITY
from treekkt.formats.mps.name_table import NameTable
from treekkt.formats.text import PathLike
from treekkt.runtime.errors import InputError, warn

_SPELLINGS = {
    "rows": "subject to|such that|st|s.t.|st.|s.t",
    "lazy rows": "lazy constraints",
    "bounds": "bounds|bound",
    "integers": "general|generals|gen",
    "old integers": "integer|integers|int",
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
LISTS = ("integers", "old integers", "binaries")
_SIGNS = {"+": 1.0, "-": -1.0}


class Sum(NamedTuple):
    """The coefficient of each column and of each product of two, by their numbers, and the terms without a column."""

    linear: dict[int, float]
    products: dict[tuple[int, int], float]
    lone: list[tuple[float, Any]]  # Each with its sign.

    @property
    def constant(self) -> float:
        return sum((sign * number for sign, number in self.lone), 0.0)


class Grammar:
    """A parser that reads on from the token `at`.

    A column is numbered where it first appears, on its item of `column_lines`.
    """

    def __init__(self, path: PathLike, text: str) -> None:
        self.tokens, self.lines, self._is_indented, self.writer, self.spelling = tokens_of(path, text)
        self.path = path
        self.at = 0
        self.in_objective = True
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

    def warn(self, message: str, line: int) -> None:
        warn(f"{self.path}, line {line}: {message}")

    def expected(self, what: str) -> InputError:
        found, before = (_shown(self.tokens[at]) for at in (self.at, self.at - 1))
        return self.error(f"expected {what} after {before}, but found {found}", self.lines[self.at - 1])

    def skip(self, operator: str) -> bool:
        found = self.tokens[self.at] == operator
        self.at += found
        return bool(found)

    def heading(self, at: int) -> tuple[str, int] | None:
        """Return the section whose heading starts at a token, and where the heading ends."""
        if (keyword := self._keyword(at)) is None:
            return None
        section, end = keyword
        if self.tokens[end] == ":":
            return (section, end + 1) if end > at + 1 or not self._is_label(at, section) else None
        return keyword if end > at + 1 or not self._is_column(at, section) else None

    def _keyword(self, at: int) -> tuple[str, int] | None:
        first = self.tokens[at]
        if type(first) is not str or first.lower() not in _FIRST_WORDS:
            return None
        words = tuple(str(token).lower() for token in self.tokens[at : at + 3])
        return next(((_HEADINGS[words[:size]], at + size) for size in (3, 2, 1) if words[:size] in _HEADINGS), None)

    def _is_column(self, at: int, section: str) -> bool:
        """Return whether a word is a column's name.

        Columns may have names like gen or bound, so it counts what stands around the word.
        """
        following = self.tokens[at + 1]
        ends_line = self.starts_line(at + 1)
        is_known = self.tokens[at] in self.columns.exact
        if not self.starts_line(at) and following != END_OF_FILE and (self.writer or self.tokens[at - 1] == ":"):
            return True
        if following == END_OF_FILE or (
            self.writer is not None and ends_line and not self._is_indented[self.lines[at]]
        ):
            return False
        if self.writer is not None and self._is_indented[self.lines[at]] and (is_known or at == 1 or not ends_line):
            return True
        if section != "rows" and self.in_objective and (self._keyword(at + 1) or ("",))[0] == "rows":
            return True
        if following in COMPARISONS:
            return not self.in_objective
        if following in _SIGNS and section != "rows":
            return not (section == "bounds" and self._starts_bound(at + 1))
        return not ends_line and (is_known or str(following).lower() == "free")

    def _is_label(self, at: int, section: str) -> bool:
        """Return whether a keyword with a colon names a row."""
        if section == "rows" or self.in_objective:
            return not self.in_objective
        first, second = self.tokens[at + 2 : at + 4]
        starts_list = is_name(first) and second not in OPERATORS - {END_OF_FILE}
        fits = first == END_OF_FILE or starts_list if section != "bounds" else self._starts_bound(at + 2)
        fits |= self.tokens[at + 3] == END_OF_FILE or (
            self._keyword(at + 2) is not None and (starts_list or second == ":")
        )
        if section != "bounds" or self.starts_line(at + 2) or not fits:
            return not fits
        if self.writer is None:
            self.warn(f"'{self.tokens[at]}:' names a row here; a heading needs a line of its own", self.lines[at])
        return True

    def _starts_bound(self, at: int) -> bool:
        if (end := self.number_end(at)) is not None:
            is_sided = self.tokens[end] in COMPARISONS and is_name(self.tokens[end + 1])
            return is_sided and (self.tokens[end + 2] not in _SIGNS or self.starts_line(end + 2))
        following = self.tokens[at + 1]
        return is_name(self.tokens[at]) and (following in COMPARISONS or str(following).lower() == "free")

    def label(self) -> str | None:
        if self.tokens[self.at + 1] != ":" or self.token in OPERATORS:
            return None
        name = self.token
        self.at += 2
        return f"{name:g}" if isinstance(name, float) else str(name)

    def name_at(self, at: int) -> str | None:
        """Return the name at a token, or None. Some writers let a column be called 7 or inf."""
        token = self.tokens[at]
        return token if is_name(token) else self.spelling.get(id(token))

    def column(self) -> int:
        if (name := self.name_at(self.at)) is None:
            raise self.expected("a column")
        self.at += 1
        return self.numbered(name, self.lines[self.at - 1])

    def numbered(self, name: str, line: int) -> int:
        if name not in self.columns.exact:
            self.columns.add(name)
            self.column_lines.append(line)
        return self.columns.exact[name]

    def comparison(self) -> str:
        """Return the type of row: L, G or E."""
        if self.token not in COMPARISONS:
            raise self.expected("a sign or a comparison")
        self.at += 1
        return COMPARISONS[self.tokens[self.at - 1]]

    def number_end(self, at: int | None = None) -> int | None:
        """Return where the number that comes next, or `at` a token, ends with its signs, if there is one."""
        at = self.at if at is None else at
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
        """Read a sum of terms. It may be empty, and ends at the first token that no sign joins to it."""
        tokens = self.tokens
        known = self.columns.exact
        found = Sum({}, {}, [])
        is_heading = self.in_objective and self.heading(self.at)
        linear = found.linear
        goes_on = not (self.token in COMPARISONS or self.token == END_OF_FILE or is_heading)
        while goes_on:
            at = self.at
            if tokens[at] in _SIGNS and type(tokens[at + 1]) is float and self._is_plain_term(at + 1):
                column = known[tokens[at + 2]]
                linear[column] = linear.get(column, 0.0) + _SIGNS[tokens[at]] * tokens[at + 1]
                self.at = at + 3
            else:
                self._term(found)
            goes_on = tokens[self.at] in _SIGNS
        if tokens[self.at] in ("*", "^"):
            raise self.error("a product or a square belongs within [ ] / 2")
        return found

    def _is_plain_term(self, at: int) -> bool:
        """Return a number and a known column on one line: nearly all of a large file."""
        is_known = self.tokens[at + 1] in self.columns.exact
        return bool(is_known and self.tokens[at] < INFINITY and self.lines[at] == self.lines[at + 1])

    def _term(self, found: Sum) -> None:
        factor, is_numbered = self._coefficient()
        if self.token == "[" and not is_numbered:
            self._products(factor, found.products)
        elif type(self.token) is float and not is_numbered and (self.in_objective or not self.name_at(self.at)):
            found.lone.append((factor, self.token))
            self.at += 1
        else:
            column = self.column()
            found.linear[column] = found.linear.get(column, 0.0) + factor

    def _is_column_at(self, at: int) -> bool:
        is_other = self.tokens[at + 1] == ":" or (self.starts_line(at) and self.heading(at))
        return self.name_at(at) is not None and not is_other

    def _products(self, sign: float, products: dict[tuple[int, int], float]) -> None:
        self.at += 1
        while not self.skip("]"):
            factor, _ = self._coefficient()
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
        """Return the signed number before a column, and whether more than its sign was written."""
        sign = self._signs()
        if type(self.token) is not float:
            return sign, False
        is_factor = self.tokens[self.at + 1] == "*" or self._is_column_at(self.at + 1)
        if self.token >= INFINITY and (is_factor or not str(self.name_at(self.at)).lower().startswith("inf")):
            raise self.error(f"{self.token:g} is infinite, which only a bound or a right-hand side may be")
        if is_factor:
            sign *= self.number()
            self.skip("*")
        return sign, is_factor

    def _signs(self) -> float:
        sign = 1.0
        while self.token in _SIGNS:
            sign *= _SIGNS[self.token]
            self.at += 1
        return sign


def _shown(token: object) -> str:
    return f"{token:g}" if isinstance(token, float) else repr(token) if token else "the end of the file"
