"""The nearest point of a box at which linear equations hold.

The nearest v to y with Qv = d is clip(y + Qᵀμ). The multipliers μ, one for each equation,
maximise a concave function whose gradient is d - Qv, and semismooth Newton steps find them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg import factorisations
from jaxctrl._optimal_control.bounds import Bounds, clip
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, select

_MOST_STEPS = 200
_LENGTHS = np.append(0, 2.0 ** np.arange(-24, 17))


class Plane(NamedTuple):
    """The equations Qv = d. The rows of Q are orthonormal or zero."""

    Q: Float[Array, "k unknowns"]
    d: Float[Array, " k"]


def project(
    plane: Plane, box: Bounds | None, y: Float[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Bool[Array, ""]]:
    """The nearest point before it is clipped, and whether the plane misses the box."""
    Q, d = plane
    if box is None:
        # Q is orthonormal only to eps·cond, which the second pass mends.
        for _ in range(2):
            y += (d - Q @ y) @ Q
        return y, jnp.bool_(False)
    eps, lengths = epsilon(y.dtype), _LENGTHS.astype(y.dtype)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, w, _, _ = state
        v = clip(w, box)
        residual = d - Q @ v
        size = jnp.linalg.norm(d) + jnp.linalg.norm(v) + np.finfo(y.dtype).tiny
        error = jnp.linalg.norm(residual) / size
        # Too few unknowns may be free to span the equations. The damping fades with the error.
        damping = (error / 1024 + 16 * eps) * jnp.eye(len(d), dtype=y.dtype)
        change = factorisations.solve(jnp.where(v == w, Q, 0) @ Q.T + damping, residual)
        direction = change @ Q

        def moved(w: Array) -> Array:
            return change @ residual - (clip(w, box) - v) @ direction

        slopes = moved(w[None] + lengths[:, None] * direction[None])
        # If even the best corner of the box leaves a slope, `change` separates it from the plane.
        corner = jnp.where(direction > 0, box.high, jnp.where(direction < 0, box.low, v))
        apart = moved(corner) > eps**0.5 * size * jnp.linalg.norm(change)
        return count + 1, w + _root(lengths, slopes) * direction, error, apart

    def unsettled(state: tuple[Array, ...]) -> Array:
        count, _, error, apart = state
        return (count < _MOST_STEPS) & (error > eps**0.75) & ~apart

    first = jnp.int32(0), y, jnp.ones((), y.dtype), jnp.bool_(False)
    _, w, error, apart = lax.while_loop(
        lambda state: batch_max(unsettled(state)),
        lambda state: select(unsettled(state), step(state), state),
        first,
    )
    return w, apart | (error > eps**0.5)


def solve_face(
    plane: Plane, visible: Bool[Array, " k"], free: Bool[Array, " unknowns"], pinned: Array
) -> Float[Array, " unknowns"]:
    """`project` from zero, in a form to differentiate, once it is known which unknowns are free.

    `pinned` holds the others, and `visible` marks the rows of Q that are not zero.
    """
    Q, d = plane
    gramian = jnp.where(free[None], Q, 0) @ Q.T + jnp.diag(~visible).astype(Q.dtype)
    return factorisations.solve(gramian, d - Q @ pinned) @ Q


def _root(points: Float[np.ndarray, " k"], values: Float[Array, " k"]) -> Float[Array, ""]:
    """Where the broken line through falling values reaches zero, or its end if it does not."""
    index = jnp.clip((values > 0).sum(), 1, len(points) - 1) - 1
    left, right = lax.dynamic_slice_in_dim(points, index, 2)
    above, below = lax.dynamic_slice_in_dim(values, index, 2)
    return left + (right - left) * jnp.where(above > 0, above / (above - jnp.minimum(below, 0)), 0)
