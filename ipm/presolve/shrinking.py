"""A problem after the reductions that add no entries, and the way back to its values and multipliers."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from treekkt.graph.adjacency import Graph
from treekkt.ipm.presolve.reductions import (
    BOUNDING,
    CONFLICT,
    FORCING,
    LOWER,
    PARALLEL,
    PRESENT,
    SLACK,
    UPPER,
    Reduction,
    Shrinking,
    Tally,
    shrink,
)
from treekkt.model.equivalent import Equivalent
from treekkt.model.kkt import assemble_kkt
from treekkt.model.names import positional_codes
from treekkt.model.structure import part_of
from treekkt.runtime.arrays import Array, Sparse, plain
from treekkt.runtime.kernel_types import Floats, Int32s, Int64s, new_records
from treekkt.runtime.kernels import kernel, routine
from treekkt.solving.control import SOLVER
from treekkt.solving.judge import bounds_of
from treekkt.solving.scaled import row_product

_SLACK_ROUNDING = SOLVER.rounding / 2


class Shrunk:
    """With a tree, an index goes only if its copies in all other nodes of the stage go too, so that they stay alike.

    If two bounds conflict, `conflict` has the multipliers of the rows that show it, and nothing else is of use.
    """

    def __init__(self, original: Equivalent) -> None:
        self.original, self.width, structure = original, original.cost.size, original.structure
        matrix, must_stay = assemble_kkt(original, 0, 0).matrix, np.zeros(len(structure), bool)
        self.conflict: Array | None = None
        for _ in range(SOLVER.alike_tries):
            self._state = _unreduced(original, matrix, must_stay)
            if not shrink(self._state, np.zeros(1 << (2 * original.row_lower.size + 1).bit_length(), np.int64)):
                self.conflict = self._undone(np.zeros(must_stay.size), with_costs=False)[self.width :]
                break
            is_kept = self._state.removed_at == PRESENT
            if structure.tree.num_nodes == 1 or is_kept.all():
                break
            code = structure.names.code if structure.aligned else positional_codes(structure.tree, structure.node)[0]
            is_class_kept = np.bincount(code, is_kept)[code] > 0
            if np.array_equal(is_class_kept, is_kept):
                break
            must_stay |= is_class_kept & (np.bincount(code, ~is_kept)[code] > 0)
        self._kept = np.flatnonzero(self._state.removed_at == PRESENT)
        self.removed = must_stay.size - self._kept.size

    @cached_property
    def reduced(self) -> Equivalent:
        original, state, width = self.original, self._state, self.width
        columns, rows = np.split(self._kept, [self._kept.searchsorted(width)])
        number = np.full(state.lower.size, -1, np.int32)
        number[columns] = np.arange(columns.size)
        fixed = np.where(number[:width] < 0, self._removed_values, 0.0)
        cost, constant = state.cost, state.cost @ fixed + state.tally["constant"][0]
        hessian = sp.csr_array((columns.size,) * 2)
        if original.hessian.nnz:
            pull = original.hessian @ fixed
            cost, constant, hessian = cost + pull, constant + pull @ fixed / 2, original.hessian[columns][:, columns]
        return replace(
            original,
            matrix=_submatrix(state, rows, number, columns.size),
            hessian=hessian,
            cost=cost[columns],
            lower=state.lower[columns],
            upper=state.upper[columns],
            row_lower=state.lower[rows],
            row_upper=state.upper[rows],
            offset=original.offset + float(constant),
            structure=part_of(original.structure, self._kept),
        )

    @cached_property
    def _removed_values(self) -> Array:
        """Of the columns that have been fixed; 0 for the others."""
        lower, upper = self._state.lower[: self.width], self._state.upper[: self.width]
        return np.where(lower == upper, lower, 0.0)

    def restored(self, x: Array, y: Array, with_costs: bool = True) -> tuple[Array, Array]:
        pair = self._state.moved_cost * with_costs
        pair[: self.width] = self._removed_values * with_costs
        pair[self._kept[: x.size]] = x * with_costs
        pair[self._kept[x.size :]] += y
        pair = self._undone(pair, with_costs)
        return pair[: self.width], pair[self.width :]

    def projected(self, x: Array, y: Array) -> tuple[Array, Array]:
        state, columns = self._state, self._kept.searchsorted(self.width)
        pair, steps = np.concatenate([x, y]) - state.moved_cost, state.reductions[: state.tally["reductions"][0]]
        merged = steps[steps["operation"] == PARALLEL]
        np.add.at(pair, merged["other"], merged["entry"] * pair[merged["row"]])
        return pair[self._kept[:columns]], pair[self._kept[columns:]]

    def _undone(self, pair: Array, with_costs: bool) -> Array:
        _undo(self._state, plain(self.original.cost, float) if with_costs else np.empty(0), pair)
        return pair


def _unreduced(problem: Equivalent, matrix: Sparse, must_stay: Array) -> Shrinking:
    size, (lower, upper) = must_stay.size, bounds_of(problem)
    return Shrinking(
        pattern=Graph(matrix.indptr, matrix.indices),
        entries=matrix.data,
        largest_entry=np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1]),  # Each has a stored diagonal.
        cost=np.array(problem.cost, float),
        lower=lower,
        upper=upper,
        terms=np.zeros(size),
        moved_cost=np.zeros(size),
        largest_moved=SOLVER.cost_spread * float(np.abs(problem.cost[problem.cost != 0]).min(initial=np.inf)),
        node=plain(problem.structure.node, np.int32),
        must_stay=must_stay,
        removed_at=np.full(size, PRESENT, np.int32),
        news=np.ones(size, np.int8),
        reductions=new_records(Reduction, size + 1),
        tally=new_records(Tally, 1),
    )


def _submatrix(state: Shrinking, rows: Array, number: Array, width: int) -> Sparse:
    room = state.entries.size // 2 + 1
    part, values = Graph(np.zeros(rows.size + 1, np.int32), np.empty(room, np.int32)), np.empty(room)
    _copy_rows(state.pattern, state.entries, rows, number, part, values)
    return sp.csr_array((values[: part.indptr[-1]], part.indices[: part.indptr[-1]], part.indptr), (rows.size, width))


@kernel
def _copy_rows(pattern: Graph, entries: Floats, rows: Int64s, number: Int32s, part: Graph, values: Floats) -> None:
    """`number` is the new number of each column that stays, and else -1."""
    count = 0
    for row in range(rows.size):
        for at in range(pattern.indptr[rows[row]], pattern.indptr[rows[row] + 1]):
            part.indices[count], values[count] = number[pattern.indices[at]], entries[at]
            count += part.indices[count] >= 0
        part.indptr[row + 1] = count


@routine
def _reduced_cost(state: Shrinking, cost: Floats, pair: Floats, column: int) -> float:
    return (cost[column] if cost.size else 0.0) - row_product(state.pattern, state.entries, pair, column)[0]


@kernel
def _undo(state: Shrinking, cost: Floats, pair: Floats) -> None:
    """Complete x and y in `pair`. Without a `cost`, y is a proof of infeasibility, and x stays zero.

    A reduced cost is the same in all the problems in between. So where it presses on a bound that came from a row, that
    row takes it over as its multiplier.
    """
    (indptr, indices), entries, count = state.pattern, state.entries, state.tally[0].reductions
    for number in range(count - 1 if cost.size else -1, -1, -1):
        step = state.reductions[number]
        if step.operation == SLACK:
            rest, terms = step.value, 0.0
            for at in range(indptr[step.row], indptr[step.row + 1]):
                if state.removed_at[indices[at]] > number and indices[at] != step.other:
                    rest, terms = rest - entries[at] * pair[indices[at]], terms + abs(entries[at] * pair[indices[at]])
            # What rounding leaves beside a bound would count in the gap, and a slack may have a large cost.
            value, rounding = rest / step.entry, _SLACK_ROUNDING * terms / abs(step.entry)
            lower, upper = state.lower[step.other], state.upper[step.other]
            pair[step.other] = lower if value < lower + rounding else upper if value > upper - rounding else value

    for number in range(count - 1, -1, -1):
        step = state.reductions[number]
        sign = 1.0 if step.sides & LOWER else -1.0
        if step.operation == CONFLICT:
            pair[step.row] = sign if step.other < 0 else sign / step.entry
            if step.other >= state.cost.size:
                pair[step.other] = -sign
        elif step.operation == FORCING:  # The least multiplier that turns all reduced costs towards their bounds.
            size = 0.0
            for at in range(indptr[step.row], indptr[step.row + 1] - 1):
                if state.removed_at[indices[at]] > number and entries[at] != 0:
                    size = max(size, sign * _reduced_cost(state, cost, pair, indices[at]) / entries[at])
            pair[step.row] += sign * size
        elif step.operation != SLACK:
            force = pair[step.other] - (step.value if cost.size else 0.0)
            if step.operation == BOUNDING:
                force = _reduced_cost(state, cost, pair, step.other)
            if step.sides & (LOWER if force > 0 else UPPER):
                pair[step.row] += force / step.entry
                pair[step.other] -= force if step.operation == PARALLEL else 0.0
