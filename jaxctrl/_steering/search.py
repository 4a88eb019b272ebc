"""Three ways to land a semilinear system, each tried where the one before fails.

1. The paper's iteration, for as long as it contracts.
2. Newton's method for the same fixed point, while the force is raised from zero to its full size.
3. The same continuation over all inputs, which is not stopped where the fixed points fold back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._linalg.arrays import epsilon
from jaxctrl._linalg.norms import norm
from jaxctrl._linalg.tracing import batch_max, select
from jaxctrl._steering.fixed_point import Equations, Iterate

_KEPT_STEPS = 64
_MOST_ITERATIONS = 40
# Newton steps for the fixed point, and in all.
_MOST_FIXED_STEPS, _MOST_NEWTON_STEPS = 150, 600
_SHORTEST_STRIDE = 2.0**-12
# A first step longer than this part of the motion may jump to a far costlier branch.
_TRUST = 0.5


class Search(NamedTuple):
    """The best motion so far, and how it was found."""

    found: Iterate
    converged: Bool[Array, ""]
    # Whether the input left the span of the paper's inputs, and whether f was not finite.
    direct: Bool[Array, ""]
    undefined: Bool[Array, ""]
    iterations: Int[Array, ""]
    step_sizes: Float[Array, " kept"]

    def record(self, step: Float[Array, ""]) -> "Search":
        kept = jnp.where(np.arange(_KEPT_STEPS) == self.iterations, step, self.step_sizes)
        return self._replace(iterations=self.iterations + 1, step_sizes=kept)


def iterate(equations: Equations, tol: Float[Array, ""]) -> Search:
    """The paper's iteration, from the motion that stays at x0. A linear system needs no loop."""
    no, zero, n = jnp.array(False), jnp.int32(0), equations.system._size
    if equations.system._is_linear:
        return Search(equations.steer_against(None), ~no, no, no, zero, jnp.zeros(0, tol.dtype))
    eps, V = epsilon(tol.dtype), equations.V

    def advance(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, before, active = state
        new = equations.steer_against(equations.forces(search.found.X))
        step, relative = _distance(search.found, new)
        slow = ~(step < 0.7 * before)
        settled = (relative <= eps ** (3 / 4)) | (slow & (relative <= eps ** (1 / 2)))
        after = search.record(step)._replace(found=new, converged=settled)
        hopeless = (slow & (search.iterations > 2)) | (after.iterations >= _MOST_ITERATIONS)
        return select(active, after, search), step, active & ~settled & ~hopeless

    X = jnp.broadcast_to(equations.goal.x0[:n], (*equations.grid.times.shape, n))
    still = Iterate(X, jnp.zeros(len(V), V.dtype), jnp.zeros(V.shape[1], V.dtype))
    search = Search(still, no, no, no, zero, jnp.full(_KEPT_STEPS, jnp.nan, tol.dtype))
    first = search, jnp.full_like(tol, jnp.inf), ~no
    search = lax.while_loop(lambda state: batch_max(state[2]), advance, first)[0]
    # A linear part that cannot reach the target may still get there with the force's help.
    lands = _residual(equations, search.found, equations.forces(search.found.X)) <= tol
    return search._replace(converged=search.converged & lands)


class _Continuation(NamedTuple):
    search: Search
    # `search.found` lands with the force scaled by `size`, and `trial` aims `stride` further.
    size: Float[Array, ""]
    stride: Float[Array, ""]
    trial: Iterate
    # The Newton steps on this trial, and the length of the last.
    attempts: Int[Array, ""]
    before: Float[Array, ""]
    active: Bool[Array, ""]


def continue_by_newton(equations: Equations, search: Search, tol: Float[Array, ""]) -> Search:
    """Go on with a search that has not converged. One that has is returned as it is."""
    eps, zero, unknown = epsilon(tol.dtype), jnp.zeros_like(tol), jnp.full_like(tol, jnp.inf)
    linear = equations.steer_against(jnp.zeros_like(search.found.X))
    reachable = _residual(equations, linear, None) <= tol
    # Without the force there is then no solution to continue from, so start at its full size.
    first_stride = jnp.where(reachable, 0.5, 1).astype(tol.dtype)

    def restarted(search: Search, direct: Array, active: Array) -> _Continuation:
        search = search._replace(found=linear, direct=direct)
        return _Continuation(search, zero, first_stride, linear, jnp.int32(0), unknown, active)

    def advance(state: _Continuation) -> _Continuation:
        aim = jnp.minimum(state.size + state.stride, 1)
        new = equations.newton(state.trial, aim, state.search.direct)
        step, relative = _distance(state.trial, new)
        F = equations.forces(state.trial.X)
        assert F is not None
        now = state.search.record(step)._replace(undefined=~jnp.isfinite(F).all())

        slow = ~(step < 0.75 * state.before) & (reachable | ~jnp.isfinite(step))
        close = relative <= jnp.where(aim < 1, 1e-3, eps ** (1 / 2))
        accept = close | (slow & (relative <= eps ** (1 / 3)))
        too_far = (reachable & (relative > _TRUST)) | (
            state.attempts >= jnp.where(reachable, 9, 40)
        )
        reject = ~accept & (slow | too_far)
        now = now._replace(found=select(accept, new, now.found), converged=accept & (aim == 1))
        ended = accept | reject
        growth = jnp.where(reject, 0.5, jnp.where(accept & (state.attempts < 3), 2, 1))
        stride = (aim - state.size) * growth.astype(tol.dtype)
        after = _Continuation(
            now,
            jnp.where(accept, aim, state.size),
            stride,
            select(ended, now.found, new),
            jnp.where(ended, 0, state.attempts + 1),
            jnp.where(ended, unknown, step),
            ~now.converged,
        )
        budget = jnp.where(now.direct, _MOST_NEWTON_STEPS, _MOST_FIXED_STEPS)
        spent = now.iterations - search.iterations >= budget
        stuck = ~now.converged & (spent | (reject & ((stride < _SHORTEST_STRIDE) | ~reachable)))
        last = select(now.direct, after._replace(active=~stuck), restarted(now, stuck, stuck))
        return select(state.active, select(stuck, last, after), state)

    first = restarted(search, ~reachable, ~search.converged & equations.goal.valid)
    final = lax.while_loop(lambda state: batch_max(state.active), advance, first)
    return select(search.converged, search, final.search)


def _distance(old: Iterate, new: Iterate) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The largest move of the position, and that over the largest position."""
    step, size = (
        jnp.sqrt((X * X).sum(axis=-1).max()) for X in (new.X - old.X, abs(new.X) + abs(old.X))
    )
    return step, jnp.where(step == 0, 0, 2 * step / size)


def _residual(equations: Equations, found: Iterate, F: Array | None) -> Float[Array, ""]:
    return norm(equations.reach.gap(equations.goal, found.v, F)) / equations.goal.scale
