"""Writing a problem in SMPS format, with its tree as SCENARIOS."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from treekkt.formats.mps_writer import (
    OBJECTIVE,
    MpsContent,
    distinct_names,
    entry_line,
    mps_lines,
    number,
    require_writable,
    row_types,
)
from treekkt.formats.text import PathLike, writing
from treekkt.model.problem import Problem, describe_column
from treekkt.model.stacking import stacked_entries, stackings
from treekkt.runtime.arrays import Array, Sparse, first_true, major_indices
from treekkt.runtime.errors import InputError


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
    writer = _Writer(problem)
    paths = [Path(f"{stem}{suffix}") for suffix in (".cor", ".tim", ".sto")]
    with ExitStack() as stack:  # No file is replaced until all three are written.
        for path, lines in zip(paths, (mps_lines(writer.core, problem), writer.time(), writer.stoch()), strict=True):
            stream = stack.enter_context(writing(path))
            stream.writelines(lines)
            stream.flush()
    return paths


class _Writer:
    """The core takes the values of each stage's first node; `random[t]` holds what differs among its nodes."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.tree = problem, problem.tree
        self._require_smps_shape()
        self.rows, self.columns = stackings(problem, "SMPS")
        if (stage := first_true(np.diff(self.columns.start) == 0)) is not None:
            raise InputError(f"SMPS needs a column in every stage, but stage {stage} has none")
        self.row_names = distinct_names([problem.row_names[i] for block in self.rows.blocks for i in block[0]])
        self.column_names = distinct_names([problem.column_names[i] for block in self.columns.blocks for i in block[0]])
        # A reader finds a node's probability as the sum over its scenarios.
        mass = np.zeros(self.tree.num_nodes)
        mass[self.tree.leaves] = self.tree.probability[self.tree.leaves]
        self.mass = self.tree.sum_over_subtrees(mass)
        costly = (problem.cost != 0) | (np.diff(problem.hessian.indptr) > 0)
        if (at := first_true(costly & (self.mass[problem.column_node] == 0))) is not None:
            raise InputError(f"{describe_column(problem, at)} has a cost but no probability, which SMPS cannot express")
        self.random: list[list[tuple[tuple[str, str, str], Array]]] = []
        matrix, *vectors = zip(*(self._stage(t) for t in range(self.tree.num_stages)), strict=True)
        joined = [np.concatenate(parts) for parts in vectors]
        self.core = MpsContent(sp.vstack(matrix), self._hessian(), *joined, self.column_names, self.row_names)  # type: ignore[call-arg, arg-type]

    def _require_smps_shape(self) -> None:
        require_writable(self.problem)
        for wrong, what in (
            (np.any(self.problem.row_node < 0), "global rows"),
            (self.tree.nodes_at(0).size > 1, "several roots"),
            (np.any(self.tree.stage[self.tree.leaves] < self.tree.num_stages - 1), "scenarios that end early"),
        ):
            if wrong:
                raise InputError(f"SMPS cannot express {what}; write the deterministic equivalent as MPS instead")

    def _stage(self, t: int) -> tuple[Array, ...]:
        problem, rows, columns = self.problem, self.rows.blocks[t], self.columns.blocks[t]
        row_names = self.row_names[self.rows.start[t] : self.rows.start[t + 1]]
        column_names = self.column_names[self.columns.start[t] : self.columns.start[t + 1]]
        row, column, values = stacked_entries(problem.matrix, rows, self.columns)
        mass = self.mass[self.tree.nodes_at(t), None]
        cost = np.divide(problem.cost[columns], mass, out=np.zeros(columns.shape), where=mass > 0)
        cost = np.where(np.isclose(cost, cost[0], rtol=1e-14, atol=0), cost[0], cost)
        kind, rhs, span = row_types(problem.row_lower[rows], problem.row_upper[rows])
        lower, upper = problem.lower[columns], problem.upper[columns]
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
        """Each entry belongs to the deeper of its two nodes."""
        hessian, node, size = self.problem.hessian.copy(), self.problem.column_node, len(self.column_names)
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
                column, row = self.column_names[self.columns.start[t]], self.row_names[self.rows.start[t]]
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

    def stoch(self) -> Iterator[str]:
        tree = self.tree
        first, parent, position = tree.first_scenario.tolist(), tree.parent.tolist(), tree.position_in_stage.tolist()
        yield "STOCH         PROBLEM\nSCENARIOS     DISCRETE\n"
        for scenario, leaf in enumerate(tree.leaves.tolist()):
            path = [leaf]
            while parent[path[-1]] >= 0 and first[parent[path[-1]]] == scenario:
                path.append(parent[path[-1]])
            origin, branch = f"S{first[parent[path[-1]]]}" if scenario else "ROOT", tree.num_stages - len(path)
            yield f" SC {f'S{scenario}':<8}  {origin:<8}  {number(self.mass[leaf]):<12}   T{branch}\n"
            for stage, node in enumerate(reversed(path), branch):
                for (one, other, code), values in self.random[stage]:
                    yield entry_line(one, other, values[position[node]], code)
        yield "ENDATA\n"
