"""The optimiser, for the problems that have no fixed point to be had.

It starts afresh. A start from where Newton's method gave up would depend on the mesh, and so would
the minimum that it leads to.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._collocation.nodal import Whitening
from jaxctrl._optimal_control.path import ChosenPath
from jaxctrl._optimal_control.problem import Problem
from jaxctrl._optimal_control.solve import (
    Effort,
    Options,
    as_plan,
    optimal_plan,
    search,
    usual_count,
)
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status
from jaxctrl._systems.specification import Specification
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.fallback import unless_trusted
from jaxctrl._tracing.loops import batch_max, select, zeros_like

# How many of the optimiser's intervals are as accurate as one of the iteration's.
_FINER, _FEWEST_INTERVALS = 4, 64
# The members of a batch that are optimised at once.
_GROUP = 8
_FIGURES = "energy", "miss", "status", "_condition", "_entry"


class _LateArrival(eqx.Module):
    """The optimiser's first motion, which stays near x0 for most of the horizon.

    One that came early might wait on an unstable target, where no input lands in open loop. A
    ripple keeps it off the saddle of a force that acts only through products of states.
    """

    start: Float[Array, " N"]
    travel: Float[Array, " N"]
    inputs: Float[Array, " m"]
    T: Float[Array, ""]

    @staticmethod
    @compiled()
    def of(problem: Problem) -> "_LateArrival":
        system, task, T, *_ = lax.stop_gradient(problem)
        C, x0 = task.selector(), task.start.ravel()
        Z = Whitening.of(C).Z
        travel = (Z @ C).T @ (Z @ (task.target.ravel() - C @ x0))
        return _LateArrival(x0, travel, jnp.zeros(system._inputs, T.dtype), T)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, " N+m"]:
        part, sizes = t / self.T, abs(self.travel)
        least = jnp.min(
            sizes, where=sizes > 64 * epsilon(t.dtype) * sizes.max(), initial=sizes.max()
        )
        ripple = jnp.sin(np.pi * np.arange(1, len(sizes) + 1, dtype=t.dtype) * part)
        state = self.start + part**8 * self.travel + 0.03 * jnp.maximum(sizes, least) * ripple
        return jnp.append(state, self.inputs)


def optimised_where_needed(
    plan: Plan, needed: Bool[Array, ""], given_T: Any, resolution: int | None
) -> Plan:
    """A plain call compiles the optimiser only if it is `needed`. A batch runs it only there."""
    if not is_traced(needed) and not needed:
        return plan
    path = plan._path
    problem = Problem(path.system, path.task, path.T, Specification())
    least = max(_FINER * (resolution or 0), _FEWEST_INTERVALS)
    count = max(usual_count(problem, given_T, asked) for asked in (None, least))
    options = Options(count, grows=resolution is None, effort=Effort.MOST)
    if is_traced(needed):
        return _either(plan, needed, problem, options)
    other = optimal_plan(problem, plan.tol, options, _LateArrival.of(problem))
    if not _replaces(other, plan):
        return plan
    figures = {name: getattr(other, name) for name in (*_FIGURES, "_path")}
    return dataclasses.replace(plan, iterations=plan.iterations + other.iterations, **figures)


def _replaces(other: Plan, plan: Plan) -> Bool[Array, ""]:
    """An f that was not finite on the way stays the cause of a failure."""
    return other.ok | (plan.status != Status.NOT_FINITE)


def _either(plan: Plan, needed: Bool[Array, ""], problem: Problem, options: Options) -> Plan:
    other = _optimise(needed, problem, plan.tol, options)
    stays = ~(needed & _replaces(other, plan))
    figures = select(stays, *({name: getattr(p, name) for name in _FIGURES} for p in (plan, other)))
    second = dataclasses.replace(other._path, system=problem.system, task=problem.task)
    path = ChosenPath(problem.system, problem.task, problem.T, stays, plan._path, second)
    iterations = plan.iterations + jnp.where(stays, 0, other.iterations)
    return dataclasses.replace(plan, iterations=iterations, _path=path, **figures)


@compiled("options")
def _optimise(needed: Array, problem: Problem, tol: Float[Array, ""], options: Options) -> Plan:
    """The optimiser's plan, less the system and the task. It means nothing unless `needed`."""
    known = lax.stop_gradient((problem, tol))

    def careful(problem: Problem, tol: Array) -> Any:
        return search(problem, tol, options, _LateArrival.of(problem))

    @jax.jit  # traced once, for its shapes and for the branch
    def optimise() -> Plan:
        blank = zeros_like(jax.eval_shape(careful, *known))
        failed = dataclasses.replace(blank.plan, status=jnp.int32(Status.NOT_CONVERGED))
        found = unless_trusted(~needed, blank._replace(plan=failed), careful, _GROUP, *known)
        plan = as_plan(problem, found)
        bare = dataclasses.replace(plan._path, system=None, task=None)
        return dataclasses.replace(plan, _path=bare)

    return lax.cond(batch_max(needed), optimise, lambda: zeros_like(jax.eval_shape(optimise)))
