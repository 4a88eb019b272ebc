"""`verify`, summaries, plots and files, for plans with constraints and the other kinds of end.

The motion is always x = 3t² - 2t³ under u = 6 - 12t, whatever it is said to be constrained by.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._plans.plan import Path
from jaxctrl._systems.specification import read_specification
from jaxctrl._systems.states import read_task
from jaxctrl.constraints import inputs, path, states, waypoint

CART = jc.NonlinearSystem(lambda t, x, u: [x[1], u], 2, 1)
COUNTER = jc.LinearSystem(1, 1, discrete=True)


class Cubic(Path):
    def input(self, t):
        return jnp.stack([6 - 12 * t])

    def state(self, t):
        return jnp.stack([3 * t**2 - 2 * t**3, 6 * t - 6 * t**2])

    def input_energy(self):
        return jnp.full(1, 12.0)


class Count(Cubic):
    def input(self, t):
        return jnp.stack([1.0 * (t < self.T)])


class Kinked(Cubic):
    def junction_times(self):
        return self.T * jnp.array([0.5, 1, 0.25, 0.5, 0])


def claimed(constraints=(), x1=(1, 0), output=None, system=CART, T=1, kind=Cubic):
    plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)
    system, task = read_task(system, np.zeros(system.order * system._size), x1, output)
    specification, T = read_specification(system, task, T, None, constraints)
    return dataclasses.replace(plan, _path=kind(system, task, T), _specification=specification)


def limited(push=6, speed=1.5, pulse=0.0, halfway=0.5):
    """The pulse lasts a thousandth of the horizon."""
    return claimed(
        [
            inputs(-6, push),
            states(high=[None, speed]),
            path(lambda t, x, u: x[0] - 1 + pulse * (abs(t - 0.7153) < 5e-4)),
            waypoint(0.5, halfway, [1, 0]),
        ]
    )


def test_constraints_that_are_just_kept_are_ok():
    check = jc.verify(limited())
    assert check.ok
    assert check.violation < 1e-14
    assert "violation" in str(check)


@pytest.mark.parametrize(
    ("change", "violation", "name"),
    [
        ({"push": 5.7}, 0.05, "the bound on u[0]"),
        ({"speed": 1.2}, 0.2, "the bound on x[1]"),
        ({"pulse": 0.7}, 0.504, "the path constraint"),
        ({"halfway": 0.6}, 0.1, "the waypoint"),
    ],
)
def test_a_broken_constraint_is_measured_and_named(change, violation, name):
    check = jc.verify(limited(**change))
    assert (check.ok, check.conclusive, check.miss < 1e-14) == (False, True, True)
    assert check.violation == pytest.approx(violation, rel=2e-3)
    assert str(check).startswith(f"Verification: {name} is broken by")


@pytest.mark.parametrize(("excess", "ok"), [(0.9e-5, True), (1.1e-5, False)])
def test_a_violation_is_held_to_ten_times_the_plans_tolerance(excess, ok):
    assert jc.verify(limited(speed=1.5 * (1 - excess))).ok == ok


def test_a_constraint_that_is_nan_is_not_ok():
    check = jc.verify(limited(pulse=np.nan))
    assert not check.ok
    assert "the path constraint is not finite" in str(check)


@pytest.mark.slow
def test_a_batch_of_plants_is_checked_for_its_own_violations():
    plan = limited()

    def check(gain):
        return jc.verify(plan, jc.LinearSystem([[0, 1], [0, 0]], [0, gain]), tol=0.15)

    checks = jax.vmap(check)(jnp.array([1, 1.1, 1.25]))
    assert_allclose(checks.violation, [0, 0.1 / 1.1, 0.2], atol=1e-7)
    assert checks.ok.tolist() == [True, True, False]


def test_every_step_is_checked_or_the_check_is_inconclusive():
    def check(step):
        broken = path(lambda k, x, u: jnp.where(k == step, x, -x))
        return claimed([inputs(1, 1), broken], 5000, system=COUNTER, T=5000, kind=Count)

    assert jc.verify(check(-1)).ok
    assert [jc.verify(check(k)).violation for k in (2, 5000)] == [2 / 5000, 1]
    assert not jax.jit(jc.verify)(check(-1)).conclusive


def test_a_function_of_the_last_state_is_checked():
    near, far = (jc.verify(claimed(x1=x1, output=lambda x: x @ x)) for x1 in (1, 2))
    assert (near.ok, far.ok, far.miss) == (True, False, pytest.approx(0.5))


def test_a_free_end_cannot_be_missed():
    plan = claimed(x1=None)
    check = jc.verify(plan)
    assert (plan.x1, plan.violation, check.ok, check.miss, check.violation) == (None, 0, True, 0, 0)
    assert "end        free" in str(plan)
    assert "miss" not in str(plan)


def test_the_jumps_of_a_plan_are_in_order_and_keep_their_number_in_a_batch():
    plan = claimed(kind=Kinked, T=2)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), plan)
    assert (claimed().jumps.size, plan.jumps.tolist()) == (0, [0.5, 1])
    assert_array_equal(batch.jumps, [[0, 0.5, 1, 1, 2]] * 2)


def failed(plan, **fields):
    return dataclasses.replace(plan, status=jnp.int32(jc.Status.INFEASIBLE), **fields)


def test_a_failure_names_the_constraint_that_is_broken_most():
    plan = failed(limited(), _violation=jnp.array(0.25), _broken=jnp.array(1))
    assert "failed: the bound on x[1] is broken by 0.25 of its size, and" in str(plan)


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (states([0.1, None]), "x0 itself breaks the bound on x[0]"),
        (path(lambda t, x, u: [u + 1, x[0] - 0.9]), "x1 itself breaks g[1] of the path constraint"),
        ([states(-2, 2), waypoint(0.5, [0, 3])], "the waypoint itself breaks the bound on x[1]"),
    ],
)
def test_a_failure_names_a_prescribed_state_that_breaks_a_constraint(constraints, cause):
    assert cause in str(failed(claimed(constraints)))


def test_a_nonlinear_plan_that_is_too_sensitive_says_how_much_it_grows():
    plan = claimed(system=jc.NonlinearSystem(lambda t, x, u: [x[1], u + 2500 * x[0]], 2, 1))
    plan = eqx.tree_at(lambda plan: plan.status, plan, jnp.int32(jc.Status.ILL_CONDITIONED))
    assert "grows by a factor of 1e22" in str(plan)


def levels(axes):
    dashed = [line for line in axes.lines if line.get_linestyle() == "--"]
    return [line.get_ydata()[0] for line in dashed if len(line.get_ydata())]


def points(axes):
    return np.concatenate([each.get_offsets() for each in axes.collections]).tolist()


def test_a_plot_has_the_limits_the_waypoints_and_the_path_constraints():
    figure = jc.plot(limited(push=1e6))
    pyplot.close(figure)
    output, state, push, g = figure.axes
    assert [axes.get_ylabel() for axes in (output, g)] == ["output", "path constraint"]
    assert [levels(axes) for axes in figure.axes] == [[], [1.5], [-6], [0]]
    assert points(output) == [[0, 0], [0.5, 0.5]]
    assert push.get_ylim()[1] < 10
    assert_allclose(g.lines[0].get_ydata(), state.lines[0].get_ydata() - 1, atol=1e-15)
    assert "violation" in figure.get_suptitle()


def test_a_plot_has_a_function_output_with_its_rate_and_no_star_for_a_free_end():
    square = waypoint(0.5, [0.25, 1.5], lambda x: x**2)
    figure = jc.plot(claimed(square, None, system=jc.SecondOrderSystem(0, 1)))
    pyplot.close(figure)
    _, position, rate, velocity, _ = figure.axes
    x, v = (axes.lines[0].get_ydata() for axes in (position, velocity))
    assert_allclose(rate.lines[0].get_ydata(), 2 * x * v, atol=1e-15)
    assert (points(position), points(rate)) == ([[0, 0]], [[0, 0], [0.5, 1.5]])
    assert figure.get_suptitle() == "Plan with energy 12 and violation 0.0e+00"


def test_only_a_plan_with_constraints_is_saved_with_its_violation(tmp_path):
    plans = dataclasses.replace(limited(), _violation=jnp.array(1e-9)), claimed(x1=None)
    for plan, violation in zip(plans, (1e-9, None), strict=True):
        jc.save_plan(plan, tmp_path / "plan.npz", times=[0.5])
        with np.load(tmp_path / "plan.npz") as saved:
            assert (saved.get("violation"), saved["format_version"]) == (violation, 1)
            assert_array_equal(saved["x"], [[0.5, 1.5]])
