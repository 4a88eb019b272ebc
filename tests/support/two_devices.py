"""Run by `test_meshes.py`, since the number of devices is set before JAX starts."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxctrl as jc
from tests.low_optimisation import compile_lightly

SPLIT = jax.P("batch")
# The devices double their steps different numbers of times, so a sum across them inside a loop
# would wait for ever.
RATES, GAIN = np.array([0.01, 0.3, 40, 900]), 1.5
EXACT = 2 * RATES / (1 - np.exp(-2 * RATES)) / GAIN**2


def energy(gain, rate):
    return jc.minimum_energy(jc.LinearSystem(-rate, gain), 0, 1, 1, throw=False)


def steered(gain, rate):
    return jc.steer(jc.LinearSystem(-rate, gain), 0, 1, 1).energy


def growth(gain, rate):
    """exp(log(eᵍ + eʳ) / 1000), from a custom rule that mixes a shared number with a split one."""
    system = jc.TimeVaryingSystem(lambda t: jnp.logaddexp(gain, rate) / 1000)
    return jc.transition_matrix(system, 1)[0, 0]


def main():
    compile_lightly()
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((2,), ("batch",))
    sharded = jax.device_put(RATES, jax.NamedSharding(mesh, SPLIT))

    def mappings(function):
        batch = jax.vmap(function, (None, 0))
        return batch, jax.shard_map(batch, mesh=mesh, in_specs=(jax.P(), SPLIT), out_specs=SPLIT)

    def check(function, values, slope):
        def total(mapped):
            return lambda gain, rates: ((found := mapped(gain, rates)).sum(), found)

        for mapped in mappings(function):
            with jax.set_mesh(mesh):
                gradient, found = jax.jit(jax.grad(total(mapped), has_aux=True))(GAIN, sharded)
            assert found.sharding.spec == SPLIT
            np.testing.assert_allclose(found, values, rtol=1e-11)
            np.testing.assert_allclose(gradient, slope, rtol=1e-11)

    check(energy, EXACT, -2 * EXACT.sum() / GAIN)
    grown = np.exp(np.logaddexp(GAIN, RATES) / 1000)
    check(growth, grown, grown @ np.exp(GAIN - np.logaddexp(GAIN, RATES)) / 1000)
    plain, manual = mappings(steered)
    np.testing.assert_allclose(plain(GAIN, sharded), EXACT, rtol=1e-11)
    np.testing.assert_allclose(jax.jit(manual)(GAIN, sharded), EXACT, rtol=1e-11)
    np.testing.assert_allclose(
        jc.expm(-sharded[:, None, None] / 900)[:, 0, 0], np.exp(-RATES / 900)
    )
    rows = jax.device_put(np.array([[0.0, 1], [0, 0]]), jax.NamedSharding(mesh, SPLIT))
    cart = jax.jit(lambda A: jc.minimum_energy(jc.LinearSystem(A, [0, 1]), [0, 0], [1, 0], 1))
    np.testing.assert_allclose(cart(rows), 12, rtol=1e-13)


if __name__ == "__main__":
    main()
