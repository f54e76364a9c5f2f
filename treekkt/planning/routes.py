"""The ways to an order, each with its price, its hope and its obstacle. The planner prefers the earlier in `ROUTES`."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from treekkt.ordering.chains import cut_chains
from treekkt.ordering.filtered.candidates import SAFE_COLUMNS, SHORT_COLUMNS
from treekkt.ordering.filtered.classes import stage_classes
from treekkt.ordering.filtered.compact import is_affordable, order_compact
from treekkt.ordering.filtered.expanded import order_expanded
from treekkt.ordering.filtered.generic import best_parts, dissected, polished
from treekkt.ordering.filtered.sequence import sequence_of
from treekkt.ordering.interface import Options, Ordering
from treekkt.ordering.metis import metis, why_no_metis
from treekkt.ordering.min_degree import minimum_degree
from treekkt.ordering.min_fill import exact_minimum_fill
from treekkt.planning.control import CONTROL, Price
from treekkt.planning.search import Blocked, Found, Obstacle, Route, Search, Way
from treekkt.runtime.arrays import Array


def _plain(permutation: Array) -> Found:
    return Found(Ordering(permutation, "filtered"))


def _options(search: Search) -> Options:
    return Options(search.effort, threads=search.use.threads)


def _seconds(price: Price) -> Callable[[Search], float]:
    def seconds(search: Search) -> float:
        on_fill = price.nanoseconds_per_entry_of_l and price.nanoseconds_per_entry_of_l * search.best.nnz
        return 1e-3 * price.milliseconds + 1e-9 * (price.nanoseconds_per_entry * search.survey.entries + on_fill)

    return seconds


def _share_of_fill(share: float) -> Callable[[Search], float]:
    return lambda search: share * search.seconds_on_fill if search.contenders else math.inf


_SETTLED = Blocked("many identical copies have been ordered at once")
_ALL_BATCHED = Blocked("nearly all of L lies in identical copies, which have been ordered at once")
_GREEDY = _seconds(CONTROL.greedy_price)
price_of_discovery = _seconds(CONTROL.discovery_price)


# Copies, from labels


def _by_labels(search: Search) -> Found | str:
    graph = search.graph
    labels = search.survey.labels
    assert labels is not None
    if labels.scenario is None or labels.tree.num_scenarios == 1:
        classes = stage_classes(graph, labels)
        if classes.inflation > CONTROL.unlike:
            return "the nodes of a stage are not alike"
        has_many = CONTROL.many_copies * search.survey.scenario_size <= graph.size and classes.inflation < CONTROL.alike
        return Found(order_compact(graph, classes, labels, _options(search)), has_many)
    if (sequence := sequence_of(graph, labels)) is None:
        return "the links do not form chains"
    has_many = sequence.scenarios >= CONTROL.many_scenarios * np.unique(sequence.pattern[::2]).size
    return Found(order_expanded(sequence, _options(search)), has_many and not search.is_small)


def _price_of_copies(search: Search, classes: int) -> float:
    """Return the seconds for several greedy orders of the classes, and a few passes over the whole matrix."""
    entries_of_classes = search.survey.entries * classes / search.graph.size
    searching = search.use.aims_at_fill * search.effort * CONTROL.search_seconds
    return searching + _seconds(CONTROL.copies_price)(search) + 1e-9 * CONTROL.per_entry_of_classes * entries_of_classes


def _save_by_copies(search: Search) -> float:
    """Return the seconds that ordering the copies may save. As the first route, it may also spare minimum degree."""
    by_batches = CONTROL.batching_gain * search.seconds_outside_batches
    if search.contenders:
        return by_batches + CONTROL.copies_gain * search.seconds_on_fill
    return by_batches + _GREEDY(search) / max(search.factorizations, 1)


def _without_labels(search: Search) -> Obstacle:
    return Blocked("the matrix has no labels of a tree") if search.survey.labels is None else Way.OPEN


# Copies, discovered


def _by_discovery(search: Search) -> Found | str:
    discovered = search.survey.discover()
    size = search.graph.size
    repetition = discovered.repetition
    if repetition.kind not in ("exact", "chain"):
        return "it found no exact copies"
    if repetition.kind == "chain":
        has_many = repetition.nodes.max() >= CONTROL.many_scenarios
    else:
        has_many = CONTROL.many_copies * repetition.level.size <= size
    is_modest = search.use.aims_at_fill and size <= CONTROL.modest * search.round * CONTROL.small
    if not has_many and not is_modest:
        return "it found too few copies"
    is_thorough = search.use.aims_at_fill and search.round > 0
    if repetition.kind == "exact" and not is_thorough:
        # Without a tree the classes misjudge the fill, and their copies cannot be factored side by side.
        if not discovered.is_nested:
            return "the copies form no tree"
        if not is_affordable(repetition.level.size, search.graph, search.effort):
            return "it found too many classes for a short search"
    settles = has_many and (discovered.is_nested or repetition.kind == "chain") and not search.is_small
    # A chain needs the whole effort to stay ahead of METIS.
    effort = search.effort * (1 if is_modest or repetition.kind == "chain" else CONTROL.effort_after_discovery)
    options = Options(effort, threads=search.use.threads)
    return Found(discovered.order(options), settles)


def _price_of_discovered(search: Search) -> float:
    """Return the seconds at risk. Copies take about what they save on minimum degree and on the layout."""
    if search.survey.discovered is None and search.survey.labels is None and not search.use.aims_at_fill:
        return _seconds(CONTROL.no_discovery_price)(search)
    if search.survey.discovered is None:  # With labels it is sure to find copies, which the labels gave for less.
        return price_of_discovery(search) + _price_of_copies(search, 0)
    return _price_of_copies(search, min(search.survey.discovered.repetition.level.size, search.graph.size))


def _save_by_discovery(search: Search) -> float:
    return _save_by_copies(search) * (1.0 if search.survey.discovered else CONTROL.chance_of_copies)


def _settled_by_labels(search: Search) -> Obstacle:
    """Return the obstacle to discovery. The later rounds keep to the kind of copies that did better."""
    if search.round <= 1:
        return Way.OPEN if search.contenders and search.best.route is DISCOVERED_COPIES else _settled(search)
    copies = search.found_by(LABELLED_COPIES, DISCOVERED_COPIES)
    return _SETTLED if copies and min(copies, key=lambda one: one.nnz).route is LABELLED_COPIES else Way.OPEN


def _search_again(search: Search) -> Found | str:
    return (_by_labels if search.best.route is LABELLED_COPIES else _by_discovery)(search)


def _searched_enough(search: Search) -> Obstacle:
    """Return the obstacle to a longer search. The first order's time to factor tells whether one would repay itself."""
    if search.use.aims_at_fill or not search.best.has_many_copies:
        return Way.IRRELEVANT
    least = max(CONTROL.more_thorough * search.best.effort, CONTROL.worth_repeating)
    return Way.OPEN if search.effort >= least else Way.IRRELEVANT


def _settled(search: Search, otherwise: Obstacle = Way.OPEN) -> Obstacle:
    is_settled = search.copies_lead and not (search.round > 1 and search.is_small)
    return _SETTLED if is_settled else otherwise


# Minimum degree and minimum fill


def _price_of_minimum_degree(search: Search) -> float:
    """Return the seconds for minimum degree. Each step that touches a long row goes through all of it."""
    return _GREEDY(search) + 1e-9 * CONTROL.per_long_row_product * search.survey.long_rows.squares


def _little_to_gain(search: Search) -> Obstacle:
    if _settled(search) is Way.OPEN or search.is_small:
        return Way.OPEN
    aims_at_fill = search.use.aims_at_fill
    if not aims_at_fill and search.best.is_nearly_all_batched:
        return _ALL_BATCHED
    is_thorough = aims_at_fill and search.round > 0
    if search.graph.size >= (CONTROL.trial_from if is_thorough else CONTROL.small) and search.best.beats_greedy_trial:
        return Blocked("it has lost a trial on some of the identical copies")
    return _ALL_BATCHED if search.best.is_nearly_all_batched else Way.OPEN


def _no_long_rows(search: Search) -> Obstacle:
    is_slowed = _price_of_minimum_degree(search) > CONTROL.slowed_by_long_rows * _GREEDY(search)
    return _little_to_gain(search) if is_slowed and not search.found_by(MINIMUM_DEGREE) else Way.IRRELEVANT


def _minimum_fill(search: Search) -> Found:
    return _plain(minimum_degree(search.graph, None, 1.0, search.survey.long_rows.limit))


def _exact_minimum_fill(search: Search) -> Found:
    return _plain(exact_minimum_fill(search.graph, search.best.nnz, search.round * CONTROL.exact_fill_work))


def _too_much_fill(search: Search) -> Obstacle:
    is_within_reach = search.use.aims_at_fill and search.best.nnz <= search.round * CONTROL.exact_fill_entries
    if not is_within_reach:
        return Way.IRRELEVANT
    greedy = min((one.nnz for one in search.found_by(LONG_ROWS_LAST, MINIMUM_DEGREE, MINIMUM_FILL)), default=0)
    is_near = greedy <= CONTROL.promising * search.best.nnz
    return _settled(search, Way.OPEN if is_near else Blocked("the greedy orders are far behind"))


# Chains in time


def _cut_chains(search: Search) -> Found | str:
    order = cut_chains(search.graph, search.best.elimination)
    return "it found no long chain that repeats" if order is None else _plain(order)


def _save_by_cutting(search: Search) -> float:
    cost = search.best.cost
    return CONTROL.cutting_gain * cost.seconds * (1 - cost.batched / max(search.best.nnz, 1))


def _adds_fill(search: Search) -> Obstacle:
    return Way.IRRELEVANT if search.use.aims_at_fill else _settled(search)


# Dissection


def _dissection(search: Search, limits: tuple[int, ...] = SHORT_COLUMNS) -> Found:
    greedy = min(search.contenders, key=lambda one: one.nnz_as_found).as_found
    seeds = range(int(search.round) - 1, 2 * int(search.round) - 1)[: CONTROL.most_seeds] if search.is_small else ()
    order, plain_fill = dissected(search.graph, greedy, limits, seeds, search.use.threads)
    return Found(Ordering(order, "filtered"), plain_dissection_fill=plain_fill)


def _metis(search: Search) -> Found:
    return Found(replace(metis(search.survey.target, _options(search)), method="filtered"))


def _cannot_dissect(search: Search) -> Obstacle:
    return _settled(search, Blocked(reason) if (reason := why_no_metis()) else Way.OPEN)


def _dissection_loses(search: Search) -> Obstacle:
    """Return the obstacle to METIS.

    It is slow, and on the whole graph it nearly always does worse than on what the short columns leave.
    """
    dissections = search.found_by(DISSECTION, WIDER_DISSECTION)
    plain_fill = dissections[-1].plain_dissection_fill if dissections else None
    if search.is_small or not plain_fill:
        return _cannot_dissect(search)
    others = min(one.nnz for one in search.contenders if one.route is not DISSECTION)
    leads = plain_fill < min((1 - CONTROL.dissection_lead) * others, (1 + CONTROL.like_fill) * search.best.nnz)
    return _settled(search, Way.OPEN if leads else Blocked("a plain dissection of the same graph is not in the lead"))


def _needs_more_effort(search: Search) -> Obstacle:
    is_promising = search.use.aims_at_fill and search.best.route in (DISSECTION, METIS)
    return _cannot_dissect(search) if search.round > 1 or is_promising else Way.IRRELEVANT


def _best_parts(search: Search) -> Found:
    by_fill = sorted(search.contenders, key=lambda one: one.nnz)
    order = best_parts(search.graph, (one.elimination for one in by_fill))
    return _plain(polished(search.graph, order, search.round))


def _nothing_to_combine(search: Search) -> Obstacle:
    if len(search.contenders) < 2:
        return Way.IRRELEVANT
    if search.given is not None:
        return Way.OPEN
    return _settled(search) if search.is_small else Way.IRRELEVANT


LABELLED_COPIES = Route(
    "copies from the labels",
    _by_labels,
    price=lambda search: _price_of_copies(search, search.survey.scenario_size),
    save=_save_by_copies,
    obstacle=_without_labels,
    is_floor=True,
    repeats=True,
)
DISCOVERED_COPIES = Route(
    "discovered copies",
    _by_discovery,
    price=_price_of_discovered,
    save=_save_by_discovery,
    obstacle=_settled_by_labels,
    is_floor=True,
    repeats=True,
)
LONG_ROWS_LAST = Route(
    "minimum degree, long rows last",
    lambda search: _plain(minimum_degree(search.graph, longest=search.survey.long_rows.limit)),
    price=_GREEDY,
    save=_share_of_fill(CONTROL.greedy_gain),
    obstacle=_no_long_rows,
)
MINIMUM_DEGREE = Route(
    "minimum degree",
    lambda search: _plain(minimum_degree(search.graph)),
    price=_price_of_minimum_degree,
    save=_share_of_fill(CONTROL.greedy_gain),
    obstacle=_little_to_gain,
    is_floor=True,
)
LONGER_SEARCH = Route(
    "a longer search on the copies",
    _search_again,
    price=lambda _: 0.0,
    save=lambda _: math.inf,
    obstacle=_searched_enough,
)
CUT_CHAIN = Route(
    "a chain cut into equal blocks",
    _cut_chains,
    price=_seconds(CONTROL.cutting_price),
    save=_save_by_cutting,
    obstacle=_adds_fill,
)
MINIMUM_FILL = Route(
    "minimum fill",
    _minimum_fill,
    price=_seconds(CONTROL.minimum_fill_price),
    save=_share_of_fill(CONTROL.minimum_fill_gain),
    obstacle=_settled,
)
DISSECTION = Route(
    "dissection",
    _dissection,
    price=_seconds(CONTROL.dissection_price),
    save=lambda search: CONTROL.dissection_gain * search.best.share_in_top * search.seconds_on_fill,
    obstacle=_cannot_dissect,
    repeats=True,
)
METIS = Route(
    "METIS",
    _metis,
    price=_seconds(CONTROL.metis_price),
    save=_share_of_fill(CONTROL.metis_gain),
    obstacle=_dissection_loses,
)
WIDER_DISSECTION = Route(
    "dissection of more columns",
    lambda search: _dissection(search, SAFE_COLUMNS),
    price=_seconds(CONTROL.safe_dissection_price),
    save=_share_of_fill(CONTROL.safe_dissection_gain),
    obstacle=_needs_more_effort,
    repeats=True,
)
EXACT_MINIMUM_FILL = Route(
    "exact minimum fill",
    _exact_minimum_fill,
    price=_seconds(CONTROL.exact_fill_price),
    save=_share_of_fill(CONTROL.exact_fill_gain),
    obstacle=_too_much_fill,
)
BEST_PARTS = Route(
    "the best parts of all",
    _best_parts,
    price=_seconds(CONTROL.best_parts_price),
    save=_share_of_fill(CONTROL.best_parts_gain),
    obstacle=_nothing_to_combine,
    repeats=True,
)
ROUTES = (
    LABELLED_COPIES,
    DISCOVERED_COPIES,
    LONG_ROWS_LAST,
    MINIMUM_DEGREE,
    LONGER_SEARCH,
    CUT_CHAIN,
    MINIMUM_FILL,
    DISSECTION,
    METIS,
    WIDER_DISSECTION,
    EXACT_MINIMUM_FILL,
    BEST_PARTS,
)
