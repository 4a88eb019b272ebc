"""Derivatives of controls of least energy, from the conditions that hold at a minimum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg import factorisations
from jaxctrl._systems.bounds import Bounds
from jaxctrl._systems.states import Task
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import variation

Motion = tuple[Float[Array, " steps"], Float[Array, "steps+1 n"]]


@compiled()
def minimal_motion(A: Array, task: Task, bounds: Bounds | None, controls: Array) -> Motion:
    """The controls and states of a minimum, as it moves with the problem.

    Controls that are at a bound stay there. The others keep the Lagrangian stationary.
    """
    low, high = (-jnp.inf, jnp.inf) if bounds is None else bounds
    at_low = controls <= low
    free = ~at_low & (controls < high)
    size = lax.stop_gradient(jnp.maximum(abs(task.start).max(), abs(task.target).max()))

    def gap(u: Array) -> Array:
        return (_states(A, task, u)[-1] - task.target[0]) / size

    def conditions(unknowns: Array) -> Array:
        u, multipliers = jnp.split(unknowns, [len(controls)])
        residual, pull_back = jax.vjp(gap, u)
        held = u - jnp.where(free, 0, jnp.where(at_low, low, high))
        return jnp.append(jnp.where(free, u + pull_back(multipliers)[0], held), residual)

    def solve_linear(function: Any, right: Array) -> Array:
        return factorisations.solve(jax.jacfwd(function)(right), right)

    Q, R = factorisations.qr(lax.stop_gradient(jax.jacrev(gap)(controls) * free).T)
    unknowns = jnp.append(controls, -factorisations.solve(R, Q.T @ (controls * free)))
    u = lax.custom_root(conditions, unknowns, lambda _, root: root, solve_linear)[: len(controls)]
    return u, _states(A, task, u)


@compiled()
def arbitrary_motion(A: Array, task: Task, bounds: Bounds | None, controls: Array) -> Motion:
    """For controls that are one choice among many. NaN says so, where zero would mislead."""
    moved = sum(variation(leaf).sum() for leaf in jax.tree.leaves((A, task, bounds)))
    u = controls + jnp.nan * moved
    return u, _states(A, task, u)


def _states(A: Array, task: Task, controls: Array) -> Array:
    def advance(x: Array, u: Array) -> tuple[Array, Array]:
        return A @ x + u * x, x

    last, earlier = lax.scan(advance, task.start[0], controls)
    return jnp.vstack([earlier, last])
