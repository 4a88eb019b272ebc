"""The Gramian itself by repeated doubling: a few products, but only as good as eps·‖W‖."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg.norms import adjoint, norm_estimate
from jaxctrl._linear.doubling import earlier_interval
from jaxctrl._linear.schedule import Schedule
from jaxctrl._linear.step import step_gramian, step_propagator
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import repeat


class Doubled(NamedTuple):
    """The response over a horizon in balanced units, and a cautious guess of its relative error."""

    E: Inexact[Array, "N N"]
    W: Inexact[Array, "N N"]
    noise: Float[Array, ""]


def double_gramian(
    system: TimeInvariantSystem, schedule: Schedule, T: Float[Array, ""], *, differentiable: bool
) -> Doubled:
    E = step_propagator(system, schedule, T)
    step = E, step_gramian(system, schedule, T, E)

    def level(state: tuple[Array, ...], doubles: Array) -> tuple[tuple[Array, ...], None]:
        E, W, roundings, peak = state
        earlier_E, earlier_W = earlier_interval(system, doubles, (E, W), step)
        joined = E @ earlier_E
        size = norm_estimate(joined)
        # A doubling repeats the errors so far, less so once the response is dying out.
        roundings += 1 + doubles * jnp.minimum(size, 1) * roundings
        return (joined, E @ earlier_W @ adjoint(E) + W, roundings, jnp.maximum(peak, size)), None

    first = *step, jnp.ones_like(T), jnp.maximum(norm_estimate(E), 1)
    (E, W, roundings, peak), _ = repeat(
        level, first, schedule.doubles, schedule.count, differentiable=differentiable
    )
    condition = lax.stop_gradient(system)._companion_condition()
    return Doubled(E, W, epsilon(system._dtype) * roundings * peak**2 * condition)
