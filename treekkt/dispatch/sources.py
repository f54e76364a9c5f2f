"""What PROBLEM on the command line may be: the files of any format, or an example like ``portfolio:4x4``."""

import os
import re
from collections.abc import Sequence

from treekkt.formats.matrices.reader import is_matrix_file, read_kkt, read_matrix
from treekkt.formats.plain_model import read_mps
from treekkt.formats.policy_graphs.graph_files import json_role, lattice_of, problem_and_lattice, with_role
from treekkt.formats.policy_graphs.json_file import read_json
from treekkt.formats.policy_graphs.msp import msp_graph
from treekkt.formats.policy_graphs.policy_graph import PolicyGraph
from treekkt.formats.policy_graphs.recombined import recombined
from treekkt.formats.policy_graphs.sof import sof_graph
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.smps.files import find_files, stands_alone
from treekkt.formats.smps.reader import read_staged
from treekkt.formats.text import PathLike, shortened
from treekkt.generators.catalogue import MODELS, unassembled
from treekkt.model.problem import Problem, StagedModel
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.errors import InputError


def is_example(word: PathLike) -> bool:
    model, colon, _ = str(word).partition(":")
    return bool(colon) and model in MODELS and not os.path.exists(word)


def open_source(
    words: Sequence[PathLike], options: ReadingOptions, unroll_up_to: int | None = None
) -> StagedModel | Problem | RecombiningProblem:
    """Return the problem that the words name.

    A policy graph or lattice stays recombining if its tree would have more nodes than `unroll_up_to`.
    """
    is_graph = len(words) <= 2 and (all(map(json_role, words)) or _is_stem_of_lattice(words))
    if len(words) not in (1, 3) and not is_graph:
        kinds = "three paths, a problem with its lattice, or one file, stem, folder or example"
        raise InputError(f"a problem is {kinds}; {len(words)} were given")
    if len(words) == 1 and not is_graph and is_matrix_file(words[0]):
        raise InputError(f"{words[0]}: is a matrix, but a problem is needed")
    is_flat = len(words) == 1 and not is_graph and not is_example(words[0]) and stands_alone(words[0])
    if options.tree_pattern is not None and not is_flat:
        raise InputError(f"{words[0]}: --tree-pattern is for an MPS or LP file, which has no tree of its own")
    if is_graph:
        graph, path = _read_graph(words, options)
        if unroll_up_to is not None and (kept := recombined(graph)).tree.num_unrolled_nodes > unroll_up_to:
            return kept
        return graph.unrolled(options, str(path))
    if len(words) == 1 and is_example(words[0]):
        model, _, size = str(words[0]).partition(":")
        if not re.fullmatch(r"\d{1,9}([x,]\d{1,9})*", size):
            raise InputError(f"{words[0]}: write the size of an example like {model}:4x4")
        if options.maximize:
            raise InputError(f"{words[0]}: an example has its own sense; --maximize is for files")
        return unassembled(model, [int(factor) for factor in re.split("[x,]", size)], options.seed)
    return _read_flat(words[0], options) if is_flat else read_staged(find_files(*words), options)


def _is_stem_of_lattice(words: Sequence[PathLike]) -> bool:
    return len(words) == 1 and not os.path.exists(words[0]) and with_role(words[0], "problem") is not None


def _read_graph(words: Sequence[PathLike], options: ReadingOptions) -> tuple[PolicyGraph, PathLike]:
    """Return a policy graph, and its file. StochOptFormat and MSPFormat are told apart by what the file holds."""
    path, lattice = problem_and_lattice(words[0], words[1] if len(words) == 2 else None)
    document = read_json(path)
    if lattice is None and ("root" in document or json_role(path) == "sof"):
        graph = sof_graph(document, options)
    elif "maximize" in document or json_role(path) == "problem":
        graph = msp_graph(document, read_json(lattice or lattice_of(path)), options)
    else:
        raise document.error("it is neither a policy graph in StochOptFormat nor a problem in MSPFormat")
    if options.maximize and not graph.maximize:
        raise document.error("the file says to minimize; --maximize is for files that do not state the sense")
    return graph, path


def _read_flat(path: PathLike, options: ReadingOptions) -> Problem:
    if options.sample is not None:
        raise InputError(f"{path}: an MPS or LP file cannot be sampled, and no time or stoch file has this stem")
    if options.tree_pattern is None:
        return read_mps(path, maximize=options.maximize)
    try:
        pattern = re.compile(options.tree_pattern)
    except re.error as error:
        raise InputError(f"--tree-pattern {options.tree_pattern!r} is no regular expression: {error}") from None

    def path_of(name: str) -> list[str]:
        found = pattern.search(name)
        return [step for step in found.groups() or [found[0]] if step] if found else []

    problem = read_mps(path, maximize=options.maximize)
    names = problem.column_names
    if not any(path_of(names[at]) for at in range(len(names))):
        example = f", such as {shortened(names[len(names) - 1])!r}" if len(names) else ""
        raise InputError(f"{path}: --tree-pattern {pattern.pattern!r} finds no path in any column's name{example}")
    return problem.with_tree(path_of)


def open_subject(words: Sequence[PathLike], options: ReadingOptions, labels: PathLike | None = None) -> object:
    """Open a source as `open_source` does, or else a matrix file, which gives a KKT if it has `labels`."""
    if len(words) == 1 and is_matrix_file(words[0]):
        if options.tree_pattern is not None:
            raise InputError("--tree-pattern is for an MPS or LP file; a matrix gets its tree from --labels")
        return read_matrix(words[0]) if labels is None else read_kkt(words[0], labels)
    if labels is not None:
        raise InputError(f"--labels goes with a matrix file such as Matrix Market, and {words[0]} is none")
    return assembled(open_source(words, options))


def assembled(source: object) -> object:
    """Return any model as a `Problem`. A matrix stays as it is."""
    if isinstance(source, StagedModel):
        return source.assemble()
    return source.unroll() if isinstance(source, RecombiningProblem) else source
