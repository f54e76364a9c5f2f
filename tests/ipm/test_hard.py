"""Public LPs and QPs on which simple interior-point codes fail."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import treekkt
from support import HARD, needs_hard
from treekkt.public_problems.catalogue import references

LINEAR = ["netlib/greenbea", "netlib/grow22", "infeasible/gran", "infeasible/klein1", "infeasible/klein2"]
QUADRATIC = ["KSIP", "LISWET1", "LISWET7", "POWELL20", "QCAPRI", "QGROW7", "QPCBLEND"]
FILES = [f"{name}.mps.gz" for name in LINEAR] + [f"qp/{name}.mat" for name in QUADRATIC]


def read_quadratic(path):
    stored = scipy.io.loadmat(path, spmatrix=False)
    height, width = stored["A"].shape
    rows = {"row_lower": stored["l"].ravel().astype(float), "row_upper": stored["u"].ravel().astype(float)}
    costs = {"cost": stored["q"].ravel(), "offset": stored["r"].item(), "hessian": stored["P"]}
    tree, matrix = treekkt.ScenarioTree([-1]), sp.csr_array(stored["A"])
    return treekkt.Problem(tree, matrix, np.zeros(width), np.zeros(height), lower=-np.inf, **rows, **costs)


@needs_hard
@pytest.mark.parametrize("name", FILES if HARD else FILES[:1])
def test_the_verdict_is_the_published_one(name):
    expected, read = references("hard")[name], read_quadratic if "qp/" in name else treekkt.read_mps
    result = treekkt.solve(read(HARD / name))
    assert result.status == expected.get("status", "optimal")
    if "objective" in expected:
        assert result.objective == pytest.approx(expected["objective"], rel=expected["rtol"])


@needs_hard
def test_like_columns_without_rows_of_their_own_are_not_weighted_as_scenarios():
    result = treekkt.solve(treekkt.read_mps(HARD / "netlib" / "fit2d.mps.gz"))
    assert result.status == "optimal" and result.iterations < 50
