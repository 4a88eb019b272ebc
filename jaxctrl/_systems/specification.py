"""What a problem asks beyond its ends: a cost, constraints, a free horizon; and a guess."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctrl._systems.base import System
from jaxctrl._systems.bounds import Bounds
from jaxctrl._systems.functions import length, read_function, real_result, require_real
from jaxctrl._systems.limits import Constraints, Waypoint, read_constraints
from jaxctrl._systems.objective import Objective, is_complex, read_objective
from jaxctrl._systems.states import Task, read_rows
from jaxctrl._systems.times import read_horizon, read_instant
from jaxctrl._tracing.arrays import cast, is_traced, read
from jaxctrl._tracing.formulas import Formula

__all__ = [
    "Constraints",
    "FreeTime",
    "Objective",
    "Specification",
    "Waypoint",
    "read_constraints",
    "read_guess",
    "read_objective",
    "read_specification",
]


class FreeTime(eqx.Module):
    """A horizon that `steer` chooses along with the input. `plan.T` is the time that it found.

    The cost should put a price on time, or `high` a limit: the energy alone often falls for ever
    as T grows. It is a pytree, whose limits can be differentiated and batched.

    Args:
        guess: The horizon that the search starts from.
        low: The shortest horizon allowed. By default any positive one is.
        high: The longest. By default there is none.

    Raises:
        ValueError: Unless 0 ≤ low ≤ guess ≤ high, with a finite guess above zero. Under a trace
            the plan gets the status `INVALID_INPUT` instead.

    Example:
        >>> import jaxctrl as jc
        >>> effort_and_time = jc.Cost(lambda t, x, u: u @ u, lambda T, x: T)
        >>> cart = jc.SecondOrderSystem(0, 1)
        >>> print(f"{jc.steer(cart, 0, [1, 0], jc.FreeTime(1), cost=effort_and_time).T ** 2:.4f}")
        6.0000
    """

    guess: Float[Array | np.ndarray, ""]
    low: Float[Array | np.ndarray, ""] | None
    high: Float[Array | np.ndarray, ""] | None

    def __init__(self, guess: Any, low: Any = None, high: Any = None) -> None:
        self.guess = read_instant(guess, "The guess of a free time")
        self.low, self.high = (
            None if side is None else read_instant(side, f"A free time's {name}", is_limit=True)
            for side, name in [(low, "low"), (high, "high")]
        )
        low, high = self._limits()
        if not (is_traced((low, self.guess, high)) or low <= self.guess <= high):
            raise ValueError(
                f"A free time needs low <= guess <= high, but has low = {low:g}, "
                f"guess = {self.guess:g} and high = {high:g}."
            )

    def _limits(self) -> tuple[Any, Any]:
        return 0.0 if self.low is None else self.low, np.inf if self.high is None else self.high


class Specification(eqx.Module):
    """Without an objective the cost is the energy."""

    objective: Objective | None = None
    constraints: Constraints | None = None
    # The limits of T, if it is free. They are NaN if a trace kept them from being refused.
    free_time: Bounds | None = None

    def valid(self) -> Bool[Array, ""]:
        """What cannot be checked under a trace."""
        parts = self.objective, self.constraints, self.free_time
        checks = (part.valid() for part in parts if part is not None)
        return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))


def read_specification(
    system: System, task: Task, T: Any, cost: Any, constraints: Any
) -> tuple[Specification, Float[Array, ""]]:
    """The specification and the horizon, which for a `FreeTime` is its guess."""
    objective, is_free = read_objective(system, task, cost), isinstance(T, FreeTime)
    if is_free:
        require_real(system, "A free time")
        if system.discrete:
            raise ValueError(
                "T cannot be free in discrete time, where it counts steps; steer for each number "
                "of steps, and compare the costs."
            )
    given = T.guess if is_free else T
    horizon = read_horizon(system, given)
    limits = read_constraints(system, constraints, given)
    if is_complex(objective) and (is_free or limits is not None):
        raise ValueError("With constraints or a free time, the cost must be real.")
    free_time = _read_limits(T, system._dtype) if is_free else None
    return Specification(objective, limits, free_time), horizon


def _read_limits(T: FreeTime, dtype: np.dtype) -> Bounds:
    xp: Any = jnp if is_traced(T) else np
    low, high = (xp.asarray(side, dtype) for side in T._limits())
    guess = xp.asarray(T.guess, dtype)
    is_valid = (low >= 0) & (low <= guess) & (guess <= high)
    sides = xp.where(is_valid, low, np.nan), high
    return Bounds(*(cast(read(side, "A free time", finite=False), dtype) for side in sides))


def read_guess(system: System, guess: Any) -> Formula:
    """A function of t that gives (x, u), as one that gives the first-order state and u in a row.

    Rows that x leaves out are the derivatives of its last one, or zero in discrete time.
    """
    if not callable(guess):
        raise ValueError(
            "guess must be a plan, or a function of t that gives (x, u), but is a "
            f"{type(guess).__name__}."
        )
    n, m, order = system._size, system._inputs, system.order

    def joined(result: Any) -> Array:
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError("guess(t) must return a pair (x, u) of a state and an input.")
        x, u = (real_result(part, "guess(t)") for part in result)
        x, u = (jnp.full(size, v) if v.ndim == 0 else v for v, size in [(x, n), (u, m)])
        x = read_rows(x, "The state of guess(t)", n, order).values
        u = read_rows(u, "The input of guess(t)", m, 1, "input").values
        return jnp.concatenate([x.ravel(), u.ravel()])

    given = read_function(system, guess, "guess(t)", joined)
    if not (missing := order - (length(given) - m) // n):
        return given

    def completed(given: Formula, t: Array) -> Array:
        rows, last = [], lambda t: given(t)[-m - n : -m]
        for _ in range(missing):
            last = jax.jacfwd(last)
            rows.append(jnp.zeros(n, system._dtype) if system.discrete else last(t))
        # A root has no slope at zero.
        slopes, values = jnp.concatenate(rows), given(t)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return jnp.concatenate([values[:-m], slopes, values[-m:]])

    return read_function(system, jax.tree_util.Partial(completed, given), "guess(t)", jnp.asarray)
