"""Benders on lattices and policy graphs that are not unrolled."""

import json

import numpy as np
import pytest
from hypothesis import given, settings

from support import ROOT, SHARED, assert_bounds_enclose_and_meet, highs, needs_shared, seeds, shared_json
from treekkt import InputError, TooLargeError, TreekktWarning, read_msp, read_sof, solve
from treekkt.cli import main
from treekkt.decomposition import programs
from treekkt.decomposition.lp import LinearProgram
from treekkt.runtime.errors import NumericalError

GRAPHS, RESERVOIR = SHARED / "graphs", ROOT / "examples" / "reservoir"


def reservoirs(folder, seed, stages, width, count=3, markovian=True):
    """A lattice in MSPFormat. Water flows down a cascade, and fuel at a random price meets the rest of the demand."""
    rng, lattice, variables, constraints = np.random.default_rng(seed), {}, [], []
    for stage in range(stages):
        chances = rng.dirichlet(np.ones(width), width)
        for at in range(width if stage else 1):
            successors = {f"{stage + 1}-{to}": chance for to, chance in enumerate(chances[at * markovian])}
            lattice[f"{stage}-{at}"] = {
                "stage": stage,
                "state": {"price": rng.uniform(1, 3)} | {f"rain{k}": rng.uniform(0, 2) for k in range(count)},
                "successors": successors if stage + 1 < stages else {},
            }

        def term(name, value, stage=stage):
            return {"name": name, "stage": stage, "coefficient": [value]}

        columns = [("fuel", "price", "inf"), ("peak", 1.0, 1.0)]
        for k in range(count):
            columns += [(f"level{k}", 0.0, 3.0), (f"flow{k}", 0.0, 2.0), (f"spill{k}", 0.01, "inf")]
            lhs = [term(f"{name}{k}", 1) for name in ("level", "flow", "spill")]
            lhs += [term(f"level{k}", -1, stage - 1)] * (stage > 0) + [term(f"flow{k - 1}", -0.5)] * (k > 0)
            constraints.append({"type": "EQ", "lhs": lhs, "rhs": [f"rain{k}"]})
        supply = [term("fuel", 1), term("peak", 1), *(term(f"flow{k}", 1 - 0.1 * k) for k in range(count))]
        constraints.append({"type": "GEQ", "lhs": supply, "rhs": [count * (1.4 + 0.5 * np.sin(stage))]})
        variables += [
            {"name": name, "stage": stage, "obj": [cost], "lb": [0], "ub": [upper], "type": "CONTINUOUS"}
            for name, cost, upper in columns
        ]
    (folder / "r.lattice.json").write_text(json.dumps(lattice))
    problem = {"maximize": False, "variables": variables, "constraints": constraints}
    (folder / "r.problem.json").write_text(json.dumps(problem))
    return folder / "r"


@settings(max_examples=min(8, settings().max_examples))
@given(seeds)
def test_sampled_passes_close_on_the_unrolled_optimum(tmp_path_factory, seed):
    path = reservoirs(tmp_path_factory.mktemp("msp"), seed, stages=5, width=3, markovian=bool(seed % 2))
    assert_bounds_enclose_and_meet(read_msp(path, recombining=True), highs(read_msp(path))[1], seed=seed)


def test_idle_cuts_and_points_leave_and_come_back(tmp_path, monkeypatch):
    removed, remove = [], programs.LowerProgram._remove
    monkeypatch.setattr(programs.LowerProgram, "_remove", lambda self, at: removed.append(remove(self, at)))
    for name in ("_IDLE_ROUNDS", "_IDLE_SHARE"):
        monkeypatch.setattr(programs, name, 0)
    monkeypatch.setattr(programs, "_FEWEST_IDLE", 1)
    path = reservoirs(tmp_path, 0, stages=5, width=3)
    assert_bounds_enclose_and_meet(read_msp(path, recombining=True), highs(read_msp(path))[1])
    assert len(removed) > 10


@pytest.mark.parametrize(("markovian", "masters"), [(True, 1 + 1 + 2 * 5), (False, 4)])
def test_nodes_with_one_future_share_a_master(tmp_path, markovian, masters):
    problem = read_msp(reservoirs(tmp_path, 0, stages=4, width=5, markovian=markovian), recombining=True)
    assert solve(problem, max_iterations=0).details["master_problems"] == masters


def test_the_seed_decides_the_sample(tmp_path):
    problem = read_msp(reservoirs(tmp_path, 0, stages=6, width=8, markovian=False), recombining=True)
    first, again, other = (solve(problem, max_iterations=2, seed=seed) for seed in (1, 1, 2))
    assert first.status == "iteration_limit"
    assert first.history[-1].bound == again.history[-1].bound != other.history[-1].bound


def test_without_upper_bounds_a_sample_never_proves_an_optimum(tmp_path):
    problem = read_msp(reservoirs(tmp_path, 0, stages=12, width=4, count=1, markovian=False), recombining=True)
    result = solve(problem, upper_bounds=False, final_rho=0.01, tolerance=1e-3)
    assert (result.status, result.details["upper_bound"]) == ("resolution_limit", np.inf)
    assert result.objective == pytest.approx(solve(problem, tolerance=1e-4).objective, rel=1e-2)


def failing_after(monkeypatch, count, error, among=lambda program: True):
    calls, original = iter(range(10**9)), LinearProgram.solve

    def solve_or_fail(self, state):
        if among(self) and next(calls) == count:
            raise error
        return original(self, state)

    monkeypatch.setattr(LinearProgram, "solve", solve_or_fail)


def test_a_hull_without_a_verdict_only_gives_no_bound(tmp_path, monkeypatch):
    path = reservoirs(tmp_path, 0, stages=5, width=3)
    failing_after(monkeypatch, 0, NumericalError("unknown"), lambda program: program.highs.getNumCol() < 11)
    assert_bounds_enclose_and_meet(read_msp(path, recombining=True), highs(read_msp(path))[1])


def command(capsys, *words):
    code = main(["solve", *map(str, words), "--method", "benders"])
    return code, capsys.readouterr().out


def test_the_command_stops_with_bounds_and_a_decision(tmp_path, capsys, monkeypatch):
    path = reservoirs(tmp_path, 0, stages=20, width=6, markovian=False)
    with pytest.raises(TooLargeError, match="--method benders"):
        read_msp(path)
    code, text = command(capsys, path, "--time-limit", 0, "--json")
    facts = json.loads(text)
    assert (code, facts["status"], facts["upper_bound"]) == (0, "time_limit", None)
    assert len(facts["first_stage"]) == 11 and None not in facts["first_stage"].values()
    failing_after(monkeypatch, 4000, KeyboardInterrupt())
    code, text = command(capsys, path, "--csv", tmp_path / "first.csv")
    lower, upper = map(float, text.split("bounds")[1].splitlines()[0].split(" to "))
    assert code == 130 and "interrupted" in text and "first-stage decision" in text
    assert -np.inf < lower < upper < np.inf
    assert "level0" in (tmp_path / "first.csv").read_text()


def test_options_that_speak_of_the_tree_still_unroll(tmp_path, capsys):
    tree = read_msp(RESERVOIR)
    kept, *unrolled = (
        json.loads(command(capsys, RESERVOIR, "--json", *words)[1])
        for words in ([], ["--period-starts", 1], ["--csv", tmp_path / "all.csv"])
    )
    for facts in unrolled:
        assert facts.keys() == kept.keys() and facts["primal_residual"] < 1e-6
        assert facts["first_stage"] == pytest.approx(kept["first_stage"], abs=1e-4)
    assert len((tmp_path / "all.csv").read_text().splitlines()) == 1 + tree.num_columns + tree.num_rows
    sampled = json.loads(command(capsys, RESERVOIR, "--json", "--sample", 2)[1])
    assert sampled["objective"] == pytest.approx(highs(read_msp(RESERVOIR, sample=2))[1], rel=1e-6)
    with pytest.raises(InputError, match="sample or recombining"):
        read_msp(RESERVOIR, sample=2, recombining=True)


@needs_shared
def test_the_small_public_graphs():
    cases = [(name, one.get("lattice"), one["objective"]) for name, one in shared_json("graphs/expected.json").items()]
    for name, lattice, optimum in [*cases, ("electric.problem.json", "electric-tree.lattice.json", 393.76)]:
        files = [GRAPHS / one for one in (name, lattice) if one]
        assert_bounds_enclose_and_meet((read_msp if lattice else read_sof)(*files, recombining=True), optimum)


@needs_shared
def test_a_public_graph_with_thousands_of_scenarios():
    with pytest.warns(TreekktWarning, match="relaxed"):
        problem = read_sof(GRAPHS / "generation_expansion.sof.json.gz", recombining=True)
    assert problem.tree.num_unrolled_nodes > 30_000 and solve(problem).status == "optimal"
