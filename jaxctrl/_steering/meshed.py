"""Steering of time-varying and semilinear systems: search on a mesh, check, and differentiate."""

import dataclasses
from typing import Any, cast

import equinox as eqx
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
from jaxctrl._steering.nodal import NodalPath, Whitening
from jaxctrl._steering.plan import Plan
from jaxctrl._steering.search import Search, continue_by_newton, iterate, retrace
from jaxctrl._steering.status import Status, first_failure
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._systems.time_invariant import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon

_Data = tuple[System, Task, Float[Array, ""]]
_Solved = tuple[Plan, Search, Whitening]

# How many panels become one in a first attempt, and the most entries of a target that it can meet.
_COARSER, _MOST_COARSE_TARGETS = 4, 12
# Roughness overstates the error by about this much where a motion is as smooth as that.
_COARSE_EXCESS = 100


def meshed_plan(
    system: System, task: Task, given_T: Any, tol: Float[Array, ""], resolution: int | None
) -> Plan:
    """`given_T` is the horizon as the user wrote it, which can guide the mesh even under `jit`."""
    T = read_horizon(system, given_T)
    # This also unwraps the numbers under a plain `grad`, so that the mesh can adapt there too.
    known, tol = lax.stop_gradient(((system, task, T), tol))

    traced = is_traced((known, tol, jnp.zeros(())))

    def solve(edges: Array) -> tuple[_Solved, Array]:
        is_slow = traced and resolution is None and len(edges) - 1 == FEWEST_PANELS
        if is_slow and not system._is_linear and task.target.size <= _MOST_COARSE_TARGETS:
            return _solve_coarse_first(known, edges, tol)
        return _solve(known, edges, tol)

    plan, search, whitening = on_a_mesh(solve, system, given_T, resolution, traced=traced)
    return _with_derivatives(plan, search, whitening, (system, task, T))


def _solve(data: _Data, edges: Array, tol: Array) -> tuple[_Solved, Float[Array, " P"]]:
    equations, search = _begin(data, edges, tol)
    if not equations.system._is_linear and (is_traced(search) or not search.converged):
        search = _go_on(equations, search, tol)
    plan, excess = _conclude(data, edges, tol, equations, search)
    return (plan, search, equations.whitening), excess


@compiled()
def _solve_coarse_first(data: _Data, edges: Array, tol: Array) -> tuple[_Solved, Array]:
    """`_solve`, unless the paper's iteration on a coarser mesh does for the whole batch.

    A trace fixes the shape of the result, but not how it is found.
    """
    system, _, T = data
    equations, search = _begin(data, edges[::_COARSER], tol)
    plan, excess = _conclude(data, edges[::_COARSER], tol, equations, search)
    grid, coarse = Grid.of(edges, T), cast(NodalPath, plan._path)

    # A pulse in f could lie between the coarse nodes, so its integral is taken on both meshes.
    X = collocation.on_parts(collocation.rule(T.dtype).nodes, search.found.X, _COARSER)
    F = collocation.forces(system, grid, X)
    rough_F = collocation.forces(system, equations.grid, search.found.X)
    unseen = _integral(grid, F) - _integral(equations.grid, rough_F)
    allowed = nodal.roughness_limits(T.dtype)[0] * _integral(grid, abs(F)).max()
    enough = plan.ok & (excess.max() <= _COARSE_EXCESS) & (abs(unseen).max() <= allowed)

    def spread() -> tuple[_Solved, Array]:
        path = coarse.subdivided(edges)
        found = Iterate(X, (grid.roots()[0] * path.inputs).ravel(), search.found.c)
        solved = dataclasses.replace(plan, _path=path), search._replace(found=found)
        return (*solved, equations.whitening), jnp.repeat(excess, _COARSER)

    return lax.cond(batch_max(~enough), lambda: _solve(data, edges, tol), spread)


def _integral(grid: Grid, F: Float[Array, "P q n"]) -> Float[Array, " n"]:
    """As one product in the order of F's entries, so that a batch is not transposed."""
    return F.ravel() @ jnp.kron(grid.weights.reshape(-1, 1), jnp.eye(F.shape[-1], dtype=F.dtype))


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

    fine = Grid.of(collocation.halve(edges), T)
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

    plan = Plan(
        energy=jnp.where(status == Status.OK, energy, jnp.inf),
        miss=jnp.where(broken | jnp.isnan(miss), jnp.inf, miss),
        tol=tol,
        condition=nodal.condition_of(reach.inputs),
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
        (energy, NodalPath(*data, collocation.pinned(path.edges, data[2]), U, states)),
    )


@compiled()
def _smooth_motion(data: _Data, frozen: tuple[Array, Whitening, Search, Array]) -> Any:
    edges, whitening, search, ok = frozen
    # Whatever a failed member of a batch computes below stops here on its way back.
    data = select(ok, data, lax.stop_gradient(data))
    equations = Equations.of(*data, collocation.pinned(edges, data[2]), whitening)
    return zeros_unless(ok, _motion(equations, retrace(equations, search)))
