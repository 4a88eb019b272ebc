import jax
import mpmath
import numpy as np
import pytest
import scipy.io
import scipy.linalg

import jaxctrl as jc
from jaxctrl._linear.gramians import _direct
from jaxctrl._linear.problem import Model
from tests.reference import EPS, exact_response, relative_error, rod


def is_direct(system, T):
    return bool(_direct(Model(system, np.asarray(T, float)), factor=True)[1].value)


def exact_gramian(A, B, T, **options):
    with mpmath.workdps(60):
        return np.array(exact_response(A, B, T, **options)[1].tolist(), complex)


@pytest.mark.parametrize("T", [20, 800, 1e20, np.inf])
def test_a_stable_system_over_long_horizons(T):
    A = np.array([[-3.3228, 1.2242], [0.533302, -4.04844]])
    W = jc.gramian(jc.LinearSystem(A, np.eye(2)), T)
    published = [[0.1626333763, 0.0329996592], [0.0329996592, 0.1278514154]]
    np.testing.assert_allclose(W, published, atol=1e-10, rtol=0)
    assert relative_error(W, scipy.linalg.solve_continuous_lyapunov(A, -np.eye(2))) < 20 * EPS


@pytest.mark.parametrize(
    ("A", "T"),
    [
        ([[0, 1], [-1e4, 0]], 1e4),
        ([[-1e11, 1], [0, -1]], 2),
        ([[3, 1], [0, -2]], 50),
        ([[0, 0], [0, 0]], 1e-200),
    ],
)
def test_oscillating_stiff_unstable_and_static_systems(A, T):
    W = jc.gramian(jc.LinearSystem(A, np.eye(2)), T)
    assert relative_error(W / T, exact_gramian(A, np.eye(2), T) / T) < 50 * EPS


def test_discrete_time():
    A, B = [[-0.31, -0.68], [0.21, -0.57]], [[1.32], [-0.55]]
    system = jc.LinearSystem(A, B, discrete=True)
    published = [[2.06193690, -0.57482614], [-0.57482614, 0.78661650]]
    np.testing.assert_allclose(jc.gramian(system, np.inf), published, atol=1e-8, rtol=0)
    for steps in (1, 2, 3, 13):
        expected = exact_gramian(A, B, steps, discrete=True)
        assert relative_error(jc.gramian(system, steps), expected) < 10 * EPS


def test_the_position_gramian_of_sharma_and_george():
    system = jc.SecondOrderSystem([[5, -4, 2], [-4, 7, -2], [4, -4, 3]], [0, 0, 1])
    np.testing.assert_allclose(
        jc.gramian(system, 2)[0], [0.073067, -0.040523, -0.212577], atol=5e-7
    )


def test_the_factor_resolves_what_the_gramian_cannot():
    L = jc.gramian_factor(jc.LinearSystem(*rod(12)), 4)
    with mpmath.workdps(60):
        expected = np.array(mpmath.cholesky(exact_response(*rod(12), 4)[1]).tolist(), float)
    np.testing.assert_array_equal(np.triu(L, 1), 0)
    np.testing.assert_allclose(np.diag(L), np.diag(expected), rtol=1e-10)
    assert relative_error(L, expected) < 1e-13


def test_a_large_factor_is_direct_only_where_every_row_keeps_its_digits():
    rng, n = np.random.default_rng(0), 20
    G, B = rng.normal(size=(n, n)), rng.normal(size=(n, 2))
    symmetric, graded = (G + G.T) / n**0.5, (rod(n)[0], np.eye(n, 1) * [1, 0])
    for (A, inputs), T, expected in [
        ((symmetric, np.eye(n)), 0.1, True),
        ((symmetric, B), 0.5, False),
        ((symmetric - 3 * np.eye(n), B), 9.0, False),
        ((symmetric - 3 * np.eye(n), B), np.inf, False),
        (graded, 4.0, False),
    ]:
        system = jc.LinearSystem(A, inputs)
        assert is_direct(system, T) == expected
        L = jc.gramian_factor(system, T)
        rates, modes = np.linalg.eigh(A)
        sums, driven = rates + rates[:, None], modes.T @ inputs
        W = modes @ (driven @ driven.T * np.expm1(sums * T) / sums) @ modes.T
        np.testing.assert_array_equal(np.triu(L, 1), 0)
        assert np.diag(L).min() >= 0
        assert relative_error(L @ L.T, W) < 100 * EPS


@pytest.mark.parametrize(
    ("A", "T", "cause"),
    [
        ([[1, 0], [0, -1]], np.inf, "needs a stable system"),
        ([[0, 1], [-1, 0]], np.inf, "needs a stable system"),
        ([[0, 0], [0, 0]], np.inf, "needs a stable system"),
        ([[0, 1], [-1, 0]], 1e15, "fastest time scale"),
        ([[1, 0], [0, 1]], 400, "overflows"),
        ([[1, 0], [0, 1]], 0, "must be positive"),
    ],
)
def test_a_gramian_that_does_not_exist_is_refused(A, T, cause):
    with pytest.raises(ValueError, match=cause):
        jc.gramian(jc.LinearSystem(A, np.eye(2)), T)


def test_under_a_trace_it_is_nan_for_that_case_alone():
    gramians = jax.vmap(lambda a: jc.gramian(jc.LinearSystem(a, 2), np.inf))(np.array([-1.0, 1.0]))
    np.testing.assert_allclose(gramians.ravel(), [2, np.nan])


@pytest.mark.parametrize("factor", [False, True])
def test_derivatives_of_a_complex_system_at_a_repeated_eigenvalue(factor):
    rng = np.random.default_rng(0)
    point = [(1j - 1) * np.eye(2), np.array([[1, 2j], [0, 1]]), 3.0]
    direction = [*(rng.normal(size=(2, 2, 2)) + 1j * rng.normal(size=(2, 2, 2))), 0.7]
    weights = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
    verb = jc.gramian_factor if factor else jc.gramian

    def loss(A, B, T):
        return (weights * verb(jc.LinearSystem(A, B), T)).sum().real

    def exact(distance):
        A, B, T = (
            x + np.array(d, object) * distance for x, d in zip(point, direction, strict=True)
        )
        W = exact_response(A, B, T)[1]
        W = (W + W.H) / 2
        return (weights * np.array((mpmath.cholesky(W) if factor else W).tolist())).sum().real

    def slope(*point):
        gradient = jax.grad(loss, range(3))(*point)
        return sum((g * d).sum().real for g, d in zip(gradient, direction, strict=True))

    first, second = jax.jit(lambda: jax.jvp(slope, point, direction))()
    with mpmath.workdps(70):
        step = mpmath.mpf(2) ** -60
        before, at, after = exact(-step), exact(0 * step), exact(step)
        assert first == pytest.approx(float((after - before) / (2 * step)), rel=1e-12)
        assert second == pytest.approx(float((after - 2 * at + before) / step**2), rel=1e-12)


@pytest.mark.parametrize("name", ["build", "heat-cont", "iss"])
def test_published_hankel_singular_values(data, name):
    model = scipy.io.loadmat(data / "slicot_mor" / f"{name}.mat")
    reach = jc.gramian_factor(jc.LinearSystem(model["A"], model["B"]), np.inf)
    observe = jc.gramian_factor(jc.LinearSystem(model["A"].T, model["C"].T), np.inf)
    published = np.sort(model["hsv"].ravel())[::-1][:10]
    values = scipy.linalg.svdvals(observe.T @ reach)[:10]
    np.testing.assert_allclose(values, published, rtol=0, atol=1e-8 * published[0])
