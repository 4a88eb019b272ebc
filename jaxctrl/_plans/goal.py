"""A steering task as equations for the final state."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.norms import norm
from jaxctrl._plans.landing import Landing, miss_scale
from jaxctrl._systems.states import Task
from jaxctrl._tracing.loops import zeros_unless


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

    def landing(self, solved: Array, replayed: Array, rounding: Array, tol: Array) -> Landing:
        """From the final states of a solve and of its replay."""
        residual, distance = (norm(self.C @ x - self.x1) / self.scale for x in (solved, replayed))
        return Landing(distance + rounding / self.scale, residual, rounding / self.scale, tol)
