"""A steering task as equations for the final state, and the judgement of a sampled motion."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.norms import norm
from jaxctrl._plans.landing import (
    Landing,
    entry_misses,
    lands,
    miss_scale,
    motion_rounding,
    worst_entry,
)
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import zeros_unless


class Attempt(NamedTuple):
    """A motion that was found for a goal."""

    system: System
    T: Float[Array, ""]
    # Samples along the motion. The last one is the state at T.
    states: Inexact[Array, "... N"]
    energy: Float[Array, ""]
    # How far an input of unit energy can move each entry of the target.
    strengths: Float[Array, " p"]


class Goal(NamedTuple):
    """A task in balanced units: C x(T) = x1 from x0."""

    C: Inexact[Array, "p N"]
    x0: Inexact[Array, " N"]
    x1: Inexact[Array, " p"]
    # What a miss is measured against, and whether the task was finite. If not, it is now zero.
    scale: Float[Array, ""]
    valid: Bool[Array, ""]

    @staticmethod
    def of(task: Task, scaling: Float[Array, " N"]) -> "Goal":
        parts = task.selector(), task.start.ravel(), task.target.ravel()
        finite = [jnp.isfinite(part).all() for part in parts]
        C, x0, x1 = map(zeros_unless, finite, parts)
        valid = jnp.stack(finite).all()
        return Goal(C * scaling, x0 / scaling, x1, miss_scale(norm(x0), norm(x1)), valid)

    def allowances(self, attempt: Attempt) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The largest size of each entry of the target, and the rounding that it is allowed."""
        system, T, states, energy, strengths = attempt
        states = states.reshape(-1, len(self.x0))
        sizes = jnp.maximum(abs(states @ self.C.T).max(axis=0), abs(self.x1))
        return sizes, motion_rounding(system, T, self.C, abs(states).max(axis=0), energy, strengths)

    def landing(self, attempt: Attempt, replayed: Array, rounding: Array, tol: Array) -> Landing:
        """From a solve, the final state of its replay, and how far rounding moves that."""
        solved = attempt.states.reshape(-1, len(self.x0))[-1]
        short, gap = (abs(self.C @ x - self.x1) for x in (solved, replayed))
        of_input = epsilon(tol.dtype) / 2 * attempt.strengths * jnp.sqrt(attempt.energy)
        sizes, allowed = self.allowances(attempt)
        misses = entry_misses(gap, of_input, sizes, allowed, tol)
        is_short = (~lands(misses, tol) & (short > jnp.maximum(gap / 2, 16 * of_input))).any()
        residual, distance, rounding = (x / self.scale for x in (norm(short), norm(gap), rounding))
        return Landing(distance + rounding, residual, rounding, tol, worst_entry(misses), is_short)
