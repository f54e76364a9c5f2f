"""The lower bound on the fill: against the exact optimum, and step by step against a checker of its own."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from small_graphs import least_entries, matrix_of, random_graph, with_copies

from support import SHARED, needs_shared, needs_smps, random_problem, read_instance, seeds
from treekkt import InputError, build_kkt, count_fill, fill_bound, generate, order, read_mps
from treekkt.graph.etree import eliminate
from treekkt.ordering.bound.sampling import sample_of
from treekkt.ordering.bound.search import contracted
from treekkt.ordering.interface import as_target


def loopless(graph):
    return as_target(matrix_of(graph)).graph.subgraph(np.arange(len(graph)))


def replayed(graph, trace):
    """What a trace proves of a NetworkX graph, by the theorem alone."""
    graph, total, items = graph.copy(), 0, iter(trace.tolist())
    for one in items:
        other, path, used = next(items), [], set()
        assert graph.has_edge(one, other)
        total += 1
        while (item := next(items)) >= -1:
            if item >= 0:
                assert item not in used | {one, other}
                used.add(item)
                path.append(item)
            else:
                assert path and all(graph.has_edge(*edge) for edge in pairwise([one, *path, other]))
                total, path = total + 1, []
        stays = -2 - item
        assert stays in (one, other) and not path
        nx.contracted_nodes(graph, stays, one + other - stays, self_loops=False, copy=False)
    return total + graph.number_of_edges()


def test_it_is_true_on_all_graphs_of_up_to_seven_vertices_and_nearly_always_exact():
    gaps = [least_entries(graph) - fill_bound(matrix_of(graph)) for graph in nx.graph_atlas_g()[1:]]
    assert min(gaps) == 0 and np.count_nonzero(gaps) < 0.02 * len(gaps)


@given(seeds)
def test_it_is_true_on_larger_graphs_at_any_effort(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, rng.integers(8, 13))
    matrix, least = matrix_of(graph), least_entries(graph)
    assert fill_bound(matrix, effort=0) == graph.number_of_edges()
    for effort in (1e-6, 1e-5, 1e-4, 1):
        assert graph.number_of_edges() <= fill_bound(matrix, effort=effort) <= least


@given(seeds)
def test_every_path_exists_and_is_disjoint_from_the_others(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, rng.integers(5, 120)) if seed % 2 else with_copies(rng, [4, 3, 4], [4, 5])
    # Hubs have a search of their own.
    graph.add_edges_from((0, other) for other in range(1, len(graph)) if rng.random() < 0.4 * (seed % 3))
    proof = contracted(loopless(graph), np.ones(len(graph), np.int64), 10 ** rng.uniform(3, 7), trace_room=10**6)
    assert proof.bound == replayed(graph, proof.trace)


def test_the_checker_refuses_a_path_that_is_counted_twice():
    with pytest.raises(AssertionError):
        replayed(nx.cycle_graph(3), np.array([0, 1, 2, -1, 2, -1, -2]))


@given(seeds)
def test_a_few_copies_that_stand_for_all_prove_no_more_than_is_true(seed):
    rng = np.random.default_rng(seed)
    graph = with_copies(rng, *[([3, 3], [3]), ([2, 2], [5]), ([2, 1, 2], [2, 2]), ([4, 2], [4])][seed % 4])
    whole, least = loopless(graph), least_entries(graph)
    elimination = eliminate(whole, np.arange(len(graph))[::-1])
    for wanted in range(1, elimination.nnz + 1, 2):
        sample = sample_of(whole, elimination, wanted, rng.choice([wanted, np.inf]))
        outside = graph.number_of_edges() - sample.edges
        assert outside >= 0 and outside + contracted(sample.graph, sample.copies, 1e6).bound <= least


@given(seeds)
def test_no_order_gets_below_it_on_a_tree(seed):
    rng = np.random.default_rng(seed)
    kkt = build_kkt(random_problem(seed, uniform=seed % 3 > 0), ("compact", "expanded")[seed % 2])
    for matrix in (kkt, kkt.matrix, matrix_of(with_copies(rng, [3, 4, 3], [6, 6]))):
        assert fill_bound(matrix, effort=10 ** rng.uniform(-5, -1)) <= count_fill(matrix, order(matrix)).nnz


def test_copies_make_a_little_work_go_a_long_way():
    kkt = build_kkt(generate("portfolio", [12, 12, 12]))
    entries, edges = count_fill(kkt, order(kkt)).nnz, fill_bound(kkt, effort=0)
    for matrix in (kkt, kkt.matrix):
        assert edges + 0.5 * (entries - edges) < fill_bound(matrix, effort=0.02) <= entries


def test_it_is_the_same_on_every_run_and_for_one_triangle(monkeypatch):
    matrix = matrix_of(nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12)))
    first = fill_bound(matrix)
    monkeypatch.setenv("TREEKKT_THREADS", "1")
    assert first == fill_bound(matrix) == fill_bound(sp.tril(matrix)) == fill_bound(sp.triu(matrix, 1))


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="must be square"):
        fill_bound(np.ones((2, 3)))
    with pytest.raises(InputError, match="effort must be"):
        fill_bound(np.eye(2), effort=-1)


@needs_smps
def test_it_is_near_our_order_on_a_public_problem():
    kkt = build_kkt(read_instance("watc-10-16"))
    assert 0.95 < fill_bound(kkt) / count_fill(kkt, order(kkt)).nnz <= 1


@needs_shared
def test_it_proves_an_order_of_an_energy_model_optimal():
    kkt = build_kkt(read_mps(next((SHARED / "today").glob("pypsa-stoch.*"))))
    assert fill_bound(kkt) == count_fill(kkt, order(kkt)).nnz
