"""A pendulum of uncertain length, swung by one first move for all scenarios: Ipopt with MUMPS, and with treekkt."""

import casadi as ca
import numpy as np

import treekkt

steps, lengths = 20, np.linspace(0.8, 1.2, 40)
opti = ca.Opti()
first_move, cost = opti.variable(), 0
for length in lengths:
    angle, speed, torque = opti.variable(steps + 1), opti.variable(steps + 1), opti.variable(steps)
    opti.subject_to([angle[0] == 0.5, speed[0] == 0, torque[0] == first_move, opti.bounded(-2, torque, 2)])
    opti.subject_to(angle[1:] == angle[:-1] + 0.2 * speed[1:])
    opti.subject_to(speed[1:] == speed[:-1] + 0.2 * (torque - ca.sin(angle[:-1]) / length))
    cost += (ca.sum1(ca.cos(angle)) + 0.1 * ca.sumsqr(torque)) / lengths.size
opti.minimize(cost)

for name, options in (("MUMPS", {}), ("treekkt", treekkt.ipopt_options())):
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", **options})
    solution = opti.solve()
    stats = solution.stats()
    print(f"{name}: {stats['return_status']} in {stats['iter_count']} iterations, cost {solution.value(cost):.6f}")
