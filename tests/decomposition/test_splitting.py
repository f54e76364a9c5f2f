from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

import treekkt
from support import INSTANCES, assert_certificate, needs_smps, random_problem, read_instance, seeds, write_news
from treekkt import solve
from treekkt.decomposition.splitting import _Splitting
from treekkt.factor.factorization import Factorization
from treekkt.generators.pension import pension
from treekkt.solver_base.trial import Trial


@pytest.mark.parametrize("model", ["portfolio", "pension", "mean-variance"])
@pytest.mark.parametrize("c", [1, 5.7])
def test_agrees_with_the_interior_point_method(model, c):
    problem = treekkt.generate(model, [3, 2])
    result = solve(problem, "splitting", c=c)
    assert (result.status, result.objective) == ("optimal", pytest.approx(solve(problem).objective, rel=1e-5))


@given(seeds)
def test_random_quadratic_problems(seed):
    problem = random_problem(seed, quadratic=True)
    result = solve(problem, "splitting", tolerance=1e-5)
    assert (result.status, result.objective) == ("optimal", pytest.approx(solve(problem).objective, rel=1e-3, abs=1e-3))


@needs_smps
@pytest.mark.parametrize("name", ["lands2", "chem", "sgpf5y-3"])
def test_small_public_problems(name):
    result = solve(read_instance(name), "splitting")
    assert (result.status, result.objective) == ("optimal", pytest.approx(INSTANCES[name]["objective"], rel=1e-5))


def test_the_scaling_is_the_diagonal_of_equation_4():
    problem, c = treekkt.generate("portfolio", [2, 2], assets=2), 5.7
    A, p = problem.matrix.toarray(), problem.tree.probability[problem.column_node]
    across = np.diag(A.T / p[:, None] @ np.linalg.solve(A / p @ A.T, A))
    metric = _Splitting(Trial(problem, 1e-6), treekkt.SplittingSettings(c=c, penalty=1.0)).metric
    assert np.allclose(metric[: p.size], p * (1 - across + c**2 * across) / c, rtol=1e-6)


def test_no_factorization_happens_during_the_iterations(monkeypatch):
    calls, seen, real = [], set(), Factorization._factor
    monkeypatch.setattr(Factorization, "_factor", lambda *arguments: calls.append(1) or real(*arguments))
    result = solve(treekkt.generate("portfolio", [3, 3]), "splitting", callback=lambda _: seen.add(len(calls)))
    assert result.iterations > 100 and len(seen) == 1


def test_a_proximal_term_of_ones_own():
    model = pension([3, 2], utility=False)
    term = treekkt.ProximalTerm(lambda point, step, _: point / (1 + 3 * step), lambda x, _: 1.5 * (x**2).sum(axis=1))
    found = solve(model.assemble(), "splitting", proximal_terms={2: term})
    last = replace(model.stages[2], hessian=model.stages[2].hessian + 3 * np.eye(10))
    assert found.objective == pytest.approx(
        solve(replace(model, stages=[*model.stages[:2], last]).assemble()).objective, rel=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"sto": [(" 4.0", "-4.0")]}, "infeasible"),
        ({"cor": [(" L  BUDGET", " G  BUDGET"), (" 1.0   BUDGET", "-1.0   BUDGET")]}, "unbounded"),
    ],
)
def test_problems_without_an_optimum(tmp_path, changes, status):
    result = solve(treekkt.read_smps(write_news(tmp_path, **changes)), "splitting")
    assert result.status == status
    assert_certificate(result)
