"""The public functions for Pyomo and mpi-sppy. They import Pyomo only when they are called."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from treekkt.adapters.extras import require_tool
from treekkt.model.problem import RELAXED, Problem
from treekkt.runtime.errors import InputError, warn

_DOC = "treekkt's interior-point method for LPs and QPs"


def from_pyomo(model: Any) -> Problem:
    """Return the linear or quadratic program of a Pyomo model, with Pyomo's names and without a tree.

    Integer variables are relaxed, with a warning. :meth:`Problem.with_tree` can add a tree.

    Parameters
    ----------
    model : ConcreteModel, instance, Block or pyomo.kernel block

    Returns
    -------
    Problem

    Raises
    ------
    InputError
        With the name of a component that has no place in an LP or a QP.
    MissingDependencyError
        Without the extra ``pyomo``.
    """
    require_tool("pyomo", "from_pyomo")
    from treekkt.adapters.pyomo.model import PyomoArrays

    read = PyomoArrays(model)
    if read.integer is not None:
        warn(f"{read.integer}: {RELAXED}")
    return read.problem()


def from_mpisppy(
    scenario_names: Iterable[str],
    scenario_creator: Callable[..., Any],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
) -> Problem:
    """Return the compact problem of an mpi-sppy model, with its tree, its probabilities and Pyomo's names.

    A node has one copy of its nonanticipative variables, and one of each row that all its scenarios share. All else
    belongs to its leaf. Integer variables are relaxed, with a warning.

    Parameters
    ----------
    scenario_names, scenario_creator, scenario_creator_kwargs
        As for mpi-sppy's ``create_EF``.

    Returns
    -------
    Problem
        Its nodes are numbered stage by stage, and within a stage as the scenarios come.

    Raises
    ------
    InputError
        With the scenario and the cause.
    MissingDependencyError
        Without Pyomo, which the extra ``mpi-sppy`` brings.
    """
    require_tool("pyomo", "from_mpisppy")
    from treekkt.adapters.pyomo.scenarios import compact_problem

    names = [scenario_names] if isinstance(scenario_names, str) else list(scenario_names)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the scenario name {repeated[0]!r} comes twice")
    return compact_problem((name, scenario_creator(name, **(scenario_creator_kwargs or {}))) for name in names)


def register_pyomo() -> None:
    """Make ``SolverFactory("treekkt")`` a solver for linear and convex quadratic programs. It needs no labels.

    It also takes ``pyomo.kernel`` blocks, and is known to the factory of ``pyomo.contrib.solver``.

    Its `options` are `max_iterations`, `time_limit` and the fields of :class:`IPMSettings`. It fills the suffixes
    ``dual``, ``rc`` and ``slack`` if the model has them. After a solve, its attribute `result` is the :class:`Result`.
    While a model's pattern stays, the same solver object keeps its set-up, as :class:`Solver` does. Integer variables
    and anything nonlinear raise an :class:`InputError` that names the component.

    Returns
    -------
    None

    Raises
    ------
    MissingDependencyError
        Without the extra ``pyomo``.
    """
    require_tool("pyomo", "register_pyomo")
    from pyomo.environ import SolverFactory

    from treekkt.adapters.pyomo.solver import PyomoSolver

    SolverFactory.register("treekkt", doc=_DOC)(PyomoSolver)
    with suppress(ImportError):  # An older Pyomo has no such interface.
        from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

        from treekkt.adapters.pyomo.new_interface import NewPyomoSolver

        NewFactory.register("treekkt", legacy_name="treekkt_v2", doc=_DOC)(NewPyomoSolver)
