"""From what a study is given to its problems, each under a name and not yet read."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from treekkt.dispatch.sources import assembled, is_example, open_subject
from treekkt.formats.matrices.reader import is_matrix_file
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.smps.files import problems_among, stem_of
from treekkt.runtime.checks import as_integers
from treekkt.runtime.errors import InputError

_SAMPLE_MARK = " (sample "


class Case(NamedTuple):
    name: str
    load: Callable[[], object]


class _Found(NamedTuple):
    """A problem with its usual name, and one to tell it from others of that name."""

    name: str
    full_name: str
    source: Any


def cases_of(problems: Any, sizes: Sequence[int] | None, samples: Sequence[Any], options: ReadingOptions) -> list[Case]:
    """Return a case for each problem, size and sample."""
    numbers = None if sizes is None else as_integers(sizes, "the sizes").tolist()
    is_swept = any(isinstance(sample, str) and "N" in sample for sample in samples)
    sampled = [replace(options, sample=counts) for sample in samples for counts in _counts_of(sample, numbers)]
    if isinstance(problems, Mapping):
        found = [_Found(str(name), str(name), source) for name, source in problems.items()]
    else:
        is_many = isinstance(problems, Iterable) and not isinstance(problems, str) and not hasattr(problems, "shape")
        sources = list(problems) if is_many else [problems]
        if numbers is not None and not is_swept and not any(map(_has_open_size, sources)):
            raise InputError("sizes go with an N in the size of an example, such as portfolio:NxNx4, or in a sample")
        found = _find(_with_sizes(sources, numbers))
    if not found:
        raise InputError("a study needs at least one problem")
    uses = Counter(one.name for one in found)
    names = [" ".join((one.name if uses[one.name] == 1 else one.full_name).split()) for one in found]
    cases = {}
    for name, one in zip(names, found, strict=True):
        for reading in sampled if sampled and _is_model_file(one.source) else [options]:
            label = name + _sample_label(reading)
            cases[label] = Case(label, partial(_load, one.source, reading))
    return list(cases.values())


def family_of(name: str) -> str:
    """Return what the names of one example's sizes, or of one problem's samples, have in common."""
    return name.partition(":")[0] if is_example(name) else name.partition(_SAMPLE_MARK)[0]


def _sample_label(options: ReadingOptions) -> str:
    if options.sample is None:
        return ""
    counts = "x".join(map(str, np.ravel(options.sample)))
    return f"{_SAMPLE_MARK}{counts}" + f", seed {options.seed}" * bool(options.seed) + ")"


def _counts_of(sample: Any, sizes: list[int] | None) -> list[Any]:
    """Return the counts of children that a sample stands for. One like ``Nx4`` has a list of them for each size."""
    if not isinstance(sample, str):
        return [sample]
    if not re.fullmatch(r"(\d{1,9}|N)([x,](\d{1,9}|N))*", sample):
        raise InputError(f"write a sample like 20, 10x5 or N, not {sample!r}")
    if "N" in sample and sizes is None:
        raise InputError(f"the sample {sample} needs sizes for its N")
    texts = [sample.replace("N", str(size)) for size in sizes or ()] if "N" in sample else [sample]
    return [[int(count) for count in re.split("[x,]", text)] for text in texts]


def _is_model_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and not is_example(source) and not is_matrix_file(source)


def _has_open_size(source: object) -> bool:
    return isinstance(source, str) and is_example(source) and "N" in source


def _with_sizes(sources: list[Any], sizes: list[int] | None) -> list[Any]:
    """Return the sources, with one example of each size in the place of an example that has N in its size."""
    expanded = []
    for source in sources:
        is_swept = sizes is not None and _has_open_size(source)
        expanded += [source.replace("N", str(size)) for size in sizes or ()] if is_swept else [source]
    return expanded


def _find(sources: list[Any]) -> list[_Found]:
    files = [Path(source) for source in sources if isinstance(source, str | os.PathLike) and os.path.isfile(source)]
    problems, used = problems_among(files)
    found: dict[object, _Found] = {}
    for at, source in enumerate(sources):
        if not isinstance(source, str | os.PathLike):
            name = getattr(source, "name", "")
            found[at] = _Found(name or f"problem {at}", f"{name or 'problem'} {at}", source)
        elif is_example(source):
            found[source] = _Found(str(source), str(source), source)
        else:
            for one in _at_path(Path(source), is_part=Path(source) in used and Path(source) not in problems):
                found.setdefault(os.path.realpath(one.source), one)
    return list(found.values())


def _at_path(path: Path, is_part: bool) -> list[_Found]:
    """Return the problems at a path. A path with none is listed all the same, so that the study reports it."""
    if not path.is_dir():
        name = stem_of(path) if path.is_file() else path.name
        return [] if is_part else [_Found(name, str(path), path)]
    found = []
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted((name for name in subfolders if not name.startswith(".")), key=_naturally)
        files = [Path(folder, name) for name in names if not name.startswith(".")]
        for file in sorted(problems_among(files)[0] + list(filter(is_matrix_file, files)), key=_naturally):
            found.append(_Found((file.parent.relative_to(path) / stem_of(file)).as_posix(), str(file), file))
    return found or [_Found(str(path), str(path), path)]


def _naturally(path: object) -> list[Any]:
    """Return a key under which model-6 comes before model-16."""
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", str(path)))]


def _load(source: Any, options: ReadingOptions) -> object:
    if callable(source):
        source = source()
    if not isinstance(source, str | os.PathLike):
        return assembled(source)
    labels = Path(source).parent / f"{stem_of(Path(source))}.labels.csv"
    return open_subject([source], options, labels if is_matrix_file(source) and labels.is_file() else None)
