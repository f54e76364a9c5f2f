"""The numeric side of the block recursions: a traced program per front, run from the leaves to the root."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from treekkt.factor.backend import Outcome
from treekkt.factor.backward_error import RowErrors, row_errors
from treekkt.factor.entries import Source
from treekkt.factor.recursion.fronts import CONDITIONS, FIXED, Front, FrontBuilder, violation
from treekkt.factor.recursion.kernels import FrontFactors, FrontInputs, FrontOutputs, factor_front, substitute
from treekkt.factor.recursion.trace import MOST_INSTRUCTIONS, Program, Tracer
from treekkt.model.structure import Kind, Structure
from treekkt.runtime.arrays import Array, major_indices, max_norm
from treekkt.runtime.kernel_types import LANES, aligned_zeros
from treekkt.runtime.memory import require_memory
from treekkt.runtime.vectors import batches_for

# A pivot that has lost all but this share of its diagonal entry counts as zero.
_CANCELLED = 1e-13


@dataclass
class _Step:
    """A front with its program and its storage.

    The registers `schur` are added to `items` of `outbox`, which is the parent's `received`.
    """

    front: Front
    program: Program
    place: Array
    index: Array
    received: Array
    factors: Array
    schur: Array
    items: Array
    outbox: Array


class Recursion:
    """The numbers of a block recursion, with a traced program for each front.

    Given `equality`, it serves an interior-point method: those rows may carry a small regularization, which SC keeps
    (in place of projecting) and PH drops, and a failed pivot is counted rather than raised.
    """

    def __init__(self, source: Source, structure: Structure, method: str, sparse: bool, equality: Array | None) -> None:
        self.source = source
        self.structure = structure
        self.method = method
        self.sparse = sparse
        self.given_equality = equality
        self.strict = equality is None
        self.steps: list[_Step] = []
        graph = source.graph
        self.values = np.zeros(graph.indices.size + graph.size + 1)
        self.matrix = sp.csc_array((self.values[: graph.indices.size], graph.indices, graph.indptr), (graph.size,) * 2)
        self.matrix.data = self.values[: graph.indices.size]
        self.diagonal = self.values[graph.indices.size : -1]
        is_row = structure.kind != Kind.COLUMN
        columns = major_indices(self.matrix)
        self._on_diagonal = np.flatnonzero(columns == graph.indices)
        self._is_row = is_row
        self._constraints = np.flatnonzero(is_row[columns] & (columns != graph.indices))
        self._analysed = np.zeros(0)
        self._equality = is_row[:0]
        self._off_norm = 0.0

    def factor(self, data: Array, diagonal_only: bool) -> Outcome:
        asymmetric = changed = False
        if diagonal_only:
            self.diagonal[:] = data
        else:
            place, mirror = self.source.place, self.source.mirror
            self.matrix.data[:] = data if place is None else data[place]
            asymmetric = mirror is not None and not np.array_equal(data, data[mirror])
            self.diagonal[:] = 0
            self.diagonal[self.matrix.indices[self._on_diagonal]] = self.matrix.data[self._on_diagonal]
            self.matrix.data[self._on_diagonal] = 0
            self._off_norm = max_norm(self.matrix.data)
            changed = not np.array_equal(self.values[self._constraints], self._analysed)
        norm = float(np.max([self._off_norm, max_norm(self.diagonal)]))
        if not np.isfinite(norm):
            return Outcome(0, True, norm)
        equality = self._is_row & (self.diagonal == 0) if self.given_equality is None else self.given_equality
        # The pivots of the projection and the unit entries depend on the constraints' values.
        if changed or not self.steps or not np.array_equal(equality, self._equality):
            self._analyse(equality)
        if self.method == "ph" and not self.strict and equality.any():
            # An equality may have only fixed columns to pair with. Without its own regularization, their diagonal is
            # all that keeps its multiplier in bounds.
            self.diagonal[self.diagonal < -FIXED] = -1 / max(self.diagonal[equality].min(), 1 / FIXED)
        return Outcome(self._eliminate(norm), False, norm, asymmetric)

    def _analyse(self, equality: Array) -> None:
        self.steps = []
        project = self.strict or self.method == "ph"
        fronts = FrontBuilder(self.matrix, self.values, self.structure, equality, self.method, project).build()
        children: dict[int, list[_Step]] = defaultdict(list)
        steps = []
        budget = MOST_INSTRUCTIONS
        for front in reversed(fronts):
            below = children[id(front)]
            pairs = [step.program.schur[:, :2] for step in below]
            received, item = np.unique(np.concatenate([np.zeros((0, 2), int), *pairs]), axis=0, return_inverse=True)
            tracer = Tracer(front, self._units(front), received, self.method, self.sparse, budget)
            step = _prepare(front, tracer.trace())
            budget = tracer.budget
            for child, items in zip(below, np.split(item.ravel(), np.cumsum([len(p) for p in pairs])), strict=False):
                child.items = items.astype(np.int64)
                child.outbox = step.received
            children[id(front.parent)].append(step)
            steps.append(step)
        self._work = aligned_zeros(LANES * max(max(s.program.registers, s.index.shape[1]) for s in steps))
        self.steps = steps
        self._analysed = self.values[self._constraints]
        self._equality = equality

    def _units(self, front: Front) -> Array:
        """Return 1 or -1 for the constraint entries that have this value at every node."""
        first = self.values[front.place[0]]
        in_row = self._is_row[front.index[0]][front.cells[:, 0]] & (np.arange(first.size) >= front.index.shape[1])
        contenders = np.flatnonzero(in_row & (np.abs(first) == 1))
        unit = np.zeros(first.size, np.int8)
        constant = contenders[(self.values[front.place[:, contenders]] == first[contenders]).all(axis=0)]
        unit[constant] = first[constant]
        return unit

    def _eliminate(self, norm: float) -> int:
        for step in self.steps:
            step.received.fill(0)
        for step in self.steps:
            front, program = step.front, step.program
            inputs = FrontInputs(self.values, step.place, program.load, step.received, program.inbox)
            outputs = FrontOutputs(
                program.saved, step.factors, step.schur, step.items, front.above, step.outbox, step.outbox.shape[1]
            )
            work = self._work[: LANES * program.registers]
            failure = factor_front(program.factor, _CANCELLED if self.strict else 0.0, inputs, outputs, work)
            if failure >= 0:
                if self.strict:
                    condition, node = divmod(failure, front.nodes.size)
                    raise violation(list(CONDITIONS)[condition], int(front.nodes[node]))
                return 1
        # A global row that depends on the others leaves a pivot of pure rounding, which may have the right sign.
        top = self.steps[-1]
        rows = top.front.index[0, top.program.pivots[:, 0]]
        if self.strict and rows.size:
            largest = abs(self.matrix[:, rows]).max(axis=0).toarray().ravel()
            if np.any(top.factors[0, top.program.pivots[:, 1], 0] * _CANCELLED * largest**2 > norm):
                raise violation("A1.3", -1)
        return 0

    def solve(self, right: Array, out: Array) -> None:
        out[:] = right
        for forwards, steps in ((True, self.steps), (False, self.steps[::-1])):
            for step in steps:
                code = step.program.forward if forwards else step.program.backward
                nodes, own = step.front.index.shape
                factors = FrontFactors(step.factors, step.index, own, nodes)
                substitute(code, forwards, factors, out, self._work)

    def residual(self, x: Array, right: Array, out: Array, terms: Array) -> RowErrors:
        out[:] = right - self.matrix.T @ x - self.diagonal * x
        terms[:] = np.abs(right) + abs(self.matrix).T @ np.abs(x) + np.abs(self.diagonal * x)
        return row_errors(out, terms, x, right)

    def matrix_entries(self) -> tuple[Array, Array, Array]:
        rows, columns = self.matrix.indices, major_indices(self.matrix)
        is_below = rows > columns
        every = np.arange(self.diagonal.size)
        values = np.r_[self.matrix.data[is_below], self.diagonal]
        return np.r_[rows[is_below], every], np.r_[columns[is_below], every], values

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the state, with the views that a pickle has turned into copies."""
        vars(self).update(state)
        self.matrix.data, self.diagonal = np.split(self.values[:-1], [self.matrix.nnz])


def _prepare(front: Front, program: Program) -> _Step:
    nodes = front.nodes.size
    batches = batches_for(nodes)
    require_memory("the factors of the recursion", 8 * LANES * batches * (program.saved.size + program.inbox.size))
    columns = []
    row = np.arange(nodes)
    below = front
    for above in front.lineage()[1:]:
        if program.slots.size == 0:
            break
        row = below.above[row]
        below = above
        slots = program.slots[(program.slots >= above.base) & (program.slots < above.base + above.index.shape[1])]
        columns.append(above.index[row[:, None], slots - above.base])
    factors = aligned_zeros(batches * program.saved.size * LANES).reshape(batches, program.saved.size, LANES)
    index = _by_lanes(np.column_stack([front.index, *columns[::-1]]))
    received = np.zeros((nodes, program.inbox.size))
    return _Step(
        front,
        program,
        _by_lanes(front.place),
        index,
        received,
        factors,
        program.schur[:, 2].astype(np.int32),
        np.zeros(0, np.int64),
        np.zeros((front.above.max() + 1, 0)),
    )


def _by_lanes(table: Array) -> Array:
    """Return a table with a row per node in the shape (batches, items, LANES). The last batch repeats its last node."""
    nodes, items = table.shape
    rows = np.minimum(np.arange(batches_for(nodes) * LANES), nodes - 1)
    return np.ascontiguousarray(table[rows].reshape(batches_for(nodes), LANES, items).transpose(0, 2, 1), np.int32)
