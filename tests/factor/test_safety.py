"""No input may crash the interpreter, and no failed pivot may give a wrong answer in silence."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import SHARED, needs_shared, optional, random_problem, seeds
from treekkt import InputError, NumericalError, TreekktWarning, factorize
from treekkt.factor.factorization import numeric_of
from treekkt.factor.recursion import fronts
from treekkt.factor.supernodal import twins

pytestmark = pytest.mark.usefixtures("any_kernels")

GOOD = np.array([[-2.0, 1, 0], [1, 1, 0], [0, 0, 1]])
TREE = treekkt.ScenarioTree([-1])


def malformed():
    def changed(layout, attribute, at, value):
        matrix = layout(GOOD)
        (matrix.coords[0] if attribute == "row" else getattr(matrix, attribute))[at] = value
        return matrix

    short = sp.csc_array(GOOD)
    short.data = short.data[:-1]
    return [
        sp.csc_array((np.ones(3), [0, 10**9, 2], [0, 1, 2, 3]), (3, 3)),
        *(changed(layout, "indices", 1, value) for layout in (sp.csr_matrix, sp.bsr_array) for value in (-(10**9), 3)),
        *(changed(sp.csc_array, "indptr", at, value) for at, value in ((1, 10**9), (3, 10**9), (0, -(10**9)))),
        changed(sp.coo_array, "row", 0, 10**9),
        changed(sp.lil_array, "rows", 2, [10**9]),
        short,
    ]


def problem_with(matrix):
    problem = treekkt.Problem(TREE, GOOD, [0] * 3, [0] * 3)
    problem.matrix = matrix
    return problem


LABELS = treekkt.label_kkt(GOOD, TREE, [0] * 3).structure
DOORS = {
    **{name: getattr(treekkt, name) for name in ("order", "analyze", "factorize", "compare", "spy", "QdldlSolver")},
    "count_fill": lambda matrix: treekkt.count_fill(matrix, [0, 1, 2]),
    "label_kkt": lambda matrix: treekkt.label_kkt(matrix, TREE, [0] * 3),
    "refactor": lambda matrix: factorize(GOOD).refactor(matrix),
    "right-hand side": lambda matrix: factorize(GOOD).solve(matrix),
    "update": lambda matrix: treekkt.QdldlSolver(sp.csc_array(GOOD)).update(matrix),
    "factorize_blocks": lambda matrix: treekkt.factorize_blocks(treekkt.KKT(matrix, LABELS)),
    "write_kkt": lambda matrix: treekkt.write_kkt(treekkt.KKT(matrix, LABELS), "/"),
    "Problem": lambda matrix: treekkt.Problem(TREE, matrix, [0] * 3, [0] * 3),
    "Stage": lambda matrix: treekkt.Problem.from_stages(TREE, [treekkt.Stage(matrix=matrix)]),
    "edited problem": lambda matrix: treekkt.solve(problem_with(matrix)),
    "cvxopt_kktsolver": lambda matrix: treekkt.cvxopt_kktsolver(None, matrix, None, TREE, [0] * 3),
}


@pytest.mark.parametrize("door", DOORS)
def test_malformed_index_arrays_are_refused_at_every_door(door):
    for matrix in malformed():
        with pytest.raises(InputError, match=r"index|indptr|pair up|must stay"):
            DOORS[door](matrix)


@given(seeds)
def test_labels_that_do_not_fit_give_an_error_or_a_right_answer(seed):
    """`make test-checked` shows that no kernel steps out of its arrays on the way."""
    rng = np.random.default_rng(seed)
    kkt = treekkt.build_kkt(random_problem(seed), rng.choice(["compact", "expanded"]))
    size, name = kkt.matrix.shape[0], rng.choice(["node", "kind", "scenario"])
    labels = rng.permutation(getattr(kkt.structure, name) if name != "scenario" else kkt.structure.node)
    labels[0] += rng.choice([0, 0, 100])
    mixed = treekkt.KKT(kkt.matrix, replace(kkt.structure, **{name: labels}, aligned=bool(seed % 2)))
    for make in (factorize, partial(factorize, ordering="tree"), treekkt.factorize_blocks):
        try:
            x = make(mixed).solve(np.ones(size))
        except treekkt.TreekktError as error:
            assert str(error)
        else:
            assert np.allclose(kkt.matrix @ x, 1)


def test_buffers_that_are_reused_for_another_pattern():
    matrix = sp.csc_array(GOOD)
    factor, other = factorize(matrix), sp.csc_array(GOOD[::-1, ::-1])
    matrix.indptr[:], matrix.indices[:], matrix.data[:] = other.indptr, other.indices, other.data
    assert np.allclose(GOOD @ factor.solve(np.ones(3)), 1)
    with pytest.raises(InputError, match="not in the analysed pattern"):
        factor.refactor(matrix)


@needs_shared
def test_replaced_pivots_on_a_matrix_from_ipopt():
    given_vectors = np.load(SHARED / "ipopt" / "polymer-solve.vectors.npz")
    kkt = treekkt.label_kkt(
        sp.load_npz(SHARED / "ipopt" / "polymer-solve.npz"), given_vectors["parent"], given_vectors["node"]
    )
    factor = factorize(kkt, static_regularization=1e-8)
    assert factor.regularized_pivots > 0
    assert (
        np.abs(factor.solve(given_vectors["b"]) - given_vectors["x"]).max() <= 1e-7 * np.abs(given_vectors["x"]).max()
    )


@given(seeds)
def test_with_failed_pivots_a_solve_is_right_or_raises(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 60)
    half = sp.random_array((size, size), density=min(1, 3 / size), rng=rng).toarray()
    scale = 10 ** rng.uniform(-4, 4, size)
    matrix = scale * (half + half.T + np.diag(rng.normal(size=size))) * scale[:, None]
    factor, x = factorize(np.tril(matrix)), rng.normal(size=size) / scale
    try:
        found = factor.solve(matrix @ x)
    except NumericalError:
        assert factor.regularized_pivots > 0
    else:
        assert np.allclose(found * scale, x * scale, atol=1e-5)


@pytest.mark.parametrize(("backend", "words"), [("supernodal", "another matrix"), ("cholmod", "wrong sign")])
def test_what_describes_failed_pivots_warns(backend, words):
    if backend == "cholmod":
        optional("sksparse")
    factor = factorize([[1.0, 2.0], [2.0, 1.0]], backend=backend)
    assert factor.regularized_pivots == 1 and np.allclose(factor.solve([3, 3]), 1)
    uses = [*(partial(getattr, factor, name) for name in ("inertia", "D", "L")), factor.inverse_diagonal]
    for use in (*uses, partial(factor.solve, [3, 3], refine=0)):
        with pytest.warns(TreekktWarning, match=words):
            use()
    with pytest.raises(NumericalError, match="wrong sign"):
        factorize([[1.0, 2.0], [2.0, 1.0]], backend=backend, dynamic_regularization=0)
    with warnings.catch_warnings(action="error"):
        assert factor.refactor([[3.0, 2.0], [2.0, 3.0]]).inertia == (2, 0, 0)


@given(seeds)
def test_subtrees_are_compared_even_if_all_hashes_collide(without_short_columns, monkeypatch, seed):
    def colliding(matrix, subtrees, *work):
        describe(matrix, subtrees, *work)
        subtrees["pattern_hash"] = subtrees["boundary_hash"] = 0

    rng, describe = np.random.default_rng(seed), twins._describe
    # Twins but for their entries on the three last indices, of which each has two.
    leaf = sp.coo_array([[-1.0, 1], [1, 1]])
    crossing = [np.eye(3)[rng.permutation(3)[:2] if seed % 2 else rng.choice([[0, 1], [1, 2]])] for _ in range(40)]
    matrix = sp.block_array(
        [[sp.block_diag([leaf] * 40), np.vstack(crossing)], [np.vstack(crossing).T, 99 * np.eye(3)]]
    )
    with monkeypatch.context() as patch:
        patch.setattr(twins, "_describe", colliding)
        factor = factorize(matrix, "natural")
    assert np.allclose(matrix @ factor.solve(np.ones(83), refine=0), 1)
    assert seed % 2 or numeric_of(factor).numbers.batch_factor.size > 0


@given(seeds)
def test_the_recursions_compare_nodes_even_if_all_hashes_collide(monkeypatch, seed):
    monkeypatch.setattr(fronts, "mix_arrays", lambda one, _other: np.zeros_like(one))
    kkt = treekkt.build_kkt(random_problem(seed))
    assert np.allclose(kkt.matrix @ treekkt.factorize_blocks(kkt).solve(np.ones(kkt.matrix.shape[0]), refine=0), 1)


@pytest.mark.parametrize("kind", ["supernodal", "cholmod", "sc", "analysis"])
def test_a_pickled_factor_solves_and_refactors(kind):
    if kind == "cholmod":
        optional("sksparse")
    kkt = treekkt.build_kkt(treekkt.generate("portfolio", [9, 9]))
    makers = {"sc": treekkt.factorize_blocks, "analysis": treekkt.analyze}
    copy, b = (
        pickle.loads(pickle.dumps(makers.get(kind, partial(factorize, backend=kind))(kkt))),
        np.ones(kkt.matrix.shape[0]),
    )
    copy = copy.factorize(kkt) if kind == "analysis" else copy
    assert np.allclose(kkt.matrix @ copy.solve(b, refine=0), b)
    assert np.allclose(2 * kkt.matrix @ copy.refactor(2 * kkt.matrix).solve(b), b) and copy.refinement_steps == 0


def test_problems_results_and_factors_pass_through_a_process_pool():
    problems = [treekkt.generate("pension", [3, 3]), treekkt.generate("power", [1])]
    kkt = treekkt.build_kkt(problems[0])
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        results, factor = list(pool.map(treekkt.solve, problems)), pool.submit(factorize, kkt).result()
    for problem, result in zip(problems, results, strict=True):
        assert result.status is treekkt.Status.OPTIMAL and result.objective == pytest.approx(
            treekkt.solve(problem).objective
        )
    assert np.allclose(kkt.matrix @ factor.solve(np.ones(kkt.matrix.shape[0])), 1)
    assert pickle.loads(pickle.dumps(treekkt.power_utility([0], 3.0))).gradient(np.array([[2.0]]), None) == -1 / 8
