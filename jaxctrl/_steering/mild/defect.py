"""How far a plan ends from where its polynomial force would take it, with no second solve.

The defect d is what f along the motion differs by from that force. To first order it moves the
target by ∫R d dt, where R(t) is the response of Cx(T) to an impulse of force at t. It also moves
the positions, and so f. With κ the compliance and Λ = ∫‖Df‖dt, Grönwall's inequality bounds all of
that by max‖R‖·exp(κΛ)·(∫‖d‖dt + Λτ), where τ is the error of the positions on the mesh.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxctrl._linalg.norms import norm
from jaxctrl._response import collocation
from jaxctrl._response.linearisation import force_jacobian
from jaxctrl._steering.mild.maps import PANELS, Maps, forces

# Evenly spaced on each panel, so that no pulse as long as a hundredth of the horizon lies between.
_SAMPLES = 52
# They are taken in turns that reuse one buffer, since fresh memory costs more than f does.
_TURNS = 4


class Defect(NamedTuple):
    """Its effect on Cx(T)."""

    shift: Float[Array, " p"]
    # Bounds on the whole effect, and on the part that comes from the error of the positions.
    bound: Float[Array, ""]
    feedback: Float[Array, ""]


def measure_defect(
    maps: Maps, X: Float[Array, "n P q"], F: Float[Array, "n P q"], error: Float[Array, ""]
) -> Defect:
    """For the polynomials through the positions X and the force F. `error` is τ."""
    system, grid, (n, _, q) = maps.equations.system, maps.equations.grid, X.shape
    R = jnp.moveaxis(maps.equations.reach.forces.reshape(-1, PANELS, q, n), -1, 1) / grid.weights
    h, starts = grid.lengths[0], np.arange(PANELS, dtype=X.dtype)[:, None]

    def turn(_: None, samples: tuple[Array, Array, Array]) -> tuple[None, tuple[Array, Array]]:
        places, weights, interpolation = samples
        defect = forces(system, h * (starts + places), X @ interpolation) - F @ interpolation
        effects = ((R @ interpolation) * h * weights).reshape(len(R), -1).T
        lengths = jnp.broadcast_to(h * weights, defect.shape).ravel()
        return None, (defect.ravel() @ effects, abs(defect).ravel() @ lengths)

    shifts, sizes = lax.scan(turn, None, _samples(X.dtype))[1]

    def slope(t: Array, x: Array) -> Array:
        return abs(force_jacobian(system, t, x))

    slopes = jax.vmap(slope, (0, 1), 2)(grid.times.ravel(), X.reshape(n, -1))
    exposure = slopes.ravel() @ jnp.tile(grid.weights.ravel(), n * n)
    gain = norm(R, axis=0).max() * jnp.exp(maps.compliance * exposure)
    feedback = gain * exposure * error
    return Defect(shifts.sum(0), gain * sizes.sum() + feedback, feedback)


@functools.cache
def _samples(dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """For each turn: places in a panel, quadrature weights, and the map from values at the nodes.

    The weights are the least that are as exact as the nodes' own. All are positive.
    """
    x, expand = np.linspace(-1, 1, _SAMPLES), collocation.rule(dtype).expand
    weights = np.linalg.pinv(legendre.legvander(x, 2 * len(expand) - 2))[0]
    interpolation = (legendre.legvander(x, len(expand) - 1) @ expand).T
    parts = (x + 1) / 2, weights, interpolation
    return tuple(np.stack(np.split(part.astype(dtype), _TURNS, axis=-1)) for part in parts)
