"""A semilinear system on a mesh, linearised about a motion.

On a panel the positions are X = direct + K·F, and the force is F = offset + D·X. Eliminating F
leaves a map of the same form as that of a linear system.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.arrays import epsilon
from jaxctrl._linalg.tracing import batch_max
from jaxctrl._response.collocation import Grid, Panels
from jaxctrl._systems.base import System

# The ‖KD‖ up to which the series for (I - KD)⁻¹ beats a factorisation.
_WEAK = 1 / 8
# The number of positions up to which D is applied quicker entry by entry.
_FEW = 4


def force_jacobians(
    system: System, grid: Grid, X: Float[Array, "P q n"]
) -> Float[Array, "P q n n"]:
    D = jax.vmap(jax.vmap(jax.jacfwd(system._force, 1)))(grid.times, X)
    # f may be finite where its derivative is not, as ‖x‖x is at rest.
    return jnp.where(jnp.isfinite(D), D, 0)


def linearise(
    panels: Panels,
    X: Float[Array, "P q n"],
    F: Float[Array, "P q n"],
    D: Float[Array, "P q n n"],
    *,
    differentiable: bool = True,
) -> Panels:
    """The maps of the positions when the force is F + D(x - X).

    The columns for F become a single one, to be applied to the number 1. Where no derivative is
    needed a weak force is summed as a series, in which a batch of motions shares K.
    """
    _, q, n = X.shape
    given = panels.ends.shape[-1] - n * q

    def panel(row: tuple[Array, ...]) -> tuple[Array, Array]:
        # Each column is laid out as a row, with the nodes last, which is what vectorises.
        nodes, ends, offset, D = row
        direct, K = jnp.split(nodes.transpose(2, 1, 0).reshape(-1, n * q), [given])
        free, forced = jnp.split(ends.T, [given])
        K, forced = (M.reshape(q, n, -1).swapaxes(0, 1).reshape(n * q, -1) for M in (K, forced))
        direct = jnp.vstack([direct, offset[None] @ K])
        free = jnp.vstack([free, offset[None] @ forced])
        inner = (_factored if differentiable else _summed)(direct, K, D)
        return inner.reshape(-1, n, q).T, (free + _feed_back(D, inner) @ forced).T

    offset = (F - (D * X[:, :, None]).sum(3)).swapaxes(1, 2).reshape(len(X), -1)
    rows = *panels, offset, jnp.moveaxis(D, 1, 3)
    return Panels(*(jax.vmap(panel)(rows) if differentiable else lax.map(panel, rows)))


def _feed_back(D: Float[Array, "n n q"], X: Float[Array, "k nq"]) -> Float[Array, "k nq"]:
    n, _, q = D.shape
    X = X.reshape(-1, n, q)
    if n > _FEW:
        return jnp.einsum("ijq,kjq->kiq", D, X).reshape(-1, n * q)
    terms = [D[None, :, j] * X[:, j, None] for j in range(n)]
    return sum(terms[1:], terms[0]).reshape(-1, n * q)


def _factored(
    direct: Float[Array, "k nq"], K: Float[Array, "nq nq"], D: Float[Array, "n n q"]
) -> Float[Array, "k nq"]:
    """The X with X = direct + (DX)K."""
    loop = _feed_back(D.swapaxes(0, 1), K.T)
    return factorisations.solve(jnp.eye(len(K), dtype=K.dtype) - loop, direct.T).T


def _summed(
    direct: Float[Array, "k nq"], K: Float[Array, "nq nq"], D: Float[Array, "n n q"]
) -> Float[Array, "k nq"]:
    """`_factored`, by a series where that is quicker."""
    # A member of a batch that has failed need not hold the others back.
    gain = jnp.nan_to_num((abs(D).sum(1).ravel() @ abs(K)).max())
    terms = np.log(epsilon(K.dtype)) / jnp.log(jnp.minimum(gain, _WEAK))

    def series() -> Array:
        count = batch_max(jnp.maximum(terms.astype(np.int32), 1))
        return lax.fori_loop(0, count, lambda _, X: direct + _feed_back(D, X) @ K, direct)

    return lax.cond(batch_max(gain > _WEAK), lambda: _factored(direct, K, D), series)
