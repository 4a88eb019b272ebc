"""The least energy straight from the Gramian, where a bound shows that this loses nothing.

Solving with W costs a fraction of the factored method but errs by eps·cond(W). So the result
is accepted only for well-conditioned problems, by an estimate that errs on the safe side.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.arrays import epsilon
from jaxctrl._linalg.norms import adjoint, norm, norm_bound, squared_norm
from jaxctrl._linalg.tracing import repeat
from jaxctrl._response.doubling import earlier_interval
from jaxctrl._response.schedule import make_schedule
from jaxctrl._response.step import step_gramian, step_propagator
from jaxctrl._steering.least_norm import Goal
from jaxctrl._systems.states import Task
from jaxctrl._systems.time_invariant import TimeInvariantSystem

# The relative error of the energy that is accepted, in units of eps.
_ALLOWED = 2048


def energy_from_gramian(
    system: TimeInvariantSystem, task: Task, T: Float[Array, ""], tol: Float[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The energy, and whether it can be trusted."""
    dtype = system._dtype
    schedule = make_schedule(system, T, endless=False)
    step = step_propagator(system, schedule, T), step_gramian(system, schedule, T)

    def level(state: tuple[Array, ...], doubles: Array) -> tuple[tuple[Array, ...], None]:
        E, W, roundings, peak = state
        earlier_E, earlier_W = earlier_interval(system, doubles, (E, W), step)
        joined = E @ earlier_E
        size = norm_bound(joined)
        # A doubling repeats the errors so far, less so once the response is dying out.
        roundings += 1 + doubles * jnp.minimum(size, 1) * roundings
        return (joined, E @ earlier_W @ adjoint(E) + W, roundings, jnp.maximum(peak, size)), None

    first = *step, jnp.ones_like(T), jnp.maximum(norm_bound(step[0]), 1)
    (E, W, roundings, peak), _ = repeat(level, first, schedule.doubles, schedule.count)
    noise = epsilon(dtype) * roundings * peak**2 * system._companion_condition()

    C, x0, x1, scale, valid = Goal.of(task, schedule.scaling)
    rows = norm(C, axis=1)
    C = C / rows[:, None]
    inverse = factorisations.inverse_cholesky(C @ W @ adjoint(C))
    c = inverse @ (x1 / rows - C @ (E @ x0))
    energy, multiplier = squared_norm(c), norm(adjoint(inverse) @ c)
    noise_in_W, noise_in_gap = noise * norm_bound(W), noise * norm_bound(E) * norm(x0)
    # The first-order error of the energy, which is the whole of it if W is far from singular.
    error = multiplier * (noise_in_W * multiplier + 2 * noise_in_gap)
    regular = noise_in_W * squared_norm(inverse) <= 1e-2
    miss = rows.max() * (noise * jnp.sqrt(norm_bound(W) * energy) + noise_in_gap)
    accurate = (error <= _ALLOWED * epsilon(dtype) * energy) & jnp.isfinite(energy)
    lands = miss <= tol / 10 * scale
    return energy, regular & accurate & lands & valid & schedule.valid & schedule.covers
