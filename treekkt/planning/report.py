"""A plan in words."""

import math

from treekkt.ordering.metis import is_metis_installed
from treekkt.planning.control import CONTROL
from treekkt.planning.planner import Attempt, Plan
from treekkt.planning.search import Contender
from treekkt.planning.survey import Survey
from treekkt.runtime.clock import format_seconds

_HEADER = f"  {'route':<32}{'entries of L':>14}{'factor':>10}{'solve':>10}{'search':>10}"


def explain(plan: Plan) -> str:
    """Return what was found, which routes were tried, and why one was taken."""
    chosen = plan.chosen
    survey = plan.survey
    lines = [f"Matrix: {survey.graph.size:,} indices, {survey.entries:,} entries.", *_found(survey)]
    if not plan.attempts:
        return "\n".join([*lines, f"Order: {chosen.name}, as asked for, with {chosen.nnz:,} entries of L."])
    if survey.use.aims_at_fill:
        lines.append(f"Aim: the least fill, at effort {survey.use.effort:g}.")
    else:
        lines.append(f"Aim: the least time for the search and {survey.use.factorizations:g} factorizations.")
    lines += ["Routes, with the predicted times to factor and to solve, and the time that each search took:", _HEADER]
    lines += [_line(attempt, chosen) for attempt in plan.attempts]
    if not is_metis_installed():
        lines.append("Left out: every dissection, within the routes too, as pymetis is not installed.")
    return "\n".join([*lines, f"Taken: {chosen.name}. {_why(chosen, plan.contenders)}"])


def _found(survey: Survey) -> list[str]:
    lines = []
    if (labels := survey.labels) is not None:
        tree = labels.tree
        lines.append(f"Labels: {labels.form} form, {tree.num_stages} stages, {tree.num_scenarios:,} scenarios.")
    if survey.discovered is not None:
        lines.append(f"Discovered: {survey.discovered.repetition}.")
    return lines


def _line(attempt: Attempt, chosen: Contender) -> str:
    route, outcome, seconds = attempt
    if isinstance(outcome, str):
        return (
            f"  {route:<32}{'not tried' if seconds is None else f'no order after {format_seconds(seconds)}'}: {outcome}"
        )
    times = (outcome.cost.factor_seconds, outcome.cost.solve_seconds, seconds or 0.0)
    cells = "".join(f"{format_seconds(time):>10}" for time in times)
    return f"{'*' if outcome is chosen else ' '} {route:<32}{outcome.nnz:>14,}{cells}"


def _why(chosen: Contender, contenders: tuple[Contender, ...]) -> str:
    sparsest = min(contenders, key=lambda one: one.nnz)
    if len(contenders) == 1:
        return "No other was worth trying."
    if chosen.nnz == sparsest.nnz:
        return "It has the least fill."
    more = chosen.nnz / max(sparsest.nnz, 1) - 1
    gain = sparsest.cost.seconds / chosen.cost.seconds
    digits = max(1, math.ceil(-math.log10(100 * more)))
    return (
        f"It has {more:.{digits}%} more fill than {sparsest.name}, but factors faster: "
        f"{gain:.2f} times as fast, with {CONTROL.solves_per_factorization} solves."
    )
