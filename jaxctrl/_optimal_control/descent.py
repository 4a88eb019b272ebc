"""Descent of the energy among the inputs that land, on one mesh.

Each turn linearises once, about a trial point, and takes a Gauss-Newton step back to the inputs
that land. Once that step is small, the trial is judged. If it has less energy it becomes the
base, and the optimiser turns the projected gradient into the next goal. If not, the next trial
lies nearer to the base.

Bounds that the start violates may be out of reach of its linearisation although they can be met.
So they begin wide enough to hold the start, and tighten whenever the energy has nearly settled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.numpy.linalg import norm
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control import progress
from jaxctrl._optimal_control.bounds import Bounds, clip
from jaxctrl._optimal_control.model import Linearisation, Model
from jaxctrl._optimal_control.projection import project
from jaxctrl._optimal_control.steps import propose
from jaxctrl._tracing.arrays import epsilon, is_double
from jaxctrl._tracing.loops import batch_max, select

_MOST_TURNS = 3000
# Plain gradient steps then take over from an optimiser that hovers around the minimum.
_MOST_PROPOSALS = 300
_MOST_CORRECTIONS = 10
# The shortest part of a step worth trying, and the least tightening of the bounds.
_SHORTEST, _LEAST_TIGHTENING = 2.0**-24, 2.0**-10


class Point(NamedTuple):
    """An input before it is clipped, its positions, and how far the bounds are still widened."""

    w: Float[Array, " unknowns"]
    X: Float[Array, "P q n"]
    slack: Float[Array, ""]


class Finding(NamedTuple):
    """A point after its Gauss-Newton step, and what the linearisation tells of it."""

    point: Point
    energy: Float[Array, ""]
    # Relative sizes: of that step, of the projected gradient, and of what counts as zero in both.
    error: Float[Array, ""]
    gradient: Float[Array, ""]
    tolerance: Float[Array, ""]
    # The error in `energy`, and whether the linearised system cannot land within the bounds.
    doubt: Float[Array, ""]
    blocked: Bool[Array, ""]
    # Whether f was not finite at the latest trial, which may be a later one than this.
    undefined: Bool[Array, ""]
    G: Float[Array, "p unknowns"]
    rounding: Float[Array, ""]

    @property
    def stationary(self) -> Bool[Array, ""]:
        return (self.gradient <= self.tolerance) & (self.point.slack == 0)


class Descent(NamedTuple):
    """The state of the search. The base has infinite energy until some trial has landed."""

    base: Finding
    goal: Point
    trial: Point
    # The part of the way to the goal that is tried: when descending, and when tightening.
    parts: Float[Array, " 2"]
    # The size of the last Gauss-Newton step for this trial, and how many there have been.
    error: Float[Array, ""]
    corrections: Int[Array, ""]
    memory: Any
    steps: Int[Array, ""]
    # Whether the trial is the result, and only has to be brought back to the target.
    closing: Bool[Array, ""]
    done: Bool[Array, ""]


def descend(
    model: Model, optimizer: Any, start: Point, skip: Bool[Array, ""], *, report: bool
) -> tuple[Finding, Int[Array, ""]]:
    """The best point found, and the number of steps to it. With `skip` nothing is done."""
    bounds, dtype = model.problem.bounds, start.w.dtype
    is_linear = model.problem.system._is_linear
    first = clip(start.w, model.box(bounds))
    # The optimiser sees unknowns of length about 1, whatever the units.
    unit = jnp.where(norm(first) > 0, norm(first), 1)
    fresh = optimizer.init(first / unit)
    fixed = model.linearise(start.X, first) if is_linear else None
    U = model.inputs(start.w)

    def box_at(slack: Array) -> Bounds | None:
        if bounds is None:
            return None
        below = jnp.maximum(bounds.low - U.min((0, 1)), 0)
        above = jnp.maximum(U.max((0, 1)) - bounds.high, 0)
        return model.box(Bounds(bounds.low - slack * below, bounds.high + slack * above))

    def turn(state: Descent) -> Descent:
        trial, base, box = state.trial, state.base, box_at(state.trial.slack)
        linear = fixed or model.linearise(trial.X, clip(trial.w, box))
        found, landing, least = _examine(model, linear, box, trial, unit)
        goal, memory = _aim(model, linear, box, found, least, unit, optimizer, state, fresh)

        # The gradient is only as good as the point, so it sets how well a trial must land.
        restored = found.error <= jnp.maximum(
            jnp.minimum(found.gradient / 64, 1e-4), found.tolerance
        )
        tightening, landed = state.goal.slack < base.point.slack, jnp.isfinite(base.energy)
        lower = found.energy <= base.energy + base.doubt + found.doubt
        accepted = restored & (lower | tightening) & ~found.blocked & ~state.closing
        shrinking = jnp.where(landed, found.error < state.error, jnp.isfinite(found.error))
        retry = ~restored & ~found.blocked & shrinking & (state.corrections < _MOST_CORRECTIONS)

        factor = jnp.select([accepted, retry], [2, 1], 0.25).astype(dtype)
        used = jnp.stack([~tightening, tightening])
        parts = jnp.minimum(jnp.where(used, factor * state.parts, state.parts), 1)
        stuck = (
            (parts[0] < _SHORTEST) | (parts[1] < _LEAST_TIGHTENING) | ~(landed | accepted | retry)
        )

        unlanded = found._replace(point=start, energy=base.energy)
        base = select(accepted, found, select(landed, base, unlanded))
        base = base._replace(undefined=found.undefined)
        goal, memory = select(accepted, (goal, memory), (state.goal, state.memory))
        part = jnp.where(goal.slack < base.point.slack, parts[1], parts[0])
        nearer = jax.tree.map(lambda a, b: b + (1 - part) * (a - b), base.point, goal)
        # Rounding can end the search with a last step so long that its square spoils the landing.
        settled = accepted & found.stationary
        closing = settled & (found.gradient > _least_tolerance(dtype)) & (not is_linear)
        closed = state.closing & jnp.isfinite(found.error) & ~found.blocked
        if report:
            jax.debug.callback(progress.show, base.energy)
        return Descent(
            base=base,
            goal=select(closed, found.point._replace(w=landing), goal),
            trial=select(closing, goal, select(retry, found.point, nearer)),
            parts=parts,
            error=jnp.where(retry, found.error, np.inf),
            corrections=jnp.where(retry, state.corrections + 1, 0),
            memory=memory,
            steps=state.steps + accepted,
            closing=closing,
            done=stuck | (settled & ~closing) | state.closing,
        )

    if bounds is not None:
        # A linear system is its own linearisation, and so can meet the bounds at once.
        start = start._replace(slack=start.slack * ((first != start.w).any() & (not is_linear)))
    zero, inf = jnp.zeros((), dtype), jnp.full((), np.inf, dtype)
    G = jnp.zeros((model.problem.task.target.size, len(first)), dtype)
    no, count = jnp.bool_(False), jnp.int32(0)
    base = Finding(start, inf, zero, inf, zero, zero, no, no, G, zero)
    state = Descent(base, start, start, jnp.ones(2, dtype), inf, count, fresh, count, no, skip)
    _, state = lax.while_loop(
        lambda loop: (loop[0] < _MOST_TURNS) & batch_max(~loop[1].done),
        lambda loop: (loop[0] + 1, select(loop[1].done, loop[1], turn(loop[1]))),
        (count, state),
    )
    base = state.base
    settled = base.stationary & jnp.isfinite(base.energy)
    return base._replace(point=select(settled, state.goal, base.point)), state.steps


def _examine(
    model: Model, linear: Linearisation, box: Bounds | None, trial: Point, unit: Array
) -> tuple[Finding, Float[Array, " unknowns"], Float[Array, " unknowns"]]:
    """What is found at a trial, and the nearest and the least input that land, unclipped."""
    starts = jnp.stack([trial.w, jnp.zeros_like(trial.w)])
    (w, least), apart = jax.vmap(project, (None, None, 0))(linear.plane, box, starts)
    v, best, eps = clip(w, box), clip(least, box), epsilon(w.dtype)
    size = norm(v) + eps**0.5 * unit
    X, error = trial.X, 0 * size
    if not model.problem.system._is_linear:
        X = model.positions(linear, v)
        moved = abs(X - trial.X).max() / (abs(X).max() + np.finfo(X.dtype).tiny)
        error = jnp.maximum(norm(v - clip(trial.w, box)) / size, moved)
    # Unknowns stay pressed against a bound only where the gradient holds them there.
    point = Point(jnp.where(v == best, least, v), X, trial.slack)
    noise = 16 * linear.noise / size
    # What is left of the gradient enters the energy and the miss squared.
    tolerance = _least_tolerance(w.dtype) + noise
    doubt = size**2 * (16 * error**2 + noise)
    figures = v @ v, error, norm(v - best) / size, tolerance, doubt
    flags = apart.any(), jnp.isnan(error)
    return Finding(point, *figures, *flags, linear.G, linear.rounding), w, least


def _least_tolerance(dtype: np.dtype) -> float:
    return 2e-7 if is_double(dtype) else 3e-4


def _aim(
    model: Model,
    linear: Linearisation,
    box: Bounds | None,
    found: Finding,
    least: Float[Array, " unknowns"],
    unit: Array,
    optimizer: Any,
    state: Descent,
    fresh: Any,
) -> tuple[Point, Any]:
    """The goal of the next step from `found`, and the optimiser's new state."""
    v, best = clip(found.point.w, box), clip(least, box)
    update, memory = propose(optimizer, state.memory, v / unit, (v - best) / unit)
    w, apart = project(linear.plane, box, v + unit * update + (least - best))
    step = clip(w, box) - v
    descends = (v - least) @ step < -norm(v - best) * norm(step) / 1024
    # The plain step also ends the search, because its input is smooth until it is clipped.
    follow = descends & ~apart & ~found.stationary & (state.steps < _MOST_PROPOSALS)
    w, X = jnp.where(follow, w, least), found.point.X
    if not model.problem.system._is_linear:
        X = model.positions(linear, clip(w, box))
    tighten = (found.point.slack > 0) & ((found.gradient < 1 / 64) | (state.parts[0] < 1 / 1024))
    tighter = found.point._replace(slack=jnp.zeros_like(unit))
    goal = select(tighten, tighter, Point(w, X, found.point.slack))
    return goal, select(follow & ~tighten, memory, fresh)
