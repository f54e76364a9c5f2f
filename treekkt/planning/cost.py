"""The one model of time: how long a column of L takes in each kernel, to factor and to solve with.

The coefficients are fitted to measurements, in nanoseconds on one core of a recent processor. Only their ratios matter.
"""

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination
from treekkt.planning.control import CONTROL
from treekkt.planning.shapes import Shapes
from treekkt.runtime.kernel_types import LANES
from treekkt.runtime.kernels import inline

_PER_TEMPLATE, _PANEL_GROWTH, _FEW_BATCHES = CONTROL.per_template, CONTROL.panel_growth, CONTROL.entries_to_share_out
MANY_SIBLINGS = CONTROL.many_siblings


def seconds_without_fill(graph: Graph, in_batches: bool) -> float:
    """A lower bound on the time of a factorization with its solves, before any order is known."""
    return 1e-9 * ((15 if in_batches else 60) * graph.size + (4 if in_batches else 8) * graph.indices.size)


def iteration_seconds(graph: Graph) -> float:
    """The time of an interior-point iteration, if the factor has little fill."""
    return 2e-4 + 1e-9 * (100 * graph.size + 15 * graph.indices.size)


@inline
def time_in_batch(count: float) -> tuple[float, float]:
    """The times to factor and to solve for a column with `count` entries below the diagonal, in all lanes."""
    return 45 + 2 * count + 0.9 * count * (count + 1), 18 + 4 * count


@inline
def has_siblings(shapes: Shapes, column: int) -> bool:
    """Whether many twins of this subtree lie below one parent."""
    leader = shapes.leader[column]
    return shapes.copies[leader] >= MANY_SIBLINGS * shapes.families[leader]


@inline
def share_after_dense_product(shapes: Shapes, column: int, count: float) -> float:
    """Of the time to factor a batch of subtrees. Siblings update a long boundary by one product."""
    return 0.55 if count >= 48 and has_siblings(shapes, column) else 1.0


@inline
def time_as_short(count: float) -> tuple[float, float]:
    return 11 + 1.5 * count + 0.35 * count * (count + 1), 6 + 1.4 * count


@inline
def time_in_panel(count: float, is_last: bool) -> tuple[float, float]:
    """The update of a column that ends its panel is scattered."""
    products = count * (count + 1) / 2
    factor, solve = 38 + 5 * count + 0.06 * products, 7 + 0.6 * count
    return (factor + 30 + 5 * count + 0.7 * products, solve + 19 + 2.8 * count) if is_last else (factor, solve)


@inline
def ends_panel(elimination: Elimination, column: int) -> bool:
    _, parent, counts = elimination
    return parent[column] != column + 1 or counts[column + 1] > _PANEL_GROWTH * counts[column]


@inline
def time_to_hand_over(shapes: Shapes, column: int, count: float) -> tuple[float, float]:
    """The times in which one subtree of a batch updates the columns above it. Siblings share a slot."""
    leader, products = shapes.leader[column], count * (count + 1) / 2
    slots = shapes.families[leader] / shapes.copies[leader]
    factor, solve = 4 + 3 * count + slots * (9 * count + 3.8 * products), 5 + 0.5 * count + slots * 3.7 * count
    return factor + _PER_TEMPLATE[0] / shapes.copies[leader], solve + _PER_TEMPLATE[1] / shapes.copies[leader]


@inline
def batches_per_copy(copies: int, entries: float) -> float:
    """Few large batches share out badly among threads, which counts as part of a batch more."""
    return ((copies + LANES - 1) // LANES + min(0.5, entries / _FEW_BATCHES)) / copies
