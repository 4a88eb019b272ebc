"""Single arrays, from text as people save it and from binary files."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxctrl._files.formats import read_array

TABLE = np.array([[-1.5, 0, 2000], [0.25, 3, -4]])


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "state.csv"
    path.write_bytes(text.encode(encoding))
    return read_array(path, "x0")


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0,2000\n0.25,3,-4\n",
        "-1.5, 0, 2e3,\r\n\r\n.25, +3, -4.,\r\n,,,\r\n",
        "  -1.5   0 2.0D+03\r  0.25   3 −4",
        "-1.5\t0\t2000\n0.25\t3\t-4",
        "-1,5;0;2000\n0,25;3;-4",
        "-1,5\t0\t2000\n0,25\t3\t-4",
        '"-1.5","0","2000"\n"0.25","3","-4"',
        "# start; by rows\n-1.5,0,2000\n% velocity\n0.25,3,-4",
        "Start of run 7; final\n\na,b,c\n-1.5,0,2000\n0.25,3,-4",
        'name,a,b,c\n"position; m",-1.5,0,2000\nvelocity,0.25,3,-4',
        "a,b,c,note\n-1.5,0,2000,measured\n0.25,3,-4,guessed",
        ",0,1,2\n0,-1.5,0,2000\n1,0.25,3,-4",
        ",a,b,c\n0,-1.5,0,2000\n1,0.25,3,-4",
        ",-1.5,0,2000\n,0.25,3,-4",
    ],
)
def test_layouts_give_the_same_numbers(tmp_path, text):
    assert_array_equal(read(tmp_path, text), TABLE, strict=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("title", ["", "Größe\n"])
def test_encodings_give_the_same_numbers(tmp_path, encoding, title):
    assert_array_equal(read(tmp_path, title + "-1.5,0,2000\n0.25,3,-4", encoding), TABLE)


def test_complex_numbers_are_read_as_numpy_and_matlab_write_them(tmp_path):
    assert_array_equal(read(tmp_path, "(1+2j),3 - 4i,-1e-3i,5"), [[1 + 2j, 3 - 4j, -1e-3j, 5]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,,3", "Line 1 .* an empty cell"),
        ("1,2,3\n\n4,5", "Line 3 .* 2 value.* line 1 has 3"),
        ("1,2\n3", "'1,2', whose comma"),
        ("(1.5)\n2", r"'\(1.5\)'"),
        ("–1.5\n2", "Line 1 .* '–1.5'"),
        ("#DIV/0!,1\n2,3", "Line 1 .* '#DIV/0!'"),
        ("name,value\na,\nb,2", "line 2 has 0"),
        ("1.O\n2\n3", "Line 1 .* '1.O'"),
        ("nan\n2\n3", "Line 1 .* 'nan'"),
        ("1\n2\ntotal", "Line 3 .* 'total'"),
        ("1_0\n2", "'1_0'"),
        ("1,234\t5", "'1,234', whose comma"),
        ("1.234;5,5", "'5,5', whose comma"),
        ('"1,234",5', "'1,234'"),
        ("a,b\nc,d", "no table of numbers"),
        ("\n \n", "no table of numbers"),
        ("", "is empty"),
        ("1\0002", "not a text table"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)


def test_a_binary_file_gives_its_only_array_or_the_one_named(tmp_path):
    np.save(tmp_path / "state.npy", TABLE)
    scipy.io.savemat(tmp_path / "state.MAT", {"start": TABLE, "note": "text"}, appendmat=False)
    np.savez(tmp_path / "states.npz", x1=-TABLE, x0=TABLE)
    for name in ("state.npy", "state.MAT", "states.npz"):
        assert_array_equal(read_array(tmp_path / name, "x0"), TABLE)
    with pytest.raises(ValueError, match="one named B, but holds x1, x0"):
        read_array(tmp_path / "states.npz", "B")
