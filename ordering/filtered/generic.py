"""The order of a matrix whose repetition is of no use: the better parts of minimum fill and of dissections."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from itertools import islice

import numpy as np

from treekkt.ordering.etree import eliminate
from treekkt.ordering.filtered.anneal import Annealed, Schedule, anneal
from treekkt.ordering.filtered.candidates import greedy_orders, multisections, without_short_columns
from treekkt.ordering.filtered.recombine import recombine
from treekkt.ordering.graph import Graph
from treekkt.ordering.interface import Options, Ordering
from treekkt.ordering.metis import nested_dissection
from treekkt.ordering.min_degree import BY_DEGREE, minimum_degree
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.threads import map_threads

# At effort 1, a matrix up to this size gets more candidates, among them minimum degree and METIS on all of it.
SMALL = 50_000
# With fewer copies per class than this, or fewer like scenarios than that, the generic orderings may do better.
MANY_COPIES, MANY_SCENARIOS = 10, 16
# Below this effort, one route is taken where two might win.
EFFORT_TO_COMPARE = 0.3
# Like copies factor faster, so an order without them must save this much fill.
_GENERIC_GAIN = 0.005
# Below effort 1, a dissection is tried only if the effort times the flops per entry of the matrix reaches this.
_FLOPS_WORTH_DISSECTING = 10
_POLISH_WORK, _POLISH_SWEEPS = 2e7, 100


def generic_ordering(graph: Graph, options: Options) -> Ordering:
    permutation = _order(graph, options)
    return Ordering(permutation, "filtered", invert(permutation))


def or_generic(ordering: Ordering, graph: Graph, options: Options) -> Ordering:
    """The generic ordering in place of `ordering`, if it is better."""
    if options.effort < EFFORT_TO_COMPARE:
        return ordering
    generic = replace(generic_ordering(graph, options), separators=ordering.separators)
    fill, generic_fill = (eliminate(graph, one.permutation).nnz for one in (ordering, generic))
    return generic if generic_fill < (1 - _GENERIC_GAIN) * fill else ordering


def _order(graph: Graph, options: Options) -> Array:
    effort = options.effort
    first = eliminate(graph, minimum_degree(graph, None, 1.0))
    flops = np.square(first.counts, dtype=float).sum()
    if effort < 1 and effort * flops <= _FLOPS_WORTH_DISSECTING * graph.indices.size:
        return first.permutation
    is_small = graph.size <= effort * SMALL
    order, rest, reduced = without_short_columns(graph, first, graph.size)
    if rest.size:
        as_first = np.arange(rest.size)
        dissections = multisections(reduced, np.zeros_like(rest), reduced, as_first)
        makers = [islice(greedy_orders(reduced, None), 1), islice(dissections, 4 if is_small else 2)]
        greedy, dissected = map_threads(list, makers, options.threads)
        order = np.concatenate(
            [order, rest[_best_parts(reduced, [as_first, *greedy, *dissected], effort if is_small else 0)]]
        )
    if is_small:
        whole = graph.subgraph(np.arange(graph.size))
        order = _best_parts(whole, [order, nested_dissection(whole), minimum_degree(whole, None, BY_DEGREE)], effort)
    return eliminate(graph, order).permutation


def _best_parts(graph: Graph, orders: Iterable[Array], effort: float) -> Array:
    """Recombine the orders, and polish the result by annealing if a few sweeps can be afforded."""
    best = reduce(recombine, (_counted(graph, order) for order in orders))
    sweep = 4 * best.cost + 50 * graph.size
    work = effort * min(_POLISH_WORK, _POLISH_SWEEPS * sweep)
    if work >= 2 * sweep:
        schedule = Schedule(work, hot=0.4, cold=0.15, flop_weight=0.0, seed=0)
        best = recombine(best, anneal(graph, np.ones(graph.size, np.int64), best.order, schedule))
    return best.order


def _counted(graph: Graph, permutation: Array) -> Annealed:
    order, parent, counts = eliminate(graph, permutation)
    position = invert(order)
    return Annealed(order, np.where(parent < 0, parent, order[parent])[position], counts[position].astype(float))
