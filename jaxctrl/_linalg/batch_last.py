"""Arithmetic on small matrices whose batch, if they have one, is the last axis.

Each member of a batch then has its own lane of the processor's vector instructions, and a whole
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
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.stacks import total
from jaxctrl._tracing.batches import for_each, is_on_one_cpu, over_chunks
from jaxctrl._tracing.compilation import full_precision
from jaxctrl._tracing.loops import batch_max

# The most rows for which lanes beat the libraries.
MOST_ROWS = 16
# With this many members at a time, an algorithm's arrays stay in a processor's cache. With a
# power of two, all the entries of a matrix would compete for the same few lines of it.
_CHUNK = 104
# XLA splits a longer sum into a tree, which it does not fuse.
_MOST_TERMS = 32
# Cholesky is tried for a matrix with this many columns a row, where it saves most over QR, and kept
# if the condition number of its factor is about this or less.
_WIDE = 8
_WELL_CONDITIONED = 32


def with_batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(matrices, vectors)`, with a batch of the matrices moved to the last axis.

    Under `vmap` of the vectors alone, the work on the matrices is shared as usual. The result has
    no derivative.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @full_precision
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def run(take: Callable[[Array], Array]) -> Any:
            members = for_each(arguments, batched, size)
            result = function(*jax.tree.map(lambda leaf: jnp.moveaxis(take(leaf), 0, -1), members))
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

        if not any(jax.tree.leaves(batched[0])) or not size:
            axes = jax.tree.map(lambda has: 0 if has else None, batched)
            result = jax.vmap(function, tuple(axes))(*arguments)
        elif size > 2 * _CHUNK and is_on_one_cpu():
            result = over_chunks(run, size, _CHUNK)
        else:
            result = run(lambda leaf: leaf)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def spread(constant: Any, matrix: Array) -> Any:
    """A constant in a shape that meets every lane of `matrix`."""
    return constant.reshape(constant.shape + (1,) * (matrix.ndim - 2))


def identity(matrix: Inexact[Array, "n k *batch"]) -> Inexact[Array, "n n ..."]:
    return spread(jnp.eye(len(matrix), dtype=matrix.dtype), matrix)


def adjoint(matrix: Inexact[Array, "m n *batch"]) -> Inexact[Array, "n m *batch"]:
    return matrix.conj().swapaxes(0, 1)


@jax.custom_vjp
def product(left: Inexact[Array, "m k *batch"], right: Inexact[Array, "k n *batch"]) -> Array:
    """A matrix product. Like `compress`, it has derivatives in reverse mode only."""
    return left @ right if left.ndim == 2 else summed(left[:, :, None] * right, 1)


# JAX's own rule would sum over short axes.
product.defvjp(
    lambda left, right: (product(left, right), (left, right)),
    lambda kept, bar: (product(bar, kept[1].swapaxes(0, 1)), product(kept[0].swapaxes(0, 1), bar)),
)


def squares(array: Inexact[Array, "..."], *axes: int) -> Float[Array, "..."]:
    """The sum of squares along some axes, with no derivative."""
    array = lax.stop_gradient(array)
    return summed((array * array.conj()).real, *axes)


def summed(array: Array, *axes: int) -> Array:
    """A sum with no derivative, in a form that XLA fuses with the products before it.

    On a CPU it would hand a plain sum, or one of many terms, to kernels that are slower here.
    """
    if axes[-1] == array.ndim - 1:
        return array.sum(axes)
    axis, length = axes[-1], array.shape[axes[-1]]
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


@jax.custom_vjp
def compress(wide: Inexact[Array, "n k *batch"]) -> Inexact[Array, "n n *batch"]:
    """The lower triangular L with LL* = wide·wide* and a diagonal that is not negative.

    Its derivative holds the orthonormal Q of wide = LQ fixed. That is right for every function of
    LL*, and exists whatever the rank.
    """
    if len(wide) <= MOST_ROWS:
        return _gram_schmidt(wide)[0]
    if wide.shape[1] < _WIDE * len(wide):
        return _householder(wide)
    L, is_safe = _cholesky(wide)
    return lax.cond(
        batch_max(~is_safe), lambda: jnp.where(is_safe, L, _householder(wide)), lambda: L
    )


def _householder(wide: Array) -> Array:
    L = adjoint(factorisations.triangle(adjoint(factorisations.at_least_square(wide))))
    return L * jnp.where((L * identity(L)).sum(0).real < 0, -1, 1).astype(L.dtype)


@factorisations.one_at_a_time
def _cholesky(wide: Array) -> tuple[Array, Array]:
    """L from wide·wide*, and whether it is so well conditioned that this loses little."""
    lengths = jnp.sqrt(squares(wide, 1))[:, None]
    wide /= lengths
    L = jnp.linalg.cholesky(wide @ adjoint(wide), symmetrize_input=False)
    inverse = solve_triangular(L, identity(L), lower=True)
    return lengths * L, size(L) * size(inverse) <= _WELL_CONDITIONED * len(L)


@jax.jit
def _gram_schmidt(wide: Array) -> tuple[Array, Array]:
    """L and Q. The modified method gives as good an L as Householder's, but not as good a Q."""
    rows, least = spread(np.arange(len(wide)), wide), negligible(wide.dtype) ** 2

    # The loop carries what the next step takes away, or the compiler would compute that again for
    # each entry.
    def step(state: tuple[Array, Array, Array], j: Array) -> tuple[Any, tuple[Array, Array]]:
        rest, column, unit = state
        rest = rest - column[:, None] * unit
        products = summed(rest * rest[j].conj(), 1)
        scale = jnp.where(products[j].real < least, 0, 1 / jnp.sqrt(products[j].real))
        column, unit = jnp.where(rows >= j, products * scale, 0), rest[j] * scale
        return (rest, column, unit), (column, unit)

    start = wide, jnp.zeros_like(wide[:, 0]), jnp.zeros_like(wide[0])
    columns, Q = lax.scan(step, start, jnp.arange(len(wide), dtype=np.uint32))[1]
    return columns.swapaxes(0, 1), Q


def _expand(Q: Array, bar: Array) -> tuple[Array]:
    """bar·conj(Q), for the exactly orthonormal Q that rounding has moved (Björck, 1994)."""

    def step(wide: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        unit, column = pair
        return wide + (column - summed(wide * unit, 1))[:, None] * unit.conj(), None

    return (lax.scan(step, jnp.zeros_like(Q), (Q, bar.swapaxes(0, 1)), reverse=True)[0],)


compress.defvjp(_gram_schmidt, _expand)


def invert_lower(L: Inexact[Array, "n n *batch"]) -> Inexact[Array, "n n *batch"]:
    """The inverse of a lower triangular matrix, with no derivative."""

    def step(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = pair
        row = rest[j] / column[j]
        return rest - column[:, None] * row, row

    columns = lax.stop_gradient(L).swapaxes(0, 1)
    start = jnp.broadcast_to(identity(L), L.shape)
    return lax.scan(step, start, (jnp.arange(len(L), dtype=np.uint32), columns))[1]
