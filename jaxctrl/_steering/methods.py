"""The methods that some kinds of system have of their own, and which problems they take."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linear.problem import read_problem
from jaxctrl._linear.steering import linear_plan
from jaxctrl._optimal_control.problem import Problem
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.scaled import ScaledPath
from jaxctrl._plans.status import Status, SteeringError
from jaxctrl._semilinear.meshed import meshed_plan
from jaxctrl._systems.base import System
from jaxctrl._systems.cost import dense_weights, read_cost
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.nonlinear import NonlinearSystem
from jaxctrl._systems.specification import Specification
from jaxctrl._systems.states import Task
from jaxctrl._systems.units import in_units, weights_in_units
from jaxctrl._tracing.arrays import is_traced


def has_own_method(problem: Problem) -> bool:
    """Whether Gramians solve it, or for a semilinear system the paper's iteration."""
    system, task, _, specification, _ = problem
    if not task.is_linear or specification.constraints is not None or problem.is_free:
        return False
    if isinstance(system, TimeInvariantSystem):
        return specification.objective is None or specification.objective.quadratic is not None
    is_meshed = not (system.discrete or isinstance(system, NonlinearSystem))
    return is_meshed and specification.objective is None


def own_plan(problem: Problem, given_T: Any, tol: Float[Array, ""], resolution: int | None) -> Plan:
    """`given_T` is the horizon as the user wrote it, which can guide a mesh even under `jit`."""
    system, task, T, specification, scale = problem
    if not isinstance(system, TimeInvariantSystem):
        return in_its_units(
            system,
            task,
            scale,
            lambda system, task: meshed_plan(system, task, given_T, tol, resolution),
        )
    weights = None
    if specification.objective is not None:
        cost: Any = specification.objective.quadratic
        if (dtype := read_cost(cost, system)) != system._dtype:
            system, task = system._astype(dtype), jax.tree.map(lambda x: x.astype(dtype), task)
        weights = dense_weights(cost, system, task)
        weights = weights if scale is None else weights_in_units(weights, scale)
    plan = in_its_units(
        system,
        task,
        scale,
        lambda system, task: linear_plan(*read_problem(system, task, T, tol, weights)),
    )
    return plan if weights is None else dataclasses.replace(plan, _specification=specification)


def with_first_cause(plan: Plan, problem: Problem) -> Plan:
    """In a plain call, constraints are not blamed for a target that no input reaches."""
    if is_traced(plan.status) or int(plan.status) != Status.INFEASIBLE or not problem.is_linear:
        return plan
    bare = lax.stop_gradient(problem._replace(specification=Specification()))
    if not has_own_method(bare):
        return plan
    status = own_plan(bare, bare.T, plan.tol, None).status
    return dataclasses.replace(plan, status=status) if int(status) == Status.UNREACHABLE else plan


def in_its_units(
    system: System, task: Task, scale: Array | None, solve: Callable[..., Plan]
) -> Plan:
    """`solve(system, task)` in the units of `scale`, as a plan for the user's own problem."""
    if scale is None:
        return solve(system, task)

    def restored(plan: Plan) -> Plan:
        path = ScaledPath(system, task, plan._path.T, scale, plan._path)
        return dataclasses.replace(plan, _path=path)

    try:
        return restored(solve(*in_units(system, task, scale)))
    except SteeringError as error:
        error.plan = restored(error.plan)
        raise
