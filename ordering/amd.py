"""SuiteSparse's AMD, reached through CHOLMOD."""

from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.runtime.suitesparse import analyze_in_cholmod


def amd(target: Target, _options: Options) -> Ordering:
    return Ordering(analyze_in_cholmod(target.graph.as_matrix(), "amd").permutation, "amd")
