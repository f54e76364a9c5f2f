"""From what a study is given to its problems, each under a name and not yet read."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from treekkt.dispatch.sources import assembled, is_example, open_subject
from treekkt.formats.matrices.reader import is_matrix_file
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.smps.files import problems_among, stem_of
from treekkt.runtime.checks import as_integers
from treekkt.runtime.errors import InputError


class Case(NamedTuple):
    name: str
    load: Callable[[], object]


class _Found(NamedTuple):
    """A problem with its usual name, and one to tell it from others of that name."""

    name: str
    full_name: str
    source: Any


def cases_of(problems: Any, sizes: Sequence[int] | None, options: ReadingOptions) -> list[Case]:
    if isinstance(problems, Mapping):
        found = [_Found(str(name), str(name), source) for name, source in problems.items()]
    else:
        is_many = isinstance(problems, Iterable) and not isinstance(problems, str) and not hasattr(problems, "shape")
        found = _find(_with_sizes(list(problems) if is_many else [problems], sizes))
    if not found:
        raise InputError("a study needs at least one problem")
    uses = Counter(one.name for one in found)
    names = [" ".join((one.name if uses[one.name] == 1 else one.full_name).split()) for one in found]
    return [Case(name, partial(_load, one.source, options)) for name, one in zip(names, found, strict=True)]


def _with_sizes(sources: list[Any], sizes: Sequence[int] | None) -> list[Any]:
    """Return an example with N in its size stands for one problem of each size."""
    if sizes is None:
        return sources
    numbers = as_integers(sizes, "the sizes").tolist()
    expanded = []
    is_pattern = [isinstance(source, str) and is_example(source) and "N" in source for source in sources]
    if not any(is_pattern):
        raise InputError("sizes go with an example that has N in its size, such as portfolio:NxNx4")
    for source, varies in zip(sources, is_pattern, strict=True):
        expanded += [source.replace("N", str(number)) for number in numbers] if varies else [source]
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
    """Return what is no problem is listed all the same, so that the study reports it as failed."""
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
    source = source() if callable(source) else source
    if not isinstance(source, str | os.PathLike):
        return assembled(source)
    labels = Path(source).parent / f"{stem_of(Path(source))}.labels.csv"
    return open_subject([source], options, labels if is_matrix_file(source) and labels.is_file() else None)
