"""Each binary or structured format gives back what was saved."""

import io
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxctrl as jc
from jaxctrl._files.matrices import load_labels
from tests.files.savers import cell, contents, references, save, store, version_73

X = np.array([[1 / 3, 0, -2e-300], [0, 250, 7]])
STRUCTURED = ["plain.mat", "compressed.mat", "version73.mat"]
BINARY = [*STRUCTURED, "version4.mat", "plain.npz", "compressed.npz", "array.npy"]


@pytest.mark.parametrize("kind", [*BINARY, "sparse.npz", "array.mtx", "array.mtx.gz"])
def test_real_complex_integer_and_logical_arrays(tmp_path, kind):
    for values in (X, X + 1j * X[::-1], X.astype(np.int16), X.clip(0).astype(np.uint8), X > 0):
        if not (values.dtype == bool and "mtx" in kind):
            loaded = jc.load_matrix(save(tmp_path, kind, X=values))
            assert_array_equal(loaded, values * np.float64(1), strict=True)
            assert loaded.flags.writeable


@pytest.mark.parametrize("kind", [*STRUCTURED, "version4.mat", "sparse.npz", "sparse.mtx"])
def test_sparse_matrices(tmp_path, kind):
    for values in (X, 1j * X, 0 * X):
        assert_array_equal(
            jc.load_matrix(save(tmp_path, kind, X=scipy.sparse.csc_array(values))), values
        )


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_every_layout_of_save_npz(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "X.npz", scipy.sparse.coo_matrix(X).asformat(layout))
    assert_array_equal(jc.load_matrix(tmp_path / "X.npz"), X)


@pytest.mark.parametrize("kind", ["plain.mat", "array.npy"])
def test_single_precision_and_further_axes_are_kept(tmp_path, kind):
    values = np.arange(24, dtype=">f4").reshape(2, 3, 4)
    loaded = jc.load_matrix(save(tmp_path, kind, X=values))
    assert_array_equal(loaded, values.astype(np.float32), strict=True)


@pytest.mark.parametrize("kind", [*BINARY, "array.json"])
def test_nan_is_a_gap_and_infinity_is_refused(tmp_path, kind):
    path = save(tmp_path, kind, X=np.array([[1, np.nan]]))
    with pytest.raises(ValueError, match=r"nan at index \[0, 1\].*missing=0"):
        jc.load_matrix(path)
    assert_array_equal(jc.load_matrix(path, missing=5), [[1, 5]])
    with pytest.raises(ValueError, match="-inf at index"):
        jc.load_matrix(save(tmp_path, kind, X=np.array([[1, -np.inf]])), missing=5)


@pytest.mark.parametrize(
    "kind", ["plain.mat", "version73.mat", "plain.npz", "X.npy", "X.mtx.gz", "X.json"]
)
def test_the_contents_tell_the_format_where_the_name_does_not(tmp_path, kind):
    (tmp_path / "download.txt").write_bytes(contents(kind, X=X))
    assert_array_equal(jc.load_matrix(tmp_path / "download.txt"), X)


@pytest.mark.parametrize("kind", STRUCTURED)
def test_structs_and_cells_at_any_depth(tmp_path, kind):
    study = {
        "group": {"W": X, "names": cell("Précuneus", "β 2")},
        "runs": cell(2 * X, "note", 3 * X),
    }
    path = save(tmp_path, kind, study=study)
    for name, factor in (("study.group.W", 1), ("w", 1), ("study.group", 1), ("study.runs{3}", 3)):
        assert_array_equal(jc.load_matrix(path, name), factor * X)
    assert load_labels(path) == ("Précuneus", "β 2")


def test_arrays_of_structs(tmp_path):
    def fill(file):
        store(file, "runs", {})["W"] = references(file, [X, 2 * X])

    (tmp_path / "new.mat").write_bytes(version_73(fill))
    old = save(tmp_path, "plain.mat", runs=np.array([(X,), (2 * X,)], [("W", object)]))
    for path in (old, tmp_path / "new.mat"):
        assert_array_equal(jc.load_matrix(path, "runs(2).W"), 2 * X)


def test_a_matlab_object_is_refused_with_the_cure_or_passed_over(tmp_path):
    def fill(file):
        store(file, "sys", np.ones(6, "u4")).attrs["MATLAB_class"] = np.bytes_("ss")

    # An object has flags with class 17, and then its name, its kind and its class.
    words = (struct.pack("=I4s", len(word) << 16 | 1, word) for word in (b"sys", b"MCOS", b"ss"))
    parts = struct.pack("=4I", 6, 8, 17, 0) + b"".join(words)
    element, path = struct.pack("=2I", 14, len(parts)) + parts, tmp_path / "model.mat"
    for stored in (contents("plain.mat") + element, version_73(fill)):
        path.write_bytes(stored)
        for load in (jc.load_matrix, jc.load_system, lambda path: jc.load_system(path, "sys")):
            with pytest.raises(ValueError, match=r"sys in .* MATLAB ss object.*ssdata\(sys\)"):
                load(path)
    path.write_bytes(contents("plain.mat", X=X) + element)
    assert_array_equal(jc.load_matrix(path), X)


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_version_73_reads_nothing_outside_the_file(tmp_path, way):
    other, raw = save(tmp_path, "version73.mat", X=X), tmp_path / "raw"
    raw.write_bytes(X.tobytes())

    def fill(file):
        if way.endswith("link"):
            file["#other#"] = h5py.ExternalLink(other, "X")
            file["X"] = h5py.ExternalLink(other, "X") if way == "link" else h5py.SoftLink("#other#")
            return
        if way == "storage":
            file.create_dataset("X", (3, 2), float, external=[(raw, 0, X.nbytes)])
        else:
            layout = h5py.VirtualLayout((3, 2), float)
            layout[:] = h5py.VirtualSource(other, "X", (3, 2))
            file.create_virtual_dataset("X", layout)
        file["X"].attrs["MATLAB_class"] = np.bytes_("double")

    (tmp_path / "pointer.mat").write_bytes(version_73(fill))
    with pytest.raises(ValueError, match="does not follow"):
        jc.load_matrix(tmp_path / "pointer.mat")


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_symmetries(tmp_path, symmetry, sparse):
    Z = np.random.default_rng(0).integers(-2, 3, (4, 4, 2)) @ [1, 0.5j]
    mirrored = {"general": 0, "symmetric": Z.T, "skew-symmetric": -Z.T, "hermitian": Z.conj().T}
    full = Z + mirrored[symmetry]
    for values in (full,) if symmetry == "hermitian" else (full, full.real):
        stream = io.BytesIO()
        stored = scipy.sparse.coo_array(values) if sparse else values
        scipy.io.mmwrite(stream, stored, symmetry=symmetry)
        (tmp_path / "Z.mtx").write_bytes(stream.getvalue())
        assert_array_equal(jc.load_matrix(tmp_path / "Z.mtx"), values, strict=True)


MARKET = "%%MatrixMarket matrix coordinate"


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("X.mtx", f"{MARKET} pattern symmetric\n% a\n\n2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]]),
        ("X.A", f"{MARKET.upper()} REAL GENERAL\r\n1 2 2\r\n1 2 1.5D3\r\n1 2 1", [[0, 1501]]),
        ("X.mtx", f"{MARKET} real symmetric\n2 2 2\n2 1 5\n1 2 5\n", "stores both triangles"),
        ("X.mtx", f"{MARKET} real skew-symmetric\n2 2 1\n1 1 5\n", "its diagonal is not"),
        ("X.mtx", f"{MARKET} real symmetric\n2 3 1\n1 1 5\n", "is not square"),
        ("X.mtx", f"{MARKET} real general\n2 2 1\n0 1 5\n", "rows and columns from 1"),
        ("X.mtx", f"{MARKET} real general\n2 2 1\n1 1 5 6\n", "1 entries of 3 .* 1 of 4"),
        ("X.mtx", f"{MARKET} real general\n2 2 1\n1 1 1,5\n", "damaged"),
        ("X.mtx", "2 2 1\n1 1 5\n", "its first line must be"),
        ("X.json", "[[1, 2.5], [true, -3e2]]", [[1, 2.5], [1, -300]]),
        ("X.json", '{"n": 2, "about": "text", "model": {"X": ["1+2j", "3"]}}', [1 + 2j, 3]),
        ("X.json", '{"columns": ["a"], "index": ["b", "c"], "data": [[1], [2]]}', [[1], [2]]),
        ("X.json", "[[1, 2], [3]]", "rows of different lengths"),
        ("X.json", "[1, [2]]", "rows of different lengths"),
        ("X.json", '[[1, "one"]]', "'one' where a number"),
        ("X.json", "[[1, 2],\n [3, 4]", "not JSON: see line 2"),
        ("X.json", "[" * 5000 + "]" * 5000, "damaged"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_files_written_by_hand(tmp_path, name, text, expected):
    (tmp_path / name).write_bytes(text.encode())
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            jc.load_matrix(tmp_path / name)
    else:
        assert_array_equal(jc.load_matrix(tmp_path / name), expected)
