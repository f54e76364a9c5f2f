"""Reader of the time file, which assigns the core's rows and columns to stages."""

from collections.abc import Callable

import numpy as np

from treekkt.formats.cards import CardReader, NameTable
from treekkt.formats.core_file import CoreFile
from treekkt.formats.text import PathLike
from treekkt.runtime.arrays import Array, first_true
from treekkt.runtime.errors import InputError


class TimeFile(CardReader):
    """`column_stage` and `row_stage` hold the result; a free row has stage -1."""

    sections = ("PERIODS", "ROWS", "COLUMNS")

    def __init__(self, path: PathLike, core: CoreFile) -> None:
        super().__init__(path)
        self.core = core
        self.periods: NameTable[int] = NameTable("period")
        self.column_stage: Array = np.full(len(core.columns), -1)
        self.row_stage: Array = np.full(len(core.rows), -1)
        self._last_start = (-1, -1)
        self.read()
        if not len(self.periods):
            raise self.error("the file names no periods")
        self.period_names = list(self.periods.exact)
        free = np.array([kind == "N" for kind in core.row_type], dtype=bool)
        if (column := first_true(self.column_stage < 0)) is not None:
            raise self.error(f"column {core.column_names[column]} is in no period")
        if (row := first_true((self.row_stage < 0) & ~free)) is not None:
            raise self.error(f"row {core.row_names[row]} is in no period")
        self.row_stage[free] = -1
        for (row, column), value in core.coefficients.items():
            if value != 0 and (complaint := self.anticipation(row, column)):
                raise core.error(complaint, core.coefficient_line[row, column])

    def anticipation(self, row: int, column: int) -> str | None:
        """What is wrong, if the row would use a decision that is not yet taken."""
        early, late = self.row_stage[row], self.column_stage[column]
        if not 0 <= early < late:
            return None
        return (
            f"row {self.core.row_names[row]} of period {self.period_names[early]} uses column "
            f"{self.core.column_names[column]} of the later period {self.period_names[late]}"
        )

    def begin_section(self, keyword: str, options: list[str]) -> Callable[[list[str]], None]:
        if keyword == "ROWS":
            return lambda words: self._assign(self.core.rows, self.row_stage, words)
        if keyword == "COLUMNS":
            return lambda words: self._assign(self.core.columns, self.column_stage, words)
        return self._period_name if "EXPLICIT" in options else self._period

    def _period_name(self, words: list[str]) -> None:
        self.periods.add(" ".join(words), len(self.periods))

    def _period(self, words: list[str]) -> None:
        if len(words) == 1 and self._last_start == (-1, -1):
            self._period_name(words)
            return
        if len(words) != 3:
            raise InputError("expected the first column, the first row and the name of a period")
        column, row = self.core.columns[words[0]], self.core.rows[words[1]]
        stage = len(self.periods)
        if stage == 0 and self.core.row_type[row] == "N":
            row = 0
        if column <= self._last_start[0] or row < self._last_start[1]:
            raise InputError(f"period {words[2]} starts no later in the core file than the period before it")
        self.periods.add(words[2], stage)
        self.column_stage[column:], self.row_stage[row:] = stage, stage
        self._last_start = (column, row)

    def _assign(self, names: NameTable[int], stages: Array, words: list[str]) -> None:
        if len(words) != 2:
            raise InputError(f"expected a {names.what} and a period")
        index, stage = names[words[0]], self.periods[words[1]]
        if stages[index] not in (-1, stage):
            raise InputError(f"{names.what} {words[0]} is put in two periods")
        stages[index] = stage
