"""Making the plan: routes are tried in turn, each only if it can repay itself, and the best order is kept."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from treekkt.ordering.interface import Ordering
from treekkt.ordering.repetition import Repetition
from treekkt.ordering.scenario_links import link_stages
from treekkt.ordering.tree_dissection import stage_separators
from treekkt.planning.control import CONTROL
from treekkt.planning.cost import iteration_seconds
from treekkt.planning.routes import ROUTES, Blocked, Obstacle, Route, Way, price_of_discovery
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
    waiting, attempts = list(ROUTES), []
    while True:
        passed_over = []
        for route in waiting:
            obstacle = route.obstacle(search)
            if obstacle is Way.OPEN and (obstacle := _too_dear(route, search)) is Way.OPEN:
                attempts.append(_run(route, search))
                waiting.remove(route)
                break
            passed_over += [Attempt(route.name, obstacle.reason)] if isinstance(obstacle, Blocked) else []
        else:
            return Plan(search.best, attempts + passed_over, search)


def _run(route: Route, search: Search) -> Attempt:
    started, effort = time.perf_counter(), search.effort
    found = route.run(search)
    if isinstance(found, str):
        return Attempt(route.name, found, time.perf_counter() - started)
    ordering, has_many_copies = found
    search.contenders.append(
        Contender(route.name, search.graph, ordering, search.use.factorizations, effort, has_many_copies)
    )
    return Attempt(route.name, search.contenders[-1], time.perf_counter() - started)


def _too_dear(route: Route, search: Search) -> Obstacle:
    if search.use.aims_at_fill and (route.is_floor or search.use.effort >= 1):
        return Way.OPEN
    price, saving = route.price(search), route.save(search)
    if saving == np.inf or price < (saving := saving * search.factorizations):
        return Way.OPEN
    return Blocked(f"it would take {format_seconds(price)} to save {format_seconds(saving)}")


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
    by_labels = next((one.ordering for one in search.contenders if one.route == ROUTES[0].name), None)
    repetition = None
    if labels is not None and by_labels is not None:
        separators = by_labels.separators
        if separators is not None and labels.scenario is not None and labels.tree.num_scenarios > 1:
            separators = np.where(separators >= 0, link_stages(labels), np.int32(-1))
    if search.discovered is not None and (by_labels is None or plan.chosen.route == "discovered copies"):
        repetition = search.discovered.repetition
        separators = stage_separators(graph, repetition.level[repetition.label]) if repetition.kind == "exact" else None
    if ordering.classes is None:
        permutation = plan.chosen.elimination.permutation
        ordering = replace(ordering, permutation=permutation, classes=invert(permutation))
    return replace(ordering, separators=separators, repetition=repetition)
