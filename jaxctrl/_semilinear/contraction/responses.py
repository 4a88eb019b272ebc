"""S(t, s): the position at t after a unit impulse on the right-hand side at s.

Times are parts of the horizon here, from 0 to 1. A table holds a function at the nodes of a mesh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._collocation import collocation
from jaxctrl._linalg import factorisations
from jaxctrl._tracing.arrays import epsilon


def look_up(
    edges: Float[Array, " P+1"], table: Float[Array, "P q m n"], t: Float[Array, ""]
) -> Float[Array, "m n"]:
    index, place = collocation.locate(edges, t)
    values = table[index].reshape(table.shape[1], -1)
    nodes = collocation.rule(edges.dtype).nodes
    return collocation.interpolate(nodes, values, place).reshape(table.shape[2:])


def local_errors(edges: Float[Array, " P+1"], table: Float[Array, "P q m n"]) -> Float[Array, " P"]:
    """Each interval's error in a table, relative to the peak and to the integral of each row."""
    shares, weights = jnp.diff(edges), collocation.rule(edges.dtype).weights
    tails = collocation.tails(table.reshape(*table.shape[:2], -1))
    errors = tails.reshape(-1, *table.shape[2:]).max(axis=2)
    sizes = abs(table).max(axis=3)

    def relative(errors: Array, scales: Array) -> Array:
        floor = scales.max() * epsilon(edges.dtype) ** (1 / 3) + np.finfo(edges.dtype).tiny
        return (errors / (scales + floor)[None]).max(axis=1)

    integrals = jnp.einsum("p,q,pqm->m", shares, weights, sizes)
    peaks = sizes.max(axis=(0, 1))
    worst = jnp.maximum(relative(errors, peaks), relative(shares[:, None] * errors, integrals))
    return jnp.where(shares > 0, worst, 0)


class SteadyResponse(NamedTuple):
    """S(t - s) for constant matrices. A mesh graded in the lag follows any stiffness."""

    edges: Float[Array, " P+1"]
    table: Float[Array, "P q n n"]

    @staticmethod
    def of(
        edges: Float[Array, " P+1"], steps: Float[Array, "P q N N"], impulse: Float[Array, "N n"]
    ) -> tuple["SteadyResponse", Float[Array, " P"]]:
        """The response and its local errors, from the transition matrices to the nodes."""
        table = lax.scan(lambda state, step: ((new := step @ state)[-1], new), impulse, steps)[1]
        # Collocation damps a mode that is far too fast, leaving a smooth table that starts wrong.
        start = look_up(edges, table, edges[0])
        jump = abs(start - impulse).max() / abs(table).max().clip(abs(impulse).max())
        response = SteadyResponse(edges, table[:, :, : impulse.shape[1]])
        return response, local_errors(edges, table).at[0].max(jump)

    def __call__(self, t: Float[Array, ""], s: Float[Array, " k"]) -> Float[Array, "k n n"]:
        return jax.vmap(look_up, (None, None, 0))(self.edges, self.table, jnp.maximum(t - s, 0))

    def breaks(self, t: Float[Array, ""], spread: Float[Array, " K+1"]) -> Array:
        """The places s that resolve S(t, s) along with `spread`. One of them is t."""
        return jnp.maximum(t - spread, 0)


class VaryingResponse(NamedTuple):
    """Φ(t, s) of a first-order system. Only the transition within one interval is ever inverted."""

    edges: Float[Array, " P+1"]
    steps: Float[Array, "P q n n"]
    inverses: Float[Array, "P q n n"]

    @staticmethod
    def of(
        edges: Float[Array, " P+1"], steps: Float[Array, "P q n n"]
    ) -> tuple["VaryingResponse", Float[Array, " P"]]:
        """The response and its local errors, from the transition matrices to the nodes."""
        inverses = jax.vmap(jax.vmap(factorisations.inverse))(steps)
        both = jnp.concatenate([steps, inverses], axis=3).reshape(*steps.shape[:2], -1)
        errors = collocation.tails(both).max(axis=1) / abs(both).max(axis=(1, 2))
        return VaryingResponse(edges, steps, inverses), errors

    def __call__(self, t: Float[Array, ""], s: Float[Array, " k"]) -> Float[Array, "k n n"]:
        last, within = collocation.locate(self.edges, t)[0], look_up(self.edges, self.steps, t)

        def back(later: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
            transition = jnp.where(interval[0] >= last, within, later @ interval[1])
            return transition, transition

        intervals = jnp.arange(len(self.steps)), self.steps[:, -1]
        from_starts = lax.scan(back, within, intervals, reverse=True)[1]

        def at(s: Array) -> Array:
            index = collocation.locate(self.edges, s)[0]
            return from_starts[index] @ look_up(self.edges, self.inverses, s)

        return jax.vmap(at)(s)

    def breaks(self, t: Float[Array, ""], spread: Float[Array, " K+1"]) -> Array:
        """The places s that resolve S(t, s) along with `spread`. One of them is t."""
        return t[None]
