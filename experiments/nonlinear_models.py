"""Nonlinear programs on scenario trees, for CasADi. Each function takes a number of indices to aim for."""

from collections import namedtuple

import casadi as ca
import numpy as np

from treekkt import ScenarioTree

# `step(parent's state, parent's control, state, noise)` must vanish, and `limit(state)` must not be negative.
Dynamics = namedtuple("Dynamics", "step cost limit start guess state_bounds control_bounds noises")


def _tree(indices, per_node, branchings, horizon):
    """It branches evenly at first, and then runs on to the horizon."""
    scenarios = indices / per_node / (horizon - branchings + 1)
    factors = [max(2, round(scenarios ** (1 / branchings)))] * (branchings - 1)
    return ScenarioTree.from_branching(
        [*factors, max(2, round(scenarios / np.prod(factors))), *[1] * (horizon - branchings)]
    )


def _program(tree, model):
    """The arguments of nlpsol, and those of the call."""
    states, controls, nodes = len(model.start), len(model.control_bounds), tree.num_nodes
    x, u, before, noise = (ca.SX.sym("v", size) for size in (states, controls, states, model.noises))
    rows = ca.Function("rows", [before, u, x, noise], [model.step(before, u, x, noise), model.limit(x)])
    cost = ca.Function("cost", [x, u], [model.cost(x, u)])

    deciding = np.count_nonzero(tree.child_count)
    unknowns = ca.MX.sym("w", states * nodes + controls * deciding)
    all_x = ca.reshape(unknowns[: states * nodes], states, nodes)
    all_u = ca.reshape(unknowns[states * nodes :], controls, deciding)[:, tree.parent[1:].tolist()]
    draws = np.random.default_rng(0).uniform(-1, 1, (model.noises, nodes - 1))
    steps, limits = rows.map(nodes - 1)(all_x[:, tree.parent[1:].tolist()], all_u, all_x[:, 1:], draws)
    objective = cost.map(nodes - 1)(all_x[:, 1:], all_u) @ (tree.probability[1:] * tree.num_scenarios)

    bounds = np.vstack([np.tile(model.state_bounds, (nodes, 1)), np.tile(model.control_bounds, (deciding, 1))]).astype(
        float
    )
    bounds[:states] = np.array(model.start)[:, None]
    start = np.r_[
        np.concatenate([model.guess(stage) for stage in tree.stage]),
        np.tile(np.mean(model.control_bounds, 1), deciding),
    ]
    upper = np.r_[np.zeros(steps.numel()), np.full(limits.numel(), np.inf)]
    program = {"x": unknowns, "f": objective, "g": ca.vertcat(ca.vec(steps), ca.vec(limits))}
    return program, {"x0": start, "lbx": bounds[:, 0], "ubx": bounds[:, 1], "lbg": 0, "ubg": upper}


def reactor(indices):
    """A stirred tank with A -> B -> C and uncertain rates, by the implicit Euler rule. Make B, and stay cool."""

    def step(before, u, x, noise):
        a, b, heat, jacket = ca.vertsplit(x)
        first, second = (rate * (1 + 0.2 * noise[k]) * ca.exp(2 * (heat - 1)) for k, rate in enumerate((2.0, 0.7)))
        change = [u[0] * (2 - a) - first * a, first * a - (second + u[0]) * b]
        change += [u[0] * (0.8 - heat) + 0.4 * first * a + 2 * (jacket - heat), 3 * (heat - jacket) - u[1]]
        return x - before - 0.1 * ca.vertcat(*change)

    def cost(x, u):
        return (x[1] - 1) ** 2 + 0.01 * (u[0] - 1) ** 2 + 0.01 * u[1] ** 2

    start, states = [0.8, 0.4, 1.0, 1.0], [(0, 3), (0, 3), (0.5, 1.1), (0.2, 2)]
    model = Dynamics(step, cost, lambda _: ca.SX(0, 1), start, lambda _: start, states, [(0.1, 4), (0, 4)], 2)
    return _program(_tree(indices, 10, 3, 12), model)


def trading(indices, assets=4):
    """Trades move prices against the trader, the risk of each portfolio is capped, and the utility is logarithmic."""

    def step(before, u, x, noise):
        held = before[1:] + u
        cash = before[0] - ca.sum1(u + 0.3 * u**2)
        return x - ca.vertcat(1.005 * cash, held * (1.02 + 0.15 * noise))

    def limit(x):
        return (0.4 * ca.sum1(x)) ** 2 - ca.sumsqr(x[1:])

    start = [0.6] + [0.1] * assets
    bounds = [(0, np.inf)] * (assets + 1), [(-1, 1)] * assets
    model = Dynamics(step, lambda x, _: -ca.log(ca.sum1(x)), limit, start, lambda _: start, *bounds, assets)
    return _program(_tree(indices, 2 * assets + 5, 4, 4), model)


def vehicle(indices):
    """Steer past an obstacle in a gusting wind. Some speeds cost more than both lower and higher ones."""

    def step(before, u, x, noise):
        _, _, heading, speed = ca.vertsplit(before)
        change = ca.vertcat(speed * ca.cos(heading), speed * ca.sin(heading), speed * u[0], u[1])
        return x - before - 0.3 * (change + ca.vertcat(0.05 * noise, 0, 0))

    def cost(x, u):
        return 0.1 * ((x[0] - 5) ** 2 + x[1] ** 2) + 0.1 * ca.sumsqr(u) - ca.cos(x[2]) + 0.5 * ca.cos(5 * x[3])

    def limit(x):
        return (x[0] - 2.5) ** 2 + (x[1] + 0.5) ** 2 - 1

    states = [(-np.inf, np.inf)] * 3 + [(0, 2)]
    model = Dynamics(step, cost, limit, [0, 0, 0, 1], lambda t: [0.3 * t, 0.3, 1.5, 1], states, [(-1, 1)] * 2, 2)
    return _program(_tree(indices, 12, 3, 14), model)


NONLINEAR = {"reactor": reactor, "trading": trading, "vehicle": vehicle}
