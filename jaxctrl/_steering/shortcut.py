"""The least energy straight from the Gramian, where a bound shows that this loses nothing.

Solving with W costs a fraction of the factored method but errs by eps·cond(W). So the result
is accepted only for well-conditioned problems, by an estimate that errs on the safe side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._linalg.arrays import epsilon
from jaxctrl._linalg.norms import adjoint, norm, norm_bound, squared_norm
from jaxctrl._linalg.tracing import batch_max
from jaxctrl._linalg.whitening import whitener
from jaxctrl._response.plain_doubling import Doubled, double_gramian
from jaxctrl._response.schedule import make_schedule
from jaxctrl._steering.least_norm import Goal
from jaxctrl._steering.status import Status
from jaxctrl._systems.states import Task
from jaxctrl._systems.time_invariant import TimeInvariantSystem

# The relative error of the energy that is accepted, in units of eps.
_ALLOWED = 2048
# With fewer states, a quick derivative saves too little to pay for compiling a second method.
_LEAST_STATES = 32

Energy = tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]


class Whitened(NamedTuple):
    """The energy from x0 to Cx = x1 is ‖inverse·(x1/rows - free·x0)‖², in balanced units."""

    doubled: Doubled
    rows: Float[Array, " p"]
    free: Inexact[Array, "p N"]
    inverse: Inexact[Array, "p p"]

    @staticmethod
    def of(doubled: Doubled, C: Inexact[Array, "p N"]) -> "Whitened":
        rows = norm(lax.stop_gradient(C), axis=1)
        C = C / rows[:, None]
        return Whitened(doubled, rows, C @ doubled.E, whitener(C @ doubled.W @ adjoint(C)))

    def errors(self, energy: Array, multiplier: Array, start: Array) -> tuple[Array, Array]:
        """Bounds on the error of an energy and on its miss, given the norms of λ and x0."""
        E, W, noise = self.doubled
        noise_in_W, noise_in_gap = noise * norm_bound(W), noise * norm_bound(E) * start
        # The first-order error of the energy, which is the whole of it if W is far from singular.
        error = multiplier * (noise_in_W * multiplier + 2 * noise_in_gap)
        regular = noise_in_W * squared_norm(self.inverse) <= 1e-2
        miss = self.rows.max() * (noise * jnp.sqrt(norm_bound(W) * energy) + noise_in_gap)
        return jnp.where(regular & jnp.isfinite(energy), error, jnp.nan), miss


def energy_from_gramian(
    system: TimeInvariantSystem,
    task: Task,
    T: Float[Array, ""],
    tol: Float[Array, ""],
    *,
    differentiable: bool = False,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The energy, and whether it can be trusted: with `differentiable`, its derivatives too."""
    schedule = make_schedule(system, T, endless=False)
    C, x0, x1, scale, valid = Goal.of(task, schedule.scaling)
    whitened = Whitened.of(double_gramian(system, schedule, T, differentiable=differentiable), C)
    c = whitened.inverse @ (x1 / whitened.rows - whitened.free @ x0)
    energy = squared_norm(c)

    whitened, c, x0, scale, tol = lax.stop_gradient((whitened, c, x0, scale, tol))
    size, allowed = squared_norm(c), _ALLOWED * epsilon(system._dtype)
    if differentiable:
        # Derivatives need all of λ, also in weak directions that the energy hardly feels.
        multiplier, allowed = largest_multiplier(whitened, size), loosely_allowed(size)
        valid &= size > 0
    else:
        multiplier = norm(adjoint(whitened.inverse) @ c)
    error, miss = whitened.errors(size, multiplier, norm(x0))
    sound = valid & schedule.valid & schedule.covers
    return energy, (error <= allowed * size) & (miss <= tol / 10 * scale) & sound


def differentiable_energy(
    factored: Callable[[], Energy],
    system: TimeInvariantSystem,
    task: Task,
    T: Float[Array, ""],
    tol: Float[Array, ""],
) -> Energy:
    """The energy, miss and status with derivatives, from `factored` unless the shortcut will do."""
    if task.start.size < _LEAST_STATES:
        return factored()

    def quick() -> Energy:
        energy, _ = energy_from_gramian(system, task, T, tol, differentiable=True)
        return energy, jnp.zeros_like(energy), jnp.int32(Status.OK)

    # A whole batch goes one way, since a zero cotangent would not cancel the NaN of a failure.
    frozen = lax.stop_gradient((system, task, T, tol))
    _, trusted = energy_from_gramian(*frozen, differentiable=True)
    # Otherwise the quick branch would have to fill the other's large residuals with zeros.
    recomputed = jax.checkpoint(factored, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    return lax.cond(batch_max(~trusted), recomputed, quick)


def largest_multiplier(whitened: Whitened, energy: Array) -> Array:
    """A bound on ‖λ‖ for every target that has this energy."""
    return norm_bound(whitened.inverse) * jnp.sqrt(energy)


def loosely_allowed(energy: Array) -> float:
    """The relative error accepted with `largest_multiplier`, which overstates it greatly."""
    eps = epsilon(energy.dtype)
    return max(_ALLOWED * eps, eps ** (2 / 3))
