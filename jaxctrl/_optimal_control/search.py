"""Refinement on one mesh: descend, give each kink an edge, and check that the result lands."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._collocation import collocation, nodal
from jaxctrl._collocation.collocation import Grid
from jaxctrl._collocation.nodal import NodalPath, condition_of
from jaxctrl._collocation.replay import replay
from jaxctrl._linalg.norms import norm, squared_norm
from jaxctrl._optimal_control.bounds import clip
from jaxctrl._optimal_control.descent import Finding, Point, descend
from jaxctrl._optimal_control.junction_times import find_kinks, sample
from jaxctrl._optimal_control.model import Model, Problem
from jaxctrl._optimal_control.path import Minimum, RefinedPath
from jaxctrl._plans.goal import Attempt
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status, first_failure
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.loops import batch_max, select

_MOST_ROUNDS = 12


class _Round(NamedTuple):
    """One descent, and the mesh with edges at the kinks that it found."""

    edges: Float[Array, " P+1"]
    inputs: Float[Array, "P q m"]
    states: Float[Array, "P q+1 N"]
    found: Finding
    steps: Int[Array, ""]
    next_edges: Float[Array, " P+1"]
    kinks_fit: Bool[Array, ""]


@compiled()
def sample_start(path: Path, mesh: Float[Array, " P+1"]) -> tuple[Array, Array]:
    """The inputs and the states of any motion at the nodes of a mesh."""
    times = jnp.minimum(Grid.of(mesh, path.T).times, path.T)

    def sampled() -> tuple[Array, Array]:
        return jax.vmap(jax.vmap(lambda t: (path.input(t), path.state(t))))(times)

    if isinstance(path, NodalPath) and path.edges.shape == mesh.shape:
        moved = batch_max((path.edges != mesh).any())
        U, states = path.values()
        return lax.cond(moved, sampled, lambda: (U, states[:, 1:]))
    return sampled()


@compiled("optimizer", "report")
def search(
    problem: Problem,
    tol: Float[Array, ""],
    mesh: Float[Array, " P+1"],
    start: tuple[Float[Array, "P q m"], Float[Array, "P q N"]],
    optimizer: Any,
    report: bool,
) -> tuple[Plan, Float[Array, " P"]]:
    """The refined plan, and each panel's need to be split."""

    def solve(edges: Array, W: Array, X: Array, slack: Array, skip: Array) -> _Round:
        model = Model.of(problem, edges)
        point = Point(model.whiten(W), X, slack)
        found, steps = descend(model, optimizer, point, skip, report=report)
        W = model.inputs(found.point.w)
        states = model.states(clip(W, problem.bounds), found.point.X)
        if problem.bounds is None:
            return _Round(edges, W, states, found, steps, edges, jnp.bool_(True))
        kinks, fit = find_kinks(edges, W, problem.bounds, len(edges) - len(mesh))
        return _Round(edges, W, states, found, steps, jnp.sort(jnp.append(mesh, kinks)), fit)

    W, X = start[0], start[1][..., : problem.system._size]
    if problem.bounds is None:
        last = solve(mesh, W, X, jnp.zeros_like(tol), jnp.bool_(False))
    else:
        last = _follow_kinks(jax.jit(solve), mesh, W, X, tol)
    return _judge(problem, tol, mesh, start[1], last)


def _follow_kinks(solve: Any, mesh: Array, W: Array, X: Array, tol: Array) -> _Round:
    """Solve again until the kinks stay put. Each round gains about two digits of their times."""
    spare, m, dtype = len(W) * min(W.shape[-1], 2), W.shape[-1], W.dtype
    edges = jnp.pad(mesh, (0, spare), mode="edge")
    W, X = (jnp.pad(part, ((0, spare), (0, 0), (0, 0)), mode="edge") for part in (W, X))

    # An unstable system magnifies what an edge beside its kink costs, hence the margin.
    near = jnp.clip(tol / 1e4, epsilon(dtype) ** 0.75, epsilon(dtype) ** 0.5)

    def again(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        count, last, done = loop
        nodes = Grid.of(last.next_edges, jnp.ones((), dtype)).times
        both = sample(last.edges, jnp.concatenate([last.inputs, last.found.point.X], 2), nodes)
        new = solve(last.next_edges, both[..., :m], both[..., m:], (count == 0).astype(dtype), done)
        moved = abs(new.next_edges - new.edges).max() > near
        go_on = moved & new.kinks_fit & new.found.stationary & jnp.isfinite(new.found.energy)
        new = new._replace(steps=last.steps + new.steps)
        return count + 1, select(done, last, new), done | ~go_on

    shapes = jax.eval_shape(solve, edges, W, X, jnp.ones((), dtype), jnp.bool_(False))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    found = blank.found._replace(point=blank.found.point._replace(X=X))
    first = blank._replace(edges=edges, next_edges=edges, inputs=W, found=found)
    return lax.while_loop(
        lambda loop: (loop[0] < _MOST_ROUNDS) & batch_max(~loop[2]),
        again,
        (jnp.int32(0), first, jnp.bool_(False)),
    )[1]


def _judge(
    problem: Problem, tol: Array, mesh: Array, start: Float[Array, "P q N"], last: _Round
) -> tuple[Plan, Float[Array, " P"]]:
    (system, task, T, bounds), (edges, W, states, found, *_) = problem, last
    energy = squared_norm(Grid.of(edges, T).roots()[0] * clip(W, bounds))
    attempt = Attempt(system, T, states, energy, norm(found.G, axis=1))
    landing = problem.goal().landing(attempt, _replay(problem, last), found.rounding, tol)
    misses, stiff = landing.misses, jnp.isnan(landing.miss)
    landed = jnp.isfinite(found.energy) & (found.point.slack == 0)

    aim, limit = nodal.roughness_limits(T.dtype)
    noise = 16 * jnp.where(found.stationary, landing.rounding, found.gradient)
    own = nodal.roughness(NodalPath.of((system, task, T), edges, W, states), noise)
    owner = jnp.searchsorted(mesh, (edges[:-1] + edges[1:]) / 2) - 1
    own = jnp.zeros_like(mesh[1:]).at[owner].max(own)
    # Where no input landed, only the given motion can tell whether the mesh is to blame.
    roughness = jnp.where(landed, own, _roughness_of_states(problem, mesh, start) * (aim / limit))
    rough = ~(roughness.max() <= aim)

    status = first_failure(
        {
            Status.INVALID_INPUT: jnp.bool_(False) if bounds is None else ~bounds.valid(),
            Status.UNRESOLVED: ~last.kinks_fit & landed | (roughness.max() > limit),
            Status.NOT_FINITE: misses & found.undefined,
            Status.INFEASIBLE: misses & ~landed & (found.blocked | jnp.isfinite(found.energy)),
            Status.NOT_CONVERGED: misses & ~(landed & found.stationary),
            Status.UNREACHABLE: landing.is_unreachable(margin=1024),
        }
    )
    # What is left of the misses is the mesh's or rounding's.
    coarse = stiff | rough | (landing.miss > 64 * landing.rounding)
    left = jnp.where(coarse, np.int32(Status.UNRESOLVED), np.int32(Status.ILL_CONDITIONED))
    status = jnp.where((status == Status.OK) & misses, left, status)

    longest = jnp.where(~last.kinks_fit | stiff, 1 / 1024, jnp.where(rough, 1, 1 / 64))
    split = (status == Status.UNRESOLVED) & landed & (jnp.diff(mesh) > longest)
    excess = jnp.maximum(jnp.nan_to_num(roughness) / aim, 2 * split)
    excess = jnp.where(status == Status.INVALID_INPUT, 0, excess)

    minimum = Minimum(mesh, edges, W, states, status == Status.OK, landed & found.stationary)
    path = RefinedPath(*problem, minimum)
    return landing.plan(
        path, status, energy=energy, condition=condition_of(found.G), iterations=last.steps
    ), excess


def _roughness_of_states(problem: Problem, mesh: Array, X: Float[Array, "P q N"]) -> Array:
    """The input is left out, since it may have kinks."""
    (system, task, T, _), states = problem, jnp.concatenate([X[:, :1], X], axis=1)
    U = jnp.zeros((*X.shape[:2], system._inputs), X.dtype)
    return nodal.roughness(NodalPath.of((system, task, T), mesh, U, states), jnp.zeros_like(T))


def _replay(problem: Problem, last: _Round) -> Float[Array, " N"]:
    """The final state, on a finer mesh with an edge at each kink of the input."""
    system, task, T, bounds = problem
    fine, m = collocation.halve(last.next_edges), system._inputs
    both = jnp.concatenate([last.inputs, last.states[:, 1:, : system._size]], 2)
    if bounds is None:
        both = collocation.on_halves(both)
    else:
        both = sample(last.edges, both, Grid.of(fine, jnp.ones_like(T)).times)
    U, X = clip(both[..., :m], bounds), both[..., m:]
    grid = Grid.of(fine, T)
    return replay(system, grid, collocation.build_panels(system, grid), task.start.ravel(), U, X)
