"""Which indices of the compact form are copies of one another."""

import numpy as np

from treekkt.graph.adjacency import Graph
from treekkt.model.names import positional_codes
from treekkt.model.structure import Structure
from treekkt.model.tree import ScenarioTree
from treekkt.ordering.filtered.matching import matched_classes
from treekkt.ordering.filtered.quotient import Quotient, quotient
from treekkt.runtime.arrays import Array
from treekkt.runtime.hashing import mix, mix_arrays, sum_by
from treekkt.runtime.kernel_types import Int32s, Int64s
from treekkt.runtime.kernels import kernel


def stage_classes(graph: Graph, structure: Structure) -> Quotient:
    """Return one class per row and column of a stage, whatever small differences its nodes have."""
    if structure.aligned:
        return quotient(graph, structure.names.code)
    by_position = quotient(graph, positional_codes(structure.tree, structure.node)[0])
    if by_position.inflation < 1.001:
        return by_position
    return min(by_position, quotient(graph, matched_classes(graph, structure)), key=lambda classes: classes.inflation)


def is_balanced(tree: ScenarioTree) -> bool:
    children = np.zeros(tree.num_stages, np.int64)
    children[tree.stage] = tree.child_count
    return bool(np.all(children[tree.stage] == tree.child_count))


def exact_classes(graph: Graph, structure: Structure, label: Array) -> Quotient:
    """Split the classes until copies have like ancestors and like subtrees, which makes the quotient exact."""
    tree = structure.tree
    pattern = np.zeros(graph.size, np.int64)
    _hash_patterns(graph, label, structure.stage, pattern)
    template = sum_by(structure.node + 1, pattern, tree.num_nodes + 1)[1:]
    for stage in range(tree.num_stages - 1, 0, -1):
        nodes = tree.nodes_at(stage)
        np.add.at(template, tree.parent[nodes], mix_arrays(template[nodes], 1))
    for stage in range(1, tree.num_stages):
        nodes = tree.nodes_at(stage)
        template[nodes] = mix_arrays(template[tree.parent[nodes]], template[nodes])
    number = np.append(np.unique(template, return_inverse=True)[1] + 1, 0)
    return quotient(graph, np.unique(number[structure.node] * graph.size + label, return_inverse=True)[1])


@kernel
def _hash_patterns(graph: Graph, label: Int32s, stage: Int32s, pattern: Int64s) -> None:
    """Hash each index's class with the classes of its neighbours in its own and earlier stages. All have size n."""
    indptr, indices = graph
    for vertex in range(pattern.size):
        pattern[vertex] = mix(label[vertex], -1)
        for at in range(indptr[vertex], indptr[vertex + 1]):
            if stage[indices[at]] <= stage[vertex]:
                pattern[vertex] += mix(label[vertex], label[indices[at]])
