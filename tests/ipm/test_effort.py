"""The interior-point method does work only where it helps. These tests count calls and iterations, never seconds."""

import numpy as np
import pytest

import treekkt
from support import SHARED, needs_shared, shared_json
from treekkt.solver_base.trial import Trial


class Counting:
    """A dense KKT solver that notes its `solves` after each factorization."""

    def __init__(self, is_refused=lambda count, diagonal: False, is_spoilt=lambda count: False):
        self.is_refused, self.is_spoilt, self.solves = is_refused, is_spoilt, []

    def __call__(self, kkt):
        self.matrix = kkt.matrix.toarray()
        return self

    def factor(self, values, diagonal):
        self.solves.append(0)
        self.inverse = np.linalg.inv(self.matrix + np.diag(diagonal))
        return not self.is_refused(len(self.solves), diagonal)

    def solve(self, right, out):
        self.solves[-1] += 1
        out[:] = self.inverse @ right * (0.1 if self.is_spoilt(len(self.solves)) else 1)


def test_a_regularization_that_had_to_rise_stays():
    least = []

    def is_refused(count, diagonal):
        least.append(np.abs(diagonal).min())
        return count in (3, 4)

    result = treekkt.solve(treekkt.generate("portfolio", [3, 3]), kkt_solver=Counting(is_refused))
    assert result.status == "optimal" and len(least) > 8
    assert least[4] == pytest.approx(100 * least[2]) and min(least[5:]) > 10 * least[2]


def test_refinement_ends_when_it_is_no_longer_needed():
    solver = Counting(is_spoilt=lambda count: count in (2, 3))
    result = treekkt.solve(treekkt.generate("portfolio", [3, 3]), kkt_solver=solver, correctors=0)
    assert result.status == "optimal"
    assert max(solver.solves[2:4]) > 2 and set(solver.solves[5:]) == {2}


@needs_shared
def test_no_proof_is_sought_while_weak_duality_holds(monkeypatch):
    """This solve has iterations without progress, and each search for a proof takes as long as two of them."""
    offers = []
    monkeypatch.setattr(Trial, "offer_proofs", lambda self, ray=None, farkas=None: offers.append(ray))
    assert treekkt.solve(treekkt.read_mps(SHARED / "today" / "pypsa-energy.mps.gz")).status == "optimal"
    assert all(ray is None for ray in offers)


@needs_shared
def test_x_does_not_drift_along_directions_of_zero_cost():
    result = treekkt.solve(treekkt.read_mps(SHARED / "today" / "calliope-national.mps.gz"))
    assert result.status == "optimal" and np.abs(result.x).max() < 1e10


@needs_shared
def test_unlike_subtrees_get_weights_without_labels():
    result = treekkt.solve(treekkt.read_mps(SHARED / "today" / "msppy-hydro.mps.gz"))
    assert result.status == "optimal" and result.iterations < 60


@needs_shared
@pytest.mark.parametrize("name", ["msplib-15.mps.gz", "pypsa-eur20.mps.gz"])
def test_presolve_and_panels_give_the_optimum_with_the_same_bits_on_any_threads(name):
    problem = treekkt.read_mps(SHARED / "wider" / name)
    one, two = (treekkt.solve(problem, threads=threads) for threads in (1, 2))
    assert one.objective == pytest.approx(shared_json("wider/expected.json")[name]["objective"], rel=1e-6)
    assert one.details["presolved_indices"] < 0.7 * (problem.num_rows + problem.num_columns)
    assert one.status == "optimal" and np.array_equal(one.x, two.x)
