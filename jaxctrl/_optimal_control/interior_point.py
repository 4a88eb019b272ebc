"""A primal-dual interior-point method with a filter line search (Wächter and Biegler, 2006).

Where it cannot make progress, a restoration phase minimises the squared violation with the same
steps. A positive minimum of that shows that no feasible point is near.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control.merit import Gaps, Measure, Merit, both_sides, line_search
from jaxctrl._optimal_control.riccati import Linearisation, Newton, Spring, Step
from jaxctrl._optimal_control.stacks import mix
from jaxctrl._optimal_control.transcription import Point, Program, Values
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select, zeros_like

_Scalar = Float[Array, ""]

_MOST_ITERATIONS = 250
_FILTER = 16
# The barrier parameter at the start of either phase, after the first.
_FRESH_BARRIER = 1e-2
# How much more the shift weighs an input's variation within an interval than its mean.
_SMOOTHING = 100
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


class Phase(NamedTuple):
    """An iterate, and what the method remembers within one phase."""

    point: Point
    slacks: Gaps
    barrier: _Scalar
    restoring: Bool[Array, ""]
    # Of the Hessian, to make it definite on the constraints.
    shift: _Scalar
    # Pairs of a violation and an objective, of which a new point must improve on one.
    corners: Float[Array, "2 entries"]
    # Counts of the last steps that were short, and of those within reach of rounding.
    short: Int[Array, ""]
    settled: Int[Array, ""]
    # Limits that have been moved out of the way.
    released: Bool[Array, "2 s+1 q K"]

    @staticmethod
    def at(program: Program, point: Point, gaps: Gaps, barrier: _Scalar, restoring: Any) -> "Phase":
        is_kept, zero = (
            program.is_strict()[:, None] & (gaps > jnp.sqrt(barrier) / 1024),
            jnp.int32(0),
        )
        slacks = jnp.where(is_kept, gaps, jnp.maximum(gaps, jnp.sqrt(barrier) / 8))
        duals = jnp.where(program.applies(), jnp.maximum(barrier / slacks, point.duals), 0)
        corners = jnp.full((2, _FILTER), jnp.inf, gaps.dtype)
        memory = jnp.asarray(restoring), jnp.where(restoring, 1, 0 * barrier), corners, zero, zero
        return Phase(
            point._replace(duals=duals), slacks, barrier, *memory, jnp.zeros(gaps.shape, bool)
        )


class State(NamedTuple):
    """The phase, and what outlasts it."""

    phase: Phase
    # The violation at the start, and the one at which a restoration ends.
    first_violation: _Scalar
    goal: _Scalar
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
        State(start, zero, zero + 1, Measure(*[zero] * 4), jnp.int32(0), outcome),
    )


def _iterate(
    program: Program, state: State, least: _Scalar, releases: Array, start: Phase
) -> State:
    phase, eps, active = state.phase, epsilon(least.dtype), state.outcome == Outcome.RUNNING
    # During restoration the cost only breaks ties.
    unit = program.sizes.cost * jnp.where(phase.restoring, 100 / phase.barrier, 1)
    program = program._replace(sizes=program.sizes._replace(cost=unit))
    values, linear = program.linearise(phase.point)
    error, violation = _errors(program, phase, values, linear)
    before, phase = phase.barrier, _tightened(phase, error, least)
    merit = Merit.of(program, phase.barrier, phase.restoring, phase.released)
    point, slacks = phase.point, merit.best_slacks(values, phase.slacks)
    here = merit.measure(values, slacks)
    phase = phase._replace(slacks=slacks)
    step, change, slack_change, shift = _direction(
        program, phase, merit, values, linear, here, active
    )

    # No slack or multiplier goes more than part of the way to zero, and T changes by half at most.
    part, counts = (
        jnp.clip(1 - phase.barrier, 0.99, 1 - 64 * eps),
        (merit.weights > 0) & ~merit.is_penalised,
    )
    longest, dual_length = (
        part / jnp.max(-moved / now, initial=0, where=counts).clip(part)
        for now, moved in [(slacks, slack_change), (point.duals, change.duals)]
    )
    longest /= jnp.max(2 * longest * abs(change.stretch) / point.stretch, initial=1)
    slope = (linear.slope * step.z).sum() + merit.slope(values, slacks, step, slack_change)

    def along(length: _Scalar) -> tuple[Point, Gaps]:
        return jax.tree.map(lambda a, b: a + length * b, (point, slacks), (change, slack_change))

    def measure(length: _Scalar) -> Measure:
        trial, slacks = along(length)
        return merit.measure(program.evaluate(trial), slacks)

    line = line_search(measure, here, slope, longest, phase.corners, active)
    moved, moved_slacks = along(line.length)
    central = jnp.where(merit.weights > 0, phase.barrier / moved_slacks, 0)
    duals = jnp.clip(
        point.duals + dual_length * change.duals, central * eps**0.6, central / eps**0.6
    )
    duals = jnp.where(merit.is_penalised, jnp.maximum(moved.duals, 0), duals)
    # A large shift inflates the multipliers, which would call for a larger shift.
    calm = 1 / jnp.maximum(shift / 16, 1)
    moved = moved._replace(
        costates=calm * moved.costates, multipliers=calm * moved.multipliers, duals=duals
    )
    corner = jnp.stack(here[:2])[:, None] - 1e-5 * here.violation
    entry = (np.arange(_FILTER) == state.iterations % _FILTER) & ~line.is_descent
    least_shift = 1e-3 * jnp.where(phase.restoring, violation.clip(max=1), 1)
    is_short = line.length < jnp.where(violation > 1e-2, 0.05, 0.005)
    is_last = ~phase.restoring & (before <= least)
    phase = Phase(
        *select(line.is_accepted, (moved, moved_slacks), (point, slacks)),
        phase.barrier,
        phase.restoring,
        # A step that had to be cut far is too long to trust, and a larger shift shortens the next.
        jnp.where(
            line.halvings > 1,
            jnp.maximum(shift, least_shift) * (2 << line.halvings.clip(0, 5)),
            shift,
        ),
        jnp.where(line.is_accepted, jnp.where(entry, corner, phase.corners), jnp.inf),
        jnp.where(line.is_accepted, jnp.where(is_short, phase.short + 1, 0), phase.short + 3),
        jnp.where(is_last & (error < eps**0.35), phase.settled + 1, 0),
        phase.released,
    )

    is_stuck = phase.short >= jnp.where(phase.restoring, 24, 6)
    is_far = jnp.maximum(abs(point.inputs).max(), abs(point.states).max()) > eps**-0.4
    is_far |= values.cost < -(eps**-0.6)
    # For a convex problem, the barrier raises the least penalty by no more than this.
    excuse = before * (1 + merit.weights.sum())
    is_least = (error < here.penalty / 16 + eps**0.7) | (
        is_stuck & ~line.met_nan & (here.violation < 1e-3)
    )
    outcomes = {
        Outcome.NOT_FINITE: ~jnp.isfinite(here.violation + here.objective),
        Outcome.CONVERGED: (is_last & (error < eps**0.5)) | (phase.settled > 4),
        Outcome.INFEASIBLE: phase.restoring & is_least & (here.penalty > 8 * excuse),
        Outcome.UNBOUNDED: is_far & (values.cost < -1e3),
        Outcome.STALLED: is_far
        | (is_stuck & phase.restoring)
        | (state.iterations >= _MOST_ITERATIONS),
    }
    outcome = jnp.select(list(outcomes.values()), list(outcomes), Outcome.RUNNING)
    outcome = jnp.where((outcome == Outcome.STALLED) & line.met_nan, Outcome.NOT_FINITE, outcome)
    is_weak = (phase.slacks > WEAK * phase.point.duals) & counts & ~merit.is_loose
    is_weak &= (
        (is_weak & (phase.slacks < 1e-2)).any()
        & releases
        & (outcome == Outcome.CONVERGED)
        & ~phase.released.any()
    )
    point_after = phase.point._replace(duals=jnp.where(is_weak, least, phase.point.duals))
    phase = phase._replace(
        point=point_after, slacks=phase.slacks + is_weak, released=phase.released | is_weak
    )
    outcome = jnp.where(is_weak.any(), Outcome.RUNNING, outcome)
    first = jnp.where(state.iterations == 0, violation, state.first_violation)
    # Change the phase if this one is stuck or has done its job.
    turns = jnp.where(phase.restoring, violation < state.goal, is_stuck) & (
        outcome == Outcome.RUNNING
    )
    # A first attempt that has come to little may have strayed, so restoration starts afresh.
    strayed = (state.goal == 1) & (violation > first / 8)
    point, gaps = select(strayed, (start.point, start.slacks), (point, values.gaps))
    point = zeros_like(point)._replace(
        stretch=point.stretch, states=point.states, inputs=point.inputs
    )
    has_barrier = ~phase.restoring | (gaps.size > 0)
    other = Phase.at(
        program, point, gaps, jnp.where(has_barrier, _FRESH_BARRIER, least), ~phase.restoring
    )
    goal = jnp.where(
        turns & ~phase.restoring,
        jnp.minimum(state.goal, violation).clip(eps**0.4) / 100,
        state.goal,
    )
    reached = select(line.is_accepted, line.there, here)
    return State(
        select(turns, other, phase),
        first,
        goal,
        reached,
        state.iterations + 1,
        outcome.astype(np.int32),
    )


def _errors(
    program: Program, phase: Phase, values: Values, linear: Linearisation
) -> tuple[_Scalar, _Scalar]:
    """How far the point is from solving its phase's problem, and from being feasible."""
    point, rule = phase.point, program.problem.rule
    merit, n = (
        Merit.of(program, phase.barrier, phase.restoring, phase.released),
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


def _direction(
    program: Program,
    phase: Phase,
    merit: Merit,
    values: Values,
    linear: Linearisation,
    here: Measure,
    active: Bool[Array, ""],
) -> tuple[Step, Point, Gaps, _Scalar]:
    """Newton's step, as a change of the point and of the slacks, and the shift that it needed."""
    point, slacks, problem, rule = phase.point, phase.slacks, program.problem, program.problem.rule
    size = 1 + abs(point.costates).max()
    # Outside restoration this copes with redundant equations, and does not move the solution.
    compliance = jnp.where(phase.restoring, 1, epsilon(slacks.dtype) ** 0.6 / size)
    duals = jnp.where(
        merit.is_penalised | (merit.weights == 0), phase.barrier / slacks, point.duals
    )
    stiffness = (
        (merit.weights > 0)
        * duals
        / (slacks + duals * compliance * (merit.is_loose | merit.is_penalised))
    )
    need = phase.barrier / duals - merit.gaps(values)
    force = jnp.where(
        merit.is_penalised, (merit.weights > 0) * duals - point.duals, stiffness * need
    )
    weights = program.row_weights
    rows = Spring(weights * (force[1] - force[0]), weights * (stiffness[0] + stiffness[1]))
    ends = Spring((values.ends - phase.restoring * point.multipliers) / compliance, 1 / compliance)
    # Restoration takes Gauss-Newton steps, which need no shift to be definite.
    linear = linear._replace(H=linear.H * ~phase.restoring)
    newton = Newton.of(rule, linear, values.defects, rows, ends)

    # A shifted step also varies little within an interval. Otherwise single nodes would leap to
    # other minima, as by a whole turn if the input is an angle.
    variance = np.diag(rule.weights) - np.outer(rule.weights, rule.weights)
    variance = np.kron(_SMOOTHING * variance, np.eye(point.inputs.shape[1])).astype(slacks.dtype)
    # Far from the dynamics, a shorter horizon would seem to mend them best.
    is_stretch = (np.arange(linear.H.shape[1]) == problem.states) & problem.is_free
    caution = jnp.where(is_stretch[:, None], 16 * here.violation, 0)

    def diagonal(shift: _Scalar) -> Array:
        return (shift + caution) * program.metric()

    def sweep(shift: _Scalar) -> tuple[Any, Array]:
        return newton.sweep(
            diagonal(shift), problem.is_free, shift * variance[..., None] * program.shares
        )

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, tries = carry[:2]
        larger = jnp.where(
            shift > 0, 8 * shift, jnp.maximum(1e-3 * size, here.violation.clip(max=1) / 8)
        )
        shift = jnp.where(tries == 0, shift, larger)
        return shift, tries + 1, *sweep(shift)

    shift = jnp.where((phase.shift < 1e-9) & ~phase.restoring, 0, phase.shift / 4)
    first = shift, 0, zeros_like(jax.eval_shape(sweep, shift)[0]), ~active
    shift, _, swept, _ = lax.while_loop(lambda carry: ~carry[3] & (carry[1] < 16), attempt, first)
    step = newton.step(rule, swept, diagonal(shift))
    dual_change = force - stiffness * both_sides(step.rows)
    slack_change = (phase.barrier - slacks * (duals + dual_change)) / duals
    slack_change = jnp.where((merit.weights > 0) & ~merit.is_penalised, slack_change, 0)
    return (
        step,
        as_point(program, step, ends.force + ends.stiffness * step.ends, dual_change),
        slack_change,
        shift,
    )


def as_point(program: Program, step: Step, multipliers: Array, duals: Array) -> Point:
    N, n = program.problem.states, step.costates.shape[1]
    return Point(
        step.z[0, N:n, 0], step.z[1:, :n], step.z[1:, n:], step.costates, multipliers, duals
    )
