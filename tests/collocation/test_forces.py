"""The force at many points, with polynomials for its sines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._collocation.forces import cosine, forces, sine


@pytest.mark.optimized
@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 2**25), (np.float32, 2**11)])
def test_the_polynomial_sines_are_accurate(dtype, limit):
    sizes = np.geomspace(1e-30, 0.999 * limit * np.pi, 20000)
    x = np.concatenate([sizes, -sizes, np.pi / 2 * np.arange(-999, 1000)]).astype(dtype)
    beyond = np.geomspace(1.001 * limit * np.pi, 1e30, len(x)).astype(dtype)
    for ours, exact in (sine, np.sin), (cosine, np.cos):
        expected, eps = exact(x.astype(float)), float(np.finfo(dtype).eps)
        # The second term is the rounding of π, which shows only next to a zero.
        assert (abs(ours(x) - expected) <= eps * (3 * abs(expected) + eps * abs(x))).all()
        error = abs(ours(beyond) - exact(beyond.astype(float)))
        assert (error <= np.minimum(eps * beyond, 2)).all()
        assert np.isnan(ours(np.resize([np.inf, np.nan], len(x)).astype(dtype))).all()


@pytest.mark.parametrize("n", [2, 9])
def test_the_force_keeps_its_values_and_loses_its_calls_of_the_library(n):
    def f(t, x):
        return jnp.sin(x[::-1]) * jnp.cos(t) + jax.jit(jnp.cos)(x) + jnp.sin(2.0)

    masses, X = np.arange(1.0, n + 1), np.random.default_rng(n).normal(size=(5, n))
    system = jc.SemilinearSystem(jc.SecondOrderSystem(np.eye(n), masses, M=np.diag(masses)), f)
    expected = (np.sin(X[:, ::-1]) * np.cos(X[:, :1]) + np.cos(X) + np.sin(2)) / masses
    np.testing.assert_allclose(jax.jit(forces)(system, X[:, 0], X), expected, atol=2e-15)
    if jax.default_backend() == "cpu":
        text = jax.jit(forces).lower(system, X[:, 0], X).as_text()
        assert "stablehlo.sine" not in text
        assert "stablehlo.cosine" not in text
