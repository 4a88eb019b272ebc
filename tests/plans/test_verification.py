"""`verify` against closed forms, and on the plans that are hardest to integrate."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from scipy.integrate import solve_ivp

import jaxctrl as jc


def cart(gain=1.0, drift=0.0):
    """x' = v + drift x and v' = gain u."""
    return jc.LinearSystem(jnp.array([[drift, 1.0], [0, 0]]), jnp.array([0.0, gain]))


@pytest.fixture(scope="module")
def plan():
    """u = 6 - 12t. With another gain the cart stops at that gain, and so misses by |gain - 1|."""
    return jc.steer(cart(), [0, 0], [1, 0], 1)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_verdict_does_not_depend_on_units(unit):
    plan = jc.steer(cart(), [0, 0], [unit, 0], 1)
    check = jc.verify(plan)
    assert check.ok
    assert check.conclusive
    assert check.miss < 1e-14
    assert check.energy == pytest.approx(12 * unit**2, rel=1e-14, abs=0)
    assert jc.verify(plan, cart(1.25)).miss == pytest.approx(0.25, rel=1e-13)


@pytest.mark.parametrize(("miss", "ok"), [(0.99e-5, True), (1.01e-5, False)])
def test_ok_means_within_ten_times_the_tolerance_of_the_plan(plan, miss, ok):
    check = jc.verify(plan, cart(1 + miss))
    assert check.ok == ok
    assert check.conclusive
    assert repr(check).startswith("Verification: ok" if ok else "Verification: misses")
    assert jc.verify(plan, cart(1 + miss), tol=1.1e-5).ok
    assert not jc.verify(plan, cart(1 + miss), tol=0.9e-5).ok


def test_staying_at_zero_does_not_miss():
    check = jc.verify(jc.steer(cart(), [0, 0], [0, 0], 1))
    assert (check.ok, check.miss, check.energy) == (True, 0, 0)


def test_what_the_plan_says_of_itself_is_not_believed(plan):
    moved = eqx.tree_at(lambda plan: plan._task.target, plan, jnp.array([[2.0, 0.0]]))
    moved = eqx.tree_at(lambda plan: plan.energy, moved, jnp.float64(1))
    check = jc.verify(moved)
    assert moved.ok
    assert check.miss == pytest.approx(0.5, rel=1e-13)
    assert check.energy == pytest.approx(12, rel=1e-13)


def test_a_failed_integration_is_never_silent(plan):
    with pytest.raises(jc.SteeringError, match="overflowed"):
        jc.verify(plan, cart(drift=800.0))
    check = jc.verify(plan, cart(drift=800.0), throw=False)
    assert (check.ok, check.conclusive, check.miss) == (False, False, np.inf)
    assert "overflowed" in repr(check)


def test_a_linear_plan_on_a_nonlinear_plant(plan):
    def pendulum(gravity):
        return jc.SemilinearSystem(jc.SecondOrderSystem(0, 1), lambda t, x: -gravity * jnp.sin(x))

    def rate(t, x):
        return [x[1], 6 - 12 * t - 0.5 * np.sin(x[0])]

    reached = solve_ivp(rate, (0, 1), [0, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    check = jc.verify(plan, pendulum(0.5))
    assert (check.ok, check.conclusive) == (False, True)
    assert check.miss == pytest.approx(np.linalg.norm(reached - [1, 0]), rel=1e-10)
    assert jc.verify(plan, pendulum(0.0)).ok


def test_a_batch_of_plants_has_its_own_verdicts_and_gradients(plan):
    def miss(gain, drift):
        check = jc.verify(plan, cart(gain, drift), tol=0.05, max_steps=128, throw=False)
        return check.miss, check

    gains, drifts = np.linspace(0.9, 1.1, 100), np.zeros(100)
    drifts[0] = 800
    run = jax.jit(jax.vmap(jax.grad(miss, (0, 1), has_aux=True))).trace(gains, drifts)
    assert "callback" not in run.lower(lowering_platforms=("cuda",)).as_text()
    (by_gain, by_drift), checks = run.lower().compile()(gains, drifts)
    assert "50 of 100 ok, 1 inconclusive" in repr(checks)
    np.testing.assert_allclose(checks.miss[1:], abs(gains - 1)[1:], atol=1e-14)
    # A drift d adds d times the integral of x, which is gain/2.
    np.testing.assert_allclose(by_gain[1:], np.sign(gains - 1)[1:], rtol=1e-12)
    np.testing.assert_allclose(by_drift[1:], (np.sign(gains - 1) * gains / 2)[1:], rtol=1e-12)


def test_discrete_time_with_an_output_target():
    A, B, C, x0 = np.array([[0.5, 1], [0, -0.8]]), np.array([0.0, 1]), [1, 2], np.array([3.0, 4])
    plan = jc.steer(jc.LinearSystem(A, B, discrete=True), x0, 1, 4, output=C)
    x, inputs = x0, np.asarray(plan.u(np.arange(4)))
    for u in inputs:
        x = 1.1 * A @ x + B * u
    assert jc.verify(plan).ok
    check = jc.verify(plan, jc.LinearSystem(1.1 * A, B, discrete=True))
    assert check.miss == pytest.approx(abs(x @ C - 1) / 5, rel=1e-13)
    assert check.energy == pytest.approx((inputs**2).sum(), rel=1e-14)


def test_huge_inputs_that_cancel_are_resolved_or_called_inconclusive():
    n = 12
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    plan = jc.steer(jc.LinearSystem(A, np.eye(n)[0]), np.zeros(n), np.ones(n), 4)
    check = jc.verify(plan)
    assert check.ok
    assert check.miss < 1e-6
    assert check.energy == pytest.approx(8.554830583e17, rel=1e-9)
    assert jc.verify(plan, jc.LinearSystem(A, 1.0001 * np.eye(n)[0])).miss == pytest.approx(
        1e-4, abs=1e-6
    )
    # The state passes 1e7 on the way, so no integration in double precision can see 1e-10.
    assert 1e-10 < check.error < 1e-6
    beyond = jc.verify(plan, tol=check.miss + check.error / 2)
    assert not beyond.ok
    assert not beyond.conclusive
    assert "inconclusive" in repr(beyond)


def test_a_mode_that_is_a_billion_times_faster_than_the_horizon():
    # The first state follows the second at once, so the plan is nearly that of x' = -x + u.
    plan = jc.steer(jc.LinearSystem([[-1e9, 1e9], [0, -1]], [0, 1]), [1, 1], [0, 0], 1)
    check = jc.verify(plan)
    assert check.miss < 1e-10
    assert check.energy == pytest.approx(2 / np.expm1(2), rel=1e-7)


@pytest.mark.slow
def test_a_stiff_and_ill_conditioned_jet_engine(data):
    model = np.load(data / "ctdsx" / "j100.npz")
    plan = jc.steer(jc.LinearSystem(model["A"], model["B"]), np.zeros(30), np.ones(30), 2)
    check = jc.verify(plan)
    assert check.miss + check.error < 1e-6
    assert check.energy == pytest.approx(5.0843613633e11, rel=1e-9)


@pytest.mark.slow
def test_a_beam_with_eigenvalues_up_to_billions(data):
    model = scipy.io.loadmat(data / "oberwolfach_lf10" / "LF10.mat")
    beam = jc.SecondOrderSystem(model["K"], model["B"], M=model["M"], D=model["D"], C=model["C"])
    check = jc.verify(jc.steer(beam, np.zeros(18), 1e-3, 0.01, output=True))
    assert check.miss < 1e-10
    assert check.energy == pytest.approx(0.0054509117, rel=1e-7)


def test_bad_input_is_named(plan):
    with pytest.raises(ValueError, match="takes a plan"):
        jc.verify(cart())
    with pytest.raises(ValueError, match=r"2 state\(s\) and 1 input\(s\) in continuous time"):
        jc.verify(plan, jc.LinearSystem(np.eye(2), [0, 1], discrete=True))
    with pytest.raises(ValueError, match="must have 2 state"):
        jc.verify(plan, jc.LinearSystem(1, 1))
    with pytest.raises(ValueError, match="positive"):
        jc.verify(plan, tol=0)
    with pytest.raises(ValueError, match="vmap"):
        jc.verify(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), plan))
