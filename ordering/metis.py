"""METIS's nested dissection."""

import threading

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import TooLargeError

# METIS draws from one random generator per process, so concurrent calls would not be reproducible.
_GENERATOR = threading.Lock()


def metis(target: Target, _options: Options) -> Ordering:
    return Ordering(nested_dissection(target.graph.subgraph(np.arange(target.graph.size))), "metis")


def nested_dissection(graph: Graph, **options: int) -> Array:
    """`graph` has no loops; `options` are METIS's."""
    import pymetis

    if graph.indices.size == 0:
        return np.arange(graph.size, dtype=np.int32)
    adjacency = pymetis.CSRAdjacency(*(array.astype(pymetis.zero_copy_dtype()) for array in graph))
    with _GENERATOR:
        try:
            order, _ = pymetis.nested_dissection(adjacency, options=pymetis.Options(**options))
        except (RuntimeError, MemoryError):  # pymetis hides METIS's status. On a sound graph it can only be this one.
            size = f"{graph.size:,} indices and {graph.indices.size:,} entries"
            raise TooLargeError(f"METIS ran out of memory on a graph of {size}; min-degree needs less") from None
    return np.asarray(order, dtype=np.int32)
