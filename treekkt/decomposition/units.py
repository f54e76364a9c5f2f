"""Units for the master problems, in which typical entries, bounds and costs are near 1, as HiGHS's tolerances assume.

All are powers of 2, so the data in them are exactly the user's.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from treekkt.decomposition.subproblems import Decomposition, Subproblem, joined
from treekkt.model.equivalent import build_equivalent
from treekkt.model.problem import Problem
from treekkt.runtime.arrays import Array, major_indices, offsets
from treekkt.solver_base.bounds import without_huge
from treekkt.solver_base.communicator import SharedIndices
from treekkt.solver_base.scaled import ScaledProblem
from treekkt.solver_base.scaling import scaling_factors

# A cost is taken for a penalty if it is so many times the one at this quantile.
_PENALTY, _LOW_QUANTILE = 1e5, 0.1
# If all entries are within this factor of 1, rows and columns keep their units. HiGHS scales those well enough, and in
# other units it breaks ties otherwise, which can double the passes.
_MODEST_ENTRY = 1e3


def in_balanced_units(problem: Problem, scaled: ScaledProblem) -> tuple[Problem, float, float]:
    """Return a scaled problem as a minimization, with the units of its values and of its costs."""
    width = scaled.width
    value_unit = _value_unit(scaled.lower, scaled.upper)
    cost_unit = _cost_unit(scaled.cost / scaled.weight[:width])
    lower = scaled.lower / value_unit
    upper = scaled.upper / value_unit
    balanced = Problem(
        problem.tree,
        scaled.kkt.matrix[width:, :width],
        problem.column_node,
        problem.row_node,
        cost=scaled.cost / cost_unit,
        lower=lower[:width],
        upper=upper[:width],
        row_lower=lower[width:],
        row_upper=upper[width:],
    )
    return balanced, value_unit, cost_unit


def balance_subproblems(parts: Decomposition, width: int) -> tuple[Array, float]:
    """Scale the subproblems in place. Return the units of the first period's `width` columns and of the objective."""
    subproblems = parts.subproblems
    for one in subproblems:  # In other units, a bound that counts as absent might not.
        one.lower[:], one.upper[:] = without_huge(one.lower, one.upper)
        one.row_lower[:], one.row_upper[:] = without_huge(one.row_lower, one.row_upper)
    columns, rows = _classes(parts)
    typical = build_equivalent(_typical_problem(subproblems, columns, rows))
    factor = np.ones(sum(typical.matrix.shape))
    entries = typical.matrix.data[typical.matrix.data > 0]
    if (np.maximum(entries, 1 / entries) > _MODEST_ENTRY).any():
        alone = SharedIndices(typical, None)
        factor = scaling_factors(sp.csr_array(typical.matrix), typical, factor, alone, trusts_units=False)
    column_unit, row_factor = np.split(factor, [typical.cost.size])
    for one, own_columns, own_rows in zip(subproblems, columns, rows, strict=True):
        _scale(one, column_unit[own_columns], row_factor[own_rows], 1.0)

    lower, upper = (np.r_[joined(subproblems, side), joined(subproblems, f"row_{side}")] for side in ("lower", "upper"))
    value_unit = _value_unit(lower, upper)
    objective_unit = value_unit * _cost_unit(joined(subproblems, "cost"))
    for one in subproblems:
        _scale(one, np.full(one.cost.size, value_unit), np.full(one.rows.size, 1 / value_unit), objective_unit)
    units = np.ones(width)
    for number in parts.branchings[0].subproblems:
        units[subproblems[number].columns] = value_unit * column_unit[columns[number]]
    return units, objective_unit


def _classes(parts: Decomposition) -> tuple[list[Array], list[Array]]:
    """Return for each subproblem the classes of its columns and of its rows. Those of one class share a unit.

    They are the same places in the subproblems of one master, and all columns that stand for the same state.
    """
    subproblems = parts.subproblems
    master_of = {number: master for master, numbers in enumerate(parts.masters) for number in numbers}
    shapes = np.array([subproblems[numbers[0]].matrix.shape for numbers in parts.masters])
    row_start, column_start = map(offsets, shapes.T)
    first = [column_start[master_of[number]] for number in range(len(subproblems))]

    def state_of(number: int) -> Array:
        return first[number] + np.arange(subproblems[number].states)

    states = [state_of(branching.subproblems[0]) for branching in parts.branchings]
    pairs = [(first[number] + way.state, states[way.to]) for number, one in enumerate(subproblems) for way in one.exits]
    for state, branching in zip(states, parts.branchings, strict=True):
        pairs += [(state, state_of(number)) for number in branching.subproblems]
    one, other = np.hstack(pairs)
    label = connected_components(sp.coo_array((np.ones(one.size), (one, other)), (column_start[-1],) * 2))[1]
    columns = [label[start : start + own.cost.size] for start, own in zip(first, subproblems, strict=True)]
    return columns, [row_start[master_of[number]] + np.arange(own.rows.size) for number, own in enumerate(subproblems)]


def _typical_problem(subproblems: list[Subproblem], columns: list[Array], rows: list[Array]) -> Problem:
    """Return a problem with a column or row for each class, and with the typical magnitudes of their data."""
    column, row = np.concatenate(columns), np.concatenate(rows)
    width, height = column.max(initial=0) + 1, row.max(initial=0) + 1
    places = zip(subproblems, columns, rows, strict=True)
    keys = [own_rows[major_indices(one.matrix)] * width + own[one.matrix.indices] for one, own, own_rows in places]
    cells, cell = np.unique(np.concatenate(keys), return_inverse=True)
    entries = _geometric_means(np.concatenate([one.matrix.data for one in subproblems]), cell, cells.size)
    return Problem.from_arrays(
        sp.csr_array((entries, np.divmod(cells, width)), (height, width)),
        cost=_geometric_means(joined(subproblems, "cost"), column, width),
        lower=-_geometric_means(joined(subproblems, "lower"), column, width),
        upper=_geometric_means(joined(subproblems, "upper"), column, width),
        row_lower=-_geometric_means(joined(subproblems, "row_lower"), row, height),
        row_upper=_geometric_means(joined(subproblems, "row_upper"), row, height),
    )


def _scale(subproblem: Subproblem, column_unit: Array, row_factor: Array, objective_unit: float) -> None:
    matrix = subproblem.matrix
    matrix.data = matrix.data * column_unit[matrix.indices] * row_factor[major_indices(matrix)]
    subproblem.cost = subproblem.cost * column_unit / objective_unit
    subproblem.lower = subproblem.lower / column_unit
    subproblem.upper = subproblem.upper / column_unit
    subproblem.row_lower = subproblem.row_lower * row_factor
    subproblem.row_upper = subproblem.row_upper * row_factor


def _geometric_means(values: Array, group: Array, count: int) -> Array:
    """Return the geometric mean of each group's magnitudes, zeros and infinities aside; 0 if it has no others."""
    counts = np.isfinite(values) & (values != 0)
    number = np.bincount(group[counts], minlength=count)
    total = np.bincount(group[counts], np.log2(np.abs(values[counts])), count)
    return np.exp2(total / np.maximum(number, 1)) * (number > 0)


def _value_unit(lower: Array, upper: Array) -> float:
    """Return the typical bound among those that force a value away from zero, if there are any."""
    forcing = np.r_[lower[lower > 0], upper[upper < 0]]
    return _typical(forcing if forcing.size else np.r_[lower, upper])


def _cost_unit(cost: Array) -> float:
    """Return the typical cost, penalties aside. Those may be the majority, and HiGHS would not see the others."""
    sizes = np.abs(cost[cost != 0])
    return _typical(sizes[sizes < _PENALTY * np.quantile(sizes, _LOW_QUANTILE, method="lower")]) if sizes.size else 1.0


def _typical(values: Array) -> float:
    """Return the power of 2 nearest to the median magnitude, zeros and infinities aside."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(2 ** np.round(np.median(np.log2(sizes)))) if sizes.size else 1.0
