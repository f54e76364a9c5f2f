"""Matrices in the files of other tools, and what the commands do with them."""

import gzip
import io
import json
import pickle
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import SHARED, needs_shared, random_problem, seeds
from treekkt import InputError, TooLargeError, read_matrix
from treekkt.cli import main
from treekkt.formats import unpacking

DENSE = np.array([[-4.5, 0, 1e-3], [0, -2, -7], [1e-3, -7, 3]])
# The fields touch, one has a blank in its exponent, and a right-hand side follows.
HARWELL_BOEING = """\
A title                                                                 KEY
             5             1             1             2             1
RSA                        3             3             5             0
(4I1)           (5I1)           (1P,3D10.3)         (3D10.3)
F                          1
1356
13233
-4.500D+00 1.000D-03-2.000D+00
-7.000D+00 3.000D 00
 1.000D+00 1.000D+00 1.000D+00
"""


def archive(path, files):
    with tarfile.open(path, "w:gz") as tape:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tape.addfile(member, io.BytesIO(content))


def saved(write, *arguments, **keywords):
    write(stream := io.BytesIO(), *arguments, **keywords)
    return stream.getvalue()


WRITERS = {
    "matrix market": lambda matrix: saved(scipy.io.mmwrite, matrix),
    "mat": lambda matrix: saved(scipy.io.savemat, {"K": matrix, "b": np.ones(3), "n": 3}),
    "collection": lambda matrix: saved(scipy.io.savemat, {"Problem": {"A": matrix, "B": matrix}}, do_compression=True),
    "npz": lambda matrix: saved(sp.save_npz, matrix),
    "npz by rows": lambda matrix: saved(sp.save_npz, matrix.tocsr(), compressed=False),
    "dense npz": lambda matrix: saved(np.savez, K=matrix.toarray(), b=np.ones(3)),
    "npy": lambda matrix: saved(np.save, matrix.toarray()),
}


@pytest.mark.parametrize("writer", WRITERS)
@given(seed=seeds)
def test_every_format_gives_both_triangles_whatever_its_name_and_wrapping(tmp_path, writer, seed):
    matrix = treekkt.build_kkt(random_problem(seed, quadratic=True)).matrix
    content = WRITERS[writer](sp.csc_array([matrix, sp.tril(matrix), sp.triu(matrix)][seed % 3]))
    path = tmp_path / "no-ending"
    if seed % 4 == 0:
        archive(path, {"K/README": b"words", "K/K.x": content, "K/K_b.mtx": WRITERS["npz"](sp.eye_array(2))})
    else:
        path.write_bytes(gzip.compress(content) if seed % 4 == 1 else content)
    assert np.allclose(read_matrix(path).toarray(), matrix.toarray(), rtol=1e-10, atol=0)


def test_harwell_boeing(tmp_path):
    (path := tmp_path / "k").write_text(HARWELL_BOEING)
    assert np.array_equal(read_matrix(path).toarray(), DENSE)
    path.write_text(HARWELL_BOEING.replace("RSA", "PSA"))
    assert read_matrix(path).dtype == bool and np.array_equal(read_matrix(path).toarray(), DENSE != 0)
    scipy.io.hb_write(path, sp.csc_array(DENSE))
    assert np.array_equal(read_matrix(path).toarray(), DENSE)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("RSA", "RSE", "elemental"),
        ("3             3             5", "3             4             5", "square"),
        ("1356", "1536", "pointers must rise"),
        ("13233", "13234", "outside 1 to 3"),
        ("-7.000D+00", "-7,000D+00", "values, line 9: .* is not a number"),
        ("-7.000D+00", "        -7", "no decimal point"),
        ("(5I1)", "(5Q1)", "line 4: expected a format"),
        (HARWELL_BOEING[HARWELL_BOEING.index(" 3.000D 00") + 4 :], "", "cut short"),
    ],
)
def test_bad_harwell_boeing(tmp_path, old, new, words):
    (path := tmp_path / "k").write_text(HARWELL_BOEING.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_matrix(path)


def test_the_zeros_of_the_collection_are_stored(tmp_path):
    problem = {"A": sp.csc_array(DENSE), "Zeros": sp.csc_array(1.0 * (DENSE == 0))}
    scipy.io.savemat(tmp_path / "k.mat", {"Problem": problem})
    matrix = read_matrix(tmp_path / "k.mat")
    assert matrix.nnz == 9 and np.array_equal(matrix.toarray(), DENSE)


class Explosive:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "MATLAB 7.3"),
        (pickle.dumps(Explosive()), "pickle is not read"),
        (saved(np.savez, K=np.array([[Explosive()]])), "pickled objects"),
        (saved(np.savez, K=DENSE, M=DENSE), "2 matrices"),
        (saved(scipy.io.savemat, {"K": DENSE, "M": DENSE}), r"several square matrices \(K, M\)"),
        (saved(scipy.io.savemat, {"K": DENSE * 1j}), "complex"),
        (saved(scipy.io.savemat, {"K": DENSE[:2]}), "2 rows and 3 columns"),
        (saved(scipy.io.savemat, {"K": DENSE})[:-9], "cut short"),
        (saved(np.save, DENSE * np.nan), "holds nan"),
        (saved(np.savez, format="csc", shape=(1, 1), data=[1.0], indices=[7], indptr=[0, 1]), "index 7"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(tmp_path, capsys, content, words):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=f"file.*{words}"):
        read_matrix(path)
    assert main(["order", str(path)]) == 2
    assert "not a text file" not in capsys.readouterr().err


def test_an_archive_needs_one_matrix(tmp_path):
    content = WRITERS["matrix market"](sp.csc_array(DENSE))
    for files, words in (({"a": content, "b": content}, r"several matrices \(a, b\)"), ({"a": b"x"}, "no matrix")):
        archive(tmp_path / "k.tar.gz", files)
        with pytest.raises(InputError, match=words):
            read_matrix(tmp_path / "k.tar.gz")
    archive(tmp_path / "k.tar.gz", {"../outside.mtx": content})
    assert np.array_equal(read_matrix(tmp_path / "k.tar.gz").toarray(), DENSE)
    assert [path.name for path in tmp_path.iterdir()] == ["k.tar.gz"] and not (tmp_path / "../outside.mtx").exists()


def test_a_declared_size_is_refused_before_anything_is_unpacked(tmp_path, monkeypatch):
    member = tarfile.TarInfo("k.mtx")
    member.size = 5 * 10**9
    variable = zlib.compress(struct.pack("<II", 14, 2 * 10**9))
    mat = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(variable)) + variable
    huge = saved(np.savez, format="coo", shape=(10**13, 10**13), data=[1.0], row=[0], col=[0])
    for content in (gzip.compress(member.tobuf()), mat, huge):
        (tmp_path / "k").write_bytes(content)
        with pytest.raises(TooLargeError):
            read_matrix(tmp_path / "k")
    monkeypatch.setattr(unpacking, "LARGEST_UNPACKED", 10**5)
    with zipfile.ZipFile(tmp_path / "k", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("data.npy", bytes(10**6))
    with pytest.raises(TooLargeError):
        read_matrix(tmp_path / "k")


def command(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("kind", ["mixed triangles", "unsymmetric", "pattern"])
def test_the_written_matrix_has_every_entry(tmp_path, capsys, kind):
    ring = sp.coo_array(([1.0, 2, 3, 4], ([1, 1, 3, 0], [0, 2, 2, 3])), (4, 4)) + 5 * sp.eye_array(4)
    matrix = {"mixed triangles": ring, "unsymmetric": ring + 2 * ring.T, "pattern": (ring + ring.T) != 0}[kind]
    sp.save_npz(tmp_path / "k.npz", matrix)
    command(capsys, "order", tmp_path / "k.npz", "-o", tmp_path / "out")
    expected = ring + ring.T - 5 * sp.eye_array(4) if kind == "mixed triangles" else matrix
    written = read_matrix(tmp_path / "out.mtx")
    assert written.dtype == expected.dtype and np.array_equal(written.toarray(), expected.toarray())


def normal_equations(matrix):
    return [row.nnz for row in treekkt.compare(matrix, orderings=["normal", "dual-normal"], max_flops=0).rows]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("row_diagonal", [-1, 0])
def test_the_columns_are_told_from_the_rows_under_either_sign(sign, row_diagonal):
    matrix = sign * np.block([[2 * np.eye(5), np.ones((5, 1))], [np.ones((1, 5)), row_diagonal]])
    assert normal_equations(matrix) == [5, 15]
    assert normal_equations(treekkt.label_kkt(matrix, [-1], [0] * 6)) == [5, 15]
    mixed = [0, 1, 5, 2, 3, 4]
    assert normal_equations(matrix[mixed][:, mixed]) == ([None, None] if row_diagonal else [5, 15])
    matrix[0, 1] = matrix[1, 0] = 0.5
    assert normal_equations(matrix[mixed][:, mixed]) == [6, 15]
    # The Hessian says that the columns come last, and the numbering that they come first.
    assert normal_equations(matrix[::-1, ::-1]) == [None, None]


def test_an_indefinite_hessian_is_known_by_the_zero_block_after_it():
    hessian = np.diag([1.0, 1, -1, -1, 0]) + np.diag([1, 0, 1, 0], 1) + np.diag([1, 0, 1, 0], -1)
    assert normal_equations(np.block([[hessian, np.ones((5, 1))], [np.ones((1, 5)), 0]])) == [7, 15]
    assert normal_equations(hessian[:4, :4]) == [None, None]


def test_an_order_without_blocks_warns():
    with pytest.warns(treekkt.TreekktWarning, match="columns cannot be told"):
        treekkt.order(np.ones((3, 3)), "normal")


def test_compare_factors_what_is_indefinite_and_says_what_it_cannot():
    chain = sp.diags_array([2.0, 1, 2], offsets=[-1, 0, 1], shape=(18, 18)).tocsc()

    def row_of(matrix):
        return treekkt.compare(matrix, orderings=["min-degree"]).rows[0]

    assert row_of(chain).residual < 1e-10 and "indefinite" in row_of(chain).note
    pattern = chain.astype(bool)
    unfactored = {
        "no values": (pattern, treekkt.label_kkt(pattern, [-1], [0] * 18)),
        "not symmetric": (chain + sp.triu(chain),),
        "singular": (np.ones((3, 3)),),
    }
    for words, matrices in unfactored.items():
        assert all(row.nnz and row.residual is None and words in row.note for row in map(row_of, matrices))


@given(seed=seeds)
def test_a_product_in_single_precision_is_symmetric_enough(seed):
    random = np.random.default_rng(seed)
    part = random.standard_normal((8, 30)).astype("f4")
    matrix = (part * random.uniform(0.1, 10, 30).astype("f4")) @ part.T
    right = random.standard_normal(8)
    assert np.allclose(matrix @ treekkt.factorize(matrix).solve(right), right, atol=1e-4)
    matrix[0, 1] += 0.5
    with pytest.raises(InputError, match="not symmetric"):
        treekkt.factorize(matrix)


@needs_shared
def test_public_matrices():
    folder = SHARED / "matrices"
    sizes = {"bcsstk01.rsa": (48, 400), "bcsstk01.rb": (48, 400), "can_24.psa": (24, 160), "laser.mat": (3002, 9000)}
    for name, expected in sizes.items():
        matrix = read_matrix(folder / name)
        assert (matrix.shape[0], matrix.nnz) == expected and (matrix != matrix.T).nnz == 0
    assert np.allclose(*(read_matrix(folder / f"bcsstk01.{ending}").data for ending in ("rsa", "rb")), rtol=1e-11)
    for path in folder.glob("*.mtx"):
        assert (read_matrix(path) != scipy.io.mmread(path, spmatrix=False)).nnz == 0
