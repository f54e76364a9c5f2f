"""A drawing of the scenario tree."""

from typing import Any

import numpy as np

from treekkt.model.tree import ScenarioTree
from treekkt.plots.figures import ENTRY_COLOUR, Width, axes_or_new, set_labels

_MOST_NODES = 20_000


def plot_tree(tree: ScenarioTree, ax: Any = None, *, width: Width = None) -> Any:
    """Draw the tree from left to right, with thicker edges for likelier nodes.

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
    widths = 0.15 + 2.5 * np.sqrt(tree.probability[children])
    ax.add_collection(LineCollection(list(edges), linewidths=widths, colors=ENTRY_COLOUR, alpha=0.7, capstyle="round"))
    ax.scatter(
        *points[nodes].T, s=np.minimum(30, 900 / np.bincount(tree.stage)[tree.stage[nodes]]), c=ENTRY_COLOUR, lw=0
    )
    cut = f"\n(stages 0 to {stages - 1} of {tree.num_stages} shown)" if stages < tree.num_stages else ""
    set_labels(ax, f"{tree.num_scenarios:,} scenarios, {tree.num_nodes:,} nodes{cut}", "stage")
    ax.set(yticks=[], ylim=(1.02 * tree.num_scenarios - 0.5, -0.5 - 0.02 * tree.num_scenarios))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax.figure
