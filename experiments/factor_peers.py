"""The factorization codes behind one interface. Each is given the matrix in its own format, made beforehand."""

import ctypes
import os
import re
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import treekkt


def warm_up():
    """Loads our kernels, as importing does for a peer."""
    for form in ("compact", "expanded"):
        kkt = treekkt.build_kkt(treekkt.generate("portfolio", [6, 6, 6]), form)
        for matrix in (kkt, kkt.matrix):
            treekkt.factorize(matrix).solve(np.ones((kkt.matrix.shape[0], 8)))


def require_solved(matrix, code, b):
    x = code.solve(b)
    error = np.abs(matrix @ x - b).max() / (abs(matrix).sum(axis=0).max() * np.abs(x).max() + np.abs(b).max())
    assert error < 1e-9, f"{type(code).__name__} has the backward error {error}"


class Ours:
    def __init__(self, kkt, threads):
        """`kkt` may be a plain matrix."""
        self.kkt, self.matrix, self.threads = kkt, getattr(kkt, "matrix", kkt), threads

    def analyse(self):
        self.factor = treekkt.factorize(self.kkt, threads=self.threads)

    def refactor(self):
        self.factor.refactor(self.matrix)

    def solve(self, b):
        return self.factor.solve(b, refine=0)


class Qdldl:
    def __init__(self, matrix):
        import qdldl

        self.make, self.upper = qdldl.Solver, sp.csc_matrix(sp.triu(matrix))

    def analyse(self):
        self.solver = self.make(self.upper, upper=True)

    def refactor(self):
        self.solver.update(self.upper, upper=True)

    def solve(self, b):
        return self.solver.solve(b)


class Cholmod:
    """Its LDL', which is simplicial."""

    def __init__(self, matrix, method):
        self.method, self.lower = method, sp.csc_matrix(sp.tril(matrix))

    def analyse(self):
        from sksparse import cholmod

        self.factor = cholmod.analyze(self.lower, mode="simplicial", ordering_method=self.method)

    def refactor(self):
        self.factor.cholesky_inplace(self.lower)

    def solve(self, b):
        return self.factor(b)


class Pardiso:
    """Symmetric indefinite, with METIS and no refinement. Unless it is `careful`, it has its quickest settings: 1x1
    pivots, and no scaling or matching.
    """

    def __init__(self, matrix, careful=False):
        import pypardiso

        self.solver, self.upper = pypardiso.PyPardisoSolver(mtype=-2), sp.csr_matrix(sp.triu(matrix))
        self.none = np.zeros(self.upper.shape[0])
        # It raises pivots below a share of the largest entry, which may be 1e30, so without scaling that share is tiny.
        pivoting = {10: 13, 11: 1, 13: 1, 21: 1} if careful else {10: 60, 21: 0}
        for number, value in ({1: 1, 2: 2, 8: 0} | pivoting).items():
            self.solver.set_iparm(number, value)

    def _phase(self, phase, b):
        self.solver.set_phase(phase)
        return self.solver._call_pardiso(self.upper, b)

    def analyse(self):
        self._phase(11, self.none)

    def refactor(self):
        self._phase(22, self.none)

    def solve(self, b):
        return self._phase(33, b)

    def __del__(self):
        self.solver.free_memory(everything=True)


class Mumps:
    """The MUMPS that comes with CasADi: symmetric, with METIS. Only if it is `careful` does it pivot and scale."""

    def __init__(self, matrix, careful=False):
        import importlib.util

        folder = Path(importlib.util.find_spec("casadi").origin).parent
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the BLAS that it brings along.
        self.library = ctypes.CDLL(str(folder / "libcoinmumps.so"))
        self.state = _mumps_structure(next(folder.rglob("dmumps_c.h")))(sym=2, par=1, comm_fortran=-987654)
        self._job(-1)
        pivoting = {14: 1000} if careful else {6: 0, 8: 0, 12: 1}
        for number, value in ({1: -1, 2: -1, 3: -1, 4: 0, 7: 5} | pivoting).items():
            self.state.icntl[number - 1] = value
        lower = sp.coo_array(sp.tril(matrix))
        self.arrays = lower.row.astype(np.int32) + 1, lower.col.astype(np.int32) + 1, lower.data
        self.state.cntl[0], self.state.n, self.state.nnz = 1e-6 * careful, lower.shape[0], lower.nnz
        self.state.irn, self.state.jcn, self.state.a = (array.ctypes.data for array in self.arrays)

    def _job(self, job):
        self.state.job = job
        self.library.dmumps_c(ctypes.byref(self.state))
        assert self.state.infog[0] >= 0, f"MUMPS reports the error {self.state.infog[0]}"

    def analyse(self):
        self._job(1)

    def refactor(self):
        self._job(2)

    def solve(self, b):
        x = b.copy()
        self.state.rhs = x.ctypes.data
        self._job(3)
        return x

    def __del__(self):
        self._job(-2)


PEERS = {
    "QDLDL": Qdldl,
    "CHOLMOD AMD": partial(Cholmod, method="amd"),
    "CHOLMOD METIS": partial(Cholmod, method="metis"),
    "PARDISO": Pardiso,
    "MUMPS": Mumps,
}


def _mumps_structure(header):
    """From its header, as the fields change with the version."""
    text = re.sub(r"/\*.*?\*/|^#.*?$", "", header.read_text(), flags=re.DOTALL | re.MULTILINE)
    body, fields = text[text.index("typedef struct {") :].partition("{")[2].partition("}")[0], []
    known = {"MUMPS_INT": ctypes.c_int32, "MUMPS_INT8": ctypes.c_int64, "char": ctypes.c_char}
    for kind, members in re.findall(r"(\w+)\s+([^;]+);", body):
        for star, name, length in re.findall(r"(\*?)\s*(\w+)(?:\[(.*?)\])?", members):
            item = ctypes.c_void_p if star else known.get(kind, ctypes.c_double)
            # Only texts near the end have a length that is no plain number; room to spare does no harm there.
            fields.append((name, item * (int(length) if length.isdecimal() else 4096) if length else item))
    return type("MumpsState", (ctypes.Structure,), {"_fields_": fields})
