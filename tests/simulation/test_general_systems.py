"""Simulation of x' = f(t, x, u) and x⁺ = f(k, x, u). The tests share formulas, to compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxctrl as jc

DEFAULTS = {"g": 9.81, "stiff": 0.0, "gust": 0.0, "onset": 0.7, "length": 9.0, "size": 1.0}


def rate(t, x, u, p, xp):
    """A planar rocket, whose thrust holds its weight at u = 0, with a lag and a gust."""
    gust = xp.where((t > p["onset"]) & (t < p["onset"] + p["length"]), p["gust"], 0.0)
    thrust, turn = p["g"] + u[0], u[1] - p["stiff"] * (x[2] - u[1] ** 3)
    return xp.array([gust - thrust * xp.sin(x[2]), thrust * xp.cos(x[2]) - p["g"], turn])


def command(t, p, xp):
    return p["size"] * xp.array([p["size"] * xp.sin(t), xp.cos(3 * t)])


def ours(T=2.0, jumps=None, **changes):
    p = DEFAULTS | changes
    system = jc.NonlinearSystem(lambda t, x, u: rate(t, x, u, p, jnp), 3, 2, jumps=jumps)
    return jc.simulate(system, np.zeros(3), T, lambda t: command(t, p, jnp), max_steps=512)


def scipys(times, **changes):
    p = DEFAULTS | changes
    return solve_ivp(
        lambda t, x: rate(t, x, command(t, p, np), p, np),
        *((0, times[-1]), np.zeros(3), "LSODA" if p["stiff"] else "DOP853", times),
        rtol=1e-13,
        atol=1e-15,
    ).y.T


@pytest.mark.parametrize("changes", [{}, {"stiff": 1e7}, {"gust": 3.0}], ids=str)
@pytest.mark.usefixtures("either_solver")
def test_the_motion_agrees_with_scipy(changes):
    times = np.linspace(0, 2, 21)
    expected = scipys(times, **changes)
    errors = abs(ours(**changes).x(times) - expected).max(0)
    assert (errors <= (1e-7 if "gust" in changes else 1e-9) * abs(expected).max(0)).all()


@pytest.mark.parametrize("size", [1e-4, 1e-6, 0.0])
@pytest.mark.usefixtures("either_solver")
def test_a_small_motion_does_not_chase_the_rounding_of_the_weight(size):
    # To second order in the size, with θ = size·sin(3t)/3.
    expected = size**2 * (1 - np.cos(2) - 9.81 / 18 * (1 - np.sin(12) / 12))
    assert ours(size=size).x(2)[1] == pytest.approx(expected, rel=1e-7, abs=1e-14)


@pytest.mark.usefixtures("either_solver")
def test_a_pulse_of_a_thousandth_is_seen():
    assert ours(size=0.0, gust=500.0, length=2e-3).x(2)[0] == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_a_batch_of_gradients_in_a_parameter_an_input_a_jump_and_the_horizon():
    def options(q):
        return {"g": q[0], "size": q[1], "onset": q[2], "gust": 3.0}

    def end(q):
        return ours(q[3], [q[2]], **options(q))._final.sum()

    points = np.array([[9.81, 1, 0.7, 2], [3, 0.5, 0.2, 1]])
    for q, found in zip(points, jax.vmap(jax.grad(end))(points), strict=True):
        ends = [
            [scipys([r[3]], **options(r)).sum() for r in (q + d, q - d)] for d in 1e-4 * np.eye(4)
        ]
        np.testing.assert_allclose(found, -np.diff(ends).ravel() / 2e-4, rtol=1e-5)


def growth(rates):
    def f(k, x, u):
        return jnp.asarray(rates)[k] * x * (1 - x) + u * x

    return jc.NonlinearSystem(f, 1, 1, discrete=True)


def test_a_discrete_system_reads_a_table_at_each_step():
    rates, u, expected = np.array([2.0, 3.5, 1.0, 2.5]), np.array([0.1, -0.2, 0, 0.3]), [0.25]
    for r, v in zip(rates, u, strict=True):
        expected.append(r * expected[-1] * (1 - expected[-1]) + v * expected[-1])
    found = jc.simulate(growth(rates), 0.25, 4, u).x(np.arange(5))
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-14)
    with pytest.raises(RuntimeError, match="f or u is not finite"):
        jc.simulate(growth(rates * [1, np.nan, 1, 1]), 0.25, 4, u)


def test_a_sweep_of_horizons_has_gradients_up_to_the_end_of_each_table():
    def end(x0, T):
        rates = jnp.where(jnp.arange(4) < T, 2.0, jnp.nan)
        return jc.simulate(growth(rates), x0, T, throw=False)._final[0]

    # With r = 2, the logistic map squares 1 - 2x.
    found = jc.sweep(jax.grad(end), np.full(2, 0.25), np.array([1, 3]))
    np.testing.assert_allclose(found, [2 * 0.5, 8 * 0.5**7], rtol=1e-14)


def test_a_linear_plan_is_checked_on_a_nonlinear_plant():
    plan = jc.steer(jc.LinearSystem(0, 1), 0, 1, 1, scale=2)
    # With u = 1, x' = u(1 + x) ends at e - 1.
    check = jc.verify(plan, jc.NonlinearSystem(lambda t, x, u: u * (1 + x), 1, 1))
    assert check.miss == pytest.approx(np.e - 2, rel=1e-13)
    assert check.conclusive
    assert not check.ok
