"""Simulation stops at a system's jumps, and sees a short pulse that nothing announces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc

INTEGRATOR = jc.LinearSystem(0, 1)


def box(t, start, width):
    return jnp.where((start < t) & (t < start + width), 1.0, 0.0)


def leak(s, gain=1):
    """x' = gain·u - 0.7x until s, and x' = gain·u afterwards."""
    s = jnp.asarray(s, float)
    return jc.TimeVaryingSystem(lambda t: jnp.where(t <= s, -0.7, 0), gain, jumps=[9.0, s, s])


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("width", [20.0, 3.0])
def test_both_of_two_pulses_act_at_any_delay(width):
    for delay in np.random.default_rng(0).uniform(50, 2800, 20):

        def u(t, delay=delay):
            return box(t, 100.0, width) + box(t, 100.0 + delay, width)

        assert jc.simulate(INTEGRATOR, 0, 3000, u).x(3000)[0] == pytest.approx(2 * width, rel=1e-6)


@pytest.mark.parametrize("place", ["A", "f"])
def test_a_pulse_of_a_thousandth_acts_in_the_system_too(place):
    for start in np.random.default_rng(1).uniform(0, 0.999, 10):

        def rate(t, start=start):
            return 1000 * box(t, start, 1e-3)

        if place == "A":
            system = jc.TimeVaryingSystem(rate)
        else:
            system = jc.SemilinearSystem(INTEGRATOR, lambda t, x, rate=rate: rate(t) * x)
        assert jc.simulate(system, 1, 1).x(1)[0] == pytest.approx(np.e, rel=1e-6)


def test_a_pulse_of_a_thousandth_acts_in_single_precision():
    system = jc.LinearSystem(np.float32(0), np.float32(1))
    for start in np.random.default_rng(2).uniform(0, 0.999, 10).astype(np.float32):
        run = jc.simulate(system, 0, 1, lambda t, start=start: box(t, start, 1e-3))
        assert run.x(1)[0] == pytest.approx(1e-3, rel=1e-2)


@pytest.mark.usefixtures("either_solver")
def test_the_search_for_pulses_does_not_use_up_max_steps():
    run = jc.simulate(INTEGRATOR, 0, 1, jnp.cos, max_steps=2)
    assert run.x(1)[0] == pytest.approx(np.sin(1), rel=1e-14)


@pytest.mark.parametrize(
    ("system", "u", "is_searched"),
    [
        (INTEGRATOR, None, False),
        (INTEGRATOR, lambda t: 2.0, False),
        (INTEGRATOR, lambda t: t > 1, True),
        (jc.SemilinearSystem(INTEGRATOR, lambda t, x: jax.nn.relu(x)), None, False),
    ],
)
def test_what_does_not_read_the_time_is_not_searched(system, u, is_searched):
    posed = jax.eval_shape(lambda: jc.simulate(system, 0, 2, u, throw=False))
    assert posed._problem.may_pulse == is_searched


@pytest.mark.slow
def test_a_jump_of_the_system_and_one_of_u_have_their_own_derivatives_where_they_coincide():
    def final(s, tau):
        """Of `leak` under an input of 1 that ends at tau, which is at most s."""
        return jnp.exp(-0.7 * s) * (1 + jnp.expm1(0.7 * tau) / 0.7)

    def simulated(s, tau):
        run = jc.simulate(leak(s), 1, 3, lambda t: t < tau, jumps=tau, max_steps=64)
        return run.x(3)[0]

    slopes = jax.jit(jax.jacfwd(simulated, (0, 1)))
    for times in [(1.3, 0.4), (1.0, 1.0), (1.0, np.nextafter(1, 0)), (1.0, np.nextafter(1, 2))]:
        np.testing.assert_allclose(slopes(*times), jax.grad(final, (0, 1))(*times), rtol=1e-12)


@pytest.mark.slow
def test_a_check_has_a_gradient_in_the_time_at_which_the_plant_switches():
    # The plan's own jump is at the same time, and stays there.
    plan = jc.steer(leak(1.0), 1, 0.5, 3)
    slope = jax.grad(lambda s: jc.verify(plan, leak(s, gain=2), max_steps=64).miss)(1.0)
    # Twice the input overshoots. A later switch takes 0.7x(s) off that, for each unit of time.
    free = np.exp(-0.7)
    assert slope == pytest.approx(-0.7 * (free + 2 * (float(plan.x(1)[0]) - free)), rel=1e-12)


def test_a_check_on_another_plant_stops_where_the_plans_input_jumps():
    system = jc.TimeVaryingSystem(0, lambda t: jnp.where(t < 1, 2.0, 1.0), jumps=1)
    # u is 2 and then 1. There are too few steps to find its jump by searching.
    check = jc.verify(jc.steer(system, 0, 6, 3), INTEGRATOR, max_steps=8)
    assert check.miss == pytest.approx(1 / 3, rel=1e-14)
    assert check.energy == pytest.approx(6, rel=1e-14)
