"""Waypoints and jumps under a free horizon, and the ends of discrete steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl.constraints import inputs, path, waypoint

pytestmark = pytest.mark.slow

INTEGRATOR = jc.LinearSystem(0, 1)
PRICED = jc.Cost(lambda t, x, u: u @ u, lambda T, x: T)


def through(t, position, target, guess=3.0):
    limits = [waypoint(t, position)]
    return jc.steer(INTEGRATOR, 0, target, jc.FreeTime(guess), cost=PRICED, constraints=limits)


def test_a_free_horizon_may_end_at_its_last_waypoint():
    # The cost is 1/t + t, since there is nothing left to do.
    def results(t):
        plan = through(t, 1.0, 1.0)
        return jnp.stack([plan.T, plan.cost])

    values, slopes = jax.jvp(results, (2.0,), (1.0,))
    np.testing.assert_allclose([values, slopes], [[2, 2.5], [1, 0.75]], rtol=1e-5)


def test_a_waypoint_may_lie_at_the_guess_and_is_forgotten_with_the_constraints():
    plan = through(2.0, 0.5, 1.0, guess=2.0)
    assert float(plan.T) == pytest.approx(2.5, rel=1e-6)
    assert float(jc.refine(plan, constraints=[]).T) == pytest.approx(1, rel=1e-6)


def test_the_best_horizon_may_lie_just_after_a_jump():
    late = jc.NonlinearSystem(lambda t, x, u: jnp.where(t < 1, 0.0, 10.0) * u, 1, 1, jumps=[1])
    cost = jc.Cost(lambda t, x, u: u @ u, lambda T, x: 16 * T)
    assert float(jc.steer(late, 0, 1, jc.FreeTime(1.5), cost=cost).T) == pytest.approx(1.025)


def test_a_step_is_judged_with_the_state_that_it_starts_from():
    limits = [path(lambda t, x, u: -u - x / 2)]
    plan = jc.steer(jc.LinearSystem(1, 1, discrete=True), 1, 0.14, 3, constraints=limits)
    np.testing.assert_allclose(plan.u(np.arange(3))[:, 0], [-0.44, -0.28, -0.14], atol=1e-6)


def test_empty_steps_do_not_feel_a_singular_cost():
    cake = jc.NonlinearSystem(lambda k, x, u: x - u, 1, 1, discrete=True)
    options = {"cost": jc.Cost(lambda t, x, u: -jnp.log(u[0])), "constraints": [inputs(1e-6)]}
    plan = jc.steer(cake, 1, 0, 4, resolution=6, **options)
    assert float(plan.cost) == pytest.approx(4 * np.log(4), rel=1e-7)


def test_a_limit_on_one_step_leaves_the_others_free():
    limits = [path(lambda t, x, u: jnp.where(t == 1, u[0] - 0.5, -1.0))]
    plan = jc.steer(jc.LinearSystem(1, 1, discrete=True), 0, 3, 3, constraints=limits)
    np.testing.assert_allclose(plan.u(np.arange(3))[:, 0], [1.25, 0.5, 1.25], atol=1e-6)
