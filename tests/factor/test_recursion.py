import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import dense_pattern_of_l, random_problem, random_tree, seeds
from treekkt import Problem, RegularityError, ScenarioTree, explicit_stage, factorize_blocks, implicit_stage
from treekkt.comparison.recursions import with_equalities
from treekkt.factor.recursion.block_factor import pivot_order

both_methods = pytest.mark.parametrize("method", ["sc", "ph"])


def gram(rng, size, rank):
    root = rng.normal(size=(size, rank))
    return root @ root.T + np.eye(size) * (rank >= size)


def assert_matches_dense(kkt, method, sparse=True):
    dense = kkt.matrix.toarray()
    b = np.random.default_rng(0).normal(size=len(dense))
    expected = np.linalg.solve(dense, b)
    assert (
        np.abs(factorize_blocks(kkt, method, sparse=sparse).solve(b) - expected).max() <= 1e-10 * np.abs(expected).max()
    )


def random_implicit(rng, semidefinite):
    """With `semidefinite`, an inner node has H = 0, and its children make up for it (condition A2*)."""
    tree = random_tree(rng)
    size = rng.integers(5, 8, tree.num_nodes) + 4 * tree.stage * semidefinite
    stages = []
    for node, (n, parent) in enumerate(zip(size, tree.parent, strict=True)):
        rows = size[parent] if semidefinite and parent >= 0 else rng.integers(1, 3)
        local, ranged = rng.normal(size=(rng.integers(0, 2), n)), rng.normal(size=(rng.integers(0, 3), n))
        n_rank = 0 if semidefinite and node in tree.parent else n
        G = None if parent < 0 else np.eye(rows, size[parent]) + 0.1 * rng.normal(size=(rows, size[parent]))
        P = np.eye(rows, n) + 0.1 * rng.normal(size=(rows, n))
        stages.append(
            implicit_stage(P, G, H=gram(rng, n, n_rank), F=rng.normal(size=(1, n)), Fx=local, Fr=ranged, ranges=(0, 1))
        )
    return Problem.from_stages(tree, stages, global_lower=0, global_upper=0)


def random_explicit(rng):
    """The states have a singular H: only the projected Hessian is definite."""
    tree = random_tree(rng)
    states, controls = rng.integers(2, 6, tree.num_nodes), rng.integers(2, 4, tree.num_nodes)
    stages = []
    for n, m, parent in zip(states, controls, tree.parent, strict=True):
        back = (
            {} if parent < 0 else {"G": rng.normal(size=(n, states[parent])) / 2, "parent_controls": controls[parent]}
        )
        if parent >= 0:
            back["J"] = 0.01 * rng.normal(size=(m, states[parent]))
        blocks = {
            "H": gram(rng, n, 1),
            "K": gram(rng, m, m),
            "F": rng.normal(size=(2, n)),
            "D": rng.normal(size=(2, m)),
        }
        stages.append(explicit_stage(rng.normal(size=(n, m)), **blocks, **back))
    return Problem.from_stages(tree, stages, global_lower=0, global_upper=0)


def kkt_without_barrier(problem):
    return treekkt.build_kkt(problem, D=0, E=problem.row_lower != problem.row_upper)


@both_methods
@pytest.mark.parametrize("semidefinite", [False, True])
@given(seed=seeds)
def test_implicit_problems_match_a_dense_solve(method, semidefinite, seed):
    problem = random_implicit(np.random.default_rng(seed), semidefinite)
    assert_matches_dense(kkt_without_barrier(problem), method, sparse=seed % 2 == 0)


@given(seeds)
def test_explicit_problems_match_a_dense_solve(seed):
    assert_matches_dense(kkt_without_barrier(random_explicit(np.random.default_rng(seed))), "ph", sparse=seed % 2 == 0)


@both_methods
@given(seed=seeds)
def test_general_problems_carry_past_states_along(method, seed):
    assert_matches_dense(treekkt.build_kkt(random_problem(seed, quadratic=True)), method, sparse=seed % 2 == 0)


@both_methods
@pytest.mark.parametrize("model", ["portfolio", "pension", "mean-variance", "mean-variance-explicit"])
def test_examples_without_refinement_and_after_refactoring(method, model):
    kkt = with_equalities(treekkt.generate(model, [11, 3]))
    factor, x = factorize_blocks(kkt, method), np.arange(kkt.matrix.shape[0])
    assert np.allclose(factor.solve(kkt.matrix @ x, refine=0), x, atol=1e-7)
    assert np.allclose(factor.refactor(2 * kkt.matrix).solve(kkt.matrix @ x, refine=0), x / 2, atol=1e-7)


def test_nodes_that_need_different_pivots_are_split():
    local = np.array([[[1.0, 0, 0]], [[0, 1.0, 0]], [[0, 0, 1.0]]])
    stages = [implicit_stage([[1.0]]), implicit_stage(np.ones((1, 3)), [[1.0]], Fx=local)]
    assert_matches_dense(with_equalities(Problem.from_stages(ScenarioTree.from_branching([3]), stages)), "sc")


def test_counts_are_on_the_basis_of_nnz_l():
    kkt = treekkt.build_kkt(treekkt.generate("pension", [3, 2]))
    factor = factorize_blocks(kkt)
    counts = dense_pattern_of_l(kkt.matrix, pivot_order(factor)).sum(axis=0)
    assert (factor.nnz, factor.flops) == (counts.sum(), counts @ counts)


def test_sparse_blocks_save_operations_and_dense_cholesky_has_the_textbook_count():
    problem = treekkt.generate("pension", [4])
    sparse, dense = (factorize_blocks(with_equalities(problem), sparse=flag).operations for flag in (True, False))
    # A leaf keeps 7 columns, as in Table 2 of "Hierarchical Sparsity". The root keeps 5: all its equalities are local.
    assert dense["8"] == (4 * 56 + 20, 4 * 84 + 35)
    assert sum(map(sum, sparse.values())) < 0.5 * sum(map(sum, dense.values()))


@pytest.mark.parametrize(
    ("leaf", "condition", "node"),
    [
        ({"Fx": [[[1, 0, 0], [0, 1, 0]], [[1, 2, 0], [2, 4, 0]]]}, "A1.1", 2),
        ({"Fx": [[[1, 1, 1]], [[0, 1, 0]]]}, "A1.2", 1),
        ({"H": [np.eye(3), np.diag([1.0, 1, 0])]}, "A2*", 2),
        ({"F": [[1, 2, 3], [2, 4, 6]]}, "A1.3", -1),
        ({"F": [[0.7, 0.7, 0.7]]}, "A1.3", -1),
    ],
)
def test_a_violated_condition_is_reported_with_its_name_and_node(leaf, condition, node):
    stages = [implicit_stage([[1.0]], H=[[1.0]]), implicit_stage(np.ones((1, 3)), [[1.0]], **{"H": np.eye(3)} | leaf)]
    problem = Problem.from_stages(ScenarioTree.from_branching([2]), stages, global_lower=0, global_upper=0)
    with pytest.raises(RegularityError) as caught:
        factorize_blocks(kkt_without_barrier(problem))
    assert (caught.value.condition, caught.value.node) == (condition, node) and condition in str(caught.value)


def test_the_expanded_form_is_refused():
    with pytest.raises(treekkt.InputError, match="compact"):
        factorize_blocks(treekkt.build_kkt(treekkt.generate("portfolio", [2]), "expanded"))
