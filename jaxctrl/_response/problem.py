"""An initial value problem, and what comes of running it."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, Real

from jaxctrl._response.signals import Signal


class Problem(eqx.Module):
    """x' = Ax + Bu, or x⁺ = Ax + Bu, from `start` at time 0."""

    A: Inexact[Array, "N N"]
    B: Inexact[Array, "N m"]
    start: Inexact[Array, " N"]
    signal: Signal
    # 0, the times at which u jumps, and T, in order.
    edges: Real[Array, " pieces+1"]
    discrete: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def u(self, t: Real[Array, ""]) -> Inexact[Array, " m"]:
        return jnp.asarray(self.signal(t), self.B.dtype)


class Outcome(enum.IntEnum):
    """How a run ended."""

    DONE = 0
    INVALID = 1
    NOT_FINITE = 2
    STEP_LIMIT = 3
    UNRESOLVED = 4


CAUSES = {
    Outcome.INVALID: (
        "the system, x0 or T is not valid; check for entries that are not finite, a singular "
        "leading coefficient, and a horizon that is not positive"
    ),
    Outcome.NOT_FINITE: (
        "the state overflowed or u is not finite; check u on all of [0, T], or shorten the horizon"
    ),
    Outcome.STEP_LIMIT: (
        "it ran out of steps; raise max_steps if the system or u oscillates many thousand times, "
        "and list the times at which u jumps in jumps="
    ),
    Outcome.UNRESOLVED: (
        "the state changes faster than floating-point times can follow; check that u is bounded, "
        "list the times at which it jumps in jumps=, or use double precision"
    ),
}


class Run(NamedTuple):
    """The states at T and at the times asked for, and the energy of the input."""

    final: Inexact[Array, " N"]
    samples: Inexact[Array, "times N"]
    energy: Float[Array, ""]
    outcome: Int[Array, ""]
