"""The filtered ordering of the expanded form: dissect the scenario sequence, but stop early.

A cut between two scenarios is as wide as their whole shared history, so it pays only between large groups. The groups
below the last cut are ordered freely, one of each shape, and the order is copied to its twins.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import postordered
from treekkt.ordering.filtered.candidates import careful_orders, greedy_orders, multisections
from treekkt.ordering.filtered.generic import best_parts
from treekkt.ordering.filtered.quotient import SMALL_QUOTIENT, quotient
from treekkt.ordering.filtered.sequence import GroupGraph, Groups, ScenarioSequence
from treekkt.ordering.interface import Options, Ordering
from treekkt.runtime.arrays import Array, group
from treekkt.runtime.hashing import mix_arrays
from treekkt.runtime.threads import map_threads

# At effort 1, this many indices (or this share of the matrix) may be ordered with care while the stopping size is
# sought.
_CAREFUL_INDICES = 35_000
_CAREFUL_SHARE = 1 / 25
# Larger groups are tried while the cuts hold this share of the fill, and past the budget while they hold that one.
_WORTH_TRYING, _MUST_TRY = 0.025, 0.15
# The fill is predicted from this many shapes of group.
_SAMPLES = 3
# A shape with this many groups is ordered with care even past the budget.
_MANY_TWINS = 20
# A group takes the order of its shape if that gives it at most this many times the fill.
_NEAR_TWIN = 1.03
# A sweep leaves less to do in parallel, so it must save this much fill. Wider cuts are too costly to try.
_SWEEP_GAIN, _WIDEST_SWEPT_CUT = 0.03, 1000


def order_expanded(sequence: ScenarioSequence, options: Options) -> Ordering:
    """Return the filtered ordering of an expanded form. Its separators are 0 for the links that are cut."""
    graph = sequence.graph
    orders = _GroupOrders(sequence, options)
    groups = _cheapest_groups(sequence, orders)
    arranged = orders.arranged(groups)
    cuts = groups.bounds[1:-1]
    level = np.zeros(2 * sequence.scenarios, np.int32)
    is_cut = np.zeros(2 * sequence.scenarios, bool)
    is_cut[2 * cuts - 1] = True
    if groups.swept:
        level = np.cumsum(is_cut, dtype=np.int32)
    else:
        divided = sequence.span["right"][cuts] - sequence.span["left"][cuts]
        level[is_cut] = 1 + np.unique(divided, return_inverse=True)[1]
    level[-1] = level.max() + 1
    classes = level[sequence.place]
    permutation, _ = postordered(graph, arranged[np.argsort(classes[arranged], kind="stable")])
    return Ordering(permutation, "filtered", classes, np.where(is_cut[sequence.place], 0, -1))


class _GroupOrders:
    """The best order found for each shape of group, within a budget for careful work."""

    def __init__(self, sequence: ScenarioSequence, options: Options) -> None:
        self.sequence = sequence
        self.options = options
        self.allowance = self.budget = options.effort * max(_CAREFUL_INDICES, _CAREFUL_SHARE * sequence.graph.size)
        self.known: dict[int, tuple[Array, int]] = {}

    def predicted_fill(self, groups: Groups) -> float:
        """Return the fill with these groups, scaled up from the shapes that cover the most indices."""
        shapes, label = np.unique(groups.shape, return_inverse=True)
        covered = np.bincount(label, groups.sizes)
        chosen = np.argsort(-covered, kind="stable")[:_SAMPLES]
        fill = 0.0
        for shape in chosen:
            twins = np.flatnonzero(label == shape)
            part = self.sequence.group_graph(groups, self.sequence.typical(groups, twins))
            if shapes[shape] not in self.known:
                self.known[shapes[shape]] = self._fresh(part, careful=self.budget > 0 or twins.size >= _MANY_TWINS)
            fill += twins.size * part.fill(self.known[shapes[shape]][0])
        return groups.cut_fill + fill * covered.sum() / max(covered[chosen].sum(), 1)

    def arranged(self, groups: Groups) -> Array:
        """Return the members of the sequence with the inside of every group in its order."""
        sequence = self.sequence
        self.budget = 3 * self.allowance
        exact = sequence.signature(groups.first, groups.end, mix_arrays(sequence.pattern, np.diff(sequence.start)))
        # An order that suits a wide cut on the left may be poor with one on the right.
        exact ^= mix_arrays(*(sequence.width[cuts] for cuts in (groups.bounds[:-1], groups.bounds[1:]))) << 31
        by_label, start = group(np.unique(exact, return_inverse=True)[1], 0)
        arranged = sequence.members.copy()
        for twins in sorted(np.split(by_label, start[1:-1]), key=lambda twins: -groups.sizes[twins].sum()):
            part = sequence.group_graph(groups, sequence.typical(groups, twins))
            shape = groups.shape[twins[0]]
            if shape not in self.known:
                self.known[shape] = self._fresh(part, careful=self.budget > 0 or twins.size >= _MANY_TWINS)
            order, fill = self.known[shape]
            # Groups of one shape whose patterns differ share the order only while that costs next to nothing.
            if (
                twins.size < np.count_nonzero(groups.shape == shape)
                and (copied := part.fill(order)) > _NEAR_TWIN * fill
            ):
                order = min((order, copied), self._fresh(part, self.budget > 0), key=lambda pair: pair[1])[0]
            first = sequence.start[groups.first[twins], None]
            arranged[first + np.arange(order.size)] = sequence.members[first + order]
        return arranged

    def _fresh(self, part: GroupGraph, careful: bool) -> tuple[Array, int]:
        """Return the best order found for one group, and its fill."""
        graph, size = part
        boundary = (np.arange(graph.size) >= size).astype(np.int64)
        makers = [greedy_orders(graph, boundary)]
        if size == self.sequence.start[-2]:
            makers.append(self._across_the_core(graph, boundary, size))
        elif careful:
            repeats = max(1, round(self.options.effort**0.5))
            makers += [careful_orders(graph, boundary, size, seed) for seed in range(repeats)]
            self.budget -= size * repeats
        tried = map_threads(lambda made: [part.eliminate(one[:size]) for one in made], makers, self.options.threads)
        order = best_parts(graph, sorted(chain(*tried), key=lambda one: one.nnz))
        return order[order < size], part.fill(order[order < size])

    def _across_the_core(self, graph: Graph, boundary: Array, size: int) -> Iterator[Array]:
        """Yield orders that dissect the core, with each separator through all scenarios.

        They suit few scenarios of a large core.
        """
        core = quotient(graph.subgraph(np.arange(size)), self.sequence.code[self.sequence.members[:size]])
        if core.graph.size <= SMALL_QUOTIENT * size:
            yield from multisections(graph, boundary, core.graph, core.label)


def _cheapest_groups(sequence: ScenarioSequence, orders: _GroupOrders) -> Groups:
    """Double the size at which the dissection stops, for as long as the cuts that this removes are worth it."""
    largest = 1
    count = 0
    least = np.inf
    best_size = 1
    while count != 1:
        groups = sequence.groups(largest)
        if groups.sizes.size != count:
            count = groups.sizes.size
            least, best_size = min((least, best_size), (orders.predicted_fill(groups), largest))
            affordable = orders.budget > 2 * groups.sizes.max()
            if groups.cut_fill <= (_WORTH_TRYING if affordable else _MUST_TRY) * least:
                break
        largest *= 2
    dissection = sequence.groups(best_size)
    sweep = sequence.groups(best_size, swept=True)
    # A sweep of larger groups is cheap to try where they are only just past the budget.
    wider = sequence.groups(2 * best_size, swept=True)
    if wider.sizes.size > 4 and orders.allowance / 2 < wider.sizes.max() <= 1.5 * orders.allowance:
        sweep = wider
    if sweep.sizes.size > 2 and sequence.width.max() <= _WIDEST_SWEPT_CUT:
        orders.budget = 1  # Care for the commonest shape only.
        if orders.predicted_fill(sweep) < (1 - _SWEEP_GAIN) * least:
            return sweep
    return dissection
