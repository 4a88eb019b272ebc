"""Three ways to land a semilinear system, each tried where the one before fails.

1. The paper's iteration, for as long as it contracts.
2. Newton's method for the same fixed point, while the force is raised from zero to its full size.
3. A direct solve over all inputs, while the target is moved from where the system drifts to where
   it should be. This is not stopped where the fixed points fold back or are too unstable to land,
   nor by a linear part that is not controllable.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxctrl._collocation import collocation
from jaxctrl._linalg.norms import norm
from jaxctrl._plans.landing import lands
from jaxctrl._semilinear.fixed_point import Equations, Homotopy, Iterate
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, repeat, select

KEPT_STEPS = 64
_MOST_ITERATIONS = 40
# The ratio of two steps above which the iteration no longer counts as contracting.
_SLOW = 0.7
# Newton steps for the fixed point, and in all.
_MOST_FIXED_STEPS, _MOST_NEWTON_STEPS = 150, 600
# Those of the direct solve that led somewhere, which its derivative retraces.
_LONGEST_ROUTE = 256
_SHORTEST_STRIDE = 2.0**-12
# A first step longer than this part of the motion may jump to a far costlier branch.
_TRUST = 0.5
# A fixed point whose motion magnifies errors this much more than the linear part does is passed
# over, since no one could replay it.
_FRAGILE = 1e5


class Route(NamedTuple):
    """The way to a motion, as far as its derivative must know it."""

    # Whether the input left the span of the paper's inputs.
    direct: Bool[Array, ""]
    # The progress that each Newton step aimed at, and the number of those steps.
    aims: Float[Array, " longest"]
    length: Int[Array, ""]

    @staticmethod
    def empty(dtype: np.dtype) -> "Route":
        return Route(jnp.array(False), jnp.ones(_LONGEST_ROUTE, dtype), jnp.int32(0))


class Search(NamedTuple):
    """The best motion so far, and how it was found."""

    found: Iterate
    converged: Bool[Array, ""]
    # Whether f was not finite.
    undefined: Bool[Array, ""]
    iterations: Int[Array, ""]
    step_sizes: Float[Array, " kept"]
    route: Route

    def record(self, step: Float[Array, ""]) -> "Search":
        kept = jnp.where(np.arange(KEPT_STEPS) == self.iterations, step, self.step_sizes)
        return self._replace(iterations=self.iterations + 1, step_sizes=kept)


def iterate(equations: Equations, tol: Float[Array, ""]) -> Search:
    """The paper's iteration, from the motion that stays at x0. A linear system needs no loop."""
    no, zero, n = jnp.array(False), jnp.int32(0), equations.system._size
    none, route = jnp.zeros(0, tol.dtype), Route.empty(tol.dtype)
    if equations.system._is_linear:
        return Search(equations.steer_against(None), ~no, no, zero, none, route)
    eps = epsilon(tol.dtype)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        search, X, F, before, active = state
        F = jnp.where(active, collocation.forces(equations.system, equations.grid, X), F)
        step, relative = _distance(X, new := equations.steer_against(F).X)
        slow = ~(step < _SLOW * before)
        settled = (relative <= least_step(tol.dtype)) | (slow & (relative <= eps ** (1 / 2)))
        after = search.record(step)._replace(converged=settled)
        hopeless = gives_up(search.iterations, step, before)
        return select(active, after, search), new, F, step, active & ~settled & ~hopeless

    X = jnp.broadcast_to(equations.goal.x0[:n], (*equations.grid.times.shape, n))
    steps = jnp.full(KEPT_STEPS, jnp.nan, tol.dtype)
    search = Search(Iterate(none, none, none), no, no, zero, steps, route)
    first = search, X, jnp.zeros_like(X), jnp.full_like(tol, jnp.inf), ~no
    search, _, F, *_ = lax.while_loop(lambda state: batch_max(state[-1]), advance, first)
    search = search._replace(found=equations.steer_against(F))
    # A linear part that cannot reach the target may still get there with the force's help.
    residual = _residual(equations, search.found, equations.forces(search.found.X))
    return search._replace(converged=search.converged & lands(residual, tol))


def least_step(dtype: np.dtype) -> float:
    """The step, relative to the largest position, at which the paper's iteration has settled."""
    return epsilon(dtype) ** (3 / 4)


def gives_up(taken: Int[Array, ""], step: Array, before: Array) -> Bool[Array, ""]:
    """Whether the paper's iteration ends unsettled at `step`, with `taken` steps before it."""
    return (~(step < _SLOW * before) & (taken > 2)) | (taken + 1 >= _MOST_ITERATIONS)


class _Continuation(NamedTuple):
    search: Search
    # `search.found` solves the problem eased to `progress`, and `trial` aims `stride` further.
    progress: Float[Array, ""]
    stride: Float[Array, ""]
    trial: Iterate
    # The Newton steps on this trial, and the length of the last.
    attempts: Int[Array, ""]
    before: Float[Array, ""]
    active: Bool[Array, ""]


def continue_by_newton(equations: Equations, search: Search, tol: Float[Array, ""]) -> Search:
    """Go on with a search that has not converged. One that has is returned as it is."""
    eps, zero, unknown = epsilon(tol.dtype), jnp.zeros_like(tol), jnp.full_like(tol, jnp.inf)
    goal, drift = equations.goal, equations.drift()
    linear = equations.steer_against(jnp.zeros_like(drift.X))
    reachable = lands(_residual(equations, linear, None), tol)
    extent = jnp.where(reachable, largest(linear.X), goal.scale)
    fragile_gain = _FRAGILE * norm(equations.reach.inputs)

    def restarted(search: Search, direct: Array, active: Array) -> _Continuation:
        start = select(direct, drift, linear)
        search = search._replace(found=start, route=Route.empty(tol.dtype)._replace(direct=direct))
        return _Continuation(search, zero, zero + 0.5, start, jnp.int32(0), unknown, active)

    def advance(state: _Continuation) -> _Continuation:
        aim = jnp.minimum(state.progress + state.stride, 1)
        direct, aims, length = state.search.route
        new, gain = equations.newton(state.trial, Homotopy(direct, drift), aim)
        step, relative = _distance(state.trial.X, new.X, extent)
        undefined = ~jnp.isfinite(
            collocation.forces(equations.system, equations.grid, state.trial.X)
        ).all()
        now = state.search.record(step)._replace(undefined=undefined)

        slow = ~(step < 0.75 * state.before)
        close = relative <= jnp.where(aim < 1, 1e-3, eps ** (1 / 2))
        accept = close | (slow & (relative <= eps ** (1 / 3)))
        reject = ~accept & (slow | (relative > _TRUST) | (state.attempts >= 9))
        unstable = (gain > fragile_gain) | (eps * gain * norm(new.v) > tol * goal.scale / 10)
        fragile = accept & unstable & ~direct
        place = length + state.attempts
        aims = jnp.where(np.arange(_LONGEST_ROUTE) == place, aim, aims)
        now = now._replace(
            found=select(accept, new, now.found),
            converged=accept & (aim == 1) & ~fragile,
            route=Route(direct, aims, jnp.where(accept, place + 1, length)),
        )
        ended = accept | reject
        growth = jnp.where(reject, 0.5, jnp.where(accept & (state.attempts < 3), 2, 1))
        after = _Continuation(
            now,
            jnp.where(accept, aim, state.progress),
            (aim - state.progress) * growth.astype(tol.dtype),
            select(ended, now.found, new),
            jnp.where(ended, 0, state.attempts + 1),
            jnp.where(ended, unknown, step),
            ~now.converged,
        )
        budget = jnp.where(direct, _MOST_NEWTON_STEPS, _MOST_FIXED_STEPS)
        spent = (now.iterations - search.iterations >= budget) | (place + 1 >= _LONGEST_ROUTE)
        stuck = ~now.converged & (spent | fragile | (after.stride < _SHORTEST_STRIDE))
        last = select(direct, after._replace(active=~stuck), restarted(now, stuck, stuck))
        return select(state.active, select(stuck, last, after), state)

    first = restarted(search, ~reachable, ~search.converged & goal.valid)
    final = lax.while_loop(lambda state: batch_max(state.active), advance, first)
    return select(search.converged, search, final.search)


def retrace(
    equations: Equations, route: Route, U: Inexact[Array, "P q m"], X: Inexact[Array, "P q n"]
) -> Iterate:
    """The motion with these inputs and positions, as a differentiable function of the equations.

    Two Newton steps from a fixed point have its first three derivatives. The direct solve ends on
    one of many inputs that land, which only its route singles out, so that is walked again.
    """
    if equations.system._is_linear:
        return equations.steer_against(None)
    direct, drift = route.direct, equations.drift()

    def step(at: Iterate, progress: Array) -> tuple[Iterate, None]:
        return equations.newton(at, Homotopy(direct, drift), progress)[0], None

    c = lax.stop_gradient((equations.grid.roots()[0] * U).ravel() @ equations.V)
    start = select(direct, drift, Iterate(X, equations.V @ c, c))
    aims, length = jnp.where(direct, route.aims, 1), jnp.where(direct, route.length, 2)
    return repeat(step, start, aims, length, differentiable=True)[0]


def _distance(old: Array, new: Array, extent: Array | float = 0) -> tuple[Array, Array]:
    """The largest move of the position, and that over the largest position or `extent`."""
    step = largest(new - old)
    return step, jnp.where(step == 0, 0, step / jnp.maximum(largest(new), extent))


def largest(X: Float[Array, "..."], axis: int = -1) -> Float[Array, ""]:
    """The largest length of a position, whose entries lie along `axis`."""
    if X.shape[axis] > 8:
        return jnp.sqrt((X * X).sum(axis).max())
    # On a CPU this is four times quicker than a sum over a short axis and a plain maximum.
    squares = functools.reduce(jnp.add, jnp.unstack(X * X, axis=axis))
    return jnp.sqrt(lax.reduce(squares, np.zeros((), X.dtype), _larger, range(squares.ndim)))


def _larger(a: Array, b: Array) -> Array:
    return jnp.where((a > b) | jnp.isnan(a), a, b)


def _residual(equations: Equations, found: Iterate, F: Array | None) -> Float[Array, ""]:
    return norm(equations.reach.gap(equations.goal, found.v, F)) / equations.goal.scale
