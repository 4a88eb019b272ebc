"""Steering of time-varying and semilinear systems: search on a mesh, check, and differentiate."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._collocation import collocation, jumps, nodal
from jaxctrl._collocation.collocation import Grid, IntervalMaps
from jaxctrl._collocation.meshes import needed_intervals, on_a_mesh
from jaxctrl._collocation.nodal import NodalPath, condition_of
from jaxctrl._collocation.replay import replay
from jaxctrl._linalg.norms import adjoint, norm, squared_norm
from jaxctrl._plans.goal import Attempt
from jaxctrl._plans.plan import Plan
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._semilinear.fixed_point import Equations, Iterate
from jaxctrl._semilinear.picard.maps import Maps
from jaxctrl._semilinear.picard.solve import attempt
from jaxctrl._semilinear.search import Route, Search, continue_by_newton, iterate, retrace
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._systems.times import read_horizon
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.batches import in_chunks
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.derivatives import with_derivatives_of
from jaxctrl._tracing.fallback import unless_trusted
from jaxctrl._tracing.loops import batch_max, select, zeros_unless
from jaxctrl._tracing.orders import differentiable_up_to

_Data = tuple[System, Task, Float[Array, ""]]

# The members of a batch that are solved at once. The quick way divides this by n and its panels.
# Working memory beyond 32 MB is mapped anew by glibc for each call, which costs more than the work.
_MILD_CHUNK, _CHUNK = 6144, 16
# The quick way's matrices grow with the square of its panels.
_FEWEST_MILD_PANELS, _MOST_MILD_PANELS = 2, 4

_TOO_HIGH = (
    "A semilinear plan can be differentiated three times; use finite differences beyond that."
)


class _Solved(NamedTuple):
    """A result without the problem, which a loop over a batch would copy for each member."""

    # It has no path.
    plan: Plan
    nodes: tuple[Inexact[Array, "m P q"], Inexact[Array, "N P q+1"]]
    route: Route
    # Each panel's need to be split.
    excess: Float[Array, " P"]

    @staticmethod
    def of(plan: Plan, route: Route, excess: Float[Array, " P"]) -> "_Solved":
        path = cast(NodalPath, plan._path)
        bare = dataclasses.replace(plan, _path=None)
        return _Solved(bare, (path.inputs, path.states), route, excess)


def meshed_plan(
    system: System, task: Task, given_T: Any, tol: Float[Array, ""], resolution: int | None
) -> Plan:
    """`given_T` is the horizon as the user wrote it, which can guide the mesh even under `jit`."""
    data = system, task, read_horizon(system, given_T)
    # This also unwraps the numbers under a plain `grad`, so that the mesh can adapt there too.
    known, tol = lax.stop_gradient((data, tol))
    traced = is_traced((known, tol, jnp.zeros(())))
    mild_panels = _mild_panels(system, task, given_T, resolution) if traced else None

    def solve(edges: Array) -> tuple[tuple[_Solved, Array], Array]:
        if mild_panels:
            solved = _solve_mild_first(known, edges, tol, mild_panels)
        else:
            solved = (_solve_traced if traced else _solve)(known, edges, tol)
        return (solved, edges), solved.excess

    solved, edges = on_a_mesh(solve, system, given_T, resolution, traced=traced)
    plan = dataclasses.replace(solved.plan, tol=tol, _path=NodalPath(*data, edges, *solved.nodes))
    return _with_derivatives(plan, solved.route, data) if is_traced(data) else plan


def _mild_panels(system: System, task: Task, T: Any, resolution: int | None) -> int | None:
    """The panels on which to try the quick way first, if it has a chance."""
    if system._is_linear or not _repeats(system):
        return None
    count = resolution or max(needed_intervals(system, T) or 0, _FEWEST_MILD_PANELS)
    unknowns = count * len(collocation.rule(system._dtype).nodes) * system._inputs
    return count if count <= _MOST_MILD_PANELS and task.target.size <= unknowns else None


def _is_constant(system: System) -> bool:
    return isinstance(system._linear_part, TimeInvariantSystem)


def _repeats(system: System) -> bool:
    """Whether one panel's map serves all those of a mesh that has not adapted."""
    return _is_constant(system) and system._jumps is None


def _solve(data: _Data, edges: Array, tol: Array) -> _Solved:
    """On any mesh. Newton's method is compiled only if it is needed."""
    equations, search = _begin(data, edges, tol)
    if not search.converged:
        search = _go_on(equations, search, tol)
    return _conclude(data, edges, tol, equations, search, None)


@compiled()
def _solve_traced(data: _Data, edges: Array, tol: Array) -> _Solved:
    """On a mesh that has not adapted."""
    if data[0]._is_linear:
        return _finish(data, edges, tol, *_prepare(data, edges))
    return in_chunks(_finish, _CHUNK, data, edges, tol, *_prepare(data, edges))


def _prepare(data: _Data, edges: Array) -> tuple[Equations, IntervalMaps]:
    """What a batch of states shares: the equations on that mesh, and the maps of the halves."""
    system, _, T = data

    def panels_of(edges: Array) -> IntervalMaps:
        if _repeats(system):
            return collocation.equal_maps(system, T, len(edges) - 1)
        return collocation.interval_maps(system, Grid.of(edges, T))

    return Equations.of(*data, edges, panels_of(edges)), panels_of(collocation.halve(edges))


@compiled()
def _finish(
    data: _Data, edges: Array, tol: Array, equations: Equations, halves: IntervalMaps
) -> _Solved:
    search = iterate(equations, tol)
    if not equations.system._is_linear:
        search = _go_on(equations, search, tol)
    return _conclude(data, edges, tol, equations, search, halves)


@compiled("count")
def _solve_mild_first(data: _Data, edges: Array, tol: Array, count: int) -> _Solved:
    """A trace fixes the shape of the result, but not how it is found."""
    length = max(_MILD_CHUNK // (data[0]._size * count), _CHUNK)
    plan, trusted = in_chunks(attempt, length, data, Maps.of(*data, count), tol)

    def keep() -> _Solved:
        finer = dataclasses.replace(plan, _path=cast(NodalPath, plan._path).subdivided(edges))
        return _Solved.of(finer, Route.empty(tol.dtype), jnp.zeros_like(edges[1:]))

    def mend() -> _Solved:
        problem = data, edges, tol, *_prepare(data, edges)
        return unless_trusted(trusted, keep(), _finish, _CHUNK, *problem)

    # Every member that is redone shares what is prepared, which most batches never need.
    return lax.cond(batch_max(~trusted), mend, keep)


@compiled()
def _begin(data: _Data, edges: Array, tol: Array) -> tuple[Equations, Search]:
    equations = _equations(data, edges)
    return equations, iterate(equations, tol)


def _equations(data: _Data, edges: Array) -> Equations:
    return Equations.of(*data, edges, collocation.interval_maps(data[0], Grid.of(edges, data[2])))


@compiled()
def _go_on(equations: Equations, search: Search, tol: Array) -> Search:
    return lax.cond(
        batch_max(~search.converged),
        lambda: continue_by_newton(equations, search, tol),
        lambda: search,
    )


@compiled()
def _conclude(
    data: _Data,
    edges: Array,
    tol: Array,
    equations: Equations,
    search: Search,
    halves: IntervalMaps | None,
) -> _Solved:
    """Judge a search on a mesh twice as fine, whose maps are `halves` if they are at hand."""
    (system, _, T), goal, found = data, equations.goal, search.found
    G, (energy, U, states) = equations.reach.inputs, _motion(equations, found)
    path, length = NodalPath.of(data, edges, U, states), norm(found.v)

    fine = Grid.of(collocation.halve(edges), T)
    halves = halves or collocation.interval_maps(system, fine)
    final = replay(system, fine, halves, goal.x0, *map(collocation.on_halves, (U, found.X)))
    motion = Attempt(system, T, states, energy, norm(G, axis=1))
    landing = goal.landing(motion, final, equations.rounding(length), tol)
    misses, stiff = landing.misses, jnp.isnan(landing.miss)

    multiplier = adjoint(equations.whitening.Z) @ found.c
    noise = jnp.nan_to_num(16 * epsilon(T.dtype) * norm(norm(G, axis=1) * multiplier) / length)
    roughness = nodal.roughness(path, jnp.where(search.route.direct, 0, noise))
    aim, limit = nodal.roughness_limits(T.dtype)
    hopeless = _hopeless(equations, search, T, tol)
    is_short = landing.is_unreachable(margin=16)
    # A force may reach what the linear part cannot, unless there is no input to start from.
    growth = abs(equations.reach.free).max()
    is_known = landing.is_conclusive(G, growth) if system._is_linear else ~G.any()
    is_lost = ~search.converged | (is_short & ~is_known & (not system._is_linear))
    status = first_failure(
        hopeless
        | {
            Status.NOT_CONVERGED: is_lost,
            Status.UNRESOLVED: stiff | ~(roughness.max() <= jnp.where(misses, aim, limit)),
            Status.UNREACHABLE: is_short & is_known,
            Status.ILL_CONDITIONED: misses,
        }
    )
    broken = jnp.stack(list(hopeless.values())).any()

    # A failure that no panel owns up to may still be the mesh's, up to a point.
    has_moved = search.route.direct & (search.route.length > 0)
    is_stuck = jnp.where(search.converged, is_short, has_moved)
    is_owned = is_stuck & ~stiff & (roughness.max() <= aim) & (not system._is_linear)
    longest = jnp.select([stiff & search.converged, misses & ~is_owned], [1 / 4096, 1 / 16], 1)
    excess = jnp.where(jnp.diff(edges) > longest, jnp.inf, jnp.nan_to_num(roughness) / aim)
    excess = jnp.where(broken | (~search.converged & (jnp.diff(edges) < 1 / 256)), 0, excess)

    steps = {"iterations": search.iterations, "step_sizes": search.step_sizes}
    plan = landing.plan(
        path, status, energy=energy, condition=condition_of(G), attempted=~broken, **steps
    )
    return _Solved.of(plan, search.route, excess)


def _hopeless(
    equations: Equations, search: Search, T: Array, tol: Array
) -> dict[Status, Bool[Array, ""]]:
    """The failures that no mesh mends."""
    defined = jnp.isfinite(equations.panels.nodes).all()
    valid = equations.goal.valid & (T > 0) & jnp.isfinite(T) & (tol > 0)
    valid &= jumps.are_valid(equations.system)
    if _is_constant(equations.system):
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


def _with_derivatives(plan: Plan, route: Route, data: _Data) -> Plan:
    if not data[0]._is_linear:
        data = differentiable_up_to(3, data, _TOO_HIGH)
    found = cast(NodalPath, plan._path)
    values, frozen = (plan.energy, found.inputs, found.states), (*found.values(), route, plan.ok)
    energy, *nodes = with_derivatives_of(values, _smooth_motion, data, found.edges, frozen)
    path = NodalPath(*data, jumps.pinned(data[0], found.edges, data[2]), *nodes)
    return dataclasses.replace(plan, energy=energy, _path=path)


@compiled()
def _smooth_motion(data: _Data, edges: Array, frozen: tuple[Array, Array, Route, Array]) -> Any:
    U, states, route, ok = frozen
    # Whatever a failed member of a batch computes below stops here on its way back.
    data = select(ok, data, lax.stop_gradient(data))
    equations = _equations(data, jumps.pinned(data[0], edges, data[2]))
    found = retrace(equations, route, U, states[:, 1:, : data[0]._size])
    energy, U, states = zeros_unless(ok, _motion(equations, found))
    path = NodalPath.of(data, edges, U, states)
    return energy, path.inputs, path.states
