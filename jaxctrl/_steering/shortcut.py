"""The least energy straight from the Gramian, where a bound shows that this loses nothing.

Solving with W costs a fraction of the factored method but errs by eps·cond(W). So the result
is accepted only for well-conditioned problems, by a bound that is pessimistic at every turn.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxctrl._linalg.arrays import epsilon, is_double
from jaxctrl._linalg.norms import adjoint, norm, norm_bound, squared_norm
from jaxctrl._linalg.tracing import repeat
from jaxctrl._response.doubling import earlier_interval
from jaxctrl._response.schedule import make_schedule
from jaxctrl._response.step import step_gramian, step_propagator
from jaxctrl._steering.least_norm import Goal
from jaxctrl._systems.base import System
from jaxctrl._systems.states import Task


def energy_from_gramian(
    system: System, task: Task, T: Float[Array, ""]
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
    factor = jnp.linalg.cholesky(C @ W @ adjoint(C), symmetrize_input=False)
    inverse = solve_triangular(factor, jnp.eye(len(C), dtype=dtype), lower=True)
    c = inverse @ (x1 / rows - C @ (E @ x0))
    error = noise * norm_bound(W) * squared_norm(inverse)
    miss = noise * rows.max() * (jnp.sqrt(norm_bound(W)) * norm(c) + norm_bound(E) * norm(x0))
    limit = 1e-10 if is_double(dtype) else 1e-4
    energy = squared_norm(c)
    trusted = (error <= limit) & (miss <= limit * scale) & jnp.isfinite(energy)
    return energy, trusted & valid & schedule.valid & schedule.covers
