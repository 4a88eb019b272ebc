"""Arithmetic on stacks of square matrices, tuned for many small ones.

A library call for each small matrix costs far more than its arithmetic. The forms here compile
to vectorised loops over the whole stack.
"""

import functools
import operator
from collections.abc import Iterable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

Stack: TypeAlias = Inexact[Array, "batch n n"]

# On a shorter stack, the special forms do not repay the time to compile them.
LONG_STACK = 32
# Up to this size a product is fastest written entry by entry.
_TINY = 4
# XLA's fast CPU kernel for real products needs a result with this many columns.
_FAST_WIDTH = 8


def product(left: Inexact[Array, "batch m k"], right: Inexact[Array, "batch k n"]) -> Array:
    batch, inner, width = right.shape
    if batch >= LONG_STACK and width <= _TINY:
        return total(left[:, :, k, None] * right[:, None, k, :] for k in range(inner))
    if batch >= LONG_STACK and width < _FAST_WIDTH and not jnp.iscomplexobj(right):
        return (left @ jnp.pad(right, ((0, 0), (0, 0), (0, _FAST_WIDTH - width))))[:, :, :width]
    return left @ right


def one_norm(A: Stack) -> Float[Array, "batch 1 1"]:
    """The largest column sum, with no derivative."""
    return abs(lax.stop_gradient(A)).sum(1, keepdims=True).max(2, keepdims=True)


def diagonal(A: Stack) -> Inexact[Array, "batch n 1"]:
    """A strided slice, which is cheaper than the gather in `jnp.diagonal`."""
    n = A.shape[-1]
    return lax.slice_in_dim(A.reshape(len(A), n * n), 0, n * n, n + 1, axis=1)[:, :, None]


def on_diagonal(A: Stack) -> Bool[Array, "1 n n"]:
    shape = (1, *A.shape[1:])
    return lax.broadcasted_iota(np.int32, shape, 1) == lax.broadcasted_iota(np.int32, shape, 2)


def identity(A: Stack) -> Inexact[Array, "1 n n"]:
    return on_diagonal(A).astype(A.dtype)


def total(terms: Iterable[Array]) -> Array:
    """`sum` without its leading zero."""
    return functools.reduce(operator.add, terms)
