"""`refine`: read the request, search on a mesh, and keep the better plan."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxctrl._linalg.arrays import epsilon, is_traced
from jaxctrl._linalg.tracing import compiled, select, zeros_unless
from jaxctrl._response.meshes import on_a_mesh, read_resolution
from jaxctrl._steering.bilinear.result import BilinearPlan
from jaxctrl._steering.bilinear.solve import refined_bilinear_plan
from jaxctrl._steering.descent import LinearPath
from jaxctrl._steering.linear import linear_plan
from jaxctrl._steering.nodal import MeshedPath
from jaxctrl._steering.plan import Path, Plan, require_landing, require_one_plan
from jaxctrl._steering.refinement import progress
from jaxctrl._steering.refinement.bounds import read_bounds
from jaxctrl._steering.refinement.discrete import bounded_steps, count_steps
from jaxctrl._steering.refinement.model import Problem
from jaxctrl._steering.refinement.path import KeptPath, Minimum, RefinedPath, least_energy
from jaxctrl._steering.refinement.restart import grow_from_rest
from jaxctrl._steering.refinement.search import sample_start, search
from jaxctrl._steering.refinement.steps import read_optimizer
from jaxctrl._steering.status import Status
from jaxctrl._systems.time_invariant import TimeInvariantSystem


def refine(
    plan: Plan,
    *,
    bounds: Any = None,
    steps: int | None = None,
    optimizer: Any = None,
    resolution: int | None = None,
    throw: bool = True,
) -> Plan:
    """Lower a plan's energy ∫₀ᵀ‖u‖²dt to a local minimum, within bounds on its inputs.

    An Optax optimiser follows the gradient of the energy among the inputs that land, and
    Gauss-Newton steps hold it there. The minimum is global for a linear system. In double precision
    the energy is good to about nine digits. The miss is measured on a finer mesh, and the bounds
    hold exactly at all times. Each trial costs O(n³) for each panel of the mesh.

    Without bounds the result is never worse than the given plan: if the search does not improve
    on a plan that is `ok`, that plan's input comes back.

    For a bilinear plan, Newton's method runs from some hundreds of seeded starts, on the host and
    so outside `jit` and `vmap`. The same call gives the same plan. With other `steps` than the
    given plan has, the result may cost more than it.

    Args:
        plan: A plan from `steer` or `refine`. Its task and tolerance are kept, and not its bounds
            or cost.
        bounds: A pair (low, high). Each is a number or one for each input, and None or an infinity
            leaves that side open.
        steps: The length of a bilinear plan. By default it is kept.
        optimizer: An Optax optimiser. The default takes L-BFGS steps. The unknowns that it sees
            are scaled so that the first input has length 1. For a bilinear plan it takes the first
            steps from each start, and Newton's method the rest.
        resolution: The number of equal panels. By default the plan's own mesh is used, and is
            refined as needed outside `jit` and `vmap`. In discrete time it is at least the number
            of steps, and is needed only with bounds under a trace.
        throw: Whether to raise when the result does not land, or only to set its `status`.

    Returns:
        A `Plan`. Its energy can be differentiated twice in the system, the states, T and the
        bounds, and its input and state once. These derivatives are NaN if the plan lands but the
        search stopped short of a minimum.

    Raises:
        ValueError: For bounds of the wrong shape or order, or on complex inputs.
        SteeringError: If the result does not land and `throw` is set. Its status is `INFEASIBLE`
            if the bounds are too tight. For a semilinear system that verdict is local. A
            bilinear plan that is too short has `TOO_FEW_STEPS`.

    Example:
        >>> import jaxctrl as jc
        >>> plan = jc.steer(jc.SecondOrderSystem(0, 1), 0, [1, 0], 1)
        >>> limited = jc.refine(plan, bounds=(-5, 5))
        >>> print(f"{plan.energy:.4f} {limited.energy:.4f}", limited.u([0, 1]).ravel())
        12.0000 12.0901 [ 5. -5.]
    """
    require_one_plan(plan, "refine")
    path = plan._path
    problem = Problem(path.system, path.task, path.T, read_bounds(bounds, path.system))
    if isinstance(plan, BilinearPlan):
        if resolution is not None:
            raise ValueError(
                "A bilinear plan has no mesh; leave resolution out, and set its length with steps=."
            )
        optimizer = None if optimizer is None else read_optimizer(optimizer)
        return refined_bilinear_plan(plan, steps, problem.bounds, optimizer, throw)
    if steps is not None:
        raise ValueError("steps is for a bilinear plan; for any other, steer again with a new T.")
    optimizer, resolution = read_optimizer(optimizer), read_resolution(resolution)
    system = problem.system
    if problem.bounds is None and isinstance(system, TimeInvariantSystem):
        # This is the problem that `steer` solves, and to more digits than a mesh keeps.
        if not isinstance(path, LinearPath):
            plan = linear_plan(system, path.task, path.T, plan.tol)
    elif system.discrete:
        plan = bounded_steps(lax.stop_gradient(plan), problem, count_steps(problem, resolution))
    # A complex plan is linear and has no bounds, so it has the least energy already.
    elif not jnp.iscomplexobj(path.task.start):
        plan = _refine_on_a_mesh(plan, problem, optimizer, resolution)
    return require_landing(plan) if throw else plan


def _refine_on_a_mesh(plan: Plan, problem: Problem, optimizer: Any, resolution: int | None) -> Plan:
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

    kept = None
    if problem.bounds is None:
        # A plan that was already the least may differ from the new one by rounding, which is
        # all there is to an energy of zero.
        unmoved = minimum.ok & minimum.stationary & (iterations == 1)
        no_worse = energy <= given.energy * (1 + epsilon(energy.dtype) ** 0.6)
        kept = given.ok & ~(no_worse | (unmoved & (energy <= epsilon(energy.dtype))))
        energy = jnp.minimum(energy, given.energy)
        old = given.miss, given.condition, given.status, jnp.zeros_like(iterations)
        miss, condition, status, iterations = select(
            kept, old, (miss, condition, status, iterations)
        )
        nodes = zeros_unless(~kept, (minimum.inputs, minimum.states))
        flags = minimum.ok | kept, minimum.stationary & ~kept
        minimum = Minimum(minimum.mesh, minimum.edges, *nodes, *flags)

    path = RefinedPath(*problem, minimum)
    if kept is not None:
        path = KeptPath(*problem[:3], path, given._path, kept)
    energy = least_energy(energy, problem, minimum)
    return Plan(energy, miss, given.tol, condition, iterations, status, found.step_sizes, path)
