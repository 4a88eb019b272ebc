"""Φ and Gramians of time-varying systems. Most tests share one formula, to compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc

M = np.array([[0.0, 1.0], [-4.0, -0.3]])
OTHER = np.array([[-1.0, 0.0], [3.0, 0.5]])
STIFF = np.diag([-1e6, -1.0])
SPIN = np.array([[0.0, -1.0], [1.0, 0.0]])
B = np.array([0.3, 1.0])


def turn(angle, xp=np):
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * SPIN


def turning(M=M, w=2.0, later=M, tau=99.0, B=B):
    """y' = My + Bu, with `later` for M from tau on, seen from a frame that turns at the rate w.

    The values of A(t) do not commute.
    """
    # Arrays trace alike whether or not they are differentiated.
    M, w, later, tau, B = (jnp.asarray(value, float) for value in (M, w, later, tau, B))

    def A(t):
        R = turn(w * t, jnp)
        return R @ jnp.where(t < tau, M, later) @ R.T + w * jnp.asarray(SPIN)

    return jc.TimeVaryingSystem(A, lambda t: turn(w * t, jnp) @ B)


def exact(T, M=M, w=2.0, later=M, tau=99.0, B=B):
    """Φ(T, 0) and the Gramian of `turning`, mode by mode."""
    Phi, W = np.eye(2), np.zeros((2, 2))
    for A, t in [(M, min(T, tau)), (later, max(T - tau, 0))]:
        rates, V = np.linalg.eig(A)
        sums, b = rates[:, None] + rates.conj(), np.linalg.solve(V, B)
        E = ((V * np.exp(rates * t)) @ np.linalg.inv(V)).real
        own = V @ (np.outer(b, b.conj()) * np.expm1(sums * t) / sums) @ V.conj().T
        Phi, W = E @ Phi, E @ W @ E.T + own.real
    R = turn(w * T)
    return R @ Phi, R @ W @ R.T


def assert_close(found, expected, tol):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol * abs(expected).max())


@pytest.mark.parametrize(
    ("case", "tol"),
    [
        pytest.param({}, 1e-13, id="mild"),
        pytest.param({"M": 200 * SPIN - np.eye(2)}, 1e-12, id="fast"),
        pytest.param({"M": M - 100 * np.eye(2)}, 1e-12, id="decays by 130 decades"),
        # A(t) is rounded by 1e6 eps.
        pytest.param({"M": STIFF}, 1e-9, id="stiff"),
        pytest.param({"later": OTHER, "tau": 0.7}, 1e-10, id="switched"),
        pytest.param({"later": OTHER, "tau": 1.5001}, 1e-10, id="switched just after an edge"),
        pytest.param({"later": STIFF, "tau": 0.7}, 1e-9, id="becomes stiff"),
        pytest.param({"M": STIFF, "tau": 1.5}, 1e-9, id="stops being stiff"),
    ],
)
def test_closed_forms(case, tol):
    system, (Phi, W) = turning(**case), exact(3, **case)
    assert_close(jc.transition_matrix(system, 3), Phi, tol)
    assert_close(jc.gramian(system, 3), W, tol)


def test_units_do_not_matter():
    units = np.array([1e-9, 1e9])
    system, (Phi, W) = turning(units[:, None] * M / units, 0.0, B=units * B), exact(3, w=0)
    assert_close(jc.transition_matrix(system, 3) / units[:, None] * units[None], Phi, 1e-13)
    assert_close(jc.gramian(system, 3) / np.outer(units, units), W, 1e-13)


def test_the_factor_keeps_a_direction_that_the_gramian_loses():
    gap = 2.0**-30
    system = turning(np.diag([0, gap]), B=np.ones(2))
    L = jc.gramian_factor(system, 1)
    assert L[0, 1] == 0
    # To first order in the gap, det W is that of the functions 1 and gap·t on [0, 1].
    assert L[0, 0] * L[1, 1] == pytest.approx(gap / np.sqrt(12), rel=1e-5, abs=0)


def test_composition_inverse_and_determinant():
    system = turning(later=OTHER, tau=0.7)
    t, t0 = [2.0, 0.5, 2.0, -1.0, 0.5], [0.5, -1.0, -1.0, 2.0, 0.5]
    second, first, whole, back, still = np.asarray(jc.transition_matrix(system, t, t0))
    assert_close(second @ first, whole, 1e-10)
    assert_close(back, np.linalg.inv(whole), 1e-10)
    np.testing.assert_array_equal(still, np.eye(2))
    traces = 1.7 * np.trace(M) + 1.3 * np.trace(OTHER)
    assert np.linalg.det(whole) == pytest.approx(np.exp(traces), rel=1e-10)


def test_the_satellite_of_remsing():
    w, t = 1.3, 4.0
    A = np.array([[0, 1, 0, 0], [3 * w**2, 0, 0, 2 * w], [0, 0, 0, 1], [0, -2 * w, 0, 0]])
    c, s = np.cos(w * t), np.sin(w * t)
    Phi = np.array(
        [
            [4 - 3 * c, s / w, 0, 2 * (1 - c) / w],
            [3 * w * s, c, 0, 2 * s],
            [6 * (s - w * t), -2 * (1 - c) / w, 1, (4 * s - 3 * w * t) / w],
            [6 * w * (c - 1), -2 * s, 0, 4 * c - 3],
        ]
    )
    assert_close(jc.transition_matrix(jc.LinearSystem(A), t), Phi, 1e-13)
    # An imaginary multiple of I only adds a phase.
    system = jc.TimeVaryingSystem(lambda t: A + 1j * t * np.eye(4))
    assert_close(jc.transition_matrix(system, t), np.exp(0.5j * t**2) * Phi, 1e-13)


def test_derivatives_pass_a_switch_without_moving_it():
    weights = np.array([[1.0, -2.0], [0.5, 3.0]])

    def case(p):
        return {"M": p[1] * M, "w": p[2], "later": OTHER, "tau": 0.7, "B": p[3] * B}

    def closed_form(p):
        return (weights * np.linalg.cholesky(exact(p[0], **case(p))[1])).sum()

    p = np.array([3.0, 1.1, 2.0, 0.8])
    found = jax.grad(lambda p: (weights * jc.gramian_factor(turning(**case(p)), p[0])).sum())(p)
    expected = [(closed_form(p + d) - closed_form(p - d)) / 2e-6 for d in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_under_a_trace_a_coarse_mesh_gives_nan():
    def rate(matrix):
        def Phi(t):
            return jc.transition_matrix(turning(matrix), t, resolution=8)

        return jax.jvp(Phi, (3.0,), (1.0,))

    # The last one is so fast that every mesh damps it out, and so they all agree.
    found, slopes = jax.jit(jax.vmap(rate))(np.array([M, 100 * SPIN, 1e30 * SPIN]))
    R = turn(6.0)
    Phi = R @ scipy.linalg.expm(3 * M)
    assert_close(found[0], Phi, 1e-13)
    assert_close(slopes[0], (R @ M @ R.T + 2 * SPIN) @ Phi, 1e-12)
    assert np.isnan(found[1:]).all()
    assert np.isnan(slopes[1:]).all()


@pytest.mark.parametrize("verb", [jc.transition_matrix, jc.gramian, jc.gramian_factor])
def test_failures_and_bad_input_are_named(verb):
    with pytest.raises(ValueError, match="not resolved by 8 equal"):
        verb(turning(100 * SPIN), 3, resolution=8)
    with pytest.raises(ValueError, match="not finite"):
        verb(turning(later=np.nan * M, tau=1.0), 3)
    with pytest.raises(ValueError, match="not finite"):
        verb(turning(400 * np.eye(2)), 3)
    with pytest.raises(ValueError, match="finite"):
        verb(turning(), np.inf)
    with pytest.raises(ValueError, match="number of intervals"):
        verb(turning(), 3, resolution=0)
    with pytest.raises(ValueError, match=r"system\.linear"):
        verb(jc.SemilinearSystem(turning(), lambda t, x: x**2), 3)
    with pytest.raises(ValueError, match="bilinear"):
        verb(jc.BilinearSystem(1), 3)
