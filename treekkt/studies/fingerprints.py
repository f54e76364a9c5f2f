"""Knowing whether a stored row of a study still holds, and if not, what has changed."""

import hashlib
from typing import Any, NamedTuple

from treekkt.comparison.measuring import Bench
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import plain
from treekkt.studies.rows import COUNTS, StudyRow

_DIGITS_PER_INPUT = 3


class RowInputs(NamedTuple):
    """All that a row's figures depend on."""

    matrix: str
    ordering: Any
    backend: Any
    max_flops: float
    effort: float
    threads: int | None
    version: str
    shuffles: tuple[int, int] | None  # How many, and their seed.

    @property
    def are_known(self) -> bool:
        """Nobody can tell whether a function of the user's has changed."""
        return isinstance(self.ordering, str) and isinstance(self.backend, str)


def fingerprint(inputs: RowInputs, row: StudyRow) -> str:
    """Return a hash of the inputs and the counts, and after it a few digits for each input, to tell which has changed.

    The counts are in it since a spreadsheet may have rounded them. The letter keeps it from being a number.
    """
    if not inputs.are_known:
        return "h"
    counts = [getattr(row, name) for name in COUNTS] + [row.fill_bound] * (row.fill_bound is not None)
    stored = *inputs[:3], inputs[3:6], inputs.version, *(inputs.shuffles or ())
    return f"h{_hash((repr(stored), counts))[:16]}-{''.join(_hash(one)[:_DIGITS_PER_INPUT] for one in inputs)}"


def why_outdated(stored: StudyRow, inputs: RowInputs) -> str:
    """Return why a stored row must be measured anew, or nothing if it holds."""
    if not inputs.are_known:
        return "an ordering or back end of your own may have changed"
    whole, _, parts = stored.fingerprint.partition("-")
    new_whole, _, new_parts = fingerprint(inputs, stored).partition("-")
    if whole == new_whole:
        return ""
    if len(parts) != len(new_parts):
        return "an earlier treekkt has stored it, and the version, the matrix or a setting has changed since"
    places = (slice(at, at + _DIGITS_PER_INPUT) for at in range(0, len(parts), _DIGITS_PER_INPUT))
    changed = [name for name, place in zip(RowInputs._fields, places, strict=True) if parts[place] != new_parts[place]]
    return f"changed: {', '.join(changed)}" if changed else "its counts were changed, as when a spreadsheet rounds them"


def matrix_digest(bench: Bench) -> str:
    arrays = [bench.matrix.indptr, bench.matrix.indices, bench.matrix.data]
    if isinstance(bench.kkt, KKT):
        structure = bench.kkt.structure
        arrays += [structure.node, structure.kind, structure.tree.parent]
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(plain(array).data)
    return digest.hexdigest()


def senses_digest(subject: object) -> str:
    """Return a digest of which rows are equalities, which the matrix does not show."""
    if not isinstance(subject, Problem):
        return ""
    return hashlib.sha256((subject.row_lower == subject.row_upper).tobytes()).hexdigest()


def _hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
