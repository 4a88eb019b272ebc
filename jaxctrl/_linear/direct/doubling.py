"""From one step to the whole horizon, with a record of how rounding errors grow on the way."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.batch_last import MOST_ROWS, adjoint, compress, product, size
from jaxctrl._linalg.norms import norm_estimate
from jaxctrl._linear.direct.step import Interval, Step
from jaxctrl._linear.schedule import earlier_interval
from jaxctrl._tracing.loops import repeat


class Level(NamedTuple):
    """With a cost, two intervals meet in the state `free`·x + `forced`·E*p. E is the later's."""

    free: Inexact[Array, "N N"]
    forced: Inexact[Array, "N N"]
    E: Inexact[Array, "N N"]
    H: Inexact[Array, "N N"]


class Growth(NamedTuple):
    """What the free response over the levels so far has done to rounding errors."""

    size: Float[Array, "*batch"]
    # Its largest size, and the product of its sizes.
    peak: Float[Array, "*batch"]
    chain: Float[Array, "*batch"]
    # How many times one rounding is repeated, and the most that a product has cancelled.
    roundings: Float[Array, "*batch"]
    cancellation: Float[Array, "*batch"]

    @property
    def repeats(self) -> Float[Array, "*batch"]:
        return self.roundings * self.cancellation**2


def magnitude(M: Inexact[Array, "n k *batch"]) -> Float[Array, "*batch"]:
    """About the spectral norm or more, with no derivative."""
    return size(M) if len(M) <= MOST_ROWS else norm_estimate(M)


def double(step: Step, *, differentiable: bool = False) -> tuple[Interval, Level | None, Growth]:
    """The whole horizon, and with a cost the levels that lead back down."""
    N = len(step.free)
    unit = math.sqrt(N) if N <= MOST_ROWS else 1.0
    length, one = magnitude(step.free), jnp.ones_like(step.h)
    first = step.first, None if step.cost is None else step.free, length

    def level(state: tuple[Any, ...], doubles: Array) -> tuple[Any, Level | None]:
        later, free, growth = state
        earlier, earlier_free, earlier_length = earlier_interval(
            step.X is None, doubles, (later, free, growth.size), first
        )
        joined, kept = _join(earlier, later, step.is_factored)
        free = None if free is None else free @ earlier_free
        length = magnitude(joined.E if free is None else free)
        cancellation = growth.size * earlier_length / (unit * jnp.maximum(length, unit))
        growth = Growth(
            length,
            jnp.maximum(growth.peak, length),
            growth.chain * jnp.maximum(growth.size, 1),
            # A doubling repeats the errors so far, less so once the response is dying out.
            growth.roundings * (1 + doubles * jnp.minimum(length, 1)) + 1,
            jnp.maximum(growth.cancellation, cancellation),
        )
        return (joined, free, growth), kept

    start = *first[:2], Growth(length, jnp.maximum(length, 1), one, one, one)
    (whole, _, growth), levels = repeat(
        level, start, step.schedule.doubles, step.schedule.levels, differentiable=differentiable
    )
    return whole, levels, growth


def _join(earlier: Interval, later: Interval, factored: bool) -> tuple[Interval, Level | None]:
    E, W, H = later
    if factored:
        L = compress(jnp.concatenate([product(E, earlier.W), W], axis=1))
        return Interval(product(E, earlier.E), L), None
    if H is None or earlier.H is None:
        return Interval(E @ earlier.E, W + E @ earlier.W @ adjoint(E)), None
    coupled = jnp.eye(len(E), dtype=E.dtype) + earlier.W @ H
    free, forced = jnp.split(factorisations.solve(coupled, jnp.hstack(earlier[:2])), 2, axis=1)
    joined = E @ free, W + E @ forced @ adjoint(E), earlier.H + adjoint(earlier.E) @ (H @ free)
    return Interval(*joined), Level(free, forced, E, H)
