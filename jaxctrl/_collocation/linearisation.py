"""A semilinear system on a mesh, linearised about a motion.

On an interval the positions are X = direct + K·F, and the force is F = offset + D·X. Eliminating F
leaves a map of the same form as that of a linear system.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._collocation.collocation import Grid, IntervalMaps, drive, follow
from jaxctrl._linalg import factorisations
from jaxctrl._simulation.problem import force_jacobian
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max

# The ‖KD‖ up to which the series for (I - KD)⁻¹ beats a factorisation.
_WEAK = 1 / 8
# The number of positions up to which D is applied quicker entry by entry.
_FEW = 4


def force_jacobians(
    system: System, grid: Grid, X: Float[Array, "P q n"]
) -> Float[Array, "P q n n"]:
    return jax.vmap(jax.vmap(functools.partial(force_jacobian, system)))(grid.times, X)


class Linearised(eqx.Module):
    """The motion when the force is F + D(x - X).

    `ends` is like that of `IntervalMaps`, with the columns for F turned into one, for the number 1.
    Values at the nodes are kept as rows, with the nodes last, which is the order that vectorises.
    """

    ends: Float[Array, "P N columns"]
    _direct: Float[Array, "P columns-1 nq"]
    _K: Float[Array, "P nq nq"]
    _offset: Float[Array, "P nq"]
    _D: Float[Array, "P n n q"]
    _differentiable: bool = eqx.field(static=True)

    def positions(self, x0: Float[Array, " N"], U: Float[Array, "P q m"]) -> Float[Array, "P q n"]:
        driven = drive(U, jnp.ones_like(U[:, 0, 0]))
        given = jnp.hstack([follow(self.ends, x0, driven)[0], driven[:, :-1]])

        def interval(
            solve: Any, given: Array, direct: Array, K: Array, offset: Array, D: Array
        ) -> Any:
            return solve((given @ direct + offset @ K)[None], K, D).reshape(len(D), -1).T

        rows = given, self._direct, self._K, self._offset, self._D
        return _over_intervals(interval, rows, self._differentiable)


def linearise(
    maps: IntervalMaps,
    X: Float[Array, "P q n"],
    F: Float[Array, "P q n"],
    D: Float[Array, "P q n n"],
    *,
    differentiable: bool = True,
) -> Linearised:
    """Unless `differentiable`, a weak force is summed as a series, in which a batch shares K."""
    P, q, n = X.shape
    given = maps.ends.shape[-1] - n * q
    direct, K = jnp.split(maps.nodes.transpose(0, 3, 2, 1).reshape(P, -1, n * q), [given], 1)
    free, forced = jnp.split(maps.ends.mT, [given], 1)
    K, forced = (M.reshape(P, q, n, -1).swapaxes(1, 2).reshape(P, n * q, -1) for M in (K, forced))
    D, X, F = (jnp.moveaxis(each, 1, -1) for each in (D, X, F))
    offset = F.reshape(P, -1) - jax.vmap(_feed_back)(D, X.reshape(P, 1, -1))[:, 0]

    def interval(
        solve: Any, direct: Array, K: Array, offset: Array, D: Array, *ends: Array
    ) -> Array:
        # The transposed equations have a row for each state, far fewer than there are columns.
        (free, forced), D = ends, D.swapaxes(0, 1)
        gains = solve(forced.T, K.T, D)
        return jnp.column_stack([free.T + _feed_back(D, gains) @ direct.T, gains @ offset])

    ends = _over_intervals(interval, (direct, K, offset, D, free, forced), differentiable)
    return Linearised(ends, direct, K, offset, D, differentiable)


def _over_intervals(
    interval: Callable[..., Array], rows: tuple[Array, ...], differentiable: bool
) -> Array:
    if differentiable:
        return jax.vmap(functools.partial(interval, _factored))(*rows)
    return lax.map(lambda row: interval(_summed, *row), rows)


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
    gain = jnp.nan_to_num(abs(D).sum(1).max() * abs(K).sum(0).max())
    terms = np.log(epsilon(K.dtype)) / jnp.log(jnp.minimum(gain, _WEAK))

    def series() -> Array:
        count = batch_max(jnp.maximum(terms.astype(np.int32), 1))
        return lax.fori_loop(0, count, lambda _, X: direct + _feed_back(D, X) @ K, direct)

    return lax.cond(batch_max(gain > _WEAK), lambda: _factored(direct, K, D), series)
