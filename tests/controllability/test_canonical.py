"""Canonical forms, against Remsing's examples and closed forms."""

import math

import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc


@pytest.mark.parametrize(
    ("A", "b", "T", "last_row"),
    [
        pytest.param([[-2, 2], [1, -1]], [1, 0], [[0, 1], [1, -1]], [0, -3], id="example 2.4.1"),
        pytest.param(
            [[1, -3], [4, 2]], [1, 1], np.divide([[-1, 1], [3, 5]], 8), [-14, 3], id="example 2.4.4"
        ),
        pytest.param(
            [[-1, -1], [2, -4]], [1, 3], [[-1.5, 0.5], [2.5, -0.5]], [-6, -5], id="exercise 39a"
        ),
        pytest.param(
            [[1, 0, -1], [1, 2, 1], [2, 2, 3]],
            [1, 0, 1],
            np.divide([[-2, -5, 2], [-3, -6, 3], [-3, -6, 6]], 3),
            [6, -11, 6],
            id="exercise 39b",
        ),
        pytest.param([[2]], [4], [[0.25]], [2], id="one state"),
    ],
)
def test_the_controllable_forms_of_remsing(A, b, T, last_row):
    form, n = jc.canonical_form(jc.LinearSystem(A, b)), len(A)
    system, transformation = form
    assert_array_equal(transformation, T)
    assert_array_equal(system.A, [*np.eye(n)[1:], last_row])
    assert_array_equal(system.B, np.eye(n)[:, -1:])
    assert system.C is None
    assert_allclose(form.inverse, np.linalg.inv(T), rtol=0, atol=1e-14)
    assert form.condition == pytest.approx(np.linalg.cond(T), rel=1e-14, abs=0)


def test_the_observable_form_of_exercise_40():
    system = jc.LinearSystem([[1, 2, 0], [3, -1, 1], [0, 2, 0]], C=[0, 0, 2])
    form = jc.classical.canonical_form(system, form="observable")
    assert_array_equal(form.system.A, [[0, 0, -2], [1, 0, 9], [0, 1, 0]])
    assert_array_equal(form.system.C, [[0, 0, 1]])
    assert_array_equal(form.inverse, np.divide([[1, 1, 7], [0, 3, 0], [0, 0, 6]], 12))
    assert_array_equal(form.transformation, [[12, -4, -14], [0, 4, 0], [0, 0, 2]])
    assert str(form).startswith("Observable canonical form")


@pytest.mark.parametrize(("name", "m", "p"), [("controllable", 1, 2), ("observable", 2, 1)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_form_is_the_same_system_in_the_new_state(name, m, p, dtype):
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(4, 4), (4, m), (p, 4)]]
    A, B, C = (M if dtype == np.complex128 else M.real.astype(dtype) for M in parts)
    form = jc.canonical_form(jc.LinearSystem(A, B, C, discrete=True), name)
    new, T = jax.device_get(tuple(form))
    assert new.discrete
    assert T.dtype == new.A.dtype == dtype
    tolerance = 20 * np.finfo(dtype).eps * float(form.condition)
    for found, expected in (new.A @ T, T @ A), (new.B, T @ B), (new.C @ T, C):
        assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())
    assert_allclose(T @ np.asarray(form.inverse), np.eye(4), rtol=0, atol=tolerance)


def test_other_kinds_of_system_are_taken_in_first_order():
    system, T = jc.canonical_form(jc.SecondOrderSystem(8, 1, M=2, D=6))
    assert_array_equal([system.A, T], [[[0, 1], [-4, -3]], 2 * np.eye(2)])
    system, _ = jc.canonical_form(scipy.signal.lti([5, 7], [1, 3, 2]).to_ss())
    assert_array_equal(system.C, [[7, 5]])


def test_an_ill_conditioned_form_warns_and_is_still_right_in_every_entry():
    def diagonal(n):
        return jc.LinearSystem(np.diag(np.arange(1, n + 1)), np.ones(n))

    assert jc.canonical_form(diagonal(7)).condition < 2**26  # Any warning fails a test.
    with pytest.warns(UserWarning, match="ill-conditioned.*lose 8 digits") as caught:
        jc.canonical_form(diagonal(8))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="lose all digits"):
        _, T = jc.canonical_form(diagonal(20))
    # A Vandermonde matrix, with the weights of divided differences.
    points = range(1, 21)
    weights = {j: math.prod(j - i for i in points if i != j) for j in points}
    assert_array_equal(T, [[j**k / weights[j] for j in points] for k in range(20)])


def test_a_rotated_undriven_mode_is_refused():
    Q, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))
    with pytest.raises(ValueError, match="within rounding of one that is not controllable"):
        jc.canonical_form(jc.LinearSystem(Q @ np.diag([1, 2, 3]) @ Q.T, Q @ [1, 1, 0]))


def test_a_trace_gives_the_form_and_its_derivative_or_nan():
    def parts(a, b):
        form = jc.canonical_form(jc.LinearSystem([[a, -3], [4, 2]], b))
        return form.system.A[-1], form.transformation, form.condition

    traced = jax.jit(lambda a, b: jax.jvp(lambda a: parts(a, b), (a,), (1.0,)))
    (row, T, condition), (change, _, _) = traced(1.0, np.ones(2))
    assert_allclose([row, change], [[-14, 3], [-2, 1]], rtol=1e-14)
    assert_allclose(8 * np.asarray(T), [[-1, 1], [3, 5]], rtol=1e-14)
    assert condition == pytest.approx(np.linalg.cond(T), rel=1e-14, abs=0)
    # With a = 9, this b is an eigenvector.
    assert all(np.isnan(part).all() for part in traced(9.0, np.ones(2))[0])


@pytest.mark.parametrize(
    ("matrices", "form", "cause"),
    [
        pytest.param(
            (np.eye(2), [1, 2]), "controllable", "is not controllable", id="example 2.4.2"
        ),
        ((np.diag([1, 2]), None, [1, 0]), "observable", "is not observable"),
        ((np.eye(2), np.eye(2)), "controllable", "one input, but the system has 2"),
        ((np.eye(2),), "controllable", "give it a matrix B"),
        ((np.eye(2), None, np.eye(2)), "observable", "keep one row of C"),
        ((np.eye(2), [1, 2]), "observable", "give it a matrix C"),
        ((1, 1), "modal", "form must be"),
        ((np.diag([1e200, 2e200]), [1, 1]), "controllable", "beyond the range"),
        ((np.full((70, 70), 0.1), np.ones(70)), "controllable", "too large"),
    ],
)
def test_refusals_name_the_cause(matrices, form, cause):
    with pytest.raises(ValueError, match=cause):
        jc.canonical_form(jc.LinearSystem(*matrices), form)
