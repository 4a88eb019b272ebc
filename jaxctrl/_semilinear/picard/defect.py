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
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxctrl._collocation import collocation
from jaxctrl._linalg.norms import norm
from jaxctrl._linalg.stacks import total
from jaxctrl._semilinear.fixed_point import Equations
from jaxctrl._semilinear.picard.forces import force_rows

# Evenly spaced on each panel. On two panels, no pulse of a hundredth of the horizon lies between.
_SAMPLES = 52


class Defect(NamedTuple):
    """Its effect on Cx(T)."""

    shift: Float[Array, " p"]
    # Bounds on the whole effect, and on the part that comes from the error of the positions.
    bound: Float[Array, ""]
    feedback: Float[Array, ""]


class Gauge(NamedTuple):
    """The samples of the defect, and what the linear part makes of each."""

    times: Float[Array, " samples"]
    weights: Float[Array, " n*samples"]
    effects: Float[Array, "n*samples p"]
    largest_response: Float[Array, ""]
    # The furthest that a unit impulse of force moves a position, with no input to oppose it.
    compliance: Float[Array, ""]

    @staticmethod
    def of(equations: Equations, compliance: Float[Array, ""]) -> "Gauge":
        """For equal panels."""
        grid, n = equations.grid, equations.system._size
        (P, q), h = grid.times.shape, grid.lengths[0]
        places, weights, interpolation = _samples(h.dtype)
        R = jnp.moveaxis(equations.reach.forces.reshape(-1, P, q, n), -1, 1) / grid.weights
        times = h * (np.arange(P, dtype=h.dtype)[:, None] + places).ravel()
        weights = h * np.tile(weights, n * P)
        effects = (R @ interpolation).reshape(len(R), -1) * weights
        return Gauge(times, weights, effects.T, norm(R, axis=0).max(), compliance)

    def measure(
        self,
        equations: Equations,
        X: Float[Array, "n Pq"],
        F: Float[Array, " nPq"],
        error: Float[Array, ""],
    ) -> Defect:
        """For the polynomials through the positions X and the force F. `error` is τ."""
        system, grid, n = equations.system, equations.grid, len(X)

        def sampled(values: Array) -> Array:
            return (values.reshape(-1, grid.times.shape[1]) @ _samples(X.dtype)[2]).ravel()

        def slopes(direction: Array) -> Array:
            force = functools.partial(force_rows, system, grid.times.ravel())
            rows = jax.jvp(force, (X,), (jnp.broadcast_to(direction[:, None], X.shape),))[1]
            # f may be finite where its derivative is not, as ‖x‖x is at rest.
            sizes = total(jnp.where(jnp.isfinite(row), abs(row), 0) for row in rows)
            return sizes.reshape(-1, X.shape[1]).sum(0)

        rows = force_rows(system, self.times, sampled(X).reshape(n, -1))
        pairs = zip(rows, jnp.split(sampled(F), len(rows)), strict=True)
        defect = jnp.concatenate([true - taken for true, taken in pairs])
        exposure = total(jax.vmap(slopes)(jnp.eye(n, dtype=X.dtype))) @ grid.weights.ravel()
        gain = self.largest_response * jnp.exp(self.compliance * exposure)
        feedback = gain * exposure * error
        return Defect(
            defect @ self.effects, gain * (abs(defect) @ self.weights) + feedback, feedback
        )


@functools.cache
def _samples(dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Places in a panel, quadrature weights, and the map from values at the nodes.

    The weights are the least that are as exact as the nodes' own. All are positive.
    """
    x, expand = np.linspace(-1, 1, _SAMPLES), collocation.rule(dtype).expand
    weights = np.linalg.pinv(legendre.legvander(x, 2 * len(expand) - 2))[0]
    interpolation = (legendre.legvander(x, len(expand) - 1) @ expand).T
    return tuple(part.astype(dtype) for part in ((x + 1) / 2, weights, interpolation))
