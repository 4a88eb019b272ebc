"""Least-energy steering of time-invariant linear systems."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.compensated import extra_bits
from jaxctrl._linalg.norms import adjoint, norm
from jaxctrl._linear.dense_output import LinearPath, smooth_energy
from jaxctrl._linear.doubling import climb
from jaxctrl._linear.least_norm import Outcome, solve
from jaxctrl._linear.step import balanced_dynamics
from jaxctrl._linear.tabulated import TabulatedPath, may_be_tabulated, tabulate
from jaxctrl._plans.goal import Goal
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import is_differentiated, with_derivatives_of
from jaxctrl._tracing.loops import batch_max, select, zeros_like
from jaxctrl._tracing.low_optimisation import lightly_compiled


class _EitherPath(Path):
    """Both forms of a motion, since a trace cannot know which will be filled in."""

    tabulated: TabulatedPath
    factored: LinearPath
    is_tabulated: Bool[Array, ""]

    def input(self, t: Float[Array, ""]) -> Inexact[Array, " m"]:
        return self._ask("input", t)

    def state(self, t: Float[Array, ""]) -> Inexact[Array, " N"]:
        return self._ask("state", t)

    def input_energy(self) -> Float[Array, " m"]:
        return self._ask("input_energy")

    def _ask(self, method: str, *times: Float[Array, ""]) -> Array:
        quick = getattr(self.tabulated, method)(*times)

        def mixed() -> Array:
            # An empty ladder gives NaN, which must not reach a derivative in time.
            masked = select(self.is_tabulated, lax.stop_gradient(times), times)
            return jnp.where(self.is_tabulated, quick, getattr(self.factored, method)(*masked))

        return lax.cond(batch_max(~self.is_tabulated), mixed, lambda: quick)


def linear_plan(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> Plan:
    problem = system, task, T, tol
    if may_be_tabulated(system, task):
        if is_traced(problem):
            return _either_plan(*problem)
        plan, trusted = _tabulated_plan(*problem)
        if trusted:
            return plan
    return _factored_plan(*problem)


@lightly_compiled()
def _factored_plan(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> Plan:
    return _finished(*factor_and_solve(system, task, T, tol, endless=False, keep_levels=True), tol)


@compiled()
def _tabulated_plan(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> tuple[Plan, Bool[Array, ""]]:
    path, outcome, trusted = tabulate(system, task, T, tol)
    return judged_plan(path, outcome, jnp.zeros_like(tol), tol), trusted


@compiled()
def _either_plan(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> Plan:
    """A whole batch takes one method, and only the factored one has derivatives."""
    problem = system, task, T, tol
    quick, trusted = _tabulated_plan(*lax.stop_gradient(problem))
    is_needed = batch_max(~trusted | is_differentiated(problem))

    @jax.jit
    def factor() -> tuple[Any, ...]:
        path, outcome = factor_and_solve(
            *lax.stop_gradient(problem), endless=False, keep_levels=True
        )
        return path.ladder, path.solution, outcome

    shapes = jax.eval_shape(factor)
    ladder, solution, outcome = lax.cond(is_needed, factor, lambda: zeros_like(shapes))
    careful = _finished(LinearPath(system, task, T, ladder, solution), outcome, tol)
    paths = cast(TabulatedPath, quick._path), cast(LinearPath, careful._path)
    path = _EitherPath(system, task, T, *paths, ~is_needed)
    figures = (dataclasses.replace(plan, _path=None) for plan in (careful, quick))
    return dataclasses.replace(select(is_needed, *figures), _path=path)


def _finished(path: LinearPath, outcome: Outcome, tol: Float[Array, ""]) -> Plan:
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


def factor_and_solve(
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
    input of the costate -A*λ. It also steps over the jumps that compensated rounding leaves in the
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
