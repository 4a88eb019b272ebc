"""Semilinear and time-varying simulation. All tests share one formula, to compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctrl as jc

DEFAULTS = {
    **dict.fromkeys(["gravity", "mu", "square", "drain", "pump", "stiff", "swell", "kick"], 0.0),
    **{"mass": 1.0, "w": 2.0, "tau": 0.7, "floor": -1e9},
}


def parts(changes, xp):
    """A(t), B(t) and f(t, x) of a cart, with a term for each kind of trouble."""
    p = DEFAULTS | changes

    def A(t):
        axis = xp.array([xp.cos(t), xp.sin(t)])
        spring = p["pump"] * xp.cos(p["w"] * t) + xp.where(t > p["tau"], p["kick"], 0.0)
        cart = xp.array([[p["swell"] * xp.cos(t), 1 / p["mass"]], [-spring, 0.0]])
        return cart - p["stiff"] * xp.outer(axis, axis)

    def f(t, x):
        push = p["mu"] * ((1 - x[0] ** 2) * x[1] - x[0]) - p["gravity"] * xp.sin(x[0])
        return xp.array([p["square"] * x[0] ** 2 - p["drain"] * xp.sqrt(x[0] - p["floor"]), push])

    return A, lambda t: xp.array([0.0, 1 + p["pump"] * t]), f


def plant(**changes):
    A, B, f = parts(changes, jnp)
    return jc.SemilinearSystem(jc.TimeVaryingSystem(A, B), f)


def wave(t):
    return jnp.sin(3 * t)


def reference(x0, times, u=lambda t: np.sin(3 * t), method="DOP853", **changes):
    A, B, f = parts(changes, np)

    def rate(t, x):
        return A(t) @ x + B(t) * u(t) + f(t, x)

    return solve_ivp(rate, (0, times[-1]), x0, method, times, rtol=1e-13, atol=1e-14).y.T


@pytest.mark.parametrize(
    ("changes", "x0", "tol"),
    [
        pytest.param({"gravity": 9.0, "pump": 0.5}, [3.0, 0.0], 1e-9, id="pumped pendulum"),
        pytest.param({"mu": 1e4}, [2.0, 0.0], 1e-8, id="stiff van der Pol"),
        pytest.param({"stiff": 1e5}, [0.0, 1.0], 1e-9, id="stiff direction that turns"),
        pytest.param({"kick": 5.0}, [1.0, 0.0], 1e-7, id="switch that is not listed"),
        pytest.param({"kick": 5.0, "tau": 0.3751}, [1.0, 0.0], 1e-7, id="switch after a step"),
    ],
)
@pytest.mark.usefixtures("either_solver")
def test_motion_agrees_with_scipy(changes, x0, tol):
    times = np.linspace(0, 3, 31)
    expected = reference(
        x0, times, method="LSODA" if max(changes.values()) > 99 else "DOP853", **changes
    )
    found = jc.simulate(plant(**changes), x0, 3, wave).x(times)
    assert (abs(found - expected).max(0) <= tol * abs(expected).max(0)).all()


@pytest.mark.usefixtures("either_solver")
def test_a_state_that_fades_and_returns_keeps_its_digits():
    # exp(-200 sin t) falls to 1e-87.
    trajectory = jc.simulate(plant(swell=-200.0, mass=np.inf), [1, 0], np.pi, wave)
    assert trajectory.x(np.pi)[0] == pytest.approx(1, rel=1e-11)


@pytest.mark.usefixtures("either_solver")
def test_the_derivative_of_the_state_includes_f():
    trajectory = jc.simulate(plant(square=1.0, mass=np.inf), [1, 0], 0.99, wave)
    assert trajectory.x(0.99, derivative=1)[0] == pytest.approx(1e4, rel=1e-11)


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"square": 1.0}, id="blow-up"),
        pytest.param({"drain": 1.0, "floor": 0.0, "gravity": 9.0}, id="f leaves its domain"),
        pytest.param({"kick": np.nan}, id="A is not finite"),
    ],
)
def test_a_breakdown_is_never_silent(changes):
    with pytest.raises(RuntimeError, match="blow up"):
        jc.simulate(plant(**changes), [1, 0], 3, wave)
    trajectory = jc.simulate(plant(**changes), [1, 0], 3, wave, throw=False)
    assert not trajectory.ok
    assert np.isnan(trajectory.x(0.1)).all()


@pytest.mark.slow
def test_gradients_of_a_batch_survive_a_member_that_blows_up():
    def final(p, square, solve):
        # With no pumping, the motion does not hint at the steps that this derivative needs.
        changes = {"gravity": p[0], "pump": p[1], "w": 100.0, "kick": 2.0, "square": square}
        return solve([p[2], 0.0], p[3], changes)

    def ours(x0, T, changes):
        run = jc.simulate(plant(**changes), x0, T, wave, max_steps=128, throw=False)
        return jnp.where(run.ok, run._final[0], 0)

    def scipys(x0, T, changes):
        return reference(x0, [T], **changes)[0, 0]

    def total(p):
        return jax.vmap(lambda square: final(p, square, ours))(np.array([0.0, 1e150])).sum()

    p = np.array([4.0, 0.0, 1.0, 1.0])
    shifts = 1e-4 * np.eye(4)
    expected = [(final(p + d, 0, scipys) - final(p - d, 0, scipys)) / 2e-4 for d in shifts]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(p), expected, rtol=1e-6)
