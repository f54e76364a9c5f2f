"""Reader of the time file, which assigns the core's rows and columns to stages."""

from functools import partial

import numpy as np

from treekkt.formats.mps.cards import CardReader, Section
from treekkt.formats.mps.core import Core
from treekkt.formats.mps.name_table import NameTable
from treekkt.formats.text import PathLike, read_text
from treekkt.runtime.arrays import Array, first_true
from treekkt.runtime.errors import InputError


class TimeFile(CardReader):
    """The content of a time file. `column_stage` and `row_stage` hold the result; a free row has stage -1."""

    sections = ("PERIODS", "ROWS", "COLUMNS", "COLS")

    def __init__(self, path: PathLike, core: Core) -> None:
        super().__init__(path)
        self.core = core
        self.periods = NameTable("period")
        self.column_stage: Array = np.full(len(core.columns), -1)
        self.row_stage: Array = np.full(len(core.rows), -1)
        self._last_start = (-1, -1)
        self.read(read_text(path))
        self.require_end()
        if not len(self.periods):
            raise self.error("the file names no periods")
        free = core.row_type == "N"
        # A writer that leaves a column without entries out of COLUMNS may leave it out here too.
        is_unused = np.bincount(core.entries.second, minlength=len(core.columns)) == 0
        self.column_stage[is_unused & (self.column_stage < 0)] = len(self.periods) - 1
        if (column := first_true(self.column_stage < 0)) is not None:
            raise self.error(f"column {core.columns.names[column]} is in no period")
        if (row := first_true((self.row_stage < 0) & ~free)) is not None:
            raise self.error(f"row {core.rows.names[row]} is in no period")
        self.row_stage[free] = -1
        rows, columns, values, lines = core.entries
        is_early = (self.row_stage[rows] >= 0) & (self.row_stage[rows] < self.column_stage[columns])
        if (at := first_true(is_early & (values != 0))) is not None:
            raise core.error(str(self.anticipation(rows[at], columns[at])), lines[at])

    def is_name(self, word: str) -> bool:
        return word in self.core.rows or word in self.core.columns or word in self.periods

    def anticipation(self, row: int, column: int) -> str | None:
        """Return what is wrong, if the row would use a decision that is not yet taken."""
        early = self.row_stage[row]
        late = self.column_stage[column]
        if not 0 <= early < late:
            return None
        return (
            f"row {self.core.rows.names[row]} of period {self.periods.names[early]} uses column "
            f"{self.core.columns.names[column]} of the later period {self.periods.names[late]}"
        )

    def begin_section(self, keyword: str, options: list[str]) -> Section:
        if keyword == "PERIODS":
            return Section(self._period_name if "EXPLICIT" in options else self._period)
        if keyword == "ROWS":
            return Section(partial(self._assign, self.core.rows, self.row_stage), most_words=lambda _: 2)
        return Section(partial(self._assign, self.core.columns, self.column_stage), most_words=lambda _: 2)

    def _period_name(self, words: list[str]) -> None:
        self.periods.add(" ".join(words))

    def _period(self, words: list[str]) -> None:
        if len(words) == 1 and self._last_start == (-1, -1):
            self._period_name(words)
            return
        if len(words) < 3:
            raise InputError("expected the first column, the first row and the name of a period")
        column = self.core.columns[words[0]]
        row = self.core.rows[words[1]]
        stage = len(self.periods)
        name = " ".join(words[2:])
        if stage == 0 and self.core.row_type[row] == "N":
            row = 0
        if column <= self._last_start[0] or row < self._last_start[1]:
            raise InputError(f"period {name} starts no later in the core file than the period before it")
        self.periods.add(name)
        self.column_stage[column:] = stage
        self.row_stage[row:] = stage
        self._last_start = (column, row)

    def _assign(self, names: NameTable, stages: Array, words: list[str]) -> None:
        if len(words) != 2:
            raise InputError(f"expected a {names.what} and a period")
        index = names[words[0]]
        stage = self.periods[words[1]]
        if stages[index] not in (-1, stage):
            raise InputError(f"{names.what} {words[0]} is put in two periods")
        stages[index] = stage
