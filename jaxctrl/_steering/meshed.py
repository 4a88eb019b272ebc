"""Steering of time-varying and semilinear systems: search on a mesh, check, and differentiate."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg.arrays import epsilon, is_traced
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linalg.tracing import (
    after,
    batch_max,
    compiled,
    select,
    variation,
    with_derivatives_of,
    zeros_unless,
)
from jaxctrl._response import collocation
from jaxctrl._response.collocation import Grid
from jaxctrl._response.meshes import on_a_mesh
from jaxctrl._steering import nodal
from jaxctrl._steering.fixed_point import Equations, Iterate
from jaxctrl._steering.nodal import NodalPath, Whitening
from jaxctrl._steering.plan import Plan
from jaxctrl._steering.search import Search, continue_by_newton, iterate, retrace
from jaxctrl._steering.status import Status, first_failure
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._systems.time_invariant import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon

_Data = tuple[System, Task, Float[Array, ""]]


def meshed_plan(
    system: System, task: Task, given_T: Any, tol: Float[Array, ""], resolution: int | None
) -> Plan:
    """`given_T` is the horizon as the user wrote it, which can guide the mesh even under `jit`."""
    T = read_horizon(system, given_T)
    # This also unwraps the numbers under a plain `grad`, so that the mesh can adapt there too.
    known, tol = lax.stop_gradient(((system, task, T), tol))

    def solve(edges: Array) -> tuple[tuple[Plan, Search, Whitening], Array]:
        equations, search = _begin(known, edges, tol)
        if not system._is_linear and (is_traced(search) or not search.converged):
            search = _go_on(equations, search, tol)
        plan, excess = _conclude(known, edges, tol, equations, search)
        return (plan, search, equations.whitening), excess

    traced = is_traced((known, tol, jnp.zeros(())))
    plan, search, whitening = on_a_mesh(solve, system, given_T, resolution, traced=traced)
    return _with_derivatives(plan, search, whitening, (system, task, T))


@compiled()
def _begin(data: _Data, edges: Array, tol: Array) -> tuple[Equations, Search]:
    equations = Equations.of(*data, edges)
    return equations, iterate(equations, tol)


@compiled()
def _go_on(equations: Equations, search: Search, tol: Array) -> Search:
    return lax.cond(
        batch_max(~search.converged),
        lambda: continue_by_newton(equations, search, tol),
        lambda: search,
    )


@compiled()
def _conclude(
    data: _Data, edges: Array, tol: Array, equations: Equations, search: Search
) -> tuple[Plan, Float[Array, " P"]]:
    """The plan, judged on a mesh twice as fine, and each panel's need to be split."""
    (system, _, T), goal, reach, found = data, equations.goal, equations.reach, search.found
    eps, (energy, U, states) = epsilon(T.dtype), _motion(equations, found)
    path = NodalPath(*data, edges, U, states)

    fine = Grid.of(collocation.halve(edges), after(T, search.iterations))
    final = nodal.replay(system, fine, goal.x0, *map(collocation.on_halves, (U, found.X)))
    strengths = norm(reach.inputs, axis=1)
    rounding = eps / 2 * (norm(strengths) * norm(found.v) + norm(abs(reach.free) @ abs(goal.x0)))
    rounding /= goal.scale
    miss = norm(goal.C @ final - goal.x1) / goal.scale + rounding
    residual = norm(goal.C @ states[-1, -1] - goal.x1) / goal.scale

    multiplier = adjoint(equations.whitening.Z) @ found.c
    noise = jnp.nan_to_num(16 * eps * norm(strengths * multiplier) / norm(found.v))
    roughness = nodal.roughness(path, jnp.where(search.direct, 0, noise))
    aim, limit = nodal.roughness_limits(T.dtype)
    misses, rough = ~(miss <= tol), ~(roughness.max() <= aim)
    hopeless = _hopeless(equations, search, T, tol)
    status = first_failure(
        hopeless
        | {
            Status.NOT_CONVERGED: ~search.converged,
            Status.UNRESOLVED: ~(roughness.max() <= limit) | jnp.isnan(miss) | (misses & rough),
            Status.UNREACHABLE: misses & (residual > miss / 2) & (residual > 16 * rounding),
            Status.ILL_CONDITIONED: misses,
        }
    )
    broken = jnp.stack(list(hopeless.values())).any()

    # A failure that no panel owns up to may still be the mesh's, up to a point.
    longest = jnp.select([jnp.isnan(miss) & search.converged, misses], [1 / 4096, 1 / 16], 1)
    excess = jnp.where(jnp.diff(edges) > longest, jnp.inf, jnp.nan_to_num(roughness) / aim)
    excess = jnp.where(broken | (~search.converged & (jnp.diff(edges) < 1 / 256)), 0, excess)

    sigma = jnp.linalg.svdvals(
        jnp.linalg.qr(jnp.nan_to_num(adjoint(after(reach.inputs, miss))), mode="r")
    )
    plan = Plan(
        energy=jnp.where(status == Status.OK, energy, jnp.inf),
        miss=jnp.where(broken | jnp.isnan(miss), jnp.inf, miss),
        tol=tol,
        condition=jnp.where(sigma[-1] > 0, (sigma[0] / sigma[-1]) ** 2, jnp.inf),
        iterations=search.iterations,
        status=status,
        step_sizes=search.step_sizes,
        _path=path,
    )
    return plan, excess


def _hopeless(
    equations: Equations, search: Search, T: Array, tol: Array
) -> dict[Status, Bool[Array, ""]]:
    """The failures that no mesh mends."""
    defined = jnp.isfinite(equations.panels.nodes).all()
    valid = equations.goal.valid & (T > 0) & jnp.isfinite(T) & (tol > 0)
    if isinstance(equations.system._linear_part, TimeInvariantSystem):
        valid &= defined
    return {
        Status.INVALID_INPUT: ~valid,
        Status.NOT_FINITE: ~defined | (search.undefined & ~search.converged),
        Status.OVERFLOW: ~jnp.isfinite(equations.reach.free).all(),
    }


def _motion(equations: Equations, found: Iterate) -> tuple[Array, Array, Array]:
    """The energy, and the inputs and states of a `NodalPath`."""
    U = equations.inputs(found.v)
    driven = collocation.drive(U, equations.forces(found.X))
    return squared_norm(found.v), U, nodal.node_states(equations.panels, equations.goal.x0, driven)


def _with_derivatives(plan: Plan, search: Search, whitening: Whitening, data: _Data) -> Plan:
    if not is_traced(data):
        return plan
    path: Any = plan._path
    frozen = path.edges, whitening, search, plan.ok
    values = plan.energy, path.inputs, path.states
    energy, U, states = with_derivatives_of(values, _smooth_motion, data, frozen)
    return eqx.tree_at(
        lambda plan: (plan.energy, plan._path),
        plan,
        (energy, NodalPath(*data, _pinned(path.edges, data[2]), U, states)),
    )


@compiled()
def _smooth_motion(data: _Data, frozen: tuple[Array, Whitening, Search, Array]) -> Any:
    edges, whitening, search, ok = frozen
    # Whatever a failed member of a batch computes below stops here on its way back.
    data = select(ok, data, lax.stop_gradient(data))
    equations = Equations.of(*data, _pinned(edges, data[2]), whitening)
    return zeros_unless(ok, _motion(equations, retrace(equations, search)))


def _pinned(edges: Float[Array, " P+1"], T: Float[Array, ""]) -> Float[Array, " P+1"]:
    """The same edges, staying at their times when T varies, as the jumps of A, B and f do."""
    usable = jnp.isfinite(T) & (T > 0)
    T = jnp.where(usable, T, 1)
    return jnp.where(edges < 1, edges - edges * variation(T) / T, edges)
