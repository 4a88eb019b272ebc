"""Functions that rebuild a system or lay their own mesh keep to its jumps."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxctrl as jc


def test_feedback_keeps_the_jumps():
    system = jc.TimeVaryingSystem(lambda t: t > 1, 1, jumps=1)
    assert jc.feedback(system, 2).jumps.tolist() == [1]


def test_the_peano_baker_series_sees_a_short_pulse():
    start = 0.7003

    def growth(end, t0=0.0, t=2.0):
        pulse = lambda t: jnp.where((start <= t) & (t <= end), 1e4, 0)  # noqa: E731
        system = jc.TimeVaryingSystem(pulse, jumps=[start, end])
        return jc.classical.peano_baker(system, t, t0, terms=20)[0, 0]

    end = start + 1e-4
    np.testing.assert_allclose([growth(end), 1 / growth(end, 2.0, 0.0)], np.e, rtol=1e-11)
    found = jax.jit(jax.value_and_grad(growth))(end)
    np.testing.assert_allclose(found, [np.e, 1e4 * np.e], rtol=1e-11)
