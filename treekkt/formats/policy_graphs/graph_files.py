"""Telling the files of StochOptFormat and MSPFormat by their names, and finding a problem's lattice."""

from pathlib import Path

from treekkt.formats.text import PathLike, unwrapped
from treekkt.formats.unpacking import COMPRESSED_SUFFIXES
from treekkt.runtime.errors import InputError


def json_role(path: PathLike) -> str | None:
    """Return the role of a file that ends in .json: "sof", "problem" or "lattice" if that stands before, else
    "unknown".
    """
    name = unwrapped(Path(path))
    if name.suffix.lower() != ".json":
        return None
    role = name.stem.rpartition(".")[2].lower()
    return role if role in ("sof", "problem", "lattice") else "unknown"


def problem_and_lattice(first: PathLike, second: PathLike | None) -> tuple[Path, PathLike | None]:
    """Return the paths of a problem and its lattice, from both in any order, either alone, or their stem."""
    if json_role(first) == "lattice":
        return Path(second or _beside(Path(first), "problem")), first
    if second is None and not Path(first).exists() and (problem := with_role(first, "problem")):
        return problem, None
    return Path(first), second


def lattice_of(problem: Path) -> Path:
    return _beside(problem, "lattice")


def with_role(stem: PathLike, role: str) -> Path | None:
    """Return the file ``STEM.ROLE.json``, compressed or not."""
    names = (Path(f"{stem}.{role}.json{suffix}") for suffix in ("", *COMPRESSED_SUFFIXES))
    return next((path for path in names if path.is_file()), None)


def _beside(path: Path, role: str) -> Path:
    stem = unwrapped(path).with_suffix("")
    stem = stem.with_suffix("") if json_role(path) in ("problem", "lattice") else stem
    if (found := with_role(stem, role)) is None:
        raise InputError(f"{path}: there is no {role} {stem.name}.{role}.json beside it; give both files")
    return found
