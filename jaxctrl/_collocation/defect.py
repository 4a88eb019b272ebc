"""What a mesh leaves out of a system: the defect between its nodes, sampled densely.

Collocation replaces f, A and B by the polynomials through their values at the nodes. The defect is
what the true rate differs by from that. It shows a pulse, a switch or a narrow force that lies
between the nodes, on which two meshes would agree.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid
from jaxctrl._collocation.forces import force_rows
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem

# Over the whole horizon, and in each interval.
_SAMPLES, _FEWEST_SAMPLES = 2000, 16


class Defect(NamedTuple):
    """The integral of the defect over each interval, and that of its absolute value."""

    net: Inexact[Array, "P N"]
    total: Float[Array, "P N"]


def sample_count(intervals: int) -> int:
    """The samples in each interval of a mesh that is at least as fine as this many equal ones.

    On the usual meshes it is a prime, so that no sample lies at a round time, where f may be 0/0.
    """
    return max(math.ceil(_SAMPLES / intervals), _FEWEST_SAMPLES) | 3


def sample_defect(
    system: System,
    T: Float[Array, ""],
    edges: Float[Array, " P+1"],
    U: Inexact[Array, "P q m"],
    states: Inexact[Array, "P q N"],
    count: int,
) -> Defect:
    """The defect along the polynomials through U and the states, at `count` samples an interval."""
    grid, rule = Grid.of(edges, T), _Trapezoid.of(count, T.dtype)
    h = grid.lengths[:, None]
    # The first sample lies just inside, on the interval's own side of a jump at its edge.
    inset = collocation.margin(T * edges[1:, None], h)
    times = T * edges[:-1, None] + jnp.maximum(h * rule.places, inset)
    parts = [Defect(0 * states[:, 0], 0 * states[:, 0].real)]
    if not isinstance(system._linear_part, TimeInvariantSystem):
        parts.append(_of_coefficients(system, grid, times, rule, U, states))
    if not system._is_linear:
        parts.append(_of_force(system, grid, times, rule, states))
    return jax.tree.map(lambda *terms: jnp.where(h > 0, h * sum(terms), 0), *parts)


class _Trapezoid(NamedTuple):
    """The trapezoidal rule on [0, 1], less its last point: that is a node, and has no defect."""

    places: Float[np.ndarray, " samples"]
    weights: Float[np.ndarray, " samples"]
    from_nodes: Float[np.ndarray, "q samples"]

    @staticmethod
    def of(count: int, dtype: np.dtype) -> "_Trapezoid":
        places = np.arange(count) / count
        weights = np.where(places > 0, 1, 0.5) / count
        from_nodes = collocation.interpolation(collocation.rule(dtype).nodes, places).T
        return _Trapezoid(places.astype(dtype), weights.astype(dtype), from_nodes)


def _of_coefficients(
    system: System, grid: Grid, times: Array, rule: _Trapezoid, U: Array, states: Array
) -> Defect:
    """The part of A and B. A batch of motions shares all but the last products."""
    coefficients = jax.vmap(jax.vmap(lambda t: jnp.hstack(system._coefficients(t))))
    taken = coefficients(grid.times)
    defect = coefficients(times) - jnp.einsum("pqij,qs->psij", taken, rule.from_nodes)
    moments = jnp.einsum("psij,qs->pqij", defect, rule.from_nodes * rule.weights)
    net = jnp.einsum("pqij,pqj->pi", moments, jnp.concatenate([states, U], axis=2))
    # An input that acts only in pulses is zero until the solve has seen one, and must still count.
    peaks, acts = abs(U).max(axis=(0, 1)), taken[..., states.shape[-1] :].any(axis=2)
    is_unseen = (peaks == 0) & (4 * acts.sum(axis=(0, 1)) < grid.times.size)
    inputs = jnp.broadcast_to(jnp.where(is_unseen, 1, peaks), U[:, 0].shape)
    sizes = jnp.hstack([abs(states).max(axis=1), inputs])
    total = jnp.einsum("pij,pj->pi", jnp.einsum("psij,s->pij", abs(defect), rule.weights), sizes)
    return Defect(net, total)


def _of_force(system: System, grid: Grid, times: Array, rule: _Trapezoid, states: Array) -> Defect:
    (_, q, N), n, count = states.shape, system._size, len(rule.places)
    X = jnp.moveaxis(states[..., :n], -1, 0)
    true = force_rows(system, times.ravel(), (X.reshape(-1, q) @ rule.from_nodes).reshape(n, -1))
    taken = force_rows(system, grid.times.ravel(), X.reshape(n, -1))

    def integrals(true: Array, taken: Array) -> Array:
        defect = true.reshape(-1, count) - taken.reshape(-1, q) @ rule.from_nodes
        # Rounding may take the first sample out of the domain of f, as that of √x at rest.
        defect = jnp.where(jnp.isnan(defect) & (rule.places == 0), 0, defect)
        return jnp.stack([defect @ rule.weights, abs(defect) @ rule.weights])

    both = jnp.hstack(list(map(integrals, true, taken))).reshape(2, n, -1)
    return Defect(*jnp.pad(both.mT, ((0, 0), (0, 0), (N - n, 0))))
