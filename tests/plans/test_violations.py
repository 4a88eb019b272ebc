"""Rule 3, and the floor for tiny ends, on motions that are written down."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl._plans.landing import force_floor, miss_scale, violations, waypoint_violation
from jaxctrl._systems.limits import read_constraints
from jaxctrl._systems.states import read_task
from jaxctrl.constraints import inputs, path, states, waypoint

PLANE = jc.LinearSystem(np.zeros((2, 2)), np.eye(2))
TIMES = np.arange(41.0)
Z = np.stack([1000 * TIMES / 40, np.full(41, 1e-17)], axis=1)
U = np.ones((41, 2))


def broken(constraints, z=Z, u=U, discrete=False):
    rows = read_constraints(PLANE, constraints, 40)
    return np.asarray(jax.jit(violations, static_argnums=4)(rows, TIMES, z, u, discrete))


def test_a_bound_is_judged_by_its_own_size_and_not_below_rounding():
    worst = broken([inputs([-4, 2], [0.5, None]), states(-1e20, [900, 0])]).max(axis=0)
    assert_allclose(worst[:3], [0.5, 1 / 2, 0.1])
    assert 0 < worst[3] < 1e-9


def test_a_motion_that_stays_at_zero_may_touch_a_bound_to_rounding():
    rows, z = read_constraints(PLANE, states(0), 40), np.full((41, 2), -1e-28)

    def worst(x1):
        task = read_task(PLANE, [0, 0], x1, None)[1]
        return jax.jit(violations, static_argnums=4)(rows, TIMES, z, U, False, None, task).max()

    assert (worst([0, 0]) < 1e-19, worst([0, 1e-28])) == (True, pytest.approx(1))


def test_a_path_constraint_that_acts_for_a_moment_is_not_hidden_by_the_rest():
    moment = path(lambda t, x, u: jnp.where(t == 20, 1e-9 * (x[0] - 400), -1e9))
    assert_allclose(broken(moment)[19:22, 0], [0, 100 / 500, 0])


def test_no_input_is_constrained_at_the_last_step_but_a_state_is():
    u = np.where(TIMES[:, None] < 40, U, 0)
    rows = [inputs([1, None]), path(lambda t, x, u: [1 - u[1], x[0] - 990, jnp.log(990 - x[0])])]
    assert_allclose(broken(rows, u=u, discrete=True)[-1], [0, 0, 0.01, np.inf])


def test_each_entry_of_a_waypoint_is_judged_by_its_own_size():
    (point,) = read_constraints(PLANE, waypoint(1, [1000, 0.1]), 2).waypoints
    found = jax.jit(waypoint_violation)(point, np.array([1001, 0.2]), np.array([2000, 0.5]))
    assert found == pytest.approx(0.2)


def test_only_ends_below_the_rounding_of_a_lasting_force_are_measured_against_it():
    def scale(f, x0):
        system, x0 = jc.NonlinearSystem(f, 1, 1), jnp.array([x0])
        floor = jax.jit(force_floor)(system, x0, jnp.array(2.0))
        return miss_scale(abs(x0[0]), abs(x0[0]), floor)

    rounding = 256 * np.finfo(float).eps * 2**2 * 9.81
    sizes = [scale(lambda t, x, u: u - 9.81, x0) for x0 in (0.0, 1e-16, 1e-3)]
    assert_allclose(sizes, [1, rounding / 1e-6, 1e-3])
    assert scale(lambda t, x, u: u - 1e15 * x, 1e-9) == 1e-9
