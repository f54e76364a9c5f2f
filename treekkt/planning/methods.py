"""The entry to planning, and the orderings by name."""

import math
from dataclasses import replace

from numpy.typing import ArrayLike

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import eliminate
from treekkt.ordering.amd import amd
from treekkt.ordering.interface import (
    Options,
    Ordering,
    OrderingChoice,
    OrderingMethod,
    Target,
    as_target,
    permutation_of,
)
from treekkt.ordering.metis import metis, why_no_metis
from treekkt.ordering.min_degree import min_degree
from treekkt.ordering.natural import natural
from treekkt.ordering.normal import dual_normal, normal
from treekkt.ordering.tree_dissection import tree_dissection
from treekkt.planning.control import Use
from treekkt.planning.planner import Plan, described, search_routes
from treekkt.planning.search import Contender
from treekkt.planning.survey import Survey
from treekkt.runtime.checks import as_integers
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError, require_choice
from treekkt.runtime.suitesparse import has_cholmod


def make_plan(survey: Survey, ordering: OrderingChoice = None) -> Plan:
    """Return the plan for a matrix. With an `ordering` other than ``filtered``, only the kernels are left to choose."""
    use = survey.use
    require_effort(use.effort)
    if ordering is None or (isinstance(ordering, str) and ordering == "filtered"):
        return search_routes(survey)
    if isinstance(ordering, Ordering):
        ordering = replace(ordering, permutation=permutation_of(ordering, survey.graph.size))
    else:
        ordering = order_target(survey.target, ordering, effort=use.effort, threads=use.threads)
    return Plan(survey, Contender(ordering.method, survey.graph, ordering, math.inf))


def filtered(target: Target, options: Options) -> Ordering:
    return described(make_plan(Survey(target, Use(effort=options.effort, threads=options.threads))))


def best(target: Target, options: Options) -> Ordering:
    """Run the strong orderings in full, and keep the one with the least fill."""
    missing = missing_orderings()
    names = ("filtered", "min-degree" if "amd" in missing else "amd", "metis")
    orderings = (ORDERINGS[name](target, options) for name in names if name not in missing)
    return min(orderings, key=lambda ordering: eliminate(target.graph, ordering.permutation).nnz)


def missing_orderings() -> list[str]:
    """Return the orderings whose library this machine lacks."""
    return [name for name, is_missing in (("amd", not has_cholmod()), ("metis", why_no_metis())) if is_missing]


ORDERINGS: dict[str, OrderingMethod] = {
    "natural": natural,
    "normal": normal,
    "dual-normal": dual_normal,
    "min-degree": min_degree,
    "amd": amd,
    "metis": metis,
    "tree": tree_dissection,
    "filtered": filtered,
    "best": best,
}
NEED_TREE = ("tree",)
NEED_BLOCKS = ("normal", "dual-normal")


def order(
    kkt: object,
    method: OrderingChoice = None,
    *,
    effort: float = 1.0,
    priority: ArrayLike | None = None,
    threads: int | None = None,
) -> Ordering:
    """Find a fill-reducing elimination order. The result is the same on every run and for any number of threads.

    Parameters
    ----------
    kkt : KKT or sparse matrix
        A plain matrix, full or one triangle, can be given to every method but ``tree``.
    method : str, permutation or callable, optional
        ``filtered`` (the default, unless `priority` is given), ``tree``, ``min-degree``, ``amd``, ``metis``,
        ``normal``, ``dual-normal``, ``natural``, ``best``, a permutation of your own, or a function
        ``method(target, options)`` that returns one or an :class:`Ordering`; see docs/extending.md.
    effort : float
        Scales the search of ``filtered``.
    priority : array of int, optional
        For ``min-degree``: a class per index. Lower classes are eliminated first.
    threads : int, optional
        By default ``TREEKKT_THREADS``, else all cores.

    Returns
    -------
    Ordering

    Raises
    ------
    InputError
        If the matrix is not square, the method is unknown or lacks its labels, or a permutation does not fit.
    MissingDependencyError
        For ``amd`` without the extra ``cholmod``, and for ``metis`` without pymetis.

    Examples
    --------
    >>> import treekkt
    >>> kkt = treekkt.build_kkt(treekkt.generate("portfolio", [4, 4]))
    >>> treekkt.count_fill(kkt, order(kkt)).nnz < treekkt.count_fill(kkt, order(kkt, "natural")).nnz
    True

    References
    ----------
    Berger, Mulvey, Rothberg and Vanderbei, report SOR-95-07, for ``tree``.
    """
    return order_target(as_target(kkt), method, effort=effort, priority=priority, threads=threads)


def order_target(
    target: Target,
    method: OrderingChoice,
    *,
    effort: float = 1.0,
    priority: ArrayLike | None = None,
    threads: int | None = None,
) -> Ordering:
    """Order a matrix that is a graph already, as :func:`order` does."""
    size = target.graph.size
    if method is None:
        method = "filtered" if priority is None else "min-degree"
    if not isinstance(method, str) and not callable(method):
        return Ordering(permutation_of(method, size), "user")
    if isinstance(method, str):
        require_choice("ordering", method, ORDERINGS)
    require_effort(effort)
    classes = None if priority is None else as_integers(priority, "priority")
    if classes is not None and isinstance(method, str) and method != "min-degree":
        raise InputError(f"priority applies to the ordering 'min-degree', not to {method!r}")
    if classes is not None and classes.size != size:
        raise InputError(f"priority has {classes.size} entries, but the matrix has {size} indices")
    options = Options(effort, classes, thread_count(threads))
    if isinstance(method, str):
        return ORDERINGS[method](target, options)
    # The kernels trust the graph, so a function of the user's gets a copy.
    found = method(replace(target, graph=Graph(*(array.copy() for array in target.graph))), options)
    if isinstance(found, Ordering):
        return replace(found, permutation=permutation_of(found, size))
    return Ordering(permutation_of(found, size), getattr(method, "__name__", "user"))


def require_effort(effort: float) -> None:
    if not 0 <= effort < math.inf:
        raise InputError(f"effort must be a finite number of at least 0, not {effort}")
