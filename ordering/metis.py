"""METIS's nested dissection. It comes with pymetis, which some platforms lack."""

import ctypes
import importlib.util
import threading
from functools import cache

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import postordered
from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import MissingDependencyError, TooLargeError
from treekkt.runtime.locks import fork_safe
from treekkt.runtime.symbols import OWN_SYMBOLS_FIRST, is_global, load_copy_apart, unintercepted

# METIS draws from one random generator per process, so concurrent calls would not be reproducible.
_GENERATOR = fork_safe(threading.Lock())
_METIS_OK, _METIS_OPTIONS = 1, 40


def metis(target: Target, _options: Options) -> Ordering:
    graph = target.graph
    return Ordering(postordered(graph, nested_dissection(graph.subgraph(np.arange(graph.size))))[0], "metis")


@cache
def is_metis_installed() -> bool:
    """Return whether pymetis is there. This takes no time, as it loads nothing."""
    try:
        return importlib.util.find_spec("pymetis") is not None
    except ImportError:
        return False


@cache
def why_no_metis() -> str | None:
    if not is_metis_installed():
        return "pymetis is not installed"
    try:
        importlib.import_module("pymetis")
    except ImportError as error:
        return f"pymetis does not load ({error})"
    if _has_rival() and not OWN_SYMBOLS_FIRST:
        return "pymetis cannot be kept apart from another METIS in this process"
    return None


def nested_dissection(graph: Graph, **options: int) -> Array:
    """Return METIS's order. `graph` has no loops; `options` are METIS's."""
    if (reason := why_no_metis()) is not None:
        raise MissingDependencyError(f"there is no METIS: {reason}; pip install pymetis builds it with a C++ compiler")
    import pymetis

    if graph.indices.size == 0:
        return np.arange(graph.size, dtype=np.int32)
    start, neighbours = (array.astype(pymetis.zero_copy_dtype()) for array in graph)
    with _GENERATOR, unintercepted():
        try:
            order = (_by_own_copy if _has_rival() else _by_pymetis)(start, neighbours, options)
        except (RuntimeError, MemoryError):  # pymetis hides METIS's status. On a sound graph it can only be this one.
            size = f"{graph.size:,} indices and {graph.indices.size:,} entries"
            raise TooLargeError(f"METIS ran out of memory on a graph of {size}; min-degree needs less") from None
    return np.asarray(order, dtype=np.int32)


def _by_pymetis(start: Array, neighbours: Array, options: dict[str, int]) -> Array:
    import pymetis

    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(start, neighbours), options=pymetis.Options(**options))
    return np.asarray(order)


@cache
def _has_rival() -> bool:
    """Return whether the host has a METIS of its own, as it has with Ipopt or CHOLMOD.

    One that comes later does no harm.
    """
    return is_global("METIS_NodeND", "gk_malloc")


@cache
def _own_copy() -> ctypes.CDLL:
    import pymetis

    return load_copy_apart(pymetis._internal.__file__)


def _by_own_copy(start: Array, neighbours: Array, options: dict[str, int]) -> Array:
    """Return the call that pymetis makes."""
    import pymetis

    size = np.array([start.size - 1], start.dtype)
    settings = np.full(_METIS_OPTIONS, -1, start.dtype)
    for name, value in options.items():
        settings[getattr(pymetis.OptionKey, name.upper())] = value
    order, position = np.empty((2, start.size - 1), start.dtype)
    arguments = size.ctypes, start.ctypes, neighbours.ctypes, None, settings.ctypes, order.ctypes, position.ctypes
    if _own_copy().METIS_NodeND(*arguments) != _METIS_OK:
        raise MemoryError
    return order
