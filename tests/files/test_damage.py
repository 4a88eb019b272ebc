"""Files that are missing or damaged give the right numbers or one sentence."""

import io
import os
import pickle
import struct
import zlib

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxctrl as jc
from jaxctrl._cli.drivers import Nodes, read_drivers
from jaxctrl._files.matrices import load_labels, load_network
from tests.files import damage
from tests.files.damage import load_or_refusal
from tests.files.savers import cell, contents

A, B, E = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.5], [1.0]]), np.diag([2.0, 4.0])
MODELS = ["plain.npz", "compressed.npz", "version4.mat", "plain.mat", "compressed.mat"]
MODELS += ["version73.mat", "model.json"]
MATRICES = ["A.npy", "sparse.npz", "A.mtx", "A.mtx.gz", "A.csv.gz"]
CHECKSUMMED = ("compressed.mat", ".npz", ".gz")


def first(kind):
    return scipy.sparse.csc_array(A) if ".mat" in kind or ".mtx" in kind else A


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
    for length in set(range(1, len(whole), 1 + len(whole) // 70)) - valid:
        assert "cut off" in load_or_refusal(tmp_path / kind, whole[:length]), length


@pytest.mark.parametrize("kind", MATRICES)
def test_every_cut_of_a_matrix_is_refused(tmp_path, kind):
    whole = contents(kind, A=first(kind))
    for length in range(2, len(whole.removesuffix(b"\n")), 1 + len(whole) // 100):
        assert isinstance(load_or_refusal(tmp_path / kind, whole[:length], jc.load_matrix), str)


@pytest.mark.parametrize("kind", [*MODELS, *MATRICES, "model.json.gz", "A.json"])
def test_damage_gives_a_sentence_or_where_checksummed_the_same_numbers(tmp_path, kind):
    load = jc.load_matrix if kind in [*MATRICES, "A.json"] else jc.load_system
    refusals, count = 0, 32 if "73" in kind else 96
    whole = contents(kind, A=first(kind), **({"B": B, "E": E} if load is jc.load_system else {}))
    for _, place, altered in damage.damaged(whole, count):
        result = load_or_refusal(tmp_path / kind, altered, load)
        refusals += isinstance(result, str)
        if isinstance(result, str) or not kind.endswith(CHECKSUMMED):
            continue
        if load is jc.load_matrix:
            assert_array_equal(result, A)
        elif altered != whole[:place]:  # Cuts have their own test.
            assert_array_equal(result.coefficients, [-A, E])
            assert_array_equal(result.B, B)
    assert refusals > count / 2


@pytest.mark.parametrize("kind", ["A.npy", "version4.mat", "plain.mat", "version73.mat", "A.mtx"])
def test_without_a_checksum_only_the_number_that_was_hit_can_be_wrong(tmp_path, kind):
    values = np.random.default_rng(0).normal(size=(3, 3))
    whole, kinds = contents(kind, A=values), damage.OF_LENGTH + damage.OF_BYTES
    # The numbers are at the end, where damage is least likely to break the structure.
    for how, place, altered in damage.damaged(whole, 48, kinds, places=range(len(whole))[-90:]):
        found = load_or_refusal(tmp_path / kind, altered, jc.load_matrix)
        if not isinstance(found, str):
            may_hit_one = how in damage.OF_BYTES or kind == "A.mtx"
            assert found.shape == values.shape
            assert np.sum(found != values) <= may_hit_one, (how, place)


def test_damaged_labels_and_weights_are_right_on_every_other_line(tmp_path):
    names = ["insula", "précuneus", "left V1", "pons", "cuneus"]
    weights = dict(enumerate([0.5, 1.25, 2.75, 0.125, 3.5]))
    table = "".join(f"{names[node]},{weight}\n" for node, weight in weights.items())

    def labels(path):
        return set(load_labels(path, count=5))

    def drivers(path):
        return set(read_drivers(str(path), Nodes(5, names, None), {}).items())

    for load, text, right in (labels, "\n".join(names), names), (drivers, table, weights.items()):
        assert load_or_refusal(tmp_path / "list.csv", text.encode(), load) == set(right)
        for *_, altered in damage.damaged(text.encode(), 120, damage.OF_BYTES):
            found = load_or_refusal(tmp_path / "list.csv", altered, load)
            # A changed line break joins two lines.
            assert isinstance(found, str) or len(found & set(right)) >= 3, altered


def test_a_folder_does_not_do_without_a_matrix_whose_file_is_damaged(tmp_path):
    np.save(tmp_path / "A.npy", A)
    for kind in ("E.npz", "E.csv.gz"):
        for *_, altered in damage.damaged(contents(kind, E=E), 32):
            found = load_or_refusal(tmp_path / kind, altered, lambda _: jc.load_system(tmp_path))
            assert isinstance(found, str) or np.array_equal(found.coefficients, [-A, E])
        (tmp_path / kind).unlink()


@pytest.mark.parametrize("kind", ["plain.mat", "compressed.mat"])
def test_damaged_structs_and_cells(tmp_path, kind):
    whole = contents(kind, study={"W": first(kind), "names": cell("left", "right"), "n": 2})
    for *_, altered in damage.damaged(whole, 96):
        result = load_or_refusal(tmp_path / kind, altered, load_network)
        if not isinstance(result, str) and kind.endswith(CHECKSUMMED):
            assert_array_equal(result.values, A)
            assert result.row_labels == ("left", "right")


@pytest.mark.parametrize("kind", ["version4.mat", "plain.mat"])
def test_a_zeroed_end_is_not_a_model_without_its_last_matrix(tmp_path, kind):
    whole, start = contents(kind, A=A, E=E), len(contents(kind, A=A))
    for place in range(start, whole.index(b"E", start) + 1):
        assert "damaged" in load_or_refusal(tmp_path / kind, damage.zeroed_end(whole, place, None))


def test_a_changed_name_or_shape_does_not_hide_a_large_matrix(tmp_path):
    large, start = (
        np.random.default_rng(0).normal(size=(40, 40)),
        contents("plain.mat", A=np.eye(40)),
    )
    element = contents("plain.mat", E=large)[128:]
    # Packed without compression, so that the name can be found.
    packed = zlib.compress(element, 0).replace(b"E\0\0\0", b"F\0\0\0", 1)
    for name, stored in [
        ("m.mat", start + struct.pack("=2I", 15, len(packed)) + packed),
        ("m.mat", start + element.replace(struct.pack("=2i", 40, 40), struct.pack("=2i", 0, 40))),
        ("m.npz", b"( 0, 40)".join(contents("m.npz", A=large, E=large).rsplit(b"(40, 40)", 1))),
    ]:
        assert "damaged" in load_or_refusal(tmp_path / name, stored)


def test_a_changed_type_of_number_in_version_73_is_refused(tmp_path):
    # The places and widths of a double's exponent and fraction, and the exponent's bias.
    double, other = (struct.pack("<4BI", 52, 11, 0, 52, bias) for bias in (1023, 1022))
    stored = contents("version73.mat", A=A).replace(double, other)
    assert "damaged" in load_or_refusal(tmp_path / "m.mat", stored)


@pytest.mark.parametrize("form", ["%.18e", "%.4f", "%.1E", "%.16g"])
@pytest.mark.parametrize("banner", ["", "%%MatrixMarket matrix array real general\n5 1"])
def test_a_cut_in_the_last_number_shows_beside_numbers_that_a_program_wrote(tmp_path, form, banner):
    values, stream = 10 / np.array([[3], [7], [11], [13], [17]]), io.BytesIO()
    np.savetxt(stream, values, form, header=banner, comments="")
    whole = stream.getvalue().rstrip()
    found = load_or_refusal(tmp_path / "x.txt", whole, jc.load_matrix)
    assert_array_equal(found, [[float(form % value)] for value in values.flat])
    start = whole.rindex(b"\n") + 2
    for length in range(start, start + 8 if "g" in form else len(whole)):
        assert isinstance(load_or_refusal(tmp_path / "x.txt", whole[:length], jc.load_matrix), str)


@pytest.mark.parametrize("seed", range(6))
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
