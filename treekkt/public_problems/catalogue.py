"""Which public problems there are, where they come from, and what their answers are. The facts are in JSON files."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

from treekkt.runtime.folders import user_cache


@dataclass(frozen=True)
class ProblemSet:
    """A set of public files.

    `sums` has the SHA-256 of each file's unpacked content, by its path below `folder` of the cache.

    Where a file has another name in the repository, or lies in an archive, `origins` has that name.
    """

    repository: str
    commit: str
    credit: str
    folder: str
    sums: Mapping[str, str]
    origins: Mapping[str, str] = field(default_factory=dict)
    since: str = "1.0"  # The version that first had the set.


def problem_sets() -> dict[str, ProblemSet]:
    return {name: ProblemSet(**facts) for name, facts in _read("sources.json")["sets"].items()}


def references(folder: str) -> dict[str, dict[str, Any]]:
    """Return the instances of ``smps``, ``hard`` or ``planning``, by name."""
    return dict(_read("references.json")[folder])


def data_folder() -> Path:
    chosen = os.environ.get("TREEKKT_DATA_DIR")
    return Path(chosen) if chosen else user_cache() / "problems"


def find_folder(folder: str, first: Path) -> Path | None:
    """``smps`` or ``hard`` with all its files: below `first`, else in the cache."""
    paths = [Path(one.folder, name) for one in problem_sets().values() for name in one.sums]
    paths = [path for path in paths if path.parts[0] == folder]
    return next(
        (root / folder for root in (first, data_folder()) if all((root / one).is_file() for one in paths)), None
    )


def _read(name: str) -> Any:
    return json.loads(files("treekkt.public_problems").joinpath(name).read_text(encoding="utf-8"))
