"""The cause of a failure whose numbers are known: which entry missed, and why."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._plans.status import Entry, Status, explain, precision
from jaxctrl._systems.base import System
from jaxctrl._systems.bilinear import BilinearSystem
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon, is_double, is_traced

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


def diagnose(status: Status, failed: Failed) -> str:
    """`explain`, sharpened by the numbers of one problem."""
    # Under `grad` the values are known, but wrapped.
    failed, dtype = lax.stop_gradient(failed), failed.system._dtype
    cause = explain(status, dtype)
    if is_traced(failed) or status not in _OF_UNITS:
        return cause
    matrices = _state_matrices(failed.system, float(failed.T))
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
    return missed_entry(width if rows > 1 else None, failed.miss, failed.entry, failed.tol) + cause


def missed_entry(width: int | None, miss: Any, entry: Entry, tol: Any) -> str:
    """Words that name the entry that is missed most, if one is. x1 may have rows of a `width`."""
    if not (np.isfinite(miss) and entry.miss > tol):
        return ""
    return entry_text(width, entry, tol) + ", and "


def entry_text(width: int | None, entry: Entry, tol: Any) -> str:
    index = int(entry.place)
    name = f"x1[{index}]" if width is None else f"x1[{index // width}, {index % width}]"
    return f"{name} is missed by {float(entry.miss) / float(tol):.2g} times what its size allows"


def _state_matrices(system: System, T: float) -> np.ndarray:
    """A, or A(t) at some times. There are none if they are of no use."""
    if isinstance(system, BilinearSystem):
        A = np.asarray(system.A)[None]
    elif isinstance(linear := system._linear_part, TimeInvariantSystem):
        A = np.asarray(linear.first_order().A)[None]
    else:
        times = np.linspace(0.03, 0.97, 16, dtype=np.finfo(system._dtype).dtype) * T
        A = np.asarray(jax.vmap(linear._coefficients)(jax.device_put(times))[0])
    is_usable = np.isfinite(A).all() and A.shape[-1] <= _MOST_STATES
    return A.astype(np.result_type(A.dtype, float))[: len(A) * is_usable]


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
