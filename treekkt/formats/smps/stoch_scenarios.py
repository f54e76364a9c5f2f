"""The tree of SCENARIOS. A scenario follows its parent up to the stage in which it branches off."""

from collections.abc import Sequence

import numpy as np

from treekkt.formats.mps.triplets import Triplets
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.smps.stoch_checks import outcome_stages
from treekkt.formats.smps.stoch_file import ROOT, StochFile
from treekkt.formats.smps.stoch_tree import RandomData, checked_probabilities, elements_by_stage
from treekkt.formats.unrolling import require_size, size_of_tree
from treekkt.model.node_names import ScenarioNames
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, first_true


def tree_of_scenarios(stoch: StochFile, node_size: Sequence[int], options: ReadingOptions) -> RandomData:
    """Return the tree of a SCENARIOS section, with its values.

    `node_size` counts the rows, columns and nonzeros of one node of each stage.
    """
    weight = checked_probabilities(stoch, stoch.outcomes.value, None, options.normalize)
    count = len(stoch.scenarios)
    kept = np.arange(count)
    if options.sample is not None:
        draws = np.random.default_rng(options.seed).multinomial(int(np.prod(options.sample)), weight / weight.sum())
        weight = draws / draws.sum()
        kept = np.flatnonzero(draws)
    # The trunk, from which the children of ROOT branch off, counts as one more scenario.
    parent = np.append(np.where(stoch.outcomes.first == ROOT, count, stoch.outcomes.first), count)
    branch = np.append(np.maximum(outcome_stages(stoch), 1), 0)
    owners = [_owners(parent, branch <= stage) for stage in range(len(node_size))]
    by_stage = [np.unique(owner[kept], return_inverse=True) for owner in owners]
    widths = [nodes.size for nodes, _ in by_stage]
    require_size(stoch.path, widths[-1], size_of_tree(widths, node_size), options.max_size, options.sample is not None)
    parents = [np.array([-1])]
    for stage in range(1, len(node_size)):
        above = np.searchsorted(by_stage[stage - 1][0], owners[stage - 1][by_stage[stage][0]])
        parents.append(above + sum(widths[: stage - 1]))
    probability = np.concatenate([np.bincount(node, weight[kept]) for _, node in by_stage])

    elements, place = elements_by_stage(stoch)
    value_stage = stoch.elements.stage[stoch.values.second]
    tables = []
    for stage, owner in enumerate(owners):
        nodes = np.flatnonzero(branch <= stage)
        values = stoch.values.take(np.flatnonzero(value_stage == stage))
        row = np.searchsorted(nodes, owner)
        inherits = (parent[nodes] != count) & (options.inherit == "parent")
        source = np.where(inherits, row[parent[nodes]], nodes.size)
        table = _node_table(stoch.elements.core_value[elements[stage]], source, values, row, owner, place)
        _require_no_early_change(stoch, values, table[row[values.first], place[values.second]])
        tables.append(table[row[by_stage[stage][0]]])
    tree = ScenarioTree(np.concatenate(parents), probability)
    node_owner = np.concatenate([nodes for nodes, _ in by_stage]).astype(np.int32)
    tree.names = ScenarioNames(stoch.scenarios.names, stoch.time.periods.names, node_owner, tree.stage)
    return RandomData(tree, elements, tables)


def _owners(parent: Array, has_own_node: Array) -> Array:
    """Return for each scenario the one that has brought in its node of a stage."""
    owner = np.where(has_own_node, np.arange(parent.size), parent)
    while not has_own_node[owner].all():
        owner = owner[owner]
    return owner


def _node_table(core: Array, source: Array, values: Triplets, row: Array, owner: Array, place: Array) -> Array:
    """Return a row per node of a stage, and a last one for the core.

    A node takes what is left out from its `source`.
    """
    table = np.full((source.size + 1, core.size), np.nan)
    table[-1] = core
    source = np.append(source, source.size)
    # The first scenario may also set the trunk that it shares with the others.
    given = values.take((owner[values.first] == values.first) | (values.first == 0))
    table[row[given.first], place[given.second]] = given.value
    # Each round looks twice as far back. What the core lacks too, such as a range, stays NaN.
    for _ in range(source.size.bit_length()):
        open_rows = np.flatnonzero(np.isnan(table).any(axis=1))
        own = table[open_rows]
        table[open_rows], source = np.where(np.isnan(own), table[source[open_rows]], own), source[source]
    return table


def _require_no_early_change(stoch: StochFile, values: Triplets, at_nodes: Array) -> None:
    if (at := first_true(at_nodes != values.value)) is not None:
        scenario = stoch.scenarios.names[values.first[at]]
        element = values.second[at]
        change = f"{stoch.names.describe(element)} in period {stoch.time.periods.names[stoch.elements.stage[element]]}"
        raise stoch.error(f"scenario {scenario} changes {change}, before it branches off", values.line[at])
