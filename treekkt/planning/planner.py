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
from treekkt.planning.routes import DISCOVERED_COPIES, LABELLED_COPIES, ROUTES, price_of_discovery
from treekkt.planning.search import Blocked, Contender, Found, Obstacle, Route, Search, Way
from treekkt.planning.survey import Survey
from treekkt.runtime.arrays import invert
from treekkt.runtime.clock import format_seconds


class Attempt(NamedTuple):
    """A line of the report: a route's order, or the reason why there is none. `seconds` is None if it did not run."""

    name: str
    outcome: Contender | str
    seconds: float | None = None


class Plan(NamedTuple):
    """The `chosen` order with its kernels, and how it came about."""

    survey: Survey
    chosen: Contender
    contenders: tuple[Contender, ...] = ()
    attempts: tuple[Attempt, ...] = ()


def search_routes(survey: Survey, given: Ordering | None = None) -> Plan:
    """Return the plan with the best order that the routes find. A `given` order competes with them."""
    planner = _Planner(survey)
    if given is not None:
        planner.enter("the given order", None, Found(given), time.perf_counter())
    for effort in survey.use.rounds:
        planner.run_round(effort)
    search = planner.search
    return Plan(survey, search.best, search.contenders, (*planner.attempts, *planner.passed_over))


def first_order_of_copies(survey: Survey) -> Ordering | None:
    """Return the first order that treats many like copies alike, without counting its fill; None if there is none."""
    search = Search(survey)
    for route in (LABELLED_COPIES, DISCOVERED_COPIES):
        if route.obstacle(search) is Way.OPEN:
            found = route.run(search)
            if isinstance(found, Found) and found.has_many_copies:
                return found.ordering
    return None


class _Planner:
    """The one owner of a search. It runs the routes, and enters what they find."""

    def __init__(self, survey: Survey) -> None:
        self.search = Search(survey)
        self.attempts: list[Attempt] = []
        self.passed_over: list[Attempt] = []  # The routes that the last look has skipped, with the reasons.
        self._last_effort: dict[Route, float] = {}

    def run_round(self, effort: float) -> None:
        """Run the first route that is worth it, and look at the others anew: its order changes what they can save."""
        self.search = replace(self.search, round=effort)
        while (route := self._next_route()) is not None:
            started = time.perf_counter()
            self._last_effort[route] = self.search.effort
            found = route.run(self.search)
            if isinstance(found, str):
                self.attempts.append(Attempt(route.name, found, time.perf_counter() - started))
            else:
                self.enter(route.name, route, found, started)

    def enter(self, name: str, route: Route | None, found: Found, started: float) -> None:
        """Count the fill of an order and make it a contender. A promising one first loses its needless fill."""
        search = self.search
        contender = Contender(
            name,
            search.graph,
            found.ordering,
            search.use.factorizations,
            route,
            0.0 if route is None else self._last_effort[route],
            found.has_many_copies,
            found.plain_dissection_fill,
        )
        self.attempts.append(Attempt(name, contender, time.perf_counter() - started))
        least = min((other.nnz for other in search.contenders), default=contender.nnz)
        # The first round is a quick one, and many copies have few needless entries for what it costs to find them.
        is_hurried = search.round == 0 and found.has_many_copies and search.graph.size > CONTROL.small
        if search.use.aims_at_fill and not is_hurried and contender.nnz <= CONTROL.promising * least:
            started = time.perf_counter()
            if (reduced := contender.made_minimal()) is not contender:
                self.attempts.append(Attempt("  without needless fill", reduced, time.perf_counter() - started))
                contender = reduced
        self.search = replace(search, contenders=(*search.contenders, contender))

    def _next_route(self) -> Route | None:
        """Return the first route that is due, has no obstacle and repays itself."""
        search = self.search
        aims_at_fill = search.use.aims_at_fill
        self.passed_over = []
        for route in ROUTES:
            has_run = route in self._last_effort
            if has_run and not (aims_at_fill and route.repeats and search.effort > self._last_effort[route]):
                continue
            obstacle = route.obstacle(search)
            applies = obstacle is Way.OPEN
            if applies:
                obstacle = _too_expensive(route, search)
            if obstacle is Way.OPEN:
                return route
            if isinstance(obstacle, Blocked) and not has_run:
                self.passed_over.append(Attempt(route.name, obstacle.reason))
            # Going on to a later route would let less effort find what more effort does not.
            if applies and aims_at_fill and search.round > 0:
                break
        return None


def _too_expensive(route: Route, search: Search) -> Obstacle:
    if search.use.aims_at_fill and search.round == 0:
        return Way.OPEN if route.is_floor and search.given is None else Blocked("the effort is 0")
    if search.factorizations == np.inf:
        return Way.OPEN
    price = route.price(search)
    saving = route.save(search)
    if saving == np.inf or price < saving * search.factorizations:
        return Way.OPEN
    return Blocked(f"it would take {format_seconds(price)} to save {format_seconds(saving * search.factorizations)}")


def given_order(plan: Plan) -> Contender:
    """Return the user's order as it came, from a plan that has improved it."""
    first = plan.attempts[0].outcome
    assert isinstance(first, Contender)
    return first


def levels_for_barrier(survey: Survey) -> Repetition | None:
    """Return what repeats in a matrix without labels, if knowing that can repay itself in an interior-point method."""
    saving = CONTROL.level_gain * CONTROL.for_interior_point * iteration_seconds(survey.graph)
    if survey.labels is None and price_of_discovery(Search(survey)) < saving:
        return survey.discover().repetition
    return None


def is_expensive_to_factor(plan: Plan) -> bool:
    """Return whether an interior-point method does well to spend more solves on each factorization."""
    cost = plan.chosen.cost
    corrector_seconds = cost.solve_seconds + CONTROL.corrector_share * iteration_seconds(plan.survey.graph)
    return cost.factor_seconds > CONTROL.expensive_factorization * corrector_seconds


def described(plan: Plan) -> Ordering:
    """Return the chosen ordering. If the planner has searched for it, it gets all that is known of the matrix."""
    if not plan.attempts:
        return plan.chosen.ordering
    survey = plan.survey
    labels = survey.labels
    separators = plan.chosen.ordering.separators
    by_labels = [one for one in plan.contenders if one.route is LABELLED_COPIES]
    if labels is not None and by_labels:
        separators = by_labels[-1].ordering.separators
        if separators is not None and labels.scenario is not None and labels.tree.num_scenarios > 1:
            separators = np.where(separators >= 0, link_stages(labels), np.int32(-1))
    repetition = None
    if survey.discovered is not None and (not by_labels or plan.chosen.route is DISCOVERED_COPIES):
        repetition = survey.discovered.repetition
        is_exact = repetition.kind == "exact"
        separators = stage_separators(survey.graph, repetition.level[repetition.label]) if is_exact else None
    return replace(_with_classes(plan.chosen), separators=separators, repetition=repetition)


def _with_classes(chosen: Contender) -> Ordering:
    """Return the ordering with classes in which no column is lower than its children.

    Two classes that removing needless fill has swapped are merged.
    """
    ordering = chosen.ordering
    permutation, parent, _ = chosen.elimination
    if ordering.classes is None:
        return replace(ordering, permutation=permutation, classes=invert(permutation))
    if chosen.elimination is chosen.as_found:
        return replace(ordering, permutation=permutation)
    classes = np.empty_like(ordering.classes)
    classes[permutation] = raised_over_children(parent, ordering.classes[permutation], 0)
    return replace(ordering, classes=classes)
