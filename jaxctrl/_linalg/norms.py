"""Norms that neither overflow nor lose their derivative at zero."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact


def norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The root of the sum of squares, with a zero derivative at zero."""
    scale = lax.stop_gradient(jnp.max(abs(array), axis, keepdims=True, initial=0))
    zero = scale == 0
    squares = squared_norm(array / jnp.where(zero, 1, scale), axis)
    scale, zero = scale.reshape(squares.shape), zero.reshape(squares.shape)
    return scale * jnp.sqrt(jnp.where(zero, 1, squares))


def squared_norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    return jnp.sum((array * array.conj()).real, axis)


def norm_bound(matrix: Inexact[Array, "m n"]) -> Float[Array, ""]:
    """An upper bound on the spectral norm, from the largest row and column sums."""
    size = abs(matrix)
    return jnp.sqrt(size.sum(0).max()) * jnp.sqrt(size.sum(1).max())


def adjoint(matrix: Inexact[Array, "... m n"]) -> Inexact[Array, "... n m"]:
    return matrix.conj().mT
