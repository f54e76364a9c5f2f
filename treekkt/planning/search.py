"""What is known while a plan is sought: facts about the matrix, and the orders found so far."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import eliminate, subtree_sums
from treekkt.model.structure import Structure
from treekkt.ordering.filtered.discovered import Discovered
from treekkt.ordering.interface import Ordering, Target
from treekkt.ordering.min_degree import dense_degree, minimum_degree
from treekkt.ordering.minimal import minimal
from treekkt.planning.control import CONTROL, Use
from treekkt.planning.cost import seconds_without_fill
from treekkt.planning.kernel_choice import Cost, predict


@dataclass(eq=False)
class Contender:
    """The order that a `route` has found with an `effort`. It `has_many_copies` if many like ones are ordered alike."""

    route: str
    graph: Graph
    ordering: Ordering
    factorizations: float
    effort: float = 0.0
    has_many_copies: bool = False

    def __post_init__(self) -> None:
        self.as_found = self.elimination = eliminate(self.graph, self.ordering.permutation)
        self.nnz_as_found = self.nnz = self.elimination.nnz

    @cached_property
    def cost(self) -> Cost:
        return predict(self.graph, self.elimination, self.factorizations)

    @cached_property
    def beats_greedy_trial(self) -> bool:
        """Whether minimum degree has more fill on one large subtree, even with all else taken away.

        The indices are many like copies, so its fill there is scaled up to all. Both keep their needless fill.
        """
        (order, parent, counts), nnz = self.as_found, self.nnz_as_found
        sizes = subtree_sums(parent)
        root = int(np.argmax(sizes * (sizes <= CONTROL.trial_share * order.size)))
        size, columns = sizes[root], slice(root + 1 - sizes[root], root + 1)
        part = self.graph.subgraph(np.sort(order[columns]))
        share = max((1 - CONTROL.trial_top) * size / order.size, counts[columns].sum(dtype=np.int64) / max(nnz, 1))
        its_fill = eliminate(part, minimum_degree(part)).nnz - part.indices.size // 2
        return bool(its_fill > share * (nnz - (self.graph.indices.size - order.size) // 2))

    @cached_property
    def share_in_top(self) -> float:
        """Of the flops. A greedy order does well on small subtrees, and a dissection saves above them."""
        _, parent, counts = self.elimination
        flops = (counts + 1.0) ** 2
        return float(flops[subtree_sums(parent) > CONTROL.top_of_tree * parent.size].sum() / flops.sum())

    def made_minimal(self) -> Contender:
        """Itself, if it has no fill that no order needs."""
        if (reduced := minimal(self.graph, self.elimination)) is self.elimination:
            return self
        other = copy(self)
        other.ordering = replace(self.ordering, permutation=reduced.permutation)
        other.elimination, other.nnz = reduced, reduced.nnz
        return other


@dataclass(eq=False)
class Search:
    target: Target
    use: Use
    contenders: list[Contender] = field(default_factory=list)
    discovered: Discovered | None = None
    dissection_fill: int = 0  # Of a plain dissection, once one is known.
    round: float = 1.0  # The effort of the round in hand.
    given: Ordering | None = None  # The user's, which is to be improved.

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
    def is_small(self) -> bool:
        return self.use.aims_at_fill and self.graph.size <= self.round * CONTROL.small

    def discover(self) -> Discovered:
        self.discovered = self.discovered or Discovered(
            self.target, 0 if self.use.aims_at_fill else CONTROL.fewest_copies
        )
        return self.discovered

    @cached_property
    def scenario_size(self) -> int:
        """The indices of one scenario, by the labels."""
        labels = self.labels
        assert labels is not None
        if labels.scenario is not None:
            return self.graph.size // labels.tree.num_scenarios
        sizes = np.bincount(labels.node + 1, minlength=labels.tree.num_nodes + 1)
        largest = np.zeros(labels.tree.num_stages, np.int64)
        np.maximum.at(largest, labels.tree.stage, sizes[1:])
        return int(largest.sum() + sizes[0])

    @cached_property
    def long_rows(self) -> tuple[float, float]:
        """The length above which a row is long, and the sum of the squares of such lengths, dense rows apart."""
        lengths, limit = np.diff(self.graph.indptr), CONTROL.long_row * self.entries / self.graph.size
        lengths = np.sort(lengths[lengths > limit]).astype(float)
        lengths = lengths[lengths <= dense_degree(self.graph) + 1]
        most = int(math.sqrt(CONTROL.share_of_long_rows * self.entries))
        return limit if lengths.size <= most else lengths[-most - 1], float(lengths @ lengths)

    @property
    def best(self) -> Contender:
        if len(self.contenders) == 1:
            return self.contenders[0]
        if self.use.aims_at_fill:
            return min(self.contenders, key=lambda one: one.nnz)
        limit = (1 + CONTROL.like_time) * min(one.cost.seconds for one in self.contenders)
        return min((one for one in self.contenders if one.cost.seconds <= limit), key=lambda one: one.nnz)

    @property
    def copies_lead(self) -> bool:
        """Whether many like copies give the best order, and did so before any order lost its needless fill."""
        if not (self.contenders and self.best.has_many_copies):
            return False
        return not self.use.aims_at_fill or min(self.contenders, key=lambda one: one.nnz_as_found).has_many_copies

    @property
    def factorizations(self) -> float:
        """The number of factorizations within which a route must repay itself."""
        factorizations, effort, _ = self.use
        is_sparing = self.use.aims_at_fill and effort < CONTROL.full_effort
        return effort * CONTROL.for_full_effort if is_sparing else factorizations

    @property
    def effort(self) -> float:
        """The effort of a search on the copies: that of the round, or else as much as repays itself."""
        if self.use.aims_at_fill:
            return max(self.round, float(self.entries > CONTROL.always_searched))
        seconds = self.best.cost.seconds if self.contenders else seconds_without_fill(self.graph, in_batches=True)
        return min(1.0, CONTROL.search_gain * self.factorizations * seconds / CONTROL.search_seconds)

    @property
    def seconds_on_fill(self) -> float:
        """The part of a factorization and its solves that the fill-in of the best order causes."""
        best, given = self.best, (self.entries - self.graph.size) / 2
        return best.cost.seconds * min(1.0, max(0.0, 1 - given / max(best.nnz, 1)))

    @property
    def seconds_outside_batches(self) -> float:
        """The time that batches would save on the columns that are in none now, not counting their fill."""
        graph = self.graph
        share = 1 - self.best.cost.batch_size.sum() / graph.size if self.contenders else 1.0
        return share * (seconds_without_fill(graph, in_batches=False) - seconds_without_fill(graph, in_batches=True))
