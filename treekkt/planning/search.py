"""The terms on which the planner and its routes meet: what a route is, what it sees, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import eliminate, subtree_sums
from treekkt.ordering.interface import Ordering
from treekkt.ordering.min_degree import minimum_degree
from treekkt.ordering.minimal import minimal
from treekkt.planning.control import CONTROL, Use
from treekkt.planning.cost import seconds_without_fill
from treekkt.planning.kernel_choice import Cost, predict
from treekkt.planning.survey import Survey


class Found(NamedTuple):
    """The order that a route has found, with what later routes want to know of it."""

    ordering: Ordering
    has_many_copies: bool = False  # Whether it orders many like copies alike.
    plain_dissection_fill: int | None = None  # The entries of L under a plain dissection, if it made one.


class Way(Enum):
    OPEN = auto()
    IRRELEVANT = auto()  # The route does not apply, and the report leaves it out.


class Blocked(NamedTuple):
    """The reason why a route need not run, for the report."""

    reason: str


Obstacle = Way | Blocked


@dataclass(frozen=True, eq=False)
class Route:
    """One way to find an order. Routes are told apart by identity; the `name` serves the report alone."""

    name: str
    run: Callable[[Search], Found | str]  # It returns an order, or the reason why there is none.
    price: Callable[[Search], float]  # The seconds that it is predicted to take.
    save: Callable[[Search], float]  # The seconds that it may save in one factorization with its solves.
    obstacle: Callable[[Search], Obstacle]
    is_floor: bool = False  # Where the aim is the fill, it runs at any effort.
    repeats: bool = False  # Where the aim is the fill, it runs again in each round.


@dataclass(eq=False)
class Contender:
    """An order with its elimination tree and its predicted times. `route` is None for an order of the user's."""

    name: str
    graph: Graph
    ordering: Ordering
    factorizations: float
    route: Route | None = None
    effort: float = 0.0
    has_many_copies: bool = False
    plain_dissection_fill: int | None = None

    def __post_init__(self) -> None:
        self.as_found = self.elimination = eliminate(self.graph, self.ordering.permutation)
        self.nnz_as_found = self.nnz = self.elimination.nnz

    @cached_property
    def cost(self) -> Cost:
        return predict(self.graph, self.elimination, self.factorizations)

    @property
    def is_nearly_all_batched(self) -> bool:
        return self.cost.batched >= CONTROL.all_but_the_top * self.nnz

    @cached_property
    def beats_greedy_trial(self) -> bool:
        """Whether minimum degree has more fill on one large subtree, even with all else taken away.

        The indices are many like copies, so its fill there is scaled up to all. Both keep their needless fill.
        """
        order, parent, counts = self.as_found
        sizes = subtree_sums(parent)
        root = int(np.argmax(sizes * (sizes <= CONTROL.trial_share * order.size)))
        columns = slice(root + 1 - sizes[root], root + 1)
        part = self.graph.subgraph(np.sort(order[columns]))
        share_of_indices = (1 - CONTROL.trial_top) * sizes[root] / order.size
        share_of_entries = counts[columns].sum(dtype=np.int64) / max(self.nnz_as_found, 1)
        its_fill = eliminate(part, minimum_degree(part)).nnz - part.indices.size // 2
        own_fill = self.nnz_as_found - (self.graph.indices.size - order.size) // 2
        return bool(its_fill > max(share_of_indices, share_of_entries) * own_fill)

    @cached_property
    def share_in_top(self) -> float:
        """The share of the flops in the top of the elimination tree, where a dissection saves over a greedy order."""
        _, parent, counts = self.elimination
        flops = (counts + 1.0) ** 2
        return float(flops[subtree_sums(parent) > CONTROL.top_of_tree * parent.size].sum() / flops.sum())

    def made_minimal(self) -> Contender:
        """Return the contender without the fill that no order needs, or this one if it has none."""
        if (reduced := minimal(self.graph, self.elimination)) is self.elimination:
            return self
        other = copy(self)
        other.ordering = replace(self.ordering, permutation=reduced.permutation)
        other.elimination = reduced
        other.nnz = reduced.nnz
        return other


@dataclass(frozen=True, eq=False)
class Search:
    """The state of a search, as a route sees it. It cannot be changed: the planner makes the next one."""

    survey: Survey
    round: float = 0.0  # The effort of the round in hand.
    contenders: tuple[Contender, ...] = ()

    @property
    def graph(self) -> Graph:
        return self.survey.graph

    @property
    def use(self) -> Use:
        return self.survey.use

    def found_by(self, *routes: Route) -> list[Contender]:
        """Return the contenders from these routes, oldest first."""
        return [one for one in self.contenders if one.route in routes]

    @property
    def given(self) -> Contender | None:
        """The user's order, if the search is to improve one."""
        return next((one for one in self.contenders if one.route is None), None)

    @property
    def is_small(self) -> bool:
        return self.use.aims_at_fill and self.graph.size <= self.round * CONTROL.small

    @property
    def best(self) -> Contender:
        """The contender with the least fill; where the aim is time, the one with the least among the quickest."""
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
        is_sparing = self.use.aims_at_fill and self.use.effort < CONTROL.full_effort
        return self.use.effort * CONTROL.for_full_effort if is_sparing else self.use.factorizations

    @property
    def effort(self) -> float:
        """The effort of a search on the copies: that of the round, or else as much as repays itself."""
        if self.use.aims_at_fill:
            return self.round or min(CONTROL.quick_effort, self.survey.entries / CONTROL.entries_per_effort)
        seconds = self.best.cost.seconds if self.contenders else seconds_without_fill(self.graph, in_batches=True)
        return min(1.0, CONTROL.search_gain * self.factorizations * seconds / CONTROL.search_seconds)

    @property
    def seconds_on_fill(self) -> float:
        """The part of a factorization and its solves that the fill-in of the best order causes."""
        best = self.best
        entries_of_matrix = (self.survey.entries - self.graph.size) / 2
        return best.cost.seconds * min(1.0, max(0.0, 1 - entries_of_matrix / max(best.nnz, 1)))

    @property
    def seconds_outside_batches(self) -> float:
        """The time that batches would save on the columns that are in none now, not counting their fill."""
        graph = self.graph
        share = 1 - self.best.cost.batch_size.sum() / graph.size if self.contenders else 1.0
        return share * (seconds_without_fill(graph, in_batches=False) - seconds_without_fill(graph, in_batches=True))
