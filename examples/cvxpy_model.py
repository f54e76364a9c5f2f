"""The portfolio of least conditional value at risk in CVXPY, solved by treekkt and by Clarabel."""

import cvxpy as cp
import numpy as np

import treekkt

days, assets, tail = 2000, 10, 0.05
returns = 0.001 + 0.01 * np.random.default_rng(0).standard_t(4, (days, assets))

weights, value_at_risk = cp.Variable(assets, nonneg=True), cp.Variable()
risk = value_at_risk + cp.sum(cp.pos(-returns @ weights - value_at_risk)) / (tail * days)
budget = cp.sum(weights) == 1
problem = cp.Problem(cp.Minimize(risk), [budget])

for solver in (treekkt.cvxpy_solver(), cp.CLARABEL):
    problem.solve(solver=solver)
    print(
        f"{problem.solver_stats.solver_name}: {problem.status}, risk {problem.value:.6f}, dual {budget.dual_value:.6f}"
    )
