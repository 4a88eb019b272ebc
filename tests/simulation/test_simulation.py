"""Simulation against closed forms. Most tests share two states and one formula, to compile once."""

import functools
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc

A = np.array([[0.0, 1.0], [-4.0, -0.3]])
B = np.array([0.2, 1.0])
X0 = np.array([1.0, -0.5])

# A test that runs out of steps takes them all, and each limit compiles anew.
simulate = functools.partial(jc.simulate, max_steps=3000)


def wave(a=0.0, w=1.0, b=0.0, tau=0.5):
    """a sin(wt), and b more after tau."""
    return lambda t: a * jnp.sin(w * t) + jnp.where(t > tau, b, 0.0)


def exact(A, B, x0, times, a=0.0, w=1.0, b=0.0, tau=0.5):
    """The response to `wave`, mode by mode."""
    rates, V = np.linalg.eig(A)
    rates, t = rates.astype(complex), np.asarray(times, float)[:, None]

    def driven(s):
        return (np.exp(s * t) - np.exp(rates * t)) / (s - rates)

    forced = a * (driven(1j * w) - driven(-1j * w)) / 2j
    forced += b * np.expm1(rates * np.maximum(t - tau, 0)) / rates
    x = (np.exp(rates * t) * np.linalg.solve(V, x0) + forced * np.linalg.solve(V, B)) @ V.T
    return x if np.iscomplexobj(A) else x.real


def assert_close(found, expected, tol):
    """Each state to `tol` of its own largest value."""
    assert found.shape == expected.shape
    assert (abs(found - expected).max(0) <= tol * abs(expected).max(0)).all()


def test_integer_matrices_decay_like_floating_point_ones():
    trajectory = jc.simulate(jc.LinearSystem(-np.eye(2, dtype=int)), (1, 1), 1)
    np.testing.assert_allclose(trajectory.x(1), [np.exp(-1)] * 2, rtol=1e-14)
    assert trajectory.u([0, 1]).shape == (2, 0)
    assert repr(trajectory).startswith("Trajectory: ok")


@pytest.mark.parametrize(
    ("A", "x0", "T", "signal"),
    [
        pytest.param(A, X0, 5, {"a": 2.0, "w": 3.0}, id="forced"),
        pytest.param(A, 1e-9 * X0, 5, {"a": 2e-9, "w": 3.0}, id="small units"),
        pytest.param(A, 1e9 * X0, 5, {"a": 2e9, "w": 3.0}, id="large units"),
        pytest.param(1e9 * A, X0, 5e-9, {"a": 2e9, "w": 3e9}, id="nanoseconds"),
        pytest.param([[0, 1e-18], [-4e18, -0.3]], [1e-9, 1e9], 5, {}, id="mixed units"),
        pytest.param([[-1e10, 1e10], [0, -1]], X0, 5, {"a": 1.0, "w": 9.0}, id="stiff"),
        pytest.param([[0, 100], [-100, 0]], X0, 30, {}, id="500 periods"),
        pytest.param([[40, 0], [1, -1]], [1e-30, 1], 3, {}, id="faint unstable mode"),
        pytest.param([[900, 0], [0, -1]], [0, 1], 1, {}, id="idle mode that would overflow"),
        pytest.param(A, [0, 0], 5, {"a": 1.0, "w": 200.0}, id="fast input"),
    ],
)
@pytest.mark.usefixtures("either_solver")
def test_smooth_motion_is_accurate_between_steps_and_at_the_end(A, x0, T, signal):
    A, times = np.array(A, float), np.linspace(0, T, 101)
    trajectory = simulate(jc.LinearSystem(A, B), x0, T, wave(**signal))
    if A[0, 0] == 900:
        expected = np.stack([0 * times, np.exp(-times)], axis=1)
    else:
        expected = exact(A, B, x0, times, **signal)
    assert_close(trajectory.x(times), expected, 1e-9)
    assert (abs(trajectory.x(T) - expected[-1]) <= 1e-12 * abs(expected).max(0)).all()


@pytest.mark.parametrize("tau", [0.7, 2.5])
@pytest.mark.usefixtures("either_solver")
def test_a_jump_that_is_not_listed_is_found(tau):
    times = np.linspace(0, 5, 101)
    trajectory = simulate(jc.LinearSystem(A, B), [0, 0], 5, wave(b=1.0, tau=tau))
    assert_close(trajectory.x(times), exact(A, B, [0, 0], times, b=1.0, tau=tau), 1e-9)


def test_new_numbers_and_a_new_function_compile_nothing(caplog):
    def call(scale):
        system = jc.LinearSystem(scale * A, B)
        return simulate(system, scale * X0, 2 * scale, wave(scale, 2 * scale)).x([0, scale])

    call(1.0)
    with jax.log_compiles():
        found = call(1.5)
    assert "Compiling" not in caplog.text
    assert_close(found, exact(1.5 * A, B, 1.5 * X0, [0, 1.5], 1.5, 3.0), 1e-9)


def test_the_input_keeps_the_values_that_it_had_at_the_call():
    def u(t):
        return wave(a=amplitude)(t)

    trajectories = []
    for amplitude in (1.0, 2.0):  # noqa: B007
        trajectories.append(simulate(jc.LinearSystem(A, B), [0, 0], 1, u))
    for a, trajectory in zip((1.0, 2.0), trajectories, strict=True):
        assert_close(trajectory.x([1]), exact(A, B, [0, 0], [1], a), 1e-12)


@pytest.mark.parametrize(
    ("A", "signal", "cause"),
    [
        (800 * np.eye(2), {}, "overflowed"),
        ([[0, 1e6], [-1e6, 0]], {}, "max_steps"),
        ([[-1e14, 0], [0, -1e14]], {"b": 1e16}, "faster than floating-point times"),
    ],
)
def test_a_failure_is_never_silent(A, signal, cause):
    arguments = jc.LinearSystem(A, B), X0, 1, wave(**signal)
    with pytest.raises(RuntimeError, match=cause):
        simulate(*arguments)
    trajectory = simulate(*arguments, throw=False)
    assert not trajectory.ok
    assert cause in repr(trajectory)
    assert np.isnan(trajectory.x([0, 1])).all()


def test_the_inputs_of_different_plans_share_compiled_code(caplog):
    def land(target):
        plan = jc.steer(jc.LinearSystem(A, B), X0, target, 2)
        return jc.simulate(plan.system, X0, 2, plan.u).x(2)

    land([1.0, 1.0])
    with jax.log_compiles():
        reached = land([3.0, -2.0])
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(reached, [3, -2], rtol=1e-13)


@pytest.mark.usefixtures("either_solver")
def test_second_order_complex_single_precision_with_listed_jumps():
    K, single = 4 + 1j, np.complex64
    system = jc.SecondOrderSystem(single(2 * K), single(2), M=single(2))
    signal = {"a": 1.0, "w": 3.0, "b": 2.0, "tau": 1.25}
    # Too few steps to find the jump by searching.
    trajectory = jc.simulate(system, [1, -0.5], 3, wave(**signal), jumps=[9, 1.25, 0], max_steps=16)
    times = np.linspace(0, 3, 32)
    x, v = exact(np.array([[0, 1], [-K, 0]]), [0, 1], X0, times, **signal).T
    u = np.asarray(wave(**signal)(times))
    assert_close(trajectory.u(times), u[:, None], 1e-5)
    for derivative, expected in enumerate([x, v, u - K * x]):
        found = trajectory.x(times, derivative)
        assert found.dtype == single
        assert_close(found, expected[:, None], 1e-5)


@pytest.mark.slow
def test_derivatives_in_both_modes_match_differences_of_the_closed_form():
    def unpack(p):
        return p[:4].reshape(2, 2), p[4:6], p[6:8], p[8], p[9], p[10:]

    def simulated(p):
        A, B, x0, T, t, signal = unpack(p)
        system = jc.LinearSystem(A, B)
        trajectory = jc.simulate(
            system, x0, T, wave(*signal), jumps=signal[-1], max_steps=128, throw=False
        )
        return trajectory.x(jnp.stack([t, T])).ravel() @ np.array([1.0, -2.0, 3.0, 0.5])

    def closed_form(p):
        A, B, x0, T, t, signal = unpack(p)
        return exact(A, B, x0, [t, T], *signal).ravel() @ np.array([1.0, -2.0, 3.0, 0.5])

    moving = np.array([*A.ravel(), *B, *X0, 3, 1.7, 2, 5, 1, 0.9])
    # At rest, neither the motion nor the input hints at the steps that the derivatives need.
    resting = np.array([*(5 * A.ravel()), *B, 0, 0, 3, 1.7, 0, 80, 0, 0.9])
    direction = np.cos(np.arange(len(moving)))
    reverse = jax.jit(jax.grad(simulated))
    forward = jax.jit(lambda p: jax.jvp(simulated, (p,), (direction,))[1])
    for p in (moving, resting):
        shifts = 1e-5 * np.eye(len(p))
        expected = np.array([closed_form(p + d) - closed_form(p - d) for d in shifts]) / 2e-5
        np.testing.assert_allclose(reverse(p), expected, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(forward(p), expected @ direction, rtol=1e-7)
    lowered = reverse.trace(moving).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


@pytest.mark.slow
def test_members_of_a_batch_fail_alone():
    matrices = np.array([A, 3 * A, 800 * np.eye(2), [[0, 1e6], [-1e6, 0]], A, np.nan * A])
    horizons = np.array([5, 2, 1, 1, -1, 1.0])

    def final(A, T):
        trajectory = jc.simulate(jc.LinearSystem(A, B), X0, T, max_steps=1000, throw=False)
        return trajectory, trajectory.x(T)

    batch, found = jax.jit(jax.vmap(final))(matrices, horizons)
    assert batch.ok.tolist() == [True, True, False, False, False, False]
    assert "2 of 6 ok" in repr(batch)
    assert batch.u([0.5]).shape == (6, 1, 1)
    assert np.isnan(found[2:]).all()
    for k in range(2):
        expected = scipy.linalg.expm(matrices[k] * horizons[k]) @ X0
        np.testing.assert_allclose(found[k], expected, atol=1e-13)


def stepped(A, B, x0, inputs):
    states = [x0]
    for u in inputs:
        states.append(A @ states[-1] + B * u)
    return np.array(states)


def test_discrete_time_takes_a_table_or_a_function_and_any_horizon(caplog):
    system, inputs = jc.LinearSystem(A / 3, B, discrete=True), np.sin(np.arange(9.0))
    expected, times = stepped(A / 3, B, X0, inputs), [7, 0, 3, 3, 1]
    for u in (inputs[:7], inputs[:7, None], lambda k: jnp.asarray(inputs)[k]):
        trajectory = jc.simulate(system, X0, 7, u)
        assert_close(trajectory.x(times), expected[times], 1e-15)
        np.testing.assert_array_equal(trajectory.u([6, 7]), [[inputs[6]], [0]])
    with jax.log_compiles():
        longer = jc.simulate(system, X0, 9, inputs).x([9, 8, 7, 6, 5])
    assert "Compiling" not in caplog.text
    assert_close(longer, expected[:4:-1], 1e-15)


def test_discrete_gradient_is_the_impulse_response():
    def first_state(inputs):
        return jc.simulate(jc.LinearSystem(A / 3, B, discrete=True), X0, 5, inputs).x(4)[0]

    expected = [stepped(A / 3, B, np.zeros(2), pulse)[4, 0] for pulse in np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(first_state))(np.ones(5)), expected, rtol=1e-14)


def test_failure_under_jit_raises_when_it_runs():
    def final(T):
        return jc.simulate(jc.LinearSystem(2, 1, discrete=True), 1, T, np.ones(3)).x(T)

    assert eqx.filter_jit(final)(jnp.array(3)) == 15
    with pytest.raises(RuntimeError, match="u is not finite"):
        eqx.filter_jit(final)(jnp.array(4))


@pytest.mark.parametrize(
    ("discrete", "arguments", "message"),
    [
        (False, {"u": lambda t: np.sin(t)}, "jax.numpy"),
        (False, {"u": lambda t: 1.0 if t < 1 else 0.0}, "jnp.where"),
        (False, {"u": lambda t: [t, t]}, "must return 1 number"),
        (False, {"u": lambda t: None}, "must hold numbers"),
        (False, {"u": np.ones(3)}, "function of t"),
        (False, {"jumps": [np.nan]}, "finite"),
        (False, {"max_steps": 0}, "positive"),
        (False, {"T": 0}, "positive"),
        (False, {"x0": [1, 2, 3]}, "2 number"),
        (True, {"u": np.ones(4)}, r"shape \(3, 1\)"),
        (True, {"jumps": [1]}, "discrete"),
    ],
)
def test_bad_input_is_named(discrete, arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.simulate(jc.LinearSystem(A, B, discrete=discrete), **{"x0": X0, "T": 3, **arguments})


def test_bad_samples_are_named():
    trajectory = simulate(jc.LinearSystem(A, B), X0, 1, wave())
    with pytest.raises(ValueError, match="between 0 and T"):
        trajectory.x(1.001)
    with pytest.raises(ValueError, match="from 0 to 1"):
        trajectory.x(1, derivative=2)


def test_importing_the_package_does_not_import_diffrax():
    code = "import sys, jaxctrl; sys.exit('diffrax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
