"""Arithmetic on small matrices whose batch, if they have one, is the last axis.

The processor's vector instructions then act on several members of a batch at once, and a whole
algorithm costs about as much as one LAPACK call for each member would.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.stacks import total

# The most rows for which this layout beats the libraries.
MOST_ROWS = 16
# With this many members at a time, an algorithm's arrays stay in a processor's cache. With a
# power of two, all the entries of a matrix would compete for the same few lines of it.
CHUNK = 104
# XLA splits a longer sum into a tree, which it does not fuse. Many parts are slow to compile.
_MOST_TERMS, _MOST_PARTS = 32, 4


def each_member(function: Callable[..., Any], T: Array) -> Callable[..., Any]:
    """A function of single problems, for the batch that the number T has, if any."""
    return jax.vmap(function, in_axes=-1, out_axes=-1) if T.ndim else function


def spread(constant: Any, matrix: Array) -> Any:
    """A constant in a shape that meets every member of `matrix`."""
    return constant.reshape(constant.shape + (1,) * (matrix.ndim - 2))


def identity(matrix: Inexact[Array, "n k *batch"]) -> Inexact[Array, "n n ..."]:
    return spread(jnp.eye(len(matrix), dtype=matrix.dtype), matrix)


def adjoint(matrix: Inexact[Array, "m n *batch"]) -> Inexact[Array, "n m *batch"]:
    return matrix.conj().swapaxes(0, 1)


def product(left: Inexact[Array, "m k *batch"], right: Inexact[Array, "k n *batch"]) -> Array:
    return left @ right if left.ndim == 2 else summed(left[:, :, None] * right, 1)


def squares(array: Inexact[Array, "..."], *axes: int) -> Float[Array, "..."]:
    """The sum of squares along some axes, with no derivative."""
    array = lax.stop_gradient(array)
    return summed((array * array.conj()).real, *axes)


def summed(array: Array, *axes: int) -> Array:
    """A sum with no derivative, in a form that XLA fuses with the products before it.

    On a CPU it would hand a plain sum, or one of many terms, to kernels that are slower here.
    """
    axis, length = axes[-1], array.shape[axes[-1]]
    if axis == array.ndim - 1 or array.shape[-1] == 1 or length > _MOST_PARTS * _MOST_TERMS:
        return array.sum(axes)
    ends = np.linspace(0, length, 1 + -(-length // _MOST_TERMS)).astype(int).tolist()
    parts = (lax.slice_in_dim(array, *pair, axis=axis) for pair in itertools.pairwise(ends))
    zero = np.zeros((), array.dtype)
    return total(lax.reduce(part, zero, lambda a, b: a - -b, axes) for part in parts)


def size(matrix: Inexact[Array, "m n *batch"]) -> Float[Array, "*batch"]:
    """The Frobenius norm, with no derivative."""
    return jnp.sqrt(squares(matrix, 0, 1))


def negligible(dtype: np.dtype) -> float:
    """`compress` may drop a part of a row that is shorter than this, whose squares underflow."""
    return 8 * math.sqrt(np.finfo(dtype).tiny / np.finfo(dtype).eps)


@jax.jit
def compress(wide: Inexact[Array, "n k *batch"]) -> Inexact[Array, "n n *batch"]:
    """The lower triangular L with LL* = wide·wide*, with no derivative.

    Modified Gram-Schmidt gives as good an L as Householder's method does.
    """
    rows, least = spread(np.arange(len(wide)), wide), negligible(wide.dtype) ** 2

    # The loop carries what the next step takes away, or the compiler would compute that again for
    # each entry.
    def step(state: tuple[Array, Array, Array], j: Array) -> tuple[Any, Array]:
        rest, column, unit = state
        rest = rest - column[:, None] * unit
        products = summed(rest * rest[j].conj(), 1)
        scale = jnp.where(products[j].real < least, 0, 1 / jnp.sqrt(products[j].real))
        column, unit = jnp.where(rows >= j, products * scale, 0), rest[j] * scale
        return (rest, column, unit), column

    start = wide, jnp.zeros_like(wide[:, 0]), jnp.zeros_like(wide[0])
    return lax.scan(step, start, jnp.arange(len(wide), dtype=np.uint32))[1].swapaxes(0, 1)


def invert_lower(L: Inexact[Array, "n n *batch"]) -> Inexact[Array, "n n *batch"]:
    """The inverse of a lower triangular matrix, with no derivative."""

    def step(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = pair
        row = rest[j] / column[j]
        return rest - column[:, None] * row, row

    columns = lax.stop_gradient(L).swapaxes(0, 1)
    start = jnp.broadcast_to(identity(L), L.shape)
    return lax.scan(step, start, (jnp.arange(len(L), dtype=np.uint32), columns))[1]
