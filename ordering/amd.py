"""SuiteSparse's AMD, reached through CHOLMOD."""

import numpy as np

from treekkt.ordering.interface import Options, Ordering, Target
from treekkt.runtime.suitesparse import as_cholmod_input, import_cholmod


def amd(target: Target, _options: Options) -> Ordering:
    symbolic = import_cholmod().analyze(as_cholmod_input(target.graph.as_matrix()), "simplicial", "amd")
    return Ordering(np.array(symbolic.P(), dtype=np.int32), "amd")
