"""A semilinear system on a mesh, linearised about a motion.

On an interval the positions are X = direct + K·F, and the force is F = offset + D·X. Eliminating F
leaves a map of the same form as that of a linear system.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctrl._collocation.collocation import IntervalMaps
from jaxctrl._linalg import factorisations


def linearise(
    maps: IntervalMaps,
    X: Float[Array, "P q n"],
    F: Float[Array, "P q n"],
    D: Float[Array, "P q n n"],
) -> IntervalMaps:
    """The maps of the positions when the force is F + D(x - X).

    The columns for the force become one column, which is to be applied to the number 1.
    """
    _, q, n = X.shape

    def interval(nodes: Array, end: Array, offset: Array, D: Array) -> IntervalMaps:
        rows = jnp.vstack([nodes.reshape(q * n, -1), end])
        direct, K = rows[:, : -q * n], rows[:, -q * n :]
        known = jnp.column_stack([direct, K @ offset.ravel()])
        loop = jnp.einsum("kqi,qij->kqj", K.reshape(-1, q, n), D).reshape(K.shape)
        identity = jnp.eye(q * n, dtype=K.dtype)
        positions = factorisations.solve(identity - loop[: q * n], known[: q * n])
        return IntervalMaps(positions.reshape(q, n, -1), known[q * n :] + loop[q * n :] @ positions)

    offset = F - jnp.einsum("pqij,pqj->pqi", D, X)
    return jax.vmap(interval)(maps.nodes[:, :, :n], maps.ends, offset, D)
