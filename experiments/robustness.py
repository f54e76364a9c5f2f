"""The verdicts of the interior-point method on hard problems, and what labels do to its iterations."""

import numpy as np
import scipy.sparse as sp

import public
import treekkt
from harness import QUICK, choose, load, main, quote, table
from treekkt.public_problems import catalogue

SETS = {"netlib": "Netlib", "infeasible": "Infeasible LPs", "qp": "Maros-Meszaros"}


def _outcome(result, reference):
    if result.status not in ("optimal", "infeasible", "unbounded"):
        return "unsolved"
    if result.status != reference.get("status", "optimal"):
        return "wrong"
    objective = reference.get("objective")
    is_close = objective is None or abs(result.objective - objective) <= reference["rtol"] * max(abs(objective), 1e-3)
    return "right" if is_close else "wrong"


def _in_other_units(problem, rng):
    column, row = (10 ** rng.uniform(-3, 3, size) for size in (problem.num_columns, problem.num_rows))
    problem.matrix = sp.csr_array(sp.diags_array(row) @ problem.matrix @ sp.diags_array(column))
    problem.hessian = sp.csr_array(sp.diags_array(column) @ problem.hessian @ sp.diags_array(column))
    problem.cost, problem.lower, problem.upper = problem.cost * column, problem.lower / column, problem.upper / column
    problem.row_lower, problem.row_upper = problem.row_lower * row, problem.row_upper * row
    return problem


def hard():
    rows, rng, failures = [], np.random.default_rng(0), []
    references = {"netlib/quick": {}} if QUICK else public.expected("hard")
    for units in ("as given", "rescaled"):
        for folder, title in SETS.items():
            outcomes, iterations = [], []
            for name in (name for name in references if name.startswith(folder)):
                problem = load("portfolio:3x3") if QUICK else public.read("hard", name)
                result = treekkt.solve(problem if units == "as given" else _in_other_units(problem, rng))
                outcomes.append(_outcome(result, references[name]))
                iterations.append(result.iterations)
                if outcomes[-1] != "right":
                    failures.append(f"{name.split('/')[1].split('.')[0]} ({units}: `{result.status}`)")
            if outcomes:
                counts = (outcomes.count(kind) for kind in ("right", "unsolved", "wrong"))
                rows.append(
                    [f"{title}, {units}", len(outcomes), *counts, f"{np.median(iterations):.0f}", max(iterations)]
                )
    header = ["set", "problems", "right", "unsolved", "wrong", "median iterations", "most"]
    table("hard", header, rows, f"Not right: {', '.join(failures)}." if failures else "")
    problems, right, wrong = (sum(row[column] for row in rows if "as given" in row[0]) for column in (1, 2, 4))
    quote("hard", f"{right} of {problems} right, {wrong} wrong")


def labels():
    days = choose(8000, 50)
    problem, node = public.cvar_portfolio(days)
    cases = {f"CVaR portfolio, {days:,} days": (problem, np.r_[-1, np.zeros(days)], node)}
    for name in choose(["farmer", "aircond"] * public.has_other_tools(), []):
        given = public.user_labels(name)
        cases[name] = public.read("foreign", f"{name}.mps.gz"), given["parent"], given["column_node"]
    rows = []
    for name, (problem, parent, node) in cases.items():
        plain, labelled = treekkt.solve(problem), treekkt.solve(public.with_labels(problem, parent, node))
        assert plain.status == labelled.status == "optimal"
        rows.append([name, plain.iterations, labelled.iterations, f"{labelled.iterations / plain.iterations:.2f}"])
    references = {} if QUICK else catalogue.references("smps")
    results = {name: treekkt.solve(load(name)) for name in references}
    right = sum(_outcome(result, references[name]) == "right" for name, result in results.items())
    total = sum(result.iterations for result in results.values())
    footer = f"Of {len(results)} public SMPS problems, {right} are solved to their reference, in {total} iterations."
    table("labels-iterations", ["model", "iterations as one node", "with labels", "ratio"], rows, footer)


if __name__ == "__main__":
    main(hard, labels)
