"""A primal-dual interior-point method with a filter line search (Wächter and Biegler, 2006).

Where it cannot make progress, a restoration phase replaces the equalities and the inequalities
with a quadratic penalty that tightens with the barrier (Forsgren and Gill, 1998). That problem is
always feasible, and takes the same steps. If its violation does not vanish, none was found.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control.riccati import Linearisation, Newton, Spring, Step
from jaxctrl._optimal_control.stacks import mix
from jaxctrl._optimal_control.transcription import Point, Program, Values
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select, zeros_like

_Scalar = Float[Array, ""]

_MOST_ITERATIONS = 300
_MOST_HALVINGS = 10
_FILTER = 16
# A limit is eased by this many barrier parameters, so that a start or a target may lie on it.
_EASE = 0.1
# The inverse of the penalty's weight, in barrier parameters.
_PENALTY = 1e-2
_SMOOTHING = 100


class Outcome(enum.IntEnum):
    """How the iteration ended."""

    RUNNING = 0
    CONVERGED = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NOT_FINITE = 4
    STALLED = 5


class State(NamedTuple):
    """An iterate, and what the method remembers."""

    point: Point
    slacks: Float[Array, "2 s+1 q K"]
    barrier: _Scalar
    # Of the Hessian, to make it definite on the constraints.
    shift: _Scalar
    # Pairs of a violation and an objective, of which a new point must improve on one.
    filter: Float[Array, "2 entries"]
    restoring: Bool[Array, ""]
    # Counts of the last steps that were short, and of those within reach of rounding.
    short: Int[Array, ""]
    settled: Int[Array, ""]
    iterations: Int[Array, ""]
    outcome: Int[Array, ""]
    # The cost at the point, and the penalty during a restoration.
    cost: _Scalar
    penalty: _Scalar


def minimise(
    program: Program, point: Point, barrier: _Scalar, least: _Scalar, active: Bool[Array, ""]
) -> State:
    """From a point within the strict limits, as the barrier parameter falls to `least`."""
    gaps, zero = program.gaps(point), jnp.int32(0)
    slacks = jnp.where(program.is_strict()[:, None], gaps, jnp.maximum(gaps, jnp.sqrt(barrier) / 8))
    slacks = jnp.maximum(slacks, least)
    first = State(
        point._replace(duals=jnp.where(program.applies(), barrier / slacks, 0)),
        slacks,
        barrier if gaps.size else least,
        jnp.zeros_like(barrier),
        jnp.full((2, _FILTER), jnp.inf, barrier.dtype),
        jnp.array(False),
        *[zero] * 3,
        jnp.where(active, np.int32(Outcome.RUNNING), np.int32(Outcome.STALLED)),
        *[jnp.zeros_like(barrier)] * 2,
    )
    return lax.while_loop(
        lambda state: state.outcome == Outcome.RUNNING,
        lambda state: _iterate(program, state, least),
        first,
    )


class _Merit(NamedTuple):
    """The problem that one iteration works on: a barrier problem, or its penalised form."""

    weights: Float[Array, "2 s+1 q K"]
    barrier: _Scalar
    # For each row, how far it is eased. For it and the equalities, the inverse of the penalty's
    # weight, or zero if it is a constraint.
    ease: Float[Array, "q 1"]
    row_penalty: Float[Array, "q 1"]
    penalty: _Scalar

    @staticmethod
    def of(program: Program, barrier: _Scalar, restoring: Bool[Array, ""]) -> "_Merit":
        loose = ~program.is_strict()[:, None]
        penalty = jnp.where(restoring, _PENALTY * barrier, 0)
        weights = jnp.where(program.applies(), program.row_weights, 0)
        return _Merit(weights, barrier, loose * _EASE * barrier, loose * penalty, penalty)

    def measure(self, values: Values, slacks: Array) -> Float[Array, " 4"]:
        """The violation of the constraints and the objective, then the cost and the penalty."""
        off, is_kept = self.off(values, slacks), self.row_penalty == 0
        violation = abs(values.defects).sum() / len(values.defects)
        violation += (self.weights * is_kept * abs(off)).sum() + (self.penalty == 0) * abs(
            values.ends
        ).sum()
        penalty = (self.weights * off * off * _reciprocal(2 * self.row_penalty)).sum()
        penalty += (values.ends**2).sum() * _reciprocal(2 * self.penalty)
        barrier = self.barrier * (self.weights * jnp.log(slacks)).sum()
        return jnp.stack([violation, values.cost + penalty - barrier, values.cost, penalty])

    def off(self, values: Values, slacks: Array) -> Float[Array, "2 s+1 q K"]:
        """By how much the slacks differ from the gaps. For a far limit, that is mostly rounding."""
        return (values.gaps + self.ease - slacks) / jnp.maximum(slacks / 64, 1)

    def slope(self, values: Values, slacks: Array, step: Step, change: Array) -> _Scalar:
        """Of the objective apart from the cost, along a step in which the slacks `change`."""
        off, moved = self.off(values, slacks), _both_sides(step.rows) - change
        terms = off * moved * _reciprocal(self.row_penalty) - self.barrier * change / slacks
        return (self.weights * terms).sum() + values.ends @ step.ends * _reciprocal(self.penalty)


def _iterate(program: Program, state: State, least: _Scalar) -> State:
    point, slacks, eps = state.point, state.slacks, epsilon(least.dtype)
    values, linear = program.linearise(point)
    state, error, violation = _tighten(program, state, values, linear, least)
    merit = _Merit.of(program, state.barrier, state.restoring)
    step, change, slack_change, shift = _direction(program, state, merit, values, linear)

    # No slack or multiplier goes more than part of the way to zero.
    part = jnp.clip(1 - state.barrier, 0.99, 1 - 64 * eps)
    longest, dual_length = (
        part / jnp.max(-moved / now, initial=0, where=merit.weights > 0).clip(part)
        for now, moved in [(slacks, slack_change), (point.duals, change.duals)]
    )
    # Nor does a free horizon change by more than half.
    longest /= jnp.max(2 * longest * abs(change.stretch) / point.stretch, initial=1)
    here = merit.measure(values, slacks)
    slope = (linear.slope * step.z).sum() + merit.slope(values, slacks, step, slack_change)

    def measure(length: _Scalar) -> Array:
        trial = jax.tree.map(lambda now, moved: now + length * moved, point, change)
        return merit.measure(program.evaluate(trial), slacks + length * slack_change)

    length, halvings, is_accepted, is_descent, met_nan, there = _line_search(
        measure, here, slope, longest, state
    )
    slacks = jnp.where(is_accepted, slacks + length * slack_change, slacks)
    central = jnp.where(merit.weights > 0, state.barrier / slacks, 0)
    duals = jnp.clip(
        point.duals + dual_length * change.duals, central * eps**0.6, central / eps**0.6
    )
    moved = jax.tree.map(lambda now, moved: now + length * moved, point, change)
    point = select(is_accepted, moved._replace(duals=duals), point)
    corner = here[:2] - 1e-5 * here[0]
    entry = (np.arange(_FILTER) == state.iterations % _FILTER) & ~is_descent

    is_final = state.barrier <= least
    short = jnp.where(is_accepted & (length > 0.03), 0, state.short + jnp.where(is_accepted, 1, 3))
    settled = jnp.where(is_final & (error < eps**0.35), state.settled + 1, 0)
    is_solved = (is_final & (error < eps**0.5)) | (settled > 4)
    is_stuck = short >= jnp.where(state.restoring, 24, 6)
    is_far = jnp.maximum(abs(point.inputs).max(), abs(point.states).max()) > eps**-0.4
    is_far |= values.cost < -(eps**-0.6)
    outcome = jnp.select(
        [
            ~jnp.isfinite(here).all(),
            is_solved & ~state.restoring,
            state.restoring
            & (violation > eps**-0.4 * merit.penalty)
            & ((error < 1e-2) | (is_stuck & ~met_nan)),
            is_far & (values.cost < -1e3),
            is_far | (is_stuck & state.restoring) | (state.iterations >= _MOST_ITERATIONS),
        ],
        [
            Outcome.NOT_FINITE,
            Outcome.CONVERGED,
            Outcome.INFEASIBLE,
            Outcome.UNBOUNDED,
            jnp.where(met_nan, Outcome.NOT_FINITE, Outcome.STALLED),
        ],
        Outcome.RUNNING,
    )
    # A step that had to be cut far is too long to trust, and a larger shift shortens the next.
    shift = jnp.where(halvings > 3, jnp.maximum(16 * shift, 1e-2), shift)
    kept = jnp.where(is_accepted, jnp.where(entry, corner[:, None], state.filter), jnp.inf)
    counts = short, settled, state.iterations + 1, outcome.astype(np.int32)
    state = State(
        point,
        slacks,
        state.barrier,
        shift,
        kept,
        state.restoring,
        *counts,
        *jnp.where(is_accepted, there, here)[2:],
    )
    return select(is_stuck & (outcome == Outcome.RUNNING), _restoring(state, merit, values), state)


def _tighten(
    program: Program, state: State, values: Values, linear: Linearisation, least: _Scalar
) -> tuple[State, _Scalar, _Scalar]:
    """Lower the barrier if its problem is nearly solved. Also returns the error in solving it."""
    point, barrier, rule = state.point, state.barrier, program.problem.rule
    merit, n = _Merit.of(program, barrier, state.restoring), point.states.shape[1]
    left = linear.gradient[0, :n]
    states = linear.gradient[1:, :n].at[-1, :, :-1].add(left[:, 1:])
    inputs = mix(rule.inputs_at(rule.points).T, linear.gradient[:, n:])
    stretch = left[program.problem.states :, 0]
    size = 1 + abs(point.costates).max()
    stationarity = (abs(states).sum() + abs(inputs).sum() + abs(stretch).sum()) / size

    off = merit.off(values, state.slacks)
    complementarity = abs(state.slacks * point.duals - barrier) / size
    rows = (merit.weights * (abs(off + merit.row_penalty * point.duals) + complementarity)).sum()
    ends = abs(values.ends - merit.penalty * point.multipliers).sum()
    error = stationarity + rows + ends + abs(values.defects).sum() / rule.stages

    violation = abs(values.ends).sum() + (merit.weights * abs(off)).sum()
    is_near = error < jnp.maximum(30 * barrier, jnp.sqrt(barrier) / 30)
    is_near |= state.restoring & (error < 1e-2)
    lower = jnp.where(state.restoring, barrier / 10, jnp.minimum(barrier / 5, barrier**1.5)).clip(
        least
    )
    is_restored = state.restoring & is_near & (violation < jnp.minimum(1e-4, 1e3 * barrier))
    lower = jnp.where(is_restored & (not state.slacks.size), least, lower)
    changes = is_near & ((lower < barrier) | is_restored)
    state = state._replace(
        barrier=jnp.where(is_near, lower, barrier),
        filter=jnp.where(changes, jnp.inf, state.filter),
        restoring=state.restoring & ~is_restored,
    )
    return state, jnp.where(changes & ~state.restoring, jnp.inf, error), violation


def _restoring(state: State, merit: _Merit, values: Values) -> State:
    """The start of a restoration phase, which forgets the multipliers."""
    barrier = jnp.full_like(state.barrier, 0.1)
    slacks = jnp.where(merit.ease > 0, jnp.maximum(state.slacks, 0.03), state.slacks)
    point = state.point._replace(
        costates=jnp.zeros_like(state.point.costates),
        multipliers=jnp.zeros_like(state.point.multipliers),
        duals=jnp.where(merit.weights > 0, jnp.minimum(barrier / slacks, 1e3), 0),
    )
    fresh = {"filter": jnp.full_like(state.filter, jnp.inf), "short": 0 * state.short}
    return state._replace(
        point=point,
        slacks=slacks,
        barrier=barrier,
        shift=barrier,
        restoring=jnp.array(True),
        **fresh,
    )


def _direction(
    program: Program, state: State, merit: _Merit, values: Values, linear: Linearisation
) -> tuple[Step, Point, Array, _Scalar]:
    """Newton's step, as a change of the point and of the slacks, and the shift that it needed."""
    point, slacks, rule = state.point, state.slacks, program.problem.rule
    # This compliance copes with redundant equations, and does not move the solution.
    least = epsilon(slacks.dtype) ** 0.6 / (1 + abs(point.costates).max())
    compliance = jnp.maximum(merit.penalty, least)
    duals = jnp.where(merit.weights > 0, point.duals, 1)
    stiffness = duals / (slacks + duals * compliance * (merit.ease > 0))
    stiffness = jnp.where(merit.weights > 0, stiffness, 0)
    need = merit.barrier / duals - (values.gaps + merit.ease + merit.row_penalty * duals)
    force, weights = stiffness * need, program.row_weights
    rows = Spring(weights * (force[1] - force[0]), weights * (stiffness[0] + stiffness[1]))
    ends = Spring((values.ends - merit.penalty * point.multipliers) / compliance, 1 / compliance)
    newton = Newton.of(rule, linear, values.defects, rows, ends)
    metric = program.metric()

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, tries = carry[:2]
        shift = jnp.where(tries == 0, shift, jnp.where(shift > 0, 8 * shift, smallest))
        return (
            shift,
            tries + 1,
            *newton.sweep(shift * metric, program.problem.is_free, shift * damping),
        )

    # A shifted step also varies little within an interval. Otherwise single nodes would leap to
    # other minima, as by a whole turn if the input is an angle.
    variance = np.kron(
        np.diag(rule.weights) - np.outer(*[rule.weights] * 2), np.eye(point.inputs.shape[1])
    )
    damping = (_SMOOTHING * variance).astype(slacks.dtype)[..., None] * program.shares
    smallest = jnp.where(state.iterations == 0, 0.1, 1e-3 * (1 + abs(point.costates).max()))
    blank = zeros_like(jax.eval_shape(lambda: newton.sweep(metric, program.problem.is_free)[0]))
    first = (
        jnp.where(state.shift < 1e-9, 0, state.shift / 4),
        0,
        blank,
        state.outcome != Outcome.RUNNING,
    )
    shift, _, swept, _ = lax.while_loop(lambda carry: ~carry[3] & (carry[1] < 16), attempt, first)
    step = newton.step(rule, swept, shift * metric)
    dual_change = force - stiffness * _both_sides(step.rows)
    slack_change = (merit.barrier - slacks * (duals + dual_change)) / duals
    change = as_point(program, step, ends.force + ends.stiffness * step.ends, dual_change)
    return step, change, jnp.where(merit.weights > 0, slack_change, 0), shift


def as_point(program: Program, step: Step, multipliers: Array, duals: Array) -> Point:
    N, n = program.problem.states, step.costates.shape[1]
    return Point(
        step.z[0, N:n, 0], step.z[1:, :n], step.z[1:, n:], step.costates, multipliers, duals
    )


def _line_search(measure: Any, here: Array, slope: _Scalar, longest: _Scalar, state: State) -> Any:
    """Halve the step until the filter accepts it, or Armijo's rule does near the constraints."""
    eps, (violation, objective) = epsilon(here.dtype), here[:2]
    noise = eps**0.8 * (1 + abs(objective))

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        length, halvings, _, _, met_nan, _ = carry
        there = measure(length := length / 2)
        is_descent = (
            (violation < 1e-4) & (slope < 0) & (length * abs(slope) ** 2.3 > violation**1.1)
        )
        improves = jnp.where(
            is_descent,
            there[1] <= objective + 1e-4 * length * slope + noise,
            (there[:2] <= here[:2] - 1e-5 * violation).any(),
        )
        passes = (there[:2, None] < state.filter).any(axis=0).all()
        passes &= there[0] < jnp.maximum(4 * violation, 4)
        is_rounding = (there[0] < eps**0.55) & (abs(there[1] - objective) < 1e3 * noise)
        is_finite = jnp.isfinite(there).all()
        is_accepted = is_finite & ((improves & passes) | is_rounding)
        return (
            length,
            halvings + 1,
            is_accepted,
            is_descent,
            met_nan | (~is_finite & jnp.isfinite(slope)),
            there,
        )

    no = jnp.array(False)
    first = 2 * longest, -1, state.outcome != Outcome.RUNNING, no, no, here
    return lax.while_loop(lambda carry: ~carry[2] & (carry[1] < _MOST_HALVINGS), attempt, first)


def _both_sides(change: Float[Array, "s+1 q K"]) -> Float[Array, "2 s+1 q K"]:
    """What a change of the rows does to their gaps."""
    return jnp.stack([change, -change])


def _reciprocal(value: Array) -> Array:
    return jnp.where(value > 0, 1 / value, 0)
