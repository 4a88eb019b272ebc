"""Newton's method for the fixed point, while the force is raised from zero to its full size.

Steps are judged by their root mean square over the horizon. Unlike their largest value at the
nodes, that is the same on every mesh that resolves the motion, and so is the point that is found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._linalg.norms import norm
from jaxctrl._plans.landing import lands
from jaxctrl._semilinear.equations import Equations, Iterate
from jaxctrl._semilinear.iteration import Search, largest
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, select
from jaxctrl._tracing.low_optimisation import lightly_compiled

# In all, and for one size of the force.
_MOST_STEPS, _MOST_ATTEMPTS = 150, 10
_SHORTEST_STRIDE = 2.0**-12
# A step longer than this part of the motion may jump to a far costlier branch.
_TRUST = 0.5
# A fixed point whose motion magnifies errors this much more than the linear part does is passed
# over, since no one could replay it.
_UNSTABLE = 1e5


class _State(NamedTuple):
    search: Search
    # `search.found` is the fixed point for the force `size`·f, and `trial` aims `stride` further.
    size: Float[Array, ""]
    stride: Float[Array, ""]
    trial: Iterate
    # The Newton steps on this trial, and the length of the last.
    attempts: Int[Array, ""]
    before: Float[Array, ""]
    active: Bool[Array, ""]


@lightly_compiled()
def continue_by_newton(equations: Equations, search: Search, tol: Float[Array, ""]) -> Search:
    """Go on with a search that has not converged. It fails where the fixed points fold back."""
    eps, zero, unknown = epsilon(tol.dtype), jnp.zeros_like(tol), jnp.full_like(tol, jnp.inf)
    goal, grid, G = equations.goal, equations.grid, equations.sensitivity.inputs
    linear = equations.steer_against(jnp.zeros_like(search.found.X))
    residual = norm(equations.sensitivity.gap(goal, None) - G @ (equations.V @ linear.c))
    roots = grid.roots()[0] / jnp.sqrt(equations.T)

    def advance(state: _State) -> _State:
        aim = jnp.minimum(state.size + state.stride, 1)
        new, gain = equations.newton(state.trial, aim)
        F = equations.forces(state.trial.X)
        step = norm(roots * (new.X - state.trial.X))
        extent = jnp.maximum(norm(roots * new.X), norm(roots * linear.X))
        relative = jnp.where(step <= 64 * equations.noise(F), 0, step / extent)

        slow = ~(step < 0.75 * state.before)
        close = relative <= jnp.where(aim < 1, 1e-3, eps ** (1 / 2))
        accept = jnp.isfinite(step) & (close | (slow & (relative <= eps ** (1 / 3))))
        reject = ~accept & (slow | (relative > _TRUST) | (state.attempts + 1 >= _MOST_ATTEMPTS))
        magnified = eps * gain * norm(new.c) > tol * goal.scale / 10
        unstable = accept & ((gain > _UNSTABLE * norm(G)) | magnified)
        now = state.search.record(largest(new.X - state.trial.X))._replace(
            found=select(accept, new, state.search.found),
            converged=accept & (aim == 1) & ~unstable,
            undefined=~jnp.isfinite(F).all(),
        )

        growth = jnp.where(reject, 0.5, jnp.where(accept & (state.attempts < 3), 2, 1))
        stride, ended = (aim - state.size) * growth.astype(tol.dtype), accept | reject
        spent = (now.iterations - search.iterations >= _MOST_STEPS) | (stride < _SHORTEST_STRIDE)
        after = _State(
            now,
            jnp.where(accept, aim, state.size),
            stride,
            select(ended, now.found, new),
            jnp.where(ended, 0, state.attempts + 1),
            jnp.where(ended, unknown, step),
            ~(now.converged | unstable | spent),
        )
        return select(state.active, after, state)

    active = ~search.converged & goal.valid & lands(residual / goal.scale, tol)
    start = search._replace(found=linear)
    first = _State(start, zero, zero + 0.5, linear, jnp.int32(0), unknown, active)
    return lax.while_loop(lambda state: batch_max(state.active), advance, first).search
