"""Steering of time-varying and semilinear systems, checked with SciPy's integrators."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxctrl as jc
from tests.reference import exact_energy, relative_error, rod
from tests.semilinear.oscillators import oscillator, replay, replay_oscillator


def checked_miss(plan, distance, energy):
    assert energy == pytest.approx(float(plan.energy), rel=1e-7)
    return distance / max(np.linalg.norm(plan.x0), np.linalg.norm(plan.x1))


def scipy_miss(plan, rate):
    return checked_miss(plan, *replay(plan, rate))


def assert_oscillator_lands(plan):
    assert checked_miss(plan, *replay_oscillator(plan)) < 1e-7


def test_sharma_and_george_example_6_2():
    plan = jc.steer(*jc.examples.sharma_george_semilinear())
    K, B = np.asarray(plan.system.linear.K), np.array([0, 1, 1])

    def rate(t, z, u):
        f = [np.sin(z[0]) / 82, np.cos(z[1]) / 81, z[2] / 80]
        return [*z[3:], *(B * u - K @ z[:3] + f)]

    assert plan.energy == pytest.approx(351.037515, rel=2e-9)
    assert scipy_miss(plan, rate) < 1e-9
    state = np.append(plan.x(0.4), plan.x(0.4, derivative=1))
    assert relative_error(plan.x(0.4, 2), rate(0.4, state, np.asarray(plan.u(0.4)))[3:]) < 1e-13
    steps = plan.step_sizes[: plan.iterations]
    assert (steps[1:] < 0.004372 * steps[:-1]).all()
    assert np.isnan(plan.step_sizes[plan.iterations :]).all()
    assert jc.plot(plan).axes[-1].get_ylabel() == "step size"


@pytest.mark.parametrize(
    ("options", "target", "T", "energy"),
    [
        ({"gravity": 1}, np.pi, 3, 5.400254),
        ({"K": 1, "cubic": 1}, 1.5, 2, 4.287323),
        ({}, 1, 1, 12),
    ],
)
def test_published_fixed_points(options, target, T, energy):
    plan = jc.steer(oscillator(**options), 0, [target, 0], T)
    assert plan.energy == pytest.approx(energy, rel=2e-7)
    assert_oscillator_lands(plan)


@pytest.mark.parametrize("T", range(1, 11))
def test_a_pendulum_swings_up_far_outside_the_certificate(T):
    assert_oscillator_lands(jc.steer(oscillator(gravity=1), 0, [np.pi, 0], T))


@pytest.mark.parametrize(
    ("options", "target", "T"),
    [
        ({"gravity": 9.81}, np.pi, 9),
        ({"K": 1, "cubic": 1}, 3, 6),
        pytest.param({"friction": 1}, 1, 2, marks=pytest.mark.slow),
    ],
)
def test_unstable_fixed_points_folds_and_a_sharp_force(options, target, T):
    assert_oscillator_lands(jc.steer(oscillator(**options), 0, [target, 0], T))


@pytest.mark.slow
def test_a_chain_of_ten_duffing_masses_driven_at_every_other_mass():
    K, B = -rod(10)[0], np.eye(10)[:, ::2]
    system = jc.SemilinearSystem(jc.SecondOrderSystem(K, B), lambda t, x: -(x**3))
    plan = jc.steer(system, np.zeros(10), [np.ones(10), np.zeros(10)], 5)
    assert scipy_miss(plan, lambda t, z, u: [*z[10:], *(B @ u - K @ z[:10] - z[:10] ** 3)]) < 1e-9


def test_the_force_may_be_all_that_makes_a_time_varying_system_controllable():
    linear = jc.TimeVaryingSystem(np.zeros((2, 2)), lambda t: [0, 1 + t])
    system = jc.SemilinearSystem(linear, lambda t, x: [x[1], -jnp.sin(x[0])])
    plan = jc.steer(system, [0, 0], [2, 0], 3, resolution=6)
    assert scipy_miss(plan, lambda t, z, u: [z[1], (1 + t) * u[0] - np.sin(z[0])]) < 1e-9


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ({"wall": 0.5}, jc.Status.NOT_FINITE, "gave NaN"),
        ({"gravity": 1, "B": 0}, jc.Status.UNREACHABLE, "unreachable"),
    ],
)
def test_a_failure_names_its_cause(options, status, cause):
    with pytest.raises(jc.SteeringError, match=cause) as caught:
        jc.steer(oscillator(**options), 0, [1, 0], 2)
    assert caught.value.plan.status == status
    assert caught.value.plan.energy == np.inf


def motion(p, resolution=None, shape=None):
    K, B, gravity, cubic, wall, pulse, x0, x1, T = p
    force = {"gravity": gravity, "cubic": cubic, "wall": wall, "pulse": pulse}
    if shape is not None:
        force |= dict(zip(["bump", "at", "width", "box"], shape, strict=True))
    system = oscillator(K, B, **force)
    plan = jc.steer(system, x0, [x1, 0], T, resolution=resolution, throw=False)
    return jnp.concatenate([plan.energy[None], plan.u(0.7), plan.x(0.7)]), plan


CASES = {
    (1.0, 1.0, 0.1, 0, 9, 0, 0.1, 2, 1): jc.Status.OK,  # by the paper's iteration
    (0.1, 1.2, 0, 1, 9, 0, 0.1, 1.5, 2): jc.Status.OK,  # by the paper's iteration
    (0.0, 1.0, 1, 0, 9, 0, 0.1, np.pi, 8): jc.Status.OK,  # by Newton's method
    (1.0, 1.0, 0, 1, 99, 0, 0.1, 3, 6): jc.Status.OK,  # by the optimiser
    (0.0, 1.0, 1, 0, 1, 0, 0.1, np.pi, 3): jc.Status.NOT_FINITE,
    (1e5, 1.0, 0, 0, 9, 0, 0.1, 1, 3): jc.Status.UNRESOLVED,
    (1.0, 1.0, 0.1, 0, 9, 100, 0.1, 2, 1): jc.Status.UNRESOLVED,
    (0.0, 1.0, 1, 0, 9, 0, 0.1, 1, -3): jc.Status.INVALID_INPUT,
}
POINTS = np.array(list(CASES))
# No mesh here would follow a change in the pulse.
DIRECTIONS = np.delete(np.eye(9), 5, axis=0)


# It compiles once for all batches of eight.
in_a_batch = jax.jit(jax.vmap(lambda p, shape: motion(p, None, shape)))


def members(plans):
    plans = jax.device_get(plans)
    return [jax.tree.map(lambda leaf, k=k: leaf[k], plans) for k in range(len(plans.status))]


def difference(point, direction):
    ahead, behind = (motion(point + step * direction, 32)[0] for step in (1e-5, -1e-5))
    return (ahead - behind) / 2e-5


def test_members_of_a_batch_converge_each_in_its_own_way_or_fail():
    values, plans = in_a_batch(POINTS, np.tile([0, 0.3815, 0.002, 0], (8, 1)))
    np.testing.assert_array_equal(plans.status, list(CASES.values()))
    for point, value in zip(POINTS[:4], values, strict=False):
        np.testing.assert_allclose(value, motion(point, 32)[0], rtol=1e-7)


def test_a_batch_sees_a_narrow_feature_wherever_it_lies():
    rng, statuses = np.random.default_rng(0), []
    # In t and in x, as a Gaussian and as a boxcar that the motion crosses in T/1000.
    is_in_x, box = np.arange(8) % 2, np.arange(8) // 4
    width = np.where(box, np.where(is_in_x, 0.0015, 0.002), 0.001)
    for height in [*np.ones(24), 1e-2, 1e-5]:
        points = np.tile([0, 1, 0, 0, 9, 0, 0, 1, 2.0], (8, 1))
        points[:, 5], at = height * (1 - is_in_x), rng.uniform(0.01, 0.99, 8) * (2 - is_in_x)
        _, plans = in_a_batch(points, np.column_stack([height * is_in_x, at, width, box]))
        statuses.append(plans.status)
    np.testing.assert_array_equal(statuses[:-1], jc.Status.UNRESOLVED)
    # One that is too faint to matter is no reason to refuse, and counts in the miss.
    for plan in members(plans):
        assert plan.ok
        assert replay_oscillator(plan)[0] < 2 * plan.miss < 1e-6


@pytest.mark.parametrize(
    "force",
    [
        {"bump": -2, "at": 0.3636363636, "width": 0.001},
        {"pulse": 100, "at": 0.7153, "width": 0.001},
        {"pulse": 1, "at": 1.2345, "width": 0.002, "box": 1},
        # The spring magnifies what the mesh leaves of this one 400 times.
        {"K": -9, "pulse": -0.0137, "at": 0.1024, "width": 0.004, "box": 1},
    ],
)
def test_a_plain_call_refines_its_mesh_around_a_narrow_feature(force):
    plan = jc.steer(oscillator(**force), 0, [1, 0], 2)
    assert checked_miss(plan, *replay_oscillator(plan)) < 1e-6


@pytest.mark.slow
def test_plain_and_batched_calls_take_the_same_plan_from_the_optimiser():
    # A Duffing spring that has several minima here, and a swing that must come late.
    points = np.array([[1, 1, 0, 5, 99, 0, 0, 2, 2], [0, 1, 9.81, 0, 99, 0, 0, np.pi, 8]] * 4)
    values, plans = in_a_batch(points, np.tile([0, 0, 1.0, 0], (8, 1)))
    assert plans.ok.all()
    for point, value, plan in zip(points[:2], values, members(plans), strict=False):
        # A plain call may go on to a finer mesh, so its input is compared on that of the trace.
        np.testing.assert_allclose(value, motion(point, 16)[0], rtol=1e-6)
        assert value[0] == pytest.approx(float(motion(point)[1].energy), rel=1e-8)
        assert checked_miss(plan, *replay_oscillator(plan)) < 1e-6


def test_hovering_lands_on_targets_of_any_size():
    targets = np.array([0, 1e-8, 1e-9, np.sin(np.pi), 1e-30, 1e-5, 1e-9, 1e-8])
    horizons = np.array([*6 * [2], 30, 0.8])
    # A pulse this wide is a constant weight.
    points = np.array(
        [[0, 1, 0, 0, 9, -9.81, 0, x1, T] for x1, T in zip(targets, horizons, strict=True)]
    )
    shapes = np.tile([0, 0, 1e3, 1.0], (8, 1))
    plain = [motion(point, None, shapes[0])[1] for point in points]
    exact = 9.81**2 * horizons + 12 * targets**2 / horizons**3
    np.testing.assert_allclose(in_a_batch(points, shapes)[1].energy, exact, rtol=1e-12)
    np.testing.assert_allclose([plan.energy for plan in plain], exact, rtol=1e-12)
    assert all(len(plan._path.edges) == 9 for plan in plain)


@pytest.mark.parametrize("point", POINTS[1:4], ids=["iteration", "Newton", "optimiser"])
def test_a_derivative_follows_each_way_of_converging(point):
    direction = np.cos(np.arange(8)) @ DIRECTIONS
    _, change = jax.jvp(lambda p: motion(p, 32)[0], (point,), (direction,))
    np.testing.assert_allclose(change, difference(point, direction), rtol=1e-6)


@pytest.mark.slow
def test_gradients_in_a_batch_survive_the_members_that_fail():
    jacobians, _ = jax.jit(jax.vmap(jax.jacrev(motion, has_aux=True)))(POINTS)
    np.testing.assert_array_equal(jacobians[4:, 0], 0)
    for point, jacobian in zip(POINTS[:4], jacobians, strict=False):
        changes = np.transpose([difference(point, direction) for direction in DIRECTIONS])
        for row, expected in zip(jacobian @ DIRECTIONS.T, changes, strict=True):
            assert relative_error(row, expected) < 1e-6


def test_a_fourth_derivative_is_refused():
    def energy(target):
        return jc.steer(oscillator(gravity=1), 0, [target, 0], 3, resolution=8).energy

    with pytest.raises(NotImplementedError, match="three times"):
        jax.grad(jax.grad(jax.grad(jax.grad(energy))))(1.0)


@pytest.mark.slow
def test_a_long_batch_agrees_with_its_members_whichever_way_each_is_solved():
    system = oscillator(K=1, gravity=0.1, cubic=0.05)
    targets = np.random.default_rng(0).permutation([*np.linspace(-6, 6, 3999), np.nan])
    plans = jax.jit(jax.vmap(lambda x1: jc.steer(system, 0.1, [x1, 0], 3, throw=False)))(targets)
    np.testing.assert_array_equal(plans.ok, np.isfinite(targets))
    for k in np.flatnonzero(plans.ok)[::200]:
        alone = jc.steer(system, 0.1, [targets[k], 0], 3)
        assert plans.energy[k] == pytest.approx(float(alone.energy), rel=1e-9)
        assert_oscillator_lands(jax.tree.map(lambda leaf, k=k: leaf[k], plans))


def varying(a=0.0, b=0.0, switch=0.0, at=1.234):
    def A(t, xp=jnp):
        return xp.array([[0, 1], [-a - b * xp.cos(2 * t) - switch * (t > at), 0]])

    return jc.TimeVaryingSystem(A, [0, 1]), lambda t, z, u: A(t, np) @ z + [0, u[0]]


def test_the_published_time_varying_problem():
    system, rate = varying(1.0, 0.5)
    plan = jc.steer(system, [1, 0], [0, 0], 6)
    assert plan.energy == pytest.approx(0.3408564965, rel=1e-9)
    assert jc.minimum_energy(system, [1, 0], [0, 0], 6) == plan.energy
    assert scipy_miss(plan, rate) < 1e-9


# The second switch falls between the start of an interval and its first node.
@pytest.mark.parametrize("at", [1.234, 1.1255])
def test_the_mesh_finds_a_switch_and_a_fixed_mesh_says_that_it_cannot(at):
    system, rate = varying(1.0, switch=30.0, at=at)
    assert scipy_miss(jc.steer(system, [1, 0], [0, 0], 3), rate) < 1e-7
    fixed = jc.steer(system, [1, 0], [0, 0], 3, resolution=8, throw=False)
    assert fixed.status == jc.Status.UNRESOLVED


def pulsed(at, of_A, of_B, steady=1.0):
    """A cart whose A and B have a boxcar of width T/1000, for T = 2."""
    at, of_A, of_B, steady = map(jnp.float64, (at, of_A, of_B, steady))
    return jc.TimeVaryingSystem(
        lambda t: [[0, 1], [of_A * (abs(t - at) < 0.001), 0]],
        lambda t: [0, steady + of_B * (abs(t - at) < 0.001)],
    )


def test_a_fixed_mesh_sees_a_short_pulse_in_A_or_B():
    def status(at, of_A, of_B):
        return jc.steer(pulsed(at, of_A, of_B), [1, 0], [2, 0], 2, throw=False).status

    rows = [(at, *heights) for at in np.linspace(0.01, 0.9, 200) for heights in np.eye(2)]
    statuses = jax.jit(jax.vmap(status))(*np.transpose([*rows, (0.5, 0, 0)]))
    np.testing.assert_array_equal(statuses, [*400 * [jc.Status.UNRESOLVED], jc.Status.OK])


@pytest.mark.slow
@pytest.mark.parametrize(("of_A", "of_B", "steady"), [(50, 0, 1), (0, 50, 1), (0, 1, 0)])
def test_an_adaptive_mesh_finds_a_short_pulse_in_A_or_B(of_A, of_B, steady):
    # With no steady input, the pulse alone can reach the position.
    plan = jc.steer(pulsed(0.7153, of_A, of_B, steady), [1, 0], [2], 2, output=[[1, 0]])

    def rate(t, z, u):
        pulse = abs(t - 0.7153) < 0.001
        return [z[1], of_A * pulse * z[0] + (steady + of_B * pulse) * u[0]]

    assert replay(plan, rate, [0.7143, 0.7163])[0] < 2e-6


@pytest.mark.slow
def test_a_plain_gradient_of_a_switched_system():
    def values(p):
        plan = jc.steer(varying(*p[:3])[0], [p[3], 0], [0, 0], p[4])
        return plan.energy + plan.u(0.5)[0] + plan.u(2.9)[0]

    point = np.array([1, 0.5, 2, 1, 3])
    expected = [(values(point + step) - values(point - step)) / 4e-4 for step in 2e-4 * np.eye(5)]
    assert relative_error(jax.grad(values)(point), expected) < 1e-5


def test_a_switched_plan_is_refined_and_a_longer_horizon_leaves_the_switch_in_place():
    def energy(T):
        plan = jc.steer(varying(1.0, switch=2.0, at=1.5)[0], [1, 0], [0, 0], T, resolution=8)
        refined = jc.refine(plan, resolution=8)
        return refined.energy, jax.lax.stop_gradient(plan)

    least, slope, plan = jax.jvp(energy, (3.0,), (1.0,), has_aux=True)
    assert least == pytest.approx(float(plan.energy), rel=1e-12)
    # The derivative in T is the Hamiltonian at T, which at the origin is -u².
    assert slope == pytest.approx(-(float(plan.u(3)[0]) ** 2), rel=1e-9)


def test_a_time_varying_system_keeps_the_factored_accuracy():
    # A change of clock, τ = (t + 1)², makes this the rod with cond(W) = 5e14 and keeps its energy.
    A, B = rod(10)
    system = jc.TimeVaryingSystem(lambda t: 2 * (t + 1) * A, lambda t: jnp.sqrt(2 * (t + 1)) * B)
    plan = jc.steer(system, np.zeros(10), np.ones(10), 5**0.5 - 1)
    with mpmath.workdps(50):
        energy = float(exact_energy(A, B, np.zeros(10), np.ones(10), 4))
    assert plan.energy == pytest.approx(energy, rel=1e-8)
    assert plan.miss < 1e-8


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.SemilinearSystem(jc.LinearSystem(1, 1), lambda t, x: np.sin(x)), "jax.numpy"),
        (lambda: jc.SemilinearSystem(jc.LinearSystem(1, 1), lambda t, x: [t, t]), "must return 1"),
        (lambda: jc.SemilinearSystem(jc.LinearSystem(1, 1), 3), "must be a function"),
        (lambda: jc.SemilinearSystem(jc.LinearSystem(1j, 1), lambda t, x: x), "must be real"),
        (lambda: jc.SemilinearSystem(oscillator(), lambda t, x: x), "linear system in continuous"),
        (lambda: jc.SemilinearSystem(jc.BilinearSystem(1), lambda t, x: x), "BilinearSystem"),
        (lambda: jc.SemilinearSystem(jc.LinearSystem(1, 1), jnp.sin), r"called as f\(t, x\)"),
        (lambda: jc.SemilinearSystem(jc.SecondOrderSystem(0, 1), lambda t, x: x[1]), "velocity"),
        (lambda: jc.TimeVaryingSystem(lambda t: [t, t]), "A must be a square matrix"),
        (lambda: jc.TimeVaryingSystem(np.eye(2), lambda t: t), "B must have 2 row"),
        (lambda: jc.minimum_energy(oscillator(), 0, 1, 1), "needs a linear system"),
        (lambda: jc.steer(oscillator(), 0, 1j, 1), "must be real"),
        (lambda: jc.steer(oscillator(), 0, 1, 1, resolution=0.5), "number of intervals"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
