"""How long to search for an order that is only a means to a factor."""

import math
from collections.abc import Callable

import numpy as np

from treekkt.ordering.etree import Elimination, eliminate
from treekkt.ordering.graph import Graph
from treekkt.ordering.interface import Ordering

# The search at effort 1 takes about half a second, and saves about a tenth of each factorization and its solves. It
# breaks even when they have this many entries of the matrix between them. So many flops take as long as an entry.
_ENTRIES_AT_FULL_EFFORT, _FLOPS_PER_ENTRY = 1.6e9, 30
# A second search must be this much more thorough than the first, and have this effort at least.
_MORE_THOROUGH, _WORTH_REPEATING = 8, 0.1


def order_for_use(
    graph: Graph, search: Callable[[float], Ordering], factorizations: float
) -> tuple[Ordering, Elimination]:
    """``search(effort)``, at the effort that costs about what it can save in so many factorizations."""

    def effort_for(entries: float) -> float:
        return 1.0 if factorizations == math.inf else min(1.0, factorizations * entries / _ENTRIES_AT_FULL_EFFORT)

    def attempt(effort: float) -> tuple[Ordering, Elimination]:
        ordering = search(effort)
        return ordering, eliminate(graph, ordering.permutation)

    first = attempt(effort := effort_for(graph.indices.size))
    # Only an order shows whether arithmetic outweighs the entries.
    deserved = effort_for(np.square(first[1].counts, dtype=float).sum() / _FLOPS_PER_ENTRY)
    if deserved < max(_MORE_THOROUGH * effort, _WORTH_REPEATING):
        return first
    return min(first, attempt(deserved), key=lambda found: found[1].nnz)
