"""The planner: its floor, its choices, and what it says of them."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import SHARED, needs_shared, optional, random_problem, seeds
from treekkt import InputError, Problem, ScenarioTree, Stage, analyze, build_kkt, count_fill, generate, order
from treekkt.cli import main
from treekkt.ipm.presolve import presolved
from treekkt.planning import planner, routes


def fill(matrix, *method, **options):
    return count_fill(matrix, order(matrix, *method, **options)).nnz


def tried(report):
    """The routes that gave an order, with their entries of L."""
    lines = re.findall(r"^[* ] (\S.*?) {2,}([\d,]+) ", report.partition("Taken")[0], re.MULTILINE)
    return {route: int(entries.replace(",", "")) for route, entries in lines}


def with_hubs(rng, size, hubs, share):
    """A random sparse pattern, and rows that touch a `share` of the others."""
    pattern = sp.random_array((size, size), density=1.5 / size, rng=rng).tolil()
    pattern[:hubs] = rng.random((hubs, size)) < share
    return sp.csc_array(pattern + pattern.T + 2 * size * sp.eye_array(size))


def network_design(nodes=25, arcs=250, scenarios=12):
    """Each arc of the first stage limits a flow in every scenario. The scenarios' rows are the better separator."""
    ends = np.random.default_rng(0).integers(0, nodes, (2, arcs))
    balance = sp.csr_array((np.ones(2 * arcs), (ends.ravel(), np.tile(np.arange(arcs), 2))), (nodes, arcs))
    second = Stage(matrix=sp.vstack([sp.eye_array(arcs), balance]), ancestors={1: sp.eye_array(arcs + nodes, arcs)})
    return Problem.from_stages(ScenarioTree.from_branching([scenarios]), [Stage(matrix=np.ones((1, arcs))), second])


@given(seeds)
def test_minimum_degree_has_the_fill_of_amd(seed):
    optional("sksparse")
    rng = np.random.default_rng(seed)
    matrix = with_hubs(rng, rng.integers(150, 500), rng.integers(0, 4), rng.random())
    assert fill(matrix, "min-degree") == pytest.approx(fill(matrix, "amd"), rel=0.002)


@given(seeds)
def test_no_effort_and_no_labels_give_more_fill_than_minimum_degree(seed):
    kkt = build_kkt(random_problem(seed), ("compact", "expanded")[seed % 2])
    for matrix in (kkt, kkt.matrix):
        assert fill(matrix, effort=(0, 0.1, 1)[seed % 3]) <= 1.005 * fill(matrix, "min-degree")
        assert treekkt.factorize(matrix).nnz <= fill(matrix, "min-degree")


@pytest.mark.parametrize("effort", [0, 1])
def test_a_large_first_stage_need_not_come_last(effort):
    kkt = build_kkt(network_design(10, 600, 12))
    assert fill(kkt, "tree") > 2 * fill(kkt, "min-degree")
    for matrix in (kkt, kkt.matrix):
        assert fill(matrix, effort=effort) <= 1.005 * fill(matrix, "min-degree")


@needs_shared
def test_the_network_design_of_mpi_sppy_has_no_more_fill_than_minimum_degree():
    matrix = build_kkt(treekkt.read_mps(SHARED / "today/sppy-netdes.mps.gz")).matrix
    assert max(fill(matrix, effort=0), treekkt.factorize(matrix).nnz) <= 1.005 * fill(matrix, "min-degree")


def test_long_rows_are_set_aside_where_they_would_slow_minimum_degree():
    size, rng = 40_000, np.random.default_rng(0)
    lower = sp.eye_array(size, k=-1, format="lil")
    for row in range(size - 4, size):
        lower[row, rng.choice(size - 4, 1900, replace=False)] = 1
    matrix = sp.csc_array(lower + lower.T + size * sp.eye_array(size))
    factor = treekkt.factorize(matrix)
    assert list(tried(factor.report)) == ["minimum degree, long rows last"]
    assert factor.nnz <= 1.05 * fill(matrix, "min-degree")


def test_more_factorizations_buy_more_routes():
    matrix = build_kkt(generate("portfolio", [5, 5, 4])).matrix
    few, many, endless = (analyze(matrix, factorizations=count) for count in (1, 10**6, None))
    assert list(tried(few.report)) == ["minimum degree"] and "not tried: it would take" in few.report
    assert len(tried(many.report)) > 1 and "discovered copies" in tried(endless.report)
    assert endless.nnz == fill(matrix) <= 1.005 * min(tried(endless.report).values())
    with pytest.raises(InputError, match="factorizations must be positive"):
        analyze(matrix, factorizations=0)


def test_the_search_is_repeated_where_the_arithmetic_is_heavy():
    def routes_for(core):
        stages = [Stage(matrix=np.ones((1, 5))), Stage(matrix=core, ancestors={1: sp.eye_array(400, 5)})]
        kkt = build_kkt(Problem.from_stages(ScenarioTree.from_branching([12]), stages))
        return tried(analyze(kkt, factorizations=200).report)

    scattered = sp.random_array((400, 600), density=0.015, rng=np.random.default_rng(0))
    assert "a longer search on the copies" in routes_for(scattered)
    assert "a longer search on the copies" not in routes_for(sp.eye_array(400, 600) + sp.eye_array(400, 600, k=1))


def test_the_report_has_the_true_fill_and_says_what_was_taken():
    kkt = build_kkt(generate("pension", [4, 3, 3]))
    analysis = analyze(kkt)
    report, entries = analysis.report, tried(analysis.report)
    assert entries["minimum degree"] == fill(kkt, "min-degree")
    assert entries[re.search(r"Taken: (.*?)\. ", report)[1]] == analysis.nnz
    assert "Labels: compact form, 4 stages, 36 scenarios" in report and "laying out L" in report
    shares = re.findall(r"([\d.]+)%", re.search("Kernels.*", report)[0])
    assert sum(map(float, shares)) == pytest.approx(100, abs=0.2)
    assert analysis.factorize(kkt).report == report
    assert "Order: metis, as asked for" in analyze(kkt, "metis").report


def test_minimum_degree_is_left_out_where_it_loses_a_trial_on_some_copies(monkeypatch):
    monkeypatch.setattr(routes, "CONTROL", replace(routes.CONTROL, trial_from=0))
    kkt = build_kkt(generate("portfolio", [8, 8, 4, 4]), "expanded")
    analysis = analyze(kkt)
    assert "it has lost a trial" in analysis.report
    assert analysis.nnz < fill(kkt, "min-degree")


def test_a_new_route_is_one_entry_of_the_table(monkeypatch):
    def backwards(search):
        return routes.Found(treekkt.Ordering(np.arange(search.graph.size, dtype=np.int32)[::-1], "filtered"))

    added = routes.Route("backwards", backwards, lambda _: 0.0, lambda _: 1.0, lambda _: routes.Way.OPEN)
    monkeypatch.setattr(planner, "ROUTES", (*routes.ROUTES, added))
    arrow = np.eye(9) + np.eye(9)[0] + np.eye(9)[:, :1]
    assert tried(analyze(arrow).report)["backwards"] == 8


@pytest.mark.parametrize("effort", [1, 2])
def test_rewording_the_report_changes_no_order(effort, monkeypatch):
    kkt = build_kkt(network_design(10, 120, 6))
    before = [order(matrix, effort=effort).permutation for matrix in (kkt, kkt.matrix)]
    routes_run = len(tried(analyze(kkt).report))
    for number, route in enumerate(routes.ROUTES):
        monkeypatch.setitem(vars(route), "name", f"route {number}")
    assert all(map(np.array_equal, before, [order(matrix, effort=effort).permutation for matrix in (kkt, kkt.matrix)]))
    assert len(tried(analyze(kkt).report)) == routes_run > 2


@pytest.mark.parametrize("method", ["ipm", "splitting", "benders"])
def test_the_phases_add_up_to_the_time(method):
    result = treekkt.solve(generate("portfolio", [3, 3]), method)
    assert sum(result.timings.values()) == pytest.approx(result.seconds) and min(result.timings.values()) >= 0
    assert result.seconds >= result.history[-1].seconds and len(result.timings) >= 2
    assert all(phase in result.report for phase in result.timings)
    assert method != "ipm" or {"ordering", "factoring", "solving with L"} <= set(result.timings)


@pytest.mark.parametrize("choice", [{"ordering": "metis"}, {"ordering": "tree"}, {"backend": "sc"}, {"effort": 1}])
def test_presolve_stays_on_with_a_named_ordering_or_back_end(choice, monkeypatch):
    monkeypatch.setattr(presolved, "SOLVER", replace(presolved.SOLVER, presolve_size=0))
    carry = Stage(
        matrix=[[1, 0], [1, 1]], ancestors={1: [[0, -1], [0, 0]]}, row_lower=[0, 3], row_upper=[0, 9], cost=[1, 2]
    )
    first = Stage(matrix=[[1, 1]], row_lower=2, cost=[1, 1])
    problem = Problem.from_stages(ScenarioTree.from_branching([3, 3]), [first, carry, carry])
    result = treekkt.solve(problem, **choice)
    assert "presolved_indices" in result.details and "Presolve: " in result.report
    assert result.objective == pytest.approx(treekkt.solve(problem, presolve=False).objective, rel=1e-7)


@pytest.mark.parametrize("command", ["order", "solve"])
def test_explain_prints_the_report(command, capsys):
    assert main([command, "portfolio:3x3", "--explain"]) == 0
    assert "Taken: " in capsys.readouterr().out
    assert main([command, "portfolio:3x3", "--explain", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert tried(facts["report"]) and (command == "order" or "factoring" in facts["timings"])
