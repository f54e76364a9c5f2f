"""From the arguments to a problem, a matrix or an ordering."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from treekkt.dispatch.sources import is_matrix_file, open_source, open_subject
from treekkt.formats.matrices.permutation import read_permutation
from treekkt.formats.reading_options import ReadingOptions
from treekkt.model.kkt import KKT, build_kkt
from treekkt.model.problem import Problem, StagedModel
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.errors import InputError


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def reading_options(arguments: Namespace) -> ReadingOptions:
    return ReadingOptions(**given(arguments, *vars(ReadingOptions())))


def load_problem(arguments: Namespace, unroll_up_to: int | None = None) -> Problem | RecombiningProblem:
    with _holding_warnings():
        source = open_source(arguments.problem, reading_options(arguments), unroll_up_to)
        return source.assemble() if isinstance(source, StagedModel) else source


def load_subject(arguments: Namespace) -> object:
    """Return a problem, a labelled matrix or a plain one."""
    if arguments.form is not None and is_matrix_file(arguments.problem[0]):
        raise InputError("--form applies to a problem, not to a Matrix Market file")
    with _holding_warnings():
        return open_subject(arguments.problem, reading_options(arguments), arguments.labels)


@contextmanager
def _holding_warnings() -> Iterator[None]:
    """Hold warnings back until the reading has succeeded, so that an error is the only message."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("always")
        yield
    for warning in held:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)


def as_kkt(subject: object, arguments: Namespace) -> Any:
    return build_kkt(subject, arguments.form or "compact") if isinstance(subject, Problem) else subject


def own_permutation(kkt: Any, arguments: Namespace) -> Any:
    size = (kkt.matrix if isinstance(kkt, KKT) else kkt).shape[0]
    return read_permutation(arguments.permutation, size, arguments.convention)


def chosen_method(kkt: Any, arguments: Namespace) -> Any:
    if arguments.permutation is not None and arguments.ordering is not None:
        raise InputError("give --ordering or --permutation, not both")
    return arguments.ordering if arguments.permutation is None else own_permutation(kkt, arguments)
