"""A drawing of the elimination tree with its repeats folded."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from treekkt.comparison.index_labels import IndexLabels
from treekkt.graph.etree import eliminate
from treekkt.ordering.interface import Ordering, OrderingChoice, as_target, permutation_of
from treekkt.planning.methods import order_target
from treekkt.plots.figures import (
    LEGEND_STYLE,
    SMALL_SIZE,
    WIDTHS,
    StageKey,
    Width,
    inches,
    new_figure,
    set_labels,
    stage_colours,
)
from treekkt.plots.folded_tree import Folded, fold

# Inches for one box, across and down.
_BOX_WIDTH, _BOX_HEIGHT = 1.1, 0.66
_TIMES = "\N{MULTIPLICATION SIGN}"


def plot_elimination_tree(kkt: object, ordering: OrderingChoice = None, ax: Any = None, *, width: Width = None) -> Any:
    """Draw the elimination tree from the root down. Identical subtrees are drawn once, with their number.

    A square box is a path with the small subtrees on it, a round one a whole subtree, and a dashed one the unlike
    subtrees that remain. Each gives its columns of L, how often it occurs in the whole tree, and the share of L
    in all these copies. Its colour is the commonest stage of its columns.

    Parameters
    ----------
    kkt : KKT or sparse matrix
    ordering : Ordering, method name or permutation, optional
    ax : matplotlib Axes, optional
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.
        A wider one has room for more subtrees. By default it is as wide as the tree needs.

    Returns
    -------
    matplotlib.figure.Figure
    """
    target = as_target(kkt)
    wide = inches(width, "double") if ax is None else ax.get_position().width * ax.figure.get_figwidth()
    chosen = ordering if isinstance(ordering, Ordering) else order_target(target, ordering)
    elimination = eliminate(target.graph, permutation_of(chosen, target.graph.size))
    labels = IndexLabels(target, chosen.repetition)
    roots = fold(elimination, max(2, int(wide / _BOX_WIDTH)))
    places: dict[int, tuple[float, int]] = {}
    leaves = _place(roots, 0, 0, places)
    depth = 1 + max(level for _, level in places.values())
    if ax is None:
        if width is None and leaves * _BOX_WIDTH <= WIDTHS["single"]:
            wide = WIDTHS["single"]
        ax = new_figure(wide, _BOX_HEIGHT * depth + 0.7).add_subplot()

    colours = stage_colours(labels.stages)
    stage = labels.stage[elimination.permutation] % (labels.stages + 1)
    for vertex in _all(roots):
        share = vertex.total * elimination.counts[vertex.columns].sum(dtype=np.int64) / max(elimination.nnz, 1)
        _draw_box(ax, vertex, places[id(vertex)], share, colours[np.bincount(stage[vertex.columns]).argmax()])
        for child in vertex.children:
            _draw_edge(ax, places[id(vertex)], places[id(child)], child.repeats)
    set_labels(ax, f"{chosen.method}: {target.graph.size:,} columns, {elimination.nnz:,} entries")
    ax.set(xlim=(-0.5, leaves - 0.5), ylim=(depth - 0.6, -0.4), xticks=[], yticks=[], frame_on=False)
    if labels.stages > 1:
        key = StageKey(labels.word, labels.stages, labels.stage.min() < 0)
        key.add_colour_bar(ax)
        style = {"ncols": min(len(key.handles), int(wide / 0.8)) or 1, "handlelength": 1, **LEGEND_STYLE}
        ax.legend(handles=key.handles, loc="upper center", bbox_to_anchor=(0.5, 0), **style)
    return ax.figure


def _all(vertices: list[Folded]) -> Iterator[Folded]:
    for vertex in vertices:
        yield vertex
        yield from _all(vertex.children)


def _place(vertices: list[Folded], level: int, free: int, places: dict[int, tuple[float, int]]) -> int:
    """Place the vertices of a subtree, and return the next free place.

    Leaves take the places from `free` on, and a parent stands above the middle of its own.
    """
    for vertex in vertices:
        end = _place(vertex.children, level + 1, free, places) if vertex.children else free + 1
        places[id(vertex)] = ((free + end - 1) / 2, level)
        free = end
    return free


def _draw_box(ax: Any, vertex: Folded, place: tuple[float, int], share: float, colour: Any) -> None:
    count = vertex.columns.size
    lines = [f"{count:,} column{'s' * (count > 1)}", f"{share:.0%} of L" if share >= 0.005 else "<1% of L"]
    if vertex.total > 1:
        lines[1] = f"{_TIMES} {vertex.total:,}: {lines[1]}"
    if vertex.subtrees > 1:
        lines.insert(0, f"{vertex.subtrees:,} others")
    box = {"boxstyle": "square,pad=0.3" if vertex.children else "round,pad=0.3,rounding_size=0.9", "lw": 0.7}
    ink = "white" if colour @ (0.3, 0.59, 0.11) < 0.5 else "black"
    if vertex.subtrees > 1:
        box = box | {"ls": "--"}
        colour = "white"
        ink = "black"
    ax.text(
        *place, "\n".join(lines), ha="center", va="center", size=SMALL_SIZE - 0.5, color=ink, bbox=box | {"fc": colour}
    )


def _draw_edge(ax: Any, parent: tuple[float, int], child: tuple[float, int], repeats: int) -> None:
    x, y = parent
    below = child[0]
    ax.plot([x, x, below, below], [y, y + 0.4, y + 0.4, y + 1], color="0.3", lw=1.8 if repeats > 1 else 0.7, zorder=0)
    if repeats > 1:
        style = {"textcoords": "offset points", "va": "center", "size": SMALL_SIZE, "weight": "bold"}
        ax.annotate(f"{_TIMES} {repeats:,}", (below, y + 0.57), (4, 0), **style)
