"""Derivatives of a minimum in the problem's data.

The minimum is a zero of the Lagrangian's gradient, so the implicit function theorem moves it by
one Newton step. The cost needs no such step for its first derivative, which is that of the
Lagrangian at the point held still (the envelope theorem). Each rule is written with the function
that it differentiates, so there are derivatives of every order.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxctrl._optimal_control.newton import as_point
from jaxctrl._optimal_control.problem import Problem
from jaxctrl._optimal_control.riccati import Newton, Spring
from jaxctrl._optimal_control.search import Minimum
from jaxctrl._optimal_control.transcription import Point, Program
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.compilation import compiled, full_precision
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import zeros_like, zeros_unless

_REFINEMENTS = 3


def program_of(problem: Problem, minimum: Minimum) -> Program:
    """Edges at events move with those, and the others in proportion to a fixed horizon."""
    edges, events = minimum.edges, problem.events()
    if problem.rule.discrete:
        return Program.of(problem, edges, minimum.sizes)
    moves = 0 * edges if problem.is_free else edges / edges[-1].clip(1e-30) * variation(problem.T)
    if len(events):
        distances = abs(edges[:, None] - lax.stop_gradient(events))
        is_event = distances.min(axis=1) <= 64 * epsilon(edges.dtype) * edges[-1]
        is_event &= (edges > 0) & (edges < edges[-1])
        own = variation(jnp.where(jnp.isfinite(events), events, 0))[distances.argmin(axis=1)]
        moves = jnp.where(is_event, own, moves)
        if problem.is_free:
            # The part that stretches begins at an event, and moves along with it.
            stretches = Program.of(problem, edges, minimum.sizes).moves > 0
            moves = jnp.where(stretches, moves[jnp.argmax(stretches) - 1], moves)
    return Program.of(problem, edges + moves, minimum.sizes)


@eqx.filter_custom_jvp
def solution(problem: Problem, minimum: Minimum, ok: Bool[Array, ""]) -> Point:
    """The minimum's point, as a function of the problem. It stands still unless `ok`."""
    return minimum.point


@solution.def_jvp
@full_precision
def _solution_rule(primals: Any, tangents: Any) -> tuple[Point, Point]:
    (problem, minimum, ok), point = primals, solution(*primals)
    return point, _change_of_point(problem, minimum, ok, point, tangents[0])


@eqx.filter_custom_jvp
def least_cost(
    cost: Float[Array, ""], problem: Problem, minimum: Minimum, ok: Array, point: Point
) -> Array:
    """`cost`, with the derivatives of the least cost. `point` is the `solution`."""
    return cost


@least_cost.def_jvp
@full_precision
def _least_cost_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, problem, *rest = primals
    _, change = eqx.filter_jvp(
        lambda problem: _lagrangian(problem, *rest), (problem,), (tangents[1],)
    )
    return least_cost(*primals), jnp.zeros_like(primals[0]) if change is None else change


@compiled()
def _lagrangian(problem: Problem, minimum: Minimum, ok: Array, point: Point) -> Float[Array, ""]:
    return jnp.where(ok, program_of(problem, minimum).lagrangian(point) * minimum.sizes.cost, 0)


@compiled()
def _change_of_point(
    problem: Problem, minimum: Minimum, ok: Array, point: Point, tangent: Problem
) -> Point:
    def gradient(problem: Problem, point: Point) -> Point:
        program = program_of(problem, minimum)
        slope = jax.grad(program.lagrangian)(point)
        give = program.row_weights * minimum.compliances * (point.duals - minimum.point.duals)
        return slope._replace(duals=slope.duals - give)

    _, push = eqx.filter_jvp(lambda problem: gradient(problem, point), (problem,), (tangent,))
    push = eqx.combine(push, zeros_like(point))
    _, hessian = jax.linearize(lambda point: gradient(problem, point), point)
    program = lax.stop_gradient(program_of(problem, minimum))
    linear = program.linearise(minimum.point)[1]

    def solve(hessian: Any, right: Point) -> Point:
        def refine(_: int, found: Point) -> Point:
            residual = jax.tree.map(jnp.subtract, hessian(found), right)
            return jax.tree.map(jnp.add, found, _newton(program, minimum, linear, residual))

        return lax.fori_loop(0, _REFINEMENTS, refine, zeros_like(right))

    # One vector, since JAX cannot transpose a solve if a leaf of its right side is a constant.
    flat, unravel = ravel_pytree(push)
    change = lax.custom_linear_solve(
        lambda x: ravel_pytree(hessian(unravel(x)))[0],
        -flat,
        lambda _, right: ravel_pytree(solve(hessian, unravel(right)))[0],
        symmetric=True,
    )
    return zeros_unless(ok, unravel(change))


def _newton(program: Program, minimum: Minimum, linear: Any, residual: Point) -> Point:
    """The step that would cancel this gradient of the Lagrangian, if no equation were eased."""
    rule, N, dtype = program.problem.rule, program.problem.states, program.edges.dtype
    ease, weights, applies = epsilon(dtype) ** 0.6, program.row_weights, program.applies()
    gradient = jnp.pad(
        jnp.concatenate([residual.states, residual.inputs], axis=1), ((1, 0), (0, 0), (0, 0))
    )
    gradient = gradient.at[0, N : N + len(residual.stretch), 0].set(residual.stretch)
    stiffness = jnp.where(applies, 1 / (minimum.compliances + ease), 0)
    force = stiffness * residual.duals / jnp.where(weights > 0, weights, 1)
    rows = Spring(weights * (force[1] - force[0]), weights * (stiffness[0] + stiffness[1]))
    ends = Spring(residual.multipliers / ease, jnp.asarray(1 / ease, dtype))
    defects = residual.costates / rule.weights.astype(dtype)[:, None, None]
    newton = Newton.of(rule, linear._replace(gradient=gradient), defects, rows, ends)
    shift = ease * program.metric()
    step = newton.step(rule, newton.sweep(shift, program.problem.is_free)[0], shift)
    duals = force - stiffness * jnp.stack([step.rows, -step.rows])
    return as_point(program, step, ends.force + ends.stiffness * step.ends, duals)
