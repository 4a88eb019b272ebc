"""Stating a nonlinear system, taking one from python-control, and linearising any system."""

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc


class Pendulum(eqx.Module):
    gravity: jax.Array

    def __call__(self, t, x, u):
        return [x[1], u * jnp.cos(x[0]) - self.gravity * jnp.sin(x[0]) + t * x[1]]


def slopes(gravity, x, u, t):
    return [[0, 1], [-u * np.sin(x[0]) - gravity * np.cos(x[0]), t]], [[0], [np.cos(x[0])]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1]], 1, 1), "must be a function"),
        ((lambda t, x, u: x, 0, 1), "number of states"),
        ((lambda t, x, u: x, 2.0, 1), "number of states"),
        ((lambda t, x, u: x, 2, ["force"]), "number of inputs"),
        ((lambda x, u: x, 2, 1), r"called as f\(t, x, u\)"),
        ((lambda t, x, u: u, 2, 1), r"must return 2 number.*shape \(1,\)"),
        ((lambda t, x, u: [x, u], 2, 1), "must return 2 number"),
        ((lambda t, x, u: jnp.eye(2), 4, 1), r"shape \(2, 2\)"),
        ((lambda t, x, u: None, 2, 1), "must hold numbers"),
        ((lambda t, x, u: 1j * x, 2, 1), "must be real"),
        ((lambda t, x, u: x * u[1], 2, 1), "out of bounds.*u a vector of 1"),
        ((lambda t, x, u: jnp.eye(3) @ x, 2, 1), "x is a vector of 2"),
        ((lambda t, x, u: np.sin(x), 2, 1), "write it with jax.numpy"),
        ((lambda t, x, u: x if t > 1 else -x, 2, 1), "write it with jax.numpy"),
    ],
)
def test_a_bad_model_is_refused_when_it_is_built(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.NonlinearSystem(*arguments)


@pytest.mark.parametrize(
    "build",
    [
        lambda **options: jc.NonlinearSystem(lambda t, x, u: x, 1, 1, **options),
        lambda **options: jc.TimeVaryingSystem(1, 1, **options),
    ],
)
def test_discrete_time_is_a_flag_and_has_no_jumps(build):
    with pytest.raises(ValueError, match="True or False"):
        build(discrete=0.1)
    with pytest.raises(ValueError, match="no meaning in discrete time"):
        build(discrete=True, jumps=[1])


@pytest.mark.parametrize(
    ("f", "state", "expected"),
    [
        (lambda t, x, u: 0.1 * x + u, np.float32(1), np.float32),
        (lambda t, x, u: 0.1 * x + u, 1.0, np.float64),
        (lambda t, x, u: [1], np.float32(1), np.float32),
        (lambda t, x, u: np.ones(1, np.float32) * x, np.float32(1), np.float32),
        (lambda t, x, u: np.ones(1) * x, np.float32(1), np.float64),
        (lambda t, x, u: x.astype(np.float32), np.float64(1), np.float32),
    ],
)
def test_the_precision_is_that_of_the_states_unless_f_has_its_own(f, state, expected):
    system = jc.NonlinearSystem(f, 1, 1)
    assert jax.eval_shape(lambda: jc.linearize(system, state)).A.dtype == expected


def test_linearize_gives_the_jacobians_and_their_derivatives():
    x, u, t = [0.3, -1.0], 2.0, 0.5

    def linear(gravity):
        return jc.linearize(jc.NonlinearSystem(Pendulum(gravity), 2, 1), x, u, t)

    A, B = slopes(9.0, x, u, t)
    np.testing.assert_allclose(linear(jnp.array(9.0)).A, A, rtol=1e-15)
    np.testing.assert_allclose(linear(jnp.array(9.0)).B, B, rtol=1e-15)
    batch = jax.vmap(linear)(jnp.array([1.0, 9.0]))
    np.testing.assert_allclose(batch.A[1], A, rtol=1e-15)
    system = jc.NonlinearSystem(Pendulum(jnp.array(9.0)), 2, 1)
    gradient = eqx.filter_grad(lambda system: jc.linearize(system, x, u, t).A[1, 0])(system)
    assert gradient.f.gravity == pytest.approx(-np.cos(0.3), rel=1e-15)


def test_linearize_takes_every_kind():
    spring = jc.SecondOrderSystem(4, 1, M=2, C=3)
    found = jc.linearize(jc.SemilinearSystem(spring, lambda t, x: -(x**3)), 2)
    np.testing.assert_allclose(found.A, [[0, 1], [-8, 0]])
    np.testing.assert_allclose(found.B, [[0], [0.5]])
    np.testing.assert_allclose(found.C, [[3, 0]])
    found = jc.linearize(jc.BilinearSystem([[1, 1], [0, 2]]), [3, 4], 5)
    assert (found.A.tolist(), found.B.tolist()) == ([[6, 1], [0, 7]], [[3], [4]])
    assert found.discrete
    found = jc.linearize(jc.TimeVaryingSystem(lambda t: 1j * t, None, jnp.exp), 0, t=2)
    assert (found.A.item(), found.C.item()) == pytest.approx((2j, np.exp(2)))
    assert jc.linearize(jc.LinearSystem(1, 1, discrete=True, dt=0.1), 0).dt == 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "needs a state"),
        (([1, 2],), "x must have 1 number"),
        ((1, [1, 2]), "u must have 1 number"),
        ((1, 1, [0, 1]), "t must be one number"),
        ((0, 1), "no finite derivative"),
    ],
)
def test_linearize_refuses_a_bad_point(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.linearize(jc.NonlinearSystem(lambda t, x, u: u - jnp.sqrt(x), 1, 1), *arguments)


def test_along_a_plan_the_transition_matrix_is_the_sensitivity_to_the_start():
    pendulum = jc.SemilinearSystem(jc.SecondOrderSystem(0, 1), lambda t, x: -jnp.sin(x))
    plan, step = jc.steer(pendulum, 0, [np.pi, 0], 3), 1e-5
    along = jc.linearize(plan)

    def end(start):
        return jc.simulate(pendulum, start, 3, plan.u)._final

    expected = np.transpose([(end(d) - end(-d)) / (2 * step) for d in step * np.eye(2)])
    np.testing.assert_allclose(jc.transition_matrix(along, 3), expected, rtol=1e-7)
    assert np.isnan(along.A(3.1)).all()
    with pytest.raises(ValueError, match="takes no point"):
        jc.linearize(plan, t=1)


def test_along_a_discrete_plan_each_step_has_its_own_matrices():
    A = np.array([[1.0, 1], [0, 2]])
    plan = jc.steer(jc.BilinearSystem(A), [1, 2], [3, -1])
    along = jc.linearize(plan)
    assert along.discrete
    np.testing.assert_allclose(along.A(1), A + plan.u(1) * np.eye(2), rtol=1e-15)
    np.testing.assert_allclose(along.B(1), plan.x(1)[:, None], rtol=1e-15)


def update(t, x, u, params):
    return [x[1], params["gain"] * u[0] - jnp.sin(x[0]) + t]


@pytest.mark.parametrize("dt", [0, 0.25, True])
def test_a_python_control_model_moves_as_it_does_there(dt):
    model = control.nlsys(update, states=2, inputs=1, params={"gain": 0.7}, dt=dt)
    steps = np.arange(5)
    times, tight = steps * (dt or 1), {"rtol": 1e-12, "atol": 1e-13, "method": "DOP853"}
    expected = control.input_output_response(model, times, 2, [1, 0], solve_ivp_kwargs=tight)
    system = jc.as_system(model)
    found = jc.simulate(model, [1, 0], 4, lambda t: 2).x(steps)
    np.testing.assert_allclose(found, expected.states.T, rtol=1e-9, atol=1e-10)
    assert (system.discrete, system.dt) == (bool(dt), 0.25 if dt == 0.25 else None)
    linear = control.linearize(model, [1, 0], [2])
    np.testing.assert_allclose(jc.linearize(model, [1, 0], 2).A, linear.A, atol=1e-6)


def test_the_parameters_of_a_python_control_model_have_derivatives():
    def gain(value):
        model = control.nlsys(update, states=2, inputs=1, params={"gain": value**2})
        return jc.linearize(model, [0, 0]).B[1, 0]

    assert jax.grad(gain)(3.0) == 6


def test_a_python_control_model_that_cannot_be_converted_says_why():
    with_numpy = control.nlsys(lambda t, x, u, params: u - np.sin(x), states=1, inputs=1)
    with pytest.raises(ValueError, match="update function.*jax.numpy"):
        jc.as_system(with_numpy)
    with pytest.raises(ValueError, match="joins its parts"):
        jc.as_system(with_numpy * with_numpy.copy("other"))
    with pytest.raises(ValueError, match="no count"):
        jc.as_system(control.nlsys(update))
