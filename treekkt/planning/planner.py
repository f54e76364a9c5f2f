"""Making the plan: routes are tried in turn, each only if it can repay itself, and the best order is kept."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from treekkt.graph.etree import raised_over_children
from treekkt.ordering.interface import Ordering
from treekkt.ordering.repetition import Repetition
from treekkt.ordering.scenario_links import link_stages
from treekkt.ordering.tree_dissection import stage_separators
from treekkt.planning.control import CONTROL
from treekkt.planning.cost import iteration_seconds
from treekkt.planning.routes import (
    DISCOVERED,
    LABELLED,
    ROUTES,
    Blocked,
    Found,
    Obstacle,
    Route,
    Way,
    price_of_discovery,
)
from treekkt.planning.search import Contender, Search
from treekkt.runtime.arrays import invert
from treekkt.runtime.clock import format_seconds


class Attempt(NamedTuple):
    """What became of a route: its order, or the reason why there is none. `seconds` is None if it did not run."""

    route: str
    outcome: Contender | str
    seconds: float | None = None


class Plan(NamedTuple):
    """The `chosen` order with its kernels, and how it came about."""

    chosen: Contender
    attempts: list[Attempt]
    search: Search


def search_routes(search: Search) -> Plan:
    """Run the first route that is worth it, and look at the others anew: its order changes what they can save."""
    search.contenders.clear()
    attempts: list[Attempt] = []
    last_effort: dict[str, float] = {}
    if search.given is not None:
        attempts += _enter(search, "the given order", Found(search.given), 0.0, time.perf_counter())
    for effort in search.use.rounds:
        search.round = effort
        route, passed_over = _next_route(search, last_effort)
        while route is not None:
            started, last_effort[route.name] = time.perf_counter(), search.effort
            attempts += _enter(search, route.name, route.run(search), last_effort[route.name], started)
            route, passed_over = _next_route(search, last_effort)
    return Plan(search.best, attempts + passed_over, search)


def _next_route(search: Search, last_effort: dict[str, float]) -> tuple[Route | None, list[Attempt]]:
    """Also the routes that it has passed over, with the reasons."""
    passed_over: list[Attempt] = []
    grows = search.use.aims_at_fill
    for route in ROUTES:
        has_run = route.name in last_effort
        if has_run and not (grows and route.repeats and search.effort > last_effort[route.name]):
            continue
        obstacle = route.obstacle(search)
        is_open = obstacle is Way.OPEN
        if is_open and (obstacle := _too_dear(route, search)) is Way.OPEN:
            return route, passed_over
        passed_over += [Attempt(route.name, obstacle.reason)] if isinstance(obstacle, Blocked) and not has_run else []
        # Going on to a later route would let less effort find what more effort does not.
        if is_open and grows and search.round > 0:
            break
    return None, passed_over


def _enter(search: Search, route: str, found: Found | str, effort: float, started: float) -> list[Attempt]:
    if isinstance(found, str):
        return [Attempt(route, found, time.perf_counter() - started)]
    ordering, has_many_copies = found
    one = Contender(route, search.graph, ordering, search.use.factorizations, effort, has_many_copies)
    attempts = [Attempt(route, one, time.perf_counter() - started)]
    least, started = min((other.nnz for other in search.contenders), default=one.nnz), time.perf_counter()
    is_promising = search.use.aims_at_fill and one.nnz <= CONTROL.promising * least
    if is_promising and (reduced := one.made_minimal()) is not one:
        attempts.append(Attempt("  without needless fill", one := reduced, time.perf_counter() - started))
    search.contenders.append(one)
    return attempts


def _too_dear(route: Route, search: Search) -> Obstacle:
    if search.use.aims_at_fill and search.round == 0:
        return Way.OPEN if route.is_floor and search.given is None else Blocked("the effort is 0")
    if search.factorizations == np.inf:
        return Way.OPEN
    price, saving = route.price(search), route.save(search)
    if saving == np.inf or price < (saving := saving * search.factorizations):
        return Way.OPEN
    return Blocked(f"it would take {format_seconds(price)} to save {format_seconds(saving)}")


def given_order(plan: Plan) -> Contender:
    """The user's order as it came, in a plan that has improved it."""
    first = plan.attempts[0].outcome
    assert isinstance(first, Contender)
    return first


def levels_for_barrier(search: Search) -> Repetition | None:
    """What repeats in a matrix without labels, if knowing that can repay itself in an interior-point method."""
    saving = CONTROL.level_gain * CONTROL.for_interior_point * iteration_seconds(search.graph)
    return search.discover().repetition if search.labels is None and price_of_discovery(search) < saving else None


def is_dear_to_factor(plan: Plan) -> bool:
    """Whether an interior-point method does well to spend more solves on each factorization."""
    cost = plan.chosen.cost
    return cost.factor_seconds > CONTROL.dear_factorization * (
        cost.solve_seconds + CONTROL.corrector_share * iteration_seconds(plan.search.graph)
    )


def described(plan: Plan) -> Ordering:
    """The chosen ordering. If the planner has searched for it, it gets all that is known of the matrix."""
    ordering, search = plan.chosen.ordering, plan.search
    if not plan.attempts:
        return ordering
    labels, graph, separators = search.labels, search.graph, ordering.separators
    by_labels = next((one.ordering for one in reversed(search.contenders) if one.route == LABELLED), None)
    repetition = None
    if labels is not None and by_labels is not None:
        separators = by_labels.separators
        if separators is not None and labels.scenario is not None and labels.tree.num_scenarios > 1:
            separators = np.where(separators >= 0, link_stages(labels), np.int32(-1))
    if search.discovered is not None and (by_labels is None or plan.chosen.route == DISCOVERED):
        repetition = search.discovered.repetition
        separators = stage_separators(graph, repetition.level[repetition.label]) if repetition.kind == "exact" else None
    return replace(_with_classes(plan.chosen), separators=separators, repetition=repetition)


def _with_classes(chosen: Contender) -> Ordering:
    """No column has a lower class than its children. Two that removing needless fill has swapped are merged."""
    ordering, (permutation, parent, _) = chosen.ordering, chosen.elimination
    if ordering.classes is None:
        return replace(ordering, permutation=permutation, classes=invert(permutation))
    if chosen.elimination is chosen.as_found:
        return ordering
    classes = np.empty_like(ordering.classes)
    classes[permutation] = raised_over_children(parent, ordering.classes[permutation], 0)
    return replace(ordering, classes=classes)
