"""Systems from adjacency matrices and graphs."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from nctpy.utils import matrix_normalization
from numpy.testing import assert_allclose, assert_array_equal

from jaxctrl.networks import system

DIRECTED = np.array([[0, 0, 3, 0], [2, 0, 0, 0], [0, 1, 0, 0], [0, 5, 0, 1.0]])
EYE = np.eye(4)


def named(kind=nx.DiGraph, names="abcd"):
    graph = kind()
    graph.add_nodes_from(names)
    for sink, source in np.argwhere(DIRECTED):
        graph.add_edge(names[source], names[sink], weight=DIRECTED[sink, source])
    return graph


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("c", [0, 1, 2.5])
def test_every_form_of_a_network_is_normalised_as_in_nctpy(time, c):
    expected = matrix_normalization(DIRECTED, time, c)
    forms = DIRECTED.tolist(), DIRECTED.astype(np.uint8), scipy.sparse.coo_array(DIRECTED), named()
    for form in forms:
        network = system(form, discrete=time == "discrete", c=c)
        assert_allclose(network.A, expected, atol=1e-15)
        assert_array_equal(network.B, EYE)
        assert network.discrete == (time == "discrete")


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("weight", ["weight", "length", None])
def test_a_graph_is_the_transpose_of_its_networkx_matrix(kind, weight):
    graph = named(kind)
    graph.add_edge("a", "b", length=7)
    expected = matrix_normalization(nx.to_numpy_array(graph, weight=weight).T, "continuous")
    assert_allclose(system(graph, weight=weight).A, expected, atol=1e-15)


@pytest.mark.parametrize(
    ("drivers", "B"),
    [
        ([2, 0], EYE[:, [2, 0]]),
        (np.array([[2], [0]], np.uint8), EYE[:, [2, 0]]),
        (3, EYE[:, [3]]),
        (range(0, 4, 2), EYE[:, [0, 2]]),
        ({2, 0}, EYE[:, [0, 2]]),
        ([3, 2, 1, 0], EYE[:, ::-1]),
        ([True, False, True, False], EYE[:, [0, 2]]),
        ([1, 0, 1, 0], EYE[:, [0, 2]]),
        ([1, 1, 1, 1], EYE),
        ([3.0, 2, 1, 0], np.diag([3, 2, 1, 0])),
        (np.diag([0, 1, 0, 1]), np.diag([0, 1, 0, 1])),
        ({3: 2, 1: 0.5}, EYE[:, [3, 1]] * [2, 0.5]),
    ],
)
def test_the_type_of_the_drivers_tells_their_meaning(drivers, B):
    assert_array_equal(system(DIRECTED, drivers).B, B)
    assert_array_equal(system(named(), drivers).B, B)


def test_a_graph_s_nodes_can_be_named():
    grid = [(0, 0), (0, 1), (1, 0), (1, 1)]
    for names, drivers, columns in [
        ("abcd", ["c", "a"], [2, 0]),
        ("abcd", np.array(["c", "a"]), [2, 0]),
        ("abcd", "d", [3]),
        ("abcd", nx.Graph(["db"]).nodes, [1, 3]),
        ("abcd", {"b": 1}, [1]),
        (grid, (1, 0), [2]),
        (grid, [(1, 0), (0, 1)], [2, 1]),
        ([3, 0, 1, 2], [0, 3], [1, 0]),
        ([10, 20, 30, 40], np.array([40]), [3]),
    ]:
        assert_array_equal(system(named(names=names), drivers).B, EYE[:, columns])


def test_the_labels_of_pandas_name_the_nodes():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(DIRECTED, list("abcd"), list("abcd"))
    weights = pd.Series([2, 3, 1, 4], list("bcad"))
    assert_array_equal(system(frame, weights).B, np.diag([1, 2, 3, 4]))
    assert_array_equal(system(frame, weights[:2]).B, EYE[:, 1:3] * [2, 3])
    for drivers in weights > 2, ["c", "d"], [2, 3]:
        assert_array_equal(system(frame, drivers).B, EYE[:, 2:])
    with pytest.raises(ValueError, match="different orders"):
        system(frame[::-1])


@pytest.mark.parametrize(
    ("adjacency", "options", "cause"),
    [
        (DIRECTED, {"drivers": [0, 4]}, "count from 0 to 3"),
        (DIRECTED, {"drivers": [-1]}, "count from 0 to 3"),
        (DIRECTED, {"drivers": [2, 1, 1, 3]}, "node 1 2 times.*weights as floats"),
        (DIRECTED, {"drivers": [0.0, 2.0]}, "indices as integers"),
        (DIRECTED, {"drivers": [True, False]}, "mask, one for each of the 4"),
        (DIRECTED, {"drivers": []}, "no node"),
        (DIRECTED, {"drivers": [0, 0, 0, 0]}, "no node"),
        (DIRECTED, {"drivers": DIRECTED}, "pass the diagonal"),
        (DIRECTED, {"drivers": ["a"]}, "have no names"),
        (DIRECTED, {"drivers": [1, np.nan, 1, 1]}, "finite"),
        (DIRECTED, {"c": [1, 2]}, "one real number"),
        (DIRECTED, {"discrete": "continuous"}, "True or False"),
        (DIRECTED[:3], {}, "square"),
        (np.zeros((2, 2)), {"c": 0}, "raise c"),
        (np.zeros((2, 2)), {"drivers": [1, 0]}, "both nodes or a mask"),
        (scipy.sparse.coo_array((10**6, 10**6)), {}, "over the limit"),
        (named(), {"drivers": ["e"]}, "no such node"),
        (named(), {"weight": "length"}, "No edge has"),
        (named(names=[10, 20, 30, 40]), {"drivers": [0]}, "no such node"),
        (named(names=[3, 0, 1, 2]), {"drivers": np.array([0])}, "could hold either"),
        (nx.Graph([(0, 1, {"weight": "2"})]), {}, "make it a number"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(adjacency, options, cause):
    with pytest.raises(ValueError, match=cause):
        system(adjacency, **options)


def test_traced_drivers_keep_their_meaning_or_give_nan():
    inputs = jax.jit(lambda drivers: system(DIRECTED, drivers).B)
    assert_array_equal(inputs(np.array([2, 0])), EYE[:, [2, 0]])
    assert_array_equal(inputs(EYE[1] > 0), np.diag(EYE[1]))
    for wrong in ([2, 2], [0, 4], [-1, 0]):
        assert np.isnan(inputs(np.array(wrong))).all()


def test_the_derivative_follows_the_radius_where_other_eigenvalues_repeat():
    star, fan, path = np.zeros((3, 4, 4))
    star[0, 1:] = star[1:, 0] = 1  # bipartite: -ρ is an eigenvalue too
    fan[0, 0], fan[1, 0], fan[2, 1], fan[3, 2] = 2, 1, 1, 1  # a Jordan block at zero
    path[1, 0] = path[2, 1] = 1
    rotation = np.kron(np.diag([2, 1]), [[1, -1], [1, 1]])
    change = np.random.default_rng(0).random((4, 4))
    slope = jax.jit(lambda M, change: jax.jvp(lambda M: system(M).A, (M,), (change,)))
    for M in (DIRECTED, star, fan, path, rotation.astype(float)):
        along = np.tril(change, -1) if M is path else change
        value, found = slope(M, along)
        near = [matrix_normalization(M + step * along, "continuous") for step in (0, 1e-5, 2e-5)]
        assert_allclose(value, near[0], atol=1e-14)
        assert_allclose(found, (4 * near[1] - 3 * near[0] - near[2]) / 2e-5, atol=1e-8)
