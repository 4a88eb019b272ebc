"""Discrete-time simulation, one step after another."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Real

from jaxctrl._linalg.norms import squared_norm
from jaxctrl._simulation.problem import InitialValueProblem, Outcome, Run
from jaxctrl._tracing.bounded_loop import bounded_while


def iterate(
    problem: InitialValueProblem,
    times: Real[Array, " times"],
    scale: Real[Array, ""],
    *,
    differentiable: bool,
) -> Run:
    """Step `scale` times the state, which changes only how it is rounded."""
    T, times = problem.edges[-1].astype(int), times.astype(int)
    ordered = jnp.sort(times)

    def size(x: Array) -> Array:
        return abs(lax.stop_gradient(x))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, x, samples, energy, peak = state
        # A member of a batch that has finished must not read u or the system past its horizon.
        step = jnp.minimum(k, T - 1)
        u = problem.u(step)
        x = problem.system._next_state(step.astype(scale.dtype), x, u, scale)
        if len(times):
            # Each row is overwritten until its own time has come.
            samples = samples.at[jnp.searchsorted(ordered, k + 1)].set(x, mode="drop")
        return k + 1, x, samples, energy + squared_norm(u), jnp.maximum(peak, size(x))

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < T) & jnp.isfinite(state[1]).all()

    x = scale * problem.start
    state = (jnp.zeros_like(T), x, jnp.tile(x, (len(times), 1)), jnp.zeros_like(scale), size(x))
    if differentiable:
        # Reverse mode needs a bound that is known when the loop is compiled: here 2²⁴ steps.
        state = bounded_while(unfinished, advance, state, length=64, depth=4)
    else:
        state = lax.while_loop(unfinished, advance, state)
    k, x, samples, energy, peak = state
    outcome = jnp.where(k < T, Outcome.STEP_LIMIT, Outcome.DONE)
    outcome = jnp.where(jnp.isfinite(x).all(), outcome, Outcome.NOT_FINITE)
    if len(times):
        samples = samples[jnp.searchsorted(ordered, times)]
    return Run(x / scale, samples / scale, energy, outcome, peak / scale)
