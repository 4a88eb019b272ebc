"""Steering of time-invariant linear systems at the least quadratic cost."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg.compensated import extra_bits
from jaxctrl._linalg.norms import adjoint, norm, norm_bound, squared_norm
from jaxctrl._linear import doubling
from jaxctrl._linear.least_norm import Outcome, Solution, solve
from jaxctrl._linear.quadratic.ladder import Top, climb
from jaxctrl._linear.quadratic.path import QuadraticPath, goal_of, smooth_energy
from jaxctrl._linear.quadratic.step import Model
from jaxctrl._linear.quadratic.weights import fastest_rate
from jaxctrl._linear.schedule import make_schedule
from jaxctrl._linear.steering import judged_plan
from jaxctrl._plans.goal import Goal
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status
from jaxctrl._systems.cost import QuadraticCost, check_shapes, dense_weights
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._systems.times import read_horizon
from jaxctrl._systems.weights import take_roots
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import with_derivatives_of


def quadratic_plan(
    system: TimeInvariantSystem, task: Task, T: Any, tol: Float[Array, ""], cost: Any
) -> Plan:
    """Check T and the cost as the user gave them, and find the cheapest plan."""
    if not isinstance(cost, QuadraticCost):
        raise ValueError(
            "cost must be a QuadraticCost(state=S, input=R, reference=xr), "
            f"but got a {type(cost).__name__}."
        )
    check_shapes(cost, system)
    if any(map(np.iscomplexobj, jax.tree.leaves(cost))):
        dtype = np.result_type(system._dtype, np.complex64)
        system, task = system._astype(dtype), jax.tree.map(lambda part: part.astype(dtype), task)
    T = read_horizon(system, T)
    return _plan(system, task, T, tol, *_dense_weights(cost, system))


# Compiled apart, so that every way of writing a cost shares the one long compilation.
_dense_weights = compiled()(dense_weights)


@compiled()
def _plan(
    system: TimeInvariantSystem, task: Task, T: Array, tol: Array, weights: Any, valid: Array
) -> Plan:
    roots = take_roots(weights)
    schedule = make_schedule(system, T, endless=False, least_rate=fastest_rate(system, roots))
    schedule = eqx.tree_at(lambda s: s.valid, schedule, schedule.valid & valid)
    model, rungs, top = climb(lax.stop_gradient(Model(system, weights, T, roots, schedule)))
    goal = goal_of(model, lax.stop_gradient(task), smooth=False)
    solution, outcome = solve(_as_ladder(model, top), goal, tol)

    motion = jnp.concatenate([goal.x0, solution.c, solution.costate(goal)])
    least = outcome.energy + squared_norm(top.whole.H @ goal.x0)
    energy = squared_norm(top.gauges.energy @ motion)
    rounding, from_times, from_jumps = _open_loop_errors(model, top, goal, solution)
    miss = outcome.miss + jnp.maximum(rounding - outcome.rounding, 0) + from_times + from_jumps
    overflows = ~jnp.isfinite(miss + least + energy)
    status = jnp.where(overflows & (outcome.status == Status.OK), Status.OVERFLOW, outcome.status)

    path = QuadraticPath(system, task, T, weights, roots, model.schedule, rungs, solution, least)
    energy = with_derivatives_of(energy, smooth_energy, path)
    miss = jnp.where(overflows, jnp.inf, miss)
    outcome = Outcome(energy, miss, status.astype(np.int32), outcome.condition, rounding)
    return judged_plan(path, outcome, from_times, tol)


def _as_ladder(model: Model, top: Top) -> doubling.Ladder:
    """The cost is ‖c‖² plus a constant, so the cheapest c is the shortest, as without a cost."""
    E, L, _, S = top.whole
    from_state, from_c = jnp.split(top.gauges.forced, 2, axis=1)
    rough = doubling.Interval(top.gauges.growth + from_state, from_c)
    return doubling.Ladder(model.schedule, doubling.Interval(E, L, S), rough, None, top.finite)


def _open_loop_errors(model: Model, top: Top, goal: Goal, solution: Solution) -> tuple[Array, ...]:
    """The misses from the rounding of the input, the spacing of times, and the input's jumps.

    They are those of `linear_plan`, with the same divisors, but an error in the input acts through
    the open-loop Gramian, of which the cost leaves only a part in L.
    """
    gauges, L, eps = top.gauges, top.whole.L.high, epsilon(goal.C.dtype)
    motion = jnp.concatenate([goal.x0, solution.c])
    _, noise, slope = jnp.sqrt(abs(gauges.forms @ motion @ motion.conj()))
    reach = goal.C @ gauges.gramian @ adjoint(goal.C)
    effect = eps / 2 * jnp.sqrt(jnp.minimum(norm(reach), norm_bound(reach))) / goal.scale
    rounding = effect * noise
    if model.system.discrete:
        return rounding, jnp.zeros_like(rounding), jnp.zeros_like(rounding)
    slope *= model.T / model.schedule.step(model.T)
    few = jnp.minimum(effect, 16 * eps / noise) / 16
    jumps = norm(norm(L, axis=1) * solution.costate(goal)) * 2.0 ** -extra_bits(L.dtype, 2 * len(L))
    return rounding, slope * (effect / 64 + few), effect * jumps / 16
