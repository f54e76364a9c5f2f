"""What the planner can learn about a matrix before it has any order."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.model.structure import Structure
from treekkt.ordering.filtered.discovered import Discovered
from treekkt.ordering.interface import Target
from treekkt.ordering.min_degree import dense_degree
from treekkt.planning.control import CONTROL, Use


class LongRows(NamedTuple):
    """The rows that slow minimum degree down, dense ones apart."""

    limit: float  # A row with more entries is long.
    squares: float  # The sum of the squares of their lengths.


class Survey:
    """A matrix to plan for, the use of the plan, and facts that follow from those two alone.

    Each fact is worked out on first demand and then never changes, so several plans may share one survey.
    """

    def __init__(self, target: Target, use: Use) -> None:
        self.target = target
        self.use = use
        self._discovered: Discovered | None = None

    @property
    def graph(self) -> Graph:
        return self.target.graph

    @property
    def entries(self) -> int:
        return int(self.graph.indices.size)

    @property
    def labels(self) -> Structure | None:
        """The labels, unless they describe no tree."""
        structure = self.target.structure
        return None if structure is None or structure.tree.num_nodes == 1 else structure

    @property
    def discovered(self) -> Discovered | None:
        """The result of `discover`, or None if nobody has paid for it yet."""
        return self._discovered

    def discover(self) -> Discovered:
        """Return what repeats in the matrix, found without its labels."""
        if self._discovered is None:
            fewest_copies = 0 if self.use.aims_at_fill else CONTROL.fewest_copies
            self._discovered = Discovered(self.target, fewest_copies)
        return self._discovered

    @cached_property
    def scenario_size(self) -> int:
        """The number of indices in one scenario, by the labels."""
        labels = self.labels
        assert labels is not None
        if labels.scenario is not None:
            return self.graph.size // labels.tree.num_scenarios
        sizes = np.bincount(labels.node + 1, minlength=labels.tree.num_nodes + 1)
        largest = np.zeros(labels.tree.num_stages, np.int64)
        np.maximum.at(largest, labels.tree.stage, sizes[1:])
        return int(largest.sum() + sizes[0])

    @cached_property
    def long_rows(self) -> LongRows:
        limit = CONTROL.long_row * self.entries / self.graph.size
        lengths = np.diff(self.graph.indptr)
        lengths = np.sort(lengths[lengths > limit]).astype(float)
        lengths = lengths[lengths <= dense_degree(self.graph) + 1]
        most = int(math.sqrt(CONTROL.share_of_long_rows * self.entries))
        return LongRows(limit if lengths.size <= most else lengths[-most - 1], float(lengths @ lengths))
