"""The bound of a whole graph, within a budget of work."""

import math
from typing import NamedTuple

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.graph.buckets import new_buckets
from treekkt.graph.changing import changing
from treekkt.graph.etree import Elimination
from treekkt.ordering.bound.contraction import KEYS, Contraction, Scoring, contract_all
from treekkt.ordering.bound.paths import TRACED, WORK, new_flow
from treekkt.ordering.bound.sampling import sample_of
from treekkt.runtime.arrays import Array

# Work is counted in edges visited, and a full search takes about so much for each entry of L.
_WORK_PER_ENTRY_OF_L = 250
# At effort 1, copies are left out until this work will do. If nothing repeats, each entry of the matrix may add some.
_USUAL_WORK, _WORK_PER_ENTRY = 8e7, 200
# A sample may take so many times the work that it was chosen for.
_OVERRUN = 1.5
# If this share of the work allows, the search is run again with other weights, up to so many times at effort 1.
_SHARE_FOR_RERUNS, _MOST_RUNS = 0.25, 8


class Proof(NamedTuple):
    """The `trace` lets a test check the `bound`.

    For each contraction it has the edge's two ends, each path followed by -1, and then -2 minus the end that stays.
    """

    bound: int
    work: int
    trace: Array


def lower_bound(graph: Graph, elimination: Elimination, effort: float) -> int:
    """Return a lower bound on the entries of L.

    `elimination` is a good order. It shows the copies and breaks ties, but the bound is true with any other.
    """
    usual = effort * _USUAL_WORK
    work = effort * (_USUAL_WORK + _WORK_PER_ENTRY * graph.indices.size)
    sample = sample_of(graph, elimination, usual / _WORK_PER_ENTRY_OF_L, work / _WORK_PER_ENTRY_OF_L)
    work = min(work, max(usual, _WORK_PER_ENTRY_OF_L * sample.entries) * _OVERRUN)
    # An edge outside the sample is an entry of every L, and cannot serve as fill within the sample.
    outside = int(graph.degrees().sum(dtype=np.int64)) // 2 - sample.edges
    best = 0
    best_scoring = Scoring()
    scoring = Scoring()
    spent = 0
    rng = np.random.RandomState(0)
    for _ in range(max(math.ceil(_MOST_RUNS * effort), 1)):
        proof = contracted(sample.graph, sample.copies, work - spent, scoring)
        if proof.bound > best:
            best = proof.bound
            best_scoring = scoring
        spent = spent + proof.work
        scoring = _varied(best_scoring, rng)
        if outside + best == elimination.nnz or spent + proof.work > _SHARE_FOR_RERUNS * usual:
            break
    return outside + best


def _varied(scoring: Scoring, rng: np.random.RandomState) -> Scoring:
    weights = "degree", "other_degree", "unused", "common", "common_share", "common_small", "missing"
    return scoring._replace(**{name: getattr(scoring, name) * rng.uniform(0.6, 1.6) for name in weights})


def contracted(graph: Graph, copies: Array, work: float, scoring: Scoring | None = None, trace_room: int = 0) -> Proof:
    """Return the bound from one run of contractions. `graph` has no loops, and is numbered in a good order."""
    scoring = scoring or Scoring()
    flow = new_flow(graph.size, trace_room)
    scratch = new_buckets(graph.size, KEYS), np.zeros(graph.size, np.int64)
    state = Contraction(changing(graph, 2 * graph.indices.size), copies.copy(), flow, *scratch)
    bound = int(contract_all(state, scoring, int(min(work, 2**62))))
    return Proof(bound, int(flow.counters[WORK]), flow.trace[: flow.counters[TRACED]])
