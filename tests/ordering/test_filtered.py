import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import INSTANCES, instances, needs_smps, random_problem, read_instance, seeds
from treekkt import ScenarioTree, count_fill, order
from treekkt.ordering.filtered import candidates
from treekkt.ordering.filtered.anneal import Schedule, anneal
from treekkt.ordering.filtered.classes import exact_classes, stage_classes
from treekkt.ordering.filtered.recombine import recombine
from treekkt.ordering.interface import as_target
from treekkt.runtime.arrays import invert


def fill(kkt, method="filtered"):
    return count_fill(kkt, order(kkt, method)).nnz


def shuffled(kkt, seed=0):
    p = np.random.default_rng(seed).permutation(kkt.matrix.shape[0])
    return treekkt.label_kkt(kkt.matrix[p][:, p], kkt.structure.tree.parent, kkt.structure.node[p])


def repeated_pattern(seed):
    rng = np.random.default_rng(seed)
    tree = ScenarioTree.from_branching(rng.integers(1, 4, rng.integers(1, 4)))

    def block(rows=3, density=0.4):
        return sp.random_array((rows, 4), density=density, rng=rng)

    stages = [
        treekkt.Stage(
            matrix=block(), ancestors={back: block(3, 0.2) for back in range(1, t + 1)}, global_matrix=block(1)
        )
        for t in range(tree.num_stages)
    ]
    return treekkt.build_kkt(treekkt.Problem.from_stages(tree, stages))


@given(seeds)
def test_the_quotient_predicts_the_fill_exactly(seed):
    for kkt in (repeated_pattern(seed), treekkt.build_kkt(random_problem(seed))):
        graph = as_target(kkt).graph
        classes = exact_classes(graph, kkt.structure, stage_classes(graph, kkt.structure).label)
        start = np.random.default_rng(seed).permutation(classes.copies.size).astype(np.int32)
        runs = [
            anneal(classes.graph, classes.copies, start, Schedule(work, 5.0, 1.0, 0, seed)) for work in (0, 3e3, 3e4)
        ]
        merged = recombine(recombine(runs[0], runs[1]), runs[2])
        assert merged.cost <= min(run.cost for run in runs) + 1e-3
        for run in (*runs, merged):
            permutation = np.argsort(invert(run.order)[classes.label], kind="stable")
            assert run.cost == pytest.approx(count_fill(kkt, permutation).nnz, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("form", ["compact", "expanded"])
def test_the_result_does_not_depend_on_threads(form):
    kkt = treekkt.build_kkt(treekkt.generate("pension", [4, 3, 3]), form)
    first, *others = (order(kkt, threads=threads) for threads in (1, 2, 3))
    assert all(np.array_equal(first.permutation, other.permutation) for other in others)
    assert first.classes.shape == first.separators.shape == first.permutation.shape


def test_separators_separate():
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [4, 4, 4]), "expanded")
    rest = np.flatnonzero(order(kkt).separators < 0)
    assert sp.csgraph.connected_components(kkt.matrix[rest][:, rest])[0] > 1


@pytest.mark.parametrize("form", ["compact", "expanded"])
@pytest.mark.parametrize("has_labels", [True, False])
def test_metis_sees_only_a_small_part_of_a_matrix_that_repeats(monkeypatch, has_labels, form):
    kkt, sizes = (
        treekkt.build_kkt(treekkt.generate("portfolio", [20, 15, 10] if form == "compact" else [8] * 3), form),
        [0],
    )
    real = candidates.nested_dissection
    monkeypatch.setattr(
        candidates, "nested_dissection", lambda graph, **k: sizes.append(graph.size) or real(graph, **k)
    )
    order(kkt if has_labels else kkt.matrix)
    assert max(sizes) <= 0.2 * kkt.matrix.shape[0]


@pytest.mark.parametrize(
    "name", [name for name in instances(largest=60_000) if not INSTANCES or INSTANCES[name]["fill"]]
)
def test_less_fill_than_the_published_amd_and_metis(name):
    for form, published in INSTANCES[name]["fill"].items():
        assert fill(treekkt.build_kkt(read_instance(name), form)) <= 1.02 * min(
            published[p]["nnz"] for p in ("amd", "metis")
        )


@pytest.mark.parametrize("model", ["portfolio", "pension", "mean-variance-explicit"])
def test_a_shuffled_matrix_with_labels_gets_the_same_fill(model):
    kkt = treekkt.build_kkt(treekkt.generate(model, [3, 4, 3]))
    assert fill(shuffled(kkt)) == pytest.approx(fill(kkt), rel=0.03)


@needs_smps
@pytest.mark.parametrize("name", ["stocfor3", "fxm-3-6", "pltexpb-4-6", "sgpf5y-4", "stormg2-8", "watc-10-64"])
def test_a_shuffled_public_matrix_gets_the_same_fill(name):
    kkt = treekkt.build_kkt(read_instance(name))
    assert fill(shuffled(kkt)) == pytest.approx(fill(kkt), rel=0.03)


@given(seeds)
def test_matching_finds_the_classes_of_a_shuffled_pattern(seed):
    kkt = shuffled(repeated_pattern(seed), seed)
    assert stage_classes(as_target(kkt).graph, kkt.structure).inflation == pytest.approx(1)


def test_labels_that_contradict_the_tree_name_an_entry():
    with pytest.raises(treekkt.InputError, match=r"entry \(2, 1\).* nodes 2 and 1"):
        treekkt.label_kkt([[1, 0, 0], [0, 1, 1], [0, 1, 1]], [-1, 0, 0], [0, 1, 2])
