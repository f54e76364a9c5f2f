"""Label files: the tree node of each index of a matrix. The format is described in docs/formats.md."""

import re
from collections.abc import Sequence

import numpy as np

from treekkt.formats.tables import csv_text, split_rows, whole_number, write_rows
from treekkt.formats.text import PathLike, is_number, read_lines, writing
from treekkt.model.kkt import KKT
from treekkt.model.labelling import labelled
from treekkt.model.structure import Kind, Structure
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array, Sparse, first_true
from treekkt.runtime.errors import InputError

VERSION = 1
_NO_NODE = ("", "-1", "global", "none")

Rows = Sequence[tuple[int, dict[str, str]]]


def write_labels(structure: Structure, path: PathLike) -> None:
    tree = structure.tree
    kinds = [kind.name.lower() for kind in Kind]
    names = [csv_text(name) for name in structure.names.table]
    columns = {
        "index": range(len(structure)),
        "node": structure.node.tolist(),
        "parent": np.append(tree.parent, -1)[structure.node].tolist(),
        "kind": [kinds[kind] for kind in structure.kind.tolist()],
        "name": [names[code] for code in structure.names.code.tolist()],
    }
    if structure.scenario is not None:
        columns["scenario"] = structure.scenario.tolist()
    bare = [("", node, tree.parent[node]) for node in np.setdiff1d(np.arange(tree.num_nodes), structure.node)]
    with writing(path) as stream:
        stream.write(f"# treekkt labels version {VERSION}\n")
        write_rows(stream, list(columns), [*zip(*columns.values(), strict=True), *bare])


def read_labels(matrix: Sparse, path: PathLike) -> KKT:
    lines = read_lines(path)
    try:
        rows = _rows(lines)
        tree, number = _tree(rows)
        rows = _in_index_order(rows, matrix.shape[0])
        node = np.array([number.get(row["node"], -1) for _, row in rows])
        kind = _kinds(rows)
        scenario = _scenarios(rows)
        names = [row["name"].removeprefix("'") for _, row in rows] if "name" in rows[0][1] else None
        if scenario is not None:
            _check_scenarios(rows, tree, node, kind, scenario)
        return labelled(matrix, tree, node, kind, names, scenario)
    except InputError as error:
        raise InputError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None


def _rows(lines: list[str]) -> Rows:
    for at, line in enumerate(lines[:50]):
        if (version := re.search(r"treekkt labels version (\d+)", line)) and int(version[1]) > VERSION:
            raise InputError(
                f"line {at + 1}: version {version[1]} needs a newer treekkt; this one reads up to {VERSION}"
            )
        for delimiter in ",;\t| ":
            header = [cell.lower() for _, cells in split_rows([line], 0, delimiter) for cell in cells]
            if "node" in header and "parent" in header:
                if twice := [name for name in header if name and header.count(name) > 1]:
                    raise InputError(f"line {at + 1}: the column {twice[0]!r} comes twice")
                return [(number, _row(number, header, cells)) for number, cells in split_rows(lines, at + 1, delimiter)]
    raise InputError("no header line names the columns 'node' and 'parent'")


def _row(line: int, header: list[str], cells: list[str]) -> dict[str, str]:
    if any(cells[len(header) :]):
        raise InputError(f"line {line}: there are {len(cells)} cells, but {len(header)} columns")
    row = dict(zip(header, cells + [""] * len(header), strict=False))
    if row["node"] == "":
        raise InputError(f"line {line}: the node is missing; write -1 for a global row")
    for key in ("node", "parent"):
        word = row[key] if not is_number(row[key].replace(",", ".")) else str(_number(line, row[key]))
        row[key] = "" if word.lower() in _NO_NODE else word
    return row


def _number(line: int, word: str) -> int:
    try:
        return whole_number(word)
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None


def _tree(rows: Rows) -> tuple[ScenarioTree, dict[str, int]]:
    parent: dict[str, tuple[str, int]] = {}
    for line, row in rows:
        if row["node"] and parent.setdefault(row["node"], (row["parent"], line))[0] != row["parent"]:
            raise InputError(f"line {line}: node {row['node']} has another parent in line {parent[row['node']][1]}")
    for node, (above, line) in parent.items():
        if above and above not in parent:
            raise InputError(f"line {line}: the parent {above} of node {node} has no row; a root has the parent -1")
    nodes = sorted(parent, key=int) if all(node.isdecimal() for node in parent) else list(parent)
    number = {node: at for at, node in enumerate(nodes)}
    return ScenarioTree([number.get(parent[node][0], -1) for node in nodes]), number


def _in_index_order(rows: Rows, size: int) -> Rows:
    indexed = [(line, row) for line, row in rows if row.get("index") != ""]
    if len(indexed) != size:
        raise InputError(f"there are {len(indexed)} labels, but the matrix has {size} indices")
    if "index" not in indexed[0][1]:
        return indexed
    index = np.array([_number(line, row["index"]) for line, row in indexed])
    order = np.argsort(index, kind="stable")
    base = int(index.min() > 0)
    if (at := first_true(index[order] != np.arange(base, base + size))) is not None:
        raise InputError(f"line {indexed[order[at]][0]}: index {index[order[at]]} stands where {base + at} is due")
    return [indexed[at] for at in order]


def _kinds(rows: Rows) -> Array | None:
    if "kind" not in rows[0][1]:
        return None
    for line, row in rows:
        if row["kind"].upper() not in Kind.__members__:
            raise InputError(f"line {line}: the kind must be column, row, link or global, not {row['kind']!r}")
    return np.array([Kind[row["kind"].upper()] for _, row in rows])


def _scenarios(rows: Rows) -> Array | None:
    if "scenario" not in rows[0][1]:
        return None
    return np.array([_number(line, row["scenario"]) for line, row in rows]).clip(-2, 2**30).astype(np.int32)


def _check_scenarios(rows: Rows, tree: ScenarioTree, node: Array, kind: Array | None, scenario: Array) -> None:
    if kind is None:
        raise InputError("the column 'scenario' marks an expanded form, which needs the column 'kind' too")
    offset = scenario - tree.first_scenario[node]
    on_path = (offset >= 0) & (offset < tree.scenario_count[node]) & (kind != Kind.GLOBAL)
    if (at := first_true(np.where(node < 0, kind != Kind.GLOBAL, ~on_path))) is not None:
        line, row = rows[at]
        advice = "the column 'scenario' may be left out"
        raise InputError(f"line {line}: this kind and scenario do not fit node {row['node'] or -1}; {advice}")
