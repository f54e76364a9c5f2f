"""The thresholds of the planner, and what its callers want a plan for."""

import math
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Price:
    """The time of a route, which includes counting its fill and predicting the time of its factor."""

    milliseconds: float
    nanoseconds_per_entry: float  # Of the matrix.
    nanoseconds_per_entry_of_l: float = 0.0


@dataclass(frozen=True)
class Control:
    """The planner's thresholds. Seconds are predicted, never measured, so that a plan is the same on every machine."""

    # How many factorizations each caller is taken to make, and how many solves go with each.
    for_factorize: int = 10
    for_interior_point: int = 30  # Ours, Ipopt's, or one behind an adapter.
    for_clarabel: int = 100  # It makes about 45, but with ten solves each.
    for_splitting: int = 300  # It factors once, and solves a thousand times.
    solves_per_factorization: int = 3
    # `order` aims at the fill. Below this effort, it tries what the effort times so many factorizations would repay.
    full_effort: float = 0.5
    for_full_effort: int = 1000
    # At the effort 0 the copies are searched for about as long as a pass over the matrix takes, up to this effort.
    entries_per_effort: float = 2e7
    quick_effort: float = 0.25

    # If the aim is speed, the order with the least fill is taken of those within this share of the least time.
    like_time: float = 0.03
    # Where the aim is the fill, an order with up to so many times that of the best is worth more work: it is made a
    # minimal triangulation, and a greedy one is tried again with exact counts.
    promising: float = 1.03

    # A row is long if it has this many times the mean of the entries. Setting the long rows aside is tried where they
    # would take minimum degree this many times as long, and for no more than would fill this share of the matrix.
    long_row: float = 30.0
    slowed_by_long_rows: float = 1.5
    share_of_long_rows: float = 0.02

    # Copies settle the matter if a class has so many on average, or a chain so many like scenarios, and if the classes
    # stand for less than `alike` times the entries of the matrix. From `unlike` on, the labels show no copies at all.
    many_copies: int = 10
    many_scenarios: int = 16
    alike: float = 1.25
    unlike: float = 8.0
    # On a large matrix with this share of L in batches of such copies, not even minimum degree is compared.
    all_but_the_top: float = 0.95
    # Nor is it where it loses even if it does as well on the whole as on this share of the indices alone. That
    # leaves out the top of the tree, which is taken to hold at least the second share of any order's fill. The trial
    # can err, so a full search for the least fill trusts it only where minimum degree would take about a second.
    trial_from: int = 1_000_000
    trial_share: float = 1 / 16
    trial_top: float = 0.05
    # Where the aim is time, discovery gives up once its classes have fewer copies than this on average.
    fewest_copies: int = 5
    # Before discovery has run, this is taken to be the chance that it finds many copies.
    chance_of_copies: float = 0.4

    # At the effort 1, a matrix up to this size is small: all routes are tried on it, and the result is polished.
    small: int = 50_000
    most_seeds: int = 4  # A small one is dissected with as many seeds as the effort, up to this number.
    # On a larger one, METIS is tried if a plain dissection has saved the first share of the fill, and nothing has
    # beaten it by the second.
    dissection_lead: float = 0.01
    like_fill: float = 0.005
    # Exact minimum fill is tried up to so many entries of L, and may test for so many edges. Both grow with the effort.
    exact_fill_entries: int = 500_000
    exact_fill_work: float = 3e7

    # The search on the copies takes this long at the effort 1, and saves this share of the time. It is run again if a
    # first order shows that so many times the effort would repay itself, and that effort at least.
    search_seconds: float = 0.5
    search_gain: float = 0.03
    more_thorough: float = 8.0
    worth_repeating: float = 0.1

    # Cutting a chain into like blocks saves this share of the time of the columns that were in no batch.
    cutting_gain: float = 0.5

    # Discovered levels weight the interior-point method's barrier, which saves this share of its iterations.
    level_gain: float = 0.25
    # It tries more correctors where a factorization takes as long as so many of them.
    expensive_factorization: float = 4.0
    corrector_share: float = 0.125  # Besides its solve, a corrector takes this share of an iteration.

    # What each route takes.
    greedy_price: Price = Price(0.2, 55)
    minimum_fill_price: Price = Price(0.2, 75)
    exact_fill_price: Price = Price(0.2, 300, 400)
    discovery_price: Price = Price(2.0, 130)
    no_discovery_price: Price = Price(1.2, 30)  # To find that there are no copies.
    copies_price: Price = Price(4.0, 45)
    cutting_price: Price = Price(4.0, 80)
    dissection_price: Price = Price(3.0, 300, 60)
    safe_dissection_price: Price = Price(3.0, 900, 60)
    metis_price: Price = Price(1.0, 1300)
    best_parts_price: Price = Price(1.0, 250)
    per_entry_of_classes: float = 900.0  # Nanoseconds more for copies, whose classes get several greedy orders.
    per_long_row_product: float = 4.0  # Nanoseconds more for minimum degree, times the squares of long rows' lengths.

    # What each route may save, as a share of the time that the fill-in of the best order so far causes.
    copies_gain: float = 1 / 3
    greedy_gain: float = 0.3
    minimum_fill_gain: float = 0.15
    exact_fill_gain: float = 0.03
    dissection_gain: float = 0.5  # Times the share of the flops in the top of the elimination tree,
    top_of_tree: float = 0.1  # where a column has this share of all indices below it.
    safe_dissection_gain: float = 0.03
    metis_gain: float = 0.05
    best_parts_gain: float = 0.02
    batching_gain: float = 0.5  # Copies also save this share of the time of the columns that were in no batch.
    # Up to so many times the size of a small matrix, times the effort, few discovered copies are ordered too.
    modest: float = 2.0
    effort_after_discovery: float = 0.5  # On a larger one, discovery leaves this share of the effort to the search.

    # Batches. A subtree needs so many twins, itself included.
    fewest_twins: int = 2
    # So many twins below one parent share the work of their Schur complement, and may then have longer columns.
    many_siblings: int = 12
    longest_batched: int = 160
    longest_among_siblings: int = 1000  # The layout has 10 bits for the length of a column.
    largest_subtree: int = 24_000  # Entries of L. A batch should stay in the second-level cache, and 16 bits hold them.
    entries_to_share_out: float = 4000.0  # Larger subtrees share out badly among threads.
    batch_layout: float = 3e6  # Nanoseconds to lay out any batches at all.
    saved_per_batched_entry: float = 10.0  # Nanoseconds, in each factorization with its solves.
    # In a matrix with more indices, twins that lie far apart lose so many nanoseconds per column to cache misses.
    cached_indices: int = 50_000
    per_scattered_column: float = 10.0

    # A short column lists the places of its updates, whose number grows with the square of its length. Where the lists
    # would hold more than so many places per entry of L, the next limit on the length is taken.
    longest_short: tuple[int, ...] = (48, 24, 11)
    places_per_entry: int = 6
    per_handed_product: float = 0.3  # Nanoseconds for each product that a short column hands to a panel.
    panel_growth: float = 1.2  # A panel ends before a column that is so many times as long as its last one.


CONTROL = Control()


class Use(NamedTuple):
    """What a plan is for: the least time for a finite number of `factorizations`, or else the least fill."""

    factorizations: float = math.inf
    effort: float = 1.0
    threads: int = 1

    @property
    def aims_at_fill(self) -> bool:
        return self.factorizations == math.inf

    @property
    def rounds(self) -> list[float]:
        """The effort of each round of the search. More effort only adds rounds, and so never gives more fill."""
        if not self.aims_at_fill:
            return [1.0]
        doublings = int(math.log2(max(self.effort, 1)))
        return [0.0, *(2.0**power for power in range(doublings + 1))] if self.effort else [0.0]
