"""Orders that make no use of repetition: dissections, and the better parts of several orders."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import chain, islice

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, eliminate
from treekkt.ordering.filtered.anneal import Annealed, Schedule, anneal
from treekkt.ordering.filtered.candidates import SAFE_COLUMNS, greedy_orders, multisections, without_short_columns
from treekkt.ordering.filtered.recombine import recombine
from treekkt.ordering.minimal import minimal
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.threads import map_threads

# Annealing at effort 1 visits so many list entries, or makes so many sweeps. More sweeps can undo more heat.
_POLISH_WORK, _POLISH_SWEEPS = 3e7, 200
_HEAT_PER_ROOT_OF_SWEEPS, _HOTTEST, _COLD = 0.4, 8.0, 0.3


def dissected(
    graph: Graph, greedy: Elimination, limits: tuple[int, ...], seeds: Sequence[int], threads: int
) -> tuple[Array, int]:
    """Keep the columns of a `greedy` order that are short by the `limits`, and dissect the graph that they leave.

    Returns the better parts of several such orders, and the fill of the plain dissection. Without `seeds`, only the
    two quickest orders are made.
    """
    short, rest, reduced = without_short_columns(graph, greedy, short=limits)
    if rest.size == 0:
        return short, greedy.nnz

    def counted(orders: Iterable[Array]) -> list[Annealed]:
        eliminations = (eliminate(reduced, order) for order in orders)
        return [_counted(minimal(reduced, one) if seeds else one) for one in eliminations]

    as_given = np.arange(rest.size)
    makers = [chain([as_given], islice(greedy_orders(reduced, None), 1))]
    for seed in seeds or [0]:
        makers.append(chain(islice(multisections(reduced, 0 * rest, reduced, as_given, seed), 4 if seeds else 2)))
    runs = list(chain(*map_threads(counted, makers, threads)))
    return np.r_[short, rest[reduce(recombine, runs).order]], greedy.nnz + int(runs[2].cost - runs[0].cost)


def best_parts(graph: Graph, eliminations: Iterable[Elimination]) -> Array:
    """Return the order that takes the cheapest of the given orders in each subtree that they share."""
    return reduce(recombine, map(_counted, eliminations)).order


def polished(graph: Graph, order: Array, effort: float) -> Array:
    """Anneal what the shortest columns leave, and keep the parts that have gained."""
    short, rest, reduced = without_short_columns(graph, eliminate(graph, order), short=SAFE_COLUMNS)
    if rest.size == 0:
        return order
    best = _counted(eliminate(reduced, np.arange(rest.size)))
    sweep = 4 * best.cost + 50 * rest.size
    sweeps = effort * min(_POLISH_WORK / sweep, _POLISH_SWEEPS)
    if sweeps < 2:
        return order
    hot = min(_HOTTEST, _HEAT_PER_ROOT_OF_SWEEPS * math.sqrt(sweeps))
    schedule = Schedule(sweeps * sweep, hot, _COLD, flop_weight=0.0, seed=int(effort))
    annealed = anneal(reduced, np.ones(rest.size, np.int64), best.order, schedule)
    return np.r_[short, rest[recombine(best, annealed).order]]


def _counted(elimination: Elimination) -> Annealed:
    order, parent, counts = elimination
    position = invert(order)
    return Annealed(order, np.where(parent < 0, parent, order[parent])[position], counts[position].astype(float))
