"""Least-energy steering of time-invariant linear systems."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg.arrays import epsilon
from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._linalg.tracing import (
    batch_max,
    compiled,
    differentiated_as,
    select,
    with_derivatives_of,
)
from jaxctrl._linalg.twofold import extra_bits
from jaxctrl._response.doubling import climb
from jaxctrl._response.step import balanced_dynamics
from jaxctrl._steering.descent import LinearPath, smooth_energy
from jaxctrl._steering.least_norm import Goal, Outcome, solve
from jaxctrl._steering.plan import Path, Plan
from jaxctrl._steering.shortcut import Energy, differentiable_energy, energy_from_gramian
from jaxctrl._steering.status import Status
from jaxctrl._systems.states import Task
from jaxctrl._systems.time_invariant import TimeInvariantSystem


@compiled()
def linear_plan(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> Plan:
    path, outcome = _factor_and_solve(system, task, T, tol, endless=False, keep_levels=True)
    from_times, from_jumps = _integration_errors(lax.stop_gradient(path), outcome)
    miss = outcome.miss + from_times + from_jumps
    energy = with_derivatives_of(outcome.energy, smooth_energy, path)
    return judged_plan(path, outcome._replace(energy=energy, miss=miss), from_times, tol)


def judged_plan(
    path: Path, outcome: Outcome, from_times: Float[Array, ""], tol: Float[Array, ""]
) -> Plan:
    """The plan of an outcome whose miss has grown, `from_times` of it by the spacing of times."""
    energy, miss, status, condition, rounding = outcome
    too_long = (from_times > tol / 2) & (rounding < tol / 100)
    cause = jnp.where(too_long, np.int32(Status.HORIZON_TOO_LONG), np.int32(Status.ILL_CONDITIONED))
    status = jnp.where((status == Status.OK) & ~(miss <= tol), cause, status)
    status = jnp.where(jnp.isinf(path.T), np.int32(Status.INVALID_INPUT), status)
    energy = jnp.where(status == Status.OK, energy, jnp.inf)
    return Plan(energy, miss, tol, condition, jnp.int32(0), status, jnp.zeros(0, tol.dtype), path)


@compiled()
def linear_energy(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> Energy:
    """The energy, the miss if it had to be measured, and the status."""
    return differentiated_as(_energy)(system, task, T, tol)


def _energy(
    system: TimeInvariantSystem,
    task: Task,
    T: Float[Array, ""],
    tol: Float[Array, ""],
    *,
    differentiable: bool,
) -> Energy:
    def factored() -> Energy:
        path, (energy, miss, status, *_) = _factor_and_solve(
            system, task, T, tol, endless=True, keep_levels=differentiable
        )
        if differentiable:
            energy = with_derivatives_of(energy, smooth_energy, path)
        return jnp.where(status == Status.OK, energy, jnp.inf), miss, status

    if differentiable:
        return differentiable_energy(factored, system, task, T, tol)
    energy, trusted = energy_from_gramian(system, task, T, tol)
    quick = energy, jnp.zeros_like(energy), jnp.int32(Status.OK)
    return lax.cond(batch_max(~trusted), lambda: select(trusted, quick, factored()), lambda: quick)


def _factor_and_solve(
    system: TimeInvariantSystem,
    task: Task,
    T: Float[Array, ""],
    tol: Float[Array, ""],
    **options: bool,
) -> tuple[LinearPath, Outcome]:
    ladder = climb(system, T, **options)
    solution, outcome = solve(ladder, Goal.of(task, ladder.schedule.scaling), tol)
    return LinearPath(system, task, T, ladder, solution), outcome


def _integration_errors(path: LinearPath, outcome: Outcome) -> tuple[Array, Array]:
    """What a careful integrator of the input adds to the miss.

    It can name times only to within eps·T, which changes the input by eps·T‖u'‖, and u' is the
    input of the costate -A*λ. It also steps over the jumps that twofold rounding leaves in the
    input. Errors at different times are independent, so only a small part of each remains: the
    divisors are set so that a 16-point Gauss rule stays well within the promised factor of ten.
    """
    if path.system.discrete:
        return jnp.zeros_like(outcome.miss), jnp.zeros_like(outcome.miss)
    A, _ = balanced_dynamics(path.system, path.ladder.schedule)
    L, costate = path.ladder.whole.L.high, path.solution.costate(path.goal())
    slope = norm(adjoint(L) @ (adjoint(A) @ costate))
    jumps = norm(norm(L, axis=1) * costate) * 2.0 ** -extra_bits(L.dtype, 2 * len(L))
    # With little cancellation the errors lie on fewer nodes, and less of them averages out.
    few = jnp.minimum(outcome.rounding, 16 * epsilon(L.dtype)) / 16
    errors = jnp.stack(
        [path.T * slope * (outcome.rounding / 64 + few), outcome.rounding * jumps / 16]
    )
    errors = jnp.where(outcome.energy > 0, jnp.nan_to_num(errors / jnp.sqrt(outcome.energy)), 0)
    return errors[0], errors[1]
