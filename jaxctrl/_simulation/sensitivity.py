"""What the steps of a differentiated run must resolve besides the motion itself.

u = a sin(100 t) at a = 0 says nothing of its derivative in a, and the same holds for A(t) and f.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Real

from jaxctrl._simulation.problem import InitialValueProblem

Sensitivity = Callable[[Real[Array, ""], Inexact[Array, " N"]], Inexact[Array, " signals"]]


def sensitivity(problem: InitialValueProblem, tangent: Any) -> Sensitivity | None:
    """The derivative of `problem.drivers` in some direction of the numbers with a `tangent`."""
    varied = tangent.signal, None if problem.is_constant else tangent.system
    if problem.system.discrete or not jax.tree.leaves(varied):
        return None

    def direction(number: Array) -> Array:
        pattern = jnp.cos(jnp.arange(number.size) ** 2.0).reshape(number.shape)
        return jnp.where(number == 0, 1, number) * pattern.astype(number.dtype)

    problem = lax.stop_gradient(problem)
    directions = jax.tree.map(
        lambda varied, number: None if varied is None else direction(number),
        tangent,
        problem,
        is_leaf=lambda leaf: leaf is None,
    )
    return jax.tree_util.Partial(_directional, problem, directions)


def _directional(
    problem: InitialValueProblem, direction: InitialValueProblem, t: Array, x: Array
) -> Array:
    value, slope = eqx.filter_jvp(lambda problem: problem.drivers(t, x), (problem,), (direction,))
    return jnp.zeros_like(value) if slope is None else jnp.nan_to_num(slope, posinf=0, neginf=0)
