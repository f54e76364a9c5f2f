"""The compact and the expanded deterministic equivalent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from treekkt.model.problem import Problem, require_intact
from treekkt.model.smooth import PlacedCost
from treekkt.model.structure import FORMS, Kind, Structure
from treekkt.model.tree import ScenarioTree, warn_if_no_tree
from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse, invert, major_indices, offsets, ranges
from treekkt.runtime.errors import TooLargeError, require_choice
from treekkt.runtime.memory import require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Equivalent:
    """One deterministic program, always a minimization, with the attributes of :class:`Problem`.

    Attributes
    ----------
    sense : int
        -1 if the problem maximizes, else 1. Its objective is `sense` times the objective here.
    structure : Structure
        Describes the columns and then the rows.
    """

    matrix: Sparse
    hessian: Sparse
    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    offset: float
    sense: int
    structure: Structure
    smooth_costs: tuple[PlacedCost, ...] = ()
    # Expanded form only: the compact index that each column and row copies; -1 for a link.
    origin: Array | None = None


def build_equivalent(problem: Problem, form: str = "compact") -> Equivalent:
    """Return the deterministic equivalent of a problem.

    The compact form has the problem's own rows and columns. The expanded form copies them for every scenario, in tree
    order; after the copied rows come the links, one equality per variable that neighbouring scenarios share, and then
    the global rows.

    Parameters
    ----------
    problem : Problem
    form : {"compact", "expanded"}

    Returns
    -------
    Equivalent

    Raises
    ------
    TooLargeError
        If the expanded form would not fit into memory.
    """
    require_choice("form", form, FORMS)
    require_intact(problem)
    sense = -1 if problem.maximize else 1
    row_kind = np.where(problem.row_node < 0, np.int8(Kind.GLOBAL), np.int8(Kind.ROW))
    structure = Structure(
        problem.tree,
        np.concatenate([problem.column_node, problem.row_node]),
        np.concatenate([np.full(problem.num_columns, Kind.COLUMN, np.int8), row_kind]),
        problem.column_names.followed_by(problem.row_names),
        aligned=problem.aligned,
    )
    compact = Equivalent(
        problem.matrix,
        -problem.hessian if problem.maximize and problem.hessian.nnz else problem.hessian,
        -problem.cost if problem.maximize else problem.cost,
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
        sense * problem.offset,
        sense,
        structure,
        problem.smooth_costs,
    )
    return compact if form == "compact" else _expand(compact)


class _Copies:
    """One copy of each index per scenario through its node (bar the last `fewer`), numbered scenario by scenario."""

    def __init__(self, tree: ScenarioTree, node: Array, fewer: int = 0) -> None:
        self.first = tree.first_scenario[node]
        self.count = tree.scenario_count[node] - fewer
        scenario = ranges(self.first, self.count)
        order = np.argsort(scenario, kind="stable")
        self.scenario = scenario[order]
        self.origin = np.repeat(np.arange(node.size), self.count)[order]
        self._number = invert(order)
        self._start = offsets(self.count)

    def find(self, index: Array, scenario: Array) -> Array:
        return self._number[self._start[index] + scenario - self.first[index]]

    def spread(self, index: Array) -> tuple[Array, Array]:
        """Return for each copy of each of `index` its place in `index`, and its scenario."""
        return np.repeat(np.arange(index.size), self.count[index]), ranges(self.first[index], self.count[index])


def _expand(compact: Equivalent) -> Equivalent:
    labels = compact.structure
    tree = compact.structure.tree
    warn_if_no_tree(tree, "the expanded form is the compact one")
    width = compact.cost.size
    column_node, row_node = labels.node[:width], labels.node[width:]
    local = np.flatnonzero(row_node >= 0)
    coupling = np.flatnonzero(row_node < 0)
    _require_room(compact, column_node, row_node)
    columns = _Copies(tree, column_node)
    rows = _Copies(tree, row_node[local])
    links = _Copies(tree, column_node, 1)
    total = columns.origin.size
    share = _scenario_share(tree, column_node[columns.origin], columns.scenario)

    copied = compact.matrix[local[rows.origin]]
    copied_columns = columns.find(copied.indices, rows.scenario[major_indices(copied)])
    pairs = np.column_stack([columns.find(links.origin, links.scenario + step) for step in (0, 1)])
    ties = (np.tile([1.0, -1.0], len(pairs)), pairs.ravel(), np.arange(0, pairs.size + 1, 2))
    average = sp.csr_array((share, (columns.origin, np.arange(total))), (width, total))
    blocks = [
        sp.csr_array((copied.data, copied_columns, copied.indptr), (rows.origin.size, total)),
        sp.csr_array(ties, (len(pairs), total)),
        compact.matrix[coupling] @ average,
    ]

    def row_bounds(bounds: Array) -> Array:
        return np.concatenate([bounds[local[rows.origin]], np.zeros(len(pairs)), bounds[coupling]])

    source = np.concatenate([columns.origin, width + local[rows.origin], links.origin, width + coupling])
    kind = np.repeat(np.array(list(Kind), np.int8), [total, rows.origin.size, len(pairs), coupling.size])
    scenario = np.concatenate([columns.scenario, rows.scenario, links.scenario, np.full(coupling.size, -1)])
    return Equivalent(
        sp.vstack(blocks, format="csr"),
        _expanded_hessian(compact.hessian, tree.stage[column_node], columns, share),
        compact.cost[columns.origin] * share,
        compact.lower[columns.origin],
        compact.upper[columns.origin],
        row_bounds(compact.row_lower),
        row_bounds(compact.row_upper),
        compact.offset,
        compact.sense,
        Structure(tree, labels.node[source], kind, labels.names.take(source), scenario.astype(np.int32)),
        tuple(_expanded_cost(placed, columns, share) for placed in compact.smooth_costs),
        np.where(kind == Kind.LINK, -1, source),
    )


def _require_room(compact: Equivalent, column_node: Array, row_node: Array) -> None:
    copies = compact.structure.tree.scenario_count
    entries = int(np.diff(compact.matrix.indptr) @ copies[row_node] + 3 * copies[column_node].sum())
    if 2 * entries > INDEX_LIMIT:
        raise TooLargeError(f"the expanded KKT matrix has {2 * entries:,} entries; the limit is {INDEX_LIMIT:,}")
    require_memory(f"the expanded form, with about {entries:,} entries,", 120 * entries)


def _scenario_share(tree: ScenarioTree, node: Array, scenario: Array) -> Array:
    """Return the probability of a scenario given a node on it.

    Shares sum to 1 even where the probabilities are inexact.
    """
    mass = np.zeros(tree.num_nodes)
    mass[tree.leaves] = np.maximum(tree.probability[tree.leaves], 1e-300)
    return mass[tree.leaves][scenario] / tree.sum_over_subtrees(mass)[node]


def _expanded_hessian(hessian: Sparse, stage: Array, columns: _Copies, share: Array) -> Sparse:
    rows = major_indices(hessian)
    deeper = np.where(stage[rows] >= stage[hessian.indices], rows, hessian.indices)
    entry, scenario = columns.spread(deeper)
    values = hessian.data[entry] * share[columns.find(deeper[entry], scenario)]
    place = (columns.find(rows[entry], scenario), columns.find(hessian.indices[entry], scenario))
    return sp.csr_array((values, place), (share.size, share.size))


def _expanded_cost(placed: PlacedCost, columns: _Copies, share: Array) -> PlacedCost:
    copy, scenario = columns.spread(placed.index[:, 0])
    index = columns.find(placed.index[copy], scenario[:, None])
    return PlacedCost(placed.cost, index, placed.nodes[copy], placed.weight[copy] * share[index[:, 0]])
