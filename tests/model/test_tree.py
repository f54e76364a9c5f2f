import itertools

import networkx
import numpy as np
import pytest
from hypothesis import given

from support import path_to, random_tree, seeds
from treekkt import InputError, ScenarioTree, TooLargeError
from treekkt.model.tree import last_shared_stages


def test_all_constructors_describe_the_same_tree():
    reference = ScenarioTree.from_branching([2, 2])
    others = [
        ScenarioTree([-1, 0, 0, 1, 1, 2, 2]),
        ScenarioTree.from_paths(["ruu", "rud", "rdu", "rdd"]),
        ScenarioTree.from_partitions([[{1, 2, 3, 4}], [{1, 2}, {3, 4}], [{1}, {2}, {3}, {4}]]),
        ScenarioTree.from_networkx(networkx.balanced_tree(2, 2, networkx.DiGraph)),
    ]
    for tree in others:
        assert networkx.is_isomorphic(tree.to_networkx(), reference.to_networkx(), node_match=dict.__eq__)


def test_a_first_partition_that_is_not_trivial_gives_a_forest():
    tree = ScenarioTree.from_partitions([["ab", "c"], ["a", "b", "c"]], [0.2, 0.3, 0.5])
    assert tree.parent.tolist() == [-1, -1, 0, 0, 1]
    assert tree.probability.tolist() == [0.5, 0.5, 0.2, 0.3, 0.5]


@given(seeds)
def test_any_numbering_agrees_with_networkx(seed):
    rng = np.random.default_rng(seed)
    plain = random_tree(rng)
    new = rng.permutation(plain.num_nodes)
    tree = ScenarioTree(np.append(new, -1)[plain.parent][np.argsort(new)])
    graph = tree.to_networkx()
    visit = [n for root in tree.nodes_at(0) for n in networkx.dfs_preorder_nodes(graph, root)]
    assert tree.leaves.tolist() == [node for node in visit if graph.out_degree(node) == 0]
    assert tree.stage.tolist() == [len(networkx.ancestors(graph, node)) for node in range(tree.num_nodes)]
    paths = [set(path_to(tree, leaf)) for leaf in tree.leaves]
    assert last_shared_stages(tree).tolist() == [len(a & b) - 1 for a, b in itertools.pairwise(paths)]
    back = ScenarioTree.from_networkx(graph)
    assert np.array_equal(back.parent, tree.parent) and np.array_equal(back.probability, tree.probability)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ScenarioTree([-1, 2, 1]), "cycle"),
        (lambda: ScenarioTree([-1, 7]), "node 1 has parent 7"),
        (lambda: ScenarioTree([]), "at least one node"),
        (lambda: ScenarioTree([-1, 0.5]), "whole numbers"),
        (lambda: ScenarioTree([-1, 0, 0], [1, 0.5, 0.2]), "children of node 0 sum to 0.7"),
        (lambda: ScenarioTree([-1, 0, 0], [1, 1.5, -0.5]), "negative"),
        (lambda: ScenarioTree.from_branching([2, 0]), "at least 1"),
        (lambda: ScenarioTree.from_paths(["ab", "abc"]), "path 0 ends"),
        (lambda: ScenarioTree.from_partitions([["ab", "c"], ["a", "bc"]]), "does not lie in one set"),
        (lambda: ScenarioTree.from_partitions([["ab"], ["a"]]), "'b' is in no set"),
        (lambda: ScenarioTree.from_networkx(networkx.DiGraph([(0, 2), (1, 2)])), "more than one parent"),
        (lambda: ScenarioTree.from_networkx(networkx.path_graph(3)), "directed"),
    ],
)
def test_bad_trees_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_an_astronomical_tree_is_refused():
    with pytest.raises(TooLargeError, match="nodes"):
        ScenarioTree.from_branching([10] * 30)
