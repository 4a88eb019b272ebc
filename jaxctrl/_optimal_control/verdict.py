"""Whether a solved program keeps the promise of `ok`, and which intervals stand in the way."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg.norms import norm
from jaxctrl._optimal_control.problem import Motion, Problem
from jaxctrl._optimal_control.replay import Replay, sensitivities
from jaxctrl._optimal_control.stacks import apply, product
from jaxctrl._optimal_control.transcription import Program
from jaxctrl._plans.landing import (
    Landing,
    entry_misses,
    force_floor,
    miss_scale,
    motion_rounding,
    violations,
    waypoint_violation,
    worst_entry,
)
from jaxctrl._tracing.arrays import epsilon


class Error(NamedTuple):
    """An error over what is aimed at, and each interval's part in it."""

    total: Float[Array, ""]
    parts: Float[Array, " K"]


class Verdict(NamedTuple):
    landing: Landing
    energy: Float[Array, ""]
    gramian: Float[Array, "p p"]
    # Of the landing and of the constraints, over `tol`, with what rounding explains left out.
    miss: Error
    violation: Error


def judge(program: Program, motion: Motion, run: Replay, tol: Float[Array, ""]) -> Verdict:
    problem, eps = program.problem, epsilon(tol.dtype)
    task, rule, T = problem.task, problem.rule, motion.edges[-1]
    weights = rule.time_weights(motion.edges)
    energy = (weights * motion.inputs**2).sum()
    peaks = jnp.maximum(abs(motion.states).max((0, 2)), abs(task.start.ravel()))

    # Everything is judged in the units of `scale`.
    units = jnp.ones_like(peaks) if problem.scale is None else problem.scale
    C = task.jacobian(motion.states[-1, :, -1])
    rows = jnp.ones(len(C), C.dtype) if problem.scale is None else norm(C * units, axis=1)
    rows = jnp.where(rows > 0, rows, 1)
    C, target = C / rows[:, None], task.target.ravel() / rows
    floor = force_floor(problem.system, task.start, T, problem.scale)
    length = miss_scale(norm(task.start.ravel() / units), norm(target), floor)

    reach = sensitivities(C, run.transitions)
    roots = jnp.repeat(
        jnp.where(weights > 0, weights, np.inf)[:, 0] ** -0.5, motion.inputs.shape[1], 0
    )
    G = (product(reach, run.transitions[:, : len(roots)]) * roots).reshape(len(C), roots.size)
    gramian = G @ G.T
    strengths = jnp.sqrt(jnp.diag(gramian))
    doubts = apply(abs(reach), run.doubt)
    of_states = jnp.sqrt(((reach * motion.states[-1]) ** 2).sum((1, 2)))
    rounding = eps / 2 * (of_states + strengths * jnp.sqrt(energy))

    gap = abs(task.reached(run.states[-1, :, -1]) / rows - target)
    A, B = run.slopes
    coefficients = A * (units / units[:, None]), B / units[:, None]
    allowed = motion_rounding(
        problem.system, T, C * units, peaks / units, energy, strengths, coefficients, floor
    )
    sizes = jnp.maximum(abs(C) @ peaks, abs(target))
    entries = entry_misses(gap, doubts.sum(1) + rounding, sizes, allowed, tol)
    miss = _finite(norm(gap + doubts.sum(1) + rounding) / length)
    short = norm(task.reached(motion.states[-1, :, -1]) / rows - target) / length

    # What each interval adds to the miss, entry by entry.
    limits = jnp.maximum(
        tol * jnp.minimum(jnp.maximum(sizes, allowed / tol), length), 2e3 * rounding
    )
    caused = abs(apply(reach, run.local)) + doubts
    parts = jnp.max(caused / jnp.where(limits > 0, limits, 1)[:, None], axis=0, initial=0)
    total = jnp.maximum(miss, entries.max(initial=0)) / tol

    violation, broken = _violations(program, run, peaks)
    entry = worst_entry(_finite(entries))
    landing = Landing(
        miss, short, _finite(norm(rounding) / length), tol, entry, violation=violation
    )
    worst = jnp.zeros_like(tol) if violation is None else _finite(violation).max()
    return Verdict(landing, energy, gramian, Error(total, parts), Error(worst / tol, broken / tol))


def is_beyond_precision(landing: Landing) -> Bool[Array, ""]:
    """Whether rounding alone takes so much of the tolerance that no mesh will land."""
    return landing.misses & (16 * landing.rounding > landing.tol)


def _violations(
    program: Program, run: Replay, peaks: Float[Array, " N"]
) -> tuple[Array | None, Array]:
    """For each row and each waypoint, and the worst row on each interval."""
    problem: Problem = program.problem
    constraints, K = problem.specification.constraints, run.times.shape[1]
    if constraints is None:
        return None, jnp.zeros(K, peaks.dtype)
    t, z, u = (
        each.mT.reshape(run.times.size, -1) for each in (run.times[:, None], run.states, run.inputs)
    )
    is_discrete = problem.rule.discrete
    if is_discrete:
        # Each step's first state with its input, and then the last state.
        t, (z, u) = program.edges, (jnp.vstack([each[:K], each[-1:]]) for each in (z, u))
    broken = violations(constraints, t.ravel(), z, u, is_discrete, problem.scale, problem.task)
    parts = (
        broken[:K] if is_discrete else broken.reshape(*run.times.shape, broken.shape[1]).max(axis=0)
    )
    waypoints = [
        waypoint_violation(point, run.states[-1, :, place], peaks, problem.scale)[None]
        for point, place in zip(problem.waypoints, program.places[:-1], strict=True)
    ]
    return jnp.concatenate([broken.max(axis=0), *waypoints]), parts.max(axis=1, initial=0)


def _finite(error: Array) -> Array:
    """An unstable motion may overflow in the replay, though its input is well defined."""
    most = float(np.finfo(error.dtype).max) ** 0.5
    return jnp.where(error < most, error, most)
