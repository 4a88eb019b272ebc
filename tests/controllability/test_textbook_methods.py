"""The tests that are chosen by name, and Kalman's matrix."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc

METHODS = ["auto", "kalman", "gramian", "pbh", "staircase", "plucker"]
SPRINGS = np.array([[2, -1], [-1, 2]])
BASIS = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [1, 1, 1, -1], [0, 0, 0, 1]])


def in_basis(A, B):
    return jc.LinearSystem(BASIS @ A @ np.linalg.inv(BASIS).round(), BASIS @ B)


# All have four states and one input, so that the Gramian is compiled once.
SYSTEMS = [
    *((in_basis(np.eye(4, k=1) - np.eye(4), np.eye(4)[k]), k + 1) for k in range(4)),
    (in_basis(np.diag([1, 2, 2, -1]), [1, 1, 1, 1]), 3),
    (in_basis(np.zeros((4, 4)), [1, 0, 0, 0]), 1),
    (jc.SecondOrderSystem(SPRINGS, [1, 0]), 4),
    (jc.SecondOrderSystem(SPRINGS, [1, 1], M=SPRINGS + 3), 2),
    (jc.SecondOrderSystem(SPRINGS, [1, 1], D=np.diag([1, 2])), 4),
    (jc.SecondOrderSystem(np.zeros((2, 2)), [1, 2]), 2),
    (jc.HigherOrderSystem([1, 0, 2, 0, 3], 1), 4),
    (jc.HigherOrderSystem([1, 0, 2, 0, 3], 0), 0),
]


@pytest.mark.parametrize("method", METHODS)
def test_all_methods_agree_on_small_well_conditioned_systems(method):
    for system, rank in SYSTEMS:
        report = jc.controllability(system, method=method)
        assert (report.rank, report.dimension, report.controllable) == (rank, 4, rank == 4)
        assert len(report.uncontrollable_modes) == 4 - rank
        assert "unreliable" not in str(report)


@pytest.mark.parametrize("method", ["kalman", "pbh", "staircase", "plucker"])
def test_methods_take_complex_systems_and_their_duals(method):
    A = np.array([[1j, 1, 0], [0, 2, 1j], [0, 0, 1j]])
    system = jc.LinearSystem(A, [[1, 1j], [1j, 2], [0, 0]], [0, 0, 1])
    assert jc.controllability(system, method=method).rank == 2
    assert jc.observability(system, method=method).rank == 1


def test_methods_keep_to_a_discrete_horizon_or_refuse_it():
    system = jc.LinearSystem(np.eye(4, k=-1), np.eye(4)[0], discrete=True)
    assert [jc.controllability(system, 3, method=m).rank for m in ("kalman", "staircase")] == [3, 3]
    with pytest.raises(ValueError, match="leave T out"):
        jc.controllability(system, 3, method="pbh")


@pytest.mark.parametrize(
    ("method", "A", "B", "rank"),
    [
        ("kalman", np.diag(np.arange(1, 21)), np.ones(20), 7),
        ("staircase", [[1, 1e-9], [0, 1]], [1, 1e-9], 1),
    ],
)
def test_a_method_that_rounding_misleads_says_so(method, A, B, rank):
    report = jc.controllability(jc.LinearSystem(A, B), method=method)
    assert (report.rank, report.verdict) == (rank, "uncontrollable")
    summary = " ".join(str(report).split())
    assert f"unreliable at this conditioning: without rounding the rank is {len(B)}." in summary


def test_the_controllability_matrix_holds_the_powers():
    random = np.random.default_rng(0)
    A, B = random.integers(-3, 4, (3, 3)), random.integers(-3, 4, (3, 2))
    powers = np.hstack([B, A @ B, A @ A @ B])
    assert_array_equal(jax.jit(jc.controllability_matrix)(jc.LinearSystem(A, B)), powers)
    undamped = jc.SecondOrderSystem(2 * A, 2 * B, M=2 * np.eye(3))
    assert_allclose(jc.controllability_matrix(undamped), powers, atol=1e-14)
    assert_array_equal(
        jc.controllability_matrix(jc.SecondOrderSystem(4, 1, D=3)), [[0, 1], [1, -3]]
    )


def test_powers_that_overflow_are_refused_but_still_get_a_rank():
    system = jc.LinearSystem(1e200 * np.eye(3, k=-1), [[1, 1], [0, 0], [0, 0]])
    with pytest.raises(ValueError, match="overflows"):
        jc.controllability_matrix(system)
    assert jc.controllability(system, method="kalman").rank == 3
