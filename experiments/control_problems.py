"""The control QPs, as a solver gets them from a user: arrays without labels."""

import numpy as np

import treekkt
from harness import choose

# Scenarios, steps and masses.
SIZES = choose(
    [(8, 15, 4), (16, 20, 10), (32, 20, 6), (64, 15, 8), (256, 20, 6), (1, 300, 4), (1, 500, 7), (1, 1000, 10)],
    [(2, 5, 2)],
)
_VECTORS = {"cost": 0, "lower": 0, "upper": 0, "row_lower": 1, "row_upper": 1}


def control_problem(scenarios, steps, masses):
    """Scenario by scenario, with the shared columns last: the order that PIQP's multistage solver needs."""
    problem = treekkt.generate("control", [scenarios, steps], masses=masses)
    scenario = np.where(problem.tree.stage > 0, problem.tree.first_scenario, scenarios * (scenarios > 1))
    columns, rows = order = [
        np.argsort(scenario[node], kind="stable") for node in (problem.column_node, problem.row_node)
    ]
    vectors = {name: getattr(problem, name)[order[axis]] for name, axis in _VECTORS.items()}
    return treekkt.Problem.from_arrays(
        problem.matrix[rows][:, columns], hessian=problem.hessian[columns][:, columns], **vectors
    )


def control_problems():
    """Each with its name."""
    return ((", ".join(map(str, size)), control_problem(*size)) for size in SIZES)
