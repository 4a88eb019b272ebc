"""The first steps of a search, taken by an Optax optimiser.

It sees the inputs at the nodes, scaled so that their squared length is the mean square over the
horizon and starts at 1. One Riccati sweep projects the cost's gradient on the inputs that keep the
equalities, and a second takes the optimiser's update back to them and to any broken limit.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._optimal_control.problem import Motion, Problem
from jaxctrl._optimal_control.riccati import Linearisation, Newton, Spring
from jaxctrl._optimal_control.scaling import sizes_along
from jaxctrl._optimal_control.steps import propose
from jaxctrl._optimal_control.transcription import Point, Program, Values
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import select, zeros_like

_MOST_STEPS = 100


def descend(
    problem: Problem, motion: Motion, estimate: Float[Array, " N+m"], optimizer: Any
) -> Motion:
    """The cheapest of the optimiser's iterates that is nearly feasible, or else the first."""
    sizes = sizes_along(problem, motion, estimate, jnp.zeros_like(problem.T))
    program = Program.of(problem, motion.edges, sizes)
    first, eps = program.point(motion), epsilon(problem.T.dtype)
    metric = program.shares * program.stage_weights()
    length = jnp.sqrt((metric * first.inputs**2).sum()).clip(min=1e-3)
    root = jnp.sqrt(metric) / length
    # For the energy, this makes the cost half the squared length of the unknowns.
    unit = 2 * abs(program.evaluate(first).cost).clip(min=eps**0.5) / length**2

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, memory, best, least, count, _ = state
        values, linear = program.linearise(point)
        broken = jnp.maximum(-values.gaps, 0).max(initial=0) + abs(values.defects).max()
        is_best = (broken + abs(values.ends).sum() < 1e-2) & (values.cost < least)
        best, least = select(is_best, (point, values.cost), (best, least))

        still = zeros_like(values)._replace(gaps=jnp.where(values.gaps < 1e-6, -0.0, 1))
        gradient = -root * _projected(program, linear, still, linear.slope / unit).inputs
        update, memory = propose(optimizer, memory, (root * point.inputs).ravel(), gradient.ravel())
        pull = -metric / jnp.where(root > 0, root, 1) * update.reshape(gradient.shape)
        pull = jnp.pad(pull, ((1, 0), (point.states.shape[1], 0), (0, 0)))
        point = jax.tree.map(jnp.add, point, _projected(program, linear, values, pull))
        return point, memory, best, least, count + 1, (gradient**2).sum() > eps

    memory, unknown = optimizer.init((root * first.inputs).ravel()), jnp.full_like(unit, np.inf)
    start = first, memory, first, unknown, 0, jnp.array(True)
    final = lax.while_loop(lambda state: state[-1] & (state[-2] < _MOST_STEPS), step, start)
    return program.motion(final[2])


def _projected(program: Program, linear: Linearisation, values: Values, gradient: Array) -> Point:
    """The step against `gradient` that is nearest to meeting the constraints with these values."""
    rule, n = program.problem.rule, values.defects.shape[1]
    stiffness = jnp.asarray(epsilon(gradient.dtype) ** -0.5, gradient.dtype)
    # A limit that is met or broken pulls far less than an equality, as it may have to be let go.
    held = program.row_weights * 1e3 * (values.gaps <= 0)
    rows = Spring(held[0] * values.gaps[0] - held[1] * values.gaps[1], held[0] + held[1])
    linear = linear._replace(H=jnp.zeros_like(linear.H), gradient=gradient)
    newton = Newton.of(
        rule, linear, values.defects, rows, Spring(stiffness * values.ends, stiffness)
    )
    is_unknown = np.arange(gradient.shape[1]) >= program.problem.states
    shift = (program.metric() + (program.shares == 0)) * is_unknown[:, None]
    z = newton.step(rule, newton.sweep(shift, program.problem.is_free)[0], shift).z
    multipliers = zeros_like((values.defects, values.ends, values.gaps))
    return Point(z[0, program.problem.states : n, 0], z[1:, :n], z[1:, n:], *multipliers)
