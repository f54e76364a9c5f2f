"""What a result tells the user to do next."""

import math

import numpy as np

from treekkt.model.equivalent import build_equivalent
from treekkt.model.problem import Problem, describe_column, describe_row
from treekkt.runtime.arrays import Array
from treekkt.solver_base.status import Status
from treekkt.solver_base.stopping import Assessment, StoppingCriterion

_NAMED = 3
# Positive terms of a contradiction ask for something, and negative ones supply it. The two sides nearly cancel, so
# their largest terms often tie. The one that asks too much should then come first.
_WEIGHT_OF_SUPPLY = 0.9


def advice(status: Status, remedy: str) -> str:
    """Return what to try after a solve that has ended without a certificate."""
    return {
        Status.OPTIMAL: "",
        Status.ALMOST_OPTIMAL: f"the problem is feasible; accept that with a larger tolerance, or {remedy}",
        Status.ITERATION_LIMIT: "raise max_iterations (--max-iterations), or loosen the tolerance",
        Status.TIME_LIMIT: "raise time_limit (--time-limit), or loosen the tolerance",
        Status.INTERRUPTED: "stopped by Ctrl-C or by the callback; let it run longer for an optimum",
        Status.RESOLUTION_LIMIT: "the gap is still open at final_rho; lower that (--final-rho) to close it",
        Status.NUMERICAL_FAILURE: f"there is no proof of infeasibility or unboundedness either; {remedy}",
    }[status]


def shortfall(problem: Problem, found: Assessment) -> str:
    """Return the largest error of a point that is not optimal."""
    if found.error == math.inf:
        return "no finite iterate was found"
    if found.primal == found.error and found.worst_row >= 0:
        return f"{describe_row(problem, found.worst_row)} is still violated by {found.primal:.1e} of its size"
    return f"the relative {'gap' if found.gap >= found.dual else 'dual residual'} is still {found.error:.1e}"


def explanation(
    status: Status, problem: Problem, certificate: Array, criterion: StoppingCriterion | None = None
) -> str:
    """Return where to look for the fault that a certificate proves.

    A multiplier alone depends on the units of its row. Times its bound it is a term of the contradiction, and does not.
    """
    if status == Status.UNBOUNDED:
        places = _leading(problem, certificate, certificate * problem.cost, "")
        return f"the objective improves without end; look for a missing bound or a wrong sign at {places}"
    criterion = criterion or StoppingCriterion(build_equivalent(problem))
    on_columns = criterion.products(np.zeros(criterion.width), certificate, np.zeros(1))[0][: criterion.width]
    multiplier = np.concatenate([on_columns, certificate])
    bound = np.where(multiplier > 0, criterion.lower, criterion.upper)
    terms = multiplier * np.where(np.isfinite(bound), bound, 0.0)
    terms[terms < 0] *= _WEIGHT_OF_SUPPLY
    # Bounds of zero on the columns are in nearly every proof, and are seldom the fault.
    multiplier[: criterion.width] *= terms[: criterion.width] != 0
    return f"some rows and bounds contradict one another; check {_leading(problem, multiplier, terms, 'the bound of ')}"


def _leading(problem: Problem, entries: Array, terms: Array, before_column: str) -> str:
    """Return the columns and rows whose `terms`, summed over all copies, are largest; where they tie, their `entries`.

    The arrays cover the columns, and may go on with the rows. Copies are the indices of one name.
    """
    used = np.flatnonzero(entries)
    if not used.size:
        return "another rank's part"
    code = problem.column_names.followed_by(problem.row_names).code[used]
    family = np.unique(code, return_inverse=True)[1]
    share, weight = (np.bincount(family, np.abs(values[used])) for values in (terms, entries))
    named = []
    for one in np.lexsort((-weight, -share))[:_NAMED]:
        copies = used[family == one]
        at = int(copies[np.lexsort((-np.abs(entries[copies]), -np.abs(terms[copies])))[0]])
        row = at - problem.num_columns
        place = describe_row(problem, row) if row >= 0 else before_column + describe_column(problem, at)
        named.append(place if copies.size == 1 else f"{place} and its copies in {copies.size - 1:,} more node(s)")
    others = f", before {share.size - _NAMED:,} other name(s) in the certificate" if share.size > _NAMED else ""
    return ", then ".join(named) + others
