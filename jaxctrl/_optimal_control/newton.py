"""One step of the interior-point method: Newton's direction, and how far to follow it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._optimal_control.merit import Gaps, Line, Measure, Merit, both_sides, line_search
from jaxctrl._optimal_control.riccati import Linearisation, Newton, Spring, Step
from jaxctrl._optimal_control.transcription import Point, Program, Values
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select, zeros_like

_Scalar = Float[Array, ""]

_FILTER = 16
# How much more the shift weighs an input's variation within an interval than its mean.
_SMOOTHING = 100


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

    def merit(self, program: Program) -> Merit:
        return Merit.of(program, self.barrier, self.restoring, self.released)


def advance(
    program: Program,
    phase: Phase,
    values: Values,
    linear: Linearisation,
    violation: _Scalar,
    iteration: Int[Array, ""],
    active: Bool[Array, ""],
) -> tuple[Phase, Measure, Line]:
    """The phase after one step, the measure of the point before it, and the step's line search."""
    merit, eps = phase.merit(program), epsilon(violation.dtype)
    point, slacks = phase.point, merit.best_slacks(values, phase.slacks)
    phase = phase._replace(slacks=slacks)
    off = merit.measure(values, slacks, point).violation
    step, change, slack_change, shift = _direction(
        program, phase, merit, values, linear, off, active
    )

    # No slack or multiplier goes more than part of the way to zero, and T changes by half at most.
    part = jnp.clip(1 - phase.barrier, 0.99, 1 - 64 * eps)
    counts = (merit.weights > 0) & ~merit.is_penalised
    longest, dual_length = (
        part / jnp.max(-moved / now, initial=0, where=counts).clip(part)
        for now, moved in [(slacks, slack_change), (point.duals, change.duals)]
    )
    longest /= jnp.max(2 * longest * abs(change.stretch) / point.stretch, initial=1)
    slope = (linear.slope * step.z).sum() + merit.slope(values, slacks, step, slack_change)

    def along(length: _Scalar | float) -> tuple[Point, Gaps]:
        return jax.tree.map(lambda a, b: a + length * b, (point, slacks), (change, slack_change))

    def measure(length: _Scalar) -> Measure:
        trial, slacks = along(length)
        return merit.measure(program.evaluate(trial), slacks, predicted)

    predicted = along(1.0)[0]
    here = merit.measure(values, slacks, predicted)
    line = line_search(measure, here, slope, longest, phase.corners, active)
    moved, moved_slacks = along(line.length)
    central = jnp.where(merit.weights > 0, phase.barrier / moved_slacks, 0)
    duals = (point.duals + dual_length * change.duals).clip(central * eps**0.6, central / eps**0.6)
    # A large shift inflates the multipliers, which would call for a larger shift.
    calm = 1 / jnp.maximum(shift / 16, 1)
    moved = moved._replace(
        costates=calm * moved.costates,
        multipliers=calm * moved.multipliers,
        duals=jnp.where(merit.is_penalised, jnp.maximum(moved.duals, 0), duals),
    )
    point, slacks = select(line.is_accepted, (moved, moved_slacks), (point, slacks))

    # A step that had to be cut far is too long to trust, and a larger shift shortens the next.
    least = 1e-3 * jnp.where(phase.restoring, violation.clip(max=1), 1)
    raised = jnp.maximum(shift, least) * (2 << line.halvings.clip(0, 5))
    corner = jnp.stack(here[:2])[:, None] - 1e-5 * here.violation
    entry = (np.arange(_FILTER) == iteration % _FILTER) & ~line.is_descent
    is_short = line.length < jnp.where(violation > 1e-2, 0.05, 0.005)
    phase = phase._replace(
        point=point,
        slacks=slacks,
        shift=jnp.where(line.halvings > 1, raised, shift),
        corners=jnp.where(line.is_accepted, jnp.where(entry, corner, phase.corners), jnp.inf),
        short=jnp.where(line.is_accepted, jnp.where(is_short, phase.short + 1, 0), phase.short + 3),
    )
    return phase, here, line


def _direction(
    program: Program,
    phase: Phase,
    merit: Merit,
    values: Values,
    linear: Linearisation,
    violation: _Scalar,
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
    caution = jnp.where(is_stretch[:, None], 16 * violation, 0)

    def diagonal(shift: _Scalar) -> Array:
        return (shift + caution) * program.metric()

    def sweep(shift: _Scalar) -> tuple[Any, Array]:
        return newton.sweep(
            diagonal(shift), problem.is_free, shift * variance[..., None] * program.shares
        )

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, tries = carry[:2]
        larger = jnp.where(
            shift > 0, 8 * shift, jnp.maximum(1e-3 * size, violation.clip(max=1) / 8)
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
