import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given

import treekkt
from support import random_problem, seeds
from treekkt import InputError, read_matrix
from treekkt.formats.matrices.permutation import CONVENTIONS, read_permutation, write_integers

MATRIX = "%%MatrixMarket matrix coordinate real symmetric\n3 3 5\n1 1 -1.5\n2 1 2\n3 1 1e1\n2 2 1\n3 3 1\n"
# Version 1, as released: this text must stay readable.
LABELS = "# treekkt labels version 1\nindex,node,parent,kind,name\n0,0,-1,column,x\n1,1,0,row,r\n2,2,0,row,r\n"


def read(folder, matrix=MATRIX, labels=LABELS, encoding="utf-8"):
    (folder / "k.mtx").write_bytes(matrix.encode(encoding))
    (folder / "k.csv").write_bytes(labels.encode(encoding))
    return treekkt.read_kkt(folder / "k.mtx", folder / "k.csv")


@pytest.mark.parametrize("form", ["compact", "expanded"])
@given(seed=seeds)
def test_round_trip(tmp_path, form, seed):
    kkt = treekkt.build_kkt(random_problem(seed, quadratic=True), form)
    treekkt.write_kkt(kkt, tmp_path / "k.mtx", tmp_path / "k.csv")
    back = treekkt.read_kkt(tmp_path / "k.mtx", tmp_path / "k.csv")
    for matrix in (back.matrix, scipy.io.mmread(tmp_path / "k.mtx", spmatrix=False)):
        assert np.allclose(matrix.toarray(), kkt.matrix.toarray(), rtol=1e-13)
    for name in ("node", "kind", "scenario"):
        assert np.array_equal(getattr(back.structure, name), getattr(kkt.structure, name))
    assert np.array_equal(back.structure.tree.parent, kkt.structure.tree.parent)


@pytest.mark.parametrize(
    "labels",
    [
        LABELS,
        LABELS.replace(",", ";").replace("\n", ";;\r\n") + ";;;\r\n",
        LABELS.replace(",", "\t").upper(),
        'My labels\n\n"Node", "Parent"\n"0.0", ""\n"1.0", "0.0"\n"2.0", "0.0"\n',
        "node parent\ntoday none\nup today\ndown today\n",
        "parent,index,node\n0,3,2\n-1,1,0\n0,2,1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_label_files_as_people_save_them(tmp_path, labels, encoding):
    kkt = read(tmp_path, MATRIX.replace("1e1", "1.0D+1").replace("\n", " \r\n\r\n"), labels, encoding)
    assert kkt.structure.node.tolist() == [0, 1, 2] and kkt.structure.tree.parent.tolist() == [-1, 0, 0]
    assert kkt.matrix.toarray().tolist() == [[-1.5, 2, 10], [2, 1, 0], [10, 0, 1]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version 1", "version 2", "needs a newer treekkt"),
        ("2,2,0,row,r\n", "", "2 labels, but the matrix has 3"),
        ("2,2,0", "1,2,0", "line 5: index 1"),
        ("2,2,0", "2,1,2", "line 5: node 1 has another parent"),
        ("2,2,0", "2,2,9", "parent 9 of node 2 has no row"),
        ("2,2,0", "2,2,-1", r"contradict the tree: entry \(2, 0\)"),
        ("2,2,0", "2,1.000,0", "thousands separator"),
        ("node,", "knot,", "no header"),
    ],
)
def test_bad_labels(tmp_path, old, new, words):
    with pytest.raises(InputError, match=f"k.csv.*{words}"):
        read(tmp_path, labels=LABELS.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("-1.5", "-1,5", "line 3: '-1,5' is not a number"),
        ("3 3 1\n", "", "5 entries are announced, but 4 follow"),
        ("3 3 1\n", "4 3 1\n", "ine 7"),
        ("3 3 1\n", "1 2 2\n", "given twice"),
        ("3 3 5", "3 4 5", "square"),
        ("real", "complex", "real symmetric matrix is needed"),
        ("%%MatrixMarket", "", "header"),
    ],
)
def test_bad_matrices(tmp_path, old, new, words):
    (tmp_path / "k.mtx").write_text(MATRIX.replace(old, new))
    with pytest.raises(InputError, match=f"k.mtx.*{words}"):
        read_matrix(tmp_path / "k.mtx")


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_permutation_conventions(tmp_path, convention):
    expected = {"matlab": [3, 1, 2], "pardiso": [3, 1, 2], "mumps": [2, 3, 1], "metis": [1, 2, 0]}.get(
        convention, [2, 0, 1]
    )
    converted = treekkt.convert_permutation([2, 0, 1], convention)
    assert converted.tolist() == expected
    write_integers(converted, tmp_path / "p")
    assert read_permutation(tmp_path / "p", 3, convention).tolist() == [2, 0, 1]


def test_a_permutation_with_the_wrong_base_is_refused(tmp_path):
    (tmp_path / "p").write_text("3, 1, 2")
    with pytest.raises(InputError, match="start at 1"):
        read_permutation(tmp_path / "p", 3)


@pytest.mark.parametrize(("symmetry", "values"), [("symmetric", "+1.5 2 -3"), ("general", "+1.5 2 2 -3")])
def test_an_array_is_read_whole_or_not_at_all(tmp_path, symmetry, values):
    path, lines = tmp_path / "k.mtx", [f"%%MatrixMarket matrix array real {symmetry}", "2 2", *values.split()]
    path.write_text("\n".join(lines))
    assert read_matrix(path).toarray().tolist() == [[1.5, 2], [2, -3]]
    path.write_text("\n".join(lines[:-1]))
    with pytest.raises(InputError, match=r"line 2: . entries are announced, but . follow"):
        read_matrix(path)


def test_a_plus_sign(tmp_path):
    (tmp_path / "k.mtx").write_text(MATRIX.replace("-1.5", "+1.5"))
    assert read_matrix(tmp_path / "k.mtx")[0, 0] == 1.5


@pytest.mark.parametrize(
    "text",
    [
        "%MatrixMarket matrix coordinate double general and a remark\n2 2 2\n1 1 2\n2 1 3\n",
        "%%MatrixMarket MATRIX Coordinate Unsigned-Integer Hermitian\n2 2 2\n1 1 2\n2 1 3\n",
        "%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 2 0\n2 1 3 0.0\n",
        "%%MatrixMarket matrix array real hermitian\n2 2\n1\n2\n3\n",
        "%%MatrixMarket matrix array integer skew-symmetric\n3 3\n1\n2\n3\n",
        "%%MatrixMarket matrix coordinate real skew-symmetric\n2 2 1\n2 1 3\n",
    ],
)
def test_a_banner_means_what_it_means_to_scipy(tmp_path, text):
    (path := tmp_path / "matrix.mtx").write_text(text)
    expected = sp.coo_array(scipy.io.mmread(path, spmatrix=False)).toarray()
    if "general" in text:  # This file holds one triangle.
        expected += np.tril(expected, -1).T
    assert np.array_equal(read_matrix(path).toarray(), expected)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_a_repeated_entry_is_summed_with_a_warning(tmp_path, symmetry):
    (path := tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate real {symmetry}\n2 2 2\n2 1 1\n2 1 4")
    with pytest.warns(
        treekkt.TreekktWarning, match=r"line 4: entry \(2, 1\) is given twice, first on line 3; .*summed"
    ):
        assert read_matrix(path).toarray().tolist() == [[0, 5], [5, 0]]


def test_two_triangles_in_a_symmetric_file_are_not_summed(tmp_path):
    (path := tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1")
    with pytest.raises(InputError, match=r"line 4: .* is given twice, first on line 3; .*one triangle"):
        read_matrix(path)
