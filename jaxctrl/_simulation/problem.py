"""An initial value problem, and what comes of running it."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, Real

from jaxctrl._simulation.signals import Signal
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem


class InitialValueProblem(eqx.Module):
    """A system under an input, from the first-order state `start` at time 0."""

    # A time-invariant linear system is held in its first-order form.
    system: System
    start: Inexact[Array, " N"]
    signal: Signal
    # 0, the named times at which u or the system jumps, and T, in order.
    edges: Real[Array, " pieces+1"]
    # If both name some: for each piece, the last jump of the system and of u before it. The two may
    # coincide, and a derivative in only one of them then opens a piece that lies between them.
    passed: Real[Array, "pieces 2"] | None
    max_steps: int = eqx.field(static=True)
    # Whether u or the system could hold a pulse that nothing has announced.
    may_pulse: bool = eqx.field(static=True)

    @property
    def is_constant(self) -> bool:
        """Whether the system is linear with constant matrices."""
        return isinstance(self.system, TimeInvariantSystem)

    def u(self, t: Real[Array, ""]) -> Inexact[Array, " m"]:
        return jnp.asarray(self.signal(t), self.start.dtype)

    def rate(self, t: Real[Array, ""], x: Inexact[Array, " N"]) -> Inexact[Array, " N"]:
        """x', in continuous time."""
        return self.system._rate(t, x, self.u(t))

    def drivers(self, t: Real[Array, ""], x: Inexact[Array, " N"]) -> Inexact[Array, " signals"]:
        """What can change in time at a pace of its own: u, and the rate of a system that varies."""
        return self.u(t) if self.is_constant else jnp.concatenate([self.u(t), self.rate(t, x)])


class Outcome(enum.IntEnum):
    """How a run ended."""

    DONE = 0
    INVALID = 1
    NOT_FINITE = 2
    STEP_LIMIT = 3
    UNRESOLVED = 4
    BREAKDOWN = 5


CAUSES = {
    Outcome.INVALID: (
        "the system, x0 or T is not valid; check for entries that are not finite, a singular "
        "leading coefficient, and a horizon that is not positive"
    ),
    Outcome.NOT_FINITE: (
        "the state overflowed, or f or u is not finite; check them on all of [0, T], or shorten "
        "the horizon"
    ),
    Outcome.STEP_LIMIT: (
        "it ran out of steps; raise max_steps if the system or u oscillates many thousand times, "
        "name the times at which they jump in jumps=, and smooth an f that jumps with x"
    ),
    Outcome.UNRESOLVED: (
        "the state changes faster than floating-point times can follow; check that it and u are "
        "bounded, name the times of jumps in jumps=, or use double precision"
    ),
    Outcome.BREAKDOWN: (
        "no step, however short, could go on; check that the state does not blow up before T, and "
        "that A(t), B(t), f and u are finite along the way"
    ),
}


class Run(NamedTuple):
    """The states at T and at the times asked for, and the energy of the input."""

    final: Inexact[Array, " N"]
    samples: Inexact[Array, "times N"]
    energy: Float[Array, ""]
    outcome: Int[Array, ""]
    # The largest size that each entry has had, the start included. It has no derivative.
    peak: Float[Array, " N"]


def jacobians(
    system: System, t: Float[Array, ""], x: Inexact[Array, " N"], u: Inexact[Array, " m"]
) -> tuple[Inexact[Array, "N N"], Inexact[Array, "N m"]]:
    """The rate's derivatives in x and u. They only guide a step, and so have none of their own."""
    system, t, x, u = lax.stop_gradient((system, t, x, u))
    A, B = system._jacobians(t, x, u)
    # f may be finite where its derivative is not, as ‖x‖x is at rest.
    return finite_part(A), finite_part(B)


def force_jacobian(
    system: System, t: Float[Array, ""], x: Float[Array, " n"]
) -> Float[Array, "n n"]:
    return finite_part(jax.jacfwd(system._force, 1)(t, x))


def finite_part(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
