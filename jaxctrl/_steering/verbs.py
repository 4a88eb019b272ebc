"""`steer` and `minimum_energy`: read the problem, solve it, and report a failure."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxctrl._linalg.arrays import is_traced
from jaxctrl._response.meshes import read_resolution
from jaxctrl._response.schedule import explain_uncovered
from jaxctrl._steering.bilinear.solve import bilinear_plan
from jaxctrl._steering.energy import linear_energy
from jaxctrl._steering.linear import linear_plan
from jaxctrl._steering.meshed import meshed_plan
from jaxctrl._steering.plan import Plan, require_landing
from jaxctrl._steering.quadratic.cost import QuadraticCost
from jaxctrl._steering.quadratic.solve import quadratic_plan
from jaxctrl._steering.status import Status, fail_at_run_time, failure
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.states import Task, read_task
from jaxctrl._systems.time_invariant import TimeInvariantSystem
from jaxctrl._systems.times import read_horizon


def steer(
    system: System,
    x0: Any,
    x1: Any,
    T: Any = None,
    *,
    output: Any = None,
    cost: QuadraticCost | None = None,
    tol: Any = None,
    resolution: int | None = None,
    q: int | None = None,
    K: float | None = None,
    throw: bool = True,
) -> Plan:
    """Find the input of least energy ∫₀ᵀ‖u‖²dt that takes a system from x0 to x1.

    The system may be unstable, or uncontrollable if the target can be reached. The Gramian W is
    formed only if it is well conditioned, so the miss is about eps·√cond(W). It is measured after
    solving, and a plan that says `ok` lands. The cost is O(n³ log(‖A‖T)).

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
    options = _Options(cost, read_resolution(resolution), q, K, throw)
    plan = _plan(system, task, T, read_tolerance(tol, system._dtype), options)
    return require_landing(plan) if throw else plan


def minimum_energy(
    system: System,
    x0: Any,
    x1: Any,
    T: Any = None,
    *,
    output: Any = None,
    resolution: int | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The least energy ∫₀ᵀ‖u‖²dt, or Σ‖u‖², that takes a linear system from x0 to x1.

    This is `steer(...).energy` without the plan, and much quicker when the problem is well
    conditioned. Under `vmap` over the states alone, the system is factored once.

    Args:
        system: A linear system of any order, continuous or discrete.
        x0: The first state, as for `steer`.
        x1: The target, as for `steer`.
        T: The horizon. It may be `inf` for a stable, time-invariant system.
        output: A matrix C, to require only Cx(T) = x1. True takes the system's own C.
        resolution: For a time-varying system, as for `steer`.
        throw: Whether to raise when no input lands on the target, or to return `inf`.

    Returns:
        The energy. Where it is `inf`, its derivatives are zero.

    Raises:
        ValueError: For bad input, as in `steer`.
        SteeringError: If no input lands and `throw` is set.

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
        return steer(system, x0, x1, T, output=output, resolution=resolution, throw=throw).energy
    read_resolution(resolution)
    system, task = read_task(system, x0, x1, output)
    T, tol = read_horizon(system, T, infinite=True), read_tolerance(None, system._dtype)
    energy, miss, status = linear_energy(system, task, T, tol)
    if is_traced(status):
        return fail_at_run_time(energy, status, system._dtype) if throw else energy
    status = Status(int(status))
    if status == Status.HORIZON_TOO_LONG and not is_traced((system, T)) and np.isinf(T):
        raise ValueError(explain_uncovered(system, np.inf))
    if throw and status != Status.OK:
        raise failure(status, miss, tol, system._dtype)
    return energy


class _Options(NamedTuple):
    """The arguments of `steer` that only some methods read."""

    cost: QuadraticCost | None
    resolution: int | None
    q: int | None
    K: float | None
    throw: bool

    def refuse(self, system: System, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                kind = "time-invariant linear" if name == "cost" else "bilinear"
                raise ValueError(
                    f"{name} is for a {kind} system; leave {name} out for a "
                    f"{type(system).__name__}."
                )


@functools.singledispatch
def _plan(system: System, task: Task, T: Any, tol: Array, options: _Options) -> Plan:
    """A mesh serves every kind of system that has no method of its own."""
    options.refuse(system, "cost", "q", "K")
    return meshed_plan(system, task, T, tol, options.resolution)


@_plan.register(TimeInvariantSystem)
def _(system: TimeInvariantSystem, task: Task, T: Any, tol: Array, options: _Options) -> Plan:
    options.refuse(system, "q", "K")
    if options.cost is None:
        return linear_plan(system, task, read_horizon(system, T), tol)
    return quadratic_plan(system, task, T, tol, options.cost)


@_plan.register(BilinearSystem)
def _(system: BilinearSystem, task: Task, T: Any, tol: Array, options: _Options) -> Plan:
    options.refuse(system, "cost")
    return bilinear_plan(system, task, T, tol, options.q, options.K, options.throw)
