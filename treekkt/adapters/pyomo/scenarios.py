"""The compact problem of mpi-sppy's scenario models. Importing this file needs Pyomo."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.environ import Var, value

from treekkt.adapters.pyomo.model import PyomoArrays
from treekkt.formats.unrolling import PROBABILITY_WARNING
from treekkt.model.placing import tree_of_paths
from treekkt.model.problem import RELAXED, Problem
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, major_indices, offsets, ranges
from treekkt.runtime.errors import InputError, warn


class _Scenario(NamedTuple):
    """One scenario's model. Its first columns are nonanticipative, and `shared` counts those of each of its `nodes`.

    Where a column `is_placeholder`, the scenario has a surrogate, and so takes no part in that decision.
    """

    name: str
    nodes: list[str]
    shared: list[int]
    probability: float | None
    problem: Problem
    integer: str | None
    is_placeholder: Array


def compact_problem(models: Iterable[tuple[str, Any]]) -> Problem:
    """Return the scenarios' models as one problem.

    The models are read one by one, so that only one need be in memory.
    """
    scenarios = [_read(name, model) for name, model in models]
    _require_consistent(scenarios)
    if integer := next((one.integer for one in scenarios if one.integer), None):
        warn(f"{integer}: {RELAXED}")
    # A scenario may be called like a node, so its leaf is marked as such.
    shape, leaves = tree_of_paths([*one.nodes[1:], ("leaf", at)] for at, one in enumerate(scenarios))
    weights = _probabilities(scenarios)
    paths = [_path_to(shape, leaf) for leaf in leaves]
    names = np.empty(shape.num_nodes, object)
    for one, path in zip(scenarios, paths, strict=True):
        names[path] = [*one.nodes, one.name]
    probability = shape.sum_over_subtrees(np.bincount(leaves, weights, shape.num_nodes))
    tree = ScenarioTree(shape.parent, probability, names.tolist())
    column_node, columns = _columns(scenarios, paths, tree)
    row_node, rows = _rows(scenarios, paths, tree)

    parts = [one.problem for one in scenarios]
    weight = np.repeat(weights, [part.num_columns for part in parts])
    real = np.flatnonzero(~np.concatenate([one.is_placeholder for one in scenarios]))
    used, first, column = np.unique(np.concatenate(columns)[real], return_index=True, return_inverse=True)
    width = used.size
    # It takes the columns of all scenarios, side by side, to those of the whole.
    to_whole = sp.csr_array((np.ones(real.size), (real, column)), (weight.size, width))

    def stacked(name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in parts])

    lower = np.full(width, -np.inf)
    upper = np.full(width, np.inf)
    np.maximum.at(lower, column, stacked("lower")[real])
    np.minimum.at(upper, column, stacked("upper")[real])
    hessian = sp.diags_array(weight) @ sp.block_diag([part.hessian for part in parts], format="csr")
    column_names = [part.column_names[at] for part in parts for at in range(part.num_columns)]
    row_names = [part.row_names[at] for part in parts for at in range(part.num_rows)]
    return Problem(
        tree,
        sp.block_diag([part.matrix for part in parts], format="csr")[rows] @ to_whole,
        column_node[used],
        row_node,
        cost=to_whole.T @ (weight * stacked("cost")),
        lower=lower,
        upper=upper,
        row_lower=stacked("row_lower")[rows],
        row_upper=stacked("row_upper")[rows],
        hessian=to_whole.T @ hessian @ to_whole,
        offset=float(weights @ [part.offset for part in parts]),
        maximize=parts[0].maximize,
        column_names=[column_names[at] for at in real[first]],
        row_names=[row_names[at] for at in rows],
    )


def _read(name: str, model: Any) -> _Scenario:
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise InputError(f"scenario {name} has no _mpisppy_node_list; call sputils.attach_root_node in its creator")
    # mpi-sppy pairs variables by their places in a node's lists, and does not tie a surrogate. So a variable that
    # stands in no row keeps the place of each, and the surrogate belongs to its scenario alone.
    placeholders = set[int]()

    def tied_for(variable: Any, node: Any) -> Any:
        if variable in getattr(node, "surrogate_vardatas", ()):
            variable = Var()
            variable.construct()
            placeholders.add(id(variable))
        return variable

    tied = [
        [*(tied_for(one, node) for one in node.nonant_vardata_list), *node.nonant_ef_suppl_vardata_list]
        for node in nodes
    ]
    # A variable that is listed again at a later node is decided at the first.
    seen: set[int] = set()
    for variables in tied:
        variables[:] = {id(one): one for one in variables if id(one) not in seen}.values()
        seen.update(map(id, variables))
    try:
        read = PyomoArrays(model, first=[one for variables in tied for one in variables])
        problem = read.problem()
    except InputError as error:
        raise InputError(f"scenario {name}: {error}") from None
    given = getattr(model, "_mpisppy_probability", "uniform")
    probability = None if isinstance(given, str) and given == "uniform" else float(value(given))
    is_placeholder = np.array([id(one) in placeholders for one in read.columns], bool)
    names = [node.name for node in nodes]
    return _Scenario(name, names, list(map(len, tied)), probability, problem, read.integer, is_placeholder)


def _require_consistent(scenarios: list[_Scenario]) -> None:
    if not scenarios:
        raise InputError("there are no scenario names")
    first = scenarios[0]
    known = dict[str, tuple[str, list[str], int]]()
    for one in scenarios:
        if one.problem.maximize != first.problem.maximize:
            raise InputError(f"of the scenarios {first.name} and {one.name}, one maximizes and the other minimizes")
        if one.nodes[0] != first.nodes[0]:
            raise InputError(
                f"scenario {one.name} starts at the node {one.nodes[0]}, and {first.name} at {first.nodes[0]}"
            )
        for depth, (node, count) in enumerate(zip(one.nodes, one.shared, strict=True)):
            other, its_path, its_count = known.setdefault(node, (one.name, one.nodes[:depth], count))
            if its_path != one.nodes[:depth]:
                raise InputError(f"the scenarios {other} and {one.name} reach the node {node} by different ways")
            if its_count != count:
                counts = f"{its_count} nonanticipative variables in scenario {other}, and {count} in {one.name}"
                raise InputError(f"the node {node} has {counts}")


def _probabilities(scenarios: list[_Scenario]) -> Array:
    given = [one.probability for one in scenarios if one.probability is not None]
    if not given:
        return np.full(len(scenarios), 1 / len(scenarios))
    for one in scenarios:
        if one.probability is None:
            raise InputError(f"scenario {one.name} has no _mpisppy_probability, though others have one")
        if not 0 <= one.probability < np.inf or not any(given):
            raise InputError(f"scenario {one.name} has the probability {one.probability}")
    if abs((total := sum(given)) - 1) > PROBABILITY_WARNING:
        warn(
            f"the probabilities of the scenarios sum to {total:.8g}; they are rescaled, as in mpi-sppy's extensive form"
        )
    return np.array(given) / total


def _path_to(tree: ScenarioTree, leaf: int) -> Array:
    path = [leaf]
    while tree.parent[path[-1]] >= 0:
        path.append(tree.parent[path[-1]])
    return np.array(path[::-1])


def _depths(scenario: _Scenario) -> Array:
    """Return the stage of each of its columns."""
    counts = [*scenario.shared, scenario.problem.num_columns - sum(scenario.shared)]
    return np.repeat(np.arange(len(counts)), counts)


def _columns(scenarios: list[_Scenario], paths: list[Array], tree: ScenarioTree) -> tuple[Array, list[Array]]:
    """Return the node of each column of the whole; and for each scenario, which of those its columns are."""
    widths = np.zeros(tree.num_nodes, int)
    for one, path in zip(scenarios, paths, strict=True):
        widths[path] = np.bincount(_depths(one), minlength=path.size)
    start = offsets(widths)
    return np.repeat(np.arange(tree.num_nodes), widths), [ranges(start[path], widths[path]) for path in paths]


def _rows(scenarios: list[_Scenario], paths: list[Array], tree: ScenarioTree) -> tuple[Array, Array]:
    """Return the node of each row that is kept, and its place among the rows of all scenarios.

    A row goes to the first node that has its columns, and all of whose scenarios have that very row.
    """
    candidates = [_shareable_rows(one) for one in scenarios]
    holders: Counter[Hashable] = Counter()
    for path, shareable in zip(paths, candidates, strict=True):
        holders.update((node, content) for _, depth, content in shareable for node in path[depth:-1].tolist())
    nodes = []
    placed = set()
    for one, path, shareable in zip(scenarios, paths, candidates, strict=True):
        nodes.append(np.full(one.problem.num_rows, path[-1]))
        for row, depth, content in shareable:
            for node in path[depth:-1].tolist():
                if holders[node, content] == tree.scenario_count[node]:
                    nodes[-1][row] = -1 if (node, content) in placed else node
                    placed.add((node, content))
                    break
    row_node = np.concatenate(nodes)
    kept = np.argsort(row_node, kind="stable")[np.count_nonzero(row_node < 0) :]
    return row_node[kept], kept


def _shareable_rows(scenario: _Scenario) -> list[tuple[int, int, Hashable]]:
    """Return each row of nonanticipative columns alone, with their last stage and with all that the row says."""
    problem = scenario.problem
    matrix = scenario.problem.matrix
    depth = np.zeros(problem.num_rows, int)
    np.maximum.at(depth, major_indices(matrix), _depths(scenario)[matrix.indices])
    found: list[tuple[int, int, Hashable]] = []
    times: Counter[Hashable] = Counter()
    for row in np.flatnonzero(depth < len(scenario.nodes)).tolist():
        entries = slice(*matrix.indptr[row : row + 2])
        bounds = problem.row_lower[row], problem.row_upper[row]
        content = matrix.indices[entries].tobytes(), matrix.data[entries].tobytes(), bounds
        times[content] += 1  # A row that the model has twice stays twice.
        found.append((row, int(depth[row]), (content, times[content])))
    return found
