"""A primal-dual interior-point method with a filter line search (Wächter and Biegler, 2006).

Where it cannot make progress, a restoration phase minimises the squared violation with the same
steps. A positive minimum of that shows that no feasible point is near.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control.merit import Gaps, Measure
from jaxctrl._optimal_control.newton import Phase, advance
from jaxctrl._optimal_control.riccati import Linearisation
from jaxctrl._optimal_control.stacks import mix
from jaxctrl._optimal_control.transcription import Point, Program, Values
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select, zeros_like

_Scalar = Float[Array, ""]

_MOST_ITERATIONS = 250
# The barrier parameter at the start of either phase, after the first.
_FRESH_BARRIER = 1e-2
# A limit whose slack is this many times its multiplier is barely active, or not at all.
WEAK = 0.03


class Outcome(enum.IntEnum):
    """How the iteration ended."""

    RUNNING = 0
    CONVERGED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NOT_FINITE = 4
    STALLED = 5


class State(NamedTuple):
    """The phase, and what outlasts it."""

    phase: Phase
    # The violation at the start, and the one at which a restoration ends.
    first_violation: _Scalar
    goal: _Scalar
    # Whether the barrier has been raised again at a feasible point.
    is_recentred: Bool[Array, ""]
    measure: Measure
    iterations: Int[Array, ""]
    outcome: Int[Array, ""]


def minimise(
    program: Program,
    point: Point,
    barrier: _Scalar,
    least: _Scalar,
    releases: Bool[Array, ""],
    active: Bool[Array, ""],
) -> State:
    """From a point within the strict limits, as the barrier parameter falls to `least`.

    Where an input meets its bound at an edge, the barrier holds it back by the root of its
    parameter. If it `releases` such limits, the method ends with a few steps without them.
    """
    gaps, zero = program.gaps(point), jnp.zeros_like(barrier)
    start = Phase.at(program, point, gaps, barrier if gaps.size else least, False)
    outcome = jnp.where(active, np.int32(Outcome.RUNNING), np.int32(Outcome.STALLED))
    return lax.while_loop(
        lambda state: state.outcome == Outcome.RUNNING,
        lambda state: _iterate(program, state, least, releases, start),
        State(start, zero, zero + 1, jnp.array(False), Measure(*[zero] * 5), jnp.int32(0), outcome),
    )


def _iterate(
    program: Program, state: State, least: _Scalar, releases: Array, start: Phase
) -> State:
    before, eps = state.phase, epsilon(least.dtype)
    # During restoration the cost only breaks ties.
    unit = program.sizes.cost * jnp.where(before.restoring, 100 / before.barrier, 1)
    program = program._replace(sizes=program.sizes._replace(cost=unit))
    values, linear = program.linearise(before.point)
    error, violation = _errors(program, before, values, linear)
    is_last = ~before.restoring & (before.barrier <= least)
    settled = jnp.where(is_last & (error < eps**0.35), before.settled + 1, 0)
    phase = _tightened(before, error, least)._replace(settled=settled)
    active = state.outcome == Outcome.RUNNING
    phase, here, line = advance(program, phase, values, linear, violation, state.iterations, active)

    is_stuck = phase.short >= jnp.where(phase.restoring, 24, 6)
    is_far = jnp.maximum(abs(before.point.inputs).max(), abs(before.point.states).max()) > eps**-0.4
    is_far |= values.cost < -(eps**-0.6)
    is_lost = is_far | (is_stuck & phase.restoring) | (state.iterations >= _MOST_ITERATIONS)
    is_lost |= is_stuck & state.is_recentred & (violation <= eps**0.35)
    # For a convex problem, the barrier raises the least penalty by no more than this.
    excuse = before.barrier * (1 + phase.merit(program).weights.sum())
    is_least = error < here.penalty / 16 + eps**0.7
    is_least |= is_stuck & ~line.met_nan & (here.violation < 1e-3)
    outcomes = {
        Outcome.CONVERGED: (is_last & (error < eps**0.6)) | (settled > 4),
        Outcome.INFEASIBLE: phase.restoring & is_least & (here.penalty > 8 * excuse),
        Outcome.UNBOUNDED: is_far & (values.cost < -1e3),
        Outcome.NOT_FINITE: ~jnp.isfinite(here.violation + here.objective)
        | (is_lost & line.met_nan),
        Outcome.STALLED: is_lost,
    }
    outcome = jnp.select(list(outcomes.values()), list(outcomes), Outcome.RUNNING)
    phase, goes_on = _released(program, phase, releases & (outcome == Outcome.CONVERGED))
    state = state._replace(
        phase=phase,
        first_violation=jnp.where(state.iterations == 0, violation, state.first_violation),
        measure=select(line.is_accepted, line.there, here),
        iterations=state.iterations + 1,
        outcome=jnp.where(goes_on, Outcome.RUNNING, outcome).astype(np.int32),
    )
    # Change the phase if this one is stuck or has done its job.
    turns = jnp.where(phase.restoring, violation < state.goal, is_stuck)
    turned = _turned(program, state, (before.point, values.gaps), violation, start, least)
    return select(turns & (outcome == Outcome.RUNNING), turned, state)


def _turned(
    program: Program,
    state: State,
    here: tuple[Point, Gaps],
    violation: _Scalar,
    start: Phase,
    least: _Scalar,
) -> State:
    """The start of a restoration. After one, or with nothing to restore, a higher barrier."""
    eps = epsilon(least.dtype)
    restores = ~state.phase.restoring & (violation > eps**0.35)
    # A first attempt that has come to little may have strayed, so restoration starts afresh.
    strayed = restores & (state.goal == 1) & (violation > state.first_violation / 8)
    point, gaps = select(strayed, (start.point, start.slacks), here)
    point = zeros_like(point)._replace(
        stretch=point.stretch, states=point.states, inputs=point.inputs
    )
    barrier = jnp.where(restores | (gaps.size > 0), _FRESH_BARRIER, least)
    goal = jnp.maximum(jnp.minimum(state.goal, violation) / 100, eps**0.4)
    phase = Phase.at(program, point, gaps, barrier, restores)
    is_recentred = state.is_recentred | ~(restores | state.phase.restoring)
    return state._replace(
        phase=phase, goal=jnp.where(restores, goal, state.goal), is_recentred=is_recentred
    )


def _released(program: Program, phase: Phase, wanted: Bool[Array, ""]) -> tuple[Phase, Array]:
    """The inputs' limits that are not firmly active moved away, once, if any is near."""
    point, slacks = phase.point, phase.slacks
    is_weak = (slacks > WEAK * point.duals) & program.applies() & program.is_strict()[:, None]
    is_weak &= wanted & (is_weak & (slacks < 1e-2)).any() & ~phase.released.any()
    point = point._replace(duals=jnp.where(is_weak, phase.barrier, point.duals))
    return phase._replace(
        point=point, slacks=slacks + is_weak, released=phase.released | is_weak
    ), is_weak.any()


def _errors(
    program: Program, phase: Phase, values: Values, linear: Linearisation
) -> tuple[_Scalar, _Scalar]:
    """How far the point is from solving its phase's problem, and from being feasible."""
    point, rule = phase.point, program.problem.rule
    merit, n = (
        phase.merit(program),
        point.states.shape[1],
    )
    left = linear.gradient[0, :n]
    states = linear.gradient[1:, :n].at[-1, :, :-1].add(left[:, 1:])
    inputs = mix(rule.inputs_at(rule.points).T, linear.gradient[:, n:])
    stretch = left[program.problem.states :, 0]
    size = 1 + abs(point.costates).max()
    stationarity = (abs(states).sum() + abs(inputs).sum() + abs(stretch).sum()) / size

    slacks = merit.best_slacks(values, phase.slacks)
    off, complementarity = (
        merit.off(values, slacks),
        abs(slacks * point.duals - phase.barrier) / size,
    )
    rows = (merit.weights * (abs(off + merit.is_penalised * point.duals) + complementarity)).sum()
    ends = abs(values.ends - phase.restoring * point.multipliers).sum()
    defects = abs(values.defects).sum() / rule.stages
    violation = (
        defects + abs(values.ends).sum() + (merit.weights * jnp.maximum(-values.gaps, 0)).sum()
    )
    return stationarity + rows + ends + defects, violation


def _tightened(phase: Phase, error: _Scalar, least: _Scalar) -> Phase:
    """With a lower barrier, if its problem is nearly solved."""
    barrier, is_convex = phase.barrier, (phase.shift < 1e-3) & ~phase.restoring
    is_near = error < jnp.maximum(10 * barrier, jnp.where(is_convex, jnp.sqrt(barrier) / 30, 0))
    least = jnp.where(phase.restoring, epsilon(least.dtype) ** 0.9, least)
    lower = jnp.maximum(jnp.minimum(barrier / 5, barrier**1.5), least)
    falls = is_near & (lower < barrier)
    return phase._replace(
        barrier=jnp.where(falls, lower, barrier), corners=jnp.where(falls, jnp.inf, phase.corners)
    )
