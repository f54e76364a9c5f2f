"""CHOLMOD as a back end. Only its simplicial mode computes LDL', and that cannot replace pivots."""

import scipy.sparse as sp

from treekkt.factor.entries import Source
from treekkt.factor.external import ExternalSymbolic
from treekkt.planning.search import Contender
from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse, invert
from treekkt.runtime.errors import NumericalError, TooLargeError
from treekkt.runtime.memory import require_memory
from treekkt.runtime.suitesparse import as_cholmod_input, import_cholmod


def analyze_for_cholmod(source: Source, chosen: Contender, memory_limit: float | None) -> ExternalSymbolic:
    elimination = chosen.elimination
    import_cholmod()
    what, size = f"the factor, with {elimination.nnz:,} entries,", source.graph.size
    require_memory(what, 15 * elimination.nnz + 40 * source.graph.indices.size + 80 * size, memory_limit)
    if 1.25 * elimination.nnz + 6 * size > INDEX_LIMIT:
        raise TooLargeError(f"{what} is too large for CHOLMOD's 32-bit indices")
    return ExternalSymbolic(Cholmod, source, elimination)


class Cholmod:
    """A `Backend`. Even in the natural ordering CHOLMOD applies a postorder of its own, `P`, which changes no entry."""

    def __init__(self, lower: Sparse) -> None:
        self._factor = import_cholmod().analyze(as_cholmod_input(lower), mode="simplicial", ordering_method="natural")
        self._error, self._position = import_cholmod().CholmodError, invert(self._factor.P())

    def factor(self, lower: Sparse) -> Array:
        try:
            self._factor.cholesky_inplace(as_cholmod_input(lower))
        except self._error as error:
            raise NumericalError(str(error)) from None
        return self._factor.D()[self._position]

    def solve(self, b: Array) -> Array:
        return self._factor(b)

    def ldl(self) -> Sparse:
        packed, index = self._factor.copy().LD().tocoo(), self._factor.P()
        return sp.coo_array((packed.data, (index[packed.row], index[packed.col])), packed.shape)
