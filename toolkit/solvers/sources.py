"""What PROBLEM on the command line may be: SMPS files, an MPS or LP file, or an example like ``portfolio:4x4``."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from treekkt.examples.catalogue import MODELS, unassembled
from treekkt.formats.matrix_market import read_kkt, read_matrix
from treekkt.formats.mps import read_mps
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.smps import read_staged
from treekkt.formats.smps_files import find_files, stands_alone
from treekkt.formats.text import PathLike
from treekkt.model.problem import Problem, StagedModel
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.errors import InputError


def is_matrix_file(path: PathLike) -> bool:
    return bool({".mtx", ".mm"} & {suffix.lower() for suffix in Path(path).suffixes})


def is_example(word: PathLike) -> bool:
    model, colon, _ = str(word).partition(":")
    return bool(colon) and model in MODELS and not os.path.exists(word)


def open_source(words: Sequence[PathLike], options: ReadingOptions) -> StagedModel | Problem | RecombiningProblem:
    if len(words) not in (1, 3):
        raise InputError(f"a problem is three paths, or one file, stem, folder or example; {len(words)} were given")
    if len(words) == 1 and is_example(words[0]):
        model, _, size = str(words[0]).partition(":")
        if not re.fullmatch(r"\d{1,9}([x,]\d{1,9})*", size):
            raise InputError(f"{words[0]}: write the size of an example like {model}:4x4")
        if options.maximize:
            raise InputError(f"{words[0]}: an example has its own sense; --maximize is for files")
        return unassembled(model, [int(factor) for factor in re.split("[x,]", size)], options.seed)
    if len(words) == 1 and stands_alone(words[0]):
        if options.sample is not None:
            raise InputError(
                f"{words[0]}: only an SMPS problem can be sampled, and no time or stoch file has this stem"
            )
        return read_mps(words[0], maximize=options.maximize)
    return read_staged(find_files(*words), options)


def open_subject(words: Sequence[PathLike], options: ReadingOptions, labels: PathLike | None = None) -> object:
    """Like `open_source`, but a Matrix Market file will do too. It gives a plain matrix or, with `labels`, a KKT."""
    if len(words) == 1 and is_matrix_file(words[0]):
        return read_matrix(words[0]) if labels is None else read_kkt(words[0], labels)
    if labels is not None:
        raise InputError("--labels goes with a Matrix Market file, whose name ends in .mtx")
    return assembled(open_source(words, options))


def assembled(source: object) -> object:
    """Any model as a `Problem`. A matrix stays as it is."""
    if isinstance(source, StagedModel):
        return source.assemble()
    return source.unroll() if isinstance(source, RecombiningProblem) else source
