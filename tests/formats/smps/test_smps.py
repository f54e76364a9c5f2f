import bz2
import gzip
import lzma
import random
import warnings

import numpy as np
import pytest

import treekkt
from support import INSTANCES, NEWS, NEWS_OBJECTIVE, highs, instances, read_instance, write_news
from treekkt import InputError, TooLargeError, TreekktWarning, read_smps


def objective(folder, **options):
    status, value = highs(read_smps(folder, **options))
    assert status == "optimal"
    return value


def stoch(body):
    return f"STOCH\n{body}\nENDATA\n"


def section(text):
    return [("ENDATA", f"{text}\nENDATA")]


@pytest.mark.parametrize("name", instances())
def test_public_problems_have_the_published_sizes(name):
    problem = read_instance(name)
    tree = problem.tree
    found = (
        tree.num_stages,
        tree.num_scenarios,
        tree.num_nodes,
        problem.num_rows,
        problem.num_columns,
        problem.num_nonzeros,
    )
    assert found == tuple(
        INSTANCES[name][key] for key in ("stages", "scenarios", "nodes", "rows", "columns", "nonzeros")
    )


@pytest.mark.parametrize("form", ["compact", "expanded"])
@pytest.mark.parametrize("name", instances(largest=15_000))
def test_highs_finds_the_published_optimum(name, form):
    facts = INSTANCES[name]
    found = highs(treekkt.build_equivalent(read_instance(name), form))
    assert found == ("optimal", pytest.approx(facts["objective"], rel=facts["rtol"]))


SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("* co\u00fbt \u2026\n" + text).encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "lower case": lambda text: text.lower().encode(),
    "mixed case": lambda text: (text.lower() if text.startswith("STOCH") else text).encode(),
    "tabs": lambda text: "\n".join("\t".join(line.split(" ")) for line in text.split("\n")).encode(),
    "not indented": lambda text: "\n".join(" ".join(line.split()) for line in text.split("\n")).encode(),
    "all indented": lambda text: (" " + text.replace("\n", "\n ")).encode(),
    "fortran numbers": lambda text: (
        text.replace("12.0", "1.2D1").replace("10.0", "1.0+1").replace("0.5", "+.5").encode()
    ),
    "typographic": lambda text: text.replace("-", "\u2212").replace("  ", " \u00a0").encode(),
    "names with spaces": lambda text: text.replace("DEMAND", "DEM 12").replace("ORDER", "ORD 1").encode(),
    "no set names": lambda text: text.replace("    RHS  ", " " * 9).encode(),
    "numbers as periods": lambda text: text.replace("FIRST", "1").replace("SECOND", "2").encode(),
    "comments": lambda text: (
        text.replace("-1.0", "-1.0  $ why not").replace("ENDATA", "*\n\nENDATA\ntrailing words").encode()
    ),
    "count of periods": lambda text: text.replace("PERIODS", "# two of them\nPERIODS       2").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("style", SAVED_AS)
def test_the_way_a_file_is_saved_does_not_matter(tmp_path, style):
    for suffix, text in NEWS.items():
        (tmp_path / f"news.{suffix}").write_bytes(SAVED_AS[style](text))
    assert objective(tmp_path) == pytest.approx(NEWS_OBJECTIVE)


def test_files_are_found_by_stem_folder_file_or_in_any_order(tmp_path):
    names = {"cor": "My.v2.MPS", "tim": "My.v2.time.txt", "sto": "My.v2.stoch.gz"}
    for suffix, name in names.items():
        (tmp_path / name).write_text(NEWS[suffix])
    paths = [tmp_path / name for name in names.values()]
    for arguments in ([tmp_path], [tmp_path / "My.v2"], paths[:1], paths, paths[::-1]):
        assert read_smps(*arguments).num_rows == 5
    (tmp_path / "other.sto").write_text(NEWS["sto"])
    with pytest.raises(InputError, match="several stoch files"):
        read_smps(tmp_path)


MEANINGS = {
    "add": ({"sto": stoch("INDEP DISCRETE ADD\n RHS DEMAND -1 0.5\n RHS DEMAND 5 0.5")}, -11),
    "multiply": ({"sto": stoch("INDEP DISCRETE MULTIPLY\n RHS DEMAND 0.8 0.5\n RHS DEMAND 2 0.5")}, -11),
    "random cost": ({"sto": stoch("INDEP\n SELL COST -2 0.5\n SELL COST -6 0.5")}, -15),
    "random entry": ({"sto": stoch("INDEP\n SELL DEMAND 1 0.5\n SELL DEMAND 0.5 0.5")}, -12.5),
    "random bound": ({"sto": stoch("INDEP\n UP BND SELL 1 SECOND 0.5\n UP BND SELL 3 SECOND 0.5")}, -3),
    "random constant": ({"sto": stoch("INDEP\n RHS COST 2 0.5\n RHS COST 4 0.5")}, -13),
    "random range": (
        {"cor": section("RANGES\n R STOCK 9"), "sto": stoch("INDEP\n R STOCK 1 0.5\n R STOCK 2 0.5")},
        -10,
    ),
    "blocks inherit from the first": (
        {"sto": stoch("BLOCKS\n BL B SECOND 0.5\n RHS DEMAND 4\n SELL COST -4\n BL B SECOND 0.5\n RHS DEMAND 10")},
        -18,
    ),
    "scenarios inherit from the parent": (
        {
            "sto": stoch(
                "SCENARIOS\n SC A ROOT 0.5 FIRST\n RHS DEMAND 4\n SELL COST -4\n SC B A .5 SECOND\n RHS DEMAND 10"
            )
        },
        -18,
    ),
    "scenarios from the root": (
        {"sto": stoch("SCENARIOS\n SC A ROOT 0.5 SECOND\n RHS DEMAND 4\n SC B 'ROOT' 0.5 SECOND\n RHS DEMAND 10")},
        -11,
    ),
    "explicit time": (
        {
            "tim": "TIME\nPERIODS EXPLICIT\n FIRST\n SECOND\nROWS\n BUDGET FIRST\n STOCK SECOND\n DEMAND SECOND\n"
            "COLUMNS\n SELL SECOND\n ORDER FIRST\nENDATA"
        },
        -11,
    ),
    "maximize": ({"cor": [("ROWS", "OBJSENSE MAX\nROWS"), (" 1.0   BUDGET", "-1.0   BUDGET"), ("-3.0", " 3.0")]}, 11),
    "named objective": ({"cor": [("ROWS", "OBJNAME\n COST\nROWS\n N  NOTE")]}, -11),
    "constant": ({"cor": section(" RHS COST -2")}, -9),
    "range": ({"cor": section("RANGES\n RNG BUDGET 1")}, -10),
    "fixed": ({"cor": section("BOUNDS\n FX BND ORDER 2")}, -4),
    "infinite bound": ({"cor": section("BOUNDS\n UP BND ORDER 1e30\n LO SELL -inf\n PL BND SELL")}, -11),
}


@pytest.mark.parametrize("case", MEANINGS)
def test_each_construct_gives_the_optimum_worked_out_by_hand(tmp_path, case):
    changes, expected = MEANINGS[case]
    assert objective(write_news(tmp_path, **changes)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["QUADOBJ\n ORDER ORDER 4\n ORDER SELL 1", "QMATRIX\n ORDER ORDER 4 SELL 1\n SELL ORDER 1"]
)
def test_quadratic_sections(tmp_path, text):
    hessian = read_smps(write_news(tmp_path, cor=section(text))).hessian
    assert hessian.toarray().tolist() == [[4, 0.5, 0.5], [0.5, 0, 0], [0.5, 0, 0]]


@pytest.mark.parametrize(
    ("changes", "words", "expected"),
    [
        ({"cor": section("BOUNDS\n UP BND SELL -1")}, "line 15: column SELL has a negative upper bound", 3),
        ({"cor": section("BOUNDS\n BV BND ORDER")}, "relaxed", -2),
        ({"cor": [("COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'")]}, "relaxed", -2),
        ({"cor": section(" OTHER BUDGET 1")}, "only the first rhs set", -11),
        ({"sto": [("10.0   SECOND             0.5", "10.0 SECOND 0.501")]}, "sum to 1.001", -11.03),
    ],
)
def test_doubtful_conventions_warn(tmp_path, changes, words, expected):
    with pytest.warns(TreekktWarning, match=words):
        assert objective(write_news(tmp_path, **changes)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cor": [("ENDATA\n", "")]}, "news.cor, line 13: .*ENDATA"),
        ({"cor": [("12.0", "12,5")]}, "line 13: '12,5' is not a number; write a decimal point"),
        ({"cor": [("-3.0", " nan")]}, "line 10: 'nan' is not a number"),
        ({"cor": [("SELL      DEMAND", "SELL      BUDGET")]}, "line 11: row BUDGET .* uses column SELL"),
        ({"cor": [("SELL      DEMAND", "SELL      STOCK ")]}, "line 11: column SELL has two values"),
        ({"cor": section("SOS\n S1 A")}, "special ordered sets"),
        ({"cor": section("BOUNDS\n SC BND SELL 3")}, "semi-continuous"),
        ({"cor": section("WHATEVER")}, "unknown section WHATEVER"),
        ({"cor": section("QMATRIX\n ORDER SELL 1")}, "not symmetric"),
        ({"tim": [("SELL ", "SOLD ")]}, "news.tim, line 4: unknown column SOLD"),
        ({"sto": [("DEMAND            10", "DEMAND9           10")]}, "news.sto, line 4: unknown row DEMAND9"),
        ({"sto": [("RHS ", "SELK")]}, "SELK is neither a column"),
        ({"sto": [("0.5", "0.3")]}, "probabilities .* sum to 0.6"),
        ({"sto": section("CHANCE\n G CC DEMAND 0.9")}, "chance constraints"),
        ({"sto": stoch("BLOCKS LINTR")}, "BLOCKS LINTR is not supported"),
        ({"sto": stoch("INDEP\n RHS BUDGET 1 SECOND 1")}, "needed in period FIRST"),
        ({"sto": stoch("INDEP NORMAL\n RHS DEMAND 5 1")}, "continuous distribution NORMAL.*--sample"),
        ({"sto": stoch("SCENARIOS\n SC A ROOT .5 FIRST\n SC B A .5 SECOND\n RHS BUDGET 3")}, "before it branches"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        read_smps(write_news(tmp_path, **changes))


def test_normalizing(tmp_path):
    assert objective(write_news(tmp_path, sto=[("0.5", "0.3")]), normalize=True) == pytest.approx(NEWS_OBJECTIVE)


def test_an_astronomical_tree_is_refused_and_can_be_sampled(tmp_path):
    rows = [f"R{number}" for number in range(70)]
    lines = "\n".join(f" RHS {row} {value} 0.1" for row in rows for value in range(10))
    write_news(
        tmp_path, cor=[("COLUMNS", "".join(f" L {row}\n" for row in rows) + "COLUMNS")], sto=stoch(f"INDEP\n{lines}")
    )
    with pytest.raises(TooLargeError, match=r"1.00e\+70 scenarios.*--sample"):
        read_smps(tmp_path)
    first, again, other = (read_smps(tmp_path, sample=20, seed=seed) for seed in (1, 1, 2))
    assert first.tree.num_scenarios == 20
    assert np.array_equal(first.row_upper, again.row_upper) and not np.array_equal(first.row_upper, other.row_upper)


@pytest.mark.parametrize(
    ("line", "mean", "variance"),
    [
        ("NORMAL\n RHS DEMAND 7 4", 7, 4),
        ("UNIFORM ADD\n RHS DEMAND 0 SECOND 6", 8, 3),
        ("GAMMA\n RHS DEMAND 2 3", 6, 12),
    ],
)
def test_samples_follow_their_distribution(tmp_path, line, mean, variance):
    demand = read_smps(write_news(tmp_path, sto=stoch(f"INDEP {line}")), sample=20_000).row_upper[2::2]
    assert (demand.mean(), demand.var()) == pytest.approx((mean, variance), rel=0.05)


def test_mutated_files_raise_only_our_own_errors(tmp_path):
    generator, accepted = random.Random(0), 0
    variants = [NEWS | {k: v for k, v in changes.items() if isinstance(v, str)} for changes, _ in MEANINGS.values()]
    extra = [
        "",
        "-1",
        "0",
        "1e400",
        "inf",
        "BOUNDS",
        "UP",
        "FR",
        "RANGES",
        "QUADOBJ",
        "N",
        "$",
        "'MARKER'",
        "NORMAL",
        "\0",
    ]
    for _ in range(1500):
        texts, victim = dict(generator.choice(variants)), generator.choice(list(NEWS))
        lines = [line.split(" ") for line in texts[victim].split("\n")]
        vocabulary = " ".join(texts.values()).split() + extra * 3
        for _ in range(generator.randint(1, 3)):
            at, action = generator.randrange(len(lines)), generator.randrange(4)
            if action == 0:
                lines[at] = []
            elif action == 1:
                lines.insert(
                    at,
                    generator.choices(vocabulary, k=generator.randint(1, 5)) if at % 2 else [*generator.choice(lines)],
                )
            elif filled := [place for place, word in enumerate(lines[at]) if word]:
                lines[at][generator.choice(filled)] = generator.choice(vocabulary)
        texts[victim] = "\n".join(map(" ".join, lines))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TreekktWarning)
                read_smps(write_news(tmp_path, **texts), sample=generator.choice([None, None, 3]))
            accepted += 1
        except treekkt.TreekktError as error:
            assert str(tmp_path) in str(error)
    assert 50 < accepted < 1000
