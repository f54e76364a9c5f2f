"""The filtered ordering of the compact form: order the classes, and give every copy its class's rank."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import eliminate
from treekkt.model.structure import Structure
from treekkt.ordering.filtered.anneal import Annealed, Schedule, anneal
from treekkt.ordering.filtered.candidates import SAFE_COLUMNS, SHORT_COLUMNS, careful_orders, greedy_orders
from treekkt.ordering.filtered.classes import exact_classes, is_balanced
from treekkt.ordering.filtered.quotient import SMALL_QUOTIENT, Quotient
from treekkt.ordering.filtered.recombine import recombine
from treekkt.ordering.filtered.unfolding import scenario_orders, subtree_order, unfolded_orders
from treekkt.ordering.interface import Options, Ordering
from treekkt.ordering.min_degree import minimum_degree
from treekkt.ordering.repetition import Repetition
from treekkt.ordering.tree_dissection import stage_separators
from treekkt.runtime.arrays import Array, invert, stable_order
from treekkt.runtime.threads import map_threads

# Annealing work at effort 1, in list entries visited (about 3 ns each).
_FULL_SWEEPS = 1500
_WORK_CEILING = 1.6e8
_WORK_PER_ENTRY = 8
# Starting temperatures, round by round. Some problems need heat to leave the start, and others only lose by it.
_ROUNDS = ((3.0, 5.0), (8.0, 5.0), (5.0, 1.5))
_SHORT_ROUNDS = ((3.0, 2.0), (2.0, 0.7))
_POLISH = ((0.3,),)
# Flops count for this share of the cost at the start.
_FLOP_SHARE = 0.1
# Splitting classes makes copies differ, which slows the factorization, so it must save at least this much fill.
_SPLIT_GAIN = 0.015
# Up to this inflation of the quotient, the nodes of a stage count as alike.
_ALIKE = 1.1
# A start that costs this many times the cheapest gets no run of its own.
_HOPELESS = 3.0
# At effort 1, a quotient gets the careful orders up to this many classes, or this share of the indices.
_CAREFUL_CLASSES, _CAREFUL_SHARE = 30_000, 0.05
# The shortest search takes as long as minimum degree does on a hundred indices per class.
_FEW_CLASSES, _FEW_CLASSES_SHARE = 4000, 0.005
# At effort 1, a part of the tree with so many indices is dissected, and this share of the work polishes that order.
_UNFOLDED_INDICES, _UNFOLDED_PER_CLASS = 30_000, 40
_POLISH_SHARE, _POLISH_SWEEPS = 0.15, 150
# Up to effort 1 that is only done where going stage by stage costs so many times as much as the best order.
_STAGES_MISLEAD = 1.25


def order_compact(graph: Graph, coarse: Quotient, structure: Structure, options: Options) -> Ordering:
    """Return the filtered ordering of a labelled compact form.

    `coarse` has a class for each row and column of a stage.
    """
    levels = _stage_levels(coarse, structure)
    rank = _search(coarse, graph, levels, [], _dissections(coarse, levels, options.effort), options)
    is_unlike = coarse.inflation > _ALIKE
    exact = exact_classes(graph, structure, coarse.label) if is_unlike or not is_balanced(structure.tree) else None
    # Where only the branching differs, splitting seldom gains enough for a long search.
    is_due = is_unlike and options.effort >= 1
    if exact is not None and (is_due or is_affordable(exact.copies.size, graph, options.effort / 3)):
        inherited = np.empty(exact.copies.size, np.int64)
        inherited[exact.label] = rank
        starts = [np.argsort(inherited, kind="stable").astype(np.int32)]
        finer = _search(exact, graph, -exact.copies, starts, [], replace(options, effort=options.effort / 3))
        fill, finer_fill = (eliminate(graph, stable_order(ranks)).nnz for ranks in (rank, finer))
        if finer_fill < (1 - _SPLIT_GAIN) * fill:
            rank = finer
    return Ordering(stable_order(rank), "filtered", rank, stage_separators(graph, structure.stage))


def is_affordable(classes: int, whole: Graph, effort: float) -> bool:
    """Return whether a search on so many classes is short beside a greedy order of the whole, or fits the effort."""
    return classes <= max(_FEW_CLASSES, _FEW_CLASSES_SHARE * whole.size, effort * _CAREFUL_CLASSES)


def order_classes(graph: Graph, classes: Quotient, repetition: Repetition, options: Options) -> Ordering:
    """Return the filtered ordering for exact classes.

    Both their copies and their level say how deep they lie, and either may say it better.
    """
    starts = [*scenario_orders(classes, repetition), subtree_order(classes)]
    dissections = _dissections(classes, -repetition.level, options.effort)
    rank = _search(classes, graph, -classes.copies, starts, dissections, options)
    return Ordering(stable_order(rank), "filtered", rank)


def _dissections(classes: Quotient, levels: Array, effort: float) -> Iterator[Array]:
    largest = effort * min(_UNFOLDED_INDICES, _UNFOLDED_PER_CLASS * classes.graph.size)
    if effort <= 1:
        yield from islice(unfolded_orders(classes, levels, largest), 1)
        return
    for short in (SHORT_COLUMNS, SAFE_COLUMNS):
        yield from islice(unfolded_orders(classes, levels, largest, short, round(effort)), 2)


def _stage_levels(classes: Quotient, structure: Structure) -> Array:
    """Return each class's priority: the deepest stage first, and global rows last.

    Stages with no branching between them share a level.
    """
    tree = structure.tree
    branches = np.zeros(tree.num_stages + 1, np.int64)
    branches[tree.stage[tree.child_count > 1] + 1] = 1
    depth = np.r_[-1, np.cumsum(branches)]
    stage = np.empty(classes.copies.size, np.int32)
    stage[classes.label] = structure.stage
    return -depth[stage + 1]


def _rounds(sweeps: float) -> tuple[tuple[float, ...], ...]:
    """Return the starting temperatures that this many sweeps of annealing can afford."""
    if sweeps > 300:
        return _ROUNDS
    return _SHORT_ROUNDS if sweeps > 30 else _POLISH


def _search(
    classes: Quotient, whole: Graph, levels: Array, starts: list[Array], dissections: Iterable[Array], options: Options
) -> Array:
    """Return the rank of each index's class in the best order found."""
    graph, copies = classes.graph, classes.copies

    # 1. Add greedy orders to the starts, and careful ones if the quotient is small enough.
    inherited = len(starts)
    starts = [*starts, *greedy_orders(graph, levels)]
    if (distinct := np.unique(levels)).size > 2:
        # Leaves that leave little behind are better eliminated together with their parent.
        starts.append(minimum_degree(graph, np.maximum(levels, distinct[1]), 0.5))
    most_classes = options.effort * max(_CAREFUL_CLASSES, _CAREFUL_SHARE * whole.size)
    if graph.size <= min(SMALL_QUOTIENT * whole.size, most_classes):
        starts += careful_orders(graph, levels, graph.size)
        # With few children and a wide link between stages, separators are cheaper across the stages than between them.
        starts += careful_orders(graph, np.zeros_like(levels), graph.size)
    else:
        starts.append(minimum_degree(graph, None, 0.5))

    def run(order: Array, work: float = 0, hot: float = 1.0, flop_weight: float = 0, seed: int = 0) -> Annealed:
        return anneal(graph, copies, order, Schedule(work, hot, min(0.15, hot / 2), flop_weight, seed))

    # 2. Count the starts, and combine their best parts.
    runs = map_threads(run, starts, options.threads)
    best = reduce(recombine, runs)
    do_stages_mislead = runs[inherited].cost > _STAGES_MISLEAD * best.cost

    # 3. Set the weight of the flops in the cost, and the work for annealing.
    flops = run(best.order, flop_weight=1).cost - best.cost
    flop_weight = _FLOP_SHARE * best.cost / flops if flops > 0 else 0.0
    best = run(best.order, flop_weight=flop_weight)
    sweep = 4 * eliminate(graph, best.order).nnz + 50 * graph.size
    work = options.effort * min(_FULL_SWEEPS * sweep, max(_WORK_CEILING, _WORK_PER_ENTRY * whole.indices.size))

    # 4. Anneal in rounds. The cheapest start may be a dead end, so the plain greedy orders get runs of their own.
    hopeless = _HOPELESS * min(one.cost for one in runs)
    greedy = [one.order if one.cost < hopeless else best.order for one in runs[inherited : inherited + 2]]
    rounds = _rounds(work / sweep)
    share = work / sum(map(len, rounds))
    for number, temperatures in enumerate(rounds):
        origins = greedy if number == 0 and len(rounds) > 1 else [best.order] * len(temperatures)
        chains = [(origins[at], share, hot, flop_weight, 2 * number + at) for at, hot in enumerate(temperatures)]
        best = reduce(recombine, map_threads(lambda chain: run(*chain), chains, options.threads), best)

    # 5. Let dissections compete. One is only worth comparing once it is polished, and heat would undo it.
    if options.effort > 1 or do_stages_mislead:
        orders = list(dissections)
        polish = min(work * _POLISH_SHARE / max(len(orders), 1), _POLISH_SWEEPS * sweep)
        polished = map_threads(lambda order: run(order, polish, 1.0, flop_weight), orders, options.threads)
        best = reduce(recombine, polished, best)
    return invert(best.order)[classes.label]
