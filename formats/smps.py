"""Reading a problem in SMPS format."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from treekkt.formats.core_file import CoreFile, row_bounds
from treekkt.formats.stoch_file import Element, StochFile
from treekkt.formats.stoch_tree import RandomData, TreeOptions, unfold
from treekkt.formats.text import COMPRESSED_SUFFIXES, PathLike
from treekkt.formats.time_file import TimeFile
from treekkt.model.problem import Problem, StagedModel
from treekkt.model.stages import StackedBlock, Stage
from treekkt.runtime.arrays import Array, rank_in_group
from treekkt.runtime.errors import InputError

_SUFFIXES = {"core": (".cor", ".core", ".mps", ".qps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}


def read_smps(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    normalize: bool = False,
    sample: int | Sequence[int] | None = None,
    seed: int = 0,
    max_size: float = TreeOptions.max_size,
) -> Problem:
    """Read a problem from a core, a time and a stoch file.

    Parameters
    ----------
    core, time, stoch : path
        Three paths; or only `core`, as their common stem, one of the files, or a folder that holds one problem.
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
    model = read_staged(find_files(core, time, stoch), TreeOptions(normalize, sample, seed, max_size))
    try:
        return model.assemble()
    except InputError as error:
        raise InputError(f"{core}: {error}") from None


def read_staged(paths: Sequence[Path], options: TreeOptions) -> StagedModel:
    core = CoreFile(paths[0])
    stoch = StochFile(paths[2], core, TimeFile(paths[1], core))
    return _StageBuilder(stoch).model(options)


def _stem_and_role(path: Path) -> tuple[str, str | None]:
    name = path
    while name.suffix.lower() in (*COMPRESSED_SUFFIXES, ".txt"):
        name = name.with_suffix("")
    return name.stem, next((role for role, suffixes in _SUFFIXES.items() if name.suffix.lower() in suffixes), None)


def find_files(core: PathLike, time: PathLike | None = None, stoch: PathLike | None = None) -> list[Path]:
    """The paths of the core, the time and the stoch file."""
    if time is not None and stoch is not None:
        paths = [Path(core), Path(time), Path(stoch)]
        roles = {_stem_and_role(path)[1]: path for path in paths}
        return [roles[role] for role in _SUFFIXES] if roles.keys() == _SUFFIXES.keys() else paths
    if time is not None or stoch is not None:
        raise InputError("give the core, the time and the stoch file, or one stem or folder")
    given = Path(core)
    files = _files_at(given)
    found = []
    for role, suffixes in _SUFFIXES.items():
        matches = [path for path in files if _stem_and_role(path)[1] == role]
        matches = [given] if given in matches else matches
        if len(matches) != 1:
            what = f"several {role} files ({', '.join(p.name for p in matches)})" if matches else f"no {role} file"
            raise InputError(f"{given}: found {what}; give three paths (a {role} file ends in {', '.join(suffixes)})")
        found += matches
    return found


def stands_alone(path: PathLike) -> bool:
    """Whether this is a whole model: a file that is no part of an SMPS problem, by its own name or its neighbours'."""
    given = Path(path)
    is_named_as_part = any(suffix.lower() in (".cor", ".core") for suffix in given.suffixes)
    return (
        given.is_file()
        and not is_named_as_part
        and all(_stem_and_role(file)[1] in ("core", None) for file in _files_at(given))
    )


def _files_at(given: Path) -> list[Path]:
    """Those in a folder, or those with the stem of a path."""
    folder = given if given.is_dir() else given.parent
    try:
        files = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{given}: cannot be read: {error.strerror}") from None
    if not given.is_dir():
        stem = _stem_and_role(given)[0] if given.is_file() else given.name
        exact = [path for path in files if _stem_and_role(path)[0] == stem]
        files = exact if len(exact) >= 3 else [p for p in files if _stem_and_role(p)[0].lower() == stem.lower()]
        if not files:
            raise InputError(f"{given}: there is no such file or folder, and no SMPS file has this stem")
    return files


class _StageBuilder:
    """Cuts the core into stages and lays the random values over it."""

    def __init__(self, stoch: StochFile) -> None:
        self.stoch, self.core, self.time = stoch, stoch.core, stoch.time
        self.count = len(self.time.periods)
        self.rows = [np.flatnonzero(self.time.row_stage == t).tolist() for t in range(self.count)]
        self.columns = [np.flatnonzero(self.time.column_stage == t).tolist() for t in range(self.count)]
        self.row_rank = rank_in_group(self.time.row_stage + 1, self.count + 1)
        self.column_rank = rank_in_group(self.time.column_stage, self.count)

    def model(self, options: TreeOptions) -> StagedModel:
        entry_stage = self.time.row_stage[[row for row, _ in self.core.coefficients]]
        entries = np.bincount(entry_stage + 1, minlength=self.count + 1)[1:].tolist()
        sizes = [len(self.rows[t]) + len(self.columns[t]) + entries[t] for t in range(self.count)]
        self.random: RandomData = unfold(self.stoch, sizes, options)
        cells = {*self.core.coefficients, *((e.row, e.column) for e in self.random.values if e.what == "matrix")}
        matrices = self._by_stages(sorted(cells), self.time.row_stage)
        hessians = self._by_stages(sorted(self.core.quadratic), self.time.column_stage)
        tree = self.random.tree
        constant = self._stacked([Element("rhs", self.core.objective, -1)])
        expected = (
            constant[0] if constant.ndim == 1 else tree.probability[tree.nodes_at(self.count - 1)] @ constant[:, 0]
        )
        stages = [self._stage(t, matrices[t], hessians[t]) for t in range(self.count)]
        return StagedModel(tree, stages, offset=0.0 - expected, maximize=self.core.maximize, name=self.core.title)

    def _by_stages(self, cells: list[tuple[int, int]], first_stage: Array) -> list[dict[int, list[tuple[int, int]]]]:
        """Cells by the stage of their first index, and then by how far back their column lies."""
        result: list[dict[int, list[tuple[int, int]]]] = [defaultdict(list, {0: []}) for _ in range(self.count)]
        for first, column in cells:
            stage, earlier = int(first_stage[first]), int(self.time.column_stage[column])
            if stage >= earlier:
                result[stage][stage - earlier].append((first, column))
        return result

    def _stacked(self, elements: list[Element]) -> Array:
        """The values of elements of one stage: a vector if none is random, else a row per node."""
        values = np.array([self.stoch.core_value(element) for element in elements], dtype=float)
        for at, element in enumerate(elements):
            if element in self.random.values:
                if values.ndim == 1:
                    values = np.tile(values, (self.random.values[element].size, 1))
                values[:, at] = self.random.values[element]
        return values

    def _block(self, cells: list[tuple[int, int]], values: Array, rank: Array, height: int, stage: int) -> StackedBlock:
        first, second = np.array(cells, dtype=int).reshape(-1, 2).T
        return StackedBlock(rank[first], self.column_rank[second], values, (height, len(self.columns[stage])))

    def _stage(self, t: int, cells: dict[int, list[tuple[int, int]]], pairs: dict[int, list[tuple[int, int]]]) -> Stage:
        rows, columns = self.rows[t], self.columns[t]
        matrices, hessians = {}, {}
        for back, listed in cells.items():
            values = self._stacked([Element("matrix", *cell) for cell in listed])
            matrices[back] = self._block(listed, values, self.row_rank, len(rows), t - back)
        for back, listed in pairs.items():
            values = np.array([self.core.quadratic[pair] for pair in listed])
            hessians[back] = self._block(listed, values, self.column_rank, len(columns), t - back)
        row_lower, row_upper = row_bounds(
            np.array([self.core.row_type[row] for row in rows], dtype=str),
            self._stacked([Element("rhs", row, -1) for row in rows]),
            self._stacked([Element("range", row, -1) for row in rows]),
        )
        return Stage(
            matrix=matrices.pop(0),
            ancestors=matrices,
            cost=self._stacked([Element("matrix", self.core.objective, column) for column in columns]),
            lower=self._stacked([Element("lower", -1, column) for column in columns]),
            upper=self._stacked([Element("upper", -1, column) for column in columns]),
            row_lower=row_lower,
            row_upper=row_upper,
            hessian=hessians.pop(0),
            ancestor_hessians=hessians,
            column_names=[self.core.column_names[column] for column in columns],
            row_names=[self.core.row_names[row] for row in rows],
        )
