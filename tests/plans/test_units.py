"""`ok` is true in any units, and `scale=` gives the answer of the well-scaled problem."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import jaxctrl as jc
from tests.reference import integrate

CUT_OFF = np.diag([-1.0, 0.0]), np.array([1.0, 0.0])
MU, RADIUS = 3.986e14, 7e6
RATE = (MU / RADIUS**3) ** 0.5


def problem_of_four_states(rng, is_reachable):
    """Well scaled. The last state has no input in most of them, and some ends are at rest."""
    A, B = rng.normal(size=(4, 4)) - np.eye(4), rng.normal(size=(4, 2))
    x0, x1 = rng.normal(size=(2, 4)) * (rng.random((2, 4)) < 0.7)
    T, is_cut_off = rng.uniform(0.5, 2), not is_reachable or rng.random() < 0.5
    if is_cut_off:
        A[3, :3], B[3], x0[3] = 0, 0, 1
        x1[3] = np.exp(A[3, 3] * T) + (0 if is_reachable else rng.uniform(0.5, 2))
    x1[0] += 3
    return A, B, x0, x1, T


def entries_within_the_rule(plan):
    """The most by which an entry is missed, over what the promise allows it."""
    dtype, T = plan.energy.dtype, float(plan.T)
    times = np.linspace(0, T, 256, dtype=dtype)
    states, inputs = (np.asarray(sample(times), float) for sample in (plan.x, plan.u))
    sizes = np.maximum(abs(states).max(axis=0), abs(np.asarray(plan.x1)))
    push = T * np.linalg.norm(inputs @ np.asarray(plan.system.B).T, axis=1).max()
    rounding = 64 * np.finfo(dtype).eps * (np.linalg.norm(sizes) + push)
    errors = abs(integrate(plan)[0] - np.asarray(plan.x1))
    return (errors / (10 * np.maximum(float(plan.tol) * sizes, rounding))).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_units_over_twelve_decades(dtype):
    rng, landed, count = np.random.default_rng(0), 0, 60
    for turn in range(count):
        A, B, x0, x1, T = problem_of_four_states(rng, is_reachable := turn % 3 > 0)
        d, T = 10 ** rng.uniform(-6, 6, 4), dtype(T)
        well = jc.LinearSystem(A.astype(dtype), B.astype(dtype)), x0.astype(dtype), x1.astype(dtype)
        system = jc.LinearSystem((A * d[:, None] / d).astype(dtype), (B * d[:, None]).astype(dtype))
        badly = system, (x0 * d).astype(dtype), (x1 * d).astype(dtype)

        expected, plan = (jc.steer(*each, T, throw=False) for each in (well, badly))
        assert expected.status == (jc.Status.OK if is_reachable else jc.Status.UNREACHABLE)
        if plan.ok:
            landed += 1
            assert entries_within_the_rule(plan) <= 1
        scaled = jc.steer(*badly, T, scale=d, throw=False)
        energy = jc.minimum_energy(*badly, T, scale=d, throw=False)
        assert scaled.status == expected.status
        assert_allclose([scaled.energy, energy], expected.energy, rtol=1e4 * np.finfo(dtype).eps)
    assert landed >= 0.9 * count * 2 / 3


@pytest.mark.parametrize(("dtype", "large"), [(np.float64, 1e7), (np.float32, 1000)])
def test_a_large_entry_hides_no_small_one(dtype, large):
    A, B = scipy.linalg.block_diag(CUT_OFF[0], -np.eye(2)), np.eye(4)[:, [0, 2]]
    system, rest = jc.LinearSystem(A.astype(dtype), B.astype(dtype)), np.zeros(4, dtype)
    target = np.array([large, 0.5, 0, 0], dtype)
    for verb in (jc.steer, jc.minimum_energy):
        with pytest.raises(jc.SteeringError, match=r"x1\[1\] is missed") as caught:
            verb(system, rest, target, 1)
        assert caught.value.status == jc.Status.UNREACHABLE
    check = jc.verify(jc.steer(system, rest, target, 1, throw=False))
    assert check.miss <= check.tol
    assert check.conclusive
    assert not check.ok
    assert "x1[1] is missed" in str(check)
    # The same entry is no obstacle when it is the rounding of the others.
    target[1] = large * np.finfo(dtype).eps
    assert jc.verify(jc.steer(system, rest, target, 1)).ok


def test_tables_and_refined_plans_keep_the_rule():
    system, states = jc.LinearSystem(*CUT_OFF), [[0, 0], [1e7, 0.5]]
    table = jc.networks.transition_energies(system, states, 1, throw=False)
    assert np.isinf(table).tolist() == [[False, True], [True, False]]
    with pytest.raises(jc.SteeringError, match=r"x1\[1\] is missed"):
        jc.networks.transition_energies(system, states, 1)
    steps = jc.LinearSystem(np.diag([0.5, 1]), [1, 0], discrete=True)
    plan = jc.steer(steps, *states, 3, throw=False)
    assert jc.refine(plan, bounds=(-1e8, 1e8), throw=False).status == jc.Status.UNREACHABLE


def test_a_time_varying_system_keeps_the_rule():
    system = jc.TimeVaryingSystem(lambda t: CUT_OFF[0] * (1 + t), CUT_OFF[1])
    with pytest.raises(jc.SteeringError, match=r"x1\[1\] is missed") as caught:
        jc.steer(system, [0, 0], [1e7, 0.5], 1)
    assert caught.value.status == jc.Status.UNREACHABLE
    assert jc.steer(system, [0, 0.5], [1e7, 0.5], 1).ok


def test_the_error_suggests_scale_and_scale_cures_it():
    powers = np.arange(4, -1, -1)
    terms = [math.comb(4, k) * math.factorial(8 - k) * 1e-3**k for k in powers]
    A, B, *_ = scipy.signal.tf2ss(terms * (-1.0) ** powers, terms)
    delay, steady = jc.LinearSystem(A, B), -np.linalg.solve(A, B).ravel()
    with pytest.raises(jc.SteeringError, match="as scale=") as caught:
        jc.steer(delay, np.zeros(4), steady, 0.005)
    assert "longer" not in str(caught.value)
    scale = steady[-1] * 5e3 ** powers[1:]
    plan = jc.steer(delay, np.zeros(4), steady, 0.005, scale=scale)
    assert plan.energy == pytest.approx(0.001, rel=1e-9)
    assert_allclose(plan.scale, scale)
    assert_allclose(plan.x(0.005) / scale, steady / scale, atol=1e-10)
    assert jc.verify(plan).ok


def orbit(thrust):
    def f(t, x):
        r, climb, _, rate = x
        return jnp.array([0, r * rate**2 - MU / r**2, 0, -2 * climb * rate / r])

    return jc.SemilinearSystem(jc.LinearSystem(np.diag([1.0, 0, 1], 1), [0, thrust, 0, 0]), f)


def test_an_orbit_in_si_units_cannot_hide_its_angle_or_its_rate():
    start, higher = [RADIUS, 0, 0, RATE], RADIUS + 1e5
    with pytest.raises(jc.SteeringError, match=r"x1\[2\] is missed") as caught:
        jc.steer(orbit(0), start, [RADIUS, 0, 3000 * RATE + np.pi, RATE], 3000)
    assert caught.value.status == jc.Status.UNREACHABLE
    slower = (MU / higher**3) ** 0.5
    with pytest.raises(jc.SteeringError, match="scale=") as caught:
        jc.steer(orbit(1), start, [higher, 0, 1500 * (RATE + slower), slower], 3000)
    # The force might have reached it.
    assert caught.value.status == jc.Status.NOT_CONVERGED


def test_an_entry_at_rest_is_allowed_the_rounding_of_the_forces():
    weight = jc.SemilinearSystem(jc.SecondOrderSystem(0, 1), lambda t, x: 0 * x - 9.81)
    plan = jc.steer(weight, 0, [0, 0], 2)
    assert plan.energy == pytest.approx(2 * 9.81**2, rel=1e-12)
    assert jc.verify(plan).ok


@pytest.mark.slow
def test_scale_steers_and_refines_a_semilinear_system():
    def pendulum(unit):
        return jc.SemilinearSystem(
            jc.SecondOrderSystem(0, unit), lambda t, x: -unit * jnp.sin(x / unit)
        )

    unit = 1e-9
    expected = jc.steer(pendulum(1.0), 0, [np.pi, 0], 3)
    plan = jc.steer(pendulum(unit), 0, [np.pi * unit, 0], 3, scale=[unit, 3 * unit])
    assert plan.energy == pytest.approx(float(expected.energy), rel=1e-9)
    assert_allclose(plan.x(1.0, derivative=2) / unit, expected.x(1.0, derivative=2), rtol=1e-7)
    refined = jc.refine(plan)
    assert refined.energy == pytest.approx(float(jc.refine(expected).energy), rel=1e-8)
    assert_allclose(refined.scale, [[unit], [3 * unit]])
    assert jc.verify(refined).ok


@pytest.mark.slow
def test_scale_changes_no_cost_output_table_or_gradient():
    rng = np.random.default_rng(1)
    K, C, (x0, x1) = np.diag([1.0, 2]), np.array([[1.0, 2]]), rng.normal(size=(2, 2))
    system, scale = jc.SecondOrderSystem(K, np.eye(2)), [[2, 30], [0.1, 7]]
    options = {"output": C, "cost": jc.QuadraticCost([1, 2], reference=x1)}
    plain, scaled = (jc.steer(system, x0, 1, 2, scale=s, **options) for s in (None, scale))
    assert_allclose([scaled.cost, *scaled.x(0.7)], [plain.cost, *plain.x(0.7)], rtol=1e-10)
    tables = [jc.networks.transition_energies(system, [x0, x1], 2, scale=s) for s in (None, scale)]
    assert_allclose(*tables, rtol=1e-10)

    def energy(K, scale):
        return jc.minimum_energy(jc.SecondOrderSystem(K, np.eye(2)), x0, x1, 2, scale=scale)

    assert_allclose(jax.grad(energy)(K, scale), jax.grad(energy)(K, None), rtol=1e-9)


def test_the_miss_is_measured_in_the_units_of_scale():
    plan = jc.steer(jc.LinearSystem(*CUT_OFF), [0, 0], [3e7, 2], 1, scale=[1e7, 0.5], throw=False)
    assert_allclose([plan.miss, jc.verify(plan).miss], 4 / 5)


def test_a_bilinear_system_takes_scale():
    system, x0, x1 = jc.examples.tie_bilinear()[:3]
    d = 10.0 ** np.linspace(-6, 6, len(x0))
    plan = jc.steer(jc.BilinearSystem(system.A * d[:, None] / d), x0 * d, x1 * d, scale=d)
    assert plan.energy == pytest.approx(float(jc.steer(system, x0, x1).energy), rel=1e-6)
    assert plan.root_locus.q > 0
    assert jc.verify(plan).ok


@pytest.mark.parametrize(
    ("scale", "cause"),
    [([1, 0], "above 0"), (-1, "above 0"), (1j, "above 0"), ([1, 2, 3], "2 n"), (np.nan, "finite")],
)
def test_a_bad_scale_is_refused(scale, cause):
    with pytest.raises(ValueError, match=cause):
        jc.steer(jc.LinearSystem(*CUT_OFF), [0, 0], [1, 0], 1, scale=scale)
