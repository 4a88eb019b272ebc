"""Meshes stop at a system's jumps. Most tests share one formula and four jumps, to compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._collocation.jumps import first_mesh

ONE, OTHER = np.array([[0.0, 1.0], [-4.0, -0.3]]), np.array([[0.0, 2.0], [-0.5, 0.1]])


def leak(s, rate=0.7, start=-1.0, dtype=float):
    """x' = u - rate·x from `start` to s, and x' = u otherwise. The jumps are untidy on purpose."""
    s, rate, start = (jnp.asarray(value, dtype) for value in (s, rate, start))
    return jc.TimeVaryingSystem(
        lambda t: jnp.where((start < t) & (t <= s), -rate, 0), 1, jumps=[s, 9.0, start, s]
    )


def exact(s, T=3.0, rate=0.7, start=0.0):
    """Φ(T, 0) and the Gramian of `leak`."""
    Phi = jnp.exp(-rate * (s - start))
    return Phi, start * Phi**2 + (1 - Phi**2) / (2 * rate) + T - s


def exact_energy(*arguments, **options):
    """From 1 to 0."""
    Phi, W = exact(*arguments, **options)
    return Phi**2 / W


def test_the_energy_has_its_derivative_in_the_time_of_a_jump():
    def energy(s, T):
        return jc.minimum_energy(leak(s), 1, 0, T)

    found = jax.grad(energy, (0, 1))(1.0, 3.0)
    assert found[0] == pytest.approx(-0.1071798, abs=1e-7)
    np.testing.assert_allclose(found, jax.grad(exact_energy, (0, 1))(1.0, 3.0), rtol=1e-12)


def test_a_batch_has_an_edge_at_each_members_jump():
    # On an equal edge, a rounding to either side of one, and in the first and last interval.
    times = np.array([1.0, 1.5, np.nextafter(1.5, 0), np.nextafter(1.5, 2), 1e-7, 3 - 1e-7, np.nan])
    plans = jax.jit(jax.vmap(lambda s: jc.steer(leak(s), 1, 0, 3, throw=False)))(times)
    np.testing.assert_allclose(plans.energy[:-1], exact_energy(times[:-1]), rtol=1e-13)
    assert plans.status[-1] == jc.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("options", "same"),
    [
        pytest.param({"s": 1.0}, {"s": 1.0}, id="inside"),
        pytest.param({"s": 3.0, "start": 0.0}, {"s": 3.0}, id="at both ends"),
        pytest.param({"s": 4.0}, {"s": 3.0}, id="outside"),
        pytest.param(*2 * [{"start": 1.2, "s": 1.2 + 2.0**-20, "rate": 2.0**20}], id="brief pulse"),
    ],
)
def test_responses_and_plans_are_exact_wherever_the_jumps_lie(options, same):
    system, (Phi, W) = leak(**options), map(float, exact(**same))
    # A pulse's length is known only to the rounding of its ends.
    tol = 1e-13 + 1e-15 * options.get("rate", 0)
    assert jc.transition_matrix(system, 3)[0, 0] == pytest.approx(Phi, rel=tol)
    assert jc.transition_matrix(system, 0, 3)[0, 0] == pytest.approx(1 / Phi, rel=tol)
    assert jc.gramian(system, 3)[0, 0] == pytest.approx(W, rel=tol)
    plan = jc.steer(system, 1, 0, 3)
    assert plan.energy == pytest.approx(Phi**2 / W, rel=2 * tol)
    assert jc.verify(plan).miss < tol


def test_responses_have_derivatives_in_the_jump_and_the_ends():
    def Phi(p):
        return jc.transition_matrix(leak(p[0], start=p[1]), p[2], p[3])[0, 0]

    # Backwards, through the start of the leak at a time of zero.
    found = jax.jit(jax.grad(Phi))(np.array([1.0, 0.0, -5.0, 0.6]))
    np.testing.assert_allclose(found, 0.7 * np.exp(0.42) * np.array([0, -1, 0, 1]), atol=1e-13)


def test_two_hundred_switches_give_the_product_of_exponentials():
    def A(t):
        return jnp.where(jnp.floor(t / 0.5) % 2 == 0, ONE, OTHER)

    period = scipy.linalg.expm(OTHER / 2) @ scipy.linalg.expm(ONE / 2)
    expected = np.linalg.matrix_power(period, 100)
    system = jc.TimeVaryingSystem(A, jumps=np.arange(0, 100, 0.5))
    tol = 1e-12 * abs(expected).max()
    np.testing.assert_allclose(jc.transition_matrix(system, 100), expected, atol=tol, rtol=0)
    np.testing.assert_allclose(jc.simulate(system, [1, 0], 100).x(100), expected[:, 0], atol=tol)


def test_a_mesh_that_misses_a_switch_suggests_naming_it():
    system = jc.TimeVaryingSystem(lambda t: jnp.where(t < 1, -0.7, 0))
    with pytest.raises(ValueError, match="jumps="):
        jc.transition_matrix(system, 3, resolution=8)


def kicked(s):
    """x' = u, with a push of 2 that ends at s. From 0 to 1 in T = 3 it costs (1 - 2s)²/3."""
    s = jnp.asarray(s, float)
    return jc.SemilinearSystem(jc.LinearSystem(0, 1), lambda t, x: 2.0 * (t < s), jumps=s)


@pytest.mark.slow
def test_a_batch_of_semilinear_plans_follows_the_jumps_of_f():
    times = np.array([0.2, 1.0, 2.9])
    both = jax.value_and_grad(lambda s: jc.steer(kicked(s), 0, 1, 3, throw=False).energy)
    energies, slopes = jax.jit(jax.vmap(both))(times)
    np.testing.assert_allclose(energies, (1 - 2 * times) ** 2 / 3, rtol=1e-12)
    np.testing.assert_allclose(slopes, -4 * (1 - 2 * times) / 3, rtol=1e-12)


@pytest.mark.slow
def test_a_refined_input_that_jumps_off_its_bound_follows_the_jump():
    def energy(s):
        # B falls from 2 to 1 at s. So u is 0.35 until then, and what is left to do afterwards.
        system = jc.TimeVaryingSystem(0, lambda t: jnp.where(t < s, 2.0, 1.0), jumps=s)
        return jc.refine(jc.steer(system, 0, 1.2, 3), bounds=(None, 0.35)).energy

    expected = jax.value_and_grad(lambda s: 0.35**2 * s + (1.2 - 0.7 * s) ** 2 / (3 - s))(1.0)
    np.testing.assert_allclose(jax.value_and_grad(energy)(1.0), expected, rtol=1e-8)


def test_a_semilinear_system_keeps_its_own_jumps_and_its_linear_parts():
    system = jc.SemilinearSystem(leak(1.0), lambda t, x: x**2, jumps={2.0, 0.25}).first_order()
    edges = np.unique(first_mesh(system, 0.0, 4.0, 2, np.dtype(float)))
    np.testing.assert_array_equal(4 * edges, [0, 0.25, 1, 2, 4])


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        ([1, np.nan], r"jumps has nan at index \[1\]"),
        ([np.inf], "finite"),
        ([[1, 2], [3, 4]], "one row"),
        ([1j], "real"),
        (True, "real time"),
        ("1", "must hold numbers"),
        (lambda t: t, "must hold numbers"),
    ],
)
def test_bad_jumps_are_named(jumps, message):
    with pytest.raises(ValueError, match=message):
        jc.TimeVaryingSystem(0, 1, jumps=jumps)
    with pytest.raises(ValueError, match=message):
        jc.SemilinearSystem(jc.LinearSystem(0, 1), lambda t, x: x, jumps=jumps)


def test_eigenvalues_are_asked_for_once_for_the_whole_mesh_on_a_gpu():
    traced = jax.jit(lambda s: jc.transition_matrix(leak(s), 3, resolution=6)).trace(1.0)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    (call,) = (line for line in text.splitlines() if "custom_call" in line and "eig" in line)
    # Seven samples of A on each of ten intervals.
    assert "tensor<70x1x1xf64>" in call
