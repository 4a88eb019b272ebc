"""Files that are missing, damaged, oversized or unsafe give one sentence."""

import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxctrl as jc

A, B, E = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.5], [1.0]]), np.diag([2.0, 4.0])
KINDS = ["plain.npz", "compressed.npz", "version4.mat", "plain.mat", "compressed.mat"]


def contents(kind, **variables):
    stream, compressed = io.BytesIO(), kind.startswith("compressed")
    if kind.endswith("npz"):
        (np.savez_compressed if compressed else np.savez)(stream, **variables)
    else:
        version = "4" if kind.startswith("version4") else "5"
        scipy.io.savemat(stream, variables, format=version, do_compression=compressed)
    return stream.getvalue()


def model(kind):
    return {"A": A if kind.endswith("npz") else scipy.sparse.csc_array(A), "B": B, "E": E}


def load_or_refusal(path, stored):
    path.write_bytes(stored)
    try:
        return jc.load_system(path)
    except ValueError as error:
        message = str(error)
    assert message.endswith(".")
    assert "\n" not in message
    return message


def test_missing_empty_and_misnamed_files_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"Cannot read .*absent\.mat: no such file"):
        jc.load_system(tmp_path / "absent.mat")
    with pytest.raises(IsADirectoryError, match="folder"):
        jc.load_system(tmp_path)
    assert "is empty" in load_or_refusal(tmp_path / "m.npz", b"")
    assert "not a .mat file" in load_or_refusal(tmp_path / "m.mat", b"<html>Not found</html>" * 9)
    assert "not a .npz file" in load_or_refusal(tmp_path / "m.npz", contents("plain.mat", A=A))
    assert "use .mat or .npz" in load_or_refusal(tmp_path / "m.xlsx", b"PK")


def test_version_7_3_is_named(tmp_path):
    header = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    assert "option -v7" in load_or_refusal(tmp_path / "m.mat", header.ljust(1024, b"\0"))


@pytest.mark.parametrize("kind", KINDS)
def test_every_cut_is_refused(tmp_path, kind):
    # The unrelated variable is never read, yet a cut in it must not pass for a model without E.
    variables = {"A": model(kind)["A"], "B": B, "unrelated": np.arange(9.0), "E": E}
    whole = contents(kind, **variables)
    # A MAT file cut between two variables is a valid file, and nothing can tell.
    items = list(variables.items())
    valid = {len(contents(kind, **dict(items[:k]))) for k in range(4) if kind.endswith("mat")}
    for length in set(range(1, len(whole))) - valid:
        assert "cut off" in load_or_refusal(tmp_path / kind, whole[:length]), length


@pytest.mark.parametrize("kind", KINDS)
def test_altered_bytes_give_a_sentence_or_where_checksummed_the_same_model(tmp_path, kind):
    whole, random = contents(kind, **model(kind)), np.random.default_rng(0)
    refusals = 0
    for _ in range(500):
        altered = bytearray(whole)
        for place in random.integers(len(whole), size=random.integers(1, 3)):
            altered[place] = random.integers(256)
        result = load_or_refusal(tmp_path / kind, altered)
        refusals += isinstance(result, str)
        if not isinstance(result, str) and kind not in ("version4.mat", "plain.mat"):
            assert_array_equal(result.coefficients, [-A, E])
            assert_array_equal(result.B, B)
    assert refusals > 100


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_small_file_cannot_declare_a_huge_matrix(tmp_path, version):
    huge = scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(10_001, 10_001))
    path = tmp_path / "m.mat"
    scipy.io.savemat(path, {"A": huge}, format=version, do_compression=True)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"\(10001, 10001\), over the limit of 100,000,000"):
            jc.load_system(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    scipy.io.savemat(path, {"A": A, "unrelated": huge}, format=version)
    assert_array_equal(jc.load_system(path).A, A)


def test_an_archive_cannot_declare_a_huge_matrix(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive, archive.open("A.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="over the limit"):
        jc.load_system(tmp_path / "m.npz")


def test_nothing_is_unpickled(tmp_path):
    class Folder:
        def __reduce__(self):
            return (tmp_path / "unpickled").mkdir, ()

    np.savez(tmp_path / "m.npz", A=np.array([Folder()]))
    with pytest.raises(ValueError, match="not a plain array of numbers"):
        jc.load_system(tmp_path / "m.npz")
    np.savez(tmp_path / "m.npz", A=A, unrelated=np.array([Folder()]))
    assert_array_equal(jc.load_system(tmp_path / "m.npz").A, A)
    assert not (tmp_path / "unpickled").exists()


def test_a_matlab_object_beside_the_matrices_is_passed_over(tmp_path):
    # An object has flags with class 17, and then its name where an array has its shape.
    parts = struct.pack("=4I", 6, 8, 17, 0) + struct.pack("=I4s", 3 << 16 | 1, b"sys")
    element, header = struct.pack("=2I", 14, len(parts)) + parts, contents("plain.mat")
    assert "it holds sys" in load_or_refusal(tmp_path / "m.mat", header + element)
    system = load_or_refusal(tmp_path / "m.mat", contents("plain.mat", A=A) + element)
    assert_array_equal(system.A, A)
