"""Constraints as users write them."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact, Real

from jaxctrl._systems.bounds import Box
from jaxctrl._systems.functions import Function, as_pytree
from jaxctrl._systems.times import read_instant
from jaxctrl._tracing.arrays import read


class PathConstraint(eqx.Module):
    """What `path` returns."""

    g: Function


class WaypointConstraint(eqx.Module):
    """What `waypoint` returns."""

    t: Real[Array | np.ndarray, ""]
    target: Inexact[Array | np.ndarray, "..."]
    output: Inexact[Array | np.ndarray, "..."] | Function | None
    # `output=True`, which a trace would turn into an array.
    _takes_C: bool = eqx.field(static=True, repr=False)


def inputs(low: Any = None, high: Any = None) -> Box:
    """The constraint low ≤ u(t) ≤ high. It holds exactly, at all times.

    Args:
        low: One number, or one for each input. None or an infinity leaves that side open.
        high: The upper bound, in the same forms.

    Returns:
        A constraint for `steer` or `refine`. It is a pytree, whose bounds can be differentiated
        and batched.

    Raises:
        ValueError: If the bounds leave an input no value. Under a trace the plan gets the status
            `INVALID_INPUT` instead.

    Example:
        >>> import jaxctrl as jc
        >>> cart, limit = jc.SecondOrderSystem(0, 1), jc.constraints.inputs(-5, 5)
        >>> plan = jc.steer(cart, 0, [1, 0], 1, constraints=[limit])
        >>> print(f"{plan.energy:.2f} {plan.u(0)[0]:.3f}")
        12.09 5.000
    """
    return Box(low, high, "input")


def states(low: Any = None, high: Any = None) -> Box:
    """The constraint low ≤ x(t) ≤ high, at all times.

    It holds to within `tol` of the larger of the bound and the largest size of that state. Above
    order one x is the position; steer `system.first_order()` to bound a velocity.

    Args:
        low: One number, or one for each state. None or an infinity leaves that side open.
        high: The upper bound, in the same forms.

    Returns:
        A constraint for `steer` or `refine`. It is a pytree, whose bounds can be differentiated
        and batched.

    Raises:
        ValueError: If the bounds leave a state no value. Under a trace the plan gets the status
            `INVALID_INPUT` instead.

    Example:
        >>> import jaxctrl as jc
        >>> cart, wall = jc.SecondOrderSystem(0, 1), jc.constraints.states(high=1 / 9)
        >>> print(f"{jc.steer(cart, [0, 1], [0, -1], 1, constraints=[wall]).energy:.2f}")
        8.00
    """
    return Box(low, high, "state")


def path(g: Function) -> PathConstraint:
    """The constraint g(t, x, u) ≤ 0, at all times.

    Each entry of g holds to within `tol` of its size, which is the largest value of
    Σ|∂g/∂v|·|v| along the motion, over the states and inputs v. In discrete time t is the step,
    and an entry that reads u does not apply at step T.

    Args:
        g: A function that returns a number or a vector, written with `jax.numpy`. Above order one
            x is the position. The numbers that it closes over, or holds as a pytree, can be
            differentiated and batched.

    Returns:
        A constraint for `steer` or `refine`.

    Example:
        >>> import jaxctrl as jc
        >>> point = jc.LinearSystem([[0, 0], [0, 0]], [[1, 0], [0, 1]])
        >>> outside = jc.constraints.path(lambda t, x, u: 1 - x @ x)
        >>> print(f"{jc.steer(point, [-2, 0], [2, 0], 1, constraints=[outside]).energy:.2f}")
        20.35
    """
    return PathConstraint(as_pytree(g, "g(t, x, u)"))


def waypoint(t: Any, target: Any, output: Any = None) -> WaypointConstraint:
    """The constraint that the motion passes through `target` at the time t.

    Each entry is met to within `tol` of the largest size that it has along the motion.

    Args:
        t: A time in (0, T], or a step in discrete time. It stays where it is when T is free.
        target: A state or an output, in the forms of `x1`. Rows left out are free.
        output: As for `steer`: a matrix C, a function of x, or True for the system's own C.

    Returns:
        A constraint for `steer` or `refine`. It is a pytree, whose time and target can be
        differentiated and batched.

    Example:
        >>> import jaxctrl as jc
        >>> cart, stop = jc.SecondOrderSystem(0, 1), jc.constraints.waypoint(1, 1)
        >>> print(f"{jc.steer(cart, 0, [3, 0], 2, constraints=[stop]).energy:.4f}")
        19.5000
    """
    t, takes_C = read_instant(t, "A waypoint's time"), False
    if isinstance(output, bool | np.bool_):
        output, takes_C = None, bool(output)
    elif callable(output):
        output = as_pytree(output, "output(x)")
    elif output is not None:
        output = read(output, "A waypoint's output").values * 1.0
    return WaypointConstraint(t, read(target, "A waypoint's target").values * 1.0, output, takes_C)
