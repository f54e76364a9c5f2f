"""The manual and the examples."""

import doctest
import importlib.util
import os
import re
import runpy
import shlex
import shutil
import sys

import pytest

import treekkt
from support import ROOT, optional
from treekkt.cli import build_parser, main
from treekkt.public_problems.catalogue import problem_sets, references

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """The language, the code, and what it prints if the page shows that."""
    return re.findall(
        r"```(python|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch, capsys):
    uses_metis = page.stem == "tutorial" or any("metis" in code for _, code, _ in blocks(page))
    if uses_metis and not os.environ.get("TREEKKT_REQUIRE_EXTRAS") and not importlib.util.find_spec("pymetis"):
        pytest.skip("pymetis is not installed")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code, shown in blocks(page):
        if language == "python":
            for tool in re.findall(r"^(?:import|from) (pyomo|mpisppy|pypsa)", code, re.MULTILINE):
                optional(tool)
            exec(compile(code, page.name, "exec"), namespace)
            printed, flags = capsys.readouterr().out, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert not shown or doctest.OutputChecker().check_output(shown, printed, flags), printed
        else:
            for command, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert (
                    main(arguments) == 0
                    if command == "treekkt"
                    else f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
                )
            capsys.readouterr()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_reference_lists_every_public_name_and_flag():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in treekkt.__all__ if not re.search(rf"`{name}\b", reference)] == []
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = [action.option_strings for command in commands for action in command._actions[1:] if action.option_strings]
    assert [names for names in flags if not any(f"`{name}" in reference for name in names)] == []


def test_the_readme_and_the_site_lead_to_every_page():
    pages = {page.stem for page in PAGES[1:]} - {"index"}
    linked = re.findall(r"\(docs/([\w-]+)\.md", PAGES[0].read_text(encoding="utf-8"))
    assert {page for page in pages - set(linked) if not page.startswith("results-")} == set()
    assert pages <= set((ROOT / "docs" / "index.md").read_text(encoding="utf-8").split())


def test_the_citation_has_the_version():
    assert f"\nversion: {treekkt.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_no_table_or_figure_of_the_results_is_empty():
    marks = [re.findall(r"<!-- (.*?) -->\s*<!-- end -->", page.read_text(encoding="utf-8")) for page in PAGES]
    assert [name for names in marks for name in names] == []


def test_no_line_starts_with_a_figure_as_markdown_would_end_the_paragraph_there():
    assert [page.name for page in PAGES if "\n<!-- figure" in page.read_text(encoding="utf-8")] == []


def test_the_examples_in_docstrings():
    modules = {sys.modules[getattr(treekkt, name).__module__] for name in treekkt.__all__}
    outcomes = [doctest.testmod(module) for module in modules]
    assert sum(outcome.failed for outcome in outcomes) == 0 < sum(outcome.attempted for outcome in outcomes)


@pytest.mark.parametrize(
    ("script", "module", "words"),
    [
        ("permutation_to_cholmod", "sksparse", "we predicted"),
        ("permutation_to_superlu", "scipy", "we predicted"),
        ("permutation_to_pardiso", "pypardiso", "we predicted"),
        ("cvxopt_kktsolver", "cvxopt", "with ours"),
        ("cvxpy_model", "cvxpy", "TREEKKT: optimal"),
        ("pyomo_model", "pyomo", "optimal: the cost is"),
    ],
)
def test_example_scripts(script, module, words, capsys):
    optional(module)
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert words in capsys.readouterr().out


def test_every_problem_behind_a_headline_figure_can_be_fetched_or_is_generated():
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES[1:])
    tables = {"smps": ["speed-one-thread", "solvers"], "planning": ["speed-planning", "solvers-planning"]}
    marks = re.findall(r"<!-- figure (\S+?)(?:-bare)? -->", PAGES[0].read_text(encoding="utf-8"))
    assert {mark.rpartition("-")[2] for mark in marks} == {*tables, "control"}

    def instances(table):
        lines = re.search(rf"<!-- table {table} -->\n(.*?)<!-- end -->", pages, re.DOTALL)[1].splitlines()[2:]
        names = [line.split("|")[1].strip() for line in lines if not line.startswith("| **")]
        assert names
        return names

    fetched = {f"{one.folder}/{name}" for one in problem_sets().values() for name in one.sums}
    for problem_set, folder in (("smps", "smps/"), ("planning", "")):
        known = references(problem_set)  # The rows on fill are for all of these.
        assert {name for table in tables[problem_set] for name in instances(table)} <= known.keys()
        assert {folder + file for facts in known.values() for file in facts["files"]} <= fetched
    for name in instances("speed-control") + instances("control"):
        scenarios, steps, masses = map(int, name.split(","))
        assert treekkt.generate("control", [scenarios, min(steps, 3)], masses=masses).tree.num_scenarios == scenarios
