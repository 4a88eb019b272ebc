"""The motions that a search starts from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._optimal_control.problem import Motion, Problem, times_at
from jaxctrl._optimal_control.scaling import estimated_sizes
from jaxctrl._optimal_control.stacks import eliminate
from jaxctrl._plans.plan import Path
from jaxctrl._systems.bounds import clip
from jaxctrl._tracing.arrays import epsilon

_HARMONICS = 6
# The height of the first start's wave, in typical sizes. That of the others is 1.
_RIPPLE = 0.03


def first_motion(
    problem: Problem, edges: Float[Array, " K+1"], guess: Any, seed: Int[Array, ""]
) -> tuple[Motion, Float[Array, " N+m"]]:
    """The guess or else a straight line, with a seeded wave on it, and the sizes that it suggests.

    A line with no input is a saddle for a unicycle or a centred obstacle, so even seed 0 has a
    small wave. A guess is left as it is for that seed. Of every four seeds, one has a line that
    leaves late, and one takes its states from the system's response to its input.
    """
    rule, N = problem.rule, problem.states
    times = times_at(rule, edges, rule.points)
    parts = times[1:] / edges[-1]
    if guess is None:
        x0 = problem.task.start.ravel()
        along = jnp.where(seed % 4 == 2, parts**8, parts)
        states = x0[:, None] + along[:, None] * (_nearest_end(problem) - x0)[:, None]
        inputs = jnp.zeros((rule.stages, problem.system._inputs, len(edges) - 1), edges.dtype)
    else:
        states = _sampled(guess, times[1:], problem)[:, :N]
        inputs = _sampled(guess, times[rule.evaluated], problem)[:, N:]
    multipliers = jnp.zeros(
        sum(g.target.size for g in (*problem.waypoints, problem.task)), edges.dtype
    )
    duals = jnp.zeros((2, len(times), len(problem.limits().low), len(edges) - 1), edges.dtype)
    motion = _within_bounds(problem, Motion(edges, states, inputs, 0 * states, multipliers, duals))
    sizes = estimated_sizes(problem, motion)

    # A state that is far from zero and hardly moves, like a radius, keeps a small wave.
    low, high = motion.states.min((0, 2)), motion.states.max((0, 2))
    travel = jnp.maximum(high - low, sizes[:N] - jnp.maximum(abs(low), abs(high)))
    heights = sizes.at[:N].set(travel + sizes[:N] / 1000)
    heights *= jnp.where(
        seed > 0,
        np.where(np.arange(len(sizes)) < N, 0.25, 1).astype(sizes.dtype),
        _RIPPLE if guess is None else 0,
    )
    wave = heights[:, None] * _wave(parts, len(sizes), seed)
    motion = motion._replace(states=motion.states + wave[:, :N], inputs=motion.inputs + wave[:, N:])
    inputs = _within_bounds(problem, motion).inputs
    response = _response(problem, times, inputs)
    is_taken = (seed % 4 == 3) & (abs(response) < 1e6 * sizes[:N, None]).all()
    motion = motion._replace(states=jnp.where(is_taken, response, motion.states))
    return _within_bounds(problem, motion), sizes


def _response(
    problem: Problem, times: Float[Array, "s+1 K"], inputs: Float[Array, "s m K"]
) -> Array:
    """A rough one, by Euler's method from node to node."""

    def step(x: Array, node: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, h, u = node
        rate = problem.system._rate(t, x, u)
        return (x := rate if problem.rule.discrete else x + h * rate), x

    nodes = (
        times[:-1].T.ravel(),
        jnp.diff(times, axis=0).T.ravel(),
        inputs.transpose(2, 0, 1).reshape(-1, inputs.shape[1]),
    )
    states = lax.scan(step, problem.task.start.ravel(), nodes)[1]
    return states.reshape(-1, len(inputs), problem.states).transpose(1, 2, 0)


def _nearest_end(problem: Problem) -> Float[Array, " N"]:
    """The state nearest to x0 that meets the target, to first order."""
    task, x0 = problem.task, problem.task.start.ravel()
    gap = task.target.ravel() - task.reached(x0)
    if task.output is None:
        return x0.at[: len(gap)].add(gap)
    C = task.jacobian(x0)
    gram = C @ C.T
    ridge = jnp.diag(gram) * epsilon(C.dtype) ** 0.4 + (jnp.diag(gram) == 0)
    solved = eliminate(jnp.column_stack([gram + jnp.diag(ridge), gap]), len(gap))
    return x0 + jnp.nan_to_num(solved.ravel() @ C)


def _sampled(guess: Any, times: Float[Array, "s K"], problem: Problem) -> Float[Array, "s N+m K"]:
    """A plan's motion is stretched to the horizon, or in discrete time held at its end."""

    def at(t: Array) -> Array:
        if not isinstance(guess, Path):
            return guess(t)
        t = jnp.minimum(t if problem.rule.discrete else t * (guess.T / problem.T), guess.T)
        t = t.astype(guess.T.dtype)
        return jnp.nan_to_num(jnp.append(guess.state(t), guess.input(t)), posinf=0, neginf=0)

    return jax.vmap(jax.vmap(at, 0, -1))(times).astype(times.dtype)


def _wave(parts: Float[Array, "s K"], count: int, seed: Int[Array, ""]) -> Array:
    """For each of `count` signals, a sum of sines that vanishes at both ends."""
    harmonics = np.arange(1, _HARMONICS + 1, dtype=parts.dtype)
    # Squares of whole numbers, taken as angles, are scattered enough, and are quick to compile.
    index = np.arange(count * _HARMONICS).reshape(count, _HARMONICS) + 7 + 31 * seed
    heights = jnp.sin((index * index % 10007).astype(parts.dtype)) / np.sqrt(harmonics)
    sines = jnp.sin(np.pi * harmonics[:, None] * parts[:, None])
    return (heights[:, :, None] * sines[:, None]).sum(2)


def _within_bounds(problem: Problem, motion: Motion) -> Motion:
    if (constraints := problem.specification.constraints) is None:
        return motion
    n, states, inputs = problem.system._size, motion.states.mT, motion.inputs.mT
    states = states.at[..., :n].set(clip(states[..., :n], constraints.states))
    return motion._replace(states=states.mT, inputs=clip(inputs, constraints.inputs).mT)
