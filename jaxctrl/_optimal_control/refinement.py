"""Search from a plan, and keep the better of the two."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxctrl._optimal_control.path import ChosenPath
from jaxctrl._optimal_control.problem import Problem
from jaxctrl._optimal_control.solve import Options, optimal_plan
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.derivatives import variation
from jaxctrl._tracing.loops import select
from jaxctrl._tracing.low_optimisation import lightly_compiled


def refined_plan(given: Plan, problem: Problem, options: Options, *, competes: bool) -> Plan:
    """If the given plan `competes`, it solves this problem too, and the cheaper one is returned."""
    found = optimal_plan(problem, given.tol, options, given._path)
    # A plan that did not land is the first cause of a failure, and bad input stays bad.
    status, energy = _first_cause(given.status, found.status, found.energy)
    found = dataclasses.replace(found, status=status, energy=energy)
    if not competes:
        return found
    stays, energy = _compare(*lax.stop_gradient((given.cost, found.cost, given.miss)), found.energy)
    if not found._has_cost:
        found = dataclasses.replace(found, energy=energy)
    if not is_traced(stays):
        return dataclasses.replace(given, iterations=0 * given.iterations) if stays else found

    def figures(plan: Plan, iterations: Array) -> dict:
        names = "energy", "miss", "status", "_condition", "_entry"
        violation = None if found._violation is None else plan.violation
        return {name: getattr(plan, name) for name in names} | {
            "iterations": iterations,
            "_violation": violation,
        }

    chosen = select(stays, figures(given, 0 * found.iterations), figures(found, found.iterations))
    T = jnp.where(stays, given._path.T, found._path.T)
    path = ChosenPath(problem.system, problem.task, T, stays, given._path, found._path)
    return dataclasses.replace(found, **chosen, _path=path)


@lightly_compiled()
def _first_cause(given: Array, found: Array, energy: Array) -> tuple[Array, Array]:
    failed = (given != Status.OK) & ((found != Status.OK) | (given == Status.INVALID_INPUT))
    return jnp.where(failed, given, found), jnp.where(failed, jnp.inf, energy)


@lightly_compiled()
def _compare(
    given: Array, found: Array, miss: Array, energy: Array
) -> tuple[Bool[Array, ""], Array]:
    """Whether the given plan stays, and the lesser of two energies that differ by rounding."""
    eps = epsilon(given.dtype)
    is_no_worse = found <= given + abs(given) * (eps**0.5 + 100 * miss) + eps
    is_tie = (
        jnp.isfinite(given)
        & is_no_worse
        & (found > given)
        & (found <= given * (1 + eps**0.5) + eps)
    )
    return jnp.isfinite(given) & ~is_no_worse, jnp.where(is_tie, given + variation(energy), energy)
