"""What inequalities ask of a start, of a solution and of a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctrl._optimal_control.mesh import PARTS
from jaxctrl._optimal_control.problem import Motion, Problem, times_at
from jaxctrl._optimal_control.rules import bernstein
from jaxctrl._optimal_control.stacks import everywhere, mix
from jaxctrl._optimal_control.transcription import Point, Program
from jaxctrl._tracing.arrays import epsilon


def strictly_inside(program: Program, point: Point, barrier: Float[Array, ""]) -> Point:
    """A point moved strictly within the bounds on the inputs and the horizon."""
    problem, reach = program.problem, jnp.sqrt(barrier) / 8

    def clipped(values: Array, low: Array, high: Array) -> Array:
        margin = jnp.minimum(reach, (high - low) / 8)
        return jnp.clip(values, low + margin, high - margin)

    if problem.is_free:
        stretch = clipped(point.stretch, *program.limits()[:, -1])
        point = point._replace(stretch=stretch, states=point.states.at[:, -1].set(stretch[0]))
    if (bounds := problem.input_bounds) is None:
        return point
    basis = bernstein(problem.rule.stages - 1, problem.rule.points[1:])
    low, high = (jnp.stack(bounds) / program.sizes.inputs)[..., None]
    return point._replace(
        inputs=mix(basis, clipped(mix(np.linalg.inv(basis), point.inputs), low, high))
    )


def onto_bounds(program: Program, point: Point) -> Point:
    """The barrier leaves a saturated input just short of its bound."""
    if (bounds := program.problem.input_bounds) is None:
        return point
    inputs, distance = point.inputs, epsilon(point.inputs.dtype) ** 0.6
    for bound in (jnp.stack(bounds) / program.sizes.inputs)[..., None]:
        inputs = jnp.where(abs(inputs - bound) < distance, bound, inputs)
    return point._replace(inputs=inputs)


def hull_losses(program: Program, point: Point, slacks: Float[Array, "2 s+1 q K"]) -> Array:
    """For each interval, about how much cost its Bernstein coefficients waste, in scaled units.

    That is their multipliers times their distance from the polynomial. It vanishes where a
    constraint is active throughout, or not at all.
    """
    degree = program.problem.rule.stages
    offsets = bernstein(degree, np.linspace(0, 1, degree + 1)) - np.eye(degree + 1)
    distances = abs(mix(offsets, slacks.swapaxes(0, 1))).swapaxes(0, 1)
    return program.row_weights * (point.duals * distances).sum((0, 1, 2))


def saturation_times(problem: Problem, motion: Motion) -> Float[Array, "16 K"] | None:
    """The times at which an input meets a bound, each at the nearest sixteenth, and else NaN.

    Without its bounds an input would minimise the Hamiltonian, which gives a smooth curve that
    crosses them. An input in which the Hamiltonian is linear has no such curve.
    """
    rule, bounds = problem.rule, problem.input_bounds
    if bounds is None or rule.discrete:
        return None

    def unbounded(t: Array, x: Array, u: Array, costate: Array) -> Array:
        def slopes(u: Array) -> tuple[Array, Array]:
            slope = jax.grad(
                lambda u: problem.running_cost(t, x, u) + costate @ problem.system._rate(t, x, u)
            )(u)
            return slope, slope

        curvature, slope = jax.jacfwd(slopes, has_aux=True)(u)
        return jnp.where(jnp.diag(curvature) > 0, u - slope / jnp.diag(curvature), np.nan)

    nodes = (
        times_at(rule, motion.edges, rule.points[1:]),
        motion.states,
        motion.inputs,
        motion.costates,
    )
    curve = everywhere(unbounded)(*nodes)
    # The cells around each sixteenth, of which the first is cut in two by an edge.
    parts = np.hstack([0, (np.arange(PARTS) + 0.5) / PARTS, 1])
    times = motion.edges[:-1] + jnp.diff(motion.edges) * parts.astype(curve.dtype)[:, None]
    beyond = mix(rule.inputs_at(parts), curve)[:, None] - jnp.stack(bounds)[..., None]
    beyond = beyond.reshape(len(parts), -1, times.shape[1])
    before = jnp.pad(beyond[-1:, :, :-1], ((0, 0), (0, 0), (1, 0)), constant_values=np.nan)
    left, right = jnp.concatenate([before, beyond[:-1]]), beyond
    starts = jnp.concatenate([times[:1], times[:-1]])
    roots = starts[:, None] + (times - starts)[:, None] * left / (left - right)
    roots = jnp.max(
        roots, axis=1, initial=-1, where=(left * right < 0) | ((right == 0) & (left != 0))
    )
    at_edge = jnp.maximum(
        roots[:2].max(axis=0), jnp.pad(roots[-1, :-1], (1, 0), constant_values=-1)
    )
    roots = jnp.concatenate([at_edge[None], roots[2:-1]])
    return jnp.where(roots > 0, roots, np.nan)
