"""Fetching, against a repository in a temporary folder."""

import bz2
import gzip
import hashlib
import io
import json
import subprocess
import zipfile
from dataclasses import replace

import pytest

import treekkt
from support import SHARED, needs_shared
from treekkt.cli import main
from treekkt.public_problems import catalogue
from treekkt.public_problems.catalogue import ProblemSet, problem_sets, references
from treekkt.public_problems.fetching import fetch

CONTENTS = {"a/one.cor": b"NAME one\n", "two.mps.gz": b"NAME two\n"}


def commit(repository, files):
    for name, content in files.items():
        (repository / name).parent.mkdir(parents=True, exist_ok=True)
        (repository / name).write_bytes(content)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "data"]):
        subprocess.run([*git, *command], check=True)
    return subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()


@pytest.fixture
def source(tmp_path):
    """The repository has the files in other folders, and packed otherwise."""
    files = {"deep/ONE.cor.gz": gzip.compress(b"NAME one\n"), "decoy/one.cor": b"other", "two.mps": b"NAME two\n"}
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in CONTENTS.items()}
    return ProblemSet("owner/name", commit(tmp_path / "mirror/owner/name", files), "Credit.", "smps", sums)


def test_the_pinned_commit_is_fetched_once_and_damage_is_mended(source, tmp_path):
    commit(tmp_path / "mirror/owner/name", {"two.mps": b"changed since"})
    cache, mirror = tmp_path / "cache", str(tmp_path / "mirror")
    assert fetch(source, cache, mirror) == 2
    assert gzip.decompress((cache / "smps/two.mps.gz").read_bytes()) == CONTENTS["two.mps.gz"]
    assert fetch(source, cache, str(tmp_path / "nowhere")) == 0
    (cache / "smps/a/one.cor").write_text("damaged")
    assert fetch(source, cache, mirror) == 1 and (cache / "smps/a/one.cor").read_bytes() == CONTENTS["a/one.cor"]


def test_a_file_with_a_wrong_sum_stays_out(source, tmp_path):
    wrong = replace(source, sums={**source.sums, "two.mps.gz": "0" * 64})
    with pytest.raises(treekkt.InputError, match=r"1 of 2 files .* wrong sum: two\.mps\.gz"):
        fetch(wrong, tmp_path / "cache", str(tmp_path / "mirror"))
    assert [path.name for path in (tmp_path / "cache").rglob("*.*")] == ["one.cor"]


def test_files_under_other_names_and_in_archives(source, tmp_path):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/other.json", "other")
        archive.writestr("folder/any name.json", CONTENTS["a/one.cor"])
    files = {"x/All.tar.gz": packed.getvalue(), "All.tar.gz": b"PK\x03\x04cut", "long.bz2": bz2.compress(b"NAME two\n")}
    origins = {"a/one.cor": "All.tar.gz", "two.mps.gz": "long.bz2"}
    moved = replace(source, repository="owner/more", commit=commit(tmp_path / "m/owner/more", files), origins=origins)
    assert fetch(moved, tmp_path / "cache", str(tmp_path / "m")) == 2
    assert (tmp_path / "cache/smps/a/one.cor").read_bytes() == CONTENTS["a/one.cor"]
    assert gzip.decompress((tmp_path / "cache/smps/two.mps.gz").read_bytes()) == CONTENTS["two.mps.gz"]


def test_an_older_mirror_still_serves(source, tmp_path, monkeypatch, capsys):
    later = replace(source, repository="owner/absent", folder="later", since="1.1")
    monkeypatch.setattr(catalogue, "_read", lambda name: {"sets": {"smps": vars(source), "later": vars(later)}})
    monkeypatch.setenv("TREEKKT_DATA_DIR", str(tmp_path / "cache"))
    assert main(["fetch", "--mirror", str(tmp_path / "mirror")]) == 0
    assert "the set later is left out" in capsys.readouterr().err
    assert main(["fetch", "later", "--mirror", str(tmp_path / "mirror")]) == 2


def test_without_the_commit_the_sums_decide(source, tmp_path):
    with pytest.warns(treekkt.TreekktWarning, match="same sums"):
        assert fetch(replace(source, commit="1" * 40), tmp_path / "cache", str(tmp_path / "mirror")) == 2


def test_the_command_fills_the_cache_that_tests_and_experiments_search(source, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(catalogue, "_read", lambda name: {"sets": {"smps": vars(source)}})
    monkeypatch.setenv("TREEKKT_DATA_DIR", str(tmp_path / "cache"))
    assert main(["fetch", "--mirror", str(tmp_path)]) == 2 and "cannot be fetched" in capsys.readouterr().err
    assert catalogue.find_folder("smps", tmp_path) is None
    assert main(["fetch", "--mirror", str(tmp_path / "mirror"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fetched"] == {"smps": 2}
    assert catalogue.find_folder("smps", tmp_path) == tmp_path / "cache" / "smps"


def test_every_instance_has_its_files_in_a_source():
    fetched = {f"{one.folder}/{name}" for one in problem_sets().values() for name in one.sums}
    smps = {f"smps/{file}" for facts in references("smps").values() for file in facts["files"]}
    planning = {file for facts in references("planning").values() for file in facts["files"]}
    lattices = {f"graphs/msplib-{name}.{role}.json.gz" for name in ("07-6", "14-0") for role in ("problem", "lattice")}
    assert fetched == smps | {f"hard/{name}" for name in references("hard")} | planning | lattices


@needs_shared
def test_the_sums_are_those_of_the_shared_copies():
    for one in problem_sets().values():
        for name, digest in one.sums.items():
            if name.startswith("ssn."):  # That folder holds a sample of it.
                continue
            content = (SHARED / one.folder / name).read_bytes()
            assert hashlib.sha256(gzip.decompress(content) if name.endswith(".gz") else content).hexdigest() == digest
