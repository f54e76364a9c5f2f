"""A multistage linear problem on a recombining tree, held without unrolling it."""

from collections.abc import Callable

import numpy as np

from treekkt.model.problem import Problem
from treekkt.model.recombining_tree import RecombiningTree, Subtree
from treekkt.model.stages import Stage, as_stacked
from treekkt.model.tree import ScenarioTree
from treekkt.runtime.arrays import Array
from treekkt.runtime.errors import InputError, TooLargeError


class RecombiningProblem:
    """A problem whose data at a node depend only on its stage and its random values.

    Parameters
    ----------
    tree : RecombiningTree
    stage : callable
        ``stage(t, values)`` returns the :class:`Stage` of some nodes of stage t, given a row of `values` for each. At
        the start of a period, rows may reach back one stage; within it, as far as that stage.
    offset, maximize, name
        As for :class:`Problem`.
    """

    def __init__(
        self,
        tree: RecombiningTree,
        stage: Callable[[int, Array], Stage],
        *,
        offset: float = 0.0,
        maximize: bool = False,
        name: str = "",
    ) -> None:
        self.offset = offset
        self.tree = tree
        self.stage = stage
        self.maximize = maximize
        self.name = name

    def unroll(self, max_nodes: int = 2_000_000) -> Problem:
        """Return the same problem on an ordinary tree.

        Parameters
        ----------
        max_nodes : int

        Returns
        -------
        Problem

        Raises
        ------
        TooLargeError
            If the tree would have more than `max_nodes` nodes.
        """
        if (nodes := self.tree.num_unrolled_nodes) > max_nodes:
            count = f"{nodes:,}" if nodes < 10**15 else f"about 10^{int(nodes.bit_length() * 0.30103)}"
            raise TooLargeError(
                f"the unrolled tree has {count} nodes, against a limit of {max_nodes:,}; use the method benders"
            )
        tree, values = self.tree._unrolled()
        return Problem.from_stages(
            tree, self._stages(0, tree, values), offset=self.offset, maximize=self.maximize, name=self.name
        )

    def _stages(self, first: int, tree: ScenarioTree, values: Array) -> list[Stage]:
        return [self.stage(first + t, values[tree.nodes_at(t)]) for t in range(tree.num_stages)]

    def __repr__(self) -> str:
        return f"RecombiningProblem({self.name!r}, {self.tree})"


def period_problem(problem: RecombiningProblem, period: int, subtree: Subtree) -> Problem:
    """Return subtrees of a period as a problem. After the first, node 0 stands for the node that they hang from."""
    first = problem.tree.first_stage[period]
    tree = subtree.tree
    stages = problem._stages(first, tree, subtree.values)
    if period:
        if any(distance > t + 1 for t, stage in enumerate(stages) for distance in stage.ancestors):
            raise InputError(f"a row of period {period} reaches back past the last stage of the period before")
        before = problem.stage(first - 1, problem.tree.periods[period - 1][0].values[-1:])
        width = as_stacked(before.matrix, 1, f"stage {first - 1}: matrix").shape[1]
        stages.insert(0, Stage(matrix=np.zeros((0, width))))
        tree = ScenarioTree(np.r_[-1, tree.parent + 1], np.r_[1.0, tree.probability])
    return Problem.from_stages(tree, stages, offset=problem.offset, maximize=problem.maximize, name=problem.name)
