"""Search a mesh for less energy, and keep the better plan."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxctrl._collocation.meshes import on_a_mesh
from jaxctrl._collocation.nodal import MeshedPath
from jaxctrl._optimal_control import progress
from jaxctrl._optimal_control.model import Problem
from jaxctrl._optimal_control.path import KeptPath, Minimum, RefinedPath, least_energy
from jaxctrl._optimal_control.restart import grow_from_rest
from jaxctrl._optimal_control.search import sample_start, search
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status
from jaxctrl._tracing.arrays import epsilon, is_traced
from jaxctrl._tracing.compilation import compiled
from jaxctrl._tracing.loops import select, zeros_unless


def refine_on_a_mesh(plan: Plan, problem: Problem, optimizer: Any, resolution: int | None) -> Plan:
    # This also unwraps the numbers under a plain `grad`, so that the mesh can adapt there too.
    given, known = lax.stop_gradient((plan, problem))
    traced = is_traced((given, known, jnp.zeros(())))
    with progress.reporting(traced=traced) as report:

        def run(problem: Problem, mesh: Array, start: tuple[Array, Array]) -> tuple[Plan, Array]:
            return search(problem, given.tol, mesh, start, optimizer, report)

        def improve(path: Path) -> Plan:
            def solve(mesh: Array) -> tuple[Plan, Array]:
                return run(known, mesh, sample_start(path, mesh))

            first = path.mesh() if isinstance(path, MeshedPath) else None
            return on_a_mesh(solve, known.system, known.T, resolution, traced=traced, first=first)

        found = improve(given._path)
        if not (traced or known.system._is_linear) and int(found.status) == Status.INFEASIBLE:
            other = grow_from_rest(run, known, cast(MeshedPath, found._path).mesh())
            if other is not None and (second := improve(other)).ok:
                found = second
    plan = _settle(given, found, problem)
    if isinstance(plan._path, KeptPath) and not traced and not plan._path.kept:
        return dataclasses.replace(plan, _path=plan._path.refined)
    return plan


@compiled()
def _settle(given: Plan, found: Plan, problem: Problem) -> Plan:
    """Weigh the search against the given plan, and attach the derivatives."""
    path: Any = found._path
    minimum: Minimum = path.minimum
    # A plan that did not land is the first cause of a failure, and bad input stays bad.
    failed = ~given.ok & (~found.ok | (given.status == Status.INVALID_INPUT))
    energy, miss, condition = jnp.where(failed, jnp.inf, found.energy), found.miss, found.condition
    status, iterations = jnp.where(failed, given.status, found.status), found.iterations
    minimum = dataclasses.replace(minimum, ok=status == Status.OK)

    kept, entry = None, found._entry
    if problem.bounds is None:
        # A plan that was already the least may differ from the new one by rounding, which is
        # all there is to an energy of zero.
        unmoved = minimum.ok & minimum.stationary & (iterations == 1)
        no_worse = energy <= given.energy * (1 + epsilon(energy.dtype) ** 0.6)
        kept = given.ok & ~(no_worse | (unmoved & (energy <= epsilon(energy.dtype))))
        energy = jnp.minimum(energy, given.energy)
        old = given.miss, given.condition, given.status, jnp.zeros_like(iterations), given._entry
        miss, condition, status, iterations, entry = select(
            kept, old, (miss, condition, status, iterations, entry)
        )
        nodes = zeros_unless(~kept, (minimum.inputs, minimum.states))
        flags = minimum.ok | kept, minimum.stationary & ~kept
        minimum = Minimum(minimum.mesh, minimum.edges, *nodes, *flags)

    path = RefinedPath(*problem, minimum)
    if kept is not None:
        path = KeptPath(*problem[:3], path, given._path, kept)
    energy = least_energy(energy, problem, minimum)
    return Plan(
        energy, miss, given.tol, iterations, status, found._step_sizes, condition, path, entry
    )
