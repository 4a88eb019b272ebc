"""`jaxctrl energies`, as a user types it."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._cli import main
from jaxctrl._cli.drivers import Nodes, read_drivers
from jaxctrl._files.energy_tables import as_text

# The shapes of tests/networks/test_transition_energies.py, so that one compilation serves.
NODES = [f"node {letter}" for letter in "abcdefghijkl"]
ADJACENCY = np.random.default_rng(0).random((12, 12))
STATES = np.random.default_rng(1).normal(size=(4, 12))
LABELS = ["=1+1", r"$\nothing_^$", 'a, "b"', "Müller"]
COMMAND = "energies network.csv --states states.csv -T 2"


def write_table(path, rows, columns, values):
    with open(path, "w", encoding="utf-8", newline="") as stream:
        lines = ([name, *row.tolist()] for name, row in zip(rows, values, strict=True))
        csv.writer(stream).writerows([["", *columns], *lines])


def expected(adjacency=ADJACENCY, weights=1, c=1):
    A = adjacency / (c + abs(np.linalg.eigvals(adjacency)).max()) - np.eye(12)
    E, source = scipy.linalg.expm(2 * A), np.eye(12) * np.square(weights)
    W = scipy.linalg.solve_continuous_lyapunov(A, E @ source @ E.T - source)
    gaps = STATES - (STATES @ E.T)[:, None]
    return np.sum(gaps @ np.linalg.inv(W) * gaps, axis=2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("network.csv", NODES, NODES, ADJACENCY)
    write_table("states.csv", LABELS, NODES, STATES)


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        found, (out, err) = main(shlex.split(command)), capsys.readouterr()
        assert found == status, err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in command else out + err

    return run


def test_the_connectome_and_its_maps_work_as_they_are_saved(run, data):
    network = data / "luppi_control/structural_connectome_DesikanKilliany68.mat"
    states = data / "luppi_control/NeuroSynth_maps_and_terms_DesikanKilliany68.mat"
    out = run(f"energies '{network}' --states '{states}' -T 1 --out energies.csv")
    assert "88.396625" in out
    rows = list(csv.reader(Path("energies.csv").read_text().splitlines()))
    assert rows[0][1:3] == [rows[1][0], rows[2][0]] == ["action", "adaptation"]
    assert_allclose([float(rows[1][2]), float(rows[2][1])], [68.0290134, 134.3836417], atol=5e-8)


def test_labels_stay_text_in_the_table_and_the_picture(run):
    table = run(f"{COMMAND} --out table.csv --plot map.svg --json")
    assert table["labels"] == LABELS
    assert_allclose(table["energies"], expected(), rtol=1e-12)
    assert_array_equal(jc.load_matrix("table.csv"), table["energies"])
    rows = list(csv.reader(Path("table.csv").read_text("utf-8-sig").splitlines()))
    assert rows[0][1:] == [row[0] for row in rows[1:]] == ["'=1+1", f"'{LABELS[1]}", *LABELS[2:]]
    # As TeX, this label would have raised.
    assert LABELS[1] in Path("map.svg").read_text("utf-8")


def test_what_a_spreadsheet_would_run_or_convert_is_marked():
    for label in ("=A1", "+1", "-x", "@SUM(1)", " =1", "007", "1e5", "3-4", "SEPT2", "true", "＝1"):
        assert as_text(label) == f"'{label}"
    for label in ("insula", "L_1", "margin", "état 2", "a-b"):
        assert as_text(label) == label
    assert as_text("\t=1") == "' =1"
    assert as_text("a;=1\r=2") == "a;'=1 =2"


def test_options_reach_the_system_and_other_formats_hold_the_same(run):
    weights = np.linspace(0.5, 2, 12)
    np.savetxt("weights.txt", weights)
    assert "weighted" in run(f"{COMMAND} --drivers weights.txt --transpose -c 3 --out t.npz")
    assert_allclose(np.load("t.npz")["energies"], expected(ADJACENCY.T, weights, 3), rtol=1e-12)
    # States as columns, with the nodes in another order.
    write_table("states.csv", NODES[::-1], LABELS, STATES.T[::-1])
    run(f"{COMMAND} --out t.mat")
    saved = scipy.io.loadmat("t.mat", simplify_cells=True)
    assert_allclose(saved["energies"], expected(), rtol=1e-12)
    assert saved["labels"].tolist() == LABELS


def test_a_square_file_of_states_needs_its_layout(run):
    np.save("pair.npy", [[0, 1], [1, 0]])
    np.save("square.npy", [[0, 2], [0, 0]])
    command = "energies pair.npy --states square.npy -T 1 --discrete"
    assert "--states-in" in run(command, 2)
    assert_allclose(run(f"{command} --states-in columns --json")["energies"], [[0, 4], [1, 5]])


@pytest.mark.filterwarnings("always:Could not steer")
def test_pairs_that_cannot_be_steered_stop_the_command_unless_it_is_told_to_go_on(run):
    write_table("network.csv", NODES, NODES, 0 * ADJACENCY)
    write_table("states.csv", LABELS, NODES, np.eye(12)[[0, 1, 2, 11]])
    # A weight too small to matter keeps the shape of B.
    np.savetxt("weights.txt", [1] * 11 + [1e-200])
    command = f"{COMMAND} --drivers weights.txt --out table.csv"
    assert "7 of 16 pairs" in run(command, 1)
    assert not Path("table.csv").exists()
    table = run(f"{command} --partial --plot map.svg --json")
    assert (table["ok"], table["failed"], table["energies"][0][3]) == (False, 7, None)
    assert_allclose(table["energies"][0][1], 2 / np.tanh(2), rtol=1e-13)
    assert Path("table.csv").read_text("utf-8").count(",inf") == 7
    assert "could not steer" in Path("map.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "in_file", "first", "drivers"),
    [
        ("0,4, 7-9", False, None, [0, 4, 7, 8, 9]),
        ("[1 12]", False, 1, [0, 11]),
        ("node c,NODE A,5", False, None, [2, 0, 5]),
        ("0," * 10 + "1,1", False, None, dict(enumerate([0] * 10 + [1, 1]))),
        ("[" + "2 " * 11 + ".5]", False, None, dict(enumerate([2] * 11 + [0.5]))),
        ("0\n" + "2.0\n" * 12, True, None, dict.fromkeys(range(12), 2)),
        (",0\n7,0.5\n3,2.0\n", True, None, {7: 0.5, 3: 2}),
        ("3\n5\n", True, None, [3, 5]),
        ("3.0,5.0", True, 1, [2, 4]),
        ("node b\nnode a\n", True, None, [1, 0]),
        ("node b", True, None, [1]),
        ("node b,node a", True, None, [1, 0]),
        ("node b\n3\n4\n", True, None, [1, 3, 4]),
        ("2-4\n7\n", True, None, [2, 3, 4, 7]),
        ("0\n" * 10 + "1\n1\n", True, None, dict(enumerate([0] * 10 + [1, 1]))),
        (",0\n0,node d\n1,node b\n", True, None, [3, 1]),
        ("e\u0301\nnode b\n", True, None, [11, 1]),
        ("node d,2\nnode b,3\n", True, None, {3: 2, 1: 3}),
    ],
)
def test_drivers_are_read_in_every_form(text, in_file, first, drivers):
    Path("drivers.txt").write_text(text)
    found = read_drivers(
        "drivers.txt" if in_file else text, Nodes(12, [*NODES[:11], "é"], first), {}
    )
    assert found == (drivers if isinstance(drivers, dict) else dict.fromkeys(drivers, 1))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",0\n7,1\n3,2", "either may be"),
        ("0\n" + "1\n" * 12, "--header"),
        ("0\n3.0\n5.0", "--header"),
        ("node a,1\nnode b,2\nnode c,3\n6", "'node a', but not every line"),
        ("node a,1\nnode b,2\n3\n4", "'node a', but not every line"),
    ],
)
def test_drivers_that_have_two_readings_are_refused(text, cause):
    Path("drivers.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_drivers("drivers.csv", Nodes(12, NODES, None), {})


@pytest.mark.parametrize("weight", ["NaN", "", "inf", "#DIV/0!", "about 0.5", "unknown"])
@pytest.mark.parametrize("header", ["", "node,weight\n"])
def test_a_weight_that_cannot_be_read_is_not_passed_over(header, weight):
    Path("drivers.csv").write_text(f"{header}node a,{weight}\nnode c,2.5\n")
    with pytest.raises(ValueError, match="drivers.csv"):
        read_drivers("drivers.csv", Nodes(12, NODES, None), {})


def test_states_in_another_order_are_not_taken_by_position_for_one_misspelt_name(run):
    write_table("states.csv", LABELS, [*NODES[:0:-1], "node_a"], STATES[:, ::-1])
    assert "different orders" in run(COMMAND, 2)


def test_a_number_that_is_a_label_and_an_index_is_not_guessed():
    labels = ("1", "2", "1007")
    with pytest.raises(ValueError, match="--count-from"):
        read_drivers("1", Nodes(3, labels, None), {})
    assert read_drivers("1,1007", Nodes(3, labels, 1), {}) == {0: 1, 2: 1}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--drivers 12", "--count-from 1"),
        ("--drivers 5-3", "rise from 0 to 11"),
        ("--drivers 1-3,2", "'node c' more than once"),
        ("--drivers -1", "no index"),
        ("--drivers nodec", "such as 'node c'"),
        ("--drivers ''", "no node"),
        ("--drivers network.csv", "one row or column"),
        ("--node-labels states.csv", "12 nodes"),
        ("--out states.csv", "an input of this command"),
        ("--out table.xlsx", ".csv, .npz, .mat"),
        ("--discrete -T 1.5", "whole steps"),
    ],
)
def test_bad_input_gets_its_cause(run, options, cause):
    assert cause in run(f"{COMMAND} {options}", 2)
