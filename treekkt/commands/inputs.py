"""From the arguments to a problem, a matrix or an ordering."""

import os
import runpy
import sys
import traceback
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from treekkt.dispatch.sources import open_source, open_subject
from treekkt.formats.matrices.permutation import read_permutation
from treekkt.formats.matrices.reader import is_matrix_file
from treekkt.formats.reading_options import ReadingOptions
from treekkt.model.kkt import KKT, build_kkt
from treekkt.model.problem import Problem, StagedModel
from treekkt.model.recombining import RecombiningProblem
from treekkt.planning.methods import ORDERINGS
from treekkt.runtime.errors import InputError, suggestion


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
    if getattr(arguments, "form", None) is not None and is_matrix_file(arguments.problem[0]):
        raise InputError("--form applies to a problem, not to a matrix file")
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


def ordering_named(name: str) -> Any:
    """Return the function that ``file.py:function`` names, and any other name as it is."""
    path, _, function = name.rpartition(":")
    if not path.endswith(".py"):
        if name.endswith(".py"):
            raise InputError(f"name a function in that file, as in {name}:my_ordering")
        return name
    if not os.path.isfile(path):
        raise InputError(f"there is no file {path}")
    sys.path.append(os.path.dirname(os.path.abspath(path)))  # It may import its neighbours.
    try:
        defined = runpy.run_path(path, run_name=Path(path).stem)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    if not callable(defined.get(function)):
        functions = [name for name, value in defined.items() if callable(value)]
        raise InputError(f"{path} has no function {function!r}{suggestion(function, functions)}")
    return defined[function]


def orderings_named(names: Sequence[str]) -> dict[str, Any]:
    """Return each ordering under its label. That of a function is its name, with its file only if that is needed."""
    methods = {name: ordering_named(name) for name in names}
    short = {name: name.rpartition(":")[2] if callable(method) else name for name, method in methods.items()}
    uses = Counter(short.values())
    labels = {name: label if uses[label] == 1 and label not in ORDERINGS else name for name, label in short.items()}
    return {labels[name]: method for name, method in methods.items()}


def chosen_method(kkt: Any, arguments: Namespace) -> Any:
    if arguments.permutation is not None and arguments.ordering is not None:
        raise InputError("give --ordering or --permutation, not both")
    if arguments.permutation is not None:
        return own_permutation(kkt, arguments)
    return arguments.ordering and ordering_named(arguments.ordering)
