"""Norms that neither overflow nor lose their derivative at zero."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._tracing.compilation import full_precision


def norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The root of the sum of squares, with a zero derivative at zero."""
    return _norm(array, tuple(range(array.ndim)) if axis is None else (axis % array.ndim,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _norm(array: Array, axes: tuple[int, ...]) -> Array:
    size = abs(array)
    return lax.reduce(size, np.zeros((), size.dtype), _hypot, axes)


def _hypot(a: Array, b: Array) -> Array:
    """For sizes. With `jnp.hypot`, a call, jaxlib 0.10.2 crashes on a norm that is never read."""
    large, small = lax.max(a, b), lax.min(a, b)
    is_usual = (large > 0) & (large < np.inf)
    return lax.select(is_usual, large * lax.sqrt(1 + lax.square(small / large)), large)


@_norm.defjvp
@full_precision
def _norm_rule(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    length = _norm(primals[0], axes)
    direction = primals[0] / jnp.expand_dims(jnp.where(length > 0, length, 1), axes)
    return length, jnp.sum((direction.conj() * tangents[0]).real, axes)


def squared_norm(array: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    return jnp.sum((array * array.conj()).real, axis)


def finite_size(array: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """The size of each entry, or zero where it is not finite."""
    return jnp.where(jnp.isfinite(array), abs(array), 0)


def norm_bound(matrix: Inexact[Array, "m n"]) -> Float[Array, ""]:
    """An upper bound on the spectral norm, from the largest row and column sums."""
    size = abs(matrix)
    return jnp.sqrt(size.sum(0).max()) * jnp.sqrt(size.sum(1).max())


def norm_estimate(matrix: Inexact[Array, "m n"]) -> Float[Array, ""]:
    """About the spectral norm, by the power method. It has no derivative.

    With entries of both signs, `norm_bound` is about √n times too large.
    """
    matrix = lax.stop_gradient(matrix)

    def unit(vector: Array) -> tuple[Array, Array]:
        length = norm(vector)
        return vector.conj() / jnp.where(length > 0, length, 1), length

    def turn(vector: Array, _: None) -> tuple[Array, Array]:
        return unit(unit(matrix @ vector)[0] @ matrix)

    start = np.random.default_rng(0).normal(size=matrix.shape[1]).astype(matrix.dtype)
    # So few turns leave it a little short.
    return 1.1 * lax.scan(turn, jnp.asarray(start), length=4)[1][-1]


def adjoint(matrix: Inexact[Array, "... m n"]) -> Inexact[Array, "... n m"]:
    return matrix.conj().mT


def hermitian_part(matrix: Array) -> Array:
    return matrix / 2 + adjoint(matrix) / 2
