"""The matrix cosine and sine, and the kernels of the wave equation."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxctrl._linalg.arrays import cast, common_dtype, read
from jaxctrl._linalg.exponential import expm


def cosm(A: Any) -> Array:
    """The matrix cosine."""
    numbers = read(A, "A")
    A = cast(numbers, common_dtype(numbers))
    return wave_kernels(A @ A, 1)[0]


def sinm(A: Any) -> Array:
    """The matrix sine."""
    numbers = read(A, "A")
    A = cast(numbers, common_dtype(numbers))
    return A @ wave_kernels(A @ A, 1)[1]


def wave_kernels(K: Any, t: Any) -> tuple[Array, Array]:
    """cos(t√K) and sin(t√K)/√K."""
    numbers = read(K, "K"), read(t, "t")
    K, t = (cast(each, common_dtype(*numbers)) for each in numbers)
    K = jnp.atleast_2d(K)
    n = K.shape[-1]
    I = jnp.broadcast_to(jnp.eye(n, dtype=K.dtype), K.shape)
    E = expm(t[..., None, None] * jnp.block([[0 * I, I], [-K, 0 * I]]))
    return E[..., :n, :n], E[..., :n, n:]
