"""The LP format in the dialects of its writers. The texts are our own, in each one's style."""

import numpy as np
import pytest
from hypothesis import given, settings

import treekkt
from support import highs, optional, random_problem, seeds

INF = np.inf
# All say: minimize 2 a - b + a^2 + a b + b^2 + 7 with 1 <= a + 3 b <= 4, a in [-1, 5] and b free.
DIALECTS = {
    "Gurobi": "\\ LP format - for model browsing. Use MPS format to capture full model detail.\nMinimize\n"
    "  2 ship[0,x-y] - north-south\n + 7 + [ 2 ship[0,x-y] ^2 + 2 ship[0,x-y] * north-south + 2 north-south ^2 ] / 2\n"
    "Subject To\n at[12:30]: ship[0,x-y] + 3 north-south >= 1\n empty: <= 3\nLazy Constraints 2\n"
    " R1: ship[0,x-y] + 3 north-south <= 4\nBounds\n -1 <= ship[0,x-y] <= 5\n north-south free\nEnd\n",
    "CPLEX": "\\Problem name: x\n\nMinimize\n OBJ: 2 a(0,1)#0 - _e1#1 + [ 2 a(0,1)#0 ^2 + 2 a(0,1)#0 * _e1#1\n"
    " + 2 _e1#1 ^2 ] / 2\n + 7\nSubject To\n c#0: a(0,1)#0 + 3 _e1#1  => 1\n c#1: a(0,1)#0 + 3 _e1#1 < 4\n"
    "Bounds\n-1 <= a(0,1)#0 <= 5\n -Inf <= _e1#1 <= +Inf\nEnd\n",
    "JuMP": "minimize\nobj: 7 + 2 a_1_ - 1 b/c + [ 2 a_1_ ^ 2 + 2 a_1_ * b/c + 2 b/c ^ 2 ]/2\nsubject to\n"
    "c0: 0 <= 3\nc1: 1 <= 1 a_1_ + 3 b/c <= 4\nBounds\n-1 <= a_1_ <= 5\nb/c free\nEnd\n",
    "linopy": "min\n\nobj:\n\n+2.0 x0\n-1.0 x1\n+7.0\n+ [\n+2.0 x0 * x0\n+2.0 x0 * x1\n+2.0 x1 * x1\n] / 2\n\ns.t.\n\n"
    "c0:\n+1.0 x0\n+3.0 x1\n>= 1.0\n\nc1:\n+1.0 x0\n+3.0 x1\n<= 4.0\n\nbounds\n\n-1.0 <=  x0 <= +5.0\n"
    "-inf <=  x1 <= +inf\nend\n",
    "on one line": "MIN 3+4+2a-b+[2a^2+a*b+b*a+2b^2]/2 ST 1:a+b+2b-1>=0 2:6>=a+3*b+2>=-1e30 BOUND 5>=a>=-1 b FREE END",
    "columns named like headings": "min\n 2\n gen - bin + 7 + [ 2 gen^2 + 2 gen * bin + 2 bin^2 ] / 2\nst\n"
    " gen + 3 bin >= 1\n bounds: - gen -\n 3 bin >= -4\nbounds\n gen >= -1\n gen <= 5\n bin free\nsemi\nsos\nend\n",
}
SMALL = "Minimize\n cost: a + b\nSubject To\n need: a + b >= 1\nBounds\n a <= 4\nEnd\n"


def read(folder, text):
    (path := folder / "model.lp").write_text(text)
    return treekkt.read_mps(path)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_problem(tmp_path, dialect):
    problem = read(tmp_path, DIALECTS[dialect])
    assert (problem.cost.tolist(), problem.offset, problem.hessian.toarray().tolist()) == ([2, -1], 7, [[2, 1], [1, 2]])
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-1, -INF], [5, INF])
    for activity, is_allowed in ((0.99, False), (1, True), (4, True), (4.01, False)):
        for x in ([activity, 0], [activity - 3, 1]):
            rows = problem.matrix @ x
            assert np.all((problem.row_lower <= rows) & (rows <= problem.row_upper)) == is_allowed


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("a + b >=", "2 (a + b) >=", "line 4: the LP format has no parentheses"),
        ("a + b >=", "2 (a) + b >=", r"line 4: \(a\) would be a new column"),
        ("a + b >=", "a/2 + b >=", "line 4: a/2 would be a new column"),
        ("a + b >=", "a b >=", "line 4: expected a sign or a comparison after 'a', but found 'b'"),
        ("a + b >=", "2,5 a >=", "line 4: .*decimal point"),
        ("a + b >=", "a * b >=", "line 4: a product"),
        ("a + b >=", "[ a^2 ] >=", "line 4: quadratic constraints"),
        ("a + b >= 1", "a >= b", "line 4: expected a number after '>=', but found 'b'"),
        ("a + b >= 1", "a >= 1 + b\n a >= 0", "line 4: only one number"),
        ("a + b >= 1", "a >= 1 000\n + b >= 0", "line 4: only one number"),
        ("a + b >= 1", "a = 1 -> b >= 1", "line 4: indicator"),
        ("a + b >= 1", "3 <= a + b <= 1", "line 4: a row with two sides"),
        ("a + b >= 1", "1 <= a + b >= 3", "line 4: a row with two sides"),
        ("a + b >= 1", "a + b", "line 4: expected a sign or a comparison"),
        ("cost: a + b", "a + 1e30 b", "line 2: 1e.30 is infinite"),
        ("cost: a + b", "a + [ b^2 ]", r"line 2: the quadratic part must end in \] / 2"),
        ("cost: a + b", "a + [ b^3 ] / 2", "line 2: a term within"),
        ("Subject To", "Subjected To", "line 2: expected a sign, or a heading"),
        ("Minimize", "min:", "line 1: .*lp_solve"),
        ("Minimize", "Minimize multi-objectives", "line 1: several objectives"),
        ("a <= 4", "2 a <= 4", "line 6: a bound is on one column"),
        ("a <= 4", "a + b <= 4", "line 6: expected a comparison or the word free"),
        ("a <= 4", "1 <= a >= 4", "line 6: the two comparisons"),
        ("End", "SOS\n s: S1:: a:1 b:2\nEnd", "line 7: special ordered sets"),
        ("End", "General Constraints\n g: a = ABS[b]\nEnd", "line 7: general constraints"),
        ("End", "End\n a >= 2\nEnd", "line 8: the model goes on after END"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is read as")
def test_what_cannot_be_read_is_refused_with_its_line(tmp_path, old, new, words):
    with pytest.raises(treekkt.InputError, match=f"model.lp, {words}"):
        read(tmp_path, SMALL.replace(old, new))


def test_bounds_follow_cplex_and_gurobi(tmp_path):
    with pytest.warns(treekkt.TreekktWarning) as caught:
        problem = read(tmp_path, SMALL.replace("End", " a <= -2\n c = 1\n d <= 7\nBinaries\n b c d\nEnd"))
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([0, 0, 1, 0], [-2, 1, 1, 1])
    assert "lower bound stays 0" in str(caught[0].message) and "line 11: integer" in str(caught[1].message)


@settings(max_examples=15)
@given(seeds)
def test_a_file_of_pyomo_has_the_optimum_of_its_model(tmp_path_factory, seed):
    pyomo, problem = optional("pyomo.environ"), random_problem(seed, maximize=False)
    model, path = pyomo.ConcreteModel(), tmp_path_factory.mktemp("pyomo") / "model.lp"
    model.x = pyomo.Var(range(problem.num_columns), bounds=lambda _, j: (problem.lower[j], problem.upper[j]))
    model.cost, model.rows = pyomo.Objective(expr=problem.cost @ list(model.x.values()) + 1.5), pyomo.ConstraintList()
    for row, lower, upper in zip(problem.matrix.toarray(), problem.row_lower, problem.row_upper, strict=True):
        if row.any() and np.isfinite([lower, upper]).any():
            model.rows.add((lower, row @ list(model.x.values()), upper))
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    assert highs(treekkt.read_mps(path)) == ("optimal", pytest.approx(highs(problem)[1]))


@pytest.mark.filterwarnings("ignore::treekkt.TreekktWarning")
@settings(max_examples=200)
@given(seeds)
def test_a_damaged_file_is_read_or_refused_with_a_line(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    words = str(rng.choice(list(DIALECTS.values()))).split(" ")
    for _ in range(rng.integers(1, 4)):
        words[rng.integers(1, len(words))] = rng.choice([*words, "", "[", "]", ":", "<=", "\n", "end"])
    try:
        assert read(tmp_path_factory.getbasetemp(), " ".join(words)).num_columns
    except treekkt.InputError as error:
        assert ", line " in str(error) or "which no number meets" in str(error)


HEADERS = {
    "Gurobi": "\\ LP format - for model browsing. Use MPS format to capture full model detail.\nMinimize\n  ",
    "CPLEX": "\\ENCODING=ISO-8859-1\n\\Problem name: \n\nMinimize\n obj1: ",
    "PuLP": "\\* plan *\\\nMinimize\nOBJ: ",
    "no one": "Minimize\n",
}
KEYWORDS = ["bound", "bounds", "gen", "end", "max", "free", "x(1"]
NAMES = {
    "Gurobi": [
        *KEYWORDS,
        "st",
        "2030_wind",
        "1e5x",
        "7",
        "inf",
        "a<b",
        "a>=b",
        "a->b",
        "MW/2",
        "x[1",
        "(MW)",
        "a+b",
        "[0,1]",
    ],
    "CPLEX": [*KEYWORDS, "st", "x)", "(MW)", "_2030#0"],
    "PuLP": [*KEYWORDS, "st", "2030_wind", "7", "a<b", "t=1", "a*b", "a^2", "a:b"],
    "no one": KEYWORDS,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("writer", "name"), [(writer, name) for writer in NAMES for name in NAMES[writer]])
def test_a_name_is_read_as_its_writer_means_it(tmp_path, writer, name):
    rows = f" c: {name} + 2 MW >= 3\n d: MW - 4 {name} <= 5\n e: {name} <= 8\n"
    problem = read(tmp_path, f"{HEADERS[writer]}{name} + 3 MW\nSubject To\n{rows}Bounds\n {name} <= 9\nEnd\n")
    order = np.argsort(problem.cost)
    assert (problem.cost[order].tolist(), problem.offset, problem.upper[order].tolist()) == ([1, 3], 0, [9, INF])
    assert problem.matrix.toarray()[:, order].tolist() == [[1, 2], [-4, 1], [1, 0]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("cost: a + b", "cost: a + b + 2030_wind", "line 2: '2030_wind' is read as '2030 _wind'"),
        ("Bounds\n a <= 4", "Bounds: a <= 4", "line 5: 'Bounds:' names a row"),
        ("End", "Integers\n b\nEnd", "b gets no upper bound.*CPLEX and Xpress"),
        ("End", "End\nWritten (by hand), in 2,5 hours.", "line 8: the text after END is ignored"),
        ("End", "End of the model", "line 7: the text after END is ignored"),
    ],
)
def test_a_second_reading_is_told(tmp_path, old, new, words):
    with pytest.warns(treekkt.TreekktWarning, match=words):
        assert read(tmp_path, SMALL.replace(old, new)).cost[:2].tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore:.*integer")
@pytest.mark.parametrize("last", ["Generals:\n a b\nEnd", "Binaries:\nEnd:", "End"])
def test_headings_may_have_colons_and_rows_their_names(tmp_path, last):
    text = f"min\n a + b\ns.t.:\ngen:\n+1 a\n+1 b\n>= 1\nbounds:\n+2 a\n<= 7\nBounds:\n -5 <= a <= 4\n{last}\n"
    problem = read(tmp_path, text)
    assert (problem.matrix.toarray().tolist(), problem.lower.tolist()) == ([[1, 1], [2, 0]], [-5, 0])


@pytest.mark.parametrize("word", ["1" * 300_000 + "x", "\r" * 300_000 + "?", "y " * 100_000], ids=len)
@pytest.mark.parametrize("text", ["NAME\nROWS\n N o\nCOLUMNS\n x o {}\nENDATA\n", "min\n x + 2,{}\nend\n"])
def test_a_long_token_is_refused_in_a_short_message(tmp_path, text, word):
    """Work that grew with the square of the length would take an hour."""
    with pytest.raises(treekkt.InputError) as caught:
        read(tmp_path, text.format(word))
    assert len(str(caught.value)) < 500
