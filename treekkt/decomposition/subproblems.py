"""Cutting a problem into the master problems of nested Benders decomposition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from treekkt.model.problem import Problem
from treekkt.model.recombining import RecombiningProblem, period_problem
from treekkt.model.recombining_tree import Subtree
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, group, offsets
from treekkt.runtime.checks import as_integers
from treekkt.runtime.errors import InputError, TooLargeError

MOST_SUBPROBLEMS = 50_000
# A node that never comes about must still be feasible.
_LEAST_PROBABILITY = 1e-12


class Exit(NamedTuple):
    """The way from a subproblem to a later one.

    With `probability`, the values of the columns `state` become the incoming state of the branching `to`.
    """

    state: Array
    probability: float
    to: int


@dataclass(eq=False)
class Subproblem:
    """A linear program to minimize, whose first `states` columns are fixed to the incoming state.

    `columns` and `rows` are the problem's numbers of its other columns and of its rows.
    """

    states: int
    matrix: Sparse
    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    columns: Array
    rows: Array
    exits: list[Exit] = field(default_factory=list)


class Branching(NamedTuple):
    """What follows a state: one of these subproblems, given by their rising numbers."""

    period: int
    subproblems: Array
    probabilities: Array


class Decomposition(NamedTuple):
    """A problem, cut into subproblems.

    The first branching is the start, and exits lead to later ones of the next period.

    Each of the `masters` lists subproblems of one shape and with the same exits.
    """

    subproblems: list[Subproblem]
    branchings: list[Branching]
    masters: list[list[int]]


def joined(subproblems: Sequence[Subproblem], name: str) -> Array:
    """Return the vectors of this name, one subproblem after another."""
    return np.concatenate([getattr(one, name) for one in subproblems])


def _subproblem(problem: Problem, state: Array, columns: Array, rows: Array, mass: float) -> Subproblem:
    both = np.concatenate([state, columns])
    block = problem.matrix[rows]
    local = type(block)((block.data, _positions(both, block.indices), block.indptr), (rows.size, both.size))
    cost = np.concatenate([np.zeros(state.size), problem.cost[columns] * (-1 if problem.maximize else 1) / mass])
    bounds = problem.lower[both], problem.upper[both], problem.row_lower[rows], problem.row_upper[rows]
    return Subproblem(state.size, local, cost, *bounds, columns, rows)


def _members(owner: Array, count: int) -> list[Array]:
    members, start = group(owner, count)
    return np.split(members, start[1:-1])


def tree_subproblems(problem: Problem, period_starts: Sequence[int] | None) -> Decomposition:
    """Return a subproblem for the first period, and one for each node that starts a later one; by default, if it
    branches.
    """
    tree = problem.tree
    widths = np.bincount(tree.stage)
    starts = (
        np.flatnonzero(np.diff(widths) > 0) + 1
        if period_starts is None
        else as_integers(period_starts, "period_starts")
    )
    if np.any((starts < 1) | (starts >= tree.num_stages)):
        raise InputError(f"period_starts must be stages from 1 to {tree.num_stages - 1}")
    owner = np.zeros(tree.num_nodes, int)
    heads = [-1]
    periods = [0]
    for stage in range(1, tree.num_stages):
        nodes = tree.nodes_at(stage)
        owner[nodes] = len(heads) + np.arange(nodes.size) if stage in starts else owner[tree.parent[nodes]]
        if stage in starts:
            heads = heads + nodes.tolist()
            periods = periods + [periods[-1] + 1] * nodes.size
    _require_few(len(heads))
    column_owner = owner[problem.column_node]
    columns = _members(column_owner, len(heads))
    rows = _members(owner[problem.row_node], len(heads))
    above = owner[tree.parent[heads]]
    mass = np.append(np.maximum(tree.probability, _LEAST_PROBABILITY), 1.0)[heads]
    # A state holds every earlier column that the subproblem or one below it uses.
    states = [np.zeros(0, int)] * len(heads)
    wanted = [[problem.matrix[listed].indices] for listed in rows]
    for number in range(len(heads) - 1, 0, -1):
        used = np.unique(np.concatenate(wanted[number]))
        states[number] = used[column_owner[used] != number]
        wanted[above[number]].append(states[number])
    subproblems = [_subproblem(problem, states[k], columns[k], rows[k], mass[k]) for k in range(len(heads))]
    for number in range(1, len(heads)):
        state = _positions(np.r_[states[above[number]], columns[above[number]]], states[number])
        subproblems[above[number]].exits.append(Exit(state, mass[number] / mass[above[number]], number))
    branchings = [Branching(period, np.array([number]), np.ones(1)) for number, period in enumerate(periods)]
    return Decomposition(subproblems, branchings, [[number] for number in range(len(heads))])


def recombining_subproblems(problem: RecombiningProblem) -> tuple[Decomposition, Problem]:
    """Return a branching for each subtree, and a subproblem for each of its roots.

    Also the first period as a problem.
    """
    periods = problem.tree.periods
    first = offsets([len(subtrees) for subtrees in periods])
    parts = Decomposition([], [], [])
    following = np.zeros(0, int)  # The columns of a leaf that the next period uses.
    for period in range(len(periods) - 1, -1, -1):
        forest, roots_of = _forest(periods[period], shares_roots=period > 0)
        part = period_problem(problem, period, forest)
        tree = forest.tree
        require_linear(part)
        roots = tree.nodes_at(0)
        root = np.empty(tree.num_nodes + 1, int)
        root[roots] = np.arange(roots.size)
        root[-1] = roots.size
        for nodes in map(tree.nodes_at, range(1, tree.num_stages)):
            root[nodes] = root[tree.parent[nodes]]
        column_node, row_node = (nodes - (period > 0) for nodes in (part.column_node, part.row_node))
        columns, rows = (_members(root[nodes], roots.size + 1) for nodes in (column_node, row_node))
        state = np.unique(part.matrix.indices[column_node[part.matrix.indices] < 0])
        mass = np.maximum(tree.probability, _LEAST_PROBABILITY)
        made = [_subproblem(part, state, columns[at], rows[at], mass[node]) for at, node in enumerate(roots)]
        for leaf, successor in zip(tree.leaves, forest.successor, strict=False):
            own = made[root[leaf]]
            chance = mass[leaf] / mass[roots[root[leaf]]]
            start = own.states + int(np.argmax(column_node[own.columns] == leaf))
            own.exits.append(Exit(start + following, chance, first[period + 1] + successor))

        # A larger subproblem keeps its own programs, as another's basis would be a poor start for it.
        master = forest.successor if tree.num_stages == 1 else np.arange(roots.size)
        base = len(parts.subproblems)
        master = np.unique(master, return_inverse=True)[1]
        groups = _members(master, master.max() + 1) if master.size else [np.arange(roots.size)]
        parts.masters.extend((base + members).tolist() for members in groups)
        parts.subproblems.extend(made)
        for subtree, numbers in zip(periods[period][::-1], roots_of[::-1], strict=True):
            distinct, place = np.unique(numbers, return_inverse=True)
            chances = np.bincount(place, subtree.tree.probability[subtree.tree.nodes_at(0)])
            parts.branchings.append(Branching(period, base + distinct, np.maximum(chances, _LEAST_PROBABILITY)))
        following = state
    parts.branchings.reverse()
    return parts, part


def _forest(subtrees: Sequence[Subtree], shares_roots: bool) -> tuple[Subtree, list[Array]]:
    """Return the subtrees side by side, and the numbers of the roots of each.

    Single nodes that are equal stand once.
    """
    trees = [one.tree for one in subtrees]
    start = offsets([one.tree.num_nodes for one in subtrees])
    values = np.vstack([one.values for one in subtrees])
    successor = np.concatenate([one.successor for one in subtrees])
    root_start = offsets([tree.nodes_at(0).size for tree in trees])
    if shares_roots and trees[0].num_stages == 1:
        both = np.column_stack([values, successor]) if successor.size else values
        _, kept, number = np.unique(both, return_index=True, return_inverse=True, axis=0)
        forest = Subtree(ScenarioTree(np.full(kept.size, -1)), values[kept], successor[kept[: successor.size]])
        return forest, np.split(number.ravel(), root_start[1:-1])
    parent = np.concatenate([np.where(tree.parent < 0, -1, tree.parent + start[at]) for at, tree in enumerate(trees)])
    tree = ScenarioTree(parent, np.concatenate([tree.probability for tree in trees]) / len(trees))
    return Subtree(tree, values, successor), np.split(np.arange(root_start[-1]), root_start[1:-1])


def without_sharing(shared: Decomposition) -> Decomposition:
    """Return a copy of each branching and its subproblems for every way of reaching it."""
    subproblems = list[Subproblem]()
    branchings = shared.branchings[:1]
    for at, branching in enumerate(branchings):
        branchings[at] = branching._replace(subproblems=len(subproblems) + np.arange(branching.subproblems.size))
        for original in (shared.subproblems[number] for number in branching.subproblems):
            exits = [way._replace(to=len(branchings) + step) for step, way in enumerate(original.exits)]
            subproblems.append(replace(original, exits=exits))
            branchings += [shared.branchings[way.to] for way in original.exits]
        _require_few(max(len(branchings), len(subproblems)))
    return Decomposition(subproblems, branchings, [[number] for number in range(len(subproblems))])


def _require_few(count: int) -> None:
    if count > MOST_SUBPROBLEMS:
        raise TooLargeError(
            f"Benders would need over {MOST_SUBPROBLEMS:,} master problems; cut at fewer stages with period_starts"
        )


def require_linear(problem: Problem) -> None:
    if problem.hessian.nnz or problem.smooth_costs or np.any(problem.row_node < 0):
        raise InputError("Benders decomposition needs a linear problem without global rows; use the method ipm")


def _positions(listed: Array, wanted: Array) -> Array:
    order = np.argsort(listed, kind="stable")
    return np.asarray(order[np.searchsorted(listed[order], wanted)])
