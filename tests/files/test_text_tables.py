"""Text tables give the same numbers however they were saved, or a message with the cure."""

import gzip
import io
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxctrl as jc

TABLE = np.array([[-1.5, 0, 2000], [0.25, 3, -4]])
RING = np.array([[0.0, 5, 0], [0, 0, 7], [2, 0, 0]])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return jc.load_matrix(tmp_path / "table.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0,2000\n0.25,3,-4\n",
        "-1.5, 0, 2e3,\r\n\r\n.25, +3, -4.,\r\n,,,\r\n",
        "  -1.5   0 2.0D+03\r  0.25   3 −4",
        "-1.5\t0\t2000\t\n0.25\t3\t–4\t",
        "\t-1.5 0 2000\n\t0.25 3 -4",
        "-1.5,\t0,\t2000\n0.25,\t3,\t-4",
        "-1,5;0;2000\n0,25;3;-4",
        "-1,5\t0\t2000\n0,25\t3\t-4",
        "-1,5 0 2000\n0,25 3 -4",
        '"-1,5",0,2000\n"0,25",3,-4',
        '"-1.5","0","2000"\n"0.25","3","-4"',
        '-1.5,0,"2,000.00"\n0.25,3,-4',
        "-1,5;0;2.000,0\n0,25;3;-4",
        "-1,5;0;2\u202f000\n0,25;3;-4",
        "-1.5;0;2'000\n0.25;3;-4",
        "sep=;\r\n-1,5;0;2000\r\n0,25;3;-4",
        "sep=:\n-1.5:0:2000\n0.25:3:-4",
        "# start; by rows\n-1.5,0,2000  # in m, or ft\n% velocity\n0.25,3,-4",
        "Start of run 7; final\n\na,b,c\n-1.5,0,2000\n0.25,3,-4",
        "-1.5\t0  2000\n0.25\t\t3\t-4",
        "-1,5\t0\t2 000\n0,25\t3\t-4",
        "X = [\n-1.5 0 2000\n0.25 3 -4",
        "Run 7\n-1.5 0 2000\n0.25 3 -4",
        "Run 7,,,\nSubject,12,,\n,,,\n-1.5,0,2000,\n0.25,3,-4,",
        "Weights,,,\n,-1.5,0,2000\n,0.25,3,-4",
        'name,a,b,c\n"position; m",-1.5,0,2000\nvelocity,0.25,3,-4',
        "7Networks_1,7Networks_2,46\n-1.5,0,2000\n0.25,3,-4",
        "left,V1,-1.5,0,2000\nright,V1,0.25,3,-4",
        '"first\nstate",b,c\n[m],-,[1/s]\n-1.5,0,2000\n0.25,3,-4',
        '"#1",-1.5,0,2000\n"left\nside",0.25,3,-4',
        "a;b,-1.5,0,2000\nc|d;e,0.25,3,-4",
        "a,b,c\nm,m/s,kg\n-1.5,0,2000\n0.25,3,-4",
        "a,b,c,note\n-1.5,0,2000,measured\n0.25,3,-4,",
        ",0,1,2\n0,-1.5,0,2000\n1,0.25,3,-4",
        "0,1,2\n-1.5,0.0,2000.0\n0.25,3.0,-4.0",
        "Subject 12, left\n-1.5 0 2000\n0.25 3 -4",
        "Subject 12, session 2\n-1.5,0,2000\n0.25,3,-4",
        ",a,b,c\n7,-1.5,0,2000\n9,0.25,3,-4",
        "node,a,b,c\n1,-1.5,0,2000\n2,0.25,3,-4",
        "| a | b | c |\n|---|:-:|---|\n| -1.5 | 0 | 2000 |\n| 0.25 | 3 | -4 |",
        "# Created by Octave\n# name: X\n# type: matrix\n -1.5 0 2000\n 0.25 3 -4\n",
    ],
)
def test_layouts_give_the_same_numbers(read, text):
    assert_array_equal(read(text), TABLE, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(",0,1,2\n0,0,5,0\n1,0,0,7\n2,2,0,0\n", id="pandas"),
        pytest.param("0,1,2\n0,5,0\n0,0,7\n2,0,0\n", id="pandas without index"),
        pytest.param("1,2,3\n0,5,0\n0,0,7\n2,0,0\n", id="pandas from one"),
        pytest.param("0,0.0,5.0,0.0\n1,0.0,0.0,7.0\n2,2.0,0.0,0.0\n", id="pandas without header"),
        pytest.param("id,1,2,3\n1,0,5,0\n2,0,0,7\n3,2,0,0\n", id="pandas with a named index"),
        pytest.param("id,0,1,2\na,0,5,0\nb,0,0,7\nc,2,0,0\n", id="pandas with row names"),
        pytest.param("   0  1  2\n0  0  5  0\n1  0  0  7\n2  2  0  0", id="pandas printed"),
        pytest.param('"","V1","V2","V3"\n"1",0,5,0\n"2",0,0,7\n"3",2,0,0\n', id="write.csv"),
        pytest.param('"V1" "V2" "V3"\n"1" 0 5 0\n"2" 0 0 7\n"3" 2 0 0\n', id="write.table"),
        pytest.param(
            '"a" "b" "c"\n"4" 0 5 0\n"8" 0 0 7\n"9" 2 0 0\n', id="write.table of a subset"
        ),
        pytest.param('"4" "8" "9"\n"4" 0 5 0\n"8" 0 0 7\n"9" 2 0 0\n', id="write.table of numbers"),
        pytest.param("V1\tV2\tV3\n1\t0\t5\t0\n2\t0\t0\t7\n3\t2\t0\t0\n", id="write.table bare"),
        pytest.param(",V1,4,3b\nV1,0,5,0\n4,0,0,7\n3b,2,0,0", id="areas with numbers for names"),
    ],
)
def test_node_numbers_and_names_are_not_data(read, text):
    assert_array_equal(read(text), RING, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n-2,-3",
        "0,1\n-9.81,-0.1",
        "0\n1",
        "0\n0\n1",
        "1,2\n3,4\n5,6",
        "1,2,3\n4,5,6\n7,8,9\n10,11,12",
        "0,1,2\n1,0,1\n2,1,0",
        "\n".join(",".join(str(abs(i - j)) for j in range(8)) for i in range(8)),
        "1,2,3\n7,5,6",
        "0.0,1.0,2.0\n0,5,0\n0,0,7\n2,0,0",
        "0,0,1,0\n1,0,0,0",
    ],
)
def test_data_that_only_starts_like_node_numbers_is_kept(read, text):
    assert_array_equal(read(text), np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
@pytest.mark.parametrize("title", ["", "Größe\n"])
def test_encodings_give_the_same_numbers(read, encoding, title):
    assert_array_equal(read(title + "-1.5,0,2000\n0.25,3,-4", encoding), TABLE)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("name", ["table.txt", "table.dat.gz", "ascii.mat"])
def test_what_numpy_saves_comes_back_exactly(tmp_path, name, delimiter):
    real = np.random.default_rng(0).normal(size=(4, 3)) * [1e-300, 1, 1e300]
    for values in (real, real[:, :1], real[:1], real + 1j * real[::-1]):
        if not name.endswith("mat") or (delimiter.isspace() and np.isrealobj(values)):
            header = "" if name.endswith("mat") else "x, y\nin 2 parts"
            np.savetxt(tmp_path / name, values, delimiter=delimiter, header=header)
            assert_array_equal(jc.load_matrix(tmp_path / name), values, strict=True)


@pytest.mark.parametrize("shape", [(1, 3), (2, 2), (2, 3), (3, 2), (4, 5), (9, 4), (4, 9)])
@pytest.mark.parametrize("index", [True, False])
def test_floats_come_back_from_pandas_in_any_shape(read, shape, index):
    values = np.tril(np.random.default_rng(0).normal(size=shape), 1)
    frame = pytest.importorskip("pandas").DataFrame(values)
    assert_array_equal(read(frame.to_csv(index=index)), values, strict=True)


def test_complex_and_logical_entries(read):
    assert_array_equal(read("(1+2j),3 - 4i,-1e-3i,5"), [[1 + 2j, 3 - 4j, -1e-3j, 5]])
    assert_array_equal(read("1.0 + 2.0i  3.0 - 4.0i\n5 6"), [[1 + 2j, 3 - 4j], [5, 6]])
    assert_array_equal(read("1,5+2,5i;3"), [[1.5 + 2.5j, 3]])
    assert_array_equal(read("a,b\nTRUE,FALSE\nFalse,True"), np.eye(2))


FLAGS = {"header=True": "--header", "header=False": "--no-header", "missing=0": "--missing 0"}
FLAGS |= {"index=True": "--index", "index=False": "--no-index"}
FLAGS |= {"decimal=','": "--decimal comma", "decimal='.'": "--decimal point"}


@pytest.mark.parametrize(
    ("text", "cause", "readings"),
    [
        ("1,,3", "Line 1 .* an empty cell", {"missing=0": [[1, 0, 3]]}),
        ("1,2,\n3,4,5", "an empty cell", {"missing=0": [[1, 2, 0], [3, 4, 5]]}),
        ("a,b\n1,\n3,", "an empty cell", {"missing=0": [[1, 0], [3, 0]]}),
        ("name,value\na,\nb,2", "Line 2 .* an empty cell", {"missing=0": [[0], [2]]}),
        ('x\n1\n""\n3', "Line 3 .* an empty cell", {"missing=0": [[1], [0], [3]]}),
        ("NaN,2\nNA,#N/A", "Line 1 .* 'NaN'", {"missing=0": [[0, 2], [0, 0]]}),
        (",1,2\n1,,3\n2,3,", "an empty cell", {"missing=0": [[0, 1, 2], [1, 0, 3], [2, 3, 0]]}),
        (
            ",5,7\n5,1,2\n7,3,4",
            "an empty cell",
            {"header=True": [[1, 2], [3, 4]], "missing=0": [[0, 5, 7], [5, 1, 2], [7, 3, 4]]},
        ),
        ("x,1\n2,3", "'x'", {"header=True": [[2, 3]], "index=True": [[1], [3]]}),
        ("2024-01-01,5\n2024-01-02,6", "'2024-01-01'", {"index=True": [[5], [6]]}),
        (
            "0,1\n1,0\n0,0",
            "Line 1 .* counts 0, 1",
            {"header=True": [[1, 0], [0, 0]], "header=False": [[0, 1], [1, 0], [0, 0]]},
        ),
        (
            "0\n0.5\n1.5",
            "counts 0",
            {"header=True": [[0.5], [1.5]], "header=False": [[0], [0.5], [1.5]]},
        ),
        (
            "0,0,5,0\n1,0,0,7\n2,2,0,0",
            "first column .* counts 0, 1, 2",
            {"index=True": RING, "index=False": np.c_[range(3), RING]},
        ),
        (
            "V1 V2\n4 1 2\n9 3 4",
            "one name fewer",
            {"index=True": [[1, 2], [3, 4]], "index=False": [[4, 1, 2], [9, 3, 4]]},
        ),
        (
            "0,5\n1,25\n-2,75",
            "'0,5', whose comma",
            {"decimal=','": [[0.5], [1.25], [-2.75]], "decimal='.'": [[0, 5], [1, 25], [-2, 75]]},
        ),
        (
            "My title\n1 2 3\n2 5 6\n3 8 9",
            "one name fewer",
            {"index=True": [[2, 3], [5, 6], [8, 9]]},
        ),
        ("x0\n1,5\n2,25", "whose comma", {"decimal=','": [[1.5], [2.25]]}),
        ("1,5D+01\n2,25D-01\n3,0D0", "whose comma", {"decimal=','": [[15], [0.225], [3]]}),
        ("7Networks\n1,5\n2,25", "whose comma", {"decimal=','": [[1.5], [2.25]]}),
        ("1,414214\n2,5", "whose comma", {"decimal=','": [[1.414214], [2.5]]}),
        ("0,1.5,2.0\n1,0.5,3.0\n2,4.0,5.0", "counts", {"index=True": [[1.5, 2], [0.5, 3], [4, 5]]}),
        ("0,1\n0.0,1.0", "counts", {"header=True": [[0, 1]], "header=False": [[0, 1], [0, 1]]}),
        ("0,1,2,3" + "\n7,0,0,1" * 3, "counts", {"header=True": [[7, 0, 0, 1]] * 3}),
        ("0,7\n1,7\n2,7\n3,7", "counts", {"index=True": [[7]] * 4}),
        ("1,05\n2,5", "whose comma", {"decimal=','": [[1.05], [2.5]]}),
        ("x\n1,5\n2", "whose comma", {"decimal=','": [[1.5], [2]]}),
        ("1,234.5\n2,345.5", "cells or thousands", {"decimal='.'": [[1, 234.5], [2, 345.5]]}),
        ("1,234\t5", "whose comma", {"decimal=','": [[1.234, 5]], "decimal='.'": [[1234, 5]]}),
        ('"1,234",5', "whose comma", {"decimal=','": [[1.234, 5]], "decimal='.'": [[1234, 5]]}),
        ("1.234;5", "whose point", {"decimal=','": [[1234, 5]], "decimal='.'": [[1.234, 5]]}),
        ("1.234;5,5", "'5,5', whose comma", {"decimal=','": [[1234, 5.5]]}),
    ],
)
def test_an_ambiguity_names_the_options_that_settle_it(read, text, cause, readings):
    for option, expected in readings.items():
        with pytest.raises(
            ValueError, match=f"{cause}.*{re.escape(f'{option} ({FLAGS[option]})')}"
        ):
            read(text)
        assert_array_equal(read(text, **eval(f"dict({option})")), expected)


def test_options_overrule_what_a_table_looks_like(read):
    assert read("0,1,2\n0,5,0\n0,0,7\n2,0,0", header=False).shape == (4, 3)
    assert_array_equal(read("0.1,0.2\n3,4", header=True), [[3, 4]])
    assert_array_equal(read("a,b\n3,4", header=True), [[3, 4]])
    assert_array_equal(read(",a\n3,4", index=False), [[3, 4]])
    assert_array_equal(read("1,5\n2,5", decimal=","), [[1.5], [2.5]])
    assert_array_equal(read("1,,3", missing=np.nan), [[1, np.nan, 3]])
    for option in ({"header": 0}, {"decimal": "comma"}, {"missing": "0"}, {"name": 1}):
        with pytest.raises(ValueError, match="must be"):
            read("1", **option)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n\n4,5", "Line 3 .* 2 value.* line 1 has 3"),
        ("a,1\nb,2,3\nc,4,5", "Line 1 .* 2 value"),
        ("(1.5)\n2", r"'\(1.5\)'"),
        ("#DIV/0!,1\n2,3", "Line 1 .* '#DIV/0!'"),
        ("1.O\n2\n3", "Line 1 .* '1.O'"),
        ("1.5kg\n2\n3", "'1.5kg'"),
        ("x0\nabout 0.5\n2\n3", "Line 2|line 2"),
        ("a,1\nb,2\nTotal,3", "Line 3 .* totals"),
        ("12%\n2", "'12%'"),
        ("-Inf\n2\n3", "Line 1 .* '-Inf'.* finite"),
        ("1e999,2", "'1e999'.* finite"),
        ("1\n2\ntotal", "Line 3 .* 'total'"),
        ("1;2\n3;4\nSource: Census, 2020", "Line 3 .* start any note with #"),
        ("1_0\n2", "'1_0'"),
        ("1 234;\n5 678;", "'1 234'"),
        ("1.5;2,5", "same decimal mark"),
        ("a,b\nc,d", "no table of numbers"),
        ("These are some words.\nAnd more.", "no table of numbers"),
        ("\n \n", "no table of numbers"),
        ("", "is empty"),
        ("1,2,3\0\0\0\0", "not a text table"),
        ("# name: A\n# type: matrix\n 1 2\n# name: B\n# type: matrix\n 3 4", "Octave.*-v7"),
    ],
)
def test_faulty_tables_are_refused_whatever_stands_for_a_gap(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, missing=0)


def test_the_limit_on_text_holds_before_and_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxctrl._files.text.encoding.MOST_TEXT_BYTES", 10**5)
    for name, pack in (("table.csv", bytes), ("table.csv.gz", gzip.compress)):
        (tmp_path / name).write_bytes(pack(b"7,7,7,7,7\n" * 10**4))
        assert jc.load_matrix(tmp_path / name).shape == (10**4, 5)
        (tmp_path / name).write_bytes(pack(b"7,7,7,7,7\n" * 10**4 + b"\n"))
        with pytest.raises(ValueError, match="over the limit"):
            jc.load_matrix(tmp_path / name)
