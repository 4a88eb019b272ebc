"""Linear equations whose matrix is the identity minus a smoothing operator."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.programs import with_guarded_lapack


def solve_near_identity(
    feedback: Callable[[Array], Array], right: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The x with x - feedback(x) = right, or NaN if it is not found. It can be transposed."""
    eps = epsilon(right.dtype)

    def solve(apply: Callable[[Array], Array], right: Array) -> Array:
        # GMRES has absolute thresholds.
        size = jnp.linalg.norm(right)
        unit = right / jnp.where(size > 0, size, 1)
        options: Any = {"tol": eps**0.7, "restart": 64, "maxiter": 8, "solve_method": "incremental"}
        x = with_guarded_lapack(lambda unit: gmres(apply, unit, **options)[0], unit)
        solved = jnp.linalg.norm(apply(x) - unit) <= eps**0.45
        return jnp.where(solved, size * x, jnp.nan)

    return lax.custom_linear_solve(lambda x: x - feedback(x), right, solve, solve)
