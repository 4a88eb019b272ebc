"""The matrix exponential."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jaxctrl._linalg.arrays import cast, common_dtype, read
from jaxctrl._linalg.balancing import balance
from jaxctrl._linalg.frechet import MatrixFunctions


def expm(A: Any) -> Inexact[Array, "*batch n n"]:
    """The matrix exponential."""
    numbers = read(A, "A")
    return _expm(cast(numbers, common_dtype(numbers)))


def _scale_and_square(A: Array) -> tuple[Array]:
    d = balance(A)
    A = A * d[:, None, :] / d[:, :, None]
    norm = abs(lax.stop_gradient(A)).sum(-2).max(-1)[:, None, None]
    count = jnp.maximum(jnp.frexp(norm / 0.9)[1], 0)
    A = A * jnp.ldexp(jnp.ones_like(norm), -count)
    I = jnp.eye(A.shape[-1], dtype=A.dtype)
    A2 = A @ A
    A4 = A2 @ A2
    A6 = A4 @ A2
    U = A @ (A6 + 1512 * A4 + 277200 * A2 + 8648640 * I)
    V = 56 * A6 + 25200 * A4 + 1995840 * A2 + 17297280 * I
    E = I + jnp.linalg.solve(V - U, 2 * U)
    E = lax.fori_loop(0, count.max(), lambda i, E: jnp.where(i < count, E @ E, E), E)
    return (E * d[:, :, None] / d[:, None, :],)


@jax.jit
def _expm(A: Array) -> Array:
    return MatrixFunctions(_scale_and_square, 1)(A)[0]
