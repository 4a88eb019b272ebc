"""Diagonal similarities that even out the rows and columns of a matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact


def balance(A: Inexact[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """Powers of two d such that `A * d[..., None, :] / d[..., :, None]` is balanced."""
    size = abs(lax.stop_gradient(A))

    def scaled(d: Array) -> Array:
        return size * d[..., None, :] / d[..., :, None]

    def sweep(_: int, d: Array) -> Array:
        ratio = scaled(d).sum(-1) / scaled(d).sum(-2)
        return d * jnp.where((ratio > 0) & jnp.isfinite(ratio), ratio, 1) ** 0.25

    ones = jnp.ones(A.shape[:-1], size.dtype)
    d = jnp.ldexp(ones, jnp.round(jnp.log2(lax.fori_loop(0, 40, sweep, ones))).astype(int))
    helps = 2 * scaled(d).sum((-2, -1)) < size.sum((-2, -1))
    return jnp.where(helps[..., None], d, 1)
