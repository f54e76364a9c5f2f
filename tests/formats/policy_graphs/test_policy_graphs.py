"""StochOptFormat and MSPFormat, against trees that the tests unroll themselves."""

import copy
import gzip
import json

import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import (
    ROOT,
    SHARED,
    assert_bounds_enclose_and_meet,
    highs,
    needs_shared,
    piqp_objective,
    seeds,
    shared_json,
)
from treekkt import InputError, TooLargeError, TreekktWarning, read_msp, read_sof
from treekkt.cli import main

GRAPHS, EXAMPLES = SHARED / "graphs", ROOT / "examples"
SOF, PROBLEM, LATTICE = (
    json.loads((EXAMPLES / f"reservoir.{role}.json").read_text()) for role in ("sof", "problem", "lattice")
)


def written(folder, **documents):
    paths = [folder / f"model.{role}.json" for role in documents]
    for path, document in zip(paths, documents.values(), strict=True):
        path.write_text(json.dumps(document))
    return paths[0]


def changed(document, place, value):
    """With None, the key is removed."""
    document = part = copy.deepcopy(document)
    *way, last = (int(step) if step.isdigit() else step for step in place.split("/"))
    for step in way:
        part = part[step]
    if value is None:
        del part[last]
    else:
        part[last] = value
    return document


class Flat:
    """A deterministic equivalent that is built term by term."""

    def __init__(self):
        self.bounds, self.rows, self.terms = [], [], []

    def column(self, lower=-np.inf, upper=np.inf):
        self.bounds.append([lower, upper])
        return len(self.bounds) - 1

    def problem(self, maximize=False):
        size = len(self.bounds)
        matrix, cost, hessian = np.zeros((len(self.rows), size)), np.zeros(size + 1), np.zeros((size, size))
        for row, (entries, _, _) in enumerate(self.rows):
            for column, value in entries:
                matrix[row, column] += value
        for value, *columns in self.terms:
            if len(columns) == 2:
                hessian[columns[0], columns[1]] += value
            else:
                cost[columns[0] if columns else -1] += value
        (lower, upper), (row_lower, row_upper) = np.array(self.bounds).T, np.array([row[1:] for row in self.rows]).T
        bounds = {"lower": lower, "upper": upper, "row_lower": row_lower, "row_upper": row_upper}
        objective = {"cost": cost[:-1], "hessian": hessian + hessian.T, "offset": cost[-1], "maximize": maximize}
        return treekkt.Problem.from_arrays(matrix, **bounds, **objective)


def function(terms):
    """Each term is a coefficient and the names that it multiplies."""
    affine = [{"coefficient": value, "variable": names[0]} for value, *names in terms if len(names) == 1]
    quadratic = [
        {"coefficient": value * (1 + (names[0] == names[1])), "variable_1": names[0], "variable_2": names[1]}
        for value, *names in terms
        if len(names) == 2
    ]
    constant = sum(value for value, *names in terms if not names)
    if not quadratic:
        return {"type": "ScalarAffineFunction", "terms": affine, "constant": constant}
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine,
        "quadratic_terms": quadratic,
        "constant": constant,
    }


def random_subproblem(rng, quadratic):
    """The slacks make it feasible, and the boxes bounded."""
    decisions = ["a_out", "b_out", "u", "v"][: rng.integers(3, 5)]
    linear = [(name,) for name in (*decisions, "a_in", "b_in", "w")]
    products = [("w", "u"), ("a_in", "z"), ("w", "z"), ("z", "z"), ()]

    def terms():
        return [(round(rng.normal(), 2), *names) for names in linear + products if rng.random() < 0.5]

    rows = [([*terms(), (1.0, f"over{at}"), (-1.0, f"under{at}")], -1.0, 0.5) for at in range(2)]
    slacks = [f"{side}{at}" for side in ("over", "under") for at in range(2)]
    squares = [(1.0, "u", "u"), (0.5, "a_in", "a_in"), (-0.6, "a_in", "u")] * quadratic
    boxes = dict.fromkeys(decisions, (-2.0, 3.0)) | dict.fromkeys(slacks, (0.0, 1e3))
    return {"boxes": boxes, "rows": rows, "cost": terms() + squares + [(4.0, name) for name in slacks]}


def random_graph(seed, quadratic):
    """Edges may skip a stage or discount, and nodes may share a subproblem."""
    rng = np.random.default_rng(seed)
    subproblems = [random_subproblem(rng, quadratic) for _ in range(3)]
    nodes, count = {}, int(rng.integers(1, 6))
    for at in range(-1, count):
        later = rng.permutation(np.arange(at + 1, count))[: rng.integers(at < 0, 3)].tolist()
        edges = rng.dirichlet(np.ones(len(later))) * rng.choice([1, 0.9]) if later else []
        chances = rng.dirichlet(np.ones(rng.integers(1, 3)))
        supports = [dict(zip("wz", rng.integers(-1, 3, 2).tolist(), strict=True)) for _ in chances]
        nodes[at] = (
            int(rng.integers(3)),
            list(zip(chances, supports, strict=True)),
            dict(zip(later, edges, strict=True)),
        )
    return subproblems, nodes


def as_sof(subproblems, nodes):
    def subproblem(one):
        bounds = [({"type": "Variable", "name": name}, *box) for name, box in one["boxes"].items()]
        constraints = [
            {"function": body, "set": {"type": "Interval", "lower": lower, "upper": upper}}
            for body, lower, upper in bounds + [(function(terms), *ends) for terms, *ends in one["rows"]]
        ]
        variables = [{"name": name} for name in ("w", "a_in", *one["boxes"], "b_in", "z")]
        objective = {"sense": "min", "function": function(one["cost"])}
        return {
            "state_variables": {name: {"in": f"{name}_in", "out": f"{name}_out"} for name in "ab"},
            "random_variables": ["w", "z"],
            "subproblem": {"variables": variables, "objective": objective, "constraints": constraints},
        }

    listed = {
        f"n{at}": {
            "subproblem": f"s{model}",
            "realizations": [{"probability": chance, "support": support} for chance, support in outcomes],
            "successors": {f"n{to}": chance for to, chance in edges.items()},
        }
        for at, (model, outcomes, edges) in nodes.items()
    }
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"a": 0.5, "b": -1.0}, "successors": listed.pop("n-1")["successors"]},
        "nodes": listed,
        "subproblems": {f"s{at}": subproblem(one) for at, one in enumerate(subproblems)},
    }


def unrolled(subproblems, nodes):
    flat = Flat()

    def visit(at, weight, states):
        for to, edge in nodes[at][2].items():
            one = subproblems[nodes[to][0]]
            for chance, support in nodes[to][1]:
                column = {name: flat.column(*box) for name, box in one["boxes"].items()} | states

                def realized(terms, support=support, column=column):
                    for value, *names in terms:
                        factor = np.prod([support.get(name, 1) for name in names])
                        yield value * factor, *(column[name] for name in names if name not in support)

                for terms, lower, upper in one["rows"]:
                    constant = sum(term[0] for term in realized(terms) if len(term) == 1)
                    entries = [term[::-1] for term in realized(terms) if len(term) == 2]
                    flat.rows.append((entries, lower - constant, upper - constant))
                flat.terms += [(weight * edge * chance * value, *rest) for value, *rest in realized(one["cost"])]
                visit(to, weight * edge * chance, {"a_in": column["a_out"], "b_in": column["b_out"]})

    visit(-1, 1.0, {"a_in": flat.column(0.5, 0.5), "b_in": flat.column(-1, -1)})
    return flat.problem()


@pytest.mark.parametrize("quadratic", [False, True])
@given(seed=seeds)
def test_a_random_policy_graph_has_the_optimum_of_its_tree(quadratic, seed, tmp_path_factory):
    graph = random_graph(seed, quadratic)
    problem = read_sof(path := written(tmp_path_factory.mktemp("sof"), sof=as_sof(*graph)))
    expected = piqp_objective(unrolled(*graph)) if quadratic else highs(unrolled(*graph))[1]
    for form in ("compact", "expanded")[: 1 + (problem.tree.num_nodes > 1)]:
        assert treekkt.solve(problem, form=form).objective == pytest.approx(expected, rel=1e-6, abs=1e-6)
    kept = read_sof(path, recombining=True)
    assert treekkt.solve(kept, "ipm").objective == pytest.approx(expected, rel=1e-6, abs=1e-6)
    if not quadratic:
        assert_bounds_enclose_and_meet(kept, expected)


@given(seeds)
def test_a_random_lattice_has_the_optimum_of_its_tree(tmp_path_factory, seed):
    rng, flat = np.random.default_rng(seed), Flat()
    widths, maximize = rng.integers(1, 4, rng.integers(1, 5)).tolist(), bool(seed % 2)
    lattice = {}
    for stage, width in enumerate(widths):
        for at in range(width):
            chances = rng.dirichlet(np.ones(widths[stage + 1])) if stage + 1 < len(widths) else []
            successors = {f"{stage + 1}-{to}": chance for to, chance in enumerate(chances)}
            state = {"p": float(rng.integers(0, 3)), "q": rng.uniform(1, 2)}
            lattice[f"{stage}-{at}"] = {"stage": stage, "state": state, "successors": successors}
    variables, constraints = [], []
    for stage in range(len(widths)):
        variables += [
            {"name": "x", "stage": stage, "obj": [{"ADD": "p"}, {"ADD": -1.0}, {"MUL": 3}], "lb": [0], "ub": ["q"]},
            {"name": "y", "stage": stage, "obj": [-2 if maximize else 2], "lb": ["-inf"], "ub": ["inf"]},
        ]
        lhs = [{"name": "x", "stage": earlier, "coefficient": ["p"]} for earlier in range(stage + 1)]
        lhs.append({"name": "y", "stage": stage, "coefficient": [1]})
        constraints.append({"type": "GEQ", "lhs": lhs, "rhs": [{"ADD": "q"}, {"MUL": "q"}, {"ADD": [1.0]}]})
    document = {"maximize": maximize, "variables": [one | {"type": "CONTINUOUS"} for one in variables]}

    def visit(name, weight, earlier):
        p, q = lattice[name]["state"].values()
        x, y = flat.column(0, q), flat.column()
        flat.terms += [(weight * 3 * (p - 1), x), (weight * (-2 if maximize else 2), y)]
        flat.rows.append(([(one, p) for one in (*earlier, x)] + [(y, 1)], q * q + 1, np.inf))
        for to, chance in lattice[name]["successors"].items():
            visit(to, weight * chance, [*earlier, x])

    for at in range(widths[0]):
        visit(f"0-{at}", 1 / widths[0], [])
    path = written(tmp_path_factory.mktemp("msp"), problem=document | {"constraints": constraints}, lattice=lattice)
    problem, expected = read_msp(path), highs(flat.problem(maximize))[1]
    assert treekkt.solve(problem).objective == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert_bounds_enclose_and_meet(read_msp(path, recombining=True), expected)
    # The nodes of a stage have one pattern, though p is often 0.
    lengths = np.diff(problem.matrix.indptr)
    assert problem.aligned and all(np.ptp(lengths[problem.tree.nodes_at(t)]) == 0 for t in range(len(widths)))


def test_both_examples_are_one_model():
    one, other = read_sof(EXAMPLES / "reservoir.sof.json"), read_msp(EXAMPLES / "reservoir")
    assert one.matrix.shape == other.matrix.shape and one.tree.parent.tolist() == other.tree.parent.tolist()
    assert highs(one)[1] == pytest.approx(highs(other)[1])


def in_version(minor):
    old = copy.deepcopy(SOF) | {"version": {"major": 0, "minor": minor}}
    states = old["root"]["state_variables"]
    if minor < 3:
        states |= {name: {"initial_value": value} for name, value in states.items()}
    if minor > 1:
        return old
    old["root"]["name"] = "start"
    starts = {"start": old["root"], **old["nodes"]}.items()
    old["edges"] = [
        {"from": name, "to": to, "probability": chance}
        for name, node in starts
        for to, chance in node.pop("successors", {}).items()
    ]
    subproblems = old.pop("subproblems")
    for node in old["nodes"].values():
        node |= subproblems[node["subproblem"]]
    text = json.dumps(old).replace('"type": "Variable", "name"', '"type": "SingleVariable", "variable"')
    return json.loads(text.replace('"type"', '"head"'))


@pytest.mark.parametrize("minor", [1, 2, 3])
def test_earlier_versions_mean_the_same(minor, tmp_path):
    (tmp_path / "old.sof.json.gz").write_bytes(gzip.compress(json.dumps(in_version(minor)).encode()))
    old, new = read_sof(tmp_path / "old.sof.json.gz"), read_sof(EXAMPLES / "reservoir.sof.json")
    assert (old.matrix != new.matrix).nnz == 0 and highs(old) == highs(new)


CONSTRAINTS = "subproblems/month/subproblem/constraints"


def test_vector_constraints_and_parameters(tmp_path):
    def term(row, value, name):
        return {"output_index": row, "scalar_term": {"coefficient": value, "variable": name}}

    document = copy.deepcopy(SOF)
    model = document["subproblems"]["month"]["subproblem"]
    model["variables"].append({"name": "share"})
    product = {"output_index": 2, "scalar_term": {"coefficient": 1, "variable_1": "share", "variable_2": "hydro"}}
    rows = {"affine_terms": [term(1, 1, "hydro")], "quadratic_terms": [product], "constants": [-30, -5]}
    model["constraints"] += [
        {"function": {"type": "Variable", "name": "share"}, "set": {"type": "Parameter", "value": 0.25}},
        {"function": {"type": "VectorQuadraticFunction", **rows}, "set": {"type": "Nonpositives", "dimension": 2}},
        {
            "function": {"type": "VectorOfVariables", "variables": ["spill", "thermal"]},
            "set": {"type": "HyperRectangle", "lower": [1, 0], "upper": [1e30, 99]},
        },
    ]
    problem = read_sof(written(tmp_path, sof=document))
    values = treekkt.solve(problem).values()
    assert "share" not in values and values["hydro"] == pytest.approx(20)
    assert (problem.lower[3], problem.upper[3], problem.upper[2]) == (1, np.inf, 99)


@pytest.mark.parametrize(
    "read",
    [
        lambda **given: read_sof(EXAMPLES / "reservoir.sof.json", **given),
        lambda **given: read_msp(EXAMPLES / "reservoir", **given),
    ],
)
def test_sampling_is_seeded_and_follows_the_probabilities(read):
    assert np.bincount(read(sample=4).tree.stage).tolist() == [1, 4, 16]
    assert np.bincount(read(sample=[5, 1]).tree.stage).tolist() == [1, 5, 5]
    first, again, other = (read(sample=5, seed=seed).row_lower for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert highs(read(sample=[60, 60]))[1] == pytest.approx(highs(read())[1], rel=0.1)
    with pytest.raises(InputError, match="each of the 2 stages"):
        read(sample=[2, 2, 2])
    with pytest.raises(TooLargeError, match=r"9 scenarios.*--sample"):
        read(max_size=50)
    with pytest.raises(TooLargeError, match=r"1\.00e\+12 scenarios.*sample fewer"):
        read(sample=10**6)


def test_a_long_horizon_is_counted_and_not_unrolled(tmp_path):
    month = SOF["nodes"]["June"]
    nodes = {str(at): month | {"successors": {str(at + 1): 1} if at < 1999 else {}} for at in range(2000)}
    path = written(tmp_path, sof=changed(SOF | {"nodes": nodes}, "root/successors", {"0": 1}))
    with pytest.raises(TooLargeError, match=r"1\.75e\+954 scenarios"):
        read_sof(path)
    assert read_sof(path, sample=1).tree.num_stages == 2000


def test_probabilities_are_used_as_written_or_normalized(tmp_path):
    path = written(tmp_path, sof=changed(SOF, "nodes/June/realizations/0/probability", 0.295))
    with pytest.warns(TreekktWarning, match=r"nodes\.June: the probabilities of its realizations sum to 0\.995"):
        as_written = highs(read_sof(path))[1]
    assert as_written < highs(read_sof(path, normalize=True))[1]
    impossible = changed(SOF, "nodes/July/successors", {"May": 0})
    assert read_sof(written(tmp_path, sof=impossible)).tree.num_nodes == 13


@pytest.mark.parametrize(("kind", "upper"), [("Integer", np.inf), ("ZeroOne", 1)])
def test_integers_are_relaxed(kind, upper, tmp_path):
    document = changed(SOF, f"{CONSTRAINTS}/5/set", {"type": kind})
    with pytest.warns(TreekktWarning, match=r"constraints\[5\]\.set: integer columns are relaxed"):
        assert read_sof(written(tmp_path, sof=document)).upper[3] == upper
    document = changed(PROBLEM, "variables/3/type", "BINARY" if upper == 1 else "INTEGER")
    with pytest.warns(TreekktWarning, match=r"variables\[3\]: integer columns are relaxed"):
        assert read_msp(written(tmp_path, problem=document, lattice=LATTICE)).upper[3] == upper


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        ("nodes/July/successors", {"June": 0.9}, r"at nodes\.Ju\w+: the graph has the cycle Ju\w+ -> Ju\w+ -> Ju"),
        ("nodes/May/successors", {"Juno": 1}, r"successors\.Juno: there is no node 'Juno'"),
        ("nodes/May/successors", {"June": 1, "July": 0.5}, r"nodes\.May: the probabilities of its edges sum to 1\.5"),
        ("nodes/June/realizations/0/probability", 0.1, "its realizations sum to 0.8"),
        ("nodes/June/realizations/0/probability", -0.1, r"realizations\[0\]\.probability: .* negative"),
        ("nodes/June/realizations/1/support", {}, r"realizations\[1\]\.support: the key 'inflow' is missing"),
        ("nodes/June/realizations/1/support/rain", 1, "'rain' is not among"),
        ("nodes/June/realizations/1/support/inflow", "1,5", r"a number is needed, not text \('1,5'\)"),
        ("nodes/June/realizations/1/support/inflow", float("nan"), "a finite number is needed"),
        ("nodes/June/realizations", None, r"June\.realizations: the key 'inflow' is missing"),
        ("nodes/June/subproblem", "week", "there is no subproblem 'week'"),
        ("root/state_variables", {}, "the state 'level' is needed"),
        ("root/successors", {}, "no edge leaves the root"),
        ("version/minor", 1, "version 1.1 needs a newer treekkt"),
        (f"{CONSTRAINTS}/0/set", {"type": "Semicontinuous"}, r"constraints\[0\]\.set: the set Semicontinuous"),
        (f"{CONSTRAINTS}/0/function/type", "ScalarNonlinearFunction", r"\[0\]\.function: the function ScalarNonlinear"),
        (f"{CONSTRAINTS}/0/function", function([(1, "hydro", "spill")]), "multiplies the decisions hydro and spill"),
        (f"{CONSTRAINTS}/0/function/terms/0/variable", "wind", r"terms\[0\]\.variable: there is no variable 'wind'"),
        ("subproblems/month/subproblem/variables/1/name", "level_in", "an earlier variable 'level_in'"),
    ],
)
def test_a_fault_in_a_policy_graph_is_named_with_its_place(place, value, words, tmp_path):
    with pytest.raises(InputError, match=rf"model\.sof\.json.*{words}"):
        read_sof(written(tmp_path, sof=changed(SOF, place, value)))


def nested(depth):
    return json.loads("[" * depth + "1" + "]" * depth)


@pytest.mark.parametrize(
    ("role", "place", "value", "words"),
    [
        ("problem", "constraints/0/rhs", ["rain"], r"rhs\[0\]: no node of the lattice has a value for 'rain'"),
        ("problem", "constraints/0/rhs", [{"DIV": 2}], "one ADD or one MUL, not 'DIV'"),
        ("problem", "constraints/0/rhs", nested(200), "nested more than 100 deep"),
        ("problem", "constraints/0/type", "LT", r"constraints\[0\]\.type: the type must be"),
        ("problem", "constraints/0/lhs/0/stage", 7, "stage 7 has no variable"),
        ("problem", "variables/0/obj", ["inf"], r"variables\[0\]\.obj: it must be finite"),
        ("problem", "variables/0/stage", 10**15, "the lattice has no node in stage 3"),
        ("problem", "variables/0/stage", 0.5, "a whole number"),
        ("problem", "maximize", "false", "true or false is needed"),
        ("lattice", "dry July/successors", {"May": 1}, "no cycles"),
        ("lattice", "dry June/successors", {}, r"at dry June: the probabilities of its successors sum to 0"),
        ("lattice", "May/stage", 5, "last stage is 2"),
    ],
)
def test_a_fault_in_a_lattice_problem_is_named_with_its_place(role, place, value, words, tmp_path):
    documents = {"problem": PROBLEM, "lattice": LATTICE}
    with pytest.raises(InputError, match=words):
        read_msp(written(tmp_path, **documents | {role: changed(documents[role], place, value)}))


def test_what_is_passed_over_gets_a_warning(tmp_path):
    with pytest.warns(TreekktWarning, match="'sucessors' is not part of the format"):
        read_sof(written(tmp_path, sof=changed(SOF, "nodes/July/sucessors", {})))
    with pytest.warns(TreekktWarning, match=r"dry June\.state: there is no value for 'inflow'; it is 0"):
        read_msp(written(tmp_path, problem=PROBLEM, lattice=changed(LATTICE, "dry June/state", {})))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"version":\n {"major": 1,}}', "line 2, column 1[34]: this is not JSON"),
        ('{"version": {', "ends too early"),
        ("", "ends too early"),
        ('{"name": "[[",\n"nodes":' + "[" * 10**6, "line 2, column 108: it is nested more than 100 deep"),
        ('{"version": {"major": 1, "major": 0}}', "at version: the key 'major' comes twice"),
        ('{"version": {"major": 1' + "0" * 5000 + "}}", r"version\.major: a finite number"),
        ("[]", "an object is needed, not a list"),
    ],
    ids=range(7),
)
def test_broken_json_is_named_with_its_place(text, words, tmp_path):
    (tmp_path / "broken.sof.json").write_text(text)
    with pytest.raises(InputError, match=words):
        read_sof(tmp_path / "broken.sof.json")


@pytest.mark.parametrize(
    "files",
    ["reservoir.sof.json", "reservoir.problem.json", "reservoir", "reservoir.lattice.json reservoir.problem.json"],
)
def test_every_command_takes_these_files(files, tmp_path, capsys):
    paths = [str(EXAMPLES / name) for name in files.split()]
    assert main(["solve", *paths, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(highs(read_msp(EXAMPLES / "reservoir"))[1])
    for command in (["compare", "--sample", "2"], ["order"], ["spy", "-o", str(tmp_path / "spy.png")], ["study"]):
        assert main([command[0], *paths, *command[1:]]) == 0
    assert "failed" not in capsys.readouterr().out
    assert main(["solve", *paths, "--maximize"]) == 2


def test_a_study_finds_them_in_a_folder():
    done = treekkt.study(EXAMPLES, ["tree"], max_flops=0)
    assert {"reservoir.sof", "reservoir.problem"} <= {row.problem for row in done.rows if row.nnz} and not done.failures


@needs_shared
@pytest.mark.parametrize(("name", "expected"), shared_json("graphs/expected.json").items())
def test_the_public_optima(name, expected):
    lattice = expected.get("lattice")
    problem = read_msp(GRAPHS / name, GRAPHS / lattice) if lattice else read_sof(GRAPHS / name)
    assert treekkt.solve(problem).objective == pytest.approx(expected["objective"], rel=1e-7)
    assert problem.tree.num_nodes == expected.get("nodes", problem.tree.num_nodes)


@needs_shared
def test_a_public_lattice_with_two_roots():
    problem = read_msp(GRAPHS / "electric.problem.json", GRAPHS / "electric-tree.lattice.json")
    assert treekkt.solve(problem).objective == pytest.approx(393.76)


@needs_shared
@pytest.mark.filterwarnings("ignore:.*integer columns")
@pytest.mark.parametrize("path", sorted(GRAPHS.glob("*.[sp]*.json.gz")), ids=lambda path: path.name)
def test_the_large_public_problems_are_sampled(path):
    read = read_sof if ".sof" in path.name else read_msp
    stages = read(path, sample=1).tree.num_stages
    problem = read(path, sample=([3, 2] + [1] * stages)[: stages - 1])
    assert problem.aligned and treekkt.solve(problem).objective == pytest.approx(highs(problem)[1], rel=1e-6)
