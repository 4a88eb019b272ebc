"""The spectral radius of an operator that is known only by its action."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg.factorisations import one_at_a_time
from jaxctrl._tracing.arrays import epsilon

# An integral operator's eigenvalues fall off quickly, so its largest are found in few steps.
_MOST_STEPS = 128


def spectral_radius(
    apply: Callable[[Float[Array, " size"]], Float[Array, " size"]], size: int, dtype: np.dtype
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The largest Ritz value of Arnoldi's method in modulus, and whether its residual is small."""
    steps, eps = min(size, _MOST_STEPS), epsilon(dtype)
    start = np.random.default_rng(0).standard_normal(size)
    basis = (
        jnp.zeros((steps + 1, size), dtype).at[0].set((start / np.linalg.norm(start)).astype(dtype))
    )

    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        image = apply(basis[k])
        first = basis @ image
        second = basis @ (rest := image - first @ basis)
        rest -= second @ basis
        length = jnp.linalg.norm(rest)
        # Once the space is invariant, all later vectors are zero.
        new = length > 16 * eps * jnp.linalg.norm(image)
        column = (first + second).at[k + 1].set(jnp.where(new, length, 0))
        return basis.at[k + 1].set(jnp.where(new, rest / length, 0)), column

    H = lax.scan(extend, basis, jnp.arange(steps))[1].T
    values, vectors = one_at_a_time(lambda matrix: tuple(jnp.linalg.eig(matrix)))(H[:-1])
    largest = jnp.argmax(abs(values))
    radius, residual = abs(values[largest]), abs(H[-1, -1] * vectors[-1, largest])
    return radius, residual <= 1e-4 * radius + eps * abs(H).max()
