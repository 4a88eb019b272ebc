"""A problem with no answer ends with its cause, and a malformed one is refused before solving."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl.constraints import inputs, path, states, waypoint


def steer(*, push=2, wall=9, edge=9, start=0, throw=False):
    """x' = u from 0 to 1 in time 1, whose energy is 1. Every call shares one compilation."""
    system = jc.NonlinearSystem(lambda t, x, u: u + 0 * jnp.sqrt(edge - t), 1, 1)
    limits = [inputs(None, push), path(lambda t, x, u: x - wall - 8 * abs(t - 0.5) ** 2)]
    return jc.steer(system, start, 1, 1, constraints=limits, throw=throw)


@pytest.mark.parametrize("push", [2, 1.001])
def test_limits_that_leave_room_are_kept(push):
    assert steer(push=push).cost == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"push": 0.999}, jc.Status.INFEASIBLE, "infeasible"),
        ({"wall": -0.5}, jc.Status.INFEASIBLE, "infeasible"),
        ({"wall": 0, "start": 3}, jc.Status.INFEASIBLE, "x0 itself breaks the path constraint"),
        ({"edge": 0.7}, jc.Status.NOT_FINITE, "NaN"),
        ({"wall": np.nan}, jc.Status.NOT_FINITE, "NaN"),
    ],
)
def test_a_failure_has_its_cause_and_no_cost(change, status, cause):
    with pytest.raises(jc.SteeringError, match=cause) as caught:
        steer(**change, throw=True)
    plan = caught.value.plan
    assert (plan.status, plan.cost, plan.energy) == (status, np.inf, np.inf)


@pytest.mark.slow
def test_a_cost_that_is_unbounded_below_says_so():
    def rewarded(reward):
        cost = jc.Cost(lambda t, x, u: u @ u - reward * x @ x)
        return jc.steer(jc.LinearSystem(0, 1), 0, 1, 1, cost=cost)

    # By Wirtinger's inequality, the cost has a minimum only up to a reward of π².
    assert rewarded(9.0).cost == pytest.approx(3 / np.tan(3), rel=1e-6)
    with pytest.raises(jc.SteeringError, match="unbounded") as caught:
        rewarded(11.0)
    assert caught.value.status == jc.Status.UNBOUNDED


@pytest.mark.slow
def test_hopeless_members_leave_the_rest_of_a_batch_alone():
    push, edge = np.array([2, 0.9, np.nan, 2, 1.5]), np.array([9, 9, 9, 0.7, 9])
    plans = jax.vmap(lambda push, edge: steer(push=push, edge=edge))(push, edge)
    names = [jc.Status(status).name for status in plans.status.tolist()]
    assert names == ["OK", "INFEASIBLE", "INVALID_INPUT", "NOT_FINITE", "OK"]
    np.testing.assert_allclose(plans.cost, [1, np.inf, np.inf, np.inf, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": jc.Cost(lambda t, x, u: x**2)}, "one number"),
        ({"cost": jc.Cost(final=lambda T, x: x[2])}, "x holds 2"),
        ({"constraints": path(lambda t, x, u: jnp.outer(x, x))}, "number or a vector"),
        ({"constraints": [states([0, 0, 0])]}, "each of the 2 state"),
        ({"constraints": [waypoint(3, [0, 0])]}, "at most T"),
        ({"output": lambda x: x @ x}, "x1 must have 1"),
        ({"guess": lambda t: jnp.zeros(3)}, "pair"),
        ({"guess": lambda t: (jnp.zeros(3), 0)}, "state of guess"),
        ({"starts": 0}, "starts"),
    ],
)
def test_a_malformed_problem_is_refused_before_anything_is_compiled(options, message, caplog):
    system = jc.NonlinearSystem(lambda t, x, u: [x[1], u], 2, 1)
    with jax.log_compiles(), pytest.raises(ValueError, match=message):
        jc.steer(system, [0, 0], [1, 0], 1, **options)
    assert "Compiling" not in caplog.text
