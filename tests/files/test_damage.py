"""Files that are missing, damaged, oversized or unsafe give the right numbers or one sentence."""

import os
import pickle
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxctrl as jc
from jaxctrl._files.matrices import load_network
from tests.files.savers import cell, contents, save, store, version_73

A, B, E = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.5], [1.0]]), np.diag([2.0, 4.0])
MODELS = ["plain.npz", "compressed.npz", "version4.mat", "plain.mat", "compressed.mat"]
MODELS += ["version73.mat", "model.json"]
MATRICES = ["A.npy", "sparse.npz", "A.mtx", "A.mtx.gz", "A.csv.gz"]
CHECKSUMMED = ("compressed.mat", ".npz", ".gz")


def first(kind):
    return scipy.sparse.csc_array(A) if ".mat" in kind or ".mtx" in kind else A


def load_or_refusal(path, stored, load=jc.load_system):
    path.write_bytes(stored)
    try:
        return load(path)
    except ValueError as error:
        message = str(error)
    assert message.endswith(".")
    assert "\n" not in message
    return message


def alterations(whole, count):
    random = np.random.default_rng(0)
    # Most of an HDF5 file is padding.
    places = np.flatnonzero(np.convolve(np.frombuffer(whole, "u1") > 0, np.ones(8), "same"))
    for _ in range(count):
        altered = bytearray(whole)
        for place in random.choice(places, random.integers(1, 3)):
            altered[place] = random.integers(256)
        yield altered


def test_missing_empty_and_foreign_files_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"Cannot read .*absent\.mat: no such file"):
        jc.load_system(tmp_path / "absent.mat")
    with pytest.raises(ValueError, match="holds no variables"):
        jc.load_system(tmp_path)
    with pytest.raises(OSError, match="a device"):
        jc.load_matrix(os.devnull)
    for name, stored, cause in [
        ("m.npz", b"", "is empty"),
        ("m.mat", b"Not found" * 20, "not a .mat file"),
        ("m.mat", b"<!DOCTYPE html>", "a web page"),
        ("m.mat", b"version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
        ("m.mat.gz", contents("plain.mat.gz", A=A), "gunzip"),
        ("m.xlsx", b"PK\3\4", "save the table as CSV"),
        ("m.h5", contents("version73.mat", A=A)[512:], "HDF5 but not a MAT file"),
        ("m.npy", pickle.dumps(A), "a pickle"),
    ]:
        assert cause in load_or_refusal(tmp_path / name, stored)


@pytest.mark.parametrize("kind", MODELS)
def test_every_cut_of_a_model_is_refused(tmp_path, kind):
    # The unrelated variable is never read, yet a cut in it must not pass for a model without E.
    variables = {"A": first(kind), "B": B, "unrelated": np.arange(9.0), "E": E}
    whole = contents(kind, **variables)
    # A MAT file before 7.3 that is cut between two variables is a valid file, and nothing can tell.
    items, is_open_ended = list(variables.items()), kind.endswith("mat") and "73" not in kind
    valid = {len(contents(kind, **dict(items[:k]))) for k in range(4) if is_open_ended}
    for length in set(range(1, len(whole), 1 + len(whole) // 400)) - valid:
        assert "cut off" in load_or_refusal(tmp_path / kind, whole[:length]), length


@pytest.mark.parametrize("kind", MATRICES)
def test_every_cut_of_a_matrix_is_refused(tmp_path, kind):
    whole = contents(kind, A=first(kind))
    for length in range(2, len(whole.removesuffix(b"\n")), 1 + len(whole) // 300):
        assert isinstance(load_or_refusal(tmp_path / kind, whole[:length], jc.load_matrix), str)


@pytest.mark.parametrize("kind", [*MODELS, *MATRICES])
def test_altered_bytes_give_a_sentence_or_where_checksummed_the_same_numbers(tmp_path, kind):
    load = jc.load_system if kind in MODELS else jc.load_matrix
    refusals, count = 0, 60 if "73" in kind else 200
    for altered in alterations(contents(kind, A=first(kind), B=B, E=E), count):
        result = load_or_refusal(tmp_path / kind, altered, load)
        refusals += isinstance(result, str)
        if isinstance(result, str) or not kind.endswith(CHECKSUMMED):
            continue
        if kind in MODELS:
            assert_array_equal(result.coefficients, [-A, E])
            assert_array_equal(result.B, B)
        else:
            assert_array_equal(result, A)
    assert refusals > count / 5


@pytest.mark.parametrize("kind", ["plain.mat", "compressed.mat"])
def test_altered_structs_and_cells(tmp_path, kind):
    whole = contents(kind, study={"W": first(kind), "names": cell("left", "right"), "n": 2})
    for altered in alterations(whole, 200):
        result = load_or_refusal(tmp_path / kind, altered, load_network)
        if not isinstance(result, str) and kind.endswith(CHECKSUMMED):
            assert_array_equal(result.values, A)
            assert result.row_labels == ("left", "right")


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_table_is_the_same_network_or_refused(tmp_path, seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(4, 4)).round(3)
    separator, decimal = [(",", "."), (";", ","), ("\t", "."), (" ", ".")][seed % 4]
    rows = [[f"{value:.4f}".replace(".", decimal) for value in row] for row in values]
    if seed % 3 == 1:
        rows = [list("0123"), *rows]
    if seed % 3 == 2:
        rows = [["area", *"pqrs"], *([name, *row] for name, row in zip("pqrs", rows, strict=True))]
    whole = "".join(separator.join(row) + "\n" for row in rows)
    # Text has no checksum: a lost or changed digit, sign or point leaves another valid number.
    damaged = [whole[:length] for length in range(whole.index("\n") + 9, len(whole) - 8, 3)]
    for place in random.integers(len(whole), size=60):
        mark = random.choice(list("x?/\0\n" + separator))
        damaged.append(whole[:place] + mark + whole[place:])
    lines = whole.splitlines(keepends=True)
    damaged += ["".join(lines[:k] + lines[k + 1 :]) for k in range(len(lines))]
    assert_array_equal(load_or_refusal(tmp_path / "W.txt", whole.encode(), load_network)[0], values)
    for text in damaged:
        result = load_or_refusal(tmp_path / "W.txt", text.encode(), load_network)
        if not isinstance(result, str):
            assert_array_equal(result.values, values, err_msg=text)


@pytest.mark.parametrize(
    "kind", ["version4.mat", "compressed.mat", "version73.mat", "sparse.npz", "A.mtx", "A.mtx.gz"]
)
@pytest.mark.parametrize("states", [10_001, 10**6])
def test_a_small_sparse_file_cannot_declare_a_huge_matrix(tmp_path, kind, states):
    huge = scipy.sparse.coo_array(([1.0], ([0], [1])), shape=(states, states))
    places = [save(tmp_path, kind, A=huge)]
    (tmp_path / "folder").mkdir()
    places[0] = places[0].rename(tmp_path / "folder" / f"A.{kind.partition('.')[2]}")
    if kind in ("compressed.mat", "version73.mat"):
        places.append(save(tmp_path, kind, sys={"A": huge}))
    assert places[0].stat().st_size < 10**5
    tracemalloc.start()
    try:
        for load, path in [
            (jc.load_system, tmp_path / "folder"),
            *((jc.load_matrix, p) for p in places),
        ]:
            with pytest.raises(
                ValueError, match=rf"\({states}, {states}\), over the limit of 100,0"
            ):
                load(path)
        assert tracemalloc.get_traced_memory()[1] < 2 * 10**7
    finally:
        tracemalloc.stop()
    if kind.endswith("mat"):
        assert_array_equal(jc.load_system(save(tmp_path, kind, A=A, unrelated=huge)).A, A)


def test_a_header_cannot_declare_a_huge_dense_matrix(tmp_path):
    def fill(file):
        file.create_dataset("A", (10**6, 10**6), float, chunks=(9, 9))
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")

    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive, archive.open("A.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    for name, stored in [
        ("m.npz", (tmp_path / "m.npz").read_bytes()),
        ("m.mat", version_73(fill)),
        ("m.mtx", b"%%MatrixMarket matrix array real general\n1000000 1000000\n1\n"),
    ]:
        assert "over the limit" in load_or_refusal(tmp_path / name, stored, jc.load_matrix)


def test_a_struct_that_holds_itself_is_refused(tmp_path):
    def fill(file):
        loop = store(file, "loop", {})
        loop["again"] = loop

    assert "damaged" in load_or_refusal(tmp_path / "m.mat", version_73(fill))


def test_a_ring_of_free_blocks_in_version_73_is_refused(tmp_path):
    stored = bytearray(contents("version73.mat", A=A))
    block, address = struct.unpack_from("<2Q", stored, stored.index(b"HEAP") + 16)
    struct.pack_into("<Q", stored, 512 + address + block, block)
    assert "damaged" in load_or_refusal(tmp_path / "m.mat", stored)


def test_nothing_is_unpickled(tmp_path):
    class Folder:
        def __reduce__(self):
            return (tmp_path / "unpickled").mkdir, ()

    for kind in ("plain.npz", "A.npy"):
        with pytest.raises(ValueError, match="never unpickled"):
            jc.load_matrix(save(tmp_path, kind, A=np.array([Folder()])))
    path = save(tmp_path, "plain.npz", A=A, unrelated=np.array([Folder()]))
    assert_array_equal(jc.load_system(path).A, A)
    assert not (tmp_path / "unpickled").exists()
