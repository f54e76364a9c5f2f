"""The one model of time: how long a column of L takes in each kernel, to factor and to solve with.

Times are in nanoseconds on one core of a recent processor; only their ratios matter. `experiments/fit_cost.py` refits
`RATES`. They are constants, not measured at run time, so that a plan is the same on every machine.
"""

from typing import NamedTuple

from treekkt.graph.adjacency import Graph
from treekkt.graph.etree import Elimination
from treekkt.planning.control import CONTROL
from treekkt.planning.shapes import Shapes
from treekkt.runtime.kernel_types import LANES
from treekkt.runtime.kernels import inline

# Kernels read constants, but no fields.
_PANEL_GROWTH = CONTROL.panel_growth
_FEW_BATCHES = CONTROL.entries_to_share_out
MANY_SIBLINGS = CONTROL.many_siblings


class Rate(NamedTuple):
    """The times for a column with c entries below the diagonal, as polynomials in c."""

    factor: float
    factor_per_entry: float  # Times c.
    factor_per_product: float  # Times c (c + 1) / 2.
    solve: float
    solve_per_entry: float


class Rates(NamedTuple):
    in_batch: Rate  # For all lanes at once.
    as_short: Rate
    in_panel: Rate
    panel_end: Rate  # The update of a column that ends its panel is scattered.
    hand_over: Rate  # The root of a batched subtree updates the columns above it,
    slot: Rate  # through a slot that siblings share.
    template: Rate  # For each shape of twins.


RATES = Rates(
    in_batch=Rate(45.0, 2.0, 1.8, 18.0, 4.0),
    as_short=Rate(11.0, 1.5, 0.7, 6.0, 1.4),
    in_panel=Rate(38.0, 5.0, 0.06, 7.0, 0.6),
    panel_end=Rate(30.0, 5.0, 0.7, 19.0, 2.8),
    hand_over=Rate(4.0, 3.0, 0.0, 5.0, 0.5),
    slot=Rate(0.0, 9.0, 3.8, 0.0, 3.7),
    template=Rate(1900.0, 0.0, 0.0, 700.0, 0.0),
)


def seconds_without_fill(graph: Graph, in_batches: bool) -> float:
    """Return a lower bound on the time of a factorization with its solves, before any order is known."""
    return 1e-9 * ((15 if in_batches else 60) * graph.size + (4 if in_batches else 8) * graph.indices.size)


def iteration_seconds(graph: Graph) -> float:
    """Return the time of an interior-point iteration, if the factor has little fill."""
    return 2e-4 + 1e-9 * (100 * graph.size + 15 * graph.indices.size)


@inline
def time_of(rate: Rate, count: float) -> tuple[float, float]:
    """Return the times to factor and to solve for a column with `count` entries below the diagonal."""
    factor = rate.factor + rate.factor_per_entry * count + rate.factor_per_product * count * (count + 1) / 2
    return factor, rate.solve + rate.solve_per_entry * count


@inline
def has_siblings(shapes: Shapes, column: int) -> bool:
    """Return whether many twins of this subtree lie below one parent."""
    leader = shapes.leader[column]
    return shapes.copies[leader] >= MANY_SIBLINGS * shapes.families[leader]


@inline
def share_after_dense_product(shapes: Shapes, column: int, count: float) -> float:
    """Return the share of a batch's time to factor that is left if siblings update a long boundary by one product."""
    return 0.55 if count >= 48 and has_siblings(shapes, column) else 1.0


@inline
def time_in_panel(rates: Rates, count: float, is_last: bool) -> tuple[float, float]:
    factor, solve = time_of(rates.in_panel, count)
    more_to_factor, more_to_solve = time_of(rates.panel_end, count)
    return (factor + more_to_factor, solve + more_to_solve) if is_last else (factor, solve)


@inline
def ends_panel(elimination: Elimination, column: int) -> bool:
    _, parent, counts = elimination
    return parent[column] != column + 1 or counts[column + 1] > _PANEL_GROWTH * counts[column]


@inline
def time_to_hand_over(rates: Rates, shapes: Shapes, column: int, count: float) -> tuple[float, float]:
    """Return the times in which one subtree of a batch updates the columns above it."""
    leader = shapes.leader[column]
    slots = shapes.families[leader] / shapes.copies[leader]
    factor, solve = time_of(rates.hand_over, count)
    slot_factor, slot_solve = time_of(rates.slot, count)
    template_factor, template_solve = time_of(rates.template, count)
    factor += slots * slot_factor + template_factor / shapes.copies[leader]
    solve += slots * slot_solve + template_solve / shapes.copies[leader]
    return factor, solve


@inline
def batches_per_copy(copies: int, entries: float) -> float:
    """Return one subtree's share of a batch. Few large batches share out badly among threads, which counts as more."""
    return ((copies + LANES - 1) // LANES + min(0.5, entries / _FEW_BATCHES)) / copies
