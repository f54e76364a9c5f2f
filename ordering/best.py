"""Run the strong orderings and keep the one with the least fill."""

from treekkt.ordering.amd import amd, has_cholmod
from treekkt.ordering.etree import eliminate
from treekkt.ordering.filtered.method import filtered
from treekkt.ordering.interface import Options, Ordering, OrderingMethod, Target
from treekkt.ordering.metis import metis
from treekkt.ordering.min_degree import min_degree


def best(target: Target, options: Options) -> Ordering:
    methods: list[OrderingMethod] = [filtered, amd if has_cholmod() else min_degree, metis]
    orderings = (method(target, options) for method in methods)
    return min(orderings, key=lambda ordering: eliminate(target.graph, ordering.permutation).nnz)
