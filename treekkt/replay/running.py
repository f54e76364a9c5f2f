"""Factoring the matrices of a run again, under each of several orderings."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from treekkt.comparison.measuring import MAX_FLOPS, default_orderings, labelled_methods
from treekkt.comparison.recursions import has_tree, is_recursion, needs_tree
from treekkt.comparison.table import NO_TREE
from treekkt.dispatch.methods import solve
from treekkt.dispatch.sources import assembled, open_subject
from treekkt.factor.analysis import Analysis, analyze
from treekkt.factor.fixed_order import accuracy_in_fixed_order
from treekkt.factor.recording import recording as record_in
from treekkt.factor.recording import unrecorded
from treekkt.formats.matrices.recording import is_recording, read_recording
from treekkt.formats.reading_options import ReadingOptions
from treekkt.graph.adjacency import as_square
from treekkt.model.blocks import NO_BLOCKS
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.ordering.fill import count_fill
from treekkt.ordering.interface import as_target, known_columns
from treekkt.planning.methods import NEED_BLOCKS, order
from treekkt.replay.table import Stability, StabilityRow
from treekkt.runtime.arrays import Array
from treekkt.runtime.checks import is_pattern
from treekkt.runtime.errors import InputError, NumericalError, TooLargeError
from treekkt.runtime.progress import progress as counting
from treekkt.runtime.symmetry import both_triangles


class _System(NamedTuple):
    """A matrix of a run, with what is needed to factor it as the run did."""

    kkt: Any
    rights: list[Array]
    pattern: str = ""
    is_indefinite: bool = False
    static_regularization: float = 0.0


class _Turn(NamedTuple):
    """A place in a recording. The matrix is read only when its turn comes."""

    run: int
    iteration: int
    load: Callable[[], _System]


def stability(
    recording: object,
    orderings: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    max_flops: float = MAX_FLOPS,
    effort: float = 1.0,
    threads: int | None = None,
) -> Stability:
    """Factor each matrix of a run under each ordering, without pivoting, and measure how accurate the solves are.

    Every order of a quasidefinite matrix gives a factor, but not every order gives a stable one.

    Parameters
    ----------
    recording : path, Problem or matrix
        The folder of a :func:`recording`. A problem, or its file, is solved and recorded first. A matrix without
        right-hand sides gets a random one.
    orderings : sequence of str, or dict, optional
        As for :func:`study`, but without the block recursions.
    max_flops : float
        A costlier ordering is not factored.
    effort, threads
        As for :func:`order`.

    Returns
    -------
    Stability

    Raises
    ------
    InputError
        If the recording is damaged or empty, or an ordering is unknown or does not fit.

    Examples
    --------
    >>> import treekkt
    >>> table = stability(treekkt.generate("portfolio", [3, 3]), ["min-degree", "filtered"])
    >>> all(row.refined_error <= 1e-10 for row in table.rows if row.iteration == 0)
    True
    """
    methods = labelled_methods(default_orderings() if orderings is None else orderings)
    if not methods or any(map(is_recursion, methods.values())):
        raise InputError("stability needs at least one ordering, and takes no block recursion")
    rows = []
    with _turns_of(recording, threads) as turns, unrecorded(), counting("matrices", len(turns)) as advance:
        analyses: dict[tuple[str, str], Analysis | str] = {}
        for number, turn in enumerate(turns, 1):
            system = turn.load()
            for label, method in methods.items():
                if (key := (system.pattern, label)) not in analyses:
                    analyses[key] = _analysis(system.kkt, method, max_flops, effort, threads)
                rows.append(_measured(StabilityRow(turn.run, number, turn.iteration, label), system, analyses[key]))
            advance(1)
    is_path = isinstance(recording, str | os.PathLike)
    return Stability(Path(str(recording)).name if is_path else getattr(recording, "name", ""), rows)


@contextmanager
def _turns_of(source: Any, threads: int | None) -> Iterator[list[_Turn]]:
    is_path = isinstance(source, str | os.PathLike)
    if is_path and is_recording(source):
        yield _recorded_turns(source, f"{source}: the recording holds no matrix")
        return
    subject = open_subject([source], ReadingOptions()) if is_path else assembled(source)
    if isinstance(subject, Problem):
        with tempfile.TemporaryDirectory() as folder:
            with record_in(folder):
                result = solve(subject, threads=threads)
            yield _recorded_turns(folder, f"the solve has ended as {result.status} before it factored a matrix")
    elif is_pattern(subject.matrix if isinstance(subject, KKT) else subject):
        raise InputError("a pattern has no values, so it cannot be factored")
    else:
        full = sp.csc_array(both_triangles(as_square(subject).tocoo()))
        yield [_Turn(1, 0, lambda: _System(replace(subject, matrix=full) if isinstance(subject, KKT) else full, []))]


def _recorded_turns(folder: Any, message_if_empty: str) -> list[_Turn]:
    turns = []
    for one in read_recording(folder):

        def load(one: Any = one) -> _System:
            rights = [column for right in one.right_hand_sides() for column in np.atleast_2d(right.T)]
            return _System(one.matrix(), rights, one.pattern, one.is_indefinite, one.static_regularization)

        turns.append(_Turn(one.run, one.number - 1 if one.iteration is None else one.iteration, load))
    if not turns:
        raise InputError(message_if_empty)
    return turns


def _analysis(kkt: Any, method: Any, max_flops: float, effort: float, threads: int | None) -> Analysis | str:
    """Return the analysis under an ordering, or why there is none."""
    if needs_tree(method) and not has_tree(kkt):
        return NO_TREE
    if isinstance(method, str) and method in NEED_BLOCKS and known_columns(as_target(kkt)) is None:
        return NO_BLOCKS
    ordering = order(kkt, method, effort=effort, threads=threads)
    if count_fill(kkt, ordering).flops > max_flops:
        return "not factored: over max_flops"
    try:
        return analyze(kkt, ordering, threads=threads)
    except TooLargeError as error:
        return f"not factored: {error}"


def _measured(row: StabilityRow, system: _System, analysis: Analysis | str) -> StabilityRow:
    if isinstance(analysis, str):
        return replace(row, note=analysis)
    matrix = as_square(system.kkt)
    rights = system.rights or [matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])]
    if any(right.shape != matrix.shape[:1] for right in rights):
        raise InputError(f"matrix {row.matrix} of the recording has a right-hand side of another size")
    try:
        accuracy = accuracy_in_fixed_order(analysis, matrix, rights, system.is_indefinite, system.static_regularization)
    except NumericalError:
        return replace(row, nnz=analysis.nnz, note="broke down: a pivot is not finite")
    return replace(row, nnz=analysis.nnz, **accuracy._asdict())
