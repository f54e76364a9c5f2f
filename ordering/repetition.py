"""What was found to repeat in a matrix without labels."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from treekkt.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Repetition:
    """The classes of indices that are copies of one another. ``str()`` sums them up in a line.

    Attributes
    ----------
    kind : str
        ``exact``: the indices of a class are copies. ``chain``: they are once the links of an expanded form are taken
        away. ``near``: copies differ in some entries, and agree only in their surroundings. ``none``: most indices have
        no copy, and each is a class.
    label : ndarray
        The class of each index.
    level : ndarray
        Of each class: how often the tree has branched above it. It is 0 for the kinds ``near`` and ``none``.
    nodes : ndarray
        Of each class: in how many nodes of that level, or scenarios, it occurs.
    """

    kind: str
    label: Array = field(repr=False)
    level: Array = field(repr=False)
    nodes: Array = field(repr=False)

    @cached_property
    def copies(self) -> Array:
        """The number of indices in each class."""
        return np.bincount(self.label)

    @property
    def share(self) -> float:
        """The share of the indices that repeat an earlier one."""
        return 1 - self.level.size / self.label.size

    def __str__(self) -> str:
        share = f"{np.floor(1000 * self.share) / 10:.1f}% of the indices"
        if self.kind == "none":
            return "most indices have no copy, so generic orderings are used"
        found = f"{share} repeat: {self.level.size:,} classes of up to {self.copies.max():,} copies"
        if self.kind == "near":
            return f"{found}, which differ in some entries"
        levels = int(self.level.max()) + 1
        if self.kind == "chain":
            return f"{found}, in a chain of {self.nodes.max():,} scenarios with {levels} levels"
        commonest = (np.argmax(self.copies * (self.level == level)) for level in range(min(levels, 12)))
        nodes = ", ".join(f"{self.nodes[number]:,}" for number in commonest)
        return f"{found}, on {levels} levels of {nodes}{', ...' * (levels > 12)} nodes" if levels > 1 else found
