"""Answers that have depended on the units, and proofs that have missed by a little."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import treekkt
from support import SHARED, needs_shared

inf = np.inf
lp = treekkt.Problem.from_arrays


@pytest.mark.parametrize("name", ["cubic_metres", "large_penalty", "small_row"])
def test_one_recombining_model_in_three_sets_of_units(name):
    result = treekkt.solve(treekkt.read_sof(Path(__file__).with_name(f"benders_{name}.sof.json"), recombining=True))
    assert (result.status, result.objective) == ("optimal", pytest.approx(17, abs=1e-4))


def grid(seed, unit, hours, buses):
    """Capacity expansion on a ring with DC flow and storage, with power in MW times `unit`."""
    rng, columns, rows = np.random.default_rng(seed), [], []

    def column(cost=0.0, lower=0.0, upper=inf):
        columns.append((cost / unit, lower, upper))
        return len(columns) - 1

    built = [[column(cost) for cost in (1e5, 6e4, 5e4, 2e4)] for _ in range(buses)]
    lines = [(i, (i + 1) % buses, 10 ** rng.uniform(-4, -1), rng.uniform(100, 3000) * unit) for i in range(buses)]
    stored, weight = [[column() for _ in range(hours)] for _ in range(buses)], 8760 / hours
    for t in range(hours):
        angle, balance = [column(0, 0, 0)] + [column(0, -inf) for _ in range(buses - 1)], [[] for _ in range(buses)]
        for i, j, reactance, most in lines:
            flow = column(0, -most, most)
            rows.append(([(flow, reactance / unit), (angle[i], -1), (angle[j], 1)], 0, 0))
            balance[i].append((flow, -1))
            balance[j].append((flow, 1))
        for b in range(buses):
            wind, sun = rng.beta(1, 2), round(max(0, np.sin(t * np.pi / 12)) * rng.random(), 3)
            for k, (cost, share) in enumerate(((0.01, wind), (0, sun), (60, 1))):
                balance[b].append((output := column(weight * cost), 1))
                rows.append(([(output, 1), (built[b][k], -share)], -inf, 0))
            charge, discharge, demand = column(), column(weight * 1e-3), rng.uniform(500, 5000) * unit
            rows.append(
                ([(stored[b][t], 1), (stored[b][t - 1], -0.9999), (charge, -0.95), (discharge, 1 / 0.95)], 0, 0)
            )
            rows.append(([(stored[b][t], 1), (built[b][3], -1)], -inf, 0))
            rows.append(([*balance[b], (charge, -1), (discharge, 1), (column(weight * 1e4), 1)], demand, demand))
    i, j, values = zip(*((i, j, value) for i, (terms, _, _) in enumerate(rows) for j, value in terms), strict=False)
    (cost, lower, upper), (_, row_lower, row_upper) = zip(*columns, strict=False), zip(*rows, strict=False)
    matrix = sp.csr_array((values, (i, j)), dtype=float)
    return lp(matrix, cost=cost, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


@pytest.mark.parametrize(("seed", "hours", "buses"), [(6, 12, 3), (1, 24, 5), (2, 48, 4)])
def test_watts_take_about_as_many_iterations_as_megawatts(seed, hours, buses):
    in_megawatts, result = (treekkt.solve(grid(seed, unit, hours, buses)) for unit in (1, 1e6))
    assert (result.status, result.objective) == ("optimal", pytest.approx(in_megawatts.objective, rel=1e-6))
    assert result.iterations < 2 * in_megawatts.iterations


@pytest.mark.parametrize("M", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("most", [1, inf])
def test_a_big_m_row_gives_no_false_certificate(M, most):
    """a >= M z and a <= (M + 1) z - 0.5 hold at z = 1, a = M. With a >= (M + 1) z - 1 and a <= M z, a is at most M."""
    feasible = lp([[1, -M], [1, -M - 1]], cost=[0, 1], upper=[inf, most], row_lower=[0, -inf], row_upper=[inf, -0.5])
    bounded = lp([[1, -M], [1, -M - 1]], cost=[-1, 0], row_lower=[-inf, -1], row_upper=[0, inf])
    assert not {treekkt.solve(one).status for one in (feasible, bounded)} & {"infeasible", "unbounded"}


@pytest.mark.parametrize(("cost", "reach"), [(1e-14, 1e15), (1e-16, 1e17), (1e-18, 1e19)])
def test_a_tiny_cost_on_a_huge_range_gives_no_false_optimum(cost, reach):
    rows = {"row_lower": [-inf, 0], "row_upper": [reach, inf]}
    result = treekkt.solve(lp([[1, 1, 0], [0, 1, -1]], cost=[1, 0, -cost], lower=[1, 0, 0], **rows))
    assert result.status != "optimal" or result.objective == pytest.approx(-9)


@needs_shared
def test_rows_without_an_interior_whose_entries_are_all_one():
    result = treekkt.solve(treekkt.read_mps(SHARED / "hard-for-1.1" / "80bau3b.mps.gz"))
    assert result.objective == pytest.approx(987224.1924) and result.iterations < 60 and "(stalled" not in result.report


@needs_shared
def test_rounding_in_rows_with_huge_entries_is_no_contradiction():
    stored = scipy.io.loadmat(SHARED / "hard-for-1.1" / "QPILOTNO.mat", spmatrix=False)
    width = stored["P"].shape[0]  # The last rows of A are the bounds.
    lower, upper = (stored[side].ravel().clip(-1e20, 1e20) for side in "lu")
    bounds = {
        "lower": lower[-width:],
        "upper": upper[-width:],
        "row_lower": lower[:-width],
        "row_upper": upper[:-width],
    }
    result = treekkt.solve(
        lp(sp.csr_array(stored["A"])[:-width], cost=stored["q"].ravel(), hessian=stored["P"], **bounds)
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(4728586.90))
