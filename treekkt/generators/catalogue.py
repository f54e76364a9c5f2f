"""The example models by name."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from treekkt.generators.control import control
from treekkt.generators.mean_variance import mean_variance
from treekkt.generators.pension import pension
from treekkt.generators.portfolio import portfolio
from treekkt.generators.power import power_scheduling
from treekkt.model.problem import StagedModel
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.checks import as_integers
from treekkt.runtime.errors import InputError, require_choice


def _power(size: Sequence[int], seed: int) -> RecombiningProblem:
    if len(size) not in (1, 2):
        raise InputError("the size of the model 'power' is its days and, if wanted, its subtrees per day")
    return power_scheduling(size[0], seed, *size[1:])


MODELS: dict[str, Callable[..., StagedModel | RecombiningProblem]] = {
    "portfolio": portfolio,
    "mean-variance": mean_variance,
    "mean-variance-explicit": partial(mean_variance, explicit=True),
    "pension": pension,
    "pension-quadratic": partial(pension, utility=False),
    "power": _power,
    "control": control,
}
_OPTIONS = {
    "portfolio": ("assets",),
    "control": ("masses",),
    "mean-variance": ("assets", "short_sales"),
    "mean-variance-explicit": ("assets", "short_sales"),
}


def generate(model: str, size: Sequence[int], *, seed: int = 0, **options: Any) -> Any:
    """Return an example model of any size; ``power`` is on a recombining tree.

    Parameters
    ----------
    model : str
        ``portfolio``, ``mean-variance``, ``mean-variance-explicit``, ``pension``, ``pension-quadratic``, ``power``
        or ``control``.
    size : sequence of int
        The branching factors. For ``power``, the days and the subtrees per day; for ``control``, the scenarios and
        the time steps.
    seed : int
        Of the random data.
    **options
        `assets` for the portfolios, `short_sales` for the mean-variance ones, and `masses` for ``control``.

    Returns
    -------
    Problem or RecombiningProblem

    Raises
    ------
    InputError
        If the model or an option is unknown.

    Examples
    --------
    >>> generate("portfolio", [4, 2], assets=3)
    Problem('portfolio', 3 stages, 8 scenarios, 52 rows, 130 columns, 256 nonzeros)
    """
    made = unassembled(model, size, seed, **options)
    return made.assemble() if isinstance(made, StagedModel) else made


def unassembled(model: str, size: Sequence[int], seed: int, **options: Any) -> StagedModel | RecombiningProblem:
    require_choice("model", model, MODELS)
    for name in options:
        if name not in _OPTIONS.get(model, ()):
            raise InputError(f"the model {model!r} has no option {name!r}")
    if seed < 0:
        raise InputError(f"the seed must be at least 0, not {seed}")
    return MODELS[model](as_integers(size, "the size").tolist(), seed, **options)
