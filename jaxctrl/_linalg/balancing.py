"""Diagonal similarities that even out the rows and columns of a matrix."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.compensated import power_of_two
from jaxctrl._tracing.loops import batch_max

# A state is balanced when its row and column sums agree within this factor.
_EVEN = 1.1
# Dense matrices settle in a few sweeps. Along a chain, scales only diffuse.
_MOST_SWEEPS = 200
# Balancing is used only if it shrinks the largest entry by this factor.
_WORTHWHILE = 4

_Progress = tuple[Array, Float[Array, "*batch n"], Bool[Array, "*batch 1"]]


def balance(A: Inexact[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """Powers of two d such that `A * d[..., None, :] / d[..., :, None]` has a small norm.

    This is Osborne's iteration on all states at once, at O(n²) a sweep. The result has no
    derivative and ignores a scalar factor in A. It is all ones where A is not finite, or where
    its largest entry would hardly fall.
    """
    size = abs(lax.stop_gradient(A))
    # No diagonal similarity changes √|AᵢⱼAⱼᵢ|, so there is nothing to gain from pushing entries
    # far below the largest of these. Without this floor, a triangular A would never settle.
    root = jnp.sqrt(size)
    floor = _largest(root * root.mT)
    limit = 2.0 ** (np.finfo(size.dtype).maxexp // 2 - 2)  # keeps every dⱼ/dᵢ finite

    def scaled(d: Array) -> Array:
        return size * (d[..., None, :] * (1 / d)[..., :, None])

    def sweep(progress: _Progress) -> _Progress:
        count, d, active = progress
        current = scaled(d)
        rows, columns = current.sum(-1) + floor, current.sum(-2) + floor
        # With the fourth root, all states can move together and the sum of entries still falls.
        change = jnp.sqrt(jnp.sqrt(rows)) / jnp.sqrt(jnp.sqrt(columns))
        change = jnp.where((change > 0) & (change < np.inf), change, 1)
        uneven = (jnp.maximum(change, 1 / change) > _EVEN**0.25).any(-1, keepdims=True)
        active &= uneven & (_largest(current) > 2 * floor)
        return count + 1, jnp.where(active, jnp.clip(d * change, 1 / limit, limit), d), active

    def unsettled(progress: _Progress) -> Array:
        return (progress[0] < _MOST_SWEEPS) & batch_max(progress[2])

    promising = (_WORTHWHILE * floor < _largest(size)) & (size < np.inf).all((-2, -1))[..., None]
    start = (jnp.int32(0), jnp.ones_like(size.sum(-1)), promising)
    d = power_of_two(math.sqrt(2) * lax.while_loop(unsettled, sweep, start)[1])
    return jnp.where(_WORTHWHILE * _largest(scaled(d)) < _largest(size), d, 1)


def _largest(size: Float[Array, "*batch n n"]) -> Float[Array, "*batch 1"]:
    return size.max((-2, -1), initial=0)[..., None]
