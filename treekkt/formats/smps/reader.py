"""Reading a problem in SMPS format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from treekkt.formats.mps.core import as_bounds, row_bounds
from treekkt.formats.plain_model import read_core
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.smps.files import find_files
from treekkt.formats.smps.stoch_checks import require_complete
from treekkt.formats.smps.stoch_elements import Datum
from treekkt.formats.smps.stoch_file import StochFile
from treekkt.formats.smps.stoch_scenarios import tree_of_scenarios
from treekkt.formats.smps.stoch_vectors import tree_of_vectors
from treekkt.formats.smps.time_file import TimeFile
from treekkt.formats.text import PathLike
from treekkt.formats.unrolling import assembled_from
from treekkt.model.problem import Problem, StagedModel
from treekkt.model.stages import StackedBlock, Stage
from treekkt.runtime.arrays import Array, Sparse, rank_in_group


def read_smps(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    normalize: bool = False,
    sample: int | Sequence[int] | None = None,
    seed: int = 0,
    max_size: float = ReadingOptions.max_size,
    maximize: bool = False,
    inherit: str = "parent",
) -> Problem:
    """Read a problem from a core, a time and a stoch file.

    Parameters
    ----------
    core, time, stoch : path
        Three paths; or only `core`, as their common stem, one of the files, a ``.smps`` list of them, or a folder that
        holds one problem. The core may be in LP format.
    normalize : bool
        Rescale probabilities to sum to 1. Otherwise they are used as written, with a warning if they miss 1 by over
        1e-6 and an error past 1e-2.
    sample : int or sequence of int, optional
        Draw a tree with this many children per node in each random stage, or with one count per stage after the
        first. From a SCENARIOS file, draw this many scenarios.
    seed : int
        The seed for `sample`.
    max_size : float
        The most rows, columns and nonzeros, added up, of the compact equivalent.
    maximize : bool
        For a core that does not state its sense. It is an error if the core says to minimize.
    inherit : {"parent", "core"}
        Where a scenario finds the values that it leaves out. The standard says in its parent, and for an outcome of a
        block in the first one; COIN-OR's Smi takes them from the core.

    Returns
    -------
    Problem

    Raises
    ------
    InputError
        With the file, the line and the cause.
    TooLargeError
        With the number of scenarios.

    References
    ----------
    H. I. Gassmann, "The SMPS format for stochastic linear programs".
    """
    options = ReadingOptions(normalize, sample, seed, max_size, maximize, inherit)
    return assembled_from(core, read_staged(find_files(core, time, stoch), options))


def read_staged(paths: Sequence[Path], options: ReadingOptions) -> StagedModel:
    core = read_core(paths[0], options.maximize)
    stoch = StochFile(paths[2], core, TimeFile(paths[1], core))
    require_complete(stoch)
    return _StageBuilder(stoch, options).model()


class _StageBuilder:
    """A builder that cuts the core into stages, and lays the random values over it."""

    def __init__(self, stoch: StochFile, options: ReadingOptions) -> None:
        self.elements = stoch.elements
        self.core = stoch.core
        time = stoch.time
        self.count = len(time.periods)
        self.column_stage = time.column_stage
        self.rows = [np.flatnonzero(time.row_stage == t) for t in range(self.count)]
        self.columns = [np.flatnonzero(time.column_stage == t) for t in range(self.count)]
        self.row_rank = rank_in_group(time.row_stage + 1, self.count + 1)
        self.column_rank = rank_in_group(time.column_stage, self.count)
        self.row_stage = time.row_stage
        self.cost = self.core.cost()
        entries = np.bincount(time.row_stage[self.core.entries.first] + 1, minlength=self.count + 1)[1:].tolist()
        sizes = [self.rows[t].size + self.columns[t].size + entries[t] for t in range(self.count)]
        self.random = (tree_of_scenarios if len(stoch.scenarios) else tree_of_vectors)(stoch, sizes, options)

    def model(self) -> StagedModel:
        tree = self.random.tree
        last = self.count - 1
        offset = self.core.offset()
        is_constant = (self.elements.datum == Datum.RHS) & (self.elements.row == self.core.objective)
        _, constant = self._random(last, is_constant)
        if constant.size:
            offset = 0.0 - tree.probability[tree.nodes_at(last)] @ constant[:, 0]
        stages = [self._stage(t) for t in range(self.count)]
        return StagedModel(tree, stages, offset=offset, maximize=self.core.maximize, name=self.core.title)

    def _random(self, t: int, is_wanted: Array) -> tuple[Array, Array]:
        """Return the wanted elements that are random in a stage, and their values at its nodes."""
        chosen = is_wanted[self.random.elements[t]]
        return self.random.elements[t][chosen], self.random.tables[t][:, chosen]

    def _row_vector(self, t: int, datum: Datum) -> Array:
        is_constraint = np.append(self.row_stage, -1)[self.elements.row] >= 0
        elements, values = self._random(t, (self.elements.datum == datum) & is_constraint)
        base = self.core.vectors[datum.name.lower()][self.rows[t]]
        return _overlaid(base, self.row_rank[self.elements.row[elements]], values)

    def _column_vector(self, t: int, base: Array, is_wanted: Array) -> Array:
        elements, values = self._random(t, is_wanted)
        return _overlaid(base[self.columns[t]], self.column_rank[self.elements.column[elements]], values)

    def _bounds(self, t: int, datum: Datum) -> Array:
        return as_bounds(self._column_vector(t, self.core.vectors[datum.name.lower()], self.elements.datum == datum))

    def _blocks(self, t: int, part: Sparse, rows: Array, columns: Array, values: Array) -> dict[int, StackedBlock]:
        """Return the rows `part` with random values in some cells, by how far back the columns lie."""
        entries = sp.coo_array(part)
        width = part.shape[1]
        fixed = entries.row.astype(np.int64) * width + entries.col
        random = rows.astype(np.int64) * width + columns
        cells = np.union1d(fixed, random)
        base = np.zeros(cells.size)
        base[np.searchsorted(cells, fixed)] = entries.data
        row, column = np.divmod(cells, width)
        blocks = {}
        for stage in {t, *self.column_stage[column].tolist()} & set(range(t + 1)):
            kept = self.column_stage[column] == stage
            is_here = self.column_stage[columns] == stage
            stacked = _overlaid(base[kept], np.searchsorted(cells[kept], random[is_here]), values[:, is_here])
            shape = part.shape[0], self.columns[stage].size
            blocks[t - stage] = StackedBlock(row[kept], self.column_rank[column[kept]], stacked, shape)
        return blocks

    def _stage(self, t: int) -> Stage:
        core = self.core
        rows = self.rows[t]
        columns = self.columns[t]
        is_entry = self.elements.datum == Datum.ENTRY
        elements, values = self._random(t, is_entry & np.isin(self.elements.row, rows))
        cells = self.row_rank[self.elements.row[elements]], self.elements.column[elements]
        matrices = self._blocks(t, core.matrix[rows], *cells, values)
        hessians = self._blocks(t, core.hessian[columns], rows[:0], rows[:0], values[:, :0])
        rhs = self._row_vector(t, Datum.RHS)
        span = self._row_vector(t, Datum.RANGE)
        row_lower, row_upper = row_bounds(core.row_type[rows], rhs, span)
        return Stage(
            matrix=matrices.pop(0),
            ancestors=matrices,
            cost=self._column_vector(t, self.cost, is_entry & (self.elements.row == core.objective)),
            lower=self._bounds(t, Datum.LOWER),
            upper=self._bounds(t, Datum.UPPER),
            row_lower=row_lower,
            row_upper=row_upper,
            hessian=hessians.pop(0),
            ancestor_hessians=hessians,
            column_names=[core.columns.names[column] for column in columns.tolist()],
            row_names=[core.rows.names[row] for row in rows.tolist()],
        )


def _overlaid(base: Array, places: Array, values: Array) -> Array:
    """Return `base` if nothing is random, else a copy of it per node with `values` at the `places`."""
    if places.size == 0:
        return base
    stacked = np.tile(base, (len(values), 1))
    stacked[:, places] = values
    return stacked
