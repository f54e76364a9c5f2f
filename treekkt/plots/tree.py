"""A drawing of the scenario tree."""

import math
from typing import Any

import numpy as np

from treekkt.formats.text import shortened
from treekkt.model.tree import ScenarioTree
from treekkt.plots.figures import ENTRY_COLOUR, SMALL_SIZE, Width, axes_or_new, plain_text, set_labels
from treekkt.runtime.arrays import Array

_MOST_NODES = 20_000
_BEHIND_NAMES = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.3}
_MOST_NAMED_STAGES = 6  # With more, the names of inner nodes would run into one another.


def plot_tree(tree: ScenarioTree, ax: Any = None, *, width: Width = None) -> Any:
    """Draw the tree from left to right, with thicker edges for likelier nodes, and the names that there is room for.

    Of a tree with more than 20,000 nodes, only the first stages are drawn, and the title says so.

    Parameters
    ----------
    tree : ScenarioTree
    ax : matplotlib Axes, optional
    width : {"single", "double"} or float, optional
        Of a new figure: one or two columns of a journal, or inches.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    ax = axes_or_new(ax, width)
    stages = max(2, int(np.searchsorted(np.cumsum(np.bincount(tree.stage)), _MOST_NODES, side="right")))
    nodes = np.flatnonzero(tree.stage < stages)
    points = np.column_stack([tree.stage, tree.first_scenario + (tree.scenario_count - 1) / 2])
    children = nodes[tree.parent[nodes] >= 0]
    edges = np.stack([points[tree.parent[children]], points[children]], axis=1)
    widths = 0.15 + 2.5 * np.sqrt(tree.probability[children]) if tree.has_probabilities else 0.8
    ax.add_collection(LineCollection(list(edges), linewidths=widths, colors=ENTRY_COLOUR, alpha=0.7, capstyle="round"))
    ax.scatter(
        *points[nodes].T, s=np.minimum(30, 900 / np.bincount(tree.stage)[tree.stage[nodes]]), c=ENTRY_COLOUR, lw=0
    )
    cut = f"\n(stages 0 to {stages - 1} of {tree.num_stages} shown)" if stages < tree.num_stages else ""
    set_labels(ax, f"{tree.num_scenarios:,} scenarios, {tree.num_nodes:,} nodes{cut}", "stage")
    ax.set(yticks=[], ylim=(1.02 * tree.num_scenarios - 0.5, -0.5 - 0.02 * tree.num_scenarios))
    _write_names(ax, tree, nodes, points)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax.figure


def _write_names(ax: Any, tree: ScenarioTree, nodes: Array, points: Array) -> None:
    """Write the names of the `nodes` beside the leaves, which may be thinned out, and above the branchings."""
    if tree.names is None:
        return
    stride = math.ceil(tree.num_scenarios / (ax.get_window_extent().height * 72 / ax.figure.dpi / (1.15 * SMALL_SIZE)))
    leaves = nodes[(tree.child_count[nodes] == 0) & (tree.first_scenario[nodes] % stride == 0)]
    has_room = (tree.child_count[nodes] > 1) & (tree.scenario_count[nodes] >= 2 * stride)
    inner = nodes[has_room & (tree.num_stages <= _MOST_NAMED_STAGES)]
    for named, offset, alignment in ((leaves, (5, 0), ("left", "center")), (inner, (0, 4), ("center", "bottom"))):
        for node in named.tolist():
            style = {"ha": alignment[0], "va": alignment[1], "fontsize": SMALL_SIZE, "textcoords": "offset points"}
            ax.annotate(plain_text(shortened(tree.names[node], 24)), points[node], offset, bbox=_BEHIND_NAMES, **style)
