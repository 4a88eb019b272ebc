"""How a horizon is built from one short step.

Each level joins two intervals. The later one is the interval built so far. The earlier one is
a copy of it (a doubling) or, in discrete time, possibly one more step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.times import most_steps
from jaxctrl._tracing.arrays import epsilon, is_double, real_dtype
from jaxctrl._tracing.loops import select


class Schedule(NamedTuple):
    """The step and the levels. It has no derivative."""

    # The step lasts T * fraction + fixed.
    fraction: Float[Array, ""]
    fixed: Float[Array, ""]
    levels: Int[Array, ""]
    # For each level, the steps in the later interval, and whether the earlier one has as many.
    spans: Float[Array, " depth"]
    doubles: Bool[Array, " depth"]
    # Whether the levels cover the horizon. If not, there are none.
    covers: Bool[Array, ""]

    def step(self, T: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(self.fraction > 0, T, 0) * self.fraction + self.fixed

    def endless(self, levels: Int[Array, ""], died: Bool[Array, ""]) -> "Schedule":
        """Where no levels cover the horizon, those after which the response has died out do."""
        # A nilpotent matrix vanishes before its derivatives do.
        levels = jnp.where(died, jnp.minimum(levels + 3, len(self.spans)), 0)
        return self._replace(
            levels=jnp.where(self.covers, self.levels, levels),
            doubles=self.doubles | ~self.covers,
            covers=self.covers | died,
        )


def most_doublings(dtype: np.dtype) -> int:
    """Past this, rounding ‖A‖T once moves a response by more than any useful tolerance."""
    return 40 if is_double(dtype) else 22


def make_schedule(
    T: Float[Array, ""], rate: Float[Array, ""] | None, doublings: int, least: int = 0
) -> Schedule:
    """Steps of at most 1/rate, or of 1 in discrete time, where the rate is None."""
    T, rate = lax.stop_gradient((T, rate))
    if rate is None:
        covers = (T >= 1) & (jnp.round(T) == T) & (most_steps(T.dtype) >= T)
        count, spans, doubles = binary_levels(jnp.where(covers, T, 1))
        spans, doubles = spans[: 2 * doublings], doubles[: 2 * doublings]
        covers &= count <= len(spans)
        fraction, fixed = jnp.zeros_like(T), jnp.ones_like(T)
    else:
        powers = jnp.asarray(2.0 ** np.arange(doublings + 1), T.dtype)
        # No logarithms: the compiler may copy a sum and round the copies differently, so that
        # `count` and `fraction` would disagree where the rate times T is a power of two.
        count = jnp.maximum((powers < rate * T).sum(dtype=np.int32), least)
        covers = (count <= doublings) & (T > 0) & jnp.isfinite(rate * T)
        spans, doubles = powers[:-1], jnp.ones(doublings, bool)
        fraction = jnp.where(covers, 1 / powers[count], 0)
        fixed = jnp.where(covers | ~(rate > 0), 0, 1 / rate)
    return Schedule(fraction, fixed, jnp.where(covers, count, 0), spans, doubles, covers)


def binary_levels(
    steps: Float[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, " depth"], Bool[Array, " depth"]]:
    """The doublings and single steps that take 1 to `steps`, read off its binary digits."""
    digits = most_steps(steps.dtype).bit_length()
    prefixes = steps.astype(np.int32) >> np.arange(digits - 2, -1, -1, dtype=np.int32)
    # Each digit after the first doubles, and a one then adds a step.
    spans = jnp.stack([prefixes >> 1, prefixes - 1], axis=1).ravel()
    used = jnp.stack([prefixes > 1, (prefixes > 1) & (prefixes % 2 == 1)], axis=1).ravel()
    order = jnp.nonzero(used, size=len(used))[0]
    return used.sum(dtype=np.int32), spans[order].astype(real_dtype(steps.dtype)), order % 2 == 0


def earlier_interval(discrete: bool, doubles: Bool[Array, ""], later: Any, step: Any) -> Any:
    """A copy of the later interval, or one step."""
    return select(doubles, later, step) if discrete else later


def survey(E: Array, most: Any) -> tuple[Int[Array, ""], Bool[Array, ""], Float[Array, ""]]:
    """Square E at most so many times, and stop when it has died out.

    Returns how many squarings that took, whether it died out, and the most by which a term of a
    square exceeded the square. Squaring loses digits in proportion to that.
    """
    eps = epsilon(E.dtype)

    def square(state: tuple[Array, ...]) -> tuple[Array, ...]:
        levels, E, _, cancellation = state
        term, E = (abs(E).max(0) * abs(E).max(1)).max(), E @ E
        largest = abs(E).max()
        return levels + 1, E, largest, jnp.fmax(cancellation, term / jnp.maximum(largest, 1))

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[0] < most) & (state[2] > eps**2) & (state[2] < np.finfo(E.dtype).max ** 0.5)

    one = jnp.ones((), real_dtype(E.dtype))
    start = jnp.int32(0), lax.stop_gradient(E), one, one
    levels, _, largest, cancellation = lax.while_loop(goes_on, square, start)
    return levels, largest <= eps**2, cancellation


def explain_uncovered(system: TimeInvariantSystem, T: float) -> str:
    """Why no levels cover a horizon."""
    if np.isinf(T):
        return (
            "T = inf needs a stable system, but this one has a mode that grows, persists or "
            "decays too slowly to resolve; give a finite horizon."
        )
    return (
        f"T = {T:g} is over 2^{most_doublings(system._dtype)} times the system's fastest time "
        "scale; shorten the horizon or remove the fastest modes."
    )
