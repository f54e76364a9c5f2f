"""Running one recursion step symbolically, which turns it into a straight program that skips zeros and unit entries.

Every step of Steinbach's tables is a symmetric elimination in a node's front: its own positions, then the ancestors'
columns that its subtree uses (the carried states), then the global rows. The methods differ in the order of the pivots.

SC  range rows; local equalities, each paired with a column (the projection); the other columns; the dynamic rows.
PH  range rows; all equalities, each paired with a column (its state); the other columns (the controls).
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from treekkt.factor.recursion.fronts import CONDITIONS, Front, Role
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import TooLargeError

# An instruction is (code, d, a, b) on registers: d -= a b, d += a b, d -= b, d += b, d *= a, swap d and b, d = 1 / d,
# and the last also with a test of d against a, for the sign and the condition that b names.
SUBTRACT_PRODUCT, ADD_PRODUCT, SUBTRACT, ADD, SCALE, SWAP, INVERT, PIVOT = range(8)
MOST_INSTRUCTIONS = 30_000_000
LARGEST_FRONT = 6000

# For the tables.
_S = Role.STATE
_L = Role.LOCAL
_D = Role.DYNAMIC
_C = Role.CARRIED
_G = Role.GLOBAL
# The step of Table 1 in "Hierarchical Sparsity" by the pivot's role and the roles of the entry that it changes.
_SC_STEPS = {
    _L: ({(_S, _S): 2, (_S, _D): 6, (_S, _C): 5, (_S, _G): 7}, 1),
    _S: ({(_S, _S): 8, (_S, _D): 9, (_S, _G): 10, (_D, _G): 11, (_D, _D): 12, (_G, _G): 13}, 18),
    _D: ({(_D, _D): 14, (_D, _G): 15, (_D, _C): 16, (_C, _G): 17, (_G, _G): 19}, 18),
    Role.RANGE: ({}, 0),
    _G: ({}, 20),
}
_PH_STEPS = {Role.RANGE: "ranges", _L: "projection", _D: "states", _S: "controls", _G: "global rows"}


@dataclass
class Program:
    """The instructions that factor a front and solve with it.

    `load[k]` is the register of the front's cell k. `slots` are those of the positions after the node's own.

    The factorization leaves the Schur complement on them in the registers `schur[:, 2]` (at slots `schur[:, :2]`), and
    the factors in `saved`. The solves read operand a from there, and d and b from a vector over the positions.
    """

    registers: int
    load: Array
    slots: Array
    factor: Array
    forward: Array
    backward: Array
    saved: Array
    schur: Array
    inbox: Array
    pivots: Array
    pattern: Array
    flops: int
    operations: dict[str, list[int]]


class Tracer:
    """A symbolic elimination of one front, which records its operations as a `Program`.

    `register[i, j]` holds entry (i, j) of the front, or -1 for a zero. `unit` is 1 or -1 for a constant.
    """

    def __init__(self, front: Front, unit: Array, received: Array, method: str, sparse: bool, budget: int) -> None:
        """Set up the registers.

        `unit` describes the front's cells; `received` lists the pairs of slots that its children add to.
        """
        self.front = front
        self.method = method
        self.sparse = sparse
        self.budget = budget
        self.own = own = front.index.shape[1]
        used = np.unique(np.r_[front.cells[:, 1], received.ravel()])
        self.slots = used[used < front.base] if sparse else _whole_blocks(front, used)
        size = own + self.slots.size
        if size > LARGEST_FRONT:
            raise TooLargeError(
                f"node {front.nodes[0]} has a front of {size:,} indices; the recursions take {LARGEST_FRONT:,}"
            )
        self.role = np.r_[
            front.role, np.where(self.slots < front.lineage()[-1].index.shape[1], Role.GLOBAL, Role.CARRIED)
        ]
        self.register = np.full((size, size), -1, np.int32)
        self.count = 0
        self.unit = np.zeros(0, np.int8)
        self.fresh = np.zeros(0, bool)
        self.load = self._entries(front.cells[:, 0], self._position(front.cells[:, 1]))
        self.unit[self.load] = unit if sparse else 0
        self.inbox = self._entries(*self._position(received).T)
        self.unit[self.inbox] = 0
        if not sparse:
            self._fill_blocks()
        self.fresh[:] = False
        self.alive = np.ones(size, bool)
        self.degree = (self.register >= 0).sum(axis=1)
        self.code: dict[str, list[Array]] = {
            name: [np.zeros((0, 4), np.int32)] for name in ("factor", "forward", "backward")
        }
        self.operations: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        self.pivots: list[int] = []
        self.pattern: list[Array] = [np.zeros((0, 2), int)]
        self.flops = 0
        self.phase = Role.STATE

    def trace(self) -> Program:
        self._singles(Role.RANGE, 1, "E > 0")
        for column, row in self.front.pairs:
            self._pair(column, row)
        self._singles(Role.STATE, -1, "A2*")
        self._singles(Role.DYNAMIC, 1, "A1.2")
        self._singles(Role.GLOBAL, 1, "A1.3")
        factor, forward = (np.concatenate(self.code[name]) for name in ("factor", "forward"))
        backward = np.concatenate(self.code["backward"][::-1])
        saved = np.unique(np.concatenate([code[_reads_factor(code), 2] for code in (forward, backward)]))
        for code in (forward, backward):
            code[:, 2] = np.where(_reads_factor(code), np.searchsorted(saved, code[:, 2]), 0)
        one, other = np.nonzero(np.tril(self.register[self.own :, self.own :] >= 0))
        schur = np.column_stack([self.slots[one], self.slots[other], self.register[self.own + one, self.own + other]])
        pivot_items = np.searchsorted(saved, self.register[self.pivots, self.pivots])
        pivots = np.column_stack([self.pivots, pivot_items]).astype(int)
        return Program(
            self.count,
            self.load,
            self.slots,
            factor,
            forward,
            backward,
            saved.astype(np.int32),
            schur,
            self.inbox,
            pivots,
            np.concatenate(self.pattern),
            self.flops,
            dict(self.operations),
        )

    def _position(self, slot: Array) -> Array:
        return np.where(slot >= self.front.base, slot - self.front.base, self.own + np.searchsorted(self.slots, slot))

    def _new(self, count: int) -> Array:
        """Return `count` new registers. Registers start as zero, so the first term put into one costs no addition."""
        if self.count + count > self.unit.size:
            self.unit = np.r_[self.unit, np.zeros(self.count + count, np.int8)]
            self.fresh = np.r_[self.fresh, np.zeros(self.count + count, bool)]
        self.count += count
        self.fresh[self.count - count : self.count] = True
        return np.arange(self.count - count, self.count, dtype=np.int32)

    def _entries(self, rows: Array, columns: Array) -> Array:
        """Return the registers of distinct entries, which are created if need be."""
        new = self.register[rows, columns] < 0
        self.register[rows[new], columns[new]] = self.register[columns[new], rows[new]] = self._new(int(new.sum()))
        return self.register[rows, columns]

    def _fill_blocks(self) -> None:
        role = self.role
        reaches = (self.register[:, self.role == Role.CARRIED] >= 0).any(axis=1)
        own = np.arange(role.size) < self.own
        full = np.outer(role != Role.CARRIED, role == Role.STATE) | np.outer(own & reaches, role == Role.CARRIED)
        self._entries(*np.nonzero(np.tril(full | full.T)))

    def _emit(
        self, program: str, target: Array, sign: int, a: Array, b: Array, roles: tuple[Array, Array] | None = None
    ) -> None:
        """``target += sign a b``. Only the factorization has constants among the `b`, and only it is counted."""
        target, a, b = np.broadcast_arrays(np.atleast_1d(target), a, b)
        if program == "factor":
            a, b = np.where(self.unit[b] != 0, b, a), np.where(self.unit[b] != 0, a, b)
        unit = self.unit[a]
        code = np.select(
            [sign * unit > 0, sign * unit < 0], [ADD, SUBTRACT], ADD_PRODUCT if sign > 0 else SUBTRACT_PRODUCT
        )
        self._append(program, code, target, a, b)
        if program == "factor":
            if roles is not None:
                self._tally(roles, ~self.fresh[target], unit == 0)
            self.unit[target] = np.where(self.fresh[target], sign * unit * self.unit[b], 0)
            self.fresh[target] = False

    def _append(self, program: str, *fields: Array | int) -> None:
        self.code[program].append(np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, fields))).astype(np.int32))
        self.budget -= len(self.code[program][-1])
        if self.budget < 0:
            raise TooLargeError(f"the blocks are too large for the recursions: over {MOST_INSTRUCTIONS:,} instructions")

    def _tally(self, positions: tuple[Array, Array], additions: Array, multiplications: Array) -> None:
        one, other = (np.broadcast_to(self.role[position], additions.shape) for position in positions)
        key = len(Role) * np.minimum(one, other) + np.maximum(one, other)
        counts = [np.bincount(key, done) for done in (additions, multiplications)]
        steps, default = _SC_STEPS[self.phase]
        for pair in np.flatnonzero(counts[0] + counts[1]).tolist():
            step = str(steps.get(divmod(pair, len(Role)), default)) if self.method == "sc" else _PH_STEPS[self.phase]  # type: ignore[arg-type]
            for operation in range(2):
                self.operations[step][operation] += int(counts[operation][pair])

    def _neighbours(self, position: int) -> Array:
        return np.flatnonzero((self.register[position] >= 0) & self.alive)

    def _subtract_outer(self, rows: Array, left: Array, columns: Array, right: Array) -> int:
        """Subtract an outer product on the lower triangle, and return the number of entries changed."""
        i, j = np.nonzero(rows[:, None] >= columns)
        self._emit("factor", self._entries(rows[i], columns[j]), -1, left[i], right[j], (rows[i], columns[j]))
        return int(i.size)

    def _times(self, positions: Array, pivot: int, entries: Array, inverse: Array) -> Array:
        result = self._new(entries.size)
        self._emit("factor", result, 1, entries, inverse, (positions, np.array(pivot)))
        return result

    def _singles(self, role: Role, sign: int, condition: str) -> None:
        """Eliminate all own positions of a role; with sparse blocks, by minimum degree."""
        waiting = np.flatnonzero((self.role == role)[: self.own] & self.alive[: self.own])
        self.phase = role
        reference = dict(zip(waiting.tolist(), self._new(waiting.size), strict=True))
        self._append("factor", ADD, np.array([*reference.values()], int), 0, self.register[waiting, waiting])
        while waiting.size:
            at = int(np.argmin(self.degree[waiting])) if self.sparse else 0
            pivot = int(waiting[at])
            waiting = np.delete(waiting, at)
            self.alive[pivot] = False
            rows = self._neighbours(pivot)
            inverse = self.register[pivot, pivot]
            self._append("factor", PIVOT, inverse, reference[pivot], sign * (1 + list(CONDITIONS).index(condition)))
            self._tally((np.array(pivot),) * 2, np.array([False]), np.array([True]))
            column = self.register[rows, pivot]
            multipliers = self._times(rows, pivot, column, inverse)
            self._subtract_outer(rows, multipliers, rows, column)
            self._emit("forward", rows, -1, multipliers, np.array(pivot))
            self._append("forward", SCALE, pivot, inverse, 0)
            self._emit("backward", np.array(pivot), -1, multipliers, rows)
            self._record(rows, [(rows, pivot)], [pivot], rows.size**2)

    def _pair(self, x: int, r: int) -> None:
        """Eliminate the pivot [[h, f], [f, 0]] with columns a and b: ``K -= w a' + t w'`` where w = b / f and t = a - h
        w.
        """
        self.phase = Role(self.role[r])
        self.alive[[x, r]] = False
        in_a = self._neighbours(x)
        in_w = self._neighbours(r)
        h = self.register[x, x]
        inverse = self.register[x, r]
        a = self.register[in_a, x]
        if not self.unit[inverse]:
            self._append("factor", INVERT, inverse, 0, 0)
            self._tally((np.array(x), np.array(r)), np.array([False]), np.array([True]))
        w = self._times(in_w, r, self.register[in_w, r], inverse)
        in_t = np.union1d(in_a, in_w)
        t = self.register[in_t, x]
        changed = np.isin(in_t, in_w)
        both = changed & np.isin(in_t, in_a)
        t[changed] = self._new(in_w.size)
        self._append("factor", ADD, t[both], 0, self.register[in_t[both], x])
        self.fresh[t[both]] = False
        self._emit("factor", t[changed], -1, w, h, (in_w, np.array(x)))
        products = self._subtract_outer(in_w, w, in_a, a) + self._subtract_outer(in_t, t, in_w, w)
        self._emit("forward", in_w, -1, w, np.array(x))
        self._append("forward", SCALE, r, inverse, 0)
        self._emit("forward", np.r_[in_t, x], -1, np.r_[t, h], np.array(r))
        self._append("backward", np.array([SCALE, SWAP]), x, np.array([inverse, 0]), r)
        self._emit("backward", np.repeat([r, x], [w.size, t.size]), -1, np.r_[w, t], np.r_[in_w, in_t])
        self._record(in_t, [(np.r_[r, in_w], x), (in_t, r)], [x, r], 2 * products)

    def _record(self, touched: Array, columns: list[tuple[Array, int]], pivots: list[int], flops: int) -> None:
        self.pattern += [np.column_stack([rows, np.full(rows.size, column)]) for rows, column in columns]
        self.pivots += pivots
        self.flops += flops
        self.degree[touched] = ((self.register[touched] >= 0) & self.alive).sum(axis=1)


def _reads_factor(code: Array) -> Array:
    return np.isin(code[:, 0], (SUBTRACT_PRODUCT, ADD_PRODUCT, SCALE))


def _whole_blocks(front: Front, used: Array) -> Array:
    """Return all columns of each ancestor that is used at all, and all global rows."""
    blocks = [
        above.base + np.flatnonzero(np.isin(above.role, (Role.STATE, Role.GLOBAL))) for above in front.lineage()[:0:-1]
    ]
    return np.concatenate(
        [used[:0], *(block for at, block in enumerate(blocks) if at == 0 or np.isin(block, used).any())]
    )
