"""Arithmetic on one small matrix for each interval, with the intervals on the last axis.

The processor's vector instructions then act on several intervals at once. Large matrices go to
the libraries. Only `mix` has derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.batch_last import summed

# Beyond these, the libraries are faster. A loop over more pivots is not unrolled.
_MOST_ROWS, _MOST_TERMS, _MOST_PIVOTS = 32, 8, 10
_SMALL_BLOCK = 4


def everywhere(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one point, for points on the first axis and intervals on the last."""
    return jax.vmap(jax.vmap(function, -1, -1))


def mix(table: Float[np.ndarray, "i j"], values: Float[Array, "j ..."]) -> Float[Array, "i ..."]:
    """A constant matrix, applied along the first axis."""
    return jnp.tensordot(table.astype(values.dtype), values, 1)


def product(left: Float[Array, "... i k K"], right: Float[Array, "... k j K"]) -> Array:
    """XLA would fuse a long sum with what surrounds it, into a loop that it cannot vectorise."""
    if not 0 < left.shape[-2] <= _MOST_TERMS:
        return jnp.einsum("...ikz,...kjz->...ijz", left, right)
    terms = left[..., None, :] * right[..., None, :, :, :]
    return _total(terms, terms.ndim - 3)


def transpose(matrix: Float[Array, "... i j K"]) -> Float[Array, "... j i K"]:
    return matrix.swapaxes(-2, -3)


def apply(matrix: Float[Array, "... i k K"], vector: Float[Array, "... k K"]) -> Array:
    terms = matrix * vector[..., None, :, :]
    return _total(terms, terms.ndim - 2)


def inverse(matrix: Float[Array, "n n K"]) -> Float[Array, "n n K"]:
    """By Gauss-Jordan elimination. Collocation's matrices need no pivoting."""
    if len(matrix) > _MOST_ROWS:
        return jax.vmap(factorisations.inverse, -1, -1)(matrix)
    index = np.arange(len(matrix), dtype=np.uint32)[:, None]

    def step(M: Array, i: Array) -> tuple[Array, None]:
        row = jnp.where(index == i, 1, M[i]) / M[i, i]
        rest = jnp.where(index == i, 0, M) - M[:, i][:, None] * row
        return jnp.where(index[:, None] == i, row, rest), None

    return lax.scan(step, matrix, jnp.asarray(index[:, 0]))[0]


def block_inverse(matrix: Float[Array, "sn sn K"], n: int) -> Float[Array, "sn sn K"]:
    """The same elimination with n×n blocks for entries, so that matrix products do the work."""
    if n <= _SMALL_BLOCK:
        return inverse(matrix)
    blocks = np.arange(len(matrix), dtype=np.uint32) // n
    identities = np.tile(np.eye(n, dtype=matrix.dtype), len(matrix) // n)

    def step(M: Array, i: Array) -> tuple[Array, None]:
        rows, columns = (lax.dynamic_slice_in_dim(M, i * n, n, axis) for axis in (1, 2))
        pivot = inverse(lax.dynamic_slice_in_dim(rows, i * n, n, 2).transpose(1, 2, 0))
        rows = pivot.transpose(2, 0, 1) @ jnp.where(blocks == i, identities, rows)
        rest = jnp.where(blocks == i, 0, M) - columns @ rows
        return lax.dynamic_update_slice_in_dim(rest, rows, i * n, 1), None

    return lax.scan(step, matrix.transpose(2, 0, 1), jnp.asarray(blocks[::n]))[0].transpose(1, 2, 0)


def eliminate(matrix: Float[Array, "n k"], count: int) -> Float[Array, "n k-count"]:
    """For [[A, B], [C, D]] with A of size `count`: [A⁻¹B; D - CA⁻¹B], NaN unless A > 0."""
    if count > _MOST_ROWS:
        W = factorisations.inverse_cholesky(matrix[:count, :count])
        solved = W.T @ (W @ matrix[:count, count:])
        return jnp.vstack([solved, matrix[count:, count:] - matrix[count:, :count] @ solved])
    index = np.arange(len(matrix), dtype=np.uint32)[:, None]

    def step(i: Any, M: Array) -> Array:
        scale = 1 / jnp.where(M[i, i] > 0, M[i, i], np.nan)
        return jnp.where(index == i, M[i] * scale, M - M[:, i, None] * (M[i] * scale))

    if count <= _MOST_PIVOTS:
        return functools.reduce(lambda M, i: step(i, M), range(count), matrix)[:, count:]
    return lax.fori_loop(np.uint32(0), np.uint32(count), step, matrix)[:, count:]


def times(left: Float[Array, "i k"], right: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """For one pair of matrices."""
    return (
        left @ right if left.size * right.shape[1] > 2048 else summed(left[:, :, None] * right, 1)
    )


def _total(terms: Array, axis: int) -> Array:
    return summed(terms, axis) if terms.size else terms.sum(axis)
