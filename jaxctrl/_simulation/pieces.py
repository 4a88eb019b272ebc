"""The pieces between the named jumps of a problem, and the pulses that may hide inside them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Real

from jaxctrl._systems.base import System


def cut(
    system: System, T: Real[Array, ""], jumps: Real[Array, " jumps"]
) -> tuple[Real[Array, " pieces+1"], Real[Array, "pieces 2"] | None]:
    """The `edges` and `passed` of a problem with these jumps, and those of its system."""
    own = () if system._jumps is None else (jnp.asarray(system._jumps, T.dtype),)
    times, zero = jnp.concatenate([*own, jumps]), jnp.zeros(1, T.dtype)
    times = jnp.where(times >= T, T, jnp.where(times <= 0, 0, times))
    if not own or not len(jumps):
        return jnp.concatenate([zero, jnp.sort(times), T[None]]), None
    order = jnp.argsort(times)
    times, is_own = times[order], order < len(own[0])
    kinds = jnp.stack([is_own, ~is_own], axis=1) & (times < T)[:, None]
    passed = lax.cummax(jnp.where(kinds, lax.stop_gradient(times)[:, None], 0))
    return jnp.concatenate([zero, times, T[None]]), jnp.pad(passed, ((1, 0), (0, 0)))


def varies(function: Callable[[Float[Array, ""]], Any], dtype: Any) -> bool:
    """Whether a function of time reads the time at all."""
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), jax.ShapeDtypeStruct((2,), dtype))
    except ValueError:  # `vmap` was told that the times of a batch all give one result.
        return True
    return False
