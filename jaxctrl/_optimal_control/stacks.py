"""Arithmetic on one small matrix for each interval, with the intervals on the last axis.

The processor's vector instructions then act on several intervals at once. Large matrices go to
the libraries. Only `mix` has derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.batch_last import summed

# Beyond these, the libraries are faster.
_MOST_ROWS, _MOST_TERMS = 64, 16384


def everywhere(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one point, for points on the first axis and intervals on the last."""
    return jax.vmap(jax.vmap(function, -1, -1))


def mix(table: Float[np.ndarray, "i j"], values: Float[Array, "j ..."]) -> Float[Array, "i ..."]:
    """A constant matrix, applied along the first axis."""
    columns = table.T.astype(values.dtype).reshape(*table.T.shape, *[1] * (values.ndim - 1))
    if len(columns) > 8:
        return jnp.tensordot(table.astype(values.dtype), values, 1)
    terms = [column * values[j] for j, column in enumerate(columns)]
    return sum(terms[1:], terms[0])


def product(left: Float[Array, "... i k K"], right: Float[Array, "... k j K"]) -> Array:
    if left.shape[-3] * left.shape[-2] * right.shape[-2] > _MOST_TERMS:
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

    return lax.scan(step, matrix, index[:, 0])[0]


def eliminate(matrix: Float[Array, "n k K"], count: int) -> tuple[Array, Bool[Array, " K"]]:
    """For [[A, B], [C, D]] with A of size `count`: [A⁻¹B; D - CA⁻¹B], and whether A is definite."""
    index = np.arange(len(matrix), dtype=np.uint32)[:, None, None]

    def step(M: Array, i: Array) -> tuple[Array, Array]:
        row = M[i] / M[i, i]
        return jnp.where(index == i, row, M - M[:, i][:, None] * row), M[i, i]

    reduced, pivots = lax.scan(step, matrix, index[:count, 0, 0])
    return reduced[:, count:], (pivots > 0).all(axis=0)


def _total(terms: Array, axis: int) -> Array:
    return summed(terms, axis) if terms.size else terms.sum(axis)
