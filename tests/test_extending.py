"""An ordering, a back end and a KKT solver of one's own, through public names alone."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import treekkt
from support import NEWS_OBJECTIVE, write_news

PROBLEM = treekkt.generate("portfolio", [3, 2], assets=3)
KKT = treekkt.build_kkt(PROBLEM)


def deepest_first(target, options):
    return np.argsort(-target.structure.stage, kind="stable")


class DenseLU:
    def __init__(self, lower):
        assert sp.triu(lower, 1).nnz == 0 and lower.diagonal().all()

    def factor(self, lower):
        self.lu = scipy.linalg.lu_factor((lower + sp.tril(lower, -1).T).toarray())

    def solve(self, b):
        return scipy.linalg.lu_solve(self.lu, b)


def test_an_ordering_function_serves_everywhere():
    ordering = treekkt.order(KKT, deepest_first)
    assert ordering.method == "deepest_first" and KKT.structure.stage[ordering.permutation[-1]] == 0
    assert np.array_equal(treekkt.factorize(KKT, deepest_first).permutation, ordering.permutation)
    table = treekkt.compare(PROBLEM, "compact", {"mine": deepest_first})
    assert table.rows[0].nnz == treekkt.count_fill(KKT, ordering).nnz
    assert treekkt.solve(PROBLEM, ordering=deepest_first).objective == pytest.approx(treekkt.solve(PROBLEM).objective)
    with pytest.raises(treekkt.InputError, match="repeats index 0"):
        treekkt.order(KKT, lambda target, _: np.zeros(target.graph.size))


def test_a_back_end_class_serves_everywhere():
    factor, b = treekkt.factorize(KKT, backend=DenseLU), np.ones(KKT.matrix.shape[0])
    assert np.allclose(KKT.matrix @ factor.solve(b), b)
    assert np.allclose(2 * KKT.matrix @ factor.refactor(2 * KKT.matrix).solve(b, refine=0), b)
    for name in ("D", "L"):
        with pytest.raises(treekkt.InputError, match="this back end"):
            getattr(factor, name)
    assert treekkt.compare(KKT, orderings=["min-degree"], backend=DenseLU).rows[0].residual < 1e-14
    assert treekkt.solve(PROBLEM, backend=DenseLU).objective == pytest.approx(treekkt.solve(PROBLEM).objective)


@pytest.mark.parametrize("model", ["portfolio", "pension"])
def test_a_kkt_solver_class_does_all_the_linear_algebra(model, monkeypatch):
    class Dense:
        def __init__(self, kkt):
            self.matrix = kkt.matrix

        def factor(self, values, diagonal):
            self.matrix.data = self.matrix.data if values is None else values
            self.lu = scipy.linalg.lu_factor(self.matrix.toarray() + np.diag(diagonal))
            return True

        def solve(self, right, out):
            out[:] = scipy.linalg.lu_solve(self.lu, right)

    problem = treekkt.generate(model, [2, 2])
    expected = treekkt.solve(problem).objective
    monkeypatch.delattr("treekkt.ipm.kkt_solvers.FactorSolver")
    assert treekkt.solve(problem, kkt_solver=Dense).objective == pytest.approx(expected)


@pytest.mark.parametrize("settings", [treekkt.IPMSettings, treekkt.SplittingSettings, treekkt.BendersSettings])
def test_a_settings_object_chooses_the_method(settings, tmp_path):
    problem = treekkt.read_smps(write_news(tmp_path))
    result = treekkt.solve(problem, settings(tolerance=1e-3), tolerance=1e-7)
    assert result.status is treekkt.Status.OPTIMAL and result.objective == pytest.approx(NEWS_OBJECTIVE, rel=1e-5)
    assert result.iterations == treekkt.solve(problem, settings.method, tolerance=1e-7).iterations
    with pytest.raises(treekkt.InputError, match=f"{settings.method} has no option 'speed'; it has tolerance"):
        treekkt.solve(problem, settings(), speed=1)
