"""Variables are found by name in any letter case, in structs and in folders."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxctrl as jc
from jaxctrl._files.names import split_name
from tests.files.savers import contents, save

A, B, C = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.0], [1.0]]), np.array([[1.0, 0.5]])


def assert_model(system, A=A, B=B, C=C):
    assert isinstance(system, jc.LinearSystem)
    for loaded, saved in ((system.A, A), (system.B, B), (system.C, C)):
        assert_array_equal(loaded, saved)


def test_a_name_is_split_off_unless_the_colon_is_part_of_the_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("12:30.mat", "m"):
        Path(name).touch()
    for text, path, name in [
        ("model.mat:sys.A", "model.mat", "sys.A"),
        ("12:30.mat", "12:30.mat", None),
        ("12:30.mat:A", "12:30.mat", "A"),
        ("m:A", "m", "A"),
        ("C:model.mat", "C:model.mat", None),
        (r"C:\data\model.mat", r"C:\data\model.mat", None),
        ("C:/data/model.mat:A", "C:/data/model.mat", "A"),
        ("run:1/model.mat", "run:1/model.mat", None),
    ]:
        assert split_name(text) == (Path(path), name)


def test_an_exact_name_wins_and_a_clash_is_refused(tmp_path):
    path = save(tmp_path, "plain.mat", SC=A, sc=2 * A, Fc=3 * A, left={"W": A}, right={"W": B})
    for name, expected in (("SC", A), ("sc", 2 * A), ("FC", 3 * A), ("RIGHT.w", B)):
        assert_array_equal(jc.load_matrix(path, name), expected)
    assert_array_equal(jc.load_matrix(f"{path}:sc"), 2 * A)
    for name, cause in [
        ("Sc", "may mean any of SC, sc"),
        ("W", "may mean any of left.W, right.W"),
        ("X", "no variable X; it holds SC, sc, Fc, left.W"),
        (None, r"several arrays .* SC \(2×2\).* name='SC' \(plain.mat:SC\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jc.load_matrix(path, name)


def test_a_name_that_is_there_twice_or_has_no_use_is_refused(tmp_path):
    (tmp_path / "twice.json").write_text('{"A": [[1]], "A": [[2]]}')
    with pytest.raises(ValueError, match="holds A twice"):
        jc.load_system(tmp_path / "twice.json")
    with pytest.raises(ValueError, match="one array without a name"):
        jc.load_matrix(save(tmp_path, "A.npy", A=A), "B")


def test_text_and_lone_numbers_are_no_rivals_to_a_matrix(tmp_path):
    path = save(tmp_path, "plain.mat", n=2, note="text", unset=np.zeros((0, 0)), W=A)
    assert_array_equal(jc.load_matrix(path), A)


@pytest.mark.parametrize("kind", ["compressed.mat", "version73.mat", "model.json"])
def test_a_model_in_small_letters_or_inside_a_struct(tmp_path, kind):
    assert_model(jc.load_system(save(tmp_path, kind, a=A, b=B, c=C, d=0)))
    assert_model(jc.load_system(save(tmp_path, kind, A=A, b=B, c=C, a=2 * A)))
    assert_model(jc.load_system(save(tmp_path, kind, k=4, run={"sys": {"A": A, "B": B, "C": C}})))
    with pytest.raises(ValueError, match="sampling time sys.Ts = 0.1"):
        jc.load_system(save(tmp_path, kind, sys={"A": A, "B": B, "Ts": 0.1}))


def test_one_of_several_models_is_picked_by_its_struct(tmp_path):
    full, reduced = {"A": A, "B": B, "C": C}, {"A": -1, "B": 2, "C": 3, "Ts": 0}
    path = save(tmp_path, "plain.mat", full=full, other=full | {"A": 2 * A}, reduced=reduced)
    with pytest.raises(ValueError, match=r"several models: full, other, reduced; .*name='full'"):
        jc.load_system(path)
    assert_model(jc.load_system(path, "FULL"))
    assert_model(jc.load_system(f"{path}:reduced"), -1, 2, 3)
    assert_model(jc.load_system(path, A="other.A"), 2 * A)
    assert_model(jc.load_system(path, "full", A="other.A"), 2 * A)
    with pytest.raises(ValueError, match=r"one array, not a struct.*--use A=full.A"):
        jc.load_system(path, "full.A")


def test_the_constants_of_a_script_are_not_taken_for_matrices(tmp_path):
    constants = {"m": 1, "k": 2, "c": 3, "d": 4, "e": np.ones(2)}
    system = jc.load_system(save(tmp_path, "plain.mat", A=A, B=B, **constants))
    assert_model(system, C=None)
    # A mass beside K is part of the equation, so it cannot be passed over.
    with pytest.raises(ValueError, match="M must have shape"):
        jc.load_system(save(tmp_path, "plain.mat", K=A, B=B, m=3))


@pytest.mark.parametrize(
    "names",
    [
        ("A.csv", "B.csv", "C.csv"),
        ("a.TXT", "b.npy", "c.json"),
        ("model.A", "model.B", "model.c"),
        ("iss_v1.2_A.mtx.gz", "iss_v1.2_B.mtx", "C.mat"),
        ("A_matrix.dat", "Bmat.tsv", "C"),
    ],
)
def test_a_folder_with_one_file_a_matrix(tmp_path, names):
    for name, matrix in zip(names, (A, B, C), strict=True):
        kind = name if name.endswith(("npy", "json", "mat", "gz")) else "X.csv"
        kind = "X.mtx" if name.startswith("model") or name.endswith("mtx") else kind
        stored = scipy.sparse.coo_array(matrix) if "mtx" in kind else matrix
        (tmp_path / name).write_bytes(contents(kind, X=stored))
    for stray in (
        "README.txt",
        "model.m",
        "main.c",
        "._E.csv",
        "~$E.xlsx",
        "E.png",
        "model.B.names",
    ):
        (tmp_path / stray).write_text("Nothing to see")
    (tmp_path / "E").mkdir()
    assert_model(jc.load_system(tmp_path))
    assert_array_equal(jc.load_matrix(tmp_path, "b"), B)


def test_rival_files_in_a_folder_are_refused_until_one_is_named(tmp_path):
    for name, matrix in {"A.csv": A, "A.npy": 2 * A, "B.csv": B, "C.csv": C}.items():
        save(tmp_path, name, X=matrix)
    with pytest.raises(ValueError, match="A may mean any of A.csv, A.npy"):
        jc.load_system(tmp_path)
    assert_model(jc.load_system(tmp_path, A="A.npy"), 2 * A)
    (tmp_path / "E.xlsx").write_bytes(b"PK\3\4")
    with pytest.raises(ValueError, match="E.xlsx is a spreadsheet"):
        jc.load_system(tmp_path, A="A.npy")
    assert_model(jc.load_system(tmp_path, A="A.csv", E=None))


def test_a_folder_of_several_models(tmp_path):
    for name, matrix in {"old_A": 2 * A, "new_A": A, "new_B": B, "new_C": C}.items():
        save(tmp_path, f"{name}.csv", X=matrix)
    with pytest.raises(ValueError, match="several models: new, old"):
        jc.load_system(tmp_path)
    assert_model(jc.load_system(tmp_path, "new"))


def test_a_file_with_another_prefix_is_neither_taken_nor_passed_over(tmp_path):
    for name, matrix in {"stiffness_K": A, "mass_M": 2 * A, "B": B}.items():
        save(tmp_path, f"{name}.csv", X=matrix)
    with pytest.raises(ValueError, match="pass M='mass_M.csv' .* or M=None"):
        jc.load_system(tmp_path)
    system = jc.load_system(tmp_path, "stiffness", M="mass_M.csv")
    assert_array_equal(system.M, 2 * A)
    assert_array_equal(system.B, B)
    assert jc.load_system(tmp_path, M=None).M is None


def test_the_shape_of_a_matrix_settles_a_row_that_counts(tmp_path):
    (tmp_path / "A.csv").write_text("0,1,2\n-1,0,0\n0,-2,0\n0,0,-3\n")
    (tmp_path / "B.csv").write_text("0,1\n1,0\n0,0\n")
    (tmp_path / "C.csv").write_text("0,1,2\n4,4,4\n")
    with pytest.raises(ValueError, match="C.csv counts 0, 1, 2.*header=True"):
        jc.load_system(tmp_path)
    system = jc.load_system(tmp_path, header=True)
    assert_model(system, np.diag([-1, -2, -3]), [[0, 1], [1, 0], [0, 0]], [[4, 4, 4]])
