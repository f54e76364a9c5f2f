import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import treekkt
from support import NEWS_OBJECTIVE, SHARED, needs_shared, optional, shared_json, write_news
from treekkt.cli import main
from treekkt.demo import demo

EXPECTED = shared_json("inputs/expected.json")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        assert main([str(argument) for argument in arguments]) == code
        out, err = capsys.readouterr()
        if code:
            assert out == "" and len([line for line in err.splitlines() if "compiling" not in line]) == 1
            return err
        return json.loads(out) if "--json" in arguments else out

    return call


@pytest.mark.parametrize("case", EXPECTED or [pytest.param(None, marks=needs_shared)])
def test_dialects_and_faults(run, case):
    expected, folder = EXPECTED[case], SHARED / "inputs" / case
    if "error" in expected:
        message = run("solve", folder, "--json", code=2)
        assert expected["error"] in message and "shop." in message and ", line " in message
    else:
        found = run("solve", folder, "--json")
        assert found["status"] == expected.get("status", "optimal")
        assert found["objective"] == (
            pytest.approx(expected["objective"], rel=1e-7) if "objective" in expected else None
        )


def test_help_imports_nothing_heavy():
    script = "import sys, treekkt.cli; treekkt.cli.build_parser(); print({'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_generate_then_compare_in_every_format(run, tmp_path):
    assert run("generate", "--size", "3,2", "-o", "models/p", "--json")["scenarios"] == 6
    rows = run("compare", "models", "--json", "--csv", "t.csv", "--latex", "t.tex")["rows"]
    assert {(row["form"], row["ordering"]) for row in rows} >= {("compact", "sc"), ("expanded", "filtered")}
    assert all(row["residual"] < 1e-12 and row["factor_seconds"] > 0 for row in rows)
    assert [int(row["nnz"]) for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines())] == [
        r["nnz"] for r in rows
    ]
    assert (tmp_path / "t.tex").read_text().count(r"\\") == len(rows) + 1
    assert f"{rows[0]['nnz']:,}" in run("compare", "models/p", "--form", "compact", "--ordering", "natural")


def test_order_writes_files_that_give_the_predicted_fill(run, tmp_path):
    facts = run("order", "portfolio:3x3", "-o", "k", "--convention", "mumps", "--mps", "k.mps", "--json")
    permutation = np.argsort(np.loadtxt("k.perm", dtype=int))
    assert treekkt.count_fill(scipy.io.mmread("k.mtx", spmatrix=False), permutation).nnz == facts["nnz"]
    assert np.loadtxt("k.classes").size == permutation.size and (tmp_path / "k.mps").exists()
    own = ("--permutation", "k.perm", "--convention", "mumps")
    labelled = {
        row["ordering"]: row["nnz"]
        for row in run("compare", "k.mtx", "--labels", "k.labels.csv", *own, "--json")["rows"]
    }
    assert labelled["user"] == facts["nnz"] == pytest.approx(labelled["filtered"], rel=0.03)
    assert "tree" not in [row["ordering"] for row in run("compare", "k.mtx", "--json")["rows"]]
    assert run("order", "k.mtx", "-o", "k", "--json")["files"] == ["k.perm", "k.classes"]


@pytest.mark.parametrize(("name", "start"), [("s.png", b"\x89PNG"), ("s.pdf", b"%PDF"), ("s.svg", b"<?xml")])
def test_spy_formats(run, tmp_path, name, start):
    run("spy", "pension:2x2", "-o", name, "--tree", f"tree-{name}", "--title", r"$\bad{", "--ordering", "sc")
    assert (tmp_path / name).read_bytes().startswith(start) and (tmp_path / f"tree-{name}").read_bytes().startswith(
        start
    )


@pytest.mark.parametrize(
    "flags", [[], ["--method", "splitting"], ["--method", "benders"], ["--levels", "0", "--backend", "ph"]]
)
def test_solve(run, tmp_path, flags):
    found = run("solve", write_news(tmp_path), "--json", "--csv", "x.csv", "--plot", "c.png", "--log", *flags)
    assert (found["objective"], found["first_stage"]["ORDER"]) == pytest.approx((NEWS_OBJECTIVE, 10), rel=1e-4)
    assert (tmp_path / "x.csv").exists() and (tmp_path / "c.png").exists()
    assert "ORDER" in run("solve", tmp_path, *flags)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "COMMAND"),
        ("solve absent", "absent: there is no such file"),
        ("solve a b", "three paths"),
        ("solve portfolio:2xq", "portfolio:4x4"),
        ("solve portfolio:2 --rho 0.1", "no option 'rho'"),
        ("solve portfolio:2 --threads 0", "thread count"),
        ("compare portfolio:2 --ordering colamd", "unknown ordering"),
        ("compare portfolio:2 --json --csv", "only one"),
        ("spy portfolio:2 -o plot.bmp", ".png, .pdf, .svg"),
        ("order portfolio:2 --labels x", "Matrix Market"),
        ("generate nothing", "unknown model"),
        ("generate --size 10,10,10,10,10,10,10,10,10,10,10,10", "memory"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, arguments, words):
    assert words in run(*arguments.split(), code=2)


def test_the_demo_prints_the_comparison_and_writes_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert demo("portfolio:2x2") == 0
    assert "nnz(L)" in capsys.readouterr().out
    assert (tmp_path / "demo-spy.png").read_bytes().startswith(b"\x89PNG")


def test_highs_adds_nothing_to_the_json(tmp_path):
    (tmp_path / "model.lp").write_text("Minimize\n x\nSubject To\n c: x >= 1\nEnd\n")
    command = [sys.executable, "-m", "treekkt", "solve", tmp_path / "model.lp", "--method", "benders", "--json"]
    assert json.loads(subprocess.check_output(command))["objective"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("target", "error", "words"),
    [
        (
            "pymetis.nested_dissection",
            RuntimeError("Caught an unknown exception!"),
            "METIS ran out of memory on a graph",
        ),
        ("treekkt.commands.order.fill_of", MemoryError(), "error: out of memory\n"),
    ],
)
def test_running_out_of_memory_is_said_plainly(monkeypatch, capsys, target, error, words):
    def fail(*_, **__):
        raise error

    optional("pymetis")
    monkeypatch.setattr(target, fail)
    assert main(["order", "portfolio:3x3", "--ordering", "metis"]) == 2 and words in capsys.readouterr().err
