"""The rules of docs/contributing.md: the layers, private members, names and docstrings."""

import ast
import graphlib
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

import treekkt
from support import ROOT
from treekkt.runtime.checkout import LINKED_PACKAGES

# Each package imports only those before it. The others of treekkt/, such as plots/ and commands/, share the top layer.
LAYERS = "runtime model formats graph ordering planning factor solver_base ipm decomposition adapters".split()  # noqa: SIM905


def source_files():
    """Each file by its path within the package, with or without the links."""
    for path in (ROOT / "treekkt").rglob("*.py"):
        yield path.relative_to(ROOT / "treekkt"), path
    for package in LINKED_PACKAGES:
        for path in (ROOT / package).rglob("*.py"):
            yield path.relative_to(ROOT), path


MODULES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in source_files()}


def layer_of(path):
    return LAYERS.index(path.parts[0]) if path.parts[0] in LAYERS else len(LAYERS)


def imported_files(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for name in [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]:
                top, *parts = name.split(".")
                if top == "treekkt" and (file := Path("/".join(parts) + ".py")) in MODULES:
                    yield file


def test_imports_point_downwards_and_form_no_cycle():
    graph = {path: set(imported_files(tree)) for path, tree in MODULES.items()}
    assert Path("planning/planner.py") in graph[Path("factor/analysis.py")]
    assert [(a, b) for a in graph for b in graph[a] if layer_of(b) > layer_of(a)] == []
    graphlib.TopologicalSorter(graph).prepare()


def test_every_sort_of_indices_is_stable():
    """NumPy's default sort breaks ties by the processor's vector instructions, and an order would follow them."""
    calls = [(path, node) for path, tree in MODULES.items() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    sorts = [(path, call) for path, call in calls if getattr(call.func, "attr", "") == "argsort"]
    assert sorts
    assert [f"{path}:{call.lineno}" for path, call in sorts if "kind='stable'" not in ast.unparse(call)] == []


def test_no_package_uses_the_private_members_of_another():
    defined, used = defaultdict(set), []
    for path, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(layer_of(path))
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(layer_of(path))
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
                defined[node.attr].add(layer_of(path))
            elif isinstance(node, ast.Attribute):
                used.append((path, node.attr))
            elif isinstance(node, ast.keyword | ast.alias):
                used.append((path, getattr(node, "arg", None) or getattr(node, "name", "")))
    private = [(path, name) for path, name in used if re.match("_[a-zA-Z]", name) and defined[name]]
    assert [(path, name) for path, name in private if layer_of(path) not in defined[name]] == []


def test_a_class_or_a_table_has_a_name_of_its_own():
    places = defaultdict(list, {name: ["the standard library"] for name in ("Sequence", "Mapping", "Path")})
    for path, tree in MODULES.items():
        for node in tree.body:
            targets = getattr(node, "targets", [getattr(node, "target", None)])
            for name in [node.name] if isinstance(node, ast.ClassDef) else [getattr(t, "id", "") for t in targets]:
                if name[:1].isupper():
                    places[name].append(path)
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_a_docstring_starts_by_saying_what_the_thing_is():
    definitions = [(path, node) for path, tree in MODULES.items() for node in ast.walk(tree)]
    texts = {
        f"{path}:{node.name}": ast.get_docstring(node) or ""
        for path, node in definitions
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    assert [place for place, text in texts.items() if re.match(r"(Of|Its?|Also|None|For|Returns)\b", text)] == []


def public_functions():
    for name in treekkt.__all__:
        item = getattr(treekkt, name)
        if inspect.isfunction(item):
            yield pytest.param(item, id=name)
        else:
            for member, function in inspect.getmembers(item, inspect.isroutine):
                is_plain = inspect.isfunction(function) or inspect.ismethod(function)
                if is_plain and member[0] != "_" and function.__module__.startswith("treekkt"):
                    yield pytest.param(function, id=f"{name}.{member}")


@pytest.mark.parametrize("function", list(public_functions()))
def test_a_public_function_documents_its_parameters_and_its_result(function):
    text = inspect.getdoc(function) or ""
    assert "\nReturns\n-------\n" in text
    section = text.partition("\nParameters\n----------\n")[2].partition("\nReturns\n")[0]
    documented = {
        word for line in section.splitlines() if line[:1] != " " for word in re.findall(r"\w+", line.split(":")[0])
    }
    assert set(inspect.signature(function).parameters) - {"self"} <= documented
