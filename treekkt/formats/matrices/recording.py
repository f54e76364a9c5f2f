"""The files of a recording: the matrices of a run, with their right-hand sides. docs/formats.md has the format."""

import hashlib
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from treekkt.formats.matrices.labels import read_labels, write_labels
from treekkt.formats.text import PathLike, replacing
from treekkt.model.kkt import KKT
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, Sparse
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.errors import InputError
from treekkt.runtime.symmetry import with_mirror_images

RECORDING_VERSION = 1
_RUN, _MATRIX = re.compile(r"run-(\d+)"), re.compile(r"(\d+)\.npz")
_PATTERN = re.compile(r"pattern-[0-9a-f]+")


def new_run(folder: Path) -> Path:
    """Make and return the folder of the next run. Processes that ask at the same time each get their own."""
    folder.mkdir(parents=True, exist_ok=True)
    number = max((number for number, _ in _numbered(folder, _RUN)), default=0)
    while True:
        number += 1
        try:
            (run := folder / f"run-{number:03}").mkdir()
        except FileExistsError:
            continue
        return run


def pattern_name(lower: Sparse, structure: Structure | None) -> str:
    """Return the name under which a pattern with these labels is stored."""
    arrays = [lower.indptr, lower.indices]
    if structure is not None:
        arrays += [structure.node, structure.kind, structure.tree.parent]
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.astype(np.int32).tobytes())
    return f"pattern-{digest.hexdigest()[:16]}"


def write_pattern(folder: Path, name: str, lower: Sparse, structure: Structure | None) -> list[Path]:
    """Write a pattern and its labels, unless they are there. Return the new files."""
    path = folder / f"{name}.npz"
    if path.exists():
        return []
    written = []
    if structure is not None:  # They come first, so that a pattern is never there without them.
        written.append(folder / f"{name}.labels.csv")
        write_labels(structure, written[0])
    ones = np.ones(lower.indices.size, np.int8)
    _write_arrays(path, format=b"csc", shape=lower.shape, indptr=lower.indptr, indices=lower.indices, data=ones)
    return [*written, path]


def write_values(run: Path, number: int, pattern: str, values: Array, **facts: object) -> Path:
    path = run / f"{number:06}.npz"
    _write_arrays(path, pattern=pattern, values=values, **facts)
    return path


def write_right(run: Path, number: int, turn: int, right: Array) -> Path:
    path = run / f"{number:06}.rhs-{turn:03}.npy"
    with replacing(path) as temporary, temporary.open("wb") as stream:
        np.save(stream, right)
    return path


def _write_arrays(path: Path, **arrays: object) -> None:
    with replacing(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, version=RECORDING_VERSION, **arrays)  # type: ignore[arg-type]


@dataclass(frozen=True)
class RecordedMatrix:
    """One matrix of a recording. Its arrays are read only when they are asked for."""

    path: Path
    pattern: str
    iteration: int | None  # Of our interior-point method; -1 for its starting point.
    is_indefinite: bool
    static_regularization: float
    structures: dict[str, Structure] = field(repr=False, compare=False)  # The labels read so far, shared by all.

    @property
    def run(self) -> int:
        return int(self.path.parent.name.removeprefix("run-"))

    @property
    def number(self) -> int:
        """The place of the matrix in its run, counted from 1."""
        return int(self.path.stem)

    def lower(self) -> Sparse:
        """Return the lower triangle, with its whole diagonal stored."""
        with _reading(self.path.parent.parent / f"{self.pattern}.npz") as pattern, _reading(self.path) as own:
            arrays = own["values"], pattern["indices"], pattern["indptr"]
            return as_sparse(sp.csc_array(arrays, tuple(pattern["shape"])), str(self.path))

    def matrix(self) -> Sparse | KKT:
        """Return the matrix with both triangles, and with its labels if it has any."""
        full = sp.csc_array(with_mirror_images(self.lower().tocoo()))
        labels = self.path.parent.parent / f"{self.pattern}.labels.csv"
        if not labels.exists():
            return full
        if self.pattern not in self.structures:
            self.structures[self.pattern] = read_labels(full, labels).structure
        return KKT(full, self.structures[self.pattern])

    def right_hand_sides(self) -> list[Array]:
        """Return the vectors, or the matrices of several, in the order of the solves."""
        files = _numbered(self.path.parent, re.compile(rf"{self.path.stem}\.rhs-(\d+)\.npy"))
        with _naming(self.path):
            return [np.load(path, allow_pickle=False) for _, path in files]


def is_recording(folder: PathLike) -> bool:
    return Path(folder).is_dir() and bool(_numbered(Path(folder), _RUN))


def read_recording(folder: PathLike) -> list[RecordedMatrix]:
    """Return the matrices of a recording, run by run and in the order in which they were factored."""
    if not is_recording(folder):
        raise InputError(f"{folder} is no recording: it has no folder such as run-001")
    matrices = []
    structures: dict[str, Structure] = {}
    for _, run in _numbered(Path(folder), _RUN):
        for _, path in _numbered(run, _MATRIX):
            with _reading(path) as own:
                if not _PATTERN.fullmatch(pattern := str(own["pattern"])):
                    raise ValueError(f"{pattern!r} is no name of a pattern")
                iteration = int(own["iteration"]) if "iteration" in own else None
                facts = bool(own["indefinite"]), float(own["static_regularization"])
                matrices.append(RecordedMatrix(path, pattern, iteration, *facts, structures))
    return matrices


def _numbered(folder: Path, name: re.Pattern[str]) -> list[tuple[int, Path]]:
    return sorted((int(match[1]), path) for path in folder.iterdir() if (match := name.fullmatch(path.name)))


@contextmanager
def _reading(path: Path) -> Iterator[np.lib.npyio.NpzFile]:
    with _naming(path), path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as arrays:
        if (version := int(arrays["version"])) > RECORDING_VERSION:
            raise InputError(f"{path} has version {version} of the format of recordings; upgrade treekkt to read it")
        yield arrays


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Turn what a damaged file raises into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: this file of a recording cannot be read ({error})") from None
