"""Edges of a mesh at the times when a system jumps, and how they move under differentiation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._collocation import collocation
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.derivatives import variation

# Times that differ by at most this many roundings are one time.
_SAME = 16
# An equal edge gives way to a jump within this part of an interval, so that no sliver is left.
_CLEARANCE = 1 / 16


def first_mesh(system: System, t0: Any, t: Any, count: int, dtype: np.dtype) -> Any:
    """`count` equal intervals from t0 to t, and one more for each jump of the system.

    A jump that is repeated, or lies outside, leaves an empty interval at the end. The result is a
    NumPy array unless a trace hides the times.
    """
    equal = np.linspace(0, 1, count + 1, dtype=dtype)
    if system._jumps is None:
        return equal
    times = system._jumps, t0, t
    times = lax.stop_gradient(times) if is_traced(times) else times
    xp: Any = jnp if is_traced(times) else np
    jumps, t0, t = (xp.asarray(each, dtype) for each in times)
    parts = xp.sort(_parts(jumps, t0, t, xp))
    repeated = xp.diff(parts, prepend=xp.zeros(1, dtype)) <= _SAME * epsilon(dtype) * parts
    inner = equal[1:-1]
    nearest = parts[_nearest(parts, inner, xp)]
    crowded = abs(nearest - inner) < _CLEARANCE / count
    edges = equal[:1], xp.where(crowded, 1, inner), xp.where(repeated, 1, parts), equal[-1:]
    return xp.sort(xp.concatenate(edges))


def shifts(
    system: System, t0: Float[Array, ""], t: Float[Array, ""], edges: Float[Array, " P+1"]
) -> Float[Array, " P+1"]:
    """Zeros, with the derivatives of a jump's time for the edges that lie at that jump."""
    if system._jumps is None:
        return jnp.zeros_like(edges)
    jumps = jnp.asarray(system._jumps, edges.dtype)
    parts, edges = _parts(*lax.stop_gradient((jumps, t0, t)), jnp), lax.stop_gradient(edges)
    order = jnp.argsort(parts)
    own = order[_nearest(parts[order], edges, jnp)]
    # An edge lies at its jump only to rounding, and an adaptive mesh may crowd others against it.
    near = abs(parts[own] - edges) <= epsilon(edges.dtype) ** (2 / 3)
    moves = near & (parts[own] < 1) & (edges > 0) & (edges < 1)
    return variation(jnp.where(moves, jumps[own], 0))


def pinned(system: System, edges: Float[Array, " P+1"], T: Float[Array, ""]) -> Array:
    """The same edges, which stay at their times when T varies, and move with the system's jumps."""
    if system._jumps is None:
        return collocation.pinned(edges, T)
    moves = shifts(system, jnp.zeros_like(T), T, edges)
    return collocation.pinned(edges, T) + moves / jnp.where(T > 0, T, 1)


def are_valid(system: System) -> Bool[Array, ""]:
    """What a system's constructor cannot check under a trace."""
    return jnp.array(True) if system._jumps is None else ~jnp.isnan(system._jumps).any()


def _parts(jumps: Any, t0: Any, t: Any, xp: Any) -> Any:
    """How far along from t0 to t each jump lies, or 1 if it is not between them."""
    rounding = _SAME * epsilon(jumps.dtype) * abs(jumps)
    inside = (xp.minimum(t0, t) + rounding < jumps) & (jumps < xp.maximum(t0, t) - rounding)
    return xp.where(inside, (jumps - t0) / xp.where(inside, t - t0, 1), 1)


def _nearest(ordered: Any, values: Any, xp: Any) -> Any:
    """For each value, the index of the nearest entry of a sorted array."""
    after = xp.minimum(xp.searchsorted(ordered, values), len(ordered) - 1)
    before = xp.maximum(after - 1, 0)
    return xp.where(values - ordered[before] < ordered[after] - values, before, after)
