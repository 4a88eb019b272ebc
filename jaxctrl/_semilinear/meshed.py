"""Steering of time-varying and semilinear systems: search on a mesh, check, and differentiate."""

import dataclasses
import functools
from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._collocation import collocation, jumps
from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._collocation.defect import sample_count
from jaxctrl._collocation.meshes import FEWEST_INTERVALS, on_a_mesh
from jaxctrl._collocation.nodal import NodalPath
from jaxctrl._linalg.norms import squared_norm
from jaxctrl._plans.plan import Plan
from jaxctrl._semilinear.continuation import continue_by_newton
from jaxctrl._semilinear.equations import Equations, Iterate
from jaxctrl._semilinear.iteration import Search, iterate
from jaxctrl._semilinear.takeover import optimised_where_needed
from jaxctrl._semilinear.verdict import Verdict, judge
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import is_traced
from jaxctrl._tracing.batches import in_chunks
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.fallback import unless_trusted
from jaxctrl._tracing.loops import select, zeros_unless
from jaxctrl._tracing.low_optimisation import lightly_compiled
from jaxctrl._tracing.orders import differentiable_up_to

_Data = tuple[System, Task, Float[Array, ""]]


# How many members of a batch are iterated, checked, and given to Newton's method at once.
_CHUNK, _CHECKED, _GROUP = 128, 64, 16

_TOO_HIGH = (
    "A semilinear plan can be differentiated three times; use finite differences beyond that."
)


def meshed_plan(
    system: System, task: Task, given_T: Any, tol: Float[Array, ""], resolution: int | None
) -> Plan:
    """`given_T` is the horizon as the user wrote it, which can guide the mesh even under `jit`."""
    data = system, task, read_horizon(system, given_T)
    # This also unwraps the numbers under a plain `grad`, so that the mesh can adapt there too.
    known, tol = lax.stop_gradient((data, tol))
    traced = is_traced((known, tol, jnp.zeros(())))
    named = 0 if system._jumps is None else len(system._jumps)
    is_uniform = traced and not named and isinstance(system._linear_part, TimeInvariantSystem)

    def solve(edges: Array) -> tuple[tuple[Verdict, Array], Array]:
        equal = len(edges) - 1 - named if traced or resolution else FEWEST_INTERVALS
        method = _solve_traced if traced else _solve
        verdict = method(known, edges, tol, is_uniform, sample_count(2 * equal))
        return (verdict, edges), verdict.excess

    verdict, edges = on_a_mesh(solve, system, given_T, resolution, traced=traced)
    if is_traced(data) and not system._is_linear:
        data = differentiable_up_to(3, data, _TOO_HIGH)
    path = NodalPath(*data, edges, verdict.inputs, verdict.states)
    plan = dataclasses.replace(verdict.plan, tol=tol, _path=path)
    # A plain gradient of a plan that is about to be replaced would compile for nothing.
    if is_traced(data) and (traced or not verdict.needs_optimiser):
        plan = _with_derivatives(plan, data)
    if system._is_linear:
        return plan
    return optimised_where_needed(plan, verdict.needs_optimiser, given_T, resolution)


def _solve(data: _Data, edges: Array, tol: Array, is_uniform: bool, samples: int) -> Verdict:
    """A plain call compiles Newton's method only if it is needed."""
    equations, search = _iterate(data, edges, is_uniform)
    if not data[0]._is_linear:
        problem = equations, search, tol
        search = unless_trusted(search.converged, search, continue_by_newton, _GROUP, *problem)
    return _judge(equations, search, tol, is_uniform, samples)


_solve_traced = compiled("is_uniform", "samples")(_solve)


@lightly_compiled("is_uniform")
def _iterate(data: _Data, edges: Array, is_uniform: bool) -> tuple[Equations, Search]:
    equations = Equations.of(*data, edges, _maps(data[0], data[2], edges, is_uniform))
    return equations, in_chunks(iterate, _CHUNK, equations)


@lightly_compiled("is_uniform", "samples")
def _judge(
    equations: Equations, search: Search, tol: Array, is_uniform: bool, samples: int
) -> Verdict:
    halves = _maps(equations.system, equations.T, collocation.halve(equations.edges), is_uniform)
    check = functools.partial(judge, samples=samples)
    return in_chunks(check, _CHECKED, equations, halves, search, tol)


def _maps(system: System, T: Array, edges: Array, is_uniform: bool) -> IntervalMaps:
    """If `is_uniform`, the intervals are equal and the linear part is constant."""
    if is_uniform:
        return collocation.equal_maps(system, T, len(edges) - 1)
    return collocation.interval_maps(system, Grid.of(edges, T))


def _with_derivatives(plan: Plan, data: _Data) -> Plan:
    found = cast(NodalPath, plan._path)
    values = plan.energy, found.inputs, found.states
    frozen = found.inputs, found.states, plan.ok
    energy, *nodes = with_derivatives_of(values, _smooth_motion, data, found.edges, frozen)
    path = NodalPath(*data, jumps.pinned(data[0], found.edges, data[2]), *nodes)
    return dataclasses.replace(plan, energy=energy, _path=path)


@compiled()
def _smooth_motion(data: _Data, edges: Array, frozen: tuple[Array, Array, Array]) -> Any:
    """The energy, inputs and states of a motion that was found, as functions of the problem."""
    U, states, ok = frozen
    # Whatever a failed member of a batch computes below stops here on its way back.
    system, _, T = data = select(ok, data, lax.stop_gradient(data))
    edges = jumps.pinned(system, edges, T)
    equations = Equations.of(*data, edges, _maps(system, T, edges, is_uniform=False))
    if system._is_linear:
        c, F = equations.steer_against(None).c, None
    else:
        c = lax.stop_gradient((equations.grid.roots()[0] * U).ravel() @ equations.V)
        found = Iterate(states[:, 1:, : system._size], c)
        # Two Newton steps from a fixed point have its first three derivatives.
        X, c = lax.scan(lambda at, _: (equations.newton(at, 1)[0], None), found, length=2)[0]
        F = equations.forces(X)
    return zeros_unless(
        ok, (squared_norm(equations.V @ c), equations.inputs(c), equations.states(c, F))
    )
