"""The pictures of docs/quotient-graph.md: a tree of seven nodes and its quotient, before and after an elimination."""

from fractions import Fraction
from itertools import combinations

import networkx as nx
import numpy as np
from matplotlib import pyplot
from matplotlib.patches import Arc

from harness import figure, main
from treekkt.plots.figures import FILL_COLOUR, stage_colours

CLASSES = ["r0", "x0", "r1", "x1", "r2", "x2"]  # From the top of the picture down.
_GREY = "0.45"


def _copies(name):
    return [(name, at) for at in range(2 ** int(name[1]))]


def _kkt_graph():
    """A vertex is a class and the number of a copy."""
    graph = nx.Graph()
    for stage in range(3):
        for row, at in _copies(f"r{stage}"):
            graph.add_edge((row, at), (f"x{stage}", at))
            if stage:
                graph.add_edge((row, at), (f"x{stage - 1}", at // 2))
    return graph


def _eliminate(graph, name):
    for vertex in _copies(name):
        graph.add_edges_from(combinations(graph[vertex], 2), is_fill=True)
        graph.remove_node(vertex)


def _draw_vertex(ax, name, x):
    stage = int(name[1])
    box = {"boxstyle": "square,pad=0.4" if name[0] == "r" else "circle", "fc": stage_colours(3)[stage], "lw": 0}
    ax.text(x, -CLASSES.index(name), name, ha="center", va="center", color="k" if stage == 2 else "w", bbox=box)


def _draw_edge(ax, xs, names, is_fill):
    ys = [-CLASSES.index(name) for name in names]
    ax.plot(xs, ys, color=FILL_COLOUR if is_fill else _GREY, lw=2.2 if is_fill else 1.2, zorder=0)
    return np.mean(ys)


def _draw_graph(ax, graph):
    across = {(name, at): (at + 0.5) / len(_copies(name)) for name, at in graph}
    for one, other, is_fill in graph.edges(data="is_fill"):
        _draw_edge(ax, [across[one], across[other]], [one[0], other[0]], is_fill)
    for vertex in graph:
        _draw_vertex(ax, vertex[0], across[vertex])


def _draw_quotient(ax, graph):
    x, present = 0.5, [name for name in CLASSES if (name, 0) in graph]
    for name in present:
        _draw_vertex(ax, name, x)
        count = len(_copies(name))
        ax.text(x - 0.1, -CLASSES.index(name), f"{count} copies" if count > 1 else "1 copy", ha="right", va="center")
        if any(other == name for other, _ in graph[name, 0]):
            y = -CLASSES.index(name)
            ax.add_patch(Arc((x + 0.09, y), 0.14, 0.4, color=FILL_COLOUR, lw=2.2, zorder=0))
            ax.text(x + 0.18, y, "its sibling", va="center", color=_GREY)
    for one, other in combinations(present, 2):
        if touched := [vertex for vertex in graph[one, 0] if vertex[0] == other]:
            y = _draw_edge(ax, [x, x], [one, other], graph.edges[(one, 0), touched[0]].get("is_fill"))
            ax.text(x + 0.07, y, f"reach {Fraction(len(touched), len(_copies(other)))}", va="center", color=_GREY)


def _side_by_side(name, graph, title):
    drawn, axes = pyplot.subplots(1, 2, figsize=(6.4, 3.7), layout="constrained")
    for ax, draw, heading in zip(axes, (_draw_graph, _draw_quotient), (title, "its quotient"), strict=True):
        draw(ax, graph)
        ax.set(xlim=(0, 1), ylim=(0.6 - len(CLASSES), 0.4), title=heading)
        ax.axis("off")
    figure(name, drawn)


def pictures():
    graph = _kkt_graph()
    _side_by_side("quotient", graph, "the graph of K")
    _eliminate(graph, "x1")
    _side_by_side("quotient-fill", graph, "without x1; the fill is orange")


if __name__ == "__main__":
    main(pictures)
