"""The cause of a failure whose numbers are known: which entry missed, and why."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxctrl._plans.status import Entry, Status, explain, precision
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.limits import Constraints
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.nonlinear import NonlinearSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_double, is_traced
from jaxctrl._tracing.compilation import compiled

# The failures that badly chosen units can bring about.
_OF_UNITS = {
    Status.UNREACHABLE,
    Status.ILL_CONDITIONED,
    Status.UNRESOLVED,
    Status.NOT_CONVERGED,
    Status.SENSITIVE,
    Status.EXCEPTIONAL_START,
    Status.EXCEPTIONAL_TARGET,
}
# Beyond this many states, the eigenvalues would keep the user waiting for an error.
_MOST_STATES = 1000


class Failed(NamedTuple):
    """A problem as the user posed it, and how it ended."""

    system: System
    task: Task
    T: Float[Array, ""]
    tol: Float[Array, ""]
    is_scaled: bool
    miss: Float[Array, ""]
    entry: Entry
    constraints: Constraints | None = None
    violation: Float[Array, ""] | None = None
    # The place among the constraints' names of the one that is broken most.
    broken: Int[Array, ""] | None = None


# The first-order states and the inputs of the motion that was found, at some times.
Motion = Callable[[np.ndarray], tuple[Any, Any]]


def diagnose(status: Status, failed: Failed, motion: Motion | None = None) -> str:
    """`explain`, sharpened by the numbers of one problem."""
    # Under `grad` the values are known, but wrapped.
    failed, dtype = lax.stop_gradient(failed), failed.system._dtype
    cause = explain(status, dtype)
    if is_traced(failed) or status == Status.INVALID_INPUT:
        return cause
    if conflict := _conflict(failed):
        return conflict
    if status not in _OF_UNITS:
        return _broken_constraint(failed) + cause
    matrices = _state_matrices(failed.system, float(failed.T), motion)
    spread = 1 if failed.is_scaled else _spread(matrices, failed.task)
    units = f"the states differ in size by a factor of about {spread:.0e}"
    cure = "pass the typical size of each as scale="
    is_uneven = spread > epsilon(dtype) ** -0.3
    if status == Status.ILL_CONDITIONED and (growth := _too_much_growth(matrices, failed)):
        cause = growth
    elif status == Status.ILL_CONDITIONED and is_uneven:
        cause = f"{units}, which puts landing beyond {precision(dtype)} precision; {cure}"
    elif is_uneven:
        cause += f"; as {units}, also {cure}, in case rounding hides the small ones"
    rows, width = failed.task.target.shape
    missed = missed_entry(width if rows > 1 else None, failed.miss, failed.entry, failed.tol)
    return missed + _broken_constraint(failed) + cause


def missed_entry(width: int | None, miss: Any, entry: Entry, tol: Any) -> str:
    """Words that name the entry that is missed most, if one is. x1 may have rows of a `width`."""
    if not (np.isfinite(miss) and entry.miss > tol):
        return ""
    return entry_text(width, entry, tol) + ", and "


def entry_text(width: int | None, entry: Entry, tol: Any) -> str:
    index = int(entry.place)
    name = f"x1[{index}]" if width is None else f"x1[{index // width}, {index % width}]"
    return f"{name} is missed by {float(entry.miss) / float(tol):.2g} times what its size allows"


def violation_text(name: str, violation: Any) -> str:
    if not np.isfinite(violation):
        return f"{name} is not finite on the way"
    return f"{name} is broken by {float(violation):.2g} of its size"


def _broken_constraint(failed: Failed) -> str:
    """Words that name the constraint that is broken most, if one is."""
    constraints, violation = failed.constraints, failed.violation
    if constraints is None or violation is None or not failed.tol < violation < np.inf:
        return ""
    names = constraints.names()
    is_known = failed.broken is not None or len(names) == 1
    name = names[int(failed.broken or 0)] if is_known else "a constraint"
    return violation_text(name, violation) + ", and "


def _conflict(failed: Failed) -> str | None:
    """Words for a prescribed state that itself breaks a constraint, which no input can mend."""
    constraints, task = failed.constraints, failed.task
    if constraints is None or constraints.rows == len(constraints.bounded_inputs):
        return None
    names, (low, high) = constraints.names(), map(np.asarray, constraints.limits())
    points: list[tuple[str, Any, Array]] = [("x0", 0, task.start[0])]
    aims = [("x1", failed.T, task)]
    for name, waypoint in zip(names[constraints.rows :], constraints.waypoints, strict=True):
        aims.append((name, waypoint.t, waypoint.task))
    points += [
        (name, t, aim.target[0]) for name, t, aim in aims if aim.output is None and not aim.is_free
    ]
    # A row that reads the input is then NaN, and so is not broken.
    u = jax.device_put(np.full(failed.system._inputs, np.nan, constraints.dtype))
    for name, t, x in points:
        values = np.asarray(constraints.values(t, x, u))
        with np.errstate(invalid="ignore"):
            excess = np.maximum(low - values, values - high)
            is_broken = excess > float(failed.tol) * np.maximum(
                abs(values), abs(np.asarray(x)).max()
            )
        if is_broken.any():
            return (
                f"the problem is infeasible, as {name} itself breaks {names[is_broken.argmax()]}; "
                "move it, or loosen that constraint"
            )
    return None


def _state_matrices(system: System, T: float, motion: Motion | None) -> np.ndarray:
    """A, or A(t) or ∂f/∂x at some times. There are none if they are of no use."""
    times = np.linspace(0.03, 0.97, 16, dtype=np.finfo(system._dtype).dtype) * T
    times = np.floor(times) if system.discrete else times
    if isinstance(system, BilinearSystem):
        A = np.asarray(system.A)[None]
    elif isinstance(system, NonlinearSystem):
        if motion is None or not 0 < T < np.inf:
            return np.zeros((0, 1, 1))
        A = np.asarray(_slopes(system, times, *motion(times)))
    elif isinstance(linear := system._linear_part, TimeInvariantSystem):
        A = np.asarray(linear.first_order().A)[None]
    else:
        A = np.asarray(jax.vmap(linear._coefficients)(jax.device_put(times))[0])
    is_usable = np.isfinite(A).all() and A.shape[-1] <= _MOST_STATES
    return A.astype(np.result_type(A.dtype, float))[: len(A) * is_usable]


@compiled()
def _slopes(system: System, t: Any, z: Array, u: Array) -> Float[Array, "k N N"]:
    return jax.vmap(system._jacobians)(t, z, u)[0]


def _spread(matrices: np.ndarray, task: Task) -> float:
    """The ratio of the largest unit to the smallest, as the ends or the balancing of A show it."""
    from scipy.linalg import matrix_balance

    start, target = (abs(np.asarray(rows, complex)).ravel() for rows in (task.start, task.target))
    ends = [start, target]
    if task.output is None:
        ends = [np.maximum(start, np.pad(target, (0, len(start) - len(target))))]
    with np.errstate(invalid="ignore"):
        units = [matrix_balance(A, permute=False, separate=True)[1][0] for A in matrices[:1]]
    sizes = (each[each > 0] for each in (*ends, *units))
    return max((float(each.max() / each.min()) for each in sizes if each.size), default=1)


def _too_much_growth(matrices: np.ndarray, failed: Failed) -> str | None:
    """The cause and its cure, if an unstable mode magnifies one rounding to near `tol`."""
    system, T = failed.system, float(failed.T)
    if not (len(matrices) and np.isfinite(T)):
        return None
    eigenvalues = np.linalg.eigvals(matrices)
    rates = np.log(abs(eigenvalues) + 1e-300) if system.discrete else eigenvalues.real
    decades = float(rates.max(axis=1).mean()) * T / math.log(10)
    bearable = math.log10(max(float(failed.tol) / epsilon(system._dtype) / 100, 30))
    if decades <= bearable:
        return None
    shorter = 0.8 * T * bearable / decades
    horizon = f"{max(int(shorter), 1)} step(s)" if system.discrete else f"about {shorter:.2g}"
    return (
        f"the open loop is too sensitive for {precision(system._dtype)} precision, as an unstable "
        f"mode grows by a factor of 1e{decades:.0f} over the horizon; take a shorter horizon, of "
        f"{horizon}" + ("" if is_double(system._dtype) else ", or use double precision")
    )
