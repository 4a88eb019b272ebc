"""`refine` against closed forms, SciPy's integrator and optimiser, and optima from IPOPT.

Compiling takes nearly all of the time here, so most tests share one shape of system.
"""

import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import jaxctrl as jc
from jaxctrl._optimal_control import progress
from jaxctrl._optimal_control.steps import propose
from tests.semilinear.oscillators import oscillator, replay_oscillator


def swing(target, T, **coefficients):
    return jc.steer(oscillator(**coefficients), 0, [target, 0], T)


def saturated_energy(limit):
    """A unit mass moved by 1 in time 1. The force is ±limit, with a ramp of half-width a."""
    a = np.sqrt(3 / 4 - 3 / limit)
    return limit**2 * (1 - 4 * a / 3)


# The least energies are those of direct collocation with CasADi and IPOPT.
@pytest.mark.parametrize(
    ("coefficients", "target", "T", "least", "bounded"),
    [
        ({"gravity": 1.0}, np.pi, 3, 5.313166, 5.4689),
        ({"K": 1.0, "cubic": 1.0}, 1.5, 2, 3.990246, 4.0650),
    ],
    ids=["pendulum", "duffing"],
)
def test_the_least_energy_is_found_and_lands(coefficients, target, T, least, bounded):
    plan = swing(target, T, **coefficients)
    free, limited = jc.refine(plan), jc.refine(plan, bounds=(-1.7, 1.7))
    assert free.energy == pytest.approx(least, abs=1e-6)
    assert limited.energy == pytest.approx(bounded, abs=1e-4)
    for refined in (free, limited):
        miss, energy = replay_oscillator(refined)
        assert miss < 1e-8
        assert refined.energy == pytest.approx(energy, rel=1e-8)
    assert abs(limited.u(np.linspace(0, T, 20001))).max() == 1.7


def test_a_wasteful_plan_of_a_linear_system_reaches_the_closed_form():
    # f cancels K, so this is a free mass, but the fixed point uses the inputs of an oscillator.
    wasteful = swing(1, 1, K=16.0, spring=-16.0)
    assert wasteful.energy > 1.01 * 12
    refined = jc.refine(wasteful)
    t = np.linspace(0, 1, 20001)
    assert refined.energy == pytest.approx(12, rel=1e-12)
    np.testing.assert_allclose(refined.u(t)[:, 0], 6 - 12 * t, atol=1e-8)


@pytest.mark.parametrize("limit", [5.9, 5, 4.01])
def test_a_saturated_mass_has_the_closed_form_energy(limit):
    refined = jc.refine(swing(1, 1), bounds=(-limit, limit))
    assert refined.energy == pytest.approx(saturated_energy(limit), rel=1e-9)


@pytest.mark.parametrize("bounds", [(-3, 3), (-3.99, 3.99), (0, None)])
def test_bounds_that_cannot_be_met_are_infeasible(bounds):
    # Full force one way and then the other needs 4, and stopping needs a negative force.
    with pytest.raises(jc.SteeringError, match="infeasible") as caught:
        jc.refine(swing(1, 1), bounds=bounds)
    assert caught.value.status == jc.Status.INFEASIBLE
    assert caught.value.plan.energy == np.inf


def test_a_refined_plan_can_be_refined_again():
    tight = jc.refine(swing(1, 1), bounds=(-4.2, 4.2))
    assert jc.refine(tight).energy == pytest.approx(12, rel=1e-12)
    assert jc.refine(tight, bounds=(-5, 5)).energy == pytest.approx(saturated_energy(5), rel=1e-9)


@pytest.mark.parametrize("target", [0.3, 1, 2, 7])
def test_a_plan_that_is_already_the_least_does_not_get_worse(target):
    plan = swing(target, 1)
    assert plan.energy * (1 - 1e-12) <= jc.refine(plan).energy <= plan.energy


def test_a_weak_motor_swings_back_and_forth():
    # The given motion goes straight up, which this torque cannot do.
    refined = jc.refine(swing(np.pi, 8, gravity=1.0), bounds=(-0.7, 0.7), resolution=8)
    assert replay_oscillator(refined)[0] < 1e-6
    assert refined.x(np.linspace(0, 8, 20001)).min() < -0.5


def test_a_plan_that_cannot_land_stays_failed():
    stuck = jc.steer(oscillator(B=0.0), 0, [1, 0], 1, resolution=8, throw=False)
    refined = jc.refine(stuck, resolution=8, throw=False)
    assert refined.status == stuck.status != jc.Status.OK
    assert refined.energy == np.inf


def test_a_search_that_runs_into_nan_keeps_the_plan_or_names_the_cause():
    # The given motion stays above 0, and the least one swings back to -0.48.
    plan = swing(1, 6, gravity=1.0, floor=-0.24)
    refined = jc.refine(plan)
    assert refined.energy <= plan.energy
    assert replay_oscillator(refined)[0] < 1e-8
    with pytest.raises(jc.SteeringError, match="gave NaN"):
        jc.refine(plan, bounds=(-0.4, 0.4))


def test_the_gradient_of_the_energy_matches_finite_differences():
    def energy(data):
        K, gravity, target, T, high = data
        return jc.refine(swing(target, T, K=K, gravity=gravity), bounds=(-1.6, high)).energy

    data, h = jnp.array([0.05, 1, 3, 3, 1.8]), 1e-5
    differences = [(energy(data + h * e) - energy(data - h * e)) / (2 * h) for e in np.eye(5)]
    np.testing.assert_allclose(jax.grad(energy)(data), differences, rtol=1e-6)


def test_a_traced_batch_with_another_optimiser_has_a_status_each():
    plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)

    def limited(limit):
        refined = jc.refine(plan, bounds=(-limit, limit), optimizer=optax.adam(1e-2), throw=False)
        return refined.u(0.45)[0], (refined.energy, refined.status)

    limits = jnp.array([7, 5, 3, -1.0])
    lowered = jax.jit(jax.vmap(jax.jacfwd(limited, has_aux=True))).lower(limits)
    assert "callback" not in lowered.as_text()
    slopes, (energies, statuses) = lowered.compile()(limits)
    np.testing.assert_allclose(energies, [12, saturated_energy(5), np.inf, np.inf], rtol=1e-9)
    names = [jc.Status(status).name for status in statuses.tolist()]
    assert names == ["OK", "OK", "INFEASIBLE", "INVALID_INPUT"]
    # The ramp is limit·(1/2 - t)/a, with a as in `saturated_energy`.
    a = np.sqrt(3 / 4 - 3 / 5)
    np.testing.assert_allclose(slopes[:2], [0, 0.05 * (1 / a - 3 / (10 * a**3))], atol=1e-8)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.polyak_sgd(), optax.noisy_sgd(0.5, 1e-9, key=0)],
    ids=["line search", "needs the value", "holds a key"],
)
def test_optimisers_with_special_needs_propose_a_descent(optimizer):
    v, gradient = jnp.array([0.6, 0.8]), jnp.array([0.6, 0.0])
    memory = optimizer.init(v)
    update, new = jax.jit(propose, static_argnums=0)(optimizer, memory, v, gradient)
    assert jnp.linalg.norm(v + update) < 0.9
    # A loop carries the state.
    assert jax.tree.map(jnp.shape, new) == jax.tree.map(jnp.shape, memory)


def test_bounded_steps_match_a_quadratic_program():
    A, B, steps = np.array([[1, 1], [-0.02, 1]]), np.array([[0, 0.3], [1, 0]]), 10
    low, high, target = np.array([-0.2, -np.inf]), np.array([0.45, 0.05]), np.array([8, 0])
    G = np.hstack([np.linalg.matrix_power(A, steps - 1 - k) @ B for k in range(steps)])
    best = minimize(
        lambda u: (u @ u, 2 * u),
        np.zeros(2 * steps),
        jac=True,
        method="SLSQP",
        bounds=list(zip(np.tile(low, steps), np.tile(high, steps), strict=True)),
        constraints={"type": "eq", "fun": lambda u: G @ u - target, "jac": lambda u: G},
        tol=1e-14,
    )
    assert best.success
    plan = jc.steer(jc.LinearSystem(A, B, discrete=True), [0, 0], target, steps)
    refined = jc.refine(plan, bounds=([-0.2, None], high))
    assert refined.energy > 1.01 * plan.energy
    np.testing.assert_allclose(refined.u(np.arange(steps)).ravel(), best.x, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 1}, "pair"),
        ({"bounds": (1, 2, 3)}, "pair"),
        ({"bounds": (1, -1)}, "finite value"),
        ({"bounds": (np.nan, 1)}, "finite value"),
        ({"bounds": (np.inf, None)}, "finite value"),
        ({"bounds": ([0, 0], 1)}, "one for each"),
        ({"bounds": (0, 1j)}, "real number"),
        ({"optimizer": optax.adam}, "Optax optimiser"),
        ({"resolution": 0}, "positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jc.refine(swing(1, 1), **options)


@pytest.mark.parametrize(
    ("terminal", "patience", "shown"), [(True, 0, True), (False, 0, False), (True, 3600, False)]
)
def test_progress_shows_only_on_a_terminal_after_a_wait(monkeypatch, terminal, patience, shown):
    stream = io.StringIO()
    monkeypatch.setattr(stream, "isatty", lambda: terminal)
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    with progress.reporting(traced=False):
        progress.show(2.5)
    assert ("energy 2.5" in stream.getvalue()) == shown
