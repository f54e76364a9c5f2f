"""Cutting a problem into the master problems of nested Benders decomposition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from treekkt.model.problem import Problem
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.arrays import Array, Sparse, group
from treekkt.runtime.checks import as_integers
from treekkt.runtime.errors import InputError, TooLargeError

MOST_SUBPROBLEMS = 50_000


class Exit(NamedTuple):
    """With `probability`, the values of the columns `state` become the incoming state of subproblem `to`."""

    state: Array
    probability: float
    to: int


@dataclass(eq=False)
class Subproblem:
    """A linear program to minimize, whose first `states` columns are fixed to the incoming state.

    Subproblems are listed so that exits lead to later ones. `columns` and `rows` are the problem's numbers of
    its rows and of the other columns.
    """

    period: int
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


def _subproblem(problem: Problem, period: int, state: Array, columns: Array, rows: Array, mass: float) -> Subproblem:
    both, block = np.r_[state, columns], problem.matrix[rows]
    local = type(block)((block.data, _positions(both, block.indices), block.indptr), (rows.size, both.size))
    cost = np.r_[np.zeros(state.size), problem.cost[columns] * (-1 if problem.maximize else 1) / mass]
    bounds = problem.lower[both], problem.upper[both], problem.row_lower[rows], problem.row_upper[rows]
    return Subproblem(period, state.size, local, cost, *bounds, columns, rows)


def tree_subproblems(problem: Problem, period_starts: Sequence[int] | None) -> list[Subproblem]:
    """A subproblem for the first period, and one for each node that starts a later one; by default, if it branches."""
    tree = problem.tree
    widths = np.bincount(tree.stage)
    starts = (
        np.flatnonzero(np.diff(widths) > 0) + 1
        if period_starts is None
        else as_integers(period_starts, "period_starts")
    )
    if np.any((starts < 1) | (starts >= tree.num_stages)):
        raise InputError(f"period_starts must be stages from 1 to {tree.num_stages - 1}")
    owner, heads, periods = np.zeros(tree.num_nodes, int), [-1], [0]
    for stage in range(1, tree.num_stages):
        nodes = tree.nodes_at(stage)
        owner[nodes] = len(heads) + np.arange(nodes.size) if stage in starts else owner[tree.parent[nodes]]
        if stage in starts:
            heads, periods = heads + nodes.tolist(), periods + [periods[-1] + 1] * nodes.size
    _require_few(len(heads))
    column_owner = owner[problem.column_node]
    columns, rows = (
        np.split(members, start[1:-1])
        for members, start in (group(o, len(heads)) for o in (column_owner, owner[problem.row_node]))
    )
    above, mass = owner[tree.parent[heads]], np.append(np.maximum(tree.probability, 1e-12), 1.0)[heads]
    # A state holds every earlier column that the subproblem or one below it uses.
    states, wanted = [np.zeros(0, int)] * len(heads), [[problem.matrix[listed].indices] for listed in rows]
    for number in range(len(heads) - 1, 0, -1):
        used = np.unique(np.concatenate(wanted[number]))
        states[number] = used[column_owner[used] != number]
        wanted[above[number]].append(states[number])
    subproblems = [_subproblem(problem, periods[k], states[k], columns[k], rows[k], mass[k]) for k in range(len(heads))]
    for number in range(1, len(heads)):
        state = _positions(np.r_[states[above[number]], columns[above[number]]], states[number])
        subproblems[above[number]].exits.append(Exit(state, mass[number] / mass[above[number]], number))
    return subproblems


def recombining_subproblems(problem: RecombiningProblem) -> tuple[list[Subproblem], Problem]:
    """A subproblem for each subtree, and the first period as a problem."""
    periods = problem.tree.periods
    first = np.cumsum([0, *map(len, periods)])
    subproblems: list[Subproblem] = []
    following: list[Array] = []
    for period in range(len(periods) - 1, -1, -1):
        made, states = [], []
        for subtree in periods[period]:
            part = problem._subproblem(period, subtree)
            require_linear(part)
            inherited = int(np.count_nonzero(part.column_node == 0)) if period else 0
            states.append(np.unique(part.matrix.indices[part.matrix.indices < inherited]))
            subproblem = _subproblem(
                part, period, states[-1], np.arange(inherited, part.num_columns), np.arange(part.num_rows), 1.0
            )
            for leaf, successor in zip(subtree.tree.leaves, subtree.successor, strict=False):
                start = int(np.argmax(part.column_node == leaf + (period > 0))) - inherited + subproblem.states
                subproblem.exits.append(
                    Exit(start + following[successor], subtree.tree.probability[leaf], first[period + 1] + successor)
                )
            made.append(subproblem)
        subproblems, following = made + subproblems, states
    return subproblems, part


def without_sharing(subproblems: list[Subproblem]) -> list[Subproblem]:
    """A copy of each subproblem for every way of reaching it."""
    result = [subproblems[0]]
    for at, subproblem in enumerate(result):
        result[at] = replace(
            subproblem, exits=[way._replace(to=len(result) + step) for step, way in enumerate(subproblem.exits)]
        )
        result += [subproblems[way.to] for way in subproblem.exits]
        _require_few(len(result))
    return result


def _require_few(count: int) -> None:
    if count > MOST_SUBPROBLEMS:
        raise TooLargeError(
            f"Benders would need over {MOST_SUBPROBLEMS:,} master problems; cut at fewer stages with period_starts"
        )


def require_linear(problem: Problem) -> None:
    if problem.hessian.nnz or problem.smooth_costs or np.any(problem.row_node < 0):
        raise InputError("Benders decomposition needs a linear problem without global rows; use the method ipm")


def _positions(listed: Array, wanted: Array) -> Array:
    order = np.argsort(listed)
    return np.asarray(order[np.searchsorted(listed[order], wanted)])
