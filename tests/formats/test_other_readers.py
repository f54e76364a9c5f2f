"""A file means to us what it means to HiGHS and to SCIP, and keeps its numbers."""

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings

import treekkt
from support import highs, optional, random_problem, seeds

pytestmark = pytest.mark.filterwarnings("ignore::treekkt.TreekktWarning")
# Those on which HiGHS, CPLEX and SCIP agree.
BOUNDS = ["", "UP", "LO", "FX", "FR", "MI", "PL", "BV", "LI", "UI", "LO UP", "MI UP", "UP LO", "LO PL", "LI UI"]


def random_mps(rng):
    def value(huge=0.1):
        if rng.random() < huge:
            return str(rng.choice(["1e19", "1e20", "1E+25", "1e30"]))
        return str(rng.choice(["{:.0f}", "{:.2f}", "{:.3e}", "{:.0f}."])).format(rng.uniform(1, 9))

    def pair_lines(first, pairs):
        while pairs:
            count = rng.integers(1, 3)
            yield f"    {first}  " + "  ".join(f"{name}  {number}" for name, number in pairs[:count])
            pairs = pairs[count:]

    def name(letter, number):
        return str(rng.choice(["{}{}", "${}{}", "{}${}", "{}[{},a]", "{}_{}_a_long_name"])).format(letter, number)

    rows = {name(rng.choice(["R", "r"]), i): rng.choice(list("NELGELG")) for i in range(rng.integers(1, 60))}
    columns, marked = [name("X", j) for j in range(rng.integers(1, 60))], False
    text = ["NAME  RANDOM", *[[], ["OBJSENSE", "    MAX"], ["OBJSENSE", "    MIN"]][rng.integers(3)]]
    text += ["ROWS", " N  COST", *(f" {kind}  {row}" for row, kind in rows.items()), "COLUMNS"]
    for column in columns:
        if rng.random() < 0.2:
            text, marked = [*text, f"    M  'MARKER'  '{'INTEND' if marked else 'INTORG'}'"], not marked
        used = [row for row in ["COST", *rows] if rng.random() < 0.2] or ["COST"]
        text += [*pair_lines(column, [(row, rng.choice(["", "-", "+"]) + value(0)) for row in used])]
        text += ["* A comment", ""] * (rng.random() < 0.05)
    sides = {"E": lambda: value(0), "L": value, "G": lambda: "-" + value()}
    rhs = [(row, sides[kind]()) for row, kind in rows.items() if kind != "N" and rng.random() < 0.7]
    text += ["RHS", *pair_lines("B", rhs + [("COST", value(0))] * rng.integers(2)), "RANGES"]
    ranged = [row for row, number in rhs if abs(float(number)) < 1e19 and rng.random() < 0.4]
    text += [*pair_lines("S", [(row, rng.choice(["", "-"]) + value()) for row in ranged]), "BOUNDS"]
    for column in columns:
        for kind in rng.choice(BOUNDS).split():
            number = {"UP": value(), "LO": "-" + value(), "FX": value(0), "LI": "-2", "UI": "7"}.get(kind, "")
            text.append(f" {kind} BND  {column}  {number}")
    if rng.random() < 0.3:
        text += ["QUADOBJ", *(f"    {column}  {column}  {value(0)}" for column in columns)]
        text += [f"    {one}  {other}  0.5" for one, other in zip(columns[::2], columns[1::2], strict=False)]
    return "\n".join([*text, "ENDATA", ""])


@settings(max_examples=100)
@given(seed=seeds)
def test_a_random_mps_file_means_what_it_means_to_highs(tmp_path, seed):
    (path := tmp_path / "random.mps").write_text(random_mps(np.random.default_rng(seed)))
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    model, ours = solver.getModel(), treekkt.read_mps(path)
    lp, width = model.lp_, ours.num_columns

    def dense(stored, height):
        end = stored.start_[-1]
        return sp.csc_array((stored.value_[:end], stored.index_[:end], stored.start_), (height, width)).toarray()

    assert (list(ours.column_names), list(ours.row_names)) == (lp.col_names_, lp.row_names_)
    assert (ours.offset, ours.maximize) == (lp.offset_, lp.sense_ == highspy.ObjSense.kMaximize)
    theirs = (lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_)
    for name, expected in zip(("cost", "lower", "upper", "row_lower", "row_upper"), theirs, strict=True):
        assert getattr(ours, name).tolist() == list(expected), name
    assert np.array_equal(ours.matrix.toarray(), dense(lp.a_matrix_, lp.num_row_))
    triangle = dense(model.hessian_, width) if model.hessian_.dim_ else np.zeros((width, width))
    assert np.array_equal(np.tril(ours.hessian.toarray()), triangle)


def wide(rng, size):
    return rng.choice([-1, 1], size) * 10 ** rng.uniform(-15, 19, size)


def with_wide_values(problem, rng):
    problem.matrix.data, problem.cost = wide(rng, problem.matrix.nnz), wide(rng, problem.num_columns)
    for lower, upper in ((problem.lower, problem.upper), (problem.row_lower, problem.row_upper)):
        ends, is_fixed = np.sort(wide(rng, (2, lower.size)), axis=0), lower == upper
        lower[:], upper[:] = np.where(np.isfinite([lower, upper]), ends, [lower, upper])
        upper[is_fixed] = lower[is_fixed]
    problem.offset = wide(rng, 1)[0]
    return problem


def assert_same_numbers(back, problem, cost_error=0.0):
    """A range is a difference, so a row's larger bound can lose its last bit."""
    for name, error in {"cost": cost_error, "lower": 0, "upper": 0, "row_lower": 3e-16, "row_upper": 3e-16}.items():
        np.testing.assert_allclose(getattr(back, name), getattr(problem, name), rtol=error, atol=0, err_msg=name)
    assert (back.matrix != problem.matrix).nnz == 0
    assert (back.offset, back.maximize) == (
        problem.offset,
        problem.maximize,
    )


@given(seed=seeds)
def test_mps_keeps_every_number(tmp_path, seed):
    rng = np.random.default_rng(seed)
    problem = with_wide_values(random_problem(seed, tree=treekkt.ScenarioTree([-1]), global_rows=0), rng)
    half = np.diag(wide(rng, problem.num_columns - 1), 1)
    problem.hessian = sp.csr_array(half + half.T)
    treekkt.write_mps(problem, tmp_path / "p.mps")
    assert_same_numbers(back := treekkt.read_mps(tmp_path / "p.mps"), problem)
    assert (back.hessian != problem.hessian).nnz == 0


@given(seed=seeds)
def test_smps_keeps_every_number(tmp_path, seed):
    problem = with_wide_values(random_problem(seed, uniform=True, global_rows=0), np.random.default_rng(seed))
    assert_same_numbers(treekkt.read_smps(*treekkt.write_smps(problem, tmp_path / "p")), problem, 1e-14)


@given(seed=seeds)
def test_matrix_market_keeps_every_number(tmp_path, seed):
    kkt = treekkt.build_kkt(with_wide_values(random_problem(seed), np.random.default_rng(seed)))
    treekkt.write_kkt(kkt, tmp_path / "k.mtx", tmp_path / "k.csv")
    assert (treekkt.read_kkt(tmp_path / "k.mtx", tmp_path / "k.csv").matrix != kkt.matrix).nnz == 0


def test_huge_bounds_are_infinite_and_spare_the_other_one(tmp_path):
    bounds = {"row_lower": [-1e20, -1e19, 0.1], "row_upper": [5.3, 5.3, 1e25]}
    problem = treekkt.Problem(treekkt.ScenarioTree([-1]), np.ones((3, 1)), [0], [0, 0, 0], **bounds)
    treekkt.write_mps(problem, tmp_path / "p.mps")
    back = treekkt.read_mps(tmp_path / "p.mps")
    assert (back.row_lower.tolist(), back.row_upper.tolist()) == ([-np.inf, -1e19, 0.1], [5.3, 5.3, np.inf])
    problem.row_lower[2] = 1e21
    with pytest.raises(treekkt.InputError, match="beyond 1e"):
        treekkt.write_mps(problem, tmp_path / "p.mps")


def inventory(rng, branching, is_independent, maximize):
    """Random costs, demands and yields, under names that SCIP would mistake."""
    parent, probability, level, stages = [-1], [1.0], [0], []
    names = {"column_names": ["RHS_BUY", "keep"], "row_names": ["objects", "room"]}
    for t, count in enumerate([1, *branching]):
        if t:
            chances, first = rng.dirichlet(np.ones(count)), len(parent)
            parent += [node for node in level for _ in chances]
            probability += [probability[node] * chance for node in level for chance in chances]
            level = range(first, len(parent))
        draws = np.resize(rng.uniform(1, 2, (count if is_independent else len(level), 3)), (len(level), 3))
        matrix = np.array([[[gain, -1], [0, 1]] for gain in draws[:, 0]])
        stages.append(
            treekkt.Stage(
                matrix=matrix,
                ancestors={1: [[0, 1], [0, 0]]} if t else {},
                cost=np.c_[draws[:, 1] + t, np.full(len(level), 0.1)] * (-1 if maximize else 1),
                row_lower=np.c_[draws[:, 2], np.zeros(len(level))],
                row_upper=[np.inf, 3],
                **names,
            )
        )
    return treekkt.Problem.from_stages(treekkt.ScenarioTree(parent, probability), stages, offset=2, maximize=maximize)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("branching", [[12], [3, 4], [2, 1, 3], [1, 2, 2, 2]], ids=str)
def test_scip_reads_two_stages_and_independent_stages(tmp_path, branching, maximize):
    problem = inventory(np.random.default_rng(0), branching, True, maximize)
    paths = treekkt.write_smps(problem, tmp_path / "p")
    (listing := tmp_path / "p.smps").write_text("".join(f"{path.name}\n" for path in paths))
    assert_same_numbers(treekkt.read_smps(listing), problem, 1e-14)
    model = optional("pyscipopt").Model()
    model.hideOutput()
    model.readProblem(str(listing))
    model.optimize()
    assert model.getObjVal() == pytest.approx(highs(problem)[1])


def test_dependent_stages_stay_scenarios_and_say_what_scip_does(tmp_path):
    problem = inventory(np.random.default_rng(0), [2, 2], False, False)
    paths = treekkt.write_smps(problem, tmp_path / "p")
    assert "SCIP ignores SCENARIOS" in paths[2].read_text()
    assert_same_numbers(treekkt.read_smps(*paths), problem, 1e-14)
