"""Writing a problem in SMPS format, in the forms that most other tools read.

SCIP takes a row with OBJ, obj or MINI in its name for the objective, and a column that starts with RHS for the
right-hand side, so those letters are respelled. Every scenario lists all its random values, so it does not matter from
where a reader takes those that are left out.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from treekkt.formats.mps.core import row_types
from treekkt.formats.mps.writer import (
    OBJECTIVE,
    MpsContent,
    distinct_names,
    entry_line,
    mps_lines,
    number,
    require_finite_in_mps,
    require_writable,
)
from treekkt.formats.text import PathLike, writing
from treekkt.model.problem import Problem, describe_column
from treekkt.model.stacking import stacked_entries, stackings
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, first_true, major_indices
from treekkt.runtime.errors import InputError, warn

_ROUNDING = 1e-14
# In a stoch file, SCIP takes such rows for the objective, and such columns for the right-hand side.
_OBJECTIVE_TO_SCIP, _RHS_TO_SCIP = r"OBJ|obj|MINI", r"^(RHS|rhs|RIGHT$)"


def write_smps(problem: Problem, stem: PathLike) -> list[Path]:
    """Write ``stem.cor``, ``stem.tim`` and ``stem.sto``.

    SMPS has no place for global rows, smooth costs, random Hessians, several roots, scenarios that end early, or nodes
    of one stage that differ in size: such problems are refused. :func:`write_mps` takes all but smooth costs.

    Parameters
    ----------
    problem : Problem
    stem : path

    Returns
    -------
    list of Path
        The three files.

    Raises
    ------
    InputError
        If SMPS cannot express the problem, or a file cannot be written.
    """
    writer = _Writer(problem, as_blocks=True) if _branches_alike(problem) else None
    if writer is None or not writer.is_stagewise_independent():
        writer = _Writer(problem, as_blocks=False)
    if not problem.tree.has_probabilities and problem.tree.num_scenarios > 1:
        warn("SMPS needs probabilities, and the tree has none; equal ones are written, with the costs adjusted to them")
    paths = [Path(f"{stem}{suffix}") for suffix in (".cor", ".tim", ".sto")]
    with ExitStack() as stack:  # No file is replaced until all three are written.
        for path, lines in zip(paths, (mps_lines(writer.core, problem), writer.time(), writer.stoch()), strict=True):
            stream = stack.enter_context(writing(path))
            stream.writelines(lines)
            stream.flush()
    return paths


def _branches_alike(problem: Problem) -> bool:
    """Return whether there are more than two stages, and the nodes of each have children with the same chances."""
    require_writable(problem)
    tree = problem.tree
    if (
        tree.num_stages <= 2
        or tree.probability.min() == 0
        or abs(tree.probability[tree.nodes_at(0)[0]] - 1) > _ROUNDING
    ):
        return False
    if any(np.ptp(tree.child_count[tree.nodes_at(t)]) for t in range(tree.num_stages)):
        return False
    chances = (_chances(tree, t) for t in range(1, tree.num_stages))
    return all(np.allclose(table, table[0], rtol=_ROUNDING, atol=0) for table in chances)


def _siblings(tree: ScenarioTree, t: int) -> Array:
    """Return the positions in a stage, with a row for each parent."""
    return np.argsort(tree.parent[tree.nodes_at(t)], kind="stable").reshape(tree.nodes_at(t - 1).size, -1)


def _chances(tree: ScenarioTree, t: int) -> Array:
    nodes = tree.nodes_at(t)[_siblings(tree, t)]
    return tree.probability[nodes] / tree.probability[tree.parent[nodes]]


def _respelled(names: list[str], misread: str) -> list[str]:
    return [re.sub(misread, lambda found: found[0].capitalize(), name) for name in names]


class _Writer:
    """A writer of the three files.

    The core takes the values of each stage's first node; `random[t]` holds what differs among its nodes.
    """

    def __init__(self, problem: Problem, as_blocks: bool) -> None:
        self.problem = problem
        self.tree = problem.tree
        self.as_blocks = as_blocks
        self._require_smps_shape()
        self.rows, self.columns = stackings(problem, "SMPS")
        if (stage := first_true(np.diff(self.columns.start) == 0)) is not None:
            raise InputError(f"SMPS needs a column in every stage, but stage {stage} has none")
        row_names = [problem.row_names[i] for block in self.rows.blocks for i in block[0]]
        column_names = [problem.column_names[i] for block in self.columns.blocks for i in block[0]]
        self.row_names = distinct_names(_respelled(row_names, _OBJECTIVE_TO_SCIP))
        self.column_names = distinct_names(_respelled(column_names, _RHS_TO_SCIP))
        # From scenarios, a reader finds a node's probability as the sum over those that pass it.
        mass = np.zeros(self.tree.num_nodes)
        mass[self.tree.leaves] = self.tree.probability[self.tree.leaves]
        self.mass = self.tree.probability if as_blocks else self.tree.sum_over_subtrees(mass)
        costly = (problem.cost != 0) | (np.diff(problem.hessian.indptr) > 0)
        if (at := first_true(costly & (self.mass[problem.column_node] == 0))) is not None:
            raise InputError(f"{describe_column(problem, at)} has a cost but no probability, which SMPS cannot express")
        self.random: list[list[tuple[tuple[str, str, str], Array]]] = []
        matrix, *vectors = zip(*(self._stage(t) for t in range(self.tree.num_stages)), strict=True)
        joined = [np.concatenate(parts) for parts in vectors]
        self.core = MpsContent(sp.vstack(matrix), self._hessian(), *joined, self.column_names, self.row_names)  # type: ignore[call-arg, arg-type]

    def _require_smps_shape(self) -> None:
        for wrong, what in (
            (np.any(self.problem.row_node < 0), "global rows"),
            (self.tree.nodes_at(0).size > 1, "several roots"),
            (np.any(self.tree.stage[self.tree.leaves] < self.tree.num_stages - 1), "scenarios that end early"),
        ):
            if wrong:
                raise InputError(f"SMPS cannot express {what}; write the deterministic equivalent as MPS instead")

    def _stage(self, t: int) -> tuple[Array, ...]:
        problem = self.problem
        rows = self.rows.blocks[t]
        columns = self.columns.blocks[t]
        row_names = self.row_names[self.rows.start[t] : self.rows.start[t + 1]]
        column_names = self.column_names[self.columns.start[t] : self.columns.start[t + 1]]
        row, column, values = stacked_entries(problem.matrix, rows, self.columns)
        mass = self.mass[self.tree.nodes_at(t), None]
        cost = np.divide(problem.cost[columns], mass, out=np.zeros(columns.shape), where=mass > 0)
        cost = np.where(np.isclose(cost, cost[0], rtol=_ROUNDING, atol=0), cost[0], cost)
        require_finite_in_mps(cost, "cost over probability")
        kind, rhs, span = row_types(problem.row_lower[rows], problem.row_upper[rows])
        lower = problem.lower[columns]
        upper = problem.upper[columns]
        tables = [
            (values, [(self.column_names[j], row_names[i], "") for i, j in zip(row, column, strict=True)]),
            (cost, [(name, OBJECTIVE, "") for name in column_names]),
            (rhs, [("RHS", name, "") for name in row_names]),
            (np.nan_to_num(span, posinf=np.inf), [("RNG", name, "") for name in row_names]),
            (lower, [("BND", name, "LO") for name in column_names]),
            (upper, [("BND", name, "UP") for name in column_names]),
        ]
        self.random.append(
            [
                (keys[at], table[:, at])
                for table, keys in tables
                for at in np.flatnonzero((table != table[0]).any(axis=0))
            ]
        )
        matrix = sp.coo_array((values[0], (row, column)), (len(row_names), len(self.column_names)))
        return matrix, cost[0], lower[0], upper[0], kind, rhs[0], span[0]

    def _hessian(self) -> Sparse:
        """Return the Hessian of the core. Each entry belongs to the deeper of its two nodes."""
        hessian = self.problem.hessian.copy()
        node = self.problem.column_node
        size = len(self.column_names)
        rows = major_indices(hessian)
        kept = self.columns.slot[rows] >= self.columns.slot[hessian.indices]
        hessian.data = np.where(kept, hessian.data / self.mass[node[rows]], 0)
        hessian.eliminate_zeros()
        blocks = []
        for stage, index in enumerate(self.columns.blocks):
            row, column, values = stacked_entries(hessian, index, self.columns)
            if not np.allclose(values, values[0], rtol=1e-12, atol=0):
                raise InputError(f"SMPS cannot express the random Hessian of stage {stage}")
            blocks.append(sp.coo_array((values[0], (row, column)), (index.shape[1], size)))
        return sp.vstack(blocks)

    def time(self) -> Iterator[str]:
        stages = range(self.tree.num_stages)
        yield "TIME          PROBLEM\n"
        if np.all(np.diff(self.rows.start) > 0):
            yield "PERIODS\n"
            for t in stages:
                column = self.column_names[self.columns.start[t]]
                row = self.row_names[self.rows.start[t]]
                yield f"    {column:<8}  {row:<23}  T{t}\n"
        else:
            yield "PERIODS       EXPLICIT\n" + "".join(f"    T{t}\n" for t in stages)
            for section, names, start in (
                ("ROWS", self.row_names, self.rows.start),
                ("COLUMNS", self.column_names, self.columns.start),
            ):
                yield f"{section}\n"
                yield from (f"    {name:<8}  T{t}\n" for t in stages for name in names[start[t] : start[t + 1]])
        yield "ENDATA\n"

    def is_stagewise_independent(self) -> bool:
        """Return whether the stages of a tree that branches alike are independent."""
        for t in range(1, self.tree.num_stages):
            siblings = _siblings(self.tree, t)
            for (_, row, _), values in self.random[t]:
                rounding = _ROUNDING if row == OBJECTIVE else 0  # Costs have been divided by probabilities.
                if not np.allclose(values[siblings], values[siblings[0]], rtol=rounding, atol=0):
                    return False
        return True

    def stoch(self) -> Iterator[str]:
        yield "STOCH         PROBLEM\n"
        yield from self._blocks() if self.as_blocks else self._scenarios()
        yield "ENDATA\n"

    def _values_at(self, stage: int, position: int) -> Iterator[str]:
        """Yield all the random ones, so that it does not matter from where a reader takes what is left out."""
        for (one, other, code), values in self.random[stage]:
            yield entry_line(one, other, values[position], code)

    def _blocks(self) -> Iterator[str]:
        yield "BLOCKS        DISCRETE\n"
        for t in range(1, self.tree.num_stages):
            for position, chance in zip(_siblings(self.tree, t)[0], _chances(self.tree, t)[0], strict=True):
                yield f" BL {f'B{t}':<8}  {f'T{t}':<8}  {number(chance)}\n"
                yield from self._values_at(t, position)

    def _scenarios(self) -> Iterator[str]:
        tree = self.tree
        first = tree.first_scenario.tolist()
        parent = tree.parent.tolist()
        position = tree.position_in_stage.tolist()
        if tree.num_stages > 2:
            yield "* SCIP ignores SCENARIOS with more than two stages, and solves the core alone.\n"
        yield "SCENARIOS     DISCRETE\n"
        for scenario, leaf in enumerate(tree.leaves.tolist()):
            path = [leaf]
            while parent[path[-1]] >= 0 and first[parent[path[-1]]] == scenario:
                path.append(parent[path[-1]])
            origin = f"S{first[parent[path[-1]]]}" if scenario else "ROOT"
            branch = tree.num_stages - len(path)
            if tree.num_stages == 2:  # The one form that SCIP reads.
                path = [leaf]
                origin = "ROOT"
                branch = 1
            yield f" SC {f'S{scenario}':<8}  {origin:<8}  {number(self.mass[leaf]):<12}   T{branch}\n"
            for stage, node in enumerate(reversed(path), branch):
                yield from self._values_at(stage, position[node])
