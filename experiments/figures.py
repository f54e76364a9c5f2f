"""The illustrations."""

import contextlib
import re
import shlex
import shutil
import tempfile
from itertools import pairwise

import networkx as nx
import numpy as np
from matplotlib import pyplot

import treekkt
from harness import OUTPUT, ROOT, choose, figure, load, main
from treekkt import cli
from treekkt.plots.figures import ENTRY_COLOUR, FILL_COLOUR, stage_colours


def _run_page(name):
    """Run the code in a page of the manual, and keep each figure that the page shows."""
    page = (ROOT / "docs" / name).read_text(encoding="utf-8")
    (OUTPUT / "figures").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        variables = {}
        for language, code in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL)[: choose(None, 1)]:
            if language == "python":
                exec(code, variables)
            for line in code.splitlines() if language == "sh" else []:
                assert cli.main(shlex.split(line, comments=True)[1:]) == 0
        for picture in choose(re.findall(r"\]\(figures/(.*?)\)", page), []):
            shutil.copy(picture, OUTPUT / "figures")


def guide():
    _run_page("guide-figures.md")


def tutorial():
    _run_page("tutorial.md")


def readme():
    kkt = treekkt.build_kkt(load(choose("sgpf5y-5", "portfolio:3x3")))
    orderings = {"AMD": "amd", "METIS": "metis", "treekkt": "filtered"}
    figure("readme", treekkt.spy(kkt, orderings, scale="work", width=9))


def method():
    problem = treekkt.generate("portfolio", [3, 3], assets=2)
    drawn, axes = pyplot.subplots(2, 3, figsize=(9, 6), layout="constrained")
    compact = treekkt.build_kkt(problem)
    treekkt.plot_tree(problem.tree, axes[0, 0])
    _draw_quotient(compact, axes[0, 1])
    treekkt.spy(compact, ax=axes[0, 2], panels=["factor"], legend=False)
    larger = treekkt.generate("portfolio", [4, 4, 4], assets=3)
    expanded = treekkt.build_kkt(larger, "expanded")
    _draw_cuts(expanded, axes[1, 0])
    for ax, name in ((axes[1, 1], "tree"), (axes[1, 2], "filtered")):
        treekkt.spy(expanded, name, ax, panels=["factor"], pixels=240, legend=False)
        ax.set_title(f"{name}, {ax.get_title()}", fontsize=9)
    axes[0, 2].set_title(f"filtered, {axes[0, 2].get_title()}", fontsize=9)
    for ax, form in zip(axes[:, 0], ("compact form", "expanded form"), strict=True):
        ax.annotate(form, (-0.3, 0.5), xycoords="axes fraction", rotation=90, va="center", weight="bold")
    figure("method", drawn)


def _draw_quotient(kkt, ax):
    rank, entries = treekkt.order(kkt).classes, kkt.matrix.tocoo()
    first = np.unique(rank, return_index=True)[1]
    stage, is_row = kkt.structure.stage[first], kkt.structure.kind[first] > 0
    points = np.zeros((first.size, 2))
    for key in np.unique(2 * stage - is_row):
        members = np.flatnonzero(2 * stage - is_row == key)
        points[members[np.argsort(first[members])]] = np.c_[
            np.full(members.size, key / 2), np.linspace(1, 0, members.size + 2)[1:-1]
        ]
    for one, other in set(zip(rank[entries.row], rank[entries.col], strict=True)):
        ax.plot(*points[[one, other]].T, color="0.7", lw=0.7, zorder=0)
    for number, point in enumerate(points):
        box = {
            "boxstyle": "square" if is_row[number] else "circle",
            "fc": stage_colours(stage.max() + 1)[stage[number]],
            "lw": 0,
        }
        ax.text(
            *point, f"{number:02}", ha="center", va="center", size=7, color="k" if stage[number] == 2 else "w", bbox=box
        )
    ax.set_title("quotient graph, with each class's rank", fontsize=9)
    ax.axis("off")


def _draw_cuts(kkt, ax):
    structure = kkt.structure
    links = structure.kind == treekkt.Kind.LINK
    width = np.bincount(structure.scenario[links])
    is_cut = np.bincount(structure.scenario[links], treekkt.order(kkt).separators[links] >= 0) > 0
    for chosen, colour, label in ((~is_cut, ENTRY_COLOUR, "inside a group"), (is_cut, FILL_COLOUR, "cut by filtered")):
        ax.bar(np.flatnonzero(chosen) + 0.5, width[chosen], color=colour, label=label)
    ax.set(xlabel="scenario", ylabel="links to the next scenario", ylim=(0, 1.3 * width.max()))
    ax.set_title("tree cuts everywhere; filtered stops early", fontsize=9)
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="upper center", columnspacing=1, handlelength=1)


def bound():
    """The theorem at work on a ladder of two squares, whose L has at least nine entries."""
    graph = nx.ladder_graph(3)
    places = {vertex: np.array([vertex % 3, vertex // 3], float) for vertex in graph}
    steps, counts = [(1, 0), (4, 3), (1, 2), (4, 5), (1, 4)], []
    drawn, axes = pyplot.subplots(1, len(steps), figsize=(9, 1.7), layout="constrained")
    for ax, (stays, goes) in zip(axes, steps, strict=True):
        paths = list(nx.node_disjoint_paths(graph, stays, goes))
        counts.append(len(paths))
        nx.draw(graph, places, ax, node_size=50, node_color="0.2", edge_color="0.7")
        others = [edge for path in paths if len(path) > 2 for edge in pairwise(path)]
        nx.draw_networkx_edges(graph, places, others, ax=ax, width=2.5, edge_color=ENTRY_COLOUR)
        nx.draw_networkx_edges(graph, places, [(stays, goes)], ax=ax, width=3.5, edge_color=FILL_COLOUR)
        middle = np.mean([min(across := [places[vertex][0] for vertex in graph]), max(across)])
        ax.set(xlim=(middle - 1.4, middle + 1.4), ylim=(-0.2, 1.2), aspect="equal")
        ax.set_title(f"k = {counts[-1]}", fontsize=10)
        graph = nx.contracted_nodes(graph, stays, goes, self_loops=False)
    total = f"{' + '.join(map(str, counts))} = {sum(counts)}"
    drawn.supxlabel(f"Each orange edge is contracted. No order has fewer than {total} entries.", fontsize=10)
    figure("bound", drawn)


if __name__ == "__main__":
    main(readme, guide, tutorial, method, bound)
