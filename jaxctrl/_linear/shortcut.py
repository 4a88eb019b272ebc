"""The least energy straight from the Gramian, where an estimate shows that this loses nothing.

Solving with W costs a fraction of the factored method but errs by eps·cond(W). So the result
is accepted only for well-conditioned problems, by an estimate that errs on the safe side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg.norms import adjoint, norm, norm_estimate, squared_norm
from jaxctrl._linalg.whitening import whitener
from jaxctrl._linear.plain_doubling import Doubled, double_gramian
from jaxctrl._linear.schedule import Schedule, make_schedule
from jaxctrl._plans.goal import Goal
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._systems.states import Task
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.fallback import ALLOWED

# A gradient stores every level that there might be, and little would be trusted beyond this many.
_MOST_LEVELS = 10


class Whitened(NamedTuple):
    """The energy from x0 to Cx = x1 is ‖inverse·(x1/rows - free·x0)‖², in balanced units."""

    doubled: Doubled
    rows: Float[Array, " p"]
    free: Inexact[Array, "p N"]
    inverse: Inexact[Array, "p p"]

    @staticmethod
    def of(doubled: Doubled, C: Inexact[Array, "p N"] | Inexact[Array, " N"]) -> "Whitened":
        """A vector C stands for a diagonal matrix with those positive entries."""
        if C.ndim == 1:
            return Whitened(doubled, C.real, doubled.E, whitener(doubled.W))
        rows = norm(lax.stop_gradient(C), axis=1)
        C = C / rows[:, None]
        return Whitened(doubled, rows, C @ doubled.E, whitener(C @ doubled.W @ adjoint(C)))

    def errors(self, energy: Array, multiplier: Array, start: Array) -> tuple[Array, Array]:
        """Estimates of the error in an energy and of its miss, given the norms of λ and x0."""
        E, W, noise = self.doubled
        size = norm_estimate(W)
        noise_in_W, noise_in_gap = noise * size, noise * norm_estimate(E) * start
        # The first-order error of the energy, which is the whole of it if W is far from singular.
        error = multiplier * (noise_in_W * multiplier + 2 * noise_in_gap)
        regular = (noise_in_W * squared_norm(self.inverse) <= 1e-2) & (self.inverse[0, 0] != 0)
        miss = self.rows.max() * (noise * jnp.sqrt(size * energy) + noise_in_gap)
        return jnp.where(regular & jnp.isfinite(energy), error, jnp.nan), miss


class Shortcut(NamedTuple):
    """A solution, of which only `energy` has derivatives, and how much of it can be trusted."""

    energy: Float[Array, ""]
    goal: Goal
    whitened: Whitened
    c: Inexact[Array, " p"]
    # The relative miss that rounding in the response could cause.
    rounding: Float[Array, ""]
    has_energy: Bool[Array, ""]
    # Inputs and derivatives need all of λ, also in weak directions that the energy hardly feels.
    has_costate: Bool[Array, ""]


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
    if differentiable:
        schedule = schedule.at_most(_MOST_LEVELS * (1 + system.discrete))
    found = solve_with_gramian(system, schedule, task, T, tol, differentiable=differentiable)
    return found.energy, found.has_costate if differentiable else found.has_energy


def solve_with_gramian(
    system: TimeInvariantSystem,
    schedule: Schedule,
    task: Task,
    T: Float[Array, ""],
    tol: Float[Array, ""],
    *,
    differentiable: bool = False,
) -> Shortcut:
    goal = Goal.of(task, schedule.scaling)
    doubled = double_gramian(system, schedule, T, differentiable=differentiable)
    whitened = Whitened.of(doubled, schedule.scaling if aims_at_everything(task) else goal.C)
    c = whitened.inverse @ (goal.x1 / whitened.rows - whitened.free @ goal.x0)
    energy = squared_norm(c)

    whitened, c, goal, size, tol = lax.stop_gradient((whitened, c, goal, energy, tol))
    multipliers = [norm(adjoint(whitened.inverse) @ c), largest_multiplier(whitened, size)]
    (error, worst), miss = whitened.errors(size, jnp.stack(multipliers), norm(goal.x0))
    rounding = miss / goal.scale
    sound = goal.valid & schedule.valid & schedule.covers & (rounding <= tol / 10)
    has_energy = sound & (error <= ALLOWED * epsilon(system._dtype) * size)
    has_costate = sound & (worst <= loosely_allowed(size) * size) & (size > 0)
    return Shortcut(energy, goal, whitened, c, rounding, has_energy, has_costate)


def aims_at_everything(task: Task) -> bool:
    return task.output is None and task.target.shape == task.start.shape


def largest_multiplier(whitened: Whitened, energy: Array) -> Array:
    """The largest ‖λ‖ of any target that has this energy."""
    return norm_estimate(whitened.inverse) * jnp.sqrt(energy)


def loosely_allowed(energy: Array) -> float:
    """The relative error accepted with `largest_multiplier`, which overstates it greatly."""
    eps = epsilon(energy.dtype)
    return max(ALLOWED * eps, eps ** (2 / 3))
