"""The choice of a mesh with a given number of intervals.

Edges are added where an interval errs too much, and taken from where two intervals can be merged.
New edges divide old intervals in sixteenths, so a small change of a problem leaves its mesh as it
is, and finite differences agree with derivatives. Waypoints and named jumps are always edges.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._optimal_control.problem import Motion, Problem, with_left_ends
from jaxctrl._optimal_control.replay import LONGEST
from jaxctrl._optimal_control.rules import lagrange
from jaxctrl._tracing.arrays import epsilon

PARTS = 16
# How often an interval has been halved before each sixteenth is an edge.
_LEVELS = np.array([0, 3, 2, 3, 1, 3, 2, 3, 0, 3, 2, 3, 1, 3, 2, 3])
# The bits of accuracy that halving an interval is expected to gain, and that doubling it may lose.
_GAIN, _LOSS = 4, 9


def first_edges(problem: Problem, count: int) -> Float[Array, " count+1"]:
    """Equal intervals, of which the last few give way to the events. In discrete time, steps."""
    dtype, events = problem.T.dtype, problem.events()
    if problem.rule.discrete:
        return jnp.minimum(np.arange(count + 1, dtype=dtype), problem.T)
    equal = count - len(events)
    T = problem.T
    if (horizon := problem.specification.free_time) is not None:
        # Only what follows the last waypoint can stretch.
        T = jnp.maximum(T, jnp.minimum(1.25 * problem.last_waypoint(), horizon.high))
    edges = T * np.linspace(0, 1, equal + 1, dtype=dtype)
    if not len(events):
        return edges
    return choose_edges(edges, jnp.zeros(equal, dtype), None, events, np.False_, count)


def choose_edges(
    edges: Float[Array, " K+1"],
    excess: Float[Array, " K"],
    junctions: Float[Array, "16 K"] | None,
    events: Float[Array, " events"],
    removable: Bool[Array, " K-1"] | np.bool_,
    count: int,
) -> Float[Array, " count+1"]:
    """The best edges for `count` intervals, given each interval's error over what is aimed at.

    `junctions` holds a time, or NaN, for each sixteenth, which then takes that one's place. No two
    neighbouring edges may be `removable`.
    """
    T, h, dtype = edges[-1], jnp.diff(edges), edges.dtype
    bits = jnp.log2(jnp.clip(jnp.nan_to_num(excess, nan=np.inf), 1e-12, 1e12))
    # No interval may stay so long that the replay's samples lie too far apart.
    length = jnp.log2(h * count / (LONGEST * T))
    levels = _LEVELS.astype(dtype)[:, None]
    scores = jnp.where(length > levels + 1e-3, 1e3, bits - _GAIN * levels)
    both = h[:-1] + h[1:]
    merged = jnp.maximum(
        *(b + _LOSS * jnp.log2(both / own) for b, own in [(bits[:-1], h[:-1]), (bits[1:], h[1:])])
    )
    stays = ~removable | (both * count > LONGEST * T)
    # An edge is kept before any that is not needed, however little it is needed itself.
    kept = jnp.where(stays, 1e3, jnp.maximum(merged, 1 + merged / 1e3).clip(max=500))
    scores = jnp.where(h > 1024 * epsilon(dtype) * edges[1:], scores, -1e3)
    scores = scores.at[0].set(jnp.pad(kept, (1, 0), constant_values=-np.inf))
    times = edges[:-1] + h * (np.arange(PARTS, dtype=dtype) / PARTS)[:, None]
    if junctions is not None:
        is_junction = (junctions > 0) & (junctions < T) & (scores > -np.inf)
        times = jnp.where(is_junction, junctions, times)
        scores = jnp.where(is_junction, jnp.maximum(scores, 600), scores)
    if len(events):
        events = jnp.sort(events)
        rounding = 16 * epsilon(dtype) * T
        counts = (
            (jnp.diff(events, prepend=jnp.zeros(1, dtype)) > rounding)
            & (events > rounding)
            & (events < T - rounding)
        )
        near = jnp.minimum(h, jnp.roll(h, 1)) / (2 * PARTS)
        crowded = (abs(times - events[:, None, None]) <= near) & counts[:, None, None]
        scores = jnp.append(
            jnp.where(crowded.any(axis=0), -np.inf, scores), jnp.where(counts, np.inf, -np.inf)
        )
        times = jnp.append(times, events)
    chosen = times.ravel()[lax.top_k(scores.ravel().astype(np.float32), count - 1)[1]]
    return jnp.concatenate([edges[:1], jnp.sort(chosen), edges[-1:]])


def resampled(problem: Problem, motion: Motion, edges: Float[Array, " edges"]) -> Motion:
    """The same motion on another mesh."""
    rule = problem.rule
    times = edges[:-1] + jnp.diff(edges) * rule.points[1:, None].astype(edges.dtype)
    # A node at an edge belongs to the interval before it.
    index, parts = locate(motion.edges, times * (1 - 4 * epsilon(edges.dtype)))

    def at(points: np.ndarray, values: Array) -> Array:
        weights = jnp.moveaxis(lagrange(points, parts), -1, 0)
        return (values[:, :, index] * weights[:, None]).sum(0).swapaxes(0, 1)

    states = at(rule.points, with_left_ends(problem.task.start.ravel(), motion.states))
    others = at(rule.points[1:], jnp.concatenate([motion.inputs, motion.costates], axis=1))
    inputs, costates = jnp.split(others, [motion.inputs.shape[1]], axis=1)
    # A limit's multiplier is taken from the nearest Bernstein coefficient.
    nearest = motion.duals[:, jnp.round(parts * rule.stages).astype(np.int32), :, index]
    duals = jnp.pad(nearest.transpose(2, 0, 3, 1), ((0, 0), (1, 0), (0, 0), (0, 0)), mode="edge")
    return Motion(edges, states, inputs, costates, motion.multipliers, duals)


def locate(edges: Float[Array, " K+1"], t: Float[Array, "*times"]) -> tuple[Array, Array]:
    """The interval that holds each time, and the part of it that has passed."""
    method = "compare_all" if len(edges) <= 128 else "scan"
    inner, known = lax.stop_gradient((edges[1:-1], t))
    index = jnp.searchsorted(inner, known, side="right", method=method)
    left, length = edges[index], edges[index + 1] - edges[index]
    return index, (t - left) / jnp.where(length > 0, length, 1)
