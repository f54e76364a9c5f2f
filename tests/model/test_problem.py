import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import highs, piqp_objective, random_problem, seeds
from treekkt import InputError, Kind, Problem, ScenarioTree, StackedBlock, Stage

FORK = ScenarioTree([-1, 0, 0], [1, 0.25, 0.75])
LINKS = np.array([[[2.0, 0]], [[3.0, 4.0]]])


@pytest.mark.parametrize(
    "links",
    [LINKS, [sp.csr_array(block) for block in LINKS], StackedBlock([0, 0], [0, 1], LINKS[:, 0], (1, 2))],
    ids=["dense", "list", "stacked"],
)
def test_stages_assemble_to_the_matrix_written_by_hand(links):
    stages = [
        Stage(matrix=[[1, 1]], cost=[1, 2], row_upper=5),
        Stage(matrix=sp.eye_array(1), ancestors={1: links}, cost=[[4], [8]], hessian=[[2]], global_matrix=[[1]]),
    ]
    problem = Problem.from_stages(FORK, stages, global_lower=1)
    assert problem.matrix.toarray().tolist() == [[1, 1, 0, 0], [2, 0, 1, 0], [3, 4, 0, 1], [0, 0, 0.25, 0.75]]
    assert problem.cost.tolist() == [1, 2, 1, 6]
    assert problem.hessian.diagonal().tolist() == [0, 0, 0.5, 1.5]
    assert problem.row_node.tolist() == [0, 1, 2, -1]


def test_one_stage_per_node_allows_unequal_sizes():
    stages = [
        Stage(matrix=[[1]]),
        Stage(matrix=[[2, 3]], ancestors={1: [[4]]}),
        Stage(matrix=[[5]], ancestors={1: [[6]]}),
    ]
    assert Problem.from_stages(FORK, stages).matrix.toarray().tolist() == [[1, 0, 0, 0], [4, 2, 3, 0], [6, 0, 0, 5]]


@given(seeds)
def test_both_forms_have_the_same_optimum(seed):
    problem = random_problem(seed)
    assert highs(treekkt.build_equivalent(problem, "expanded")) == pytest.approx(highs(problem), abs=1e-7)


@given(seeds)
def test_both_forms_have_the_same_quadratic_objective(seed):
    problem = random_problem(seed, quadratic=True)
    compact, expanded = (treekkt.build_equivalent(problem, form) for form in ("compact", "expanded"))
    x = np.random.default_rng(seed).normal(size=problem.num_columns)
    copies = x[expanded.origin[: expanded.cost.size]]
    assert copies @ expanded.hessian @ copies == pytest.approx(x @ compact.hessian @ x)


def test_the_two_forms_of_dynamics_agree():
    implicit, explicit = (
        treekkt.generate(name, [3, 3], assets=3) for name in ("mean-variance", "mean-variance-explicit")
    )
    assert piqp_objective(explicit) == pytest.approx(piqp_objective(implicit), rel=1e-7)


@given(seeds)
def test_the_kkt_matrix_has_the_documented_blocks(seed):
    problem = random_problem(seed, quadratic=True, maximize=False)
    D, E = np.arange(problem.num_columns), 3.0
    A, kkt = problem.matrix.toarray(), treekkt.build_kkt(problem, D=D, E=E)
    assert isinstance(kkt.matrix, sp.csc_array)
    expected = np.block([[-problem.hessian.toarray() - np.diag(D), A.T], [A, E * np.eye(len(A))]])
    assert np.array_equal(kkt.matrix.toarray(), expected)


def test_the_expanded_structure_names_every_index():
    stages = [
        Stage(matrix=[[1]], column_names=["a"], row_names=["r"]),
        Stage(matrix=[[1]], column_names=["b"], row_names=["s"]),
    ]
    structure = treekkt.build_kkt(Problem.from_stages(FORK, stages), "expanded").structure
    assert "".join(map(structure.name, range(len(structure)))) == "ababrsrsa"
    assert structure.node.tolist() == [0, 1, 0, 2, 0, 1, 0, 2, 0]
    assert structure.stage.tolist() == [0, 1, 0, 1, 0, 1, 0, 1, 0]
    assert structure.scenario.tolist() == [0, 0, 1, 1, 0, 0, 1, 1, 0]
    assert structure.kind.tolist() == [Kind.COLUMN] * 4 + [Kind.ROW] * 4 + [Kind.LINK]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"matrix": [[1, 0, 1]]}, "row r1_0 of node 1 .* uses column x1_0 of node 2"),
        ({"matrix": [[1, np.nan, 0]]}, r"nan at \(0, 1\)"),
        ({"cost": [1, 2]}, "cost has shape"),
        ({"lower": np.inf}, "no number meets"),
        ({"column_node": [0, 1, 3]}, r"column_node\[2\] is 3"),
        ({"hessian": [[1, 1, 0], [0, 1, 0], [0, 0, 1]]}, "not symmetric"),
        ({"hessian": np.ones((3, 3))}, "share no scenario"),
    ],
)
def test_bad_problems_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        Problem(FORK, **{"matrix": [[1, 1, 0]], "column_node": [0, 1, 2], "row_node": [1]} | changes)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (Stage(matrix=[[1]], ancestors={1: [[1, 1]]}), r"stage 1: ancestors\[1\] has shape"),
        (Stage(matrix=[[1]], ancestors={2: [[1]]}), "reaches back 2"),
        (Stage(matrix=np.ones((3, 1, 1))), "stage 1: matrix"),
    ],
)
def test_bad_stages_are_named(second, words):
    with pytest.raises(InputError, match=words):
        Problem.from_stages(FORK, [Stage(matrix=[[1]]), second])
