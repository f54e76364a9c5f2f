"""SMPS as other tools write it."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings

import treekkt
from support import NEWS, NEWS_OBJECTIVE, SHARED, highs, needs_shared, random_problem, seeds, shared_json, write_news
from treekkt import InputError, TreekktWarning, read_smps
from treekkt.cli import main
from treekkt.formats.mps import cards, lines

pytestmark = pytest.mark.filterwarnings("error::treekkt.TreekktWarning")
FOLDERS = ("inputs", "inputs-from-tools")
CASES = [(folder, name) for folder in FOLDERS for name in shared_json(f"{folder}/expected.json")]
TWO_SCENARIOS = "STOCH\nSCENARIOS\n SC A ROOT .5 SECOND\n RHS DEMAND 4\n SC B ROOT .5 SECOND\n RHS DEMAND 10\nENDATA\n"
TWO_OUTCOMES = "STOCH\nBLOCKS DISCRETE\n BL B SECOND 0.5\n RHS DEMAND 4\n BL B SECOND 0.5\n RHS DEMAND 10\nENDATA\n"


def objective(*paths, **options):
    return highs(read_smps(*paths, **options))[1]


def three_stages(folder, body):
    """Column Xt has the cost 1, and row Rt asks for at least t of it."""
    stages = (1, 2, 3)
    rows, columns = "".join(f" G R{t}\n" for t in stages), "".join(f" X{t} C 1 R{t} 1\n" for t in stages)
    core = f"NAME\nROWS\n N C\n{rows}COLUMNS\n{columns}RHS\n RHS R1 1 R2 2\n RHS R3 3\nENDATA\n"
    time = "TIME\nPERIODS\n" + "".join(f" X{t} R{t} TIME{t}\n" for t in stages) + "ENDATA\n"
    return write_news(folder, cor=core, tim=time, sto=f"STOCH\n{body}\nENDATA\n")


@pytest.mark.filterwarnings("ignore::treekkt.TreekktWarning")
@pytest.mark.parametrize(("folder", "name"), CASES or [pytest.param(None, None, marks=needs_shared)])
def test_the_public_cases_on_the_command_line(folder, name, capsys):
    expected = shared_json(f"{folder}/expected.json")[name]
    code = main(["solve", str(SHARED / folder / name / expected.get("open", "")), "--json"])
    out, err = capsys.readouterr()
    if "error" in expected:
        assert code == 2 and expected["error"] in err
    elif "status" in expected:
        assert json.loads(out)["status"] == expected["status"]
    else:
        assert json.loads(out)["objective"] == pytest.approx(expected["objective"], rel=1e-7)


PLAIN = {
    "another period in INDEP": {"sto": [("SECOND", "PERIOD2")]},
    "another period in BLOCKS": {"sto": TWO_OUTCOMES.replace("SECOND", "PERIOD2")},
    "another period in SCENARIOS": {"sto": TWO_SCENARIOS.replace("SECOND", "STAGE-1")},
    "a period with a space": {
        "tim": "TIME\nPERIODS\n ORDER BUDGET STAGE 1\n SELL STOCK STAGE 2\nENDATA",
        "sto": TWO_SCENARIOS.replace("SECOND", "STAGE 2"),
    },
    "scenarios with spaces": {"sto": TWO_SCENARIOS.replace(" A ROOT .5 ", "\tLOW 1\tROOT\t0.5\t")},
    "a name with a space outside the fixed columns": {
        "cor": [("DEMAND", "DEM 12")],
        "sto": TWO_OUTCOMES.replace("DEMAND", "DEM 12"),
    },
    "an underscore for a space": {"cor": [("DEMAND", "DEM 12")], "sto": [("DEMAND", "DEM_12")]},
    "a bound on the scenario's cost": {"sto": TWO_SCENARIOS.replace("SECOND", "SECOND -1e3")},
    "a name after ENDATA": {"sto": [("ENDATA", "ENDATA NEWS")]},
    "the sense before the name": {"cor": [("NAME", "OBJSENSE\n MIN\nNAME")]},
}


@pytest.mark.parametrize("case", PLAIN)
def test_what_has_one_reading_needs_no_warning(tmp_path, case):
    assert objective(write_news(tmp_path, **PLAIN[case])) == pytest.approx(NEWS_OBJECTIVE)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sto": [("ENDATA\n", "")]}, "line 4: the file ends without ENDATA"),
        ({"sto": TWO_SCENARIOS.replace("\nENDATA\n", "\n")}, "without ENDATA"),
        ({"sto": TWO_OUTCOMES.replace("0.5", "0.5 LOW")}, "line 3: the extra field 'LOW'"),
        ({"cor": [(" L  STOCK", " L STOCK 7")]}, "line 5: the extra field '7'"),
        ({"sto": [("RHS ", "RHS1")]}, "RHS1 is taken as the right-hand side"),
        ({"cor": [("ENDATA", "BOUNDS\n UP B SELL 1\n UP B SELL 99\nENDATA")]}, "line 16: .* second upper bound"),
    ],
)
def test_doubt_is_a_warning(tmp_path, changes, words):
    with pytest.warns(TreekktWarning, match=words):
        assert objective(write_news(tmp_path, **changes)) == pytest.approx(NEWS_OBJECTIVE)


@pytest.mark.parametrize("text", [NEWS["sto"], TWO_SCENARIOS, TWO_OUTCOMES])
@pytest.mark.parametrize("normalize", [False, True])
def test_a_stoch_file_that_is_cut_anywhere_is_refused(tmp_path, text, normalize):
    for end in range(1, text.index("\nENDATA")):
        with pytest.raises(InputError, match=r"news\.sto"):
            read_smps(write_news(tmp_path, sto=text[:end]), normalize=normalize)


@pytest.mark.parametrize(
    "changes",
    [
        {"sto": [("RHS ", "RHSELL")]},
        {"cor": [("ORDER", "RHS_1")], "tim": [("ORDER", "RHS_1")], "sto": [("RHS ", "RHS_2")]},
    ],
)
def test_a_misspelt_column_is_not_the_right_hand_side(tmp_path, changes):
    with pytest.raises(InputError, match=r"line 3: RHS\w+ is neither a column"):
        read_smps(write_news(tmp_path, **changes))


@pytest.mark.parametrize(
    ("second", "third", "widths"),
    [("P2", "P3", [1, 2, 4]), ("EARLY", "LATE", [1, 2, 4]), ("P1", "P2", [1, 2, 4]), ("P2", "P2", [1, 4, 4])],
)
def test_the_values_tell_which_period_is_meant(tmp_path, second, third, widths):
    body = f"INDEP\n RHS R2 4 {second} .5\n RHS R2 6 {second} .5\n RHS R3 1 {third} .5\n RHS R3 9 {third} .5"
    with pytest.warns(TreekktWarning, match="the time file has no period .* taken as TIME"):
        assert np.bincount(read_smps(three_stages(tmp_path, body)).tree.stage).tolist() == widths


def test_a_period_with_two_readings_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 3: .* no period LATER; it could mean TIME2 or TIME3"):
        read_smps(three_stages(tmp_path, "INDEP\n RHS R3 1 LATER .5\n RHS R3 9 LATER .5"))


def test_what_a_scenario_leaves_out(tmp_path):
    three_stages(tmp_path, "SCENARIOS\n SC A ROOT .5 TIME1\n RHS R2 20\n RHS R3 30\n SC B A .5 TIME2\n RHS R2 40")
    assert objective(tmp_path) == pytest.approx(1 + 30 + 30)
    assert objective(tmp_path, inherit="core") == pytest.approx(1 + 30 + (30 + 3) / 2)
    with pytest.raises(InputError, match="choose from parent, core"):
        read_smps(tmp_path, inherit="smi")


def test_a_child_of_root_takes_the_values_of_the_core(tmp_path):
    three_stages(tmp_path, "SCENARIOS\n SC A ROOT .5 TIME3\n RHS R2 20\n RHS R3 30\n SC B ROOT .5 TIME2\n RHS R3 50")
    assert objective(tmp_path) == pytest.approx(1 + (20 + 2) / 2 + 40)


@pytest.mark.parametrize("inherit", ["parent", "core"])
@settings(max_examples=20)
@given(seed=seeds)
def test_inheritance_agrees_with_copying_scenario_by_scenario(tmp_path, inherit, seed):
    rng, core, scenarios, body = np.random.default_rng(seed), np.array([1, 2, 3]), [], "SCENARIOS"
    for number in range(40):
        parent, branch = rng.integers(max(-1, number - 3), number), rng.integers(1, 3)
        values = (scenarios[parent] if parent >= 0 else core).copy()
        body += f"\n SC S{number} {f'S{parent}' if parent >= 0 else 'ROOT'} 0.025 TIME{branch + 1}"
        for t in range(branch, 3):
            if rng.random() < 0.3:
                values[t] = rng.integers(100)
                body += f"\n RHS R{t + 1} {values[t]}"
            elif inherit == "core":
                values[t] = core[t]
        scenarios.append(values)
    assert objective(three_stages(tmp_path, body), inherit=inherit) == pytest.approx(np.sum(scenarios) / 40)


def test_a_core_in_lp_format_as_pysp_writes_it(tmp_path):
    core = (
        "\\* Source Pyomo model name=news *\\\n\nmin \ncost:\n-3 sell\n+1 order\n+0 ONE_VAR_CONSTANT\n\ns.t.\n\n"
        "c_u_budget_:\n+1 order\n<= 12\n\nc_u_stock_:\n-1 order\n+1 sell\n<= 0\n\nc_u_demand_:\n+1 sell\n<= 0\n\n"
        "c_e_ONE_VAR_CONSTANT: \nONE_VAR_CONSTANT = 1.0\n\nbounds\n   0 <= order <= +inf\n   0 <= sell <= +inf\nend\n"
    )
    time = (
        "TIME news\nPERIODS EXPLICIT\n    TIME1\n    TIME2\nROWS\n    cost TIME1\n    c_u_budget_ TIME1\n"
        "    c_u_stock_ TIME2\n    c_u_demand_ TIME2\n    c_e_ONE_VAR_CONSTANT TIME2\n"
        "COLS\n    order TIME1\n    sell TIME2\n    ONE_VAR_CONSTANT TIME2\nENDATA\n"
    )
    outcomes = (f" BL BLOCK1 PERIOD2 0.5\n RHS c_u_demand_ {d}\n ONE_VAR_CONSTANT cost {d}\n" for d in (4, 10))
    write_news(tmp_path, cor=core, tim=time, sto=f"STOCH news\nBLOCKS DISCRETE REPLACE\n{''.join(outcomes)}ENDATA\n")
    (tmp_path / "news.lp").write_text(core)
    assert objective(tmp_path) == pytest.approx(NEWS_OBJECTIVE + 7)
    (tmp_path / "news.cor").unlink()
    assert objective(tmp_path / "news.lp") == pytest.approx(NEWS_OBJECTIVE + 7)


def test_the_sense_from_a_comment_or_an_option(tmp_path, capsys):
    gains = [(" 1.0   BUDGET", "-1.0   BUDGET"), ("-3.0", " 3.0")]
    assert objective(write_news(tmp_path, cor=[*gains, ("NAME", "*SENSE:Maximize\nNAME")])) == pytest.approx(11)
    assert objective(write_news(tmp_path, cor=gains), maximize=True) == pytest.approx(11)
    assert main(["solve", str(tmp_path), "--maximize", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(11)
    with pytest.raises(InputError, match="line 1: the file says to minimize"):
        treekkt.read_mps(write_news(tmp_path, cor=[("NAME", "*SENSE:Minimize\nNAME")]) / "news.cor", maximize=True)


def test_a_list_names_the_files(tmp_path):
    (tmp_path / "parts").mkdir()
    write_news(tmp_path / "parts")
    (listing := tmp_path / "a.smps").write_text("* In any order\nparts/news.sto\n\nparts\\news.cor\nparts/news.tim\n")
    assert [objective(path) for path in (listing, tmp_path / "a", tmp_path)] == pytest.approx([NEWS_OBJECTIVE] * 3)
    (tmp_path / "parts" / "news.tim").unlink()
    with pytest.raises(InputError, match=r"a\.smps, line 5: there is no file"):
        read_smps(listing)


def test_a_stoch_file_finds_the_longest_stems_that_start_its_own(tmp_path):
    files = {"p.cor": "cor", "p-3.tim": "tim", "p-3-16.sce": "sto", "p-30.sto": "sto", "p.tim": None, "p-3-1.cor": None}
    for name, kind in files.items():
        (tmp_path / name).write_text(NEWS.get(kind, "wrong"))
    assert objective(tmp_path / "p-3-16.sce") == objective(tmp_path / "p-3-16") == pytest.approx(NEWS_OBJECTIVE)
    with pytest.raises(InputError, match=r"p\.tim, line 1"):
        read_smps(tmp_path / "p-30.sto")


def outcome_of_reading(folder):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            problem = read_smps(folder)
        except InputError as error:
            return str(error)
    vectors = (problem.cost, problem.lower, problem.upper, problem.row_lower, problem.row_upper, problem.row_node)
    arrays = (*vectors, problem.matrix.toarray(), problem.hessian.toarray())
    return [array.tolist() for array in arrays], sorted(str(warning.message) for warning in said)


@settings(max_examples=150)
@given(seed=seeds)
def test_many_lines_at_once_mean_what_they_mean_one_by_one(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    problem = treekkt.generate("pension-quadratic", [2, 2]) if seed % 5 == 0 else None
    paths = treekkt.write_smps(problem or random_problem(seed, uniform=True, global_rows=0), tmp_path / "p")
    victim = paths[rng.choice([0, 2])]
    texts = victim.read_text().split("\n")
    for at in rng.integers(len(texts), size=seed % 3):
        words = texts[at].split() or [""]
        words[rng.integers(len(words))] = rng.choice([*rng.choice(texts).split(), "1_0", "nan", "1e40", "$", "*", "é"])
        texts[at : at + 1] = [" " + " ".join(words)] + [texts[at]] * (rng.random() < 0.3)
    victim.write_text("\n".join(texts), encoding="utf-8")
    monkeypatch.setattr(lines, "_PIECE", 300)
    monkeypatch.setattr(cards, "_BULK_FROM", 0)
    outcomes = []
    for few in (1, 10**9):
        monkeypatch.setattr(cards, "_FEW_LINES", few)
        outcomes.append(outcome_of_reading(tmp_path))
    assert outcomes[0] == outcomes[1]


def test_an_error_deep_in_a_large_file_names_its_line(tmp_path):
    stoch = treekkt.write_smps(treekkt.generate("portfolio", [12, 12, 14]), tmp_path / "p")[2]
    texts = stoch.read_text().split("\n")
    texts[-3] += "x"
    stoch.write_text("\n".join(texts))
    with pytest.raises(InputError, match=rf"p\.sto, line {len(texts) - 2}: .* is not a number"):
        read_smps(tmp_path)


@pytest.mark.parametrize("explicit", [False, True])
def test_a_column_that_first_appears_in_bounds_is_added(tmp_path, explicit):
    time = (
        "TIME\nPERIODS EXPLICIT\n FIRST\n SECOND\nROWS\n BUDGET FIRST\n STOCK SECOND\n DEMAND SECOND\n"
        "COLUMNS\n ORDER FIRST\n SELL SECOND\nENDATA\n"
    )
    write_news(tmp_path, cor=[("ENDATA", "BOUNDS\n LO B SPARE 2\n UP B SPARE 2\nENDATA")], tim=time if explicit else [])
    with pytest.warns(treekkt.TreekktWarning, match="line 15: column SPARE is not in COLUMNS"):
        result = treekkt.solve(treekkt.read_smps(tmp_path))
    assert (result.objective, result.values(1)["SPARE"]) == (pytest.approx(NEWS_OBJECTIVE), 2)


def test_a_bound_without_its_column_declares_none(tmp_path):
    write_news(tmp_path, cor=[("ENDATA", "BOUNDS\n UP B SELL 9\n UP B 2\nENDATA")])
    with pytest.raises(treekkt.InputError, match="line 16: unknown column B"):
        treekkt.read_smps(tmp_path)


def test_a_range_that_only_one_scenario_has(tmp_path):
    problem = read_smps(write_news(tmp_path, sto=TWO_SCENARIOS.replace(" SC B", " RANGES DEMAND 1\n SC B")))
    assert np.count_nonzero(problem.row_upper - problem.row_lower == 1) == 1
