"""Orders that make no use of repetition: dissections, and the better parts of several orders."""

from collections.abc import Iterable
from functools import reduce
from itertools import islice

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination, eliminate
from treekkt.ordering.filtered.anneal import Annealed, Schedule, anneal
from treekkt.ordering.filtered.candidates import greedy_orders, multisections, without_short_columns
from treekkt.ordering.filtered.recombine import recombine
from treekkt.runtime.arrays import Array, invert
from treekkt.runtime.threads import map_threads

_POLISH_WORK, _POLISH_SWEEPS = 2e7, 100


def dissected(graph: Graph, greedy: Elimination, polish: float, threads: int) -> tuple[Array, int]:
    """Keep the short columns of a `greedy` order, and dissect the graph that they leave.

    Returns the better parts of several such orders, and the fill of the plain dissection. With an effort to `polish`
    the result, more of them are tried.
    """
    short, rest, reduced = without_short_columns(graph, greedy, graph.size)
    if rest.size == 0:
        return short, greedy.nnz
    as_given = np.arange(rest.size)
    dissections = multisections(reduced, np.zeros_like(rest), reduced, as_given)
    makers = [islice(greedy_orders(reduced, None), 1), islice(dissections, 4 if polish else 2)]
    (by_fill,), (plain, *others) = map_threads(list, makers, threads)
    runs = [_counted(eliminate(reduced, order)) for order in (as_given, by_fill, plain, *others)]
    plain_fill = greedy.nnz + int(runs[2].cost - runs[0].cost)
    return np.concatenate([short, rest[_best_parts(reduced, runs, polish)]]), plain_fill


def best_parts(graph: Graph, eliminations: Iterable[Elimination], polish: float) -> Array:
    """Recombine the orders, and anneal the result if the effort to `polish` affords a few sweeps."""
    return _best_parts(graph, map(_counted, eliminations), polish)


def _best_parts(graph: Graph, runs: Iterable[Annealed], polish: float) -> Array:
    best = reduce(recombine, runs)
    sweep = 4 * best.cost + 50 * graph.size
    work = polish * min(_POLISH_WORK, _POLISH_SWEEPS * sweep)
    if work >= 2 * sweep:
        schedule = Schedule(work, hot=0.4, cold=0.15, flop_weight=0.0, seed=0)
        loopless = graph.subgraph(np.arange(graph.size))
        best = recombine(best, anneal(loopless, np.ones(graph.size, np.int64), best.order, schedule))
    return best.order


def _counted(elimination: Elimination) -> Annealed:
    order, parent, counts = elimination
    position = invert(order)
    return Annealed(order, np.where(parent < 0, parent, order[parent])[position], counts[position].astype(float))
