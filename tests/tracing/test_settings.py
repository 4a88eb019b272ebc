"""JAX's switches for debugging, and its coming form of constants."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc

CART = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])


@pytest.mark.parametrize("disabled", [False, True])
def test_a_sound_problem_raises_nothing_under_the_switches(disabled):
    with jax.disable_jit(disabled), jax.debug_nans(True):
        np.testing.assert_allclose(jc.expm(np.eye(2)), np.e * np.eye(2), rtol=1e-15)
        plan = jc.steer(CART, [0, 0], [1, 0], 1)
        np.testing.assert_allclose(plan.u(0), 6, rtol=1e-13)
        slope = jax.grad(lambda T: jc.minimum_energy(CART, [0, 0], [1, 0], T))(1.0)
        np.testing.assert_allclose(slope, -36, rtol=1e-13)
        # The switches still act on the caller's own code.
        assert jax.config.jax_disable_jit == disabled
        with pytest.raises(FloatingPointError):
            jnp.log(-plan.energy)


@pytest.mark.slow
def test_arrays_that_are_written_into_a_trace_compile_nothing_anew():
    script = """
import jax, numpy as np, jaxctrl as jc
formulas = []
for k in (1, 2):
    W = k * np.arange(4, dtype="float32").reshape(2, 2)
    assert (jc.sweep(lambda x: W @ x, np.eye(2)) == W.T).all()
    f = lambda t, x: jax.lax.cond(t > 0, lambda: W @ x, lambda: x)
    formulas.append(jc.SemilinearSystem(jc.LinearSystem(W), f).f)
    assert (formulas[-1](1, [1, 0]) == W[:, 0]).all()
assert jax.tree.structure(formulas[0]) == jax.tree.structure(formulas[1])
assert jc._sweep._mapped._cache_size() == 1
"""
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
