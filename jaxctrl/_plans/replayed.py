"""Rule 3 on a motion that `verify` has integrated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxctrl._plans.landing import violations, waypoint_violation
from jaxctrl._plans.plan import Plan
from jaxctrl._simulation.problem import Run
from jaxctrl._systems.limits import Constraints
from jaxctrl._tracing.arrays import is_traced

# Four samples fall within any thousandth of the horizon.
_SAMPLES = 4096


def sample_count(plan: Plan) -> int:
    """How many evenly spaced times to look at: every step, if their number is known."""
    if plan._constraints is None:
        return 0
    T = plan._path.T
    T = lax.stop_gradient(T) if is_traced(T) else T
    if not plan.system.discrete or is_traced(T) or not np.isfinite(T):
        return _SAMPLES
    return max(_SAMPLES, 1 << int(T).bit_length())


class Watch(NamedTuple):
    """The constraints of a plan, and the times at which they are looked at."""

    constraints: Constraints
    # Those of the waypoints come last.
    times: Float[Array, " k"]
    discrete: bool
    # Whether some steps are left out, as a trace hid how many there are.
    has_gaps: Array | bool

    @staticmethod
    def of(plan: Plan, edges: Float[Array, " edges"], count: int) -> "Watch | None":
        """`edges` run from 0 to T, by way of the times at which a kink may be."""
        constraints, edges = lax.stop_gradient((plan._constraints, edges))
        if constraints is None:
            return None
        T, discrete = edges[-1], plan.system.discrete
        grid = T * np.linspace(0, 1, count, dtype=T.dtype)
        if discrete:
            steps = np.arange(count, dtype=T.dtype)
            grid, edges = jnp.where(count > T, jnp.minimum(steps, T), jnp.round(grid)), edges[:0]
        passes = [waypoint.t[None] for waypoint in constraints.waypoints]
        times = jnp.concatenate([grid, edges, *passes])
        return Watch(constraints, times, discrete, discrete and count <= T)

    @property
    def state_times(self) -> Float[Array, " times"]:
        """The times at which the state is needed. Bounds on the inputs need none."""
        constraints = self.constraints
        if constraints.rows > len(constraints.bounded_inputs):
            return self.times
        return self.times[len(self.times) - len(constraints.waypoints) :]

    def violations(self, plan: Plan, runs: tuple[Run, Run]) -> Float[Array, "2 constraints"]:
        """For each run, the most by which each row, and then each waypoint, is broken."""
        constraints, scale = self.constraints, plan._path.units()[0]
        u, waypoints = lax.stop_gradient(plan).u(self.times), constraints.waypoints

        def of_run(samples: Inexact[Array, "times N"], peaks: Float[Array, " N"]) -> Array:
            z = jnp.pad(samples.real, ((len(u) - len(samples), 0), (0, 0)))
            rows = violations(constraints, self.times, z, u, self.discrete, scale, plan._task).max(
                0
            )
            passes = zip(waypoints, z[len(z) - len(waypoints) :], strict=True)
            return jnp.hstack([rows, *(waypoint_violation(*each, peaks, scale) for each in passes)])

        parts = jax.tree.map(lambda *both: jnp.stack(both), *((r.samples, r.peak) for r in runs))
        broken = jax.vmap(of_run)(*parts)
        return jnp.where(jnp.isnan(broken), jnp.inf, broken)
