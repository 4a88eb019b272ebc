"""Linear equations whose matrix is the identity minus a smoothing operator."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from jaxctrl._tracing.arrays import epsilon


def solve_near_identity(
    feedback: Callable[[Array], Array], right: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The x with x - feedback(x) = right, or NaN if it is not found. It can be transposed."""
    eps = epsilon(right.dtype)

    def solve(apply: Callable[[Array], Array], right: Array) -> Array:
        # GMRES has absolute thresholds.
        size = jnp.linalg.norm(right)
        unit = right / jnp.where(size > 0, size, 1)
        x, _ = gmres(apply, unit, tol=eps**0.7, restart=64, maxiter=8, solve_method="incremental")
        solved = jnp.linalg.norm(apply(x) - unit) <= eps**0.45
        return jnp.where(solved, size * x, jnp.nan)

    return lax.custom_linear_solve(lambda x: x - feedback(x), right, solve, solve)
