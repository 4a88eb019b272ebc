import jax
import jax.numpy as jnp
import numpy as np

from jaxctrl._tracing.low_optimisation import _is_known, lightly_compiled


def test_a_lightly_compiled_function_can_be_called_on_constants_inside_any_transformation():
    double, ones = lightly_compiled()(lambda x: 2 * x), jnp.ones(3)
    assert double(ones).sum() == 6
    assert jax.jit(lambda: double(ones).sum())() == 6
    assert jax.grad(lambda a: a * double(ones).sum())(1.0) == 6
    assert jax.vmap(lambda a: a * double(ones).sum())(np.ones(1)) == 6
    assert jax.lax.map(lambda _: double(ones).sum(), np.ones(1)) == 6


def test_an_option_that_the_compiler_lacks_is_left_out():
    assert _is_known(("xla_backend_optimization_level", 0))
    assert not _is_known(("xla_no_such_option", 0))
