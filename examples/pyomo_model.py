"""A two-stage model in Pyomo. No labels are given; treekkt finds the scenarios."""

import numpy as np
import pyomo.environ as pyo

import treekkt

rng = np.random.default_rng(0)
plants, scenarios = range(4), range(300)
build_cost, running_cost = [9.0, 6.0, 4.0, 2.0], [1.0, 3.0, 6.0, 14.0]
demand, availability = rng.uniform(50, 150, len(scenarios)), rng.uniform(0.7, 1, (len(plants), len(scenarios)))

model = pyo.ConcreteModel()
model.capacity = pyo.Var(plants, within=pyo.NonNegativeReals)
model.output = pyo.Var(plants, scenarios, within=pyo.NonNegativeReals)
model.limit = pyo.Constraint(
    plants, scenarios, rule=lambda m, p, s: m.output[p, s] <= availability[p, s] * m.capacity[p]
)
model.serve = pyo.Constraint(scenarios, rule=lambda m, s: sum(m.output[p, s] for p in plants) >= demand[s])
model.cost = pyo.Objective(
    expr=sum(build_cost[p] * model.capacity[p] for p in plants)
    + sum(running_cost[p] * model.output[p, s] for p in plants for s in scenarios) / len(scenarios)
)

model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

treekkt.register_pyomo()
results = pyo.SolverFactory("treekkt").solve(model, options={"tolerance": 1e-9})
pyo.assert_optimal_termination(results)

print(f"{results.solver.termination_condition}: the cost is {pyo.value(model.cost):.4f}")
print("capacities:", [round(model.capacity[p].value, 2) for p in plants])
print(f"the expected price of a unit of demand is {sum(model.dual[model.serve[s]] for s in scenarios):.4f}")
