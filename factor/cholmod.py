"""CHOLMOD as a back end. Only its simplicial mode computes LDL', and that cannot replace pivots."""

import scipy.sparse as sp

from treekkt.factor.entries import Source
from treekkt.factor.external import ExternalSymbolic
from treekkt.planning.search import Contender
from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse, invert
from treekkt.runtime.errors import TooLargeError
from treekkt.runtime.memory import require_memory
from treekkt.runtime.suitesparse import analyze_in_cholmod, load_cholmod


def analyze_for_cholmod(source: Source, chosen: Contender, memory_limit: float | None) -> ExternalSymbolic:
    elimination = chosen.elimination
    load_cholmod()
    what = f"the factor, with {elimination.nnz:,} entries,"
    size = source.graph.size
    require_memory(what, 15 * elimination.nnz + 40 * source.graph.indices.size + 80 * size, memory_limit)
    if 1.25 * elimination.nnz + 6 * size > INDEX_LIMIT:
        raise TooLargeError(f"{what} is too large for CHOLMOD's 32-bit indices")
    return ExternalSymbolic(Cholmod, source, elimination)


class Cholmod:
    """A `Backend`. Even in the natural ordering CHOLMOD may apply a postorder of its own, which changes no entry."""

    def __init__(self, lower: Sparse) -> None:
        self._code = analyze_in_cholmod(lower, "natural")
        self._position = invert(self._code.permutation)

    def factor(self, lower: Sparse) -> Array:
        return self._code.factor(lower)[self._position]

    def solve(self, b: Array) -> Array:
        return self._code.solve(b)

    def ldl(self) -> Sparse:
        packed = self._code.packed().tocoo()
        index = self._code.permutation
        return sp.coo_array((packed.data, (index[packed.row], index[packed.col])), packed.shape)
