"""A motion kept as values at the nodes of a mesh, and how well the mesh resolves it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._plans.goal import Attempt
from jaxctrl._plans.landing import motion_rounding
from jaxctrl._plans.plan import Path
from jaxctrl._tracing.arrays import epsilon, is_double


class NodalPath(Path):
    """On each interval, the input and the state are the polynomials through these values."""

    edges: Float[Array, " P+1"]
    inputs: Inexact[Array, "P q m"]
    # The state at the start of the interval, and then at its nodes.
    states: Inexact[Array, "P q+1 N"]

    def junction_times(self) -> Float[Array, " junctions"]:
        jumps = self.system._jumps
        return super().junction_times() if jumps is None else jnp.asarray(jumps, self.T.dtype)

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return self._interpolate(collocation.rule(t.dtype).nodes, self.inputs, t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return self._interpolate(_state_points(t.dtype), self.states, t)

    def input_energy(self) -> Float[Array, " m"]:
        root, _ = Grid.of(self.edges, self.T).roots()
        return squared_norm((root * self.inputs).reshape(root.size, -1), axis=0)

    def _interpolate(self, points: np.ndarray, values: Array, t: Float[Array, ""]) -> Array:
        index, place = collocation.locate(self.edges, t / self.T)
        return collocation.interpolate(points, values[index], place)


def _state_points(dtype: np.dtype) -> Float[np.ndarray, " q+1"]:
    return np.insert(collocation.rule(dtype).nodes, 0, 0)


def node_states(
    maps: IntervalMaps, x0: Inexact[Array, " N"], driven: Inexact[Array, "P columns-N"]
) -> Inexact[Array, "P q+1 N"]:
    """The state at the start of each interval, and then at its nodes."""
    nodes, starts, _ = collocation.respond(maps, x0, driven)
    return jnp.concatenate([starts[:, None], nodes], axis=1)


class Whitening(NamedTuple):
    """Z such that ZG has orthonormal rows where `visible`, and zero rows elsewhere.

    So (ZG)*Zd is the shortest v with Gv = d, found without forming GG*.
    """

    Z: Inexact[Array, "k p"]
    visible: Bool[Array, " k"]

    @staticmethod
    def of(G: Inexact[Array, "p unknowns"]) -> "Whitening":
        G, eps = jnp.nan_to_num(lax.stop_gradient(G), posinf=0, neginf=0), epsilon(G.dtype)
        # Even rows ignore the units of the states. The floor keeps rounding from posing as a row.
        size = norm(G, axis=1)
        weights = jnp.where(size > 0, 1 / jnp.maximum(size, eps**0.2 * size.max()), 0)
        R = factorisations.triangle(adjoint(weights[:, None] * G))
        U, sigma, _ = factorisations.svd(adjoint(R))
        visible = sigma > eps ** (3 / 4) * sigma[0]
        return Whitening(
            jnp.where(visible, 1 / sigma, 0)[:, None] * adjoint(U) * weights[None], visible
        )


def condition_of(G: Inexact[Array, "p unknowns"]) -> Float[Array, ""]:
    """The condition number of the Gramian GG*."""
    sigma = factorisations.singular_values(factorisations.triangle(jnp.nan_to_num(adjoint(G))))
    full_rank = len(sigma) == len(G) and sigma[-1] > 0
    return jnp.where(full_rank, (sigma[0] / sigma[-1]) ** 2, jnp.inf)


def local_errors(
    motion: Attempt,
    edges: Float[Array, " P+1"],
    U: Inexact[Array, "P q m"],
    defects: Float[Array, "P N"],
    noise: Float[Array, ""],
    misses: Bool[Array, ""],
) -> Float[Array, " P"]:
    """How far each interval is from resolving the motion, relative to each signal's largest value.

    `defects` is what the nodes leave out of each state, and `noise` the relative rounding in the
    input, which no mesh removes. Where the input `misses`, an unstable motion may have magnified
    even a faint defect.
    """
    shares, states = jnp.diff(edges), motion.states
    # A state that large forces hold near rest is mostly rounding.
    peaks, whole = abs(states).max(axis=(0, 1)), jnp.eye(states.shape[-1], dtype=shares.dtype)
    rounding = motion_rounding(motion.system, motion.T, whole, peaks, motion.energy)
    # Terms that cancel inside f leave theirs too.
    inside = motion.system._rounding(motion.T / 2, states[0, 0], U[0, 0])
    rounding += 4 * motion.T * jnp.nan_to_num(inside, posinf=0)
    weight = jnp.where(misses, epsilon(shares.dtype) ** -0.25, 1)
    errors = jnp.maximum(collocation.tails(states[:, 1:]) - rounding, 0)
    errors += weight * jnp.maximum(defects - rounding, 0)
    # An input may jump, where B does. What that costs shrinks with the interval.
    inputs = _relative(collocation.tails(U), abs(U).max(axis=(0, 1)))
    errors = jnp.maximum(_relative(errors, peaks), inputs * jnp.minimum(1, 1024 * shares))
    return jnp.where(shares > 0, jnp.maximum(errors - noise, 0), 0)


def _relative(errors: Float[Array, "P d"], peaks: Float[Array, " d"]) -> Float[Array, " P"]:
    """The largest error on each interval, with each signal held to its own largest value."""
    eps = epsilon(errors.dtype)
    floor = peaks.max() * eps ** (1 / 3) + np.finfo(peaks.dtype).tiny / eps
    return jnp.nan_to_num(errors / (peaks + floor), nan=np.inf).max(axis=1)


def error_limits(dtype: np.dtype) -> tuple[float, float]:
    """What an adaptive mesh aims at, and the most at which a plan can be `ok`."""
    return (1e-8, 1e-4) if is_double(dtype) else (1e-4, 1e-2)
