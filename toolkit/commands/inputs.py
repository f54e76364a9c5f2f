"""From the arguments to a problem, a matrix or an ordering."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from treekkt.decomposition.recombining import RecombiningProblem
from treekkt.formats.matrix_market import read_kkt, read_matrix
from treekkt.formats.permutation import read_permutation
from treekkt.formats.reading_options import ReadingOptions
from treekkt.model.kkt import KKT, build_kkt
from treekkt.model.problem import Problem, StagedModel
from treekkt.ordering.interface import Ordering
from treekkt.ordering.methods import order
from treekkt.runtime.errors import InputError
from treekkt.sources import is_matrix_file, open_source


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def reading_options(arguments: Namespace) -> ReadingOptions:
    return ReadingOptions(**given(arguments, "normalize", "sample", "seed", "max_size", "maximize", "inherit"))


def load_problem(arguments: Namespace) -> Problem | RecombiningProblem:
    """Warnings are held back until the reading has succeeded, so that an error is the only message."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("always")
        source = open_source(arguments.problem, reading_options(arguments))
        problem = source.assemble() if isinstance(source, StagedModel) else source
    for warning in held:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    return problem


def load_subject(arguments: Namespace) -> object:
    """A problem, a labelled matrix or a plain one."""
    path = Path(arguments.problem[0])
    if len(arguments.problem) == 1 and is_matrix_file(path):
        if arguments.form is not None:
            raise InputError("--form applies to a problem, not to a Matrix Market file")
        return read_matrix(path) if arguments.labels is None else read_kkt(path, arguments.labels)
    if arguments.labels is not None:
        raise InputError("--labels goes with a Matrix Market file, whose name ends in .mtx")
    problem = load_problem(arguments)
    return problem.unroll() if isinstance(problem, RecombiningProblem) else problem


def as_kkt(subject: object, arguments: Namespace) -> Any:
    return build_kkt(subject, arguments.form or "compact") if isinstance(subject, Problem) else subject


def own_permutation(kkt: Any, arguments: Namespace) -> Any:
    size = (kkt.matrix if isinstance(kkt, KKT) else kkt).shape[0]
    return read_permutation(arguments.permutation, size, arguments.convention)


def chosen_ordering(kkt: Any, arguments: Namespace) -> Ordering:
    if arguments.permutation is not None and arguments.ordering is not None:
        raise InputError("give --ordering or --permutation, not both")
    method = arguments.ordering if arguments.permutation is None else own_permutation(kkt, arguments)
    return order(kkt, method, **given(arguments, "effort", "threads"))
