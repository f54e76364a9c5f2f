"""How the files of a problem are to be read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from treekkt.runtime.errors import InputError, require_choice


@dataclass(frozen=True)
class ReadingOptions:
    """The keywords of `read_smps`; and for an MPS or LP file, the pattern that gives its columns their nodes."""

    normalize: bool = False
    sample: int | Sequence[int] | None = None
    seed: int = 0
    max_size: float = 200_000_000
    maximize: bool = False
    inherit: str = "parent"
    tree_pattern: str | None = None

    def __post_init__(self) -> None:
        require_choice("inherit", self.inherit, ("parent", "core"))
        if self.sample is not None and (np.size(self.sample) == 0 or np.min(self.sample) < 1 or self.seed < 0):
            raise InputError(f"sample must be at least 1 and seed at least 0, not {self.sample} and {self.seed}")
