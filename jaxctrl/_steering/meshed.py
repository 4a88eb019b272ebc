"""Steering of time-varying and semilinear systems: search on a mesh, check, and differentiate."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg.arrays import epsilon, is_traced
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._linalg.tracing import (
    batch_max,
    compiled,
    select,
    with_derivatives_of,
    zeros_unless,
)
from jaxctrl._response import collocation
from jaxctrl._response.collocation import Grid
from jaxctrl._response.meshes import FEWEST_PANELS, on_a_mesh
from jaxctrl._steering import nodal
from jaxctrl._steering.fixed_point import Equations, Iterate
from jaxctrl._steering.mild.maps import PANELS
from jaxctrl._steering.mild.solve import attempt
from jaxctrl._steering.nodal import NodalPath, Whitening
from jaxctrl._steering.plan import Plan
from jaxctrl._steering.replay import Landing, replay
from jaxctrl._steering.search import Search, continue_by_newton, iterate, retrace
from jaxctrl._steering.status import Status, first_failure
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._systems.time_invariant import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon

_Data = tuple[System, Task, Float[Array, ""]]
_Solved = tuple[Plan, Search, Whitening]


def meshed_plan(
    system: System, task: Task, given_T: Any, tol: Float[Array, ""], resolution: int | None
) -> Plan:
    """`given_T` is the horizon as the user wrote it, which can guide the mesh even under `jit`."""
    T = read_horizon(system, given_T)
    # This also unwraps the numbers under a plain `grad`, so that the mesh can adapt there too.
    known, tol = lax.stop_gradient(((system, task, T), tol))
    traced = is_traced((known, tol, jnp.zeros(())))
    constant = isinstance(system._linear_part, TimeInvariantSystem)

    def solve(edges: Array) -> tuple[_Solved, Array]:
        # A trace gets the fewest panels only where the linear part is known to be slow.
        is_slow = len(edges) - 1 == (FEWEST_PANELS if resolution is None else PANELS)
        return (_solve_mild_first if traced and constant and is_slow else _solve)(known, edges, tol)

    plan, search, whitening = on_a_mesh(solve, system, given_T, resolution, traced=traced)
    return _with_derivatives(plan, search, whitening, (system, task, T))


def _solve(data: _Data, edges: Array, tol: Array) -> tuple[_Solved, Float[Array, " P"]]:
    equations, search = _begin(data, edges, tol)
    if not equations.system._is_linear and (is_traced(search) or not search.converged):
        search = _go_on(equations, search, tol)
    plan, excess = _conclude(data, edges, tol, equations, search)
    return (plan, search, equations.whitening), excess


@compiled()
def _solve_mild_first(data: _Data, edges: Array, tol: Array) -> tuple[_Solved, Array]:
    """`_solve`, unless the quick way does for the whole batch.

    A trace fixes the shape of the result, but not how it is found.
    """
    quick = attempt(*data, tol)
    return lax.cond(
        batch_max(~quick.trusted),
        lambda: _solve(data, edges, tol),
        lambda: (quick.on(edges), jnp.zeros_like(edges[1:])),
    )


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
    (system, _, T), goal, found = data, equations.goal, search.found
    G, (energy, U, states) = equations.reach.inputs, _motion(equations, found)
    path, length = NodalPath.of(data, edges, U, states), norm(found.v)

    fine = Grid.of(collocation.halve(edges), T)
    final = replay(system, fine, goal.x0, *map(collocation.on_halves, (U, found.X)))
    landing = Landing.of(goal, states[-1, -1], final, equations.rounding(length), tol)
    misses, stiff = landing.misses, jnp.isnan(landing.miss)

    multiplier = adjoint(equations.whitening.Z) @ found.c
    noise = jnp.nan_to_num(16 * epsilon(T.dtype) * norm(norm(G, axis=1) * multiplier) / length)
    roughness = nodal.roughness(path, jnp.where(search.direct, 0, noise))
    aim, limit = nodal.roughness_limits(T.dtype)
    hopeless = _hopeless(equations, search, T, tol)
    status = first_failure(
        hopeless
        | {
            Status.NOT_CONVERGED: ~search.converged,
            Status.UNRESOLVED: stiff | ~(roughness.max() <= jnp.where(misses, aim, limit)),
            Status.UNREACHABLE: landing.is_unreachable(margin=16),
            Status.ILL_CONDITIONED: misses,
        }
    )
    broken = jnp.stack(list(hopeless.values())).any()

    # A failure that no panel owns up to may still be the mesh's, up to a point.
    longest = jnp.select([stiff & search.converged, misses], [1 / 4096, 1 / 16], 1)
    excess = jnp.where(jnp.diff(edges) > longest, jnp.inf, jnp.nan_to_num(roughness) / aim)
    excess = jnp.where(broken | (~search.converged & (jnp.diff(edges) < 1 / 256)), 0, excess)

    steps = {"iterations": search.iterations, "step_sizes": search.step_sizes}
    return landing.plan(path, status, energy=energy, G=G, attempted=~broken, **steps), excess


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
    """The energy, and the inputs and states at the nodes."""
    U = equations.inputs(found.v)
    driven = collocation.drive(U, equations.forces(found.X))
    return squared_norm(found.v), U, nodal.node_states(equations.panels, equations.goal.x0, driven)


def _with_derivatives(plan: Plan, search: Search, whitening: Whitening, data: _Data) -> Plan:
    if not is_traced(data):
        return plan
    path: Any = plan._path
    frozen = path.edges, whitening, search, plan.ok
    values = plan.energy, path.inputs, path.states
    energy, *nodes = with_derivatives_of(values, _smooth_motion, data, frozen)
    path = NodalPath(*data, collocation.pinned(path.edges, data[2]), *nodes)
    return dataclasses.replace(plan, energy=energy, _path=path)


@compiled()
def _smooth_motion(data: _Data, frozen: tuple[Array, Whitening, Search, Array]) -> Any:
    edges, whitening, search, ok = frozen
    # Whatever a failed member of a batch computes below stops here on its way back.
    data = select(ok, data, lax.stop_gradient(data))
    equations = Equations.of(*data, collocation.pinned(edges, data[2]), whitening)
    energy, U, states = zeros_unless(ok, _motion(equations, retrace(equations, search)))
    path = NodalPath.of(data, edges, U, states)
    return energy, path.inputs, path.states
