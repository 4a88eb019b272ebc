"""The Plücker matrix, against the paper and against its definition."""

import itertools

import jax
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._controllability.plucker import plucker_rank

COEFFICIENTS = np.array([[[1, -1], [-1, -1]], [[0, 1], [1, 0]], [[1, 0], [0, 1]]])
FIRST = [
    [-2, 0, 1, 0, -1, 0],
    [2, 1, 0, -1, 1, 0],
    [-1, 0, 1, 1, 0, 0],
    [0, 1, 0, 0, 0, 0],
    [1, 0, 0, 0, 0, 0],
]
SECOND = [
    [-2, 0, 1, 0, 1, 0],
    [2, 1, -1, 1, 0, 0],
    [-1, -1, 0, 0, -1, 0],
    [0, 0, 0, -1, 0, 0],
    [1, 0, 0, 0, 0, 0],
]
PAPER = pytest.mark.parametrize(("B", "P", "rank"), [([0, 1], FIRST, 5), ([1, 0], SECOND, 4)])


@PAPER
def test_the_matrices_of_the_paper(B, P, rank):
    K, D, _ = COEFFICIENTS
    for system in jc.HigherOrderSystem(COEFFICIENTS, B), jc.SecondOrderSystem(K, B, D=D):
        assert_array_equal(jc.plucker_matrix(system), P)
        assert plucker_rank(system) == (rank, 5)


@PAPER
def test_units_change_neither_the_digits_nor_the_rank(B, P, rank):
    time, equations, positions = 2.0**40, np.array([[1e-50], [1e20]]), np.array([2.0**90, 2.0**-70])
    scaled = [equations * A * positions * time**k for k, A in enumerate(COEFFICIENTS)]
    system = jc.HigherOrderSystem(scaled, equations[:, 0] * B)
    # Bλ gains no power of the unit of time, though λ does.
    columns = [a * b for a, b in itertools.combinations([*positions, 1 / time, 1], 2)]
    expected = P * np.outer(time ** np.arange(5), columns) * equations.prod()
    assert_allclose(jc.plucker_matrix(system), expected, rtol=4e-16)
    assert plucker_rank(system) == (rank, 5)


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize(
    ("n", "order", "m"), [(1, 3, 2), (2, 1, 4), (3, 2, 2), (3, 3, 3), (2, 2, 0)]
)
def test_the_columns_are_the_minors(n, order, m, imaginary):
    rng = np.random.default_rng(n)
    A, B = (
        rng.normal(size=shape) + imaginary * rng.normal(size=shape)
        for shape in [(order + 1, n, n), (n, m)]
    )
    A[0, 0, 0] = 0  # so that rows must be exchanged
    P = np.asarray(jc.plucker_matrix(jc.HigherOrderSystem(A, B)))
    assert P.dtype == A.dtype
    for z in np.exp(2j * np.pi * np.arange(len(P)) / len(P)):
        wide = np.hstack([polyval(z, A), *(B * z**k for k in reversed(range(order)))])
        choices = list(itertools.combinations(range(wide.shape[1]), n))
        assert_allclose(polyval(z, P), np.linalg.det(wide.T[np.array(choices)]), rtol=0, atol=2e-13)


def test_a_first_order_system_has_the_pencil_of_its_equation():
    A = np.array([[0, 1], [-2, -3]], np.float32)
    P = jc.plucker_matrix(jc.LinearSystem(A, [0, 1], discrete=True))
    assert P.dtype == np.float32
    assert_array_equal(P, [[2, 0, -1], [3, 1, 0], [1, 0, 0]])


def test_a_nearly_singular_leading_coefficient_costs_no_digits():
    big = 10**7
    leading = [[big + 1, big], [big, big - 1]]
    P = np.asarray(jc.plucker_matrix(jc.HigherOrderSystem([np.eye(2), leading], [1, 0])))
    assert_array_equal(P[:, 0], [1, 2 * big, -1])


@pytest.mark.parametrize(
    ("A", "B", "dimension"),
    [
        (np.diag(np.arange(1, 21)), np.ones(20), 20),
        ([[1, 1e-9], [0, 1]], [1, 1e-9], 2),
        (np.diag([1j, -1j]), [1, 1], 2),
        ([[0, 1], [-1, 0]], [1, 1j], 1),
        (np.eye(3), [[1, 0], [0, 1], [1, 1]], 2),
        (np.eye(3), None, 0),
    ],
)
def test_the_rank_is_one_more_than_the_controllable_dimension(A, B, dimension):
    assert plucker_rank(jc.LinearSystem(A, B)) == (dimension + 1, len(A) + 1)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (
            lambda: jc.LinearSystem(np.eye(10), np.eye(10)),
            "184,756 minors, over the limit of 100,000",
        ),
        (lambda: jc.SecondOrderSystem(np.eye(500), np.eye(500)), "about 1e413 minors"),
        (lambda: jc.LinearSystem(np.eye(65), np.ones(65)), "degree 65"),
        (lambda: jc.LinearSystem(1e200 * np.eye(2), [1, 1]), "beyond the range"),
        (lambda: jc.HigherOrderSystem([np.eye(2), 1e-200 * np.eye(2)], [1, 1]), "beyond the range"),
        (lambda: jc.TimeVaryingSystem(1, 1), "constant matrices"),
        (lambda: jc.examples.pendulum().system, "system.linear"),
    ],
)
def test_refusals_name_the_cause(system, cause):
    with pytest.raises(ValueError, match=cause):
        jc.plucker_matrix(system())


def test_a_traced_system_is_refused_but_a_constant_one_is_not():
    system = jc.SecondOrderSystem(4, 1)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(jc.plucker_matrix)(system)
    assert_array_equal(
        jax.jit(lambda: jc.plucker_matrix(system))(), [[4, 0, 1], [0, 1, 0], [1, 0, 0]]
    )
