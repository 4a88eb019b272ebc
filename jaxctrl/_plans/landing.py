"""The one rule for `ok`: a plan lands if its miss, measured with rounding, is at most `tol`.

The miss is the distance from the target over max(‖x0‖, ‖x1‖). Each method measures it in its own
way, and asks here what it means.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status, first_failure


def lands(miss: Any, tol: Any) -> Any:
    """For numbers or arrays, on the host or the device. A miss that is NaN does not land."""
    return miss <= tol


def miss_scale(start: Float[Array, "..."], target: Float[Array, "..."]) -> Float[Array, "..."]:
    """What a miss is relative to, from the lengths of x0 and x1."""
    scale = jnp.maximum(start, target)
    return jnp.where(scale > 0, scale, 1)


class Landing(NamedTuple):
    """How near the target an input ends, with all distances relative to `miss_scale`."""

    # The miss includes the rounding. The residual is by how much the solve itself fell short.
    miss: Float[Array, "..."]
    residual: Float[Array, "..."]
    rounding: Float[Array, "..."]
    tol: Float[Array, ""]

    @property
    def misses(self) -> Bool[Array, "..."]:
        return ~lands(self.miss, self.tol)

    def is_unreachable(self, margin: float) -> Bool[Array, "..."]:
        """Whether the solve fell short by more than `margin` times the rounding."""
        return self.misses & (self.residual > jnp.maximum(self.miss / 2, margin * self.rounding))

    def status(self, failures: dict[Status, Bool[Array, "..."]]) -> Int[Array, "..."]:
        """The first of a method's own failures that holds. A miss is one whatever they say."""
        status = first_failure(failures)
        unexplained = (status == Status.OK) & self.misses
        return jnp.where(unexplained, np.int32(Status.ILL_CONDITIONED), status)

    def plan(
        self,
        path: Path,
        status: Int[Array, ""],
        *,
        energy: Float[Array, ""],
        condition: Float[Array, ""],
        iterations: Int[Array, ""] | int = 0,
        step_sizes: Float[Array, " kept"] | None = None,
        attempted: Bool[Array, ""] | None = None,
    ) -> Plan:
        """The plan that reports it. Unless the input was `attempted`, the miss is infinite."""
        attempted = status != Status.INVALID_INPUT if attempted is None else attempted
        status = jnp.where(status == Status.OK, self.status({}), status)
        return Plan(
            energy=jnp.where(status == Status.OK, energy, jnp.inf),
            miss=jnp.where(attempted & ~jnp.isnan(self.miss), self.miss, jnp.inf),
            tol=self.tol,
            _condition=condition,
            iterations=jnp.asarray(iterations, np.int32),
            status=status,
            step_sizes=jnp.zeros(0, energy.dtype) if step_sizes is None else step_sizes,
            _path=path,
        )
