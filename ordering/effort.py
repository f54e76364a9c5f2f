"""How long to search for an order that is only a means to a factor."""

from treekkt.ordering.graph import Graph

# The search at effort 1 takes about half a second, and saves about a tenth of each factorization and its solves. It
# breaks even when they have this many entries of the matrix between them.
_ENTRIES_AT_FULL_EFFORT = 1.6e9


def effort_for(graph: Graph, factorizations: float) -> float:
    """The effort at which the search costs about what it can save in so many factorizations."""
    return min(1.0, factorizations * max(1, graph.indices.size) / _ENTRIES_AT_FULL_EFFORT)
