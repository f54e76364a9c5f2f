"""Recording the matrices that a run factors, with their right-hand sides."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from treekkt.formats.matrices.recording import new_run, pattern_name, write_pattern, write_right, write_values
from treekkt.formats.text import PathLike
from treekkt.model.structure import Structure
from treekkt.runtime.arrays import Array, offsets
from treekkt.runtime.errors import InputError, warn
from treekkt.runtime.locks import fork_safe
from treekkt.runtime.memory import format_bytes

_LIMIT = 2e9
# A file is taken to need this many bytes besides its arrays, and a line of labels that many.
_PER_FILE, _PER_LABEL = 2048, 40
_LOCK = fork_safe(threading.RLock())
_THREAD = threading.local()


class Recorder:
    """The writer of one process's run. At its limit, or if a write fails, it stops with a warning."""

    def __init__(self, folder: Path, limit: float) -> None:
        self._folder = folder
        self._limit = limit
        self._process = os.getpid()
        self._run: Path | None = None
        self._count = 0
        self._bytes = 0
        self.is_open = True

    def open_run(self) -> Path:
        """Return this process's folder, which is made on the first call. What is there already counts for the limit."""
        if self._run is None or self._process != os.getpid():
            self._run = new_run(self._folder)
            self._process = os.getpid()
            self._count = 0
            patterns, runs = self._folder.glob("pattern-*"), self._folder.glob("run-*/[!.]*")
            self._bytes = sum(path.stat().st_size for path in (*patterns, *runs))
        return self._run

    def add_matrix(self, series: Series, values: Array, facts: dict[str, object]) -> RecordedSolves | None:
        def write_new_pattern() -> list[Path]:
            return write_pattern(self._folder, series.name, series.lower, series.structure)

        def write() -> list[Path]:
            self._count += 1
            return [write_values(self.open_run(), self._count, series.name, values, **facts)]

        with _LOCK:
            if not (self._folder / f"{series.name}.npz").exists():
                per_index = 4 + _PER_LABEL * (series.structure is not None)
                self._write(write_new_pattern, 5 * values.size + per_index * series.lower.shape[0])
            self._write(write, values.nbytes)
            return RecordedSolves(self, self._count) if self.is_open else None

    def add_right(self, number: int, turn: int, right: Array) -> None:
        with _LOCK:
            if self._process == os.getpid():  # The matrix is in the run of the process that has factored it.
                self._write(lambda: [write_right(self.open_run(), number, turn, right)], right.nbytes)

    def _write(self, write: Callable[[], list[Path]], size: int) -> None:
        if not self.is_open:
            return
        try:
            self.open_run()
            if self._bytes + size + _PER_FILE <= self._limit:
                self._bytes += sum(path.stat().st_size for path in write())
                return
            reason = f"it has reached its limit of {format_bytes(self._limit)}; raise `limit` or TREEKKT_RECORD_LIMIT"
        except (OSError, InputError) as error:
            reason = str(error)
        self.is_open = False
        warn(f"the recording in {self._folder} stops here, and the run goes on: {reason}")


class RecordedSolves:
    """The place for the right-hand sides of one recorded matrix."""

    def __init__(self, recorder: Recorder, number: int) -> None:
        self._recorder = recorder
        self._number = number
        self._turns = 0

    def add(self, right: Array) -> None:
        self._turns += 1
        self._recorder.add_right(self._number, self._turns, right)


class Series:
    """The matrices of one pattern, with entries at `rows` and `columns`: each pair once, and the whole diagonal."""

    def __init__(self, size: int, rows: Array, columns: Array, structure: Structure | None) -> None:
        later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
        self._in_order = np.lexsort((later, earlier))
        starts = offsets(np.bincount(earlier, minlength=size)).astype(np.int32)
        ones = np.ones(rows.size, np.int8)
        self.lower = sp.csc_array((ones, later[self._in_order].astype(np.int32), starts), (size, size))
        self.structure = structure
        self.name = pattern_name(self.lower, structure)

    def record(
        self, recorder: Recorder, values: Array, indefinite: bool = False, static: float = 0.0, **facts: object
    ) -> RecordedSolves | None:
        """Store a matrix, and return the place for its right-hand sides unless the recording has stopped."""
        facts |= {"indefinite": indefinite, "static_regularization": static}
        return recorder.add_matrix(self, values[self._in_order], facts)


def recording(folder: PathLike, *, limit: float | None = None) -> AbstractContextManager[None]:
    """Store each matrix that is factored within a ``with`` block, with its right-hand sides and any labels.

    That covers :func:`solve`, :func:`factorize` and the adapters, on all threads. For another process, set
    ``TREEKKT_RECORD`` to the folder. Each file is written atomically, so a run that is killed leaves a recording that
    opens. docs/formats.md has the format, which SciPy reads.

    Parameters
    ----------
    folder : path
        It is made if need be. If it holds a recording, this run is added to that.
    limit : float, optional
        The most bytes of the whole recording; by default ``TREEKKT_RECORD_LIMIT``, else 2e9.

    Returns
    -------
    context manager

    Raises
    ------
    InputError
        If the limit is not positive, or the folder cannot be made.

    Warns
    -----
    TreekktWarning
        When the limit is reached or a write fails. The recording then stops, and the run goes on.
    """
    return _recording_with(Recorder(Path(folder).absolute(), _checked_limit(limit)))


@contextmanager
def _recording_with(recorder: Recorder) -> Iterator[None]:
    try:
        recorder.open_run()
    except OSError as error:
        raise InputError(f"cannot record in {error.filename}: {error.strerror}") from None
    _RECORDERS.append(recorder)
    try:
        yield
    finally:
        recorder.is_open = False
        _RECORDERS.remove(recorder)


def active_recorder() -> Recorder | None:
    """Return the innermost recording, if there is one that is still open and this thread may use it."""
    if not _RECORDERS or getattr(_THREAD, "is_paused", False):
        return None
    return _RECORDERS[-1] if _RECORDERS[-1].is_open else None


@contextmanager
def unrecorded() -> Iterator[None]:
    """Leave out what this thread factors in a block, as that is no KKT matrix or is recorded already."""
    was_paused = getattr(_THREAD, "is_paused", False)
    _THREAD.is_paused = True
    try:
        yield
    finally:
        _THREAD.is_paused = was_paused


def _checked_limit(limit: float | None) -> float:
    given = (os.environ.get("TREEKKT_RECORD_LIMIT") or _LIMIT) if limit is None else limit
    try:
        size = float(given)
    except (TypeError, ValueError):
        size = math.nan
    if not size > 0:
        name = "TREEKKT_RECORD_LIMIT" if limit is None else "limit"
        raise InputError(f"{name} must be a positive number of bytes, such as 5e9, not {given!r}")
    return size


def _asked_for_by_the_environment() -> list[Recorder]:
    folder = os.environ.get("TREEKKT_RECORD")
    return [Recorder(Path(folder).absolute(), _checked_limit(None))] if folder else []


_RECORDERS = _asked_for_by_the_environment()
