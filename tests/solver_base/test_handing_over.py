"""Names of nodes, probabilities, the table of a solution, and the message for a problem without one."""

import csv
import math
import pickle
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import INSTANCES, ROOT, needs_smps, optional, random_tree, read_instance, seeds, write_news
from treekkt import InputError

# Order at 1, or buy later at 3. The demands are 4 and 10, with the probabilities 0.9 and 0.1.
FLAT = treekkt.Problem.from_arrays(
    [[1, 1, 0], [1, 0, 1]],
    cost=[1, 2.7, 0.3],
    row_lower=[4, 10],
    column_names=["order", "buy.low", "buy.high"],
    row_names=["need", "need"],
)
SCENARIOS = """STOCH         NEWS
SCENARIOS     DISCRETE
 SC scen1     ROOT               0.9   SECOND
    RHS       DEMAND             4.0
 SC scen3     ROOT               0.1   SECOND
    RHS       DEMAND            10.0
ENDATA
"""


def by_name(name):
    return name.split(".")[1:]


def written(result, folder):
    treekkt.write_solution(result, folder / "values.csv")
    with open(folder / "values.csv", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize("given", [{"high": 0.1, "low": 0.9}, {("low",): 0.9, ("high",): 0.1}, [0.9, 0.1]])
def test_probabilities_give_the_conditional_prices(given, tmp_path):
    result = treekkt.solve(FLAT.with_tree(by_name, probabilities=given))
    high = written(result, tmp_path)[-1]
    assert list(high)[:7] == ["kind", "node", "stage", "probability", "name", "value", "dual"]
    assert (high["node"], high["node_name"], high["probability"]) == ("2", "high", "0.1")
    assert float(high["conditional_dual"]) == pytest.approx(3) and result.duals("high")["need"] == pytest.approx(0.3)


def test_no_probability_is_invented(tmp_path):
    problem = FLAT.with_tree(by_name)
    root, *leaves = written(treekkt.solve(problem), tmp_path)
    assert root["probability"] == "1.0" and not problem.tree.has_probabilities
    assert all(math.isnan(float(line[name])) for line in leaves for name in ("probability", "conditional_dual"))
    assert not treekkt.aggregate(problem, 1).problem.tree.has_probabilities
    with pytest.warns(treekkt.TreekktWarning, match="SMPS needs probabilities"):
        treekkt.write_smps(problem, tmp_path / "guessed")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"low": 0.9, "hihg": 0.1}, "no node 'hihg'.*Did you mean 'high'"),
        ({"low": 1}, "scenario high has no probability"),
        ({"low": 9, "high": 1}, "sum to 10, not 1"),
        ({"low": 1.1, "high": -0.1}, "high has the negative"),
        ({"low": 0.9, "high": 0.1, "ROOT": 0.5}, "sum to 1, not 0.5"),
        ([0.5, 0.3, 0.2], "probabilities"),
        ({"low": np.nan, "high": 0.1}, "probabilities"),
    ],
)
def test_wrong_probabilities(given, words):
    with pytest.raises(InputError, match=words):
        FLAT.with_tree(by_name, given)


def test_the_table_is_the_file(tmp_path):
    pandas = optional("pandas")
    result = treekkt.solve(FLAT.with_tree(by_name, [0.9, 0.1]))
    written(result, tmp_path)
    table = result.to_pandas()
    pandas.testing.assert_frame_equal(table, pandas.read_csv(tmp_path / "values.csv"), check_dtype=False)
    assert table.kind.tolist() == ["column"] * 3 + ["row"] * 2 and table.value.tolist() == pytest.approx(
        [4, 0, 6, 4, 10], abs=1e-6
    )


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(treekkt.MissingDependencyError, match="pip install pandas"):
        treekkt.solve(FLAT).to_pandas()


def test_scenarios_of_smps_keep_their_names(tmp_path):
    problem = pickle.loads(pickle.dumps(treekkt.read_smps(write_news(tmp_path, sto=SCENARIOS))))
    result = treekkt.solve(problem)
    assert list(problem.tree.names) == ["ROOT", "scen1", "scen3"]
    assert result.values("scen3") == result.values(2) and result.values("ROOT") == result.values()
    assert [text.get_text() for text in treekkt.plot_tree(problem.tree).axes[0].texts] == ["scen1", "scen3", "ROOT"]
    with pytest.raises(InputError, match=r"no node 'SCEN3'.*Did you mean 'scen3'"):
        result.values("SCEN3")
    problem.lower[2] = problem.upper[2] = np.inf
    with pytest.raises(InputError, match="column SELL of node scen3"):
        treekkt.Solver(problem).update()


@pytest.mark.parametrize("node", ["scen3", 1.5, ("a",), [0]])
def test_a_tree_without_names_says_so(node):
    with pytest.raises(InputError, match="have no names"):
        treekkt.solve(FLAT).values(node)


def test_a_name_of_two_nodes_is_refused():
    tree = treekkt.ScenarioTree([-1, 0, 0], names=["now", "later", "later"])
    result = treekkt.solve(treekkt.Problem(tree, FLAT.matrix, [0, 1, 2], [1, 2], cost=1))
    with pytest.raises(InputError, match="nodes 1 and 2 are both called 'later'"):
        result.values("later")


def test_steps_that_recur_are_named_with_their_paths():
    names = ["x", "x.dry", "x.wet", "x.dry.dry", "x.dry.flood", "x.wet.dry"]
    flat = treekkt.Problem.from_arrays(np.zeros((0, 6)), column_names=names)
    tree = flat.with_tree(by_name, {"dry/dry": 0.2, "flood": 0.3, ("wet", "dry"): 0.5}).tree
    assert list(tree.names) == ["ROOT", "dry", "wet", "dry/dry", "flood", "wet/dry"]
    assert tree.probability.tolist() == [1, 0.5, 0.5, 0.2, 0.3, 0.5]


@given(seeds)
def test_every_node_has_a_short_name_of_its_own(seed):
    rng = np.random.default_rng(seed)
    shape = random_tree(rng) if seed % 2 else treekkt.ScenarioTree.from_branching([2] + [1] * 100)
    names = treekkt.model.node_names.PathNames(
        shape.parent, shape.stage, "abR", np.r_[2, rng.integers(2, size=shape.num_nodes - 1)]
    )
    assert len(set(names)) == shape.num_nodes and max(map(len, names)) < 200


@pytest.mark.parametrize("options", [{}, {"sample": 5}])
def test_policy_graphs_keep_their_names(options):
    problem = treekkt.read_sof(ROOT / "examples/reservoir.sof.json", **options)
    names = list(problem.tree.names)
    assert len(set(names)) == len(names) and "June:" in names[1] + names[-1]
    result = treekkt.solve(problem)
    assert result.values(names[-1]) == result.values(len(names) - 1)


def asking_for_more(problem, optimum, share, unit=1.0):
    """The minimization with a global row that asks for a better objective."""
    bound = optimum - problem.offset - share * abs(optimum)
    return treekkt.Problem(
        problem.tree,
        sp.vstack([problem.matrix, unit * problem.cost[None]]),
        problem.column_node,
        np.r_[problem.row_node, -1],
        **{name: getattr(problem, name) for name in ("cost", "lower", "upper", "column_names")},
        row_lower=np.r_[problem.row_lower, -np.inf],
        row_upper=np.r_[problem.row_upper, unit * bound],
        row_names=[*(problem.row_names[at] for at in range(problem.num_rows)), "TARGET"],
    )


@needs_smps
@pytest.mark.parametrize(
    ("name", "share", "unit"), [("watc-10-16", 0.01, 1), ("watc-10-64", 1e-4, 1e4), ("stormg2-8", 0.1, 1)]
)
def test_the_row_that_asks_too_much_is_named_first(name, share, unit):
    result = treekkt.solve(asking_for_more(read_instance(name), INSTANCES[name]["objective"], share, unit))
    assert result.status == "infeasible" and "check row TARGET (global), then" in result.message


def test_copies_count_together_and_bounds_are_named():
    # Three scenarios need 4 each, and share two plants of 7 and 1.
    tree = treekkt.ScenarioTree([-1, 0, 0, 0], names=["now", "a", "b", "c"])
    matrix = [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1], [1, 1, -1, -1, -1]]
    names = {"column_names": ["big", "small", "use", "use", "use"], "row_names": ["need"] * 3 + ["total"]}
    bounds = {"upper": [7, 1, np.inf, np.inf, np.inf], "row_lower": [4, 4, 4, 0]}
    message = treekkt.solve(treekkt.Problem(tree, matrix, [0, 0, 1, 2, 3], [1, 2, 3, -1], **bounds, **names)).message
    assert "check row need of node " in message
    assert "its copies in 2 more node(s), then the bound of column big of node now (stage 0), then" in message
