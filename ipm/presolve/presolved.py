"""Presolve as a whole: whether it pays, the smaller problem, and the way to and from that."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from treekkt.graph.adjacency import Graph
from treekkt.ipm.presolve.copies import Classes, Members, classes_of_copies, single_classes
from treekkt.ipm.presolve.postsolve import project, restore_multipliers, restore_values
from treekkt.ipm.presolve.reductions import HASH_BLOCK, shrink
from treekkt.ipm.presolve.state import NEW_LIST, TO_VISIT, Lists, Reduction, Shrinking, Tally, tidy
from treekkt.ipm.presolve.values import at_level, copy_with, of_copy
from treekkt.model.equivalent import Equivalent
from treekkt.model.structure import part_of
from treekkt.runtime.arrays import INDEX_LIMIT, Array, Sparse, offsets, plain
from treekkt.runtime.checks import as_sparse
from treekkt.runtime.errors import NumericalError
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s, new_records
from treekkt.runtime.kernels import kernel, short_loops
from treekkt.solver_base.bounds import bounds_of
from treekkt.solver_base.control import SOLVER


class Presolved:
    """The result of presolve.

    Either `reduced` is a smaller problem, or it is None. In that case there may be a `conflict`: multipliers of the
    rows, still to be checked, that show the problem to be infeasible.

    With a tree of like nodes, it works on the rows and columns of one node per stage. So an index goes only if its
    copies in all other nodes go too, and the nodes stay alike.
    """

    def __init__(self, original: Equivalent) -> None:
        self.original = original
        self._width = original.cost.size
        size = len(original.structure)
        self.conflict: Array | None = None
        self.reduced: Equivalent | None = None
        if original.smooth_costs or 2 * original.matrix.nnz > INDEX_LIMIT:
            return
        matrix = as_sparse(original.matrix, "A", sp.csr_array)
        # A small problem is only searched for a conflict, and single classes find more of those.
        classes = classes_of_copies(matrix, original.structure) if size >= SOLVER.presolve_size else None
        # The proof of a conflict is that of one node, so it is sought again there.
        if (classes is None or not self._shrink(classes)) and not self._shrink(
            single_classes(matrix, original.structure)
        ):
            restore_multipliers(self._state, values := np.zeros(self._width + size))
            self.conflict = values[2 * self._width :]
        elif size >= SOLVER.presolve_size and self._state.tally["removed"][0] >= SOLVER.presolve_share * size:
            kept = np.flatnonzero(~self._state.has_gone[self._classes.members.of_class])
            self._columns, self._rows = np.split(kept.astype(np.int32), [kept.searchsorted(self._width)])
            if (matrix := self._reduced_matrix()).nnz:
                reduced = self._reduced_problem(matrix, kept)
                self.reduced = None if self._has_overflowed else reduced

    def _shrink(self, classes: Classes) -> bool:
        """Make the reductions. Return False if they have met a conflict, or have run out of room."""
        self._classes = classes
        self._state = _unreduced(self.original, classes)
        table = np.zeros(HASH_BLOCK + (1 << (3 * self._state.lower.size // 2).bit_length()), np.int64)
        return shrink(self._state, table) and not self._has_overflowed

    @property
    def _has_overflowed(self) -> bool:
        return bool(self._state.pool.usage["has_overflowed"][0])

    @property
    def equivalent(self) -> Equivalent:
        assert self.reduced is not None
        return self.reduced

    def restored(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the x and y of the original."""
        state = self._state
        classes = self._classes
        hessian = self.original.hessian
        columns = slice(self._width)
        values = classes.values_of(
            np.clip(x, self.equivalent.lower, self.equivalent.upper), self._columns, classes.width
        )
        restore_values(state, values)
        x = classes.vector_of(values, columns)
        gradient = state.cost
        if hessian.nnz:
            gradient = classes.values_of(classes.vector_of(gradient, columns) + hessian @ x, columns, classes.width)
        values = np.concatenate([gradient, classes.values_of(y, self._rows, state.lower.size)])
        restore_multipliers(state, values)
        y = classes.vector_of(values[classes.width :], slice(self._width, None))
        if self._has_overflowed:
            raise NumericalError("postsolve has run out of room")
        return x, y

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the reverse of `restored`, for a warm start."""
        classes = self._classes
        project(self._state, pair := classes.values_of(np.concatenate([x, y]), slice(None), self._state.lower.size))
        return classes.vector_of(pair, self._columns), classes.vector_of(pair, self._rows)

    def __str__(self) -> str:
        height, width = self.original.matrix.shape
        rows, columns = self.equivalent.matrix.shape
        return f"Presolve: {rows:,} of {height:,} rows and {columns:,} of {width:,} columns are left."

    def _reduced_matrix(self) -> Sparse:
        classes = self._classes
        count = _finish_rows(self._state)
        part = Graph(np.zeros(self._rows.size + 1, np.int32), np.empty(count, np.int32))
        entries = np.empty(count)
        start = offsets((classes.copies * ~self._state.has_gone)[: classes.width])
        _number_columns(classes.members, self._columns, start, number := np.empty(self._columns.size, np.int32))
        _copy_rows(self._state, classes.members, self._rows, start, number, part, entries)
        matrix = sp.csr_array((entries, part.indices, part.indptr), (self._rows.size, self._columns.size))
        matrix.sort_indices()
        return matrix

    def _reduced_problem(self, matrix: Sparse, kept: Array) -> Equivalent:
        original = self.original
        state = self._state
        columns = self._columns
        vector_of = self._classes.vector_of
        cost = vector_of(state.cost, columns)
        constant = state.tally["constant"][0]
        hessian = sp.csr_array((columns.size,) * 2)
        if original.hessian.nnz:  # A column in it goes only by being fixed.
            is_fixed = state.has_gone[: state.cost.size] & ~state.is_linear
            fixed = vector_of(np.where(is_fixed, state.lower[: state.cost.size], 0.0), slice(self._width))
            pull = original.hessian @ fixed
            cost += pull[columns]
            constant += pull @ fixed / 2
            hessian = original.hessian[columns][:, columns]
        return replace(
            original,
            matrix=matrix,
            hessian=hessian,
            cost=cost,
            lower=vector_of(state.lower, columns),
            upper=vector_of(state.upper, columns),
            row_lower=vector_of(state.lower, self._rows),
            row_upper=vector_of(state.upper, self._rows),
            offset=original.offset + float(constant),
            structure=part_of(original.structure, kept),
        )


def _unreduced(problem: Equivalent, classes: Classes) -> Shrinking:
    by_rows = classes.matrix
    by_columns = by_rows.tocsc()
    width = classes.width
    size = classes.stage.size
    count = by_rows.nnz
    lower, upper = (classes.values_of(bound, slice(None), size) for bound in bounds_of(problem))
    starts = np.concatenate([by_columns.indptr[:-1], count + by_rows.indptr], dtype=np.int32)
    room = min(SOLVER.presolve_room * (2 * count + size), INDEX_LIMIT)
    other = np.empty(room, np.int32)
    entry = np.empty(room)
    other[:count] = by_columns.indices + width
    entry[:count] = by_columns.data
    other[count : 2 * count] = by_rows.indices
    entry[count : 2 * count] = by_rows.data
    is_linear = np.ones(width, bool)
    is_linear[classes.members.of_class[problem.hessian.indices]] = False
    least_cost = np.abs(problem.cost[problem.cost != 0]).min(initial=np.inf)
    is_tidy = by_rows.data.all() and not classes.has_copies
    tally = {"indices": len(problem.structure), "used": 2 * count, "largest_moved": SOLVER.cost_spread * least_cost}
    return Shrinking(
        lists=Lists(starts[:-1], starts[1:].copy(), starts[1:].copy(), other, entry, *np.zeros((2, size), np.int32)),
        pool=classes.pool,
        cost=classes.values_of(problem.cost, slice(problem.cost.size), width),
        is_linear=is_linear,
        is_pressed=np.zeros(size, bool),
        lower=lower,
        upper=upper,
        terms=np.zeros(size),
        scale=np.ones(size),
        node=plain(classes.node, np.int32),
        stage=plain(classes.stage, np.int32),
        level=classes.members.level,
        has_gone=np.zeros(size, bool),
        news=np.full(size, TO_VISIT if is_tidy else NEW_LIST, np.int8),
        reductions=new_records(Reduction, size + 1),
        tally=new_records(Tally, 1, **tally),
    )


@short_loops
@kernel
def _finish_rows(state: Shrinking) -> int:
    """Tidy the rows that stay, give each of their entries its own level, and return the number of all their copies."""
    lists = state.lists
    count = 0
    for row in range(state.cost.size, state.lower.size):
        if not state.has_gone[row]:
            tidy(state, row)
            for at in range(lists.first[row], lists.end[row]):
                level = max(state.level[row], state.level[lists.other[at]])
                lists.entry[at] = at_level(state.pool, lists.entry[at], level)
                count += state.pool.levels[level].copies
    return count


@short_loops
@kernel
def _number_columns(members: Members, columns: Int32s, start: Int64s, number: Int32s) -> None:
    """List the new numbers of the `columns` that stay, class by class from `start` on."""
    for at in range(columns.size):
        number[start[members.of_class[columns[at]]] + members.copy_of_node[members.node[columns[at]] + 1]] = at


@short_loops
@kernel
def _copy_rows(
    state: Shrinking, members: Members, rows: Int32s, start: Int64s, number: Int32s, part: Graph, entries: Floats
) -> None:
    """Copy the `rows` that stay into a CSR matrix."""
    lists, pool = state.lists, state.pool
    count = 0
    for place in range(rows.size):
        row = members.of_class[rows[place]]
        copy = members.copy_of_node[members.node[rows[place]] + 1] + 0
        scenarios = pool.first_scenario[pool.levels[state.level[row]].start + copy :]
        for at in range(lists.first[row], lists.end[row]):
            column = lists.other[at]
            # A column has one copy on the row's path, or several below it.
            first = last = copy
            if state.level[column] != state.level[row]:
                first = copy_with(pool, state.level[column], scenarios[0])
                last = copy_with(pool, state.level[column], scenarios[1] - 1)
            for other in range(first, last + 1):
                part.indices[count] = number[start[column] + other]
                entries[count] = of_copy(
                    pool, lists.entry[at], other if state.level[column] > state.level[row] else copy
                )
                count += 1
        part.indptr[place + 1] = count
