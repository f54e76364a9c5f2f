"""Minimal triangulations, exact minimum fill, and `improve`."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from small_graphs import filled_graph, matrix_of, random_graph, with_copies

from support import needs_smps, random_problem, read_instance, seeds
from treekkt import InputError, build_kkt, count_fill, generate, improve, order
from treekkt.ordering.interface import as_target
from treekkt.ordering.min_fill import exact_minimum_fill


def fill(matrix, *method, **options):
    return count_fill(matrix, order(matrix, *method, **options)).nnz


def missing_edges(graph, vertices):
    return [pair for pair in combinations(vertices, 2) if not graph.has_edge(*pair)]


def needless_fill(graph, filled):
    """A fill edge is needed if and only if it is the one chord of some cycle of four (Rose, Tarjan and Lueker)."""
    fill_edges = [edge for edge in filled.edges if not graph.has_edge(*edge)]
    return [edge for edge in fill_edges if not missing_edges(filled, nx.common_neighbors(filled, *edge))]


def some_graph(rng):
    return random_graph(rng, rng.integers(2, 90)) if rng.random() < 0.6 else with_copies(rng, [3, 3, 3], [3, 4])


@given(seeds)
def test_without_effort_an_order_loses_all_needless_fill_and_gains_none(seed):
    graph = some_graph(rng := np.random.default_rng(seed))
    matrix, given_order = matrix_of(graph), rng.permutation(len(graph))
    before, after = filled_graph(matrix, given_order), improve(matrix, given_order, effort=0)
    filled = filled_graph(matrix, after.permutation)
    assert after.method == "improved" and all(before.has_edge(*edge) for edge in filled.edges)
    assert not needless_fill(graph, filled)


@given(seeds)
def test_our_order_has_no_needless_fill(seed):
    graph = some_graph(np.random.default_rng(seed))
    matrix = matrix_of(graph)
    assert not needless_fill(graph, filled_graph(matrix, order(matrix, effort=(0, 1)[seed % 2]).permutation))


@pytest.mark.parametrize("form", ["compact", "expanded"])
def test_the_classes_still_fit_an_order_that_has_lost_needless_fill(form):
    ordering = order(kkt := build_kkt(generate("portfolio", [6, 6, 6]), form), effort=0)
    by_class = ordering.permutation[np.argsort(ordering.classes[ordering.permutation], kind="stable")]
    assert count_fill(kkt, by_class).nnz == count_fill(kkt, ordering).nnz
    assert form == "compact" or np.unique(ordering.classes).size < 100


@given(seeds)
def test_exact_minimum_fill_always_takes_a_vertex_that_adds_the_fewest_edges(seed):
    graph = random_graph(rng := np.random.default_rng(seed), rng.integers(2, 30))
    for pivot in exact_minimum_fill(as_target(matrix_of(graph)).graph, 10**4, 1e9).tolist():
        added = {vertex: missing_edges(graph, graph[vertex]) for vertex in graph}
        assert len(added[pivot]) == min(map(len, added.values()))
        graph.add_edges_from(added[pivot])
        graph.remove_node(pivot)
    assert not graph


@pytest.mark.parametrize("room, work", [(10**5, 0), (10**5, 3000), (10, 1e9)])
def test_exact_minimum_fill_hands_over_when_its_work_or_room_is_spent(room, work):
    matrix = matrix_of(nx.convert_node_labels_to_integers(nx.grid_2d_graph(15, 15)))
    permutation = exact_minimum_fill(as_target(matrix).graph, room, work)
    assert count_fill(matrix, permutation).nnz < 1.15 * fill(matrix, "min-degree")


@given(seeds)
def test_improve_never_adds_fill(seed):
    kkt = build_kkt(random_problem(seed), ("compact", "expanded")[seed % 2])
    given_order = order(kkt, ("natural", "tree", "min-degree", "filtered")[seed % 4], effort=2)
    for matrix in (kkt, kkt.matrix):
        better = improve(matrix, given_order.permutation, effort=(0.1, 1)[seed % 5 > 0])
        assert count_fill(kkt, better).nnz <= count_fill(kkt, given_order).nnz


@pytest.mark.parametrize("form", ["compact", "expanded"])
def test_more_effort_never_gives_more_fill(form):
    kkt = build_kkt(generate("pension", [4, 3, 3]), form)
    for matrix in (kkt, kkt.matrix):
        fills = [fill(matrix, effort=effort) for effort in (0, 0.05, 0.3, 1, 2.5)]
        assert fills == sorted(fills, reverse=True)


@needs_smps
def test_more_effort_never_gives_more_fill_on_stocfor3():
    kkt = build_kkt(read_instance("stocfor3"))
    fills = [fill(kkt, effort=effort) for effort in (0.3, 1, 2)]
    assert fills == sorted(fills, reverse=True) and fills[1] < 0.985 * 155_854


def test_a_permutation_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="permutation"):
        improve(np.eye(3), [0, 1, 1])
