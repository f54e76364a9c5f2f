"""The thresholds of the stopping criterion, the certificates, presolve and the interior-point method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverControl:
    """The options that users may set are in the settings of each method. These are not among them."""

    # The stopping criterion. The top of stopping.py explains these.
    rounding: float = 2.0**-49  # The share of a sum's terms that is let off.
    largest_row: float = 10.0  # No row counts as larger, in the modeller's units.
    most_excused: float = 1e-4  # Of the objective's terms, by a reduced cost that large multipliers would hide.
    residue: float = 1e-9  # A smaller bound, both in itself and against the largest, sets no unit.
    least_cost: float = 1e-5  # As a unit, a cost counts as at least this, or as this share of the largest.
    borne_cost: float = 0.01  # A smaller one is borne once all dual residuals are below this share of it.
    almost: float = 100.0  # So many tolerances are `almost_optimal`.
    infinite_bound: float = 1e20  # From here on a bound is absent, as in most solvers.

    # Certificates: what counts as zero, and the least gain that counts, both against the terms summed.
    negligible: float = 1e-13
    significant: float = 1e-8
    noise_margin: float = 10.0  # A contradiction must be so many times what has counted as zero.
    cleaning_rounds: int = 30  # So often, the entries that spoil a candidate are dropped.

    # Convexity: a negative eigenvalue of this share of the diagonal does no harm.
    harmless_curvature: float = 1e-9
    single_rounding: float = 2.0**-21  # Data often pass through single precision, and are summed in it.
    raises: tuple[float, ...] = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1)  # The shares of that error which are tried.

    # Scaling: equilibration brings each largest entry within this factor of 1, by factors of at most 2^27.
    equilibrated: float = 2.0
    largest_exponent: int = 27
    wide_spread: float = 3.0  # If rows' leading entries spread over more powers of 2, least squares tries other units,
    spread_left: float = 0.6  # which are kept if they leave at most this share of the spread.
    spread_weights: tuple[float, ...] = (1, 2, 1)  # Of a row's largest, second and third entry.
    sampled_entries: int = 20_000  # So many tell the spread.
    anchor_weight: float = 0.25  # A bound or a cost counts for this share of an entry in it.
    scaling_passes: int = 20  # The most of least squares.
    settled_exponent: float = 0.25  # It stops once no exponent changes by more.

    # The barrier: each node has at least this share of its stage's mean weight, or it would hold back every step.
    even_share: float = 0.5
    repeating_share: float = 0.6  # Where less repeats, like parts are too likely to be other things than scenarios.

    # The cold start.
    start_diagonal: float = 1e-8  # Of an equality, in the least-squares system.
    start_shift: float = 1.5  # Mehrotra's: times the worst violation.
    largest_product: float = 3.0  # Of a slack and its multiplier, against the typical one.
    far_start: float = 1e7  # After a stall, slacks and multipliers start so many times as large.

    # The warm start.
    warm_barrier: float = 0.1  # Its products are this share of what it misses the equations by.
    least_warm_barrier: float = 1e-9  # Even at an optimum, they are at least this.
    warm_grace: int = 3  # After so many iterations, its error must have fallen
    warm_rate: float = 0.3  # by this factor for each further one.
    near: float = 1e-3  # An iterate with smaller errors is a better start than a cold one.
    level_iterations: int = 150  # The most for a coarser problem.
    loose_level: float = 0.05  # A coarse solution that is more accurate is too near its bounds to take as it is.

    # Steps go at least this share of the way to the boundary, and leave at least that one.
    step_fraction: float = 0.99
    step_margin: float = 1e-5
    short_predictor: float = 0.1  # After a shorter step, its second-order term says little.
    central_band: float = 10.0  # Centrality correctors pull the products to within this factor of the target.
    correctors: tuple[int, int] = (2, 4)  # The most, if a factorization is cheap and if it is expensive.
    long_enough: tuple[float, float] = (0.7, 0.9)  # A longer step needs none, likewise.
    trial_step: tuple[float, float] = (2.0, 0.1)  # A corrector aims at so many times the step, plus so much.
    corrector_gain: float = 0.02  # With less, no further one is tried.
    dual_lead: float = 1e3  # The dual residual falls at most so many times as far as mu.
    gradient_change: float = 10.0  # A step changes no gradient of a smooth cost by more than so many times its size.
    backtracking: tuple[float, int] = (0.6, 40)  # Else it is shortened by this factor, at most so often.

    # The method's own measures. A value of zero counts as at most so many times the least bound.
    reach: float = 1e4
    cancellation: float = 1e4  # The objective counts as at least its terms over this.

    # Proximal terms grow by this factor while pivots are unsound, and fall by it if refinement cannot undo them.
    regularization_factor: float = 10.0
    regularizations: tuple[float, float] = (1e-13, 1e-4)  # Their range.
    collapsed_step: float = 0.1  # After a shorter step they also grow if rounding swamps them,
    stable_regularization: float = 3e-8  # up to where the product of two is above the unit roundoff.
    pivoted_regularization: float = 1e-18  # With pivoting they need only keep the matrix regular.
    pivot_threshold: float = 0.4  # A pivot is then at least this share of its column.

    # Refinement of the directions starts when a residual lags that is above these shares of the tolerance and the gap.
    lag_of_tolerance: float = 0.3
    lag_of_gap: float = 1e-3
    residual_gap: float = 0.01  # Where the products are less of the gap than this, every residual matters.
    refinement_steps: int = 10
    refinement_aim: float = 1e-3  # The share of the present error that may be left.

    # Stalls. Progress is a fall of a residual or of the gap to this share.
    progress: float = 0.9
    patience: int = 10  # So many iterations without progress are a stall.
    late_patience: int = 20  # The same after the first stall.
    nearly_feasible: float = 1000.0  # An iterate with residuals of so many tolerances is nearly feasible.

    # The auxiliary problems, for a feasible point or a certificate.
    auxiliary_iterations: int = 150
    auxiliary_tolerance: float = 1e-12

    # Crossover. A vertex that fails the stopping criterion is refined, each time with errors magnified so much more.
    crossover_rounds: int = 4
    crossover_magnification: float = 2.0**10

    # Presolve pays if it removes this share of at least so many indices: both problems take memory.
    presolve_share: float = 0.25
    presolve_size: int = 10_000
    presolve_rounds: int = 30  # The most passes of the reductions,
    round_share: float = 0.005  # which go on while a pass removes this share.
    merge_share: float = 0.05  # Parallel indices are sought again after this share has gone.
    alike_entries: float = 1.25  # Nodes are alike if giving each all entries of its stage makes so many times as many.
    vector_room: int = 8  # The values that differ among them may take so many times the room of the problem.
    presolve_room: int = 4  # The lists of entries may grow to so many times their first size, which bounds the time.
    long_row: int = 32  # A longer row neither replaces a column nor implies its bounds.
    substitution_fill: int = 0  # A substitution may add so many entries more than it removes.
    cancelled: float = 1e-13  # A difference below this share of its terms is what rounding has left of a zero.
    least_pivot: float = 1e-3  # A slack's entry is at least this share of the largest in its row.
    cost_spread: float = 1e5  # A column that costs so many times the least cost stays, or rounding would swamp that.
    largest_factor: float = 1e4  # No column stands for another by a larger factor, or by less than its inverse.

    # Threads and ranks.
    chunk: int = 512  # So many indices stay in the cache together.
    indices_per_thread: int = 30_000
    imbalance: float = 1.05  # Of the ranks' loads; it is worth a dense top of the first size, and never of the second.
    shared_indices: tuple[int, int] = (1500, 12_000)
    kept_patterns: int = 3  # By a `Solver`: the problem as given, and what presolve has lately made of it.


SOLVER = SolverControl()
