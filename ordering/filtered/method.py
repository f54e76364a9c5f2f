"""The filtered ordering: work the pattern out once, and copy the result across the scenario tree."""

from treekkt.ordering.filtered.compact import order_compact
from treekkt.ordering.filtered.expanded import order_expanded
from treekkt.ordering.interface import Options, Ordering, Target


def filtered(target: Target, options: Options) -> Ordering:
    structure = target.labelled("filtered")
    if structure.scenario is None or structure.tree.num_scenarios == 1:
        return order_compact(target.graph, structure, options)
    return order_expanded(target.graph, structure, options)
