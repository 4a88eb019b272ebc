"""`minimum_energy`."""

from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._collocation.meshes import read_resolution
from jaxctrl._linear.energy import linear_energy
from jaxctrl._linear.problem import read_problem
from jaxctrl._linear.schedule import explain_uncovered
from jaxctrl._plans.causes import Failed, diagnose
from jaxctrl._plans.status import Entry, Status, fail_at_run_time, failure
from jaxctrl._steering.request import steer
from jaxctrl._systems.base import System
from jaxctrl._systems.convert import as_system
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.options import read_tolerance
from jaxctrl._systems.specification import FreeTime
from jaxctrl._systems.states import read_task
from jaxctrl._systems.times import read_horizon
from jaxctrl._systems.units import in_units, read_scale
from jaxctrl._tracing.arrays import is_traced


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
            "minimum_energy needs a linear system; for any other take the energy of "
            "refine(steer(...)), which is locally least."
        )
    if x1 is None or callable(output) or isinstance(T, FreeTime):
        raise ValueError(
            "minimum_energy needs a target x1, a matrix as its output and a fixed T; only steer "
            "takes a free end, a function or a free time."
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
