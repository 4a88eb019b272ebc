"""Coordinates in which the powers of A can be found by squaring.

Squaring a matrix that is far from normal, such as the companion form of a filter, cancels digits
that a plain loop keeps. Where a trial shows that, the states are turned to the axes of Σ AᵏA*ᵏ and
measured in its units. A is then close to a contraction, whose squares cancel nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.balancing import balance
from jaxctrl._linalg.compensated import Compensated, graded_product, power_of_two
from jaxctrl._linalg.norms import adjoint, norm_bound
from jaxctrl._linear.schedule import Schedule, make_schedule, most_doublings, survey
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, select

# The terms of a square may be this much larger than the square.
_MOST_CANCELLATION = 16


class Basis(NamedTuple):
    """A state is x = scaling·rotation·grading·z. Both diagonal factors hold powers of two."""

    scaling: Float[Array, " N"]
    rotation: Inexact[Array, "N N"]
    grading: Float[Array, " N"]
    rotated: Bool[Array, ""]

    def matrix(self) -> Inexact[Array, "N N"]:
        return self.scaling[:, None] * self.rotation * self.grading

    def inverse(self) -> Inexact[Array, "N N"]:
        return adjoint(self.rotation) / self.grading[:, None] / self.scaling

    def inward(self, M: Inexact[Array, "N N"]) -> Inexact[Array, "N N"]:
        """A map from states to states, in this basis."""
        turned = adjoint(self.rotation) @ _rescaled(M, self.scaling) @ self.rotation
        return _rescaled(turned, self.grading)

    def outward(self, M: Inexact[Array, "N N"]) -> Inexact[Array, "N N"]:
        turned = self.rotation @ _rescaled(M, 1 / self.grading) @ adjoint(self.rotation)
        return _rescaled(turned, 1 / self.scaling)


class Trial(NamedTuple):
    """What squaring a step of A in ordinary precision shows."""

    schedule: Schedule
    step: Inexact[Array, "N N"]
    squarings: Array
    cancels: Bool[Array, ""]


def try_squaring(
    A: Inexact[Array, "N N"], T: Array, discrete: bool, least_rate: Any = 0.0, least: int = 0
) -> Trial:
    """The schedule has steps with ‖A‖h ≤ 1, and ends early if the response dies out before T."""
    rate = None if discrete else jnp.fmax(norm_bound(A), least_rate)
    schedule = make_schedule(T, rate, most_doublings(T.dtype), least)
    E, identity, depth = A, jnp.eye(len(A), dtype=A.dtype), len(schedule.spans)
    if not discrete:
        Ah = A * schedule.step(T)
        E = lax.fori_loop(0, 18, lambda k, E: identity + Ah @ E / (18 - k), identity)
    doublings = (schedule.doubles & (np.arange(depth) < schedule.levels)).sum(dtype=np.int32)
    squarings, died, cancellation = survey(E, jnp.where(schedule.covers, doublings, depth))
    most = jnp.where(schedule.covers, squarings, depth)
    return Trial(schedule.endless(squarings, died), E, most, cancellation > _MOST_CANCELLATION)


def squares_well(A: Inexact[Array, "N N"], T: Array, discrete: bool) -> Bool[Array, ""]:
    A, T = lax.stop_gradient((A, T))
    return ~try_squaring(_rescaled(A, balance(A)), T, discrete).cancels


def change_basis(
    A: Compensated, B: Compensated, T: Array, discrete: bool, *rates: Any
) -> tuple[Basis, Compensated, Compensated, Schedule]:
    """The basis, A and B in it, and the schedule of `try_squaring`. None has a derivative."""
    scaling = balance(A.high)
    A, B = A.map(lambda M: _rescaled(M, scaling)), B.map(lambda M: M / scaling[:, None])
    trial, identity = (
        try_squaring(A.high, T, discrete, *rates),
        jnp.eye(len(A.high), dtype=A.high.dtype),
    )
    balanced = Basis(scaling, identity, jnp.ones_like(scaling), trial.cancels), A, B, trial.schedule

    def rotated() -> Any:
        Q, grading = _axes(trial)
        # Q is orthogonal only to rounding, which such a matrix A would feel.
        gram = Compensated.of(adjoint(Q)) @ Q
        inverse = Compensated(adjoint(Q), ((identity - gram.high) - gram.low) @ adjoint(Q))
        new_A = graded_product(inverse, A @ Q).map(lambda M: _rescaled(M, grading))
        new_B = graded_product(inverse, B).map(lambda M: M / grading[:, None])
        schedule = try_squaring(new_A.high, T, discrete, *rates).schedule
        turned = Basis(scaling, Q, grading, trial.cancels), new_A, new_B, schedule
        return select(trial.cancels, turned, balanced)

    return lax.cond(batch_max(trial.cancels), rotated, lambda: balanced)


def _axes(trial: Trial) -> tuple[Inexact[Array, "N N"], Float[Array, " N"]]:
    """The axes of Σ EᵏE*ᵏ and their lengths, by doubling in a basis that keeps it the identity."""
    eps = epsilon(trial.step.dtype)

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        level, E, root, _ = state
        U, sigma, _ = factorisations.svd(E)
        lengths = jnp.hypot(1, sigma)
        E, root = _rescaled(adjoint(U) @ E @ U, lengths), root @ U * (lengths / lengths[0])
        return level + 1, E @ E, root, sigma[0]

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[0] < trial.squarings) & (state[3] > 0.1) & (state[3] < eps**-0.25)

    identity = jnp.eye(len(trial.step), dtype=trial.step.dtype)
    start = jnp.int32(0), jnp.where(trial.cancels, trial.step, 0), identity, identity[0, 0].real
    Q, lengths, _ = factorisations.svd(lax.while_loop(goes_on, double, start)[2])
    return Q, power_of_two(jnp.maximum(lengths / lengths[0], eps))


def _rescaled(M: Inexact[Array, "N N"], units: Float[Array, " N"]) -> Inexact[Array, "N N"]:
    return M * (units / units[:, None])
