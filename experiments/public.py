"""The public problems beside the SMPS ones: the hard LPs and QPs, and the models of other tools."""

import json

import numpy as np
import scipy.io
import scipy.sparse as sp

import treekkt
from harness import ARGUMENTS, choose, load, public_folder
from treekkt.public_problems.catalogue import references


def expected(folder):
    """The reference values of a folder's files, by name."""
    path = public_folder(folder)
    return references(folder) if folder == "hard" else json.loads((path / "expected.json").read_text())


def read(folder, name):
    """As a problem of one node."""
    path = public_folder(folder) / name
    if path.suffix != ".mat":
        return treekkt.read_mps(path)
    # The last rows of A are the bounds.
    stored = scipy.io.loadmat(path, spmatrix=False)
    width, (lower, upper) = stored["P"].shape[0], (stored[side].ravel().astype(float) for side in "lu")
    lower[lower <= -1e20], upper[upper >= 1e20] = -np.inf, np.inf
    bounds = {
        "lower": lower[-width:],
        "upper": upper[-width:],
        "row_lower": lower[:-width],
        "row_upper": upper[:-width],
    }
    matrix, costs = sp.csr_array(stored["A"])[:-width], {"cost": stored["q"].ravel(), "offset": stored["r"].item()}
    labels = np.zeros(width), np.zeros(matrix.shape[0])
    return treekkt.Problem(treekkt.ScenarioTree([-1]), matrix, *labels, hessian=stored["P"], **costs, **bounds)


def problems(folder):
    """All of a folder, each with its name."""
    return ((name.split(".")[0], read(folder, name)) for name in expected(folder))


def planning():
    """The planning LPs, each with its name. Those that have a tree come with it."""
    return ((name, load(name)) for name in choose(references("planning"), ["portfolio:3x3"]))


def thinned(matrix):
    """Without one pair of entries in 500, so that no two scenarios are quite alike."""
    lower = sp.tril(matrix, -1).tocoo()
    kept = np.random.default_rng(0).random(lower.nnz) >= 1 / 500
    lower = sp.coo_array((lower.data[kept], (lower.row[kept], lower.col[kept])), matrix.shape)
    return sp.csc_array(lower + lower.T + sp.diags_array(matrix.diagonal()))


def ipopt_matrix(name):
    """The lower triangle."""
    return sp.load_npz(public_folder("ipopt") / f"{name}.npz")


def user_labels(name):
    return np.load(public_folder("foreign") / f"{name}.labels.npz")


def with_labels(problem, parent, column_node):
    """A row belongs to the deepest node among its columns."""
    tree, entries = treekkt.ScenarioTree(parent), problem.matrix.tocoo()
    by_stage, row_node = np.argsort(tree.stage[column_node[entries.col]], kind="stable"), np.zeros(problem.num_rows)
    row_node[entries.row[by_stage]] = column_node[entries.col[by_stage]]
    data = {name: getattr(problem, name) for name in ("cost", "lower", "upper", "row_lower", "row_upper", "offset")}
    return treekkt.Problem(tree, problem.matrix, column_node, row_node, **data, maximize=problem.maximize)


def cvar_portfolio(days, assets=20):
    """Heavy-tailed returns with a market factor, and the bounds given as rows. Also each column's node."""
    rng = np.random.default_rng(0)
    returns = 0.0005 + 0.008 * (
        rng.standard_t(4, (days, 1)) + rng.uniform(0.5, 2, assets) * rng.standard_t(4, (days, assets))
    )
    tail, weights = sp.eye_array(days), sp.eye_array(assets)
    blocks = [
        [np.ones((1, assets)), None, None],
        [returns, np.ones((days, 1)), tail],
        [weights, None, None],
        [None, None, tail],
    ]
    matrix = sp.block_array(blocks)
    height, width = matrix.shape
    bounds = {"lower": -np.inf, "row_lower": np.eye(1, height)[0], "row_upper": np.r_[1, np.full(height - 1, np.inf)]}
    cost = np.r_[np.zeros(assets), 1, np.full(days, 20 / days)]
    problem = treekkt.Problem(
        treekkt.ScenarioTree([-1]), matrix, np.zeros(width), np.zeros(height), cost=cost, **bounds
    )
    return problem, np.r_[np.zeros(assets + 1, int), 1 + np.arange(days)]


def has_other_tools():
    """Whether the models of other tools and Ipopt's matrices are there."""
    return all((ARGUMENTS.data / folder).is_dir() for folder in ("foreign", "ipopt"))
