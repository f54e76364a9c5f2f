"""The interior-point method as a method of `solve`: from a problem and its first guess to a result."""

from dataclasses import replace

from treekkt.ipm.aggregation import Aggregation, aggregate, finer_guess
from treekkt.ipm.algorithm import Ending, Finding
from treekkt.ipm.crossover import require_linear, with_crossover
from treekkt.ipm.presolve.presolved import Presolved
from treekkt.ipm.settings import IPMSettings
from treekkt.ipm.setup import Setup
from treekkt.ipm.start import Guess, as_guess
from treekkt.ipm.strategies import Strategies
from treekkt.model.equivalent import build_equivalent
from treekkt.model.problem import Problem
from treekkt.runtime.checks import as_shape
from treekkt.runtime.errors import InputError
from treekkt.solver_base.control import SOLVER
from treekkt.solver_base.convexity import is_convex
from treekkt.solver_base.monitor import Monitor
from treekkt.solver_base.result import Result
from treekkt.solver_base.trial import Trial

_REMEDY = "try other units for the largest bounds and costs, a looser tolerance, or another regularization"
_NOT_CONVEX = "the Hessian couples stages and is not convex scenario by scenario; use the compact form"


def solve_ipm(problem: Problem, monitor: Monitor, settings: IPMSettings) -> Result:
    return solve_with(problem, Setup(settings, monitor))


def solve_with(problem: Problem, setup: Setup) -> Result:
    """Solve a problem with the settings, the ranks and the earlier work that `setup` holds."""
    settings = setup.settings
    if settings.crossover:
        require_linear(problem)
    trial = Trial(problem, settings.tolerance, setup.comm, is_convex=setup.reuse.convex_hessian is problem.hessian)
    setup.reuse.convex_hessian = trial.convex.hessian
    details: dict[str, object] = {}

    guess = None
    if settings.warm_start is not None:
        x = as_shape(settings.warm_start.x, problem.cost.shape, "the warm start's x", finite=True)
        y = as_shape(settings.warm_start.y, problem.row_lower.shape, "the warm start's y", finite=True)
        guess = Guess(x, trial.compact.sense * y)
    elif settings.levels and trial.verdict is None:
        guess, details["levels"] = _guess_from_levels(trial.convex, setup)

    strategies = Strategies(trial, setup, guess)
    strategies.try_in_turn()

    form = strategies.form
    if isinstance(form, Presolved):
        details["presolved_indices"] = len(form.equivalent.structure)
    is_open = settings.form == "expanded" and trial.verdict is None
    is_form_to_blame = is_open and not is_convex(form.equivalent.hessian)
    result = trial.result(strategies.limit, setup.monitor, details, _NOT_CONVEX if is_form_to_blame else _REMEDY)
    return with_crossover(result, trial, setup.monitor) if settings.crossover else result


def _guess_from_levels(problem: Problem, setup: Setup) -> tuple[Guess | None, dict[int, int]]:
    """Return a guess from the aggregated problems, and their iterations. Each starts from the next coarser one."""
    levels = list(setup.settings.levels)
    tolerance = setup.settings.level_tolerance
    if levels != sorted(set(levels)):
        raise InputError(f"the levels must rise, unlike {levels}")
    chain: list[tuple[int, Aggregation]] = []
    for level in reversed([level for level in levels if level != problem.tree.num_stages - 1]):
        chain.append((level, aggregate(chain[-1][1].problem if chain else problem, level)))

    coarse = replace(setup.settings, form="compact", ordering="filtered", tolerance=tolerance)
    guess = None
    iterations = {}
    for level, aggregation in reversed(chain):
        method = Setup(coarse, setup.monitor).method(build_equivalent(aggregation.problem), guess)
        quiet = setup.monitor.quiet(SOLVER.level_iterations)
        ending = method.iterate(quiet, lambda run: Finding.reached_if(run.accuracy.error <= tolerance), SOLVER.patience)
        # Averaging can make a feasible problem infeasible; the next level then starts cold.
        guess = finer_guess(aggregation, as_guess(method.data, method.point)) if ending == Ending.REACHED else None
        if guess is not None and tolerance < SOLVER.loose_level:
            guess = Guess(guess.x, guess.y)
        iterations[level] = quiet.iterations
    return guess, iterations
