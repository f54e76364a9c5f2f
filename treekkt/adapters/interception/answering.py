"""What `treekkt run` does with each call: it orders or watches, counts the fill, and saves the pattern."""

import re
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from treekkt.adapters.interception.protocol import Call
from treekkt.formats.matrices.matrix_market import write_matrix
from treekkt.formats.matrices.permutation import write_integers
from treekkt.graph.adjacency import Graph, graph_from_edges
from treekkt.graph.etree import eliminate
from treekkt.ordering.fill import fill_of
from treekkt.ordering.interface import OrderingChoice, Target
from treekkt.planning.control import Use
from treekkt.planning.methods import make_plan
from treekkt.planning.planner import described
from treekkt.planning.survey import Survey
from treekkt.runtime.arrays import Array, offsets, ranges
from treekkt.runtime.checks import as_permutation
from treekkt.runtime.errors import InputError
from treekkt.runtime.memory import require_memory

HOST = "host"


class Answerer:
    """Answers calls with the `ordering`, or watches them if that is HOST. Each gets a line on stderr."""

    def __init__(self, ordering: OrderingChoice, use: Use, folder: Path | None) -> None:
        self._ordering = ordering
        self._use = use
        self._folder = folder
        self.calls = 0
        # The numbers go on from those of earlier runs, so that none of their files is overwritten.
        names = (re.match(r"call-(\d+)\.", path.name) for path in (folder.iterdir() if folder else ()))
        self._last_saved = max((int(name[1]) for name in names if name), default=0)

    def load_kernels(self) -> None:
        """Order a small ring, so that no call's time includes the loading, and a missing library shows at once."""
        if isinstance(self._ordering, str) and self._ordering != HOST:
            ring = np.arange(100)
            self._order(graph_from_edges(ring.size, ring, np.roll(ring, 1)))

    def __call__(self, call: Call) -> None:
        self.calls += 1
        label = f"call {self.calls}, {call.routine}"
        try:
            entries = call.entries()
        except InputError as error:
            _say(f"{label}: {error}, so the real routine gets it")
            return call.pass_on()

        # 1. Order the host's matrix, in which a vertex of weight w is w indices with the same neighbours.
        started = time.perf_counter()
        weights = call.weights
        graph = _uncompressed(graph_from_edges(call.size, *entries), weights)
        if self._ordering == HOST:
            order, seconds = call.watch()
            if not order.size:
                _say(f"{label}: the real routine has failed")
                return call.pass_on()
            order = as_permutation(order, call.size)
            name = HOST
        else:
            of_indices, name = self._order(graph)
            vertices = np.repeat(np.arange(call.size), weights)[of_indices]
            order = vertices[np.sort(np.unique(vertices, return_index=True)[1])]  # Each goes with its first index.
            seconds = time.perf_counter() - started

        # 2. Count and save what the host gets. It waits for that, so nothing is lost however soon it ends.
        permutation = ranges(offsets(weights)[order], weights[order]).astype(np.int32)
        elimination = eliminate(graph, permutation)
        fill = fill_of(elimination)
        size = f"{graph.size:,} indices" + f" in {call.size:,} vertices" * (graph.size > call.size)
        saved = self._save(graph, permutation)
        _say(f"{label}: {size}, {name}: nnz(L) {fill.nnz:,}, flops {fill.flops:.3g}, {seconds:.3f} s{saved}")
        return call.pass_on() if self._ordering == HOST else call.answer(order, elimination)

    def _order(self, graph: Graph) -> tuple[Array, str]:
        target = Target(graph, None, np.zeros(graph.size))
        ordering = described(make_plan(Survey(target, self._use), self._ordering))
        return ordering.permutation, ordering.method

    def _save(self, graph: Graph, permutation: Array) -> str:
        """Write the files of a call, and return the words for that."""
        if self._folder is None:
            return ""
        self._last_saved += 1
        stem = self._folder / f"call-{self._last_saved:03}"
        write_matrix((graph.as_matrix() + sp.eye_array(graph.size)).astype(bool), f"{stem}.mtx")
        write_integers(permutation, f"{stem}.perm")
        return f", saved as {stem}"


def _uncompressed(graph: Graph, weights: Array) -> Graph:
    """Return the graph in which each vertex has become a clique of its weight."""
    if (weights == 1).all():
        return graph
    closed = graph.as_matrix().astype(bool) + sp.eye_array(graph.size, dtype=bool)
    require_memory("the graph with its weights", 20 * (weights @ (closed @ weights.astype(float))))
    vertex = np.repeat(np.arange(graph.size), weights)
    whole = closed[vertex][:, vertex].tocoo()
    return graph_from_edges(vertex.size, whole.row, whole.col)


def _say(message: str) -> None:
    print(f"treekkt: {message}", file=sys.stderr, flush=True)
