import csv
import json
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

import treekkt
from support import ROOT
from treekkt.cli import main

ORDERINGS = ["min-degree", "natural", "filtered"]
EXAMPLES = ["portfolio:2x2", "portfolio:3x3", "pension:2x2"]


def lines_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def run(problems=EXAMPLES, orderings=ORDERINGS, **options):
    return treekkt.study(problems, orderings, max_flops=0, **options)


def test_the_counts_and_the_means_are_those_of_single_runs():
    done = run(forms=["compact", "expanded"])
    for form in done.forms:
        kkts = [treekkt.build_kkt(treekkt.generate(name.split(":")[0], [int(name[-1])] * 2), form) for name in EXAMPLES]
        nnz = np.array([[treekkt.count_fill(kkt, treekkt.order(kkt, one)).nnz for one in ORDERINGS] for kkt in kkts])
        assert [row.nnz for row in done.rows if row.form == form] == nnz.ravel().tolist()
        means = np.prod(nnz / nnz[:, [0, 2]].min(axis=1, keepdims=True), axis=0) ** (1 / 3)
        assert list(done.geometric_means("nnz", ["min-degree", "filtered"], form).values()) == pytest.approx(means)
    assert done.to_latex().count("mean ratio: nnz(L)} & 1.000") == 2
    with pytest.raises(treekkt.InputError, match="choose a form"):
        done.geometric_means()


def test_the_profile_counts_a_failure_as_never_within_reach():
    values = {"a": [10, 20, 30, 40], "b": [20, 10, 30, None]}
    rows = [
        treekkt.StudyRow("compact", name, 9, nnz, problem=str(at), error="" if nnz else "failed")
        for name, counts in values.items()
        for at, nnz in enumerate(counts)
    ]
    ax = Figure().add_subplot()
    treekkt.plot_study(treekkt.Study(rows), ax, panels="profile")
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0.75, 1, 1], [0.5, 0.75, 0.75]]
    assert ax.lines[0].get_xdata()[:2].tolist() == [1, 2]


def test_a_folder_is_searched_and_a_broken_problem_is_passed(tmp_path, capsys):
    folder = tmp_path / "models"
    shutil.copytree(ROOT / "examples" / "portfolio", folder / "smps")
    shutil.copy(folder / "smps" / "portfolio.sto", folder / "smps" / "portfolio-2.sto")
    shutil.copy(ROOT / "examples" / "model.mps", folder)
    (folder / "broken.mps").write_text("ROWS\n Z nonsense\n")
    (folder / "notes.txt").write_text("no model")
    treekkt.write_kkt(treekkt.build_kkt(treekkt.generate("portfolio", [2])), folder / "k.mtx", folder / "k.labels.csv")
    files = ["--csv", tmp_path / "s.csv", "--plot", tmp_path / "s.png", "--latex", tmp_path / "s.tex"]
    arguments = [folder, "portfolio:Nx2", "--sizes", "2,3", "--ordering", "metis,tree", "--json", *files]
    assert main(["study", *map(str, arguments)]) == 0
    out, err = capsys.readouterr()
    errors = {row["problem"]: row["error"] for row in json.loads(out)["rows"]}
    assert list(errors) == [
        "broken",
        "k",
        "model",
        "smps/portfolio-2",
        "smps/portfolio",
        "portfolio:2x2",
        "portfolio:3x2",
    ]
    assert [name for name, error in errors.items() if error] == ["broken"] and "line 2" in errors["broken"]
    assert "failed: broken" in err and "model, compact: metis" in err
    assert len(lines_of(tmp_path / "s.csv")) == 14 and all(path.stat().st_size for path in files[1::2])


def test_the_files_of_one_problem_count_once_and_like_names_stay_apart(tmp_path):
    for folder in ("a", "b"):
        shutil.copytree(ROOT / "examples" / "portfolio", tmp_path / folder)
    names = [row.problem for row in run(sorted(tmp_path.glob("*/*")), "metis").rows]
    assert names == [str(tmp_path / folder / "portfolio.sto") for folder in ("a", "b")]


def test_an_error_in_an_ordering_of_your_own_costs_only_its_rows():
    done = run(orderings={"mine": lambda target, options: 1 / 0, "natural": "natural"})
    assert {(row.ordering, row.error) for row in done.failures} == {("mine", "ZeroDivisionError: division by zero")}
    assert done.geometric_means() == {"natural": 1}


def test_an_interrupted_study_goes_on_where_it_stopped(tmp_path):
    path, told = tmp_path / "s.csv", []

    def interrupt(text):
        if text == "portfolio:3x3, compact: natural":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(csv=path, progress=interrupt)
    before = [line for line in lines_of(path) if not line["error"]]
    done = run(csv=path, progress=told.append)
    assert done.resumed == len(before) == 4 and lines_of(path)[:4] == before
    assert [row.nnz for row in done.rows] == [row.nnz for row in run().rows] and path.read_text() == done.to_csv()
    assert told[-1].startswith("portfolio:3x3")  # What was running goes last: it may have killed the process.
    assert run(csv=path).rows == done.rows


def test_only_rows_that_still_hold_are_taken_over(tmp_path):
    path = tmp_path / "s.csv"
    run(csv=path)
    assert run(csv=path, effort=0.5).resumed == 0
    assert run({EXAMPLES[0]: "portfolio:4"}, csv=path, effort=0.5).resumed == 0
    nnz = lines_of(path)[-1]["nnz"]
    path.write_text(path.read_text().replace(f",{nnz},", f",{int(nnz) + 1},"))
    assert run(EXAMPLES[2:], csv=path, effort=0.5).rows[-1].nnz == int(nnz)
    own = {"mine": lambda target, options: np.arange(target.graph.size)}
    assert [run(orderings=own, csv=path).resumed for _ in range(2)] == [0, 0]


def test_nothing_in_the_file_is_lost(tmp_path):
    path = tmp_path / "s.csv"
    run(csv=path)
    header, *lines = path.read_text().splitlines()
    annotated = "\r\n".join([f"{header},remark", *(f"{line},mine" for line in lines)]).replace(",", ";")
    path.write_text(annotated, encoding="utf-8-sig")
    done = run({EXAMPLES[0]: tmp_path / "gone.mps", EXAMPLES[1]: EXAMPLES[1], "new": "portfolio:2"}, csv=path)
    assert (done.resumed, len(done.failures)) == (3, 3)
    assert [(line["remark"], line["error"]) for line in lines_of(path)] == [("mine", "")] * 9 + [("", "")] * 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: "name,value\nx,1\n", "not the file of a study"),
        (lambda text: text.replace(",1\n", ",2\n"), "line 2: it has the version 2"),
        (lambda text: text[:-30], "line 4: its cells do not fit"),
        (lambda text: text + text.splitlines()[1], "line 5: .* earlier line"),
    ],
)
def test_another_file_is_refused_and_left_alone(change, words, tmp_path):
    path = tmp_path / "s.csv"
    path.write_text(text := change(run(EXAMPLES[0]).to_csv()))
    with pytest.raises(treekkt.InputError, match=words):
        run(csv=path)
    assert path.read_text() == text


def test_a_study_in_which_all_fails_is_an_error(tmp_path, capsys):
    assert main(["study", str(tmp_path)]) == 2 and "nothing could be measured" in capsys.readouterr().err


def test_a_changed_row_sense_remeasures_the_recursions_alone(tmp_path):
    problem = treekkt.generate("portfolio", [2, 2])
    options = {"orderings": ["min-degree", "sc"], "csv": tmp_path / "study.csv", "max_flops": 0}
    first = treekkt.study([problem], **options)
    assert treekkt.study([problem], **options).resumed == 2
    problem.row_upper[problem.row_lower == problem.row_upper] = float("inf")
    second = treekkt.study([problem], **options)
    assert second.resumed == 1 and second.rows[1].fingerprint != first.rows[1].fingerprint
