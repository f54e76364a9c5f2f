"""Presolve as a whole: whether it pays, the smaller problem, and the way to and from that."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.graph.adjacency import Graph
from treekkt.ipm.presolve.postsolve import restore_multipliers, restore_values
from treekkt.ipm.presolve.reductions import shrink
from treekkt.ipm.presolve.state import (
    NEW_LIST,
    PARALLEL,
    SUBSTITUTION,
    TO_VISIT,
    Lists,
    Reduction,
    Shrinking,
    Tally,
    tidy,
)
from treekkt.model.equivalent import Equivalent
from treekkt.model.names import positional_codes
from treekkt.model.structure import Structure, part_of
from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse, plain
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.kernel_types import Bools, Floats, Int32s, Int64s, new_records
from treekkt.runtime.kernels import kernel, short_loops
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.judge import bounds_of


class Presolved:
    """The result of presolve.

    Either `reduced` is a smaller problem, or it is None. In that case there may be a `conflict`: multipliers of the
    rows, still to be checked, that show the problem to be infeasible.

    With a tree, an index goes only if its copies in all other nodes of the stage go too, so that they stay alike.
    """

    def __init__(self, original: Equivalent) -> None:
        self.original = original
        self._width = original.cost.size
        size = len(original.structure)
        self.conflict: Array | None = None
        self.reduced: Equivalent | None = None
        if original.smooth_costs or 2 * original.matrix.nnz > INDEX_LIMIT:
            return
        by_rows = as_sparse(original.matrix, "A", sp.csr_array)
        must_stay = np.zeros(size, bool)
        by_columns = by_rows.tocsc()
        for _ in range(SOLVER.alike_tries):
            self._state = state = _unreduced(original, by_rows, by_columns, must_stay)
            if not shrink(state, np.zeros(1 << (3 * size // 2).bit_length(), np.int64)):
                restore_multipliers(state, np.zeros(self._width), force := np.zeros(size))
                self.conflict = force[self._width :]
                return
            if size < SOLVER.presolve_size or state.tally["removed"][0] < SOLVER.presolve_share * size:
                return
            if not (unlike := _unlike(original.structure, state.has_gone)).any():
                break
            must_stay |= unlike
        self._kept = np.flatnonzero(~state.has_gone)
        self._columns, self._rows = np.split(self._kept, [self._kept.searchsorted(self._width)])
        if (matrix := self._reduced_matrix()).nnz:
            self.reduced = self._reduced_problem(matrix)

    @property
    def equivalent(self) -> Equivalent:
        assert self.reduced is not None
        return self.reduced

    def restored(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the x and y of the original."""
        state = self._state
        hessian = self.original.hessian
        values = np.zeros(self._width)
        force = np.zeros(state.lower.size)
        values[self._columns] = np.clip(x, self.equivalent.lower, self.equivalent.upper)
        force[self._rows] = y
        restore_values(state, values)
        restore_multipliers(state, state.cost + hessian @ values if hessian.nnz else state.cost, force)
        return values, force[self._width :]

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the reverse of `restored`, for a warm start."""
        state = self._state
        pair = np.concatenate([x, y])
        steps = state.reductions[: state.tally["reductions"][0]]
        slacks, merged = (steps[steps["operation"] == operation] for operation in (SUBSTITUTION, PARALLEL))
        np.subtract.at(pair, slacks["other"], state.cost[slacks["index"]] / slacks["entry"])
        np.add.at(pair, merged["other"], merged["entry"] * pair[merged["index"]])
        return pair[self._columns], pair[self._rows]

    def __str__(self) -> str:
        height, width = self.original.matrix.shape
        rows, columns = self.equivalent.matrix.shape
        return f"Presolve: {rows:,} of {height:,} rows and {columns:,} of {width:,} columns are left."

    def _reduced_matrix(self) -> Sparse:
        lists = self._state.lists
        rows = self._rows
        number = np.empty(self._width, np.int32)
        room = int((lists.end[rows] - lists.first[rows]).sum())
        number[self._columns] = np.arange(self._columns.size)
        part = Graph(np.zeros(rows.size + 1, np.int32), np.empty(room, np.int32))
        values = np.empty(room)
        _copy_rows(lists, self._state.has_gone, rows, number, part, values)
        count = part.indptr[-1]
        shape = (rows.size, self._columns.size)
        matrix = sp.csr_array((values[:count], part.indices[:count], part.indptr), shape)
        matrix.sort_indices()
        return matrix

    def _reduced_problem(self, matrix: Sparse) -> Equivalent:
        original = self.original
        state = self._state
        columns = self._columns
        rows = self._rows
        lower = state.lower[: self._width]
        upper = state.upper[: self._width]
        fixed = np.where(state.has_gone[: self._width] & (lower == upper), lower, 0.0)
        cost = state.cost
        constant = state.tally["constant"][0]
        hessian = sp.csr_array((columns.size,) * 2)
        if original.hessian.nnz:
            pull = original.hessian @ fixed
            cost = cost + pull
            constant = constant + pull @ fixed / 2
            hessian = original.hessian[columns][:, columns]
        return replace(
            original,
            matrix=matrix,
            hessian=hessian,
            cost=cost[columns],
            lower=lower[columns],
            upper=upper[columns],
            row_lower=state.lower[rows],
            row_upper=state.upper[rows],
            offset=original.offset + float(constant),
            structure=part_of(original.structure, self._kept),
        )


def _unreduced(problem: Equivalent, by_rows: Sparse, by_columns: Sparse, must_stay: Array) -> Shrinking:
    size = must_stay.size
    count = by_rows.nnz
    lower, upper = bounds_of(problem)
    starts = np.concatenate([by_columns.indptr[:-1], count + by_rows.indptr], dtype=np.int32)
    room = min(SOLVER.presolve_room * (2 * count + size), INDEX_LIMIT)
    other = np.empty(room, np.int32)
    entry = np.empty(room)
    other[:count] = by_columns.indices + problem.cost.size
    entry[:count] = by_columns.data
    other[count : 2 * count] = by_rows.indices
    entry[count : 2 * count] = by_rows.data
    least_cost = np.abs(problem.cost).min(initial=np.inf, where=problem.cost != 0)
    return Shrinking(
        lists=Lists(starts[:-1], starts[1:].copy(), starts[1:].copy(), other, entry, np.zeros(size, np.int32)),
        cost=np.array(problem.cost, float),
        is_linear=np.diff(problem.hessian.indptr) == 0,
        lower=lower,
        upper=upper,
        terms=np.zeros(size),
        scale=np.ones(size),
        node=plain(problem.structure.node, np.int32),
        stage=plain(problem.structure.stage, np.int32),
        must_stay=must_stay,
        has_gone=np.zeros(size, bool),
        news=np.full(size, TO_VISIT if by_rows.data.all() else NEW_LIST, np.int8),
        reductions=new_records(Reduction, size + 1),
        tally=new_records(Tally, 1, used=2 * count, largest_moved=SOLVER.cost_spread * least_cost),
    )


def _unlike(structure: Structure, has_gone: Array) -> Array:
    """Return the indices that have gone in some nodes of their stage, but not in all."""
    if structure.tree.num_nodes == 1:
        return np.zeros_like(has_gone)
    code = structure.names.code if structure.aligned else positional_codes(structure.tree, structure.node)[0]
    gone = np.bincount(code, has_gone)
    return np.asarray(((gone > 0) & (gone < np.bincount(code)))[code])


@short_loops
@kernel
def _copy_rows(lists: Lists, has_gone: Bools, rows: Int64s, number: Int32s, part: Graph, values: Floats) -> None:
    """Copy the `rows` that stay into a CSR matrix. `number` is the new number of each column that stays."""
    count = 0
    for row in range(rows.size):
        tidy(lists, has_gone, rows[row])
        for at in range(lists.first[rows[row]], lists.end[rows[row]]):
            part.indices[count] = number[lists.other[at]]
            values[count] = lists.entry[at]
            count += 1
        part.indptr[row + 1] = count
