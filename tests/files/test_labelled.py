"""Networks, states and labels."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxctrl._files.matrices import load_labels, load_network, load_states
from tests.files.savers import cell, save

W = np.array([[0.0, 5, 0], [0, 0, 7], [2, 0, 0]])
STATES = np.array([[0.5, 1.5, 2.5], [3.5, 4.5, 5.5]])
NODES, NAMES = ("V1", "left MT", "4"), ("rest", "task")


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        ",V1,left MT,4\nV1,0,5,0\nleft MT,0,0,7\n4,2,0,0",
        "V1,left MT,4\n0,5,0\n0,0,7\n2,0,0",
        "V1,0,5,0\nleft MT,0,0,7\n4,2,0,0",
    ],
)
def test_a_network_has_the_names_of_either_margin(write, text):
    values, *labels = load_network(write(text))
    assert_array_equal(values, W)
    assert labels == [NODES, NODES]


def test_being_square_settles_a_row_or_column_that_counts(write):
    assert_array_equal(load_network(write("0,1\n0,3\n4,0")).values, [[0, 3], [4, 0]])
    assert_array_equal(load_network(write("0,0,5,0\n1,0,0,7\n2,2,0,0")).values, W)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5,6,7\n0,5,0\n0,0,7\n2,0,0", r"shape \(4, 3\).*header=True"),
        ("0,1,2\n0.0,5.0,0.0\n0.0,0.0,7.0", "counts 0, 1, 2"),
        (",a,b\nb,0,1\na,2,0", "different orders"),
        ("source,target,weight\n0,1,5\n1,2,7\n2,0,2", "list of edges"),
    ],
)
def test_what_is_no_network_is_refused(write, text, cause):
    with pytest.raises(ValueError, match=cause):
        load_network(write(text))


@pytest.mark.parametrize("kind", ["plain.mat", "version73.mat", "study.json", "plain.npz"])
def test_shape_picks_the_variable_and_length_its_names(tmp_path, kind):
    strings = np.array if kind.endswith("npz") else lambda names: cell(*names)
    lists = {"regions": strings(NODES), "terms": strings(NAMES), "note": "text"}
    network = load_network(save(tmp_path, kind, n=3, maps=STATES, W=W, **lists))
    assert_array_equal(network.values, W)
    assert network.row_labels == NODES
    for stored in (STATES, STATES.T):
        values, *labels = load_states(
            save(tmp_path, kind, X=stored, y=np.ones(5), **lists), nodes=3
        )
        assert_array_equal(values, STATES)
        assert labels == [NAMES, NODES]


def test_rival_lists_name_nothing_and_rival_arrays_are_refused(tmp_path):
    path = save(tmp_path, "plain.mat", X=STATES, W=W, a=np.array(NAMES), b=cell("x", "y"))
    with pytest.raises(ValueError, match=r"several arrays with a side of 3: X \(2×3\), W"):
        load_states(path, nodes=3)
    with pytest.raises(ValueError, match=r"no arrays with a side of 9, only X \(2×3\)"):
        load_states(path, nodes=9)
    assert load_states(path, "x", nodes=3).row_labels is None
    with pytest.raises(ValueError, match="several lists of strings: a .* name='a'"):
        load_labels(path)
    assert load_labels(path, "A") == NAMES


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("rest,0.5,1.5,2.5\ntask,3.5,4.5,5.5", NAMES),
        ("rest,task\n0.5,3.5\n1.5,4.5\n2.5,5.5", NAMES),
        (",rest,task\n0,0.5,3.5\n1,1.5,4.5\n2,2.5,5.5", NAMES),
        ("0,1\n0.5,3.5\n1.5,4.5\n2.5,5.5", ("0", "1")),
    ],
)
def test_states_in_text_come_back_as_rows(write, text, names):
    values, row_labels, _ = load_states(write(text), nodes=3)
    assert_array_equal(values, STATES)
    assert row_labels == names


def test_square_states_need_a_layout_which_must_fit(tmp_path):
    path = save(tmp_path, "states.npy", X=W)
    with pytest.raises(ValueError, match="--states-in rows or --states-in columns"):
        load_states(path, nodes=3)
    assert_array_equal(load_states(path, nodes=3, layout="rows").values, W)
    assert_array_equal(load_states(path, nodes=3, layout="columns").values, W.T)
    with pytest.raises(ValueError, match="its columns must be states of 3"):
        load_states(save(tmp_path, "states.npy", X=STATES), nodes=3, layout="columns")
    assert_array_equal(load_states(save(tmp_path, "one.npy", X=W[0]), nodes=3).values, W[:1])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("V1,left MT,4\n", {}),
        ('V1 "left MT" 4', {}),
        ("# atlas\nV1\nleft MT\n\n4\n", {}),
        ("name\nV1\nleft MT\n4\n", {"count": 3}),
        ("1\tV1\n2\tleft MT\n3\t4\n", {"count": 3}),
        ("Atlas\nid;name\n1;V1\n2;left MT\n3;4\n", {}),
        ("side,Name\nleft,V1\nleft,left MT\nright,4\n", {"name": "name"}),
    ],
)
def test_labels_in_text(write, text, options):
    assert load_labels(write(text), **options) == NODES
