"""`steer`, `minimum_energy` and `refine`: read the request, and pick the method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._bilinear.result import BilinearPlan
from jaxctrl._bilinear.solve import bilinear_plan, refined_bilinear_plan
from jaxctrl._collocation.meshes import read_resolution
from jaxctrl._linear.energy import linear_energy
from jaxctrl._linear.problem import LinearPath, read_problem
from jaxctrl._linear.schedule import explain_uncovered
from jaxctrl._linear.steering import linear_plan
from jaxctrl._optimal_control.bounds import read_bounds
from jaxctrl._optimal_control.discrete import bounded_steps, count_steps
from jaxctrl._optimal_control.model import Problem
from jaxctrl._optimal_control.refinement import refine_on_a_mesh
from jaxctrl._optimal_control.steps import read_optimizer
from jaxctrl._plans.causes import Failed, diagnose
from jaxctrl._plans.plan import Plan, require_landing, require_one_plan
from jaxctrl._plans.scaled import ScaledPath
from jaxctrl._plans.status import Entry, Status, SteeringError, fail_at_run_time, failure
from jaxctrl._semilinear.meshed import meshed_plan
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.cost import QuadraticCost, dense_weights, read_cost
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.states import Task, read_task
from jaxctrl._systems.times import read_horizon
from jaxctrl._systems.units import in_units, read_scale, weights_in_units
from jaxctrl._systems.weights import Weights
from jaxctrl._tracing.arrays import is_traced


def steer(
    system: System,
    x0: Any,
    x1: Any,
    T: Any = None,
    *,
    output: Any = None,
    cost: QuadraticCost | None = None,
    scale: Any = None,
    tol: Any = None,
    resolution: int | None = None,
    q: int | None = None,
    K: float | None = None,
    throw: bool = True,
) -> Plan:
    """Find the input of least energy ∫₀ᵀ‖u‖²dt that takes a system from x0 to x1.

    The system may be unstable, or uncontrollable if the target can be reached. The miss is about
    eps·√cond(W) for the Gramian W, and is measured after solving. A plan that says `ok` lands: the
    miss is at most `tol`, and each entry of the target is met within `tol` of the largest size that
    it has on the way, or within the rounding of the whole state. The cost is O(n³ log(‖A‖T)).

    Time-varying and semilinear systems are solved on a mesh, and `miss` includes its error. A
    semilinear plan is the fixed point of Sharma and George's iteration wherever that is found. It
    lands, but need not have the least energy: `refine` finds that.

    A bilinear system is steered by Tie's Algorithm 1, outside `jit` and `vmap`. Its `miss` covers
    the rounding of any plain loop over the controls, and `plan.root_locus` has q, K and μ. Again
    it is `refine` that lowers the energy.

    Args:
        system: Any system.
        x0: The first state. Above order one it is the position, or rows (position, velocity, …).
            Rows left out are zero.
        x1: The target, in the same form. Rows left out are free.
        T: The horizon, or the number of steps in discrete time. Leave it out for a bilinear system.
        output: A matrix C, to require only Cx(T) = x1. True takes the system's own C.
        cost: A `QuadraticCost` to minimise in place of the energy, for a time-invariant linear
            system.
        scale: The typical size of each state, as one number or in the form of x0. Rows left out
            repeat the last one. The problem is solved and judged with the states divided by it,
            and an output Cx by the length of its row of C·diag(scale).
        tol: The largest miss, relative to max(‖x0‖, ‖x1‖), that counts as landing. The default
            is 1e-6 in double precision and 1e-3 in single.
        resolution: For a system solved on a mesh, a number of equal panels. By default the mesh
            adapts, except under `jit` or `vmap`, where it is guessed. Other systems ignore it.
        q: For a bilinear system, how many times its group of controls is applied.
        K: For a bilinear system, the gain on the root locus that gives those controls. By default
            q and K give the least energy times length among plans that land with ease.
        throw: Whether to raise when the plan does not land, or only to set its `status`.

    Returns:
        A `Plan`.

    Raises:
        ValueError: For a wrong shape, an entry that is not finite, or T ≤ 0.
        SteeringError: If the plan does not land and `throw` is set. Under `jit` or `vmap` this
            is a run-time error of JAX instead.
        MemoryError: If the problem cannot fit in the free memory.

    Example:
        >>> import jaxctrl as jc
        >>> cart = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])
        >>> print(jc.steer(cart, [0, 0], [1, 0], 1))
        Plan: ok
          system     LinearSystem: 2 state(s), 1 input(s), continuous time, float64
          horizon    1
          energy     12
          miss       ... (tolerance 1.0e-06)
          condition  1.9e+01
    """
    system, task = read_task(as_system(system), x0, x1, output)
    system, task, weights = _with_cost(system, task, cost)
    if not (isinstance(system, BilinearSystem) or (q is None and K is None)):
        raise _misplaced("K" if q is None else "q", "bilinear", system)
    options = _Options(weights, read_resolution(resolution), q, K, throw)
    tol, scale = read_tolerance(tol, system._dtype), read_scale(system, scale)
    if scale is None:
        plan = _plan(system, task, T, tol, options)
    else:
        options = options._replace(weights=weights and weights_in_units(weights, scale))
        scaled = in_units(system, task, scale)
        plan = _from_units(system, task, scale, lambda: _plan(*scaled, T, tol, options))
    return require_landing(plan) if throw else plan


def minimum_energy(
    system: System,
    x0: Any,
    x1: Any,
    T: Any = None,
    *,
    output: Any = None,
    scale: Any = None,
    resolution: int | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The least energy ∫₀ᵀ‖u‖²dt, or Σ‖u‖², that takes a linear system from x0 to x1.

    This is `steer(...).energy` without the plan, and much quicker when the problem is well
    conditioned. Under `vmap` over the states alone, the system is factored once. A time-invariant
    system that is too unstable for any input to land in open loop still has its energy, if it is
    controllable.

    Args:
        system: A linear system of any order, continuous or discrete.
        x0: The first state, as for `steer`.
        x1: The target, as for `steer`.
        T: The horizon. It may be `inf` for a stable, time-invariant system.
        output: A matrix C, to require only Cx(T) = x1. True takes the system's own C.
        scale: The typical size of each state, as for `steer`.
        resolution: For a time-varying system, as for `steer`.
        throw: Whether to raise when the target cannot be reached, or to return `inf`.

    Returns:
        The energy. Where it is `inf`, its derivatives are zero.

    Raises:
        ValueError: For bad input, as in `steer`.
        SteeringError: If the target cannot be reached and `throw` is set.
        MemoryError: If the problem cannot fit in the free memory.

    Example:
        >>> import jax, jaxctrl as jc
        >>> cart = jc.LinearSystem([[0, 1], [0, 0]], [0, 1])
        >>> energy = lambda T: jc.minimum_energy(cart, [0, 0], [1, 0], T)
        >>> print(f"{energy(1.0):.9f} {jax.grad(energy)(1.0):.9f}")
        12.000000000 -36.000000000
    """
    system = as_system(system)
    if not system._is_linear:
        raise ValueError(
            "minimum_energy needs a linear system; for a semilinear or bilinear one take the "
            "energy of refine(steer(...)), which is locally least."
        )
    if not isinstance(system, TimeInvariantSystem):
        options = {"output": output, "scale": scale, "resolution": resolution, "throw": throw}
        return steer(system, x0, x1, T, **options).energy
    read_resolution(resolution)
    system, task = read_task(system, x0, x1, output)
    T, tol = read_horizon(system, T, infinite=True), read_tolerance(None, system._dtype)
    scale = read_scale(system, scale)
    solved: Any = (system, task) if scale is None else in_units(system, task, scale)
    energy, miss, status, *entry = linear_energy(*read_problem(solved[0], solved[1], T, tol))
    if is_traced(status := lax.stop_gradient(status)):
        return fail_at_run_time(energy, status, system._dtype) if throw else energy
    status = Status(int(status))
    if status == Status.HORIZON_TOO_LONG and not is_traced((system, T)) and np.isinf(T):
        raise ValueError(explain_uncovered(system, np.inf))
    if throw and status != Status.OK:
        failed = Failed(system, task, T, tol, scale is not None, miss, Entry(*entry))
        raise failure(status, miss, tol, system._dtype, None, diagnose(status, failed))
    return energy


class _Options(NamedTuple):
    """The arguments of `steer` that only some methods read."""

    weights: Weights | None
    resolution: int | None
    q: int | None
    K: float | None
    throw: bool


def _with_cost(system: System, task: Task, cost: Any) -> tuple[System, Task, Weights | None]:
    """The weights of a cost, and the problem in a type that holds them."""
    if cost is None:
        return system, task, None
    if not isinstance(system, TimeInvariantSystem):
        raise _misplaced("cost", "time-invariant linear", system)
    if (dtype := read_cost(cost, system)) != system._dtype:
        system, task = system._astype(dtype), jax.tree.map(lambda x: x.astype(dtype), task)
    return system, task, dense_weights(cost, system, task)


def _misplaced(name: str, kind: str, system: System) -> ValueError:
    return ValueError(
        f"{name} is for a {kind} system; leave {name} out for a {type(system).__name__}."
    )


def _from_units(system: System, task: Task, scale: Array, solve: Callable[[], Plan]) -> Plan:
    """A plan that is found in the units of `scale`, as one for the user's own problem."""

    def restored(plan: Plan) -> Plan:
        path = ScaledPath(system, task, plan._path.T, scale, plan._path)
        return dataclasses.replace(plan, _path=path)

    try:
        return restored(solve())
    except SteeringError as error:
        error.plan = restored(error.plan)
        raise


@functools.singledispatch
def _plan(system: System, task: Task, T: Any, tol: Array, options: _Options) -> Plan:
    """A mesh serves every kind of system that has no method of its own."""
    return meshed_plan(system, task, T, tol, options.resolution)


@_plan.register(TimeInvariantSystem)
def _(system: TimeInvariantSystem, task: Task, T: Any, tol: Array, options: _Options) -> Plan:
    return linear_plan(*read_problem(system, task, read_horizon(system, T), tol, options.weights))


@_plan.register(BilinearSystem)
def _(system: BilinearSystem, task: Task, T: Any, tol: Array, options: _Options) -> Plan:
    return bilinear_plan(system, task, T, tol, options.q, options.K, options.throw)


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
        plan: A plan from `steer` or `refine`. Its task, scale and tolerance are kept, and not its
            bounds or cost.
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
    scale, path = plan._path.units()
    options = bounds, steps, optimizer, resolution, throw
    if scale is None:
        plan = _refined(plan, *options)
    else:
        scaled = dataclasses.replace(plan, _path=path)
        plan = _from_units(plan.system, plan._task, scale, lambda: _refined(scaled, *options))
    return require_landing(plan) if throw else plan


def _refined(
    plan: Plan, bounds: Any, steps: int | None, optimizer: Any, resolution: int | None, throw: bool
) -> Plan:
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
        if not isinstance(path, LinearPath) or path.has_cost():
            plan = linear_plan(*read_problem(system, path.task, path.T, plan.tol))
    elif system.discrete:
        plan = bounded_steps(lax.stop_gradient(plan), problem, count_steps(problem, resolution))
    # A complex plan is linear and has no bounds, so it has the least energy already.
    elif not jnp.iscomplexobj(path.task.start):
        plan = refine_on_a_mesh(plan, problem, optimizer, resolution)
    return plan
