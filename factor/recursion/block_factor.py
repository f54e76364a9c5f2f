"""The tree-sparse Schur complement (SC) and projected Hessian (PH) recursions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from treekkt.factor.entries import Source
from treekkt.factor.factorization import Factorization
from treekkt.factor.pattern import Pattern
from treekkt.factor.recursion.backend import Recursion
from treekkt.factor.refactoring import Origin
from treekkt.graph.adjacency import as_square
from treekkt.model.kkt import KKT
from treekkt.model.labelling import require_on_paths
from treekkt.model.structure import Structure, require_fitting
from treekkt.model.tree import warn_if_no_tree
from treekkt.runtime.arrays import Array
from treekkt.runtime.checks import require_finite
from treekkt.runtime.errors import InputError, require_choice
from treekkt.runtime.kernel_types import LANES

RECURSIONS = ("sc", "ph")


def factorize_blocks(kkt: KKT, method: str = "sc", *, sparse: bool = True) -> BlockFactor:
    """Factor a compact KKT matrix by a block recursion from the leaves to the root.

    Rows with a zero diagonal are equalities, and the others are ranges: build the matrix with ``E=0`` on equalities.
    Where rows reach back several stages, the states that they use are carried along.

    Parameters
    ----------
    kkt : KKT
    method : {"sc", "ph"}
        The Schur complement method, for implicit dynamics, or the projected Hessian method, for explicit ones.
    sparse : bool
        Skip the structural zeros and the unit entries of the blocks, rather than treating them as dense.

    Returns
    -------
    BlockFactor

    Raises
    ------
    RegularityError
        With the name of the violated condition and the node.

    Examples
    --------
    >>> import treekkt
    >>> kkt = treekkt.build_kkt(treekkt.generate("mean-variance", [3, 3]), E=0)
    >>> factor = factorize_blocks(kkt)
    >>> bool(np.allclose(factor.solve(kkt.matrix @ np.ones(118)), 1))
    True

    References
    ----------
    M. C. Steinbach, ZIB report SC-98-27, Tables 1 and 2; and "Hierarchical Sparsity in Multistage Convex Stochastic
    Programs", Table 1.
    """
    return BlockFactor(kkt, method, sparse)


class BlockFactor(Factorization):
    """The result of :func:`factorize_blocks`, with the methods `solve`, `refactor` and `refactor_diagonal` of a Factor.

    Attributes
    ----------
    nnz, flops : int
        On the basis of :class:`Fill`: the entries below the pivots, and about twice the multiply-adds.
    operations : dict
        The additions and multiplications (with divisions) of one factorization, by step. For SC the steps are numbered
        as in Table 1 of "Hierarchical Sparsity".
    """

    _numeric: Recursion
    _structure: Structure

    def __init__(self, kkt: KKT, method: str, sparse: bool, equality: Array | None = None) -> None:
        require_recursion_applies(kkt, method)
        matrix = as_square(kkt)
        require_fitting(kkt.structure, matrix.shape[0])
        require_on_paths(matrix, kkt.structure.tree, kkt.structure.node)
        require_finite(matrix, "the matrix")
        pattern = Pattern(matrix)
        source = Source(pattern)
        origin = Origin(pattern, source.lopsided, None, kkt.structure)
        super().__init__(origin, Recursion(source, kkt.structure, method, sparse, equality))
        self.refactor(matrix)

    @property
    def nnz(self) -> int:
        """The entries below the pivots."""
        return sum(step.front.nodes.size * len(step.program.pattern) for step in self._numeric.steps)

    @property
    def flops(self) -> int:
        """The number of floating-point operations: about twice the multiply-adds."""
        return sum(step.front.nodes.size * step.program.flops for step in self._numeric.steps)

    @property
    def operations(self) -> dict[str, tuple[int, int]]:
        """The additions and multiplications of one factorization, by step."""
        total: dict[str, Array] = defaultdict(lambda: np.zeros(2, np.int64))
        for step in self._numeric.steps:
            for name, counts in step.program.operations.items():
                total[name] += step.front.nodes.size * np.array(counts)
        return {
            name: tuple(total[name].tolist())
            for name in sorted(total, key=lambda name: int(name) if name.isdigit() else 0)
        }

    def _facts(self) -> dict[str, str]:
        return {"entries": f"{self.nnz:,}", "flops": f"{self.flops:,}"}


def require_recursion_applies(kkt: object, method: str) -> None:
    require_choice("recursion", method, RECURSIONS)
    if not isinstance(kkt, KKT) or kkt.structure.form != "compact":
        raise InputError("the recursions need a KKT matrix in compact form, with its tree")
    warn_if_no_tree(kkt.structure.tree, f"the recursion {method!r} takes the whole matrix as one block")


def pivot_order(factor: BlockFactor) -> Array:
    """Return the permutation of a recursion, with the nodes in postorder and the global rows last."""
    pivots = np.concatenate([step.front.index[:, step.program.pivots[:, 0]].ravel() for step in factor._numeric.steps])
    tree = factor._structure.tree
    node = factor._structure.node[pivots]
    scenarios_done = np.append(tree.first_scenario + tree.scenario_count, tree.num_scenarios)
    return pivots[np.lexsort((-factor._structure.stage[pivots], scenarios_done[node]))].astype(np.int32)


def pattern_blocks(factor: BlockFactor) -> Iterator[tuple[Array, Array]]:
    """Yield rows and columns, as indices of the matrix, of the entries below the pivots. In parts, to save memory."""
    for step in factor._numeric.steps:
        index = step.index.transpose(0, 2, 1).reshape(step.index.shape[0] * LANES, -1)[: step.front.nodes.size]
        pattern = step.program.pattern
        for part in np.array_split(index, 1 + len(index) * len(pattern) // 4_000_000):
            yield part[:, pattern[:, 0]].ravel(), part[:, pattern[:, 1]].ravel()
