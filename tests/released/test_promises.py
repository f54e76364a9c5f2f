"""What a released commit offered keeps working. Each folder here was written by the commit that it is named after."""

import enum
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import treekkt
from support import ROOT, optional
from treekkt.cli import build_parser, main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
# Parameters that the lists leave out, since they were private then.
ONCE_PRIVATE = ("self", "names")
# The keywords of `solve`, which its signature does not show.
OPTIONS = {
    "ipm": {"tolerance": 1e-7, "form": "compact", "ordering": "metis", "effort": 0.1, "backend": "supernodal"}
    | {"threads": 1, "regularization": 1e-9, "correctors": 1, "save_kkt": None, "level_tolerance": 0.1}
    | {"warm_start": None, "levels": [0]},
    "splitting": {"tolerance": 1e-5, "c": 5.0, "penalty": None, "proximal_terms": None, "threads": 1},
    "benders": {"tolerance": 1e-5, "period_starts": [1], "rho": 0.1, "final_rho": 0.0}
    | {"upper_bounds": True, "share_cuts": True},
}


def listed(file):
    return [
        pytest.param(name, content, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, content in json.loads((release / file).read_text()).items()
    ]


@pytest.mark.parametrize(("name", "parameters"), listed("interface.json"))
def test_every_name_parameter_and_flag_still_exists(name, parameters):
    if name.startswith("treekkt "):
        command = build_parser()._subparsers._group_actions[0].choices[name.split()[1]]
        assert set(parameters) <= {flag for action in command._actions for flag in action.option_strings}
        return
    owner, _, member = name.partition(".")
    assert owner in treekkt.__all__
    found = getattr(getattr(treekkt, owner), member) if member else getattr(treekkt, owner)
    if parameters and not isinstance(found, enum.EnumType):  # Python itself decides what an enum takes.
        present = inspect.signature(found).parameters
        assert [one for one in present if one in parameters] == parameters
        # A new parameter may neither be required nor push an old one out of its position.
        positional = [one for one in present.values() if one.kind == one.POSITIONAL_OR_KEYWORD]
        new = [one for one in positional if one.name not in (*parameters, *ONCE_PRIVATE) and one.name[0] != "_"]
        assert all(one.default is not one.empty for one in new) and new == positional[len(positional) - len(new) :]


@pytest.mark.parametrize("method", OPTIONS)
def test_every_option_of_solve_still_exists(method):
    result = treekkt.solve(treekkt.generate("portfolio", [2], assets=2), method, **OPTIONS[method])
    assert result.status == "optimal" and f"{result.status}" == "optimal" == json.loads(json.dumps(result.status))


@pytest.mark.parametrize(("page", "blocks"), listed("manual.json"))
def test_the_python_in_the_released_manual_still_runs(page, blocks, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in blocks:
        for tool in re.findall(r"^(?:import|from) (pyomo|mpisppy|pypsa)", code, re.MULTILINE):
            optional(tool)
        if '"metis"' in code:
            optional("pymetis")
        exec(compile(code, page, "exec"), namespace)
    if "by_degree" in namespace:
        assert treekkt.order(np.ones((3, 3)), namespace["by_degree"]).method in ("by-degree", "by_degree")


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("form", ["compact", "expanded"])
def test_stored_matrices_open_whole(release, form, tmp_path, capsys):
    expected = json.loads((release / "expected.json").read_text())[form]
    matrix, labels, permutation = (release / f"{form}.{suffix}" for suffix in ("mtx", "labels.csv", "perm"))
    kkt = treekkt.read_kkt(matrix, labels)
    assert (kkt.structure.tree.num_nodes, kkt.structure.form) == (expected["nodes"], form)
    assert np.array_equal(kkt.matrix.toarray(), scipy.io.mmread(matrix, spmatrix=False).toarray())
    treekkt.write_kkt(kkt, tmp_path / "again.mtx", tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text().splitlines()[1:] == labels.read_text().splitlines()[1:]
    assert main(["order", str(matrix), "--labels", str(labels), "--permutation", str(permutation), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nnz"] == expected["nnz"]
    classes = np.loadtxt(release / f"{form}.classes", dtype=int)
    assert np.all(np.diff(classes[treekkt.order(kkt, "min-degree", priority=classes).permutation]) >= 0)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_stored_problem_opens_whole(release):
    expected = json.loads((release / "expected.json").read_text())["written"]
    assert treekkt.solve(treekkt.read_smps(release / "written")).objective == pytest.approx(expected["objective"], 1e-7)


def holding(file):
    return [pytest.param(release, id=release.name) for release in RELEASES if (release / file).exists()]


@pytest.mark.parametrize("release", holding("equivalent.mps"))
def test_a_stored_model_opens_whole(release):
    expected = json.loads((release / "expected.json").read_text())["equivalent.mps"]["objective"]
    assert treekkt.solve(treekkt.read_mps(release / "equivalent.mps")).objective == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize("release", holding("study.csv"))
def test_a_stored_study_opens_whole(release, tmp_path, monkeypatch):
    path = Path(shutil.copy(release / "study.csv", tmp_path))
    before = path.read_text().splitlines()
    treekkt.study(["portfolio:2x2"], ["min-degree"], csv=path)
    assert path.read_text().splitlines()[:-1] == before
    # Another version may order otherwise, so its rows are measured anew when they are asked for.
    monkeypatch.setattr("treekkt.studies.running.version", lambda _: "a later one")
    problem, _, ordering, dimension, *_ = before[1].split(",")
    done = treekkt.study([problem], [ordering], csv=path, threads=2)
    assert done.resumed == 0 and done.rows[0].dimension == int(dimension)
    assert len(path.read_text().splitlines()) == len(before) + 1


@pytest.mark.parametrize("release", holding("treekkt.h"))
def test_every_declaration_of_the_c_library_still_stands(release):
    def declarations(path):
        code = re.sub(r"/\*.*?\*/|//[^\n]*", "", path.read_text(), flags=re.DOTALL)
        return {
            " ".join(one.split()) for one in re.findall(r"^#define .*|^[\w ][^;#{]*;|\bTREEKKT_\w+ = \d+", code, re.M)
        }

    released = declarations(release / "treekkt.h")
    assert len(released) >= 9 and released <= declarations(ROOT / "treekkt/adapters/native/treekkt.h")
