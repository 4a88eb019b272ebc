"""The check that an input on a mesh lands, and the plan that reports it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._collocation import collocation
from jaxctrl._collocation.collocation import Grid, Panels
from jaxctrl._collocation.nodal import condition_of
from jaxctrl._linalg.norms import norm
from jaxctrl._plans.goal import Goal
from jaxctrl._plans.plan import Path, Plan
from jaxctrl._plans.status import Status
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max

_MOST_SWEEPS = 40


class Landing(NamedTuple):
    """How near the target an input ends, with all distances relative to the goal's scale."""

    # The miss includes the rounding. The residual is the distance on the mesh that was solved on.
    miss: Float[Array, ""]
    residual: Float[Array, ""]
    rounding: Float[Array, ""]
    tol: Float[Array, ""]

    @staticmethod
    def of(goal: Goal, solved: Array, replayed: Array, rounding: Array, tol: Array) -> "Landing":
        """From the final states of the solve and of its replay."""
        residual, distance = (norm(goal.C @ x - goal.x1) / goal.scale for x in (solved, replayed))
        return Landing(distance + rounding / goal.scale, residual, rounding / goal.scale, tol)

    @property
    def misses(self) -> Bool[Array, ""]:
        return ~(self.miss <= self.tol)

    def is_unreachable(self, margin: float) -> Bool[Array, ""]:
        """Whether the solve itself fell short, by more than `margin` times the rounding."""
        return self.misses & (self.residual > jnp.maximum(self.miss / 2, margin * self.rounding))

    def plan(
        self,
        path: Path,
        status: Int[Array, ""],
        *,
        energy: Float[Array, ""],
        G: Inexact[Array, "p unknowns"],
        iterations: Int[Array, ""],
        step_sizes: Float[Array, " kept"] | None = None,
        attempted: Bool[Array, ""] | None = None,
    ) -> Plan:
        """GG* is the Gramian. Unless the input was `attempted`, the miss is infinite."""
        attempted = status != Status.INVALID_INPUT if attempted is None else attempted
        return Plan(
            energy=jnp.where(status == Status.OK, energy, jnp.inf),
            miss=jnp.where(attempted & ~jnp.isnan(self.miss), self.miss, jnp.inf),
            tol=self.tol,
            condition=condition_of(G),
            iterations=iterations,
            status=status,
            step_sizes=jnp.zeros(0, energy.dtype) if step_sizes is None else step_sizes,
            _path=path,
        )


def replay(
    system: System,
    grid: Grid,
    panels: Panels,
    x0: Inexact[Array, " N"],
    U: Inexact[Array, "P q m"],
    X: Inexact[Array, "P q n"],
) -> Inexact[Array, " N"]:
    """The final state under the input U, open loop. X is a first guess at the positions.

    It is NaN if the force is too stiff for some panel.
    """
    panels = panels.positions(system._size)
    if system._is_linear:
        return collocation.respond(panels, x0, collocation.drive(U))[2]
    eps, columns = epsilon(x0.dtype), len(x0) + U[0].size

    def advance(x: Array, row: tuple[Panels, Array, Array, Array]) -> tuple[Array, None]:
        (nodes, end), times, U, X = row
        known = jnp.concatenate([x, U.ravel()])
        unforced = nodes[..., :columns] @ known

        def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, X, _, before, _ = state
            F = jax.vmap(system._force)(times, X).ravel()
            new = unforced + nodes[..., columns:] @ F
            change = abs(new - X).max() / (abs(new).max() + abs(unforced).max())
            # What is left is the next change, and the sweeps contract ever faster.
            return count + 1, new, F, change, change * jnp.fmin(change / before, 1)

        def unsettled(state: tuple[Array, ...]) -> Array:
            return (state[0] < _MOST_SWEEPS) & batch_max(state[-1] > 16 * eps)

        zero = jnp.zeros((), X.dtype)
        first = jnp.int32(0), X, jnp.zeros(X.size, X.dtype), zero, zero + 1
        _, _, F, _, left = lax.while_loop(unsettled, sweep, first)
        return jnp.where(left > 1024 * eps, jnp.nan, end @ jnp.concatenate([known, F])), None

    return lax.scan(advance, x0, (panels, grid.times, U, X))[0]
