"""What every solver returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from treekkt.model.names import Names
from treekkt.model.problem import Problem, require_intact
from treekkt.model.tree import find_node, node_label
from treekkt.runtime.arrays import Array, group
from treekkt.runtime.errors import InputError, MissingDependencyError
from treekkt.solver_base.solution_table import solution_table
from treekkt.solver_base.status import Status


@dataclass(frozen=True)
class Iteration:
    """One line of the log. Residuals and gap are relative; `bound` is the dual objective, or Benders' lower bound."""

    iteration: int
    seconds: float
    objective: float
    bound: float = math.nan
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    gap: float = math.nan

    HEADER = "iter      objective          bound   primal     dual      gap  seconds"

    def __str__(self) -> str:
        errors = f"{self.primal_residual:8.1e} {self.dual_residual:8.1e} {self.gap:8.1e}"
        return f"{self.iteration:4d} {self.objective:14.7e} {self.bound:14.7e} {errors} {self.seconds:8.2f}"


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of :func:`solve`. Vectors follow the problem's own (compact) rows and columns.

    Attributes
    ----------
    status : Status
        Without an optimum, the vectors hold the best iterate that was tested.
    message : str
        What to try, unless the status is ``optimal``.
    objective : float
        NaN if infeasible, infinite if unbounded.
    x, y, reduced_costs : ndarray
        `y` is the derivative of the objective by each row's bound; it includes the node's probability.
    certificate : ndarray or None
        If infeasible, row multipliers y such that the least ``y' s`` over the row bounds exceeds the greatest
        ``y' A x`` over the column bounds. If unbounded, a direction of x that stays feasible and improves forever.
    history : list of Iteration
    details : dict
        Figures of the method, such as the iterations on each level of aggregation.
    timings : dict
        The seconds of each phase. They add up to `seconds`.
    report : str
        What presolve removed, how the matrix was ordered and why, and the timings.
    """

    status: Status
    objective: float
    iterations: int
    seconds: float
    problem: Problem = field(repr=False)
    x: Array = field(repr=False)
    y: Array = field(repr=False)
    reduced_costs: Array = field(repr=False)
    history: list[Iteration] = field(repr=False)
    certificate: Array | None = field(default=None, repr=False)
    message: str = ""
    details: dict[str, object] = field(default_factory=dict, repr=False)
    timings: dict[str, float] = field(default_factory=dict, repr=False)
    report: str = field(default="", repr=False)

    @classmethod
    def without_iterate(cls, problem: Problem, status: Status, seconds: float, message: str) -> Result:
        """Return the result of a solve that ended before it had an iterate.

        Parameters
        ----------
        problem, status, seconds, message
            The attributes of these names.

        Returns
        -------
        Result
            With NaN for the objective and in the vectors.
        """
        x = np.full(problem.num_columns, math.nan)
        y = np.full(problem.num_rows, math.nan)
        return cls(status, math.nan, 0, seconds, problem, x, y, x, [], message=message)

    def values(self, node: int | str | None = None) -> dict[str, float]:
        """Return the decision of a node.

        Parameters
        ----------
        node : int or str, optional
            Its number or its name; by default the first root.

        Returns
        -------
        dict
            The value of each column, by name.

        Raises
        ------
        InputError
            If there is no such node.
        """
        return self._named(self.x, self.problem.column_names, self._columns, node)

    def duals(self, node: int | str | None = None) -> dict[str, float]:
        """Return the multipliers of a node's rows.

        Parameters
        ----------
        node : int or str, optional
            As for :meth:`values`; -1 for the global rows.

        Returns
        -------
        dict
            The multiplier of each row, by name.
        """
        return self._named(self.y, self.problem.row_names, self._rows, node)

    def to_pandas(self) -> Any:
        """Return a table with a line for each column of the problem, and then for each row.

        Returns
        -------
        pandas.DataFrame
            With `kind` ("column" or "row"), `node`, `stage`, `probability`, `name`, `value`, `dual`, `node_name` and
            `conditional_dual`. The value of a row is its activity, and the dual of a column its reduced cost. The
            conditional dual is the dual over the probability: the price, given that the node is reached. Where the
            probability is not known, both are NaN.

        Raises
        ------
        MissingDependencyError
            Without pandas.
        """
        try:
            import pandas
        except ImportError:
            raise MissingDependencyError("to_pandas needs pandas: pip install pandas") from None
        require_intact(self.problem)
        values = np.concatenate([self.x, self.problem.matrix @ self.x])
        return pandas.DataFrame(solution_table(self.problem, values, np.concatenate([self.reduced_costs, self.y])))

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        return group(self.problem.column_node + 1, self.problem.tree.num_nodes + 1)

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        return group(self.problem.row_node + 1, self.problem.tree.num_nodes + 1)

    def _named(self, vector: Array, names: Names, by_node: tuple[Array, Array], given: object) -> dict[str, float]:
        tree = self.problem.tree
        members, start = by_node
        node = int(tree.nodes_at(0)[0]) if given is None else find_node(tree, given)
        indices = members[start[node + 1] : start[node + 2]]
        if np.unique(names.code[indices]).size < indices.size:
            raise InputError(f"node {node_label(tree, node)} uses a name twice; read the vectors x and y instead")
        return {names[index]: float(vector[index]) for index in indices}
