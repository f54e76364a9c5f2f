"""The filtered ordering without labels, and with labels of the kinds that users give."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings

import treekkt
from support import (
    INSTANCES,
    SHARED,
    instances,
    needs_shared,
    needs_smps,
    random_problem,
    read_instance,
    seeds,
    shared_json,
    star_form,
)
from treekkt import Kind, ScenarioTree, build_kkt, count_fill, generate, order
from treekkt.ordering.discovery.refinement import Partition
from treekkt.ordering.interface import as_target


def shuffled(matrix, seed=0):
    p = np.random.default_rng(seed).permutation(matrix.shape[0])
    return sp.csc_array(matrix)[p][:, p]


def thinned(matrix, share=1 / 500):
    lower = sp.tril(matrix, -1).tocoo()
    kept = np.random.default_rng(0).random(lower.nnz) >= share
    lower = sp.coo_array((lower.data[kept], (lower.row[kept], lower.col[kept])), matrix.shape)
    return lower + lower.T + sp.diags_array(matrix.diagonal())


def fill(matrix, method=None):
    return count_fill(matrix, order(matrix, method)).nnz


def generic_fill(matrix):
    return min(fill(matrix, "min-degree"), fill(matrix, "metis"))


def same_partition(one, other):
    return len(set(one)) == len(set(other)) == len(set(zip(one, other, strict=True)))


@given(seeds)
def test_refinement_agrees_with_its_definition(seed):
    rng = np.random.default_rng(seed)
    part = sp.random_array((9, 9), density=rng.uniform(0.05, 0.3), rng=rng)
    matrix = shuffled(sp.block_diag([part + part.T] * 2 + [sp.eye_array(k := rng.integers(2, 30), k=1)], "csc"), seed)
    graph = as_target(matrix + sp.diags_array(rng.integers(0, 2, 18 + k).astype(float))).graph
    neighbours = [
        [w for w in graph.indices[graph.indptr[v] : graph.indptr[v + 1]] if w != v] for v in range(graph.size)
    ]
    colour = [0] * graph.size
    for _ in range(graph.size):
        names = {}
        seen = [(colour[v], *sorted(colour[w] for w in neighbours[v])) for v in range(graph.size)]
        colour = [names.setdefault(signature, len(names)) for signature in seen]
    assert same_partition(Partition(graph, graph.size).colour.tolist(), colour)


def test_a_long_chain_takes_many_rounds_but_little_work():
    size = 400_001  # Round by round over all vertices, this would take 8e10 steps.
    assert Partition(as_target(sp.eye_array(size, k=1)).graph, size).count == size // 2 + 1


@settings(max_examples=25)
@given(seeds)
@pytest.mark.parametrize("form", ["compact", "expanded"])
def test_any_matrix_gets_a_permutation_that_loses_to_no_generic_one(form, seed):
    matrix = shuffled(build_kkt(random_problem(seed, uniform=seed % 2 == 0), form).matrix, seed)
    ordering = order(matrix)
    assert sorted(ordering.permutation) == list(range(matrix.shape[0])) and ordering.method == "filtered"
    assert count_fill(matrix, ordering).nnz <= 1.03 * generic_fill(matrix)
    found = ordering.repetition
    assert found.copies.sum() == matrix.shape[0] and found.copies.size == found.level.size == found.nodes.size


@pytest.mark.parametrize("model", ["portfolio", "pension", "mean-variance-explicit"])
def test_the_tree_and_the_labelled_fill_are_found(model):
    kkt = build_kkt(generate(model, [5, 4, 3]))
    ordering = order(matrix := shuffled(kkt.matrix))
    assert count_fill(matrix, ordering).nnz <= 1.03 * fill(kkt)
    assert ordering.repetition.kind == "exact" and "levels of 1, 5, 20, 60" in str(ordering.repetition)


def test_like_variables_within_a_node_are_told_apart():
    kkt = build_kkt(generate("portfolio", [3, 3, 3], assets=12))
    found, labels = order(kkt.matrix).repetition, kkt.structure
    holds = np.flatnonzero((labels.kind == Kind.COLUMN) & (labels.stage == 2))
    assert np.array_equal(np.unique(found.level[found.label[holds]]), [2])
    # Buying and selling one asset may stay alike; twelve assets may not.
    assert found.copies[found.label[holds]].max() <= 2 * 9


@pytest.mark.parametrize("has_signs", [True, False])
def test_a_chain_of_scenarios_is_found(has_signs):
    kkt = build_kkt(generate("portfolio", [4, 4, 4]), "expanded")
    ordering = order(matrix := shuffled(kkt.matrix if has_signs else abs(kkt.matrix)))
    assert "a chain of 64 scenarios with 4 levels" in str(ordering.repetition)
    assert count_fill(matrix, ordering).nnz <= 1.05 * fill(kkt)


def test_a_large_chain_is_ordered_by_copying_alone():
    kkt = build_kkt(generate("portfolio", [8, 8, 8]), "expanded")
    ordering = order(matrix := shuffled(kkt.matrix))
    # A sweep has a class for each group of scenarios. An order that is not copied has one for each index.
    assert np.unique(ordering.classes).size <= 64
    assert count_fill(matrix, ordering).nnz <= 0.9 * generic_fill(matrix)


def test_copies_that_differ_in_a_few_entries():
    kkt = build_kkt(generate("portfolio", [4, 4, 4, 4], assets=10))
    ordering = order(matrix := shuffled(thinned(kkt.matrix, 1 / 80)))
    assert count_fill(matrix, ordering).nnz <= min(1.03 * fill(kkt), generic_fill(matrix))
    assert ordering.repetition.kind == "near" and "differ in some entries" in str(ordering.repetition)


def test_hours_in_a_ring_that_repeat_more_than_the_scenarios():
    hours, hourly = 400, sp.eye_array(400)
    storage = hourly - sp.eye_array(hours, k=-1) - sp.eye_array(hours, k=hours - 1)
    own = sp.block_array([[hourly, hourly, None], [hourly, None, None], [None, -hourly, storage], [None, None, hourly]])
    capacity = sp.kron(sp.coo_array([[0, 0], [1, 0], [0, 0], [0, 1]]), np.ones((hours, 1)))
    stages = [treekkt.Stage(matrix=np.ones((1, 2))), treekkt.Stage(matrix=own, ancestors={1: capacity})]
    matrix = shuffled(build_kkt(treekkt.Problem.from_stages(ScenarioTree.from_branching([3]), stages)).matrix)
    assert fill(matrix) <= generic_fill(matrix) and order(matrix).repetition.share > 0.6


def test_where_nothing_repeats_the_result_says_so():
    matrix = sp.random_array((600, 600), density=0.006, rng=0)
    ordering = order(matrix)
    assert (ordering.repetition.kind, ordering.repetition.share) == ("none", 0) and "generic" in str(
        ordering.repetition
    )
    assert count_fill(matrix, ordering).nnz <= generic_fill(matrix)


@pytest.mark.parametrize("form", ["compact", "expanded"])
def test_the_result_does_not_depend_on_threads(form):
    matrix = shuffled(build_kkt(generate("pension", [4, 3]), form).matrix)
    assert np.array_equal(order(matrix, threads=1).permutation, order(matrix, threads=3).permutation)


def test_factorize_and_the_adapter_need_no_labels():
    matrix = shuffled(build_kkt(generate("portfolio", [4, 4])).matrix)
    assert treekkt.analyze(matrix).nnz == fill(matrix, "filtered")
    assert max(treekkt.factorize(matrix).nnz, treekkt.QdldlSolver(matrix).factor.nnz) < 1.05 * fill(matrix, "filtered")


@pytest.mark.parametrize("way", ["node", "leaf", "file", "file with links in their own scenario", "at random"])
def test_labels_on_stars_can_only_help(way, tmp_path):
    matrix, labels = star_form([6, 6, 3])
    tree = labels.tree
    if way.startswith("file"):
        scenario = labels.scenario + (labels.kind == Kind.LINK) * (way != "file")
        columns = np.column_stack([labels.node, tree.parent[labels.node], scenario]).tolist()
        lines = [f"{n},{p},{s},{Kind(kind).name}" for (n, p, s), kind in zip(columns, labels.kind, strict=True)]
        treekkt.write_kkt(treekkt.KKT(matrix, labels), tmp_path / "k.mtx")
        (tmp_path / "k.labels.csv").write_text("\n".join(["node,parent,scenario,kind", *lines]))
        kkt = treekkt.read_kkt(tmp_path / "k.mtx", tmp_path / "k.labels.csv")
    elif way == "at random":
        kkt = treekkt.label_kkt(matrix, [-1, 0, 1], np.random.default_rng(0).integers(0, 3, matrix.shape[0]))
    else:
        kkt = treekkt.label_kkt(matrix, tree, labels.node if way == "node" else tree.leaves[labels.scenario])
    assert fill(kkt) <= 1.01 * min(fill(matrix), generic_fill(matrix))
    assert sorted(order(kkt, "tree").permutation) == list(range(matrix.shape[0]))


def test_a_link_between_two_leaves_moves_to_their_common_ancestor():
    matrix = sp.csc_array([[-1, 0, 1], [0, -1, 1], [1, 1, 1]])
    assert treekkt.label_kkt(matrix, [-1, 0, 1, 1], [2, 3, 3]).structure.node.tolist() == [2, 3, 1]
    with pytest.raises(treekkt.InputError, match="common ancestor or with -1"):
        treekkt.label_kkt(np.ones((4, 4)), [-1, 0, 0], [1, 1, 2, 2])


@pytest.mark.parametrize(
    "name", [name for name in instances(largest=17_000) if not INSTANCES or INSTANCES[name]["fill"]]
)
def test_public_matrices_beat_the_published_amd_and_metis(name):
    published, matrix = INSTANCES[name]["fill"]["compact"], build_kkt(read_instance(name)).matrix
    for version in (matrix, thinned(matrix)):
        assert fill(shuffled(version)) <= 1.02 * min(published[peer]["nnz"] for peer in ("amd", "metis"))


@needs_smps
def test_a_large_chain_is_ordered_as_well_as_with_its_labels():
    kkt = build_kkt(read_instance("sgpf5y-4"), "expanded")
    assert fill(shuffled(kkt.matrix)) <= 1.03 * fill(kkt)


@needs_shared
@pytest.mark.parametrize("name", ["aircond.mps.gz", "farmer.mps.gz", "hydro.mps", "pypsa.mps.gz", "sslp.mps.gz"])
@pytest.mark.filterwarnings("ignore::treekkt.TreekktWarning")
def test_the_models_of_other_tools(name):
    expected, problem = shared_json("foreign/expected.json")[name], treekkt.read_mps(SHARED / "foreign" / name)
    assert fill(build_kkt(problem).matrix) <= 1.02 * min(expected["amd"], expected["metis"])
    result = treekkt.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected["objective"], rel=1e-6))


@pytest.mark.parametrize(("size", "masses"), [([32, 20], 6), ([64, 15], 8)])
def test_a_short_search_on_scenarios_that_are_chains_keeps_up_with_minimum_degree(size, masses):
    matrix = build_kkt(generate("control", size, masses=masses)).matrix
    greedy = count_fill(matrix, order(matrix, "amd")).nnz
    assert treekkt.factorize(matrix).nnz <= 1.02 * greedy
    assert count_fill(matrix, order(matrix, effort=0)).nnz <= 1.02 * greedy


def test_like_indices_inside_the_steps_of_one_chain_get_no_short_search():
    matrix = build_kkt(generate("control", [1, 500], masses=7)).matrix
    factor = treekkt.factorize(matrix)
    assert "the copies form no tree" in factor.report
    assert factor.nnz <= count_fill(matrix, order(matrix, "amd")).nnz


@needs_smps
def test_a_hurried_search_still_finds_the_tree_that_presolve_has_made_uneven():
    problem = read_instance("sgpf5y-5")
    vectors = {name: getattr(problem, name) for name in ("cost", "lower", "upper", "row_lower", "row_upper")}
    report = treekkt.solve(treekkt.Problem.from_arrays(problem.matrix, **vectors)).report
    assert "levels of 1, 5, 25, 125 nodes" in report
