"""Finding the three files of an SMPS problem, and the problems among many files."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from treekkt.formats.policy_graphs.graph_files import json_role, lattice_of
from treekkt.formats.text import PathLike, read_lines, unwrapped
from treekkt.runtime.errors import InputError

_SUFFIXES = {
    "core": (".cor", ".core", ".mps", ".qps", ".lp"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".sce", ".scen"),
    "list": (".smps",),
}
_ROLES = ("core", "time", "stoch")


def find_files(core: PathLike, time: PathLike | None = None, stoch: PathLike | None = None) -> list[Path]:
    """Return the paths of the core, the time and the stoch file."""
    if time is not None and stoch is not None:
        return _by_role([Path(core), Path(time), Path(stoch)])
    if time is not None or stoch is not None:
        raise InputError("give the core, the time and the stoch file, or one stem or folder")
    given = Path(core)
    files = _files_at(given)
    lists = [path for path in files if _role(path) == "list" and _named_in(path)]  # An empty one only gives the stem.
    if given in lists or (len(lists) == 1 and not given.is_file()):
        return _listed(given if given in lists else lists[0])
    stoch_file = _only(given, "stoch", files)
    return [_only(given, role, files, stoch_file) for role in ("core", "time")] + [stoch_file]


def stands_alone(path: PathLike) -> bool:
    """Return whether this is a whole model: a file that is no part of an SMPS problem, by its own name or its
    neighbours'.
    """
    given = Path(path)
    if not given.is_file() or _is_named_as_core(given):
        return False
    return all(_role(file) in ("core", None) for file in _files_at(given))


def problems_among(files: Sequence[Path]) -> tuple[list[Path], set[Path]]:
    """Return one file for each problem: its list, else its stoch file, else the model itself.

    Also all that they use.
    """
    problems = []
    used = set()
    for role in ("list", "stoch"):
        for path in [path for path in files if _role(path) == role and path not in used]:
            problems.append(path)
            used.add(path)
            with suppress(InputError):  # Whoever reads the problem will report what it lacks.
                used.update(find_files(path))
    models = [path for path in files if _role(path) == "core" and path not in used and stands_alone(path)]
    models += [path for path in files if json_role(path) in ("sof", "problem")]
    for path in models:
        if json_role(path) == "problem":
            with suppress(InputError):
                used.add(lattice_of(path))
    return problems + models, used | set(models)


def stem_of(path: Path) -> str:
    return unwrapped(path).stem


def _role(path: Path) -> str | None:
    return next((role for role, suffixes in _SUFFIXES.items() if unwrapped(path).suffix.lower() in suffixes), None)


def _is_named_as_core(path: Path) -> bool:
    return any(suffix.lower() in (".cor", ".core") for suffix in path.suffixes)


def _by_role(paths: list[Path]) -> list[Path]:
    """Return three paths, sorted by their endings if those tell them apart."""
    roles = {_role(path): path for path in paths}
    return [roles[role] for role in _ROLES] if roles.keys() == set(_ROLES) else paths


def _named_in(path: Path) -> list[tuple[int, str]]:
    """Return the lines of a list file that name a file, with their numbers."""
    lines = [(number, line.strip()) for number, line in enumerate(read_lines(path), 1)]
    return [(number, line) for number, line in lines if line and line[0] not in "*#"]


def _listed(path: Path) -> list[Path]:
    """Return the files of a list as SCIP takes it: one per line, named from the list's own folder."""
    named = _named_in(path)
    if len(named) != 3:
        raise InputError(f"{path}: expected the names of a core, a time and a stoch file, but found {len(named)} lines")
    paths = []
    for number, line in named:
        spellings = (path.parent / name for name in (line, line.replace("\\", "/"), line.split()[0]))
        if (found := next((one for one in spellings if os.path.isfile(one)), None)) is None:
            raise InputError(f"{path}, line {number}: there is no file {path.parent / line}")
        paths.append(found)
    return _by_role(paths)


def _only(given: Path, role: str, files: list[Path], stoch_file: Path | None = None) -> Path:
    matches = [given] if given in files and _role(given) == role else [path for path in files if _role(path) == role]
    if not matches and stoch_file is not None:
        matches = _with_a_shorter_stem(stoch_file, role)
    if len({stem_of(path) for path in matches}) == 1:  # PySP leaves the model beside the core.
        matches = [path for path in matches if _is_named_as_core(path)] or matches
    if len(matches) != 1:
        what = f"several {role} files ({', '.join(path.name for path in matches)})" if matches else f"no {role} file"
        advice = "name one" if matches and role == "stoch" else "give three paths"
        raise InputError(f"{given}: found {what}; {advice} (a {role} file ends in {', '.join(_SUFFIXES[role])})")
    return matches[0]


def _with_a_shorter_stem(stoch_file: Path, role: str) -> list[Path]:
    """Return the files whose stem is the longest start of the stoch file's, cut where no word or number is split."""
    stem = stem_of(stoch_file).lower()
    files = [path for path in _files_in(stoch_file.parent) if _role(path) == role]
    for end in range(len(stem) - 1, 0, -1):
        pair = stem[end - 1 : end + 1]
        matches = [path for path in files if stem_of(path).lower() == stem[:end]]
        if matches and not pair.isalpha() and not pair.isdigit():
            return matches
    return []


def _files_in(folder: Path) -> list[Path]:
    try:
        return [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None


def _files_at(given: Path) -> list[Path]:
    """Return the files in a folder, or those with the stem of a path."""
    if given.is_dir():
        return _files_in(given)
    stem = stem_of(given) if given.is_file() else given.name
    files = _files_in(given.parent)
    exact = [path for path in files if stem_of(path) == stem]
    files = exact if len(exact) >= 3 else [path for path in files if stem_of(path).lower() == stem.lower()]
    if not files:
        raise InputError(f"{given}: there is no such file or folder, and no SMPS file has this stem")
    return files
