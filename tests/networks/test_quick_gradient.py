"""The gradient of a large, well-conditioned problem needs no factor of the Gramian."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxctrl as jc
from jaxctrl._steering.shortcut import differentiable_energy
from jaxctrl._systems.states import read_task


def test_the_shortcut_is_taken_only_if_the_weak_directions_are_accurate_too():
    random = np.random.default_rng(0)
    adjacency, (x0, x1) = random.random((32, 32)), random.normal(size=(2, 32))

    @jax.jit
    @jax.grad
    def gradient(weights):
        def marked():
            return weights.sum(), jnp.zeros(()), jnp.int32(0)

        system = jc.networks.system(adjacency, weights, discrete=True)
        problem = *read_task(system, x0, x1, None), jnp.asarray(2.0), jnp.asarray(1e-6)
        return differentiable_energy(marked, *problem)[0]

    A, weights = np.asarray(jc.networks.system(adjacency, discrete=True).A), 1 + random.random(32)
    costate = np.linalg.solve(np.diag(weights**2) + (A * weights**2) @ A.T, x1 - A @ A @ x0)
    assert_allclose(gradient(weights), -2 * weights * (costate**2 + (costate @ A) ** 2), 1e-11)
    for weak in (1e-4, 0):
        assert_allclose(gradient(np.where(np.arange(32) < 20, weak, weights)), 1)
