"""Typical sizes of the states, the inputs, the constraints and the cost.

They change with the units as the quantities do, so a problem in SI units is solved like one in any
other. All are powers of two, which scale without rounding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg.norms import finite_size
from jaxctrl._optimal_control.problem import Motion, Problem
from jaxctrl._optimal_control.transcription import Sizes
from jaxctrl._systems.bounds import clip

# A motion's own sizes replace the estimated ones, down to this part of them.
LEAST_PART = 2.0**-10


def estimated_sizes(problem: Problem, motion: Motion) -> Float[Array, " N+m"]:
    """The sizes of the states and inputs, from a rough motion and the slopes of f along it.

    A state is as large as the forces on it make it, and as the states that it drives need it.
    """
    system, N = problem.system, problem.states
    t, x, u = _samples(problem, motion)
    rates, (A, B) = jax.vmap(system._rate)(t, x, u), jax.vmap(system._jacobians)(t, x, u)
    if system.discrete:
        rates, A = rates - x, A - np.eye(N, dtype=A.dtype)
    rates, F = (_largest(each) for each in (rates, jnp.concatenate([A, B], axis=2)))

    def power(v: Array, _: None) -> tuple[Array, Array]:
        v = (F[:, :N] * v).sum(1) + v / motion.edges[-1]
        return v / v.max(), jnp.log(v.max())

    # The time over which a rate acts: the horizon, or less if the system is faster.
    duration = jnp.exp(-lax.scan(power, jnp.ones(N, F.dtype), length=16)[1][8:].mean())
    F = duration * F * (1 - np.eye(*F.shape, dtype=F.dtype))

    def spread(_: int, sizes: Array) -> Array:
        driven = jnp.where(peaks[:N] > 0, jnp.maximum(travel, sizes[:N] / 8), sizes[:N])[:, None]
        needed = jnp.min(driven / F, axis=0, initial=np.inf, where=(F > 0) & (driven > 0))
        needed = jnp.where(needed < np.inf, needed, 0)
        sizes = jnp.maximum(sizes, needed * jnp.where(peaks > 0, 1 / 100, 1.5))
        return sizes.at[:N].max((F[:, :N] * sizes[:N]).max(axis=1) / 8)

    peaks, travel = _peaks(problem, motion), jnp.ptp(motion.states, (0, 2))
    sizes = lax.fori_loop(0, min(N + 1, 12), spread, peaks.at[:N].max(duration * rates))
    sizes = jnp.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    if problem.scale is not None:
        sizes = sizes.at[:N].set(problem.scale)
    # An input such as an angle acts only as far as f is nearly linear in it.
    curvatures = jax.vmap(jax.jacfwd(lambda *at: system._jacobians(*at)[1], 2))(t, x, u)
    bends = (_largest(jnp.diagonal(curvatures, 0, 2, 3)) / sizes[:N, None]).sum(0)
    reach = (_largest(B) / sizes[:N, None]).sum(0) / bends
    sizes = sizes.at[N:].min(jnp.where(reach > 0, reach, np.inf))
    if (bounds := problem.input_bounds) is not None:
        widest = jnp.maximum(abs(bounds.low), abs(bounds.high))
        sizes = sizes.at[N:].min(jnp.where(widest > 0, widest, np.inf))
    return sizes


def sizes_along(
    problem: Problem, motion: Motion, estimate: Float[Array, " N+m"], trust: Float[Array, ""]
) -> Sizes:
    """The sizes that a motion has. With no `trust` in it, none is below the estimate."""
    sizes = jnp.maximum(_peaks(problem, motion), estimate * LEAST_PART**trust)
    states, inputs = jnp.split(_power_of_two(sizes), [problem.states])
    t, x, u = _samples(problem, motion)

    def change(function: Callable[..., Array], *arguments: Array) -> Array:
        """How much a function of (t, x, u) changes when x and u do by their sizes."""
        of_x, of_u = jax.vmap(jax.jacfwd(function, (1, 2)))(*arguments)
        return (finite_size(of_x) * states).sum(-1) + (finite_size(of_u) * inputs).sum(-1)

    # At a motion that costs nothing the cost has no slope either, so it is taken further out.
    outward = clip(u + jnp.where(u < 0, -inputs, inputs) / 2, problem.input_bounds)
    T, last = motion.edges[-1], motion.states[-1, :, -1]
    of_T, of_x = map(finite_size, jax.grad(problem.final_cost, (0, 1))(T, last))
    cost = T * change(problem.running_cost, t, x, outward).mean() + of_x @ states
    if problem.is_free:
        cost += T * (of_T + finite_size(jax.vmap(problem.running_cost)(t, x, u)).mean())
    tasks = [*(point.task for point in problem.waypoints), problem.task]
    ends = jnp.concatenate([_largest(jax.vmap(task.jacobian)(x)) @ states for task in tasks])
    ends = jnp.maximum(ends, abs(jnp.concatenate([task.target.ravel() for task in tasks])) / 8)
    rows = change(problem.rows, t, x, u).max(axis=0)
    return Sizes(states, inputs, *map(_power_of_two, (rows, ends, cost)))


def _samples(problem: Problem, motion: Motion) -> tuple[Array, Array, Array]:
    """The time, the state and the input at one node of each interval."""
    rule = problem.rule
    node, left, lengths = rule.stages // 2, motion.edges[:-1], jnp.diff(motion.edges)
    t = left + float(rule.points[rule.evaluated][node]) * lengths
    t = jnp.minimum(t, motion.edges[-1] - 1) if rule.discrete else t
    return t, motion.states[node].T, motion.inputs[node].T


def _peaks(problem: Problem, motion: Motion) -> Float[Array, " N+m"]:
    peaks = finite_size(jnp.concatenate([motion.states, motion.inputs], axis=1)).max((0, 2))
    return peaks.at[: problem.states].max(abs(problem.task.start.ravel()))


def _largest(samples: Array) -> Array:
    return finite_size(samples).max(axis=0)


def _power_of_two(sizes: Array) -> Array:
    """The one at or below each size, or 1 for a size that is zero."""
    bits = np.finfo(sizes.dtype)
    whole = lax.bitcast_convert_type(sizes, np.dtype(f"int{bits.bits}"))
    powers = lax.bitcast_convert_type(whole >> bits.nmant << bits.nmant, sizes.dtype)
    return jnp.where((powers > 0) & (powers < np.inf), powers, 1)
