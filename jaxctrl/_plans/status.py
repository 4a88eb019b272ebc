"""The ways in which steering can end, and how a failure reaches the user."""

import enum
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._tracing.arrays import is_double
from jaxctrl._tracing.loops import guarded

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """How steering ended. A plan's `status` is an integer array that compares with these.

    Attributes:
        OK: The plan lands within its tolerance.
        UNREACHABLE: Part of the target lies where the inputs have no effect above rounding.
        ILL_CONDITIONED: Rounding keeps the input from landing, as after an unstable mode's growth.
        OVERFLOW: The response or the energy is too large for the floating-point type.
        HORIZON_TOO_LONG: The horizon is too long for the system's fastest time scale, or is
            infinite for a system that is not stable.
        INVALID_INPUT: A trace hid what would have raised `ValueError`.
        UNRESOLVED: The mesh is too coarse for the motion.
        NOT_CONVERGED: An iteration did not settle.
        NOT_FINITE: f, A(t), B(t), a cost or a constraint gave NaN or infinity.
        INFEASIBLE: No input was found that lands and keeps the constraints.
        EXCEPTIONAL_START: x0 lacks one of a bilinear system's modes, or nearly.
        EXCEPTIONAL_TARGET: x1 does.
        NOT_CYCLIC: An eigenvalue of a bilinear system has more than one Jordan block.
        LARGE_JORDAN_BLOCK: One has a Jordan block of size three or more.
        COMPLEX_EIGENVALUES: One is complex, which Tie's method does not cover.
        GAIN_TOO_SMALL: With the given K, the controls of a bilinear system are not all real.
        TOO_FEW_STEPS: No sequence of as many `steps` as `refine` was given was found to land.
        SENSITIVE: A bilinear system can reach the target, but rounding in its steps misses it.
        UNBOUNDED: The cost has no minimum: it falls for ever as the input or a free T runs off.

    Example:
        >>> import jaxctrl as jc
        >>> system = jc.LinearSystem([[-1, 0], [0, -1]], [1, 0])
        >>> jc.Status(int(jc.steer(system, [0, 0], [0, 1], 1, throw=False).status)).name
        'UNREACHABLE'
    """

    OK = 0
    UNREACHABLE = 1
    ILL_CONDITIONED = 2
    OVERFLOW = 3
    HORIZON_TOO_LONG = 4
    INVALID_INPUT = 5
    UNRESOLVED = 6
    NOT_CONVERGED = 7
    NOT_FINITE = 8
    INFEASIBLE = 9
    EXCEPTIONAL_START = 10
    EXCEPTIONAL_TARGET = 11
    NOT_CYCLIC = 12
    LARGE_JORDAN_BLOCK = 13
    COMPLEX_EIGENVALUES = 14
    GAIN_TOO_SMALL = 15
    TOO_FEW_STEPS = 16
    SENSITIVE = 17
    UNBOUNDED = 18


class Entry(NamedTuple):
    """The entry of the flattened target that is missed most, and by what share of its own size."""

    place: Int[Array, "..."]
    miss: Float[Array, "..."]


class SteeringError(RuntimeError):
    """No input was found that lands on the target.

    Attributes:
        status: The `Status` that names the cause.
        plan: The plan that missed, or None if no plan was asked for.

    Example:
        >>> import jaxctrl as jc
        >>> try:
        ...     jc.steer(jc.LinearSystem([[-1, 0], [0, -1]], [1, 0]), [0, 0], [3, 4], 1)
        ... except jc.SteeringError as error:
        ...     print(error.status.name, f"{error.plan.miss:.1f}")
        UNREACHABLE 0.8
    """

    def __init__(self, message: str, status: Status | None = None, plan: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.plan = plan


_CURES = "more inputs, a longer horizon or an output target may help"
_EXCEPTIONAL = (
    "in the exceptional set, or too near it: the states x for which x, Ax, A^2 x, ... do not span "
    "the space; move {} a little"
)
_EXPLANATIONS = {
    Status.UNREACHABLE: "the target is unreachable, or beyond {precision} precision; " + _CURES,
    Status.ILL_CONDITIONED: (
        "landing on the target is beyond {precision} precision; "
        + _CURES
        + " (a shorter horizon if the system is unstable, and scale= if its states differ in size)"
    ),
    Status.OVERFLOW: (
        "the response overflows {precision} precision; shorten the horizon or rescale the states"
    ),
    Status.HORIZON_TOO_LONG: (
        "the horizon is too long for {precision} precision to follow the fastest mode; "
        "shorten it or remove that mode"
    ),
    Status.INVALID_INPUT: (
        "an entry is not finite, the horizon, tolerance or cost is not valid, or the leading "
        "coefficient is singular; make the same call outside jit and vmap to learn which"
    ),
    Status.UNRESOLVED: (
        "the mesh is too coarse for the motion; name the times at which the system switches in "
        "its jumps=, pass a larger resolution= (jit and vmap fix it), or shorten the horizon"
    ),
    Status.NOT_CONVERGED: (
        "the iteration did not converge, though the target may still be reachable; a guess=, more "
        "starts=, a nearer target or another horizon may help"
    ),
    Status.NOT_FINITE: (
        "f, A(t), B(t), the cost or a constraint gave NaN or infinity on the way; check that it is "
        "defined wherever the state may go, or keep the motion there with bounds and a guess="
    ),
    Status.INFEASIBLE: (
        "the constraints appear infeasible, as no input was found that keeps them and lands; widen "
        "them or lengthen the horizon, or for a nonlinear problem try a guess= or more starts="
    ),
    Status.UNBOUNDED: (
        "the cost is unbounded below or has no minimum, as it kept falling while the motion or a "
        "free horizon ran off; bound the inputs or the horizon, or put a price on them"
    ),
    Status.EXCEPTIONAL_START: "the start is " + _EXCEPTIONAL.format("x0"),
    Status.EXCEPTIONAL_TARGET: "the target is " + _EXCEPTIONAL.format("x1"),
    Status.NOT_CYCLIC: (
        "A is not cyclic to within rounding, so the system is not nearly controllable; no input "
        "tells apart two Jordan blocks with one eigenvalue"
    ),
    Status.LARGE_JORDAN_BLOCK: (
        "A has a Jordan block of size three or more to within rounding, so the system is not "
        "nearly controllable; no block may be larger than two"
    ),
    Status.COMPLEX_EIGENVALUES: "A has complex eigenvalues, and Tie's method needs them all real",
    Status.GAIN_TOO_SMALL: (
        "the gain K is too small for all the roots to be real; raise it, or leave it out"
    ),
    Status.TOO_FEW_STEPS: "no sequence of so few steps was found to land; allow more steps",
    Status.SENSITIVE: (
        "the controls are too sensitive to land in {precision} precision, as the eigenvalues are "
        "too many, too close or too far apart; leave q and K out, or loosen tol"
    ),
}


def first_failure(failures: dict[Status, Bool[Array, ""]]) -> Int[Array, ""]:
    """The first status whose condition holds, or OK."""
    status = jnp.int32(Status.OK)
    for cause, holds in reversed(failures.items()):
        status = jnp.where(holds, np.int32(cause), status)
    return status


def precision(dtype: np.dtype) -> str:
    return "double" if is_double(dtype) else "single"


def explain(status: Status, dtype: np.dtype) -> str:
    """The cause of a failure and what may help."""
    text = _EXPLANATIONS[status].format(precision=precision(dtype))
    if is_double(dtype) or "{precision}" not in _EXPLANATIONS[status]:
        return text
    return text + ", or use double precision"


def failure(
    status: Status,
    miss: Array,
    tol: Array,
    dtype: np.dtype,
    plan: Any = None,
    cause: str | None = None,
) -> SteeringError:
    # Under `grad` the values are known, but wrapped.
    miss, tol = lax.stop_gradient((miss, tol))
    distance = f" (the miss is {miss:.2g} and the tolerance {tol:.2g})" if np.isfinite(miss) else ""
    cause = cause or explain(status, dtype)
    return SteeringError(f"Could not steer{distance}: {cause}.", status, plan)


def fail_at_run_time(result: Tree, status: Int[Array, ""], dtype: np.dtype) -> Tree:
    """Under a trace, make any use of `result` raise unless the status is OK."""
    messages = [
        f"Could not steer: {explain(each, dtype)}. Pass throw=False to get the miss and a status."
        for each in Status
        if each != Status.OK
    ]
    return guarded(result, status, messages)
