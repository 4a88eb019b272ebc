"""Files that are oversized or would run code are refused before they can do harm."""

import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxctrl as jc
from tests.files.damage import load_or_refusal
from tests.files.savers import contents, save, store, version_73

A = np.array([[0.0, 1.0], [-2.0, -3.0]])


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
