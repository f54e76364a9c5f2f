"""How far an order is from the best one, and closing that gap."""

from dataclasses import replace

from treekkt.graph.etree import Elimination, eliminate
from treekkt.ordering.bound.search import lower_bound
from treekkt.ordering.interface import Ordering, OrderingChoice, Target, as_target
from treekkt.ordering.min_degree import minimum_degree
from treekkt.planning.control import Use
from treekkt.planning.methods import order_target, require_effort
from treekkt.planning.planner import Plan, described, first_order_of_copies, search_routes
from treekkt.planning.survey import Survey
from treekkt.runtime.arrays import stable_order
from treekkt.runtime.cores import thread_count


def fill_bound(kkt: object, *, effort: float = 1.0) -> int:
    """Prove that no order gives an L with fewer than so many strictly lower entries.

    An order that meets the bound is optimal. A gap between the two may be the order's fault or the bound's weakness.
    The result is the same on every run. docs/method.md has the theorem.

    Parameters
    ----------
    kkt : KKT or sparse matrix
        Any symmetric matrix, full or one triangle. Stored zeros count as entries.
    effort : float
        Caps the work. Too little only weakens the bound; with 0 it is the number of entries that the matrix has.

    Returns
    -------
    int
        To be compared with `nnz` of :func:`count_fill`.

    Raises
    ------
    InputError
        If the matrix is not square, or the effort is negative.

    Examples
    --------
    A cycle of five indices has five entries, and every order adds two.

    >>> import numpy as np
    >>> fill_bound(np.eye(5) + np.roll(np.eye(5), 1, axis=0) + np.roll(np.eye(5), -1, axis=0))
    7
    """
    require_effort(effort)
    target = as_target(kkt)
    return lower_bound(target.graph, _order_of_copies(target), effort)


def _order_of_copies(target: Target) -> Elimination:
    """Return the elimination under a quick order, which treats copies alike if there are any."""
    survey = Survey(target, Use(effort=0, threads=thread_count(None)))
    ordering = first_order_of_copies(survey)
    if ordering is None:
        return eliminate(target.graph, minimum_degree(target.graph))
    if survey.discovered is None or survey.discovered.repetition.kind != "exact" or ordering.classes is None:
        return eliminate(target.graph, ordering.permutation)
    # Discovery renumbers the indices. The given numbering is more often the same in all copies.
    return eliminate(target.graph, stable_order(ordering.classes))


def improve(kkt: object, ordering: OrderingChoice, *, effort: float = 1.0, threads: int | None = None) -> Ordering:
    """Take fill off an order of your own. The result never has more, and is the same on every run.

    The order first loses the fill that no order needs. It then competes with those of :func:`order`, and is combined
    with them subtree by subtree and annealed. So little of it may be left.

    Parameters
    ----------
    kkt : KKT or sparse matrix
    ordering : permutation, Ordering, or a method of :func:`order`
    effort : float
        As for :func:`order`. With 0 only the first step is taken, and the new L is a part of the old one.
    threads : int, optional
        By default ``TREEKKT_THREADS``, else all cores.

    Returns
    -------
    Ordering
        Its `method` is ``improved``.

    Raises
    ------
    InputError
        If the matrix is not square, or the permutation does not fit it.

    Examples
    --------
    >>> import treekkt
    >>> arrow = [[1, 1, 1], [1, 1, 0], [1, 0, 1]]
    >>> treekkt.count_fill(arrow, [0, 1, 2]).nnz, treekkt.count_fill(arrow, improve(arrow, [0, 1, 2])).nnz
    (3, 2)
    """
    return described(plan_improvement(as_target(kkt), ordering, Use(effort=effort, threads=thread_count(threads))))


def plan_improvement(target: Target, ordering: OrderingChoice, use: Use) -> Plan:
    given = order_target(target, ordering, effort=use.effort, threads=use.threads)
    require_effort(use.effort)
    plan = search_routes(Survey(target, use), Ordering(given.permutation, given.method))
    plan.chosen.ordering = replace(plan.chosen.ordering, method="improved")
    return plan
