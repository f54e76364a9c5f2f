import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import (
    INSTANCES,
    dense_pattern_of_l,
    instances,
    needs_smps,
    optional,
    random_problem,
    read_instance,
    seeds,
)
from treekkt import InputError, Kind, count_fill, order
from treekkt.graph.adjacency import as_square, mirrored
from treekkt.planning.methods import ORDERINGS
from treekkt.runtime.suitesparse import analyze_in_cholmod


@pytest.mark.parametrize("form", ["compact", "expanded"])
@pytest.mark.parametrize("method", ORDERINGS)
@given(seed=seeds)
def test_counts_equal_the_elimination_game(method, form, seed):
    if method == "amd":
        optional("sksparse")
    kkt = treekkt.build_kkt(random_problem(seed, quadratic=seed % 2), form)
    permutation = order(kkt, method, effort=0.05).permutation
    assert sorted(permutation) == list(range(kkt.matrix.shape[0]))
    counts, fill = dense_pattern_of_l(kkt.matrix, permutation).sum(axis=0), count_fill(kkt, permutation)
    assert (fill.nnz, fill.flops) == (counts.sum(), counts @ counts)
    assert count_fill(sp.triu(kkt.matrix), permutation) == fill


def test_height_and_supernodes():
    chain = count_fill(sp.diags_array([1.0, 1.0], offsets=[0, -1], shape=(6, 6)), np.arange(6))
    assert (chain.height, chain.supernodes) == (6, 5)
    blocks = count_fill(sp.block_diag([sp.coo_array(np.ones((size, size))) for size in (3, 4)]), np.arange(7))
    assert (blocks.height, blocks.supernodes) == (4, 2)


def test_a_hopeless_ordering_is_counted_past_64_bits():
    n = 3_200_000
    arrow = sp.coo_array((np.ones(n), (np.arange(n), np.zeros(n, int))), (n, n))
    fill = count_fill(arrow, np.arange(n))
    assert (fill.nnz, fill.flops) == (n * (n - 1) // 2, (n - 1) * n * (2 * n - 1) // 6)
    assert fill.flops > 2**63


@pytest.mark.parametrize("name", instances(largest=35_000))
@pytest.mark.parametrize("method", ["min-degree", "filtered"])
def test_counts_equal_cholmod(name, method):
    optional("sksparse")
    kkt = treekkt.build_kkt(read_instance(name))
    p = order(kkt, method, effort=0.05).permutation
    lower = sp.tril(kkt.matrix[p][:, p], format="csc")
    (factor := analyze_in_cholmod(lower, "natural")).factor(lower)
    assert count_fill(kkt, p).nnz == factor.packed().nnz - p.size


@needs_smps
def test_min_degree_is_within_five_percent_of_amd():
    ratios = []
    for name in instances(largest=130_000):
        if published := INSTANCES[name]["fill"].get("compact"):
            kkt = treekkt.build_kkt(read_instance(name))
            ratios.append(count_fill(kkt, order(kkt, "min-degree")).nnz / published["amd"]["nnz"])
    assert np.exp(np.log(ratios).mean()) < 1.05


@given(seeds)
def test_priority_classes_are_kept_also_with_dense_rows(seed):
    rng = np.random.default_rng(seed)
    matrix = sp.random_array((400, 400), density=0.01, rng=rng).tolil()
    matrix[7, :] = 1
    priority = rng.integers(-2, 3, 400)
    permutation = order(matrix, "min-degree", priority=priority).permutation
    assert np.all(np.diff(priority[permutation]) >= 0)
    assert permutation[priority[permutation] == priority[7]][-1] == 7


def test_the_published_orders_follow_their_definitions():
    problem = treekkt.generate("portfolio", [2, 3], assets=2)
    compact, expanded = (treekkt.build_kkt(problem, form) for form in ("compact", "expanded"))
    assert np.all(np.diff(compact.structure.stage[order(compact, "tree").permutation]) <= 0)
    assert np.all(np.diff(compact.structure.kind[order(compact, "normal").permutation]) >= 0)
    assert np.all(np.diff(compact.structure.kind[order(compact, "dual-normal").permutation]) <= 0)
    # Seven columns a stage: one link at the root, last, and before it four that share two stages.
    last = order(expanded, "tree").permutation[-(7 + 4 * 14) :]
    assert np.all(expanded.structure.kind[last] == Kind.LINK)
    assert np.all(expanded.structure.scenario[last[-7:]] == 2)


def test_best_says_what_won():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]), "expanded")
    best = order(kkt, "best")
    fills = [count_fill(kkt, order(kkt, method)).nnz for method in (best.method, "filtered", "metis")]
    assert count_fill(kkt, best).nnz == fills[0] == min(fills)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "colamd"}, "unknown ordering 'colamd'; choose from"),
        ({"method": "tree"}, "needs the scenario tree"),
        ({"method": [0, 1]}, "2 entries"),
        ({"method": [0, 1, 1]}, "repeats index 1 and lacks 2"),
        ({"method": [1, 2, 3]}, "outside 0 to 2"),
        ({"method": "metis", "priority": [0, 0, 0]}, "priority applies"),
        ({"effort": -1}, "effort"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        order(sp.eye_array(3), **arguments)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("half", [sp.tril, sp.triu])
def test_a_triangle_is_mirrored_with_the_places_of_its_values(seed, half):
    triangle = as_square(half(sp.random_array((20, 20), density=0.05 * seed, rng=seed)))
    graph, place = mirrored(triangle)
    both = sp.csc_array((triangle.data[place], graph.indices, graph.indptr), triangle.shape)
    dense = triangle.toarray()
    assert both.has_canonical_format and np.array_equal(both.toarray(), dense + dense.T - np.diag(np.diag(dense)))
