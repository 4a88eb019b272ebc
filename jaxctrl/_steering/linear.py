"""Least-energy steering of time-invariant linear systems."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._linalg.tracing import (
    batch_max,
    compiled,
    differentiated_as,
    select,
    with_derivatives_of,
)
from jaxctrl._response.doubling import climb
from jaxctrl._response.step import balanced_dynamics
from jaxctrl._steering.descent import LinearPath, smooth_energy
from jaxctrl._steering.least_norm import Goal, Outcome, solve
from jaxctrl._steering.plan import Plan
from jaxctrl._steering.shortcut import energy_from_gramian
from jaxctrl._steering.status import Status
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task

Energy = tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]


@compiled()
def linear_plan(system: System, task: Task, T: Float[Array, ""], tol: Float[Array, ""]) -> Plan:
    path, outcome = _factor_and_solve(system, task, T, tol, endless=False, keep_levels=True)
    miss = outcome.miss + _time_rounding(lax.stop_gradient(path), outcome)
    unresolved = (outcome.status == Status.OK) & ~(miss <= tol)
    status = jnp.where(unresolved, np.int32(Status.HORIZON_TOO_LONG), outcome.status)
    status = jnp.where(jnp.isinf(T), np.int32(Status.INVALID_INPUT), status)
    energy = with_derivatives_of(outcome.energy, smooth_energy, path)
    energy = jnp.where(status == Status.OK, energy, jnp.inf)
    return Plan(energy, miss, tol, outcome.condition, jnp.int32(0), status, path)


@compiled()
def linear_energy(system: System, task: Task, T: Float[Array, ""], tol: Float[Array, ""]) -> Energy:
    """The energy, the miss if it had to be measured, and the status."""
    return differentiated_as(_energy)(system, task, T, tol)


def _energy(
    system: System, task: Task, T: Float[Array, ""], tol: Float[Array, ""], *, differentiable: bool
) -> Energy:
    def factored() -> Energy:
        path, (energy, miss, status, *_) = _factor_and_solve(
            system, task, T, tol, endless=True, keep_levels=differentiable
        )
        if differentiable:
            energy = with_derivatives_of(energy, smooth_energy, path)
        return jnp.where(status == Status.OK, energy, jnp.inf), miss, status

    if differentiable:
        return factored()
    energy, trusted = energy_from_gramian(system, task, T)
    quick = energy, jnp.zeros_like(energy), jnp.int32(Status.OK)
    return lax.cond(batch_max(~trusted), lambda: select(trusted, quick, factored()), lambda: quick)


def _factor_and_solve(
    system: System, task: Task, T: Float[Array, ""], tol: Float[Array, ""], **options: bool
) -> tuple[LinearPath, Outcome]:
    ladder = climb(system, T, **options)
    solution, outcome = solve(ladder, Goal.of(task, ladder.schedule.scaling), tol)
    return LinearPath(system, task, T, ladder, solution), outcome


def _time_rounding(path: LinearPath, outcome: Outcome) -> Float[Array, ""]:
    """What an integrator misses by because it can name times only to within eps·T.

    That changes the input by eps·T‖u'‖, where u' is the input with the costate -A*λ. The errors
    at different times are independent, so all but a small part of them averages out.
    """
    if path.system.discrete:
        return jnp.zeros_like(outcome.miss)
    A, _ = balanced_dynamics(path.system, path.ladder.schedule)
    slope = adjoint(path.ladder.whole.L.high) @ (adjoint(A) @ path.solution.costate(path.goal()))
    rate = norm(slope) / jnp.sqrt(outcome.energy)
    return jnp.where(outcome.energy > 0, outcome.rounding * path.T * rate / 128, 0)
