"""The multistage problem: one linear or quadratic program whose rows and columns are labelled with tree nodes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from treekkt.model.assembly import Assembly
from treekkt.model.names import Names, as_names, stage_of
from treekkt.model.placing import nodes_of_rows, tree_of_names
from treekkt.model.smooth import PlacedCost
from treekkt.model.stages import Stage
from treekkt.model.tree import ScenarioTree, node_label
from treekkt.runtime.arrays import Array, Sparse, first_true, major_indices
from treekkt.runtime.checks import as_integers, as_shape, as_sparse, require_finite, well_formed
from treekkt.runtime.errors import InputError, warn
from treekkt.runtime.notebook import html_table
from treekkt.runtime.symmetry import as_symmetric, require_symmetric

_STAGES_SHOWN = 16
RELAXED = "integer columns are relaxed to continuous ones"


class Problem:
    """A multistage stochastic program, given as its compact deterministic equivalent.

    ::

        minimize    offset + cost' x + x' hessian x / 2
        subject to  row_lower <= matrix x <= row_upper,   lower <= x <= upper

    This constructor takes a plain LP or QP in any index order, with probabilities already in the costs. Nodes of one
    stage may differ in size and pattern. :meth:`from_stages` builds a problem from blocks instead.

    Parameters
    ----------
    tree : ScenarioTree
    matrix : sparse or dense matrix
        A row may use the columns of its own node and of any ancestor.
    column_node, row_node : array of int
        The node of each column and row; -1 marks a global row, which may use any column.
    cost, lower, upper, row_lower, row_upper : array or scalar
    hessian : sparse or dense matrix, optional
        Symmetric. It may couple a node with itself and its ancestors.
    column_names, row_names : sequence of str, optional
        The same name may be used in several nodes.

    Examples
    --------
    >>> tree = ScenarioTree.from_branching([2])
    >>> Problem(tree, [[1, 1, 0], [1, 0, 1]], [0, 1, 2], [1, 2], cost=[1, 2, 2], row_lower=[3, 5])
    Problem('', 2 stages, 2 scenarios, 2 rows, 3 columns, 4 nonzeros)
    """

    def __init__(
        self,
        tree: ScenarioTree,
        matrix: Sparse,
        column_node: ArrayLike,
        row_node: ArrayLike,
        *,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        hessian: Sparse | None = None,
        offset: float = 0.0,
        maximize: bool = False,
        name: str = "",
        column_names: Names | Sequence[str] | None = None,
        row_names: Names | Sequence[str] | None = None,
        _assembled: bool = False,
    ) -> None:
        def vector(values: ArrayLike, size: int, what: str) -> Array:
            checked = as_shape(values, (size,), what, finite=what == "cost")
            return np.asarray(values) if _assembled else checked.copy()

        def labels(nodes: ArrayLike, size: int, what: str, smallest: int) -> Array:
            return np.asarray(nodes, np.int32) if _assembled else as_node_labels(nodes, size, tree, what, smallest)

        self.tree = tree
        self.name = name
        self.maximize = maximize
        self.offset = float(as_shape(offset, (), "offset", finite=True))
        self.matrix = _tidied(matrix, "the constraint matrix", _assembled)
        rows, columns = self.matrix.shape
        self.column_node = labels(column_node, columns, "column_node", smallest=0)
        self.row_node = labels(row_node, rows, "row_node", smallest=-1)
        self.cost = vector(cost, columns, "cost")
        self.lower = vector(lower, columns, "lower")
        self.upper = vector(upper, columns, "upper")
        self.row_lower = vector(row_lower, rows, "row_lower")
        self.row_upper = vector(row_upper, rows, "row_upper")
        hessian = sp.csr_array((columns, columns)) if hessian is None else hessian
        self.hessian = _tidied(as_symmetric(hessian, "the Hessian", sp.csr_array), "the Hessian", _assembled)
        self.column_names = as_names(column_names, tree, self.column_node, "x")
        self.row_names = as_names(row_names, tree, self.row_node, "r")
        self.smooth_costs: tuple[PlacedCost, ...] = ()
        self.aligned = False  # Whether like columns and rows come in the same order in every node of a stage.
        check_bounds(self)
        if not _assembled:  # Blocks can only reach back to ancestors.
            self._check_rows()
        self._check_hessian()

    @staticmethod
    def from_arrays(
        matrix: Sparse,
        *,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        hessian: Sparse | None = None,
        offset: float = 0.0,
        maximize: bool = False,
        name: str = "",
        column_names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
    ) -> Problem:
        """Return a plain LP or QP, without a tree. What repeats in it is found when it is solved.

        Parameters
        ----------
        matrix, cost, lower, upper, row_lower, row_upper, hessian, offset, maximize, name, column_names, row_names
            As for the constructor. Note that `lower` is 0 unless it is given.

        Returns
        -------
        Problem

        Examples
        --------
        >>> Problem.from_arrays([[1, 1]], cost=[1, 2], row_lower=1)
        Problem('', 1 stages, 1 scenarios, 1 rows, 2 columns, 2 nonzeros)
        """
        rows = as_sparse(matrix, "the constraint matrix", sp.csr_array)
        return Problem(
            ScenarioTree([-1]),
            rows,
            np.zeros(rows.shape[1], np.int32),
            np.zeros(rows.shape[0], np.int32),
            cost=cost,
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            hessian=hessian,
            offset=offset,
            maximize=maximize,
            name=name,
            column_names=column_names,
            row_names=row_names,
        )

    @staticmethod
    def from_stages(
        tree: ScenarioTree,
        stages: Sequence[Stage],
        *,
        global_lower: ArrayLike = -np.inf,
        global_upper: ArrayLike = np.inf,
        offset: float = 0.0,
        maximize: bool = False,
        name: str = "",
    ) -> Problem:
        """Build a problem from one :class:`Stage` per stage or, where nodes differ in size, one per node.

        Parameters
        ----------
        tree : ScenarioTree
        stages : sequence of Stage
        global_lower, global_upper : array or scalar
            The bounds of the global rows.
        offset, maximize, name
            As for the constructor.

        Returns
        -------
        Problem

        Raises
        ------
        InputError
            With the stage and the block, if shapes do not fit together.
        """
        return StagedModel(tree, stages, global_lower, global_upper, offset, maximize, name).assemble()

    def with_tree(self, path_of: Callable[[str], Sequence[Hashable]], probabilities: Any = None) -> Problem:
        """Return the same program, on a tree that is read from the names of its columns.

        A row goes to the deepest node among its columns. If they lie in different branches, it becomes a global row.
        The costs stay as they are, with their probabilities. A node is named by its last step, or where that is not
        unique, like ``dry/wet``.

        Parameters
        ----------
        path_of : callable
            Gives the path from the root to the node of a column, such as ``("dry", "wet")``; ``()`` is the root.
        probabilities : mapping or sequence, optional
            Of the scenarios, by the name or the path of their last nodes, or in the order of ``tree.leaves``. Without
            them, results state no probability.

        Returns
        -------
        Problem
            Its nodes are numbered stage by stage, and within a stage as their first columns come.

        Raises
        ------
        InputError
            If `path_of` gives something other than a tuple or list, the Hessian couples two branches, or the
            probabilities do not fit the scenarios.

        Examples
        --------
        >>> flat = Problem.from_arrays([[1, 1, 0], [1, 0, 1]], column_names=["x", "y.dry", "y.wet"])
        >>> flat.with_tree(lambda name: name.split(".")[1:]).row_node.tolist()
        [1, 2]
        """
        require_intact(self)
        if self.smooth_costs:
            raise InputError("a problem with smooth costs keeps the tree that it was built on")
        tree, column_node = tree_of_names(self.column_names, path_of, probabilities)
        if tree.num_nodes == 1:
            warn("there is no tree, as every column has the path ()")
        return on_tree(self, tree, column_node, np.zeros(self.num_rows, int))

    @property
    def num_rows(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def num_columns(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def num_nonzeros(self) -> int:
        return int(self.matrix.nnz)

    def __repr__(self) -> str:
        return (
            f"Problem({self.name!r}, {self.tree.num_stages} stages, {self.tree.num_scenarios} scenarios, "
            f"{self.num_rows} rows, {self.num_columns} columns, {self.num_nonzeros} nonzeros)"
        )

    def _repr_html_(self) -> str:
        stages = self.tree.num_stages
        row_stage, column_stage = (
            stage_of(self.tree, node) % (stages + 1) for node in (self.row_node, self.column_node)
        )
        by_stage = (
            (self.tree.stage, None),
            (row_stage, None),
            (column_stage, None),
            (row_stage, np.diff(self.matrix.indptr)),
        )
        counts = np.array([np.bincount(stage, weights, stages + 1) for stage, weights in by_stage], np.int64).T
        lines = [(label, line) for label, line in zip([*range(stages), "global"], counts, strict=True) if line.any()]
        rows = [[label, *(f"{count:,}" for count in line)] for label, line in (*lines, ("all", counts.sum(axis=0)))]
        if len(rows) > _STAGES_SHOWN:
            rows[_STAGES_SHOWN // 2 : -_STAGES_SHOWN // 2] = [["..."] * 5]
        objective = "smooth" if self.smooth_costs else "quadratic" if self.hessian.nnz else "linear"
        sense = "maximize" if self.maximize else "minimize"
        title = f"{self.name or 'Problem'}: {sense} a {objective} objective; scenarios: {self.tree.num_scenarios:,}"
        return html_table(title, ["stage", "nodes", "rows", "columns", "nonzeros"], rows)

    def _check_rows(self) -> None:
        if self.tree.num_nodes == 1:
            return
        below = np.repeat(self.row_node, np.diff(self.matrix.indptr))
        above = self.column_node[self.matrix.indices]
        crossing = np.flatnonzero((below != above) & (below >= 0))
        if (at := first_true(~self.tree.is_ancestor(above[crossing], below[crossing]))) is not None:
            row = describe_row(self, major_indices(self.matrix)[crossing[at]])
            column = describe_column(self, self.matrix.indices[crossing[at]])
            advice = "give a row that ties scenarios the node -1, or use a tree of one node and no labels"
            raise InputError(f"{row} uses {column}, which is neither its own node nor an ancestor; {advice}")

    def _check_hessian(self) -> None:
        if self.hessian.shape != (self.num_columns,) * 2:
            raise InputError(f"the Hessian has shape {self.hessian.shape}, but there are {self.num_columns} columns")
        if self.hessian.nnz == 0:
            return
        require_symmetric(self.hessian, "the Hessian")
        rows = major_indices(self.hessian)
        one, other = self.column_node[rows], self.column_node[self.hessian.indices]
        if (at := first_true(~(self.tree.is_ancestor(one, other) | self.tree.is_ancestor(other, one)))) is not None:
            columns = f"{describe_column(self, rows[at])} and {describe_column(self, self.hessian.indices[at])}"
            raise InputError(f"the Hessian couples {columns}, which share no scenario")


@dataclass(frozen=True)
class StagedModel:
    """A problem before assembly. It is small, so a part of it can be assembled without the whole."""

    tree: ScenarioTree
    stages: Sequence[Stage]
    global_lower: ArrayLike = -np.inf
    global_upper: ArrayLike = np.inf
    offset: float = 0.0
    maximize: bool = False
    name: str = ""
    # Which of the `stages` describes each node. With that, the nodes of one keep its whole pattern, zeros too.
    part: Array | None = None

    def assemble(self, nodes: Array | None = None) -> Problem:
        """Return the whole problem, or the rows and columns of `nodes` (sorted, closed under parents) on the same
        tree.
        """
        assembly = Assembly(self.tree, self.stages, self.part, nodes)
        program = assembly.program(self.global_lower, self.global_upper)
        problem = Problem(**program, _assembled=True, offset=self.offset, maximize=self.maximize, name=self.name)
        problem.hessian.eliminate_zeros()
        if self.part is None:
            problem.matrix.eliminate_zeros()
        problem.aligned = assembly.by_stage
        problem.smooth_costs = assembly.smooth_costs()
        if problem.smooth_costs and self.maximize:
            raise InputError("smooth costs are convex and must be minimized; negate the other costs and drop maximize")
        return problem

    def node_sizes(self) -> Array:
        """Return the rows and columns of each node."""
        return Assembly(self.tree, self.stages, self.part, np.zeros(0, int)).node_sizes()


def on_tree(problem: Problem, tree: ScenarioTree, column_node: Array, least_row_node: Array) -> Problem:
    """Return the same program on another tree. The rows follow their columns, as in `nodes_of_rows`."""
    row_node = nodes_of_rows(problem.matrix, tree, column_node, least_row_node)
    kept = ("cost", "lower", "upper", "row_lower", "row_upper", "hessian", "offset", "maximize", "name")
    data = {name: getattr(problem, name) for name in (*kept, "column_names", "row_names")}
    return Problem(tree, problem.matrix, column_node, row_node, **data)


def check_bounds(problem: Problem) -> None:
    for lower, upper, describe in (
        (problem.lower, problem.upper, describe_column),
        (problem.row_lower, problem.row_upper, describe_row),
    ):
        if (at := first_true((lower == np.inf) | (upper == -np.inf))) is not None:
            raise InputError(
                f"{describe(problem, at)} has the bounds [{lower[at]}, {upper[at]}], which no number meets"
            )


def require_intact(problem: object) -> None:
    """Check a problem again before use, since its arrays may have been edited or replaced."""
    if not isinstance(problem, Problem):
        raise InputError(f"a Problem is needed, not {type(problem).__name__}; read_smps and the like make one")
    rows = problem.row_node.size
    columns = problem.column_node.size
    for name, shape in (("matrix", (rows, columns)), ("hessian", (columns, columns))):
        matrix = getattr(problem, name)
        if getattr(matrix, "format", None) != "csr" or matrix.shape != shape:
            raise InputError(f"the problem's {name} must stay a csr_array of shape {shape}")
        require_finite(well_formed(matrix, f"the problem's {name}"), f"the problem's {name}")
    for name in ("cost", "lower", "upper", "row_lower", "row_upper"):
        vector = getattr(problem, name)
        size = rows if name.startswith("row") else columns
        if not isinstance(vector, np.ndarray) or vector.shape != (size,):
            raise InputError(f"the problem's {name} must stay an array of {size} numbers")
        as_shape(vector, (size,), f"the problem's {name}", finite=name == "cost")


def describe_column(problem: Problem, index: int) -> str:
    node = problem.column_node[index]
    return f"column {problem.column_names[index]} {_of_node(problem.tree, node)}"


def describe_row(problem: Problem, index: int) -> str:
    node = problem.row_node[index]
    return f"row {problem.row_names[index]} {_of_node(problem.tree, node)}"


def _of_node(tree: ScenarioTree, node: int) -> str:
    return f"of node {node_label(tree, node)} (stage {tree.stage[node]})" if node >= 0 else "(global)"


def as_node_labels(labels: ArrayLike, count: int, tree: ScenarioTree, what: str, smallest: int) -> Array:
    node = as_integers(labels, what)
    if node.size != count:
        raise InputError(f"{what} has {node.size} entries where {count} are needed")
    if (at := first_true((node < smallest) | (node >= tree.num_nodes))) is not None:
        raise InputError(f"{what}[{at}] is {node[at]}, but the tree has the nodes 0 to {tree.num_nodes - 1}")
    return node.astype(np.int32)


def _tidied(matrix: Sparse, what: str, is_assembled: bool) -> Sparse:
    result = as_sparse(matrix, what, sp.csr_array)
    require_finite(result, what)
    if not is_assembled:
        result = result.copy()
        result.eliminate_zeros()
    return result
