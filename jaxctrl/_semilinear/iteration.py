"""Sharma and George's iteration, for as long as it contracts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxctrl._collocation.forces import forces
from jaxctrl._linalg.norms import norm
from jaxctrl._linalg.stacks import total
from jaxctrl._semilinear.equations import Equations, Iterate
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, select

_KEPT_STEPS, _MOST_STEPS = 64, 40
# The ratio of two steps above which the iteration no longer counts as contracting.
_SLOW = 0.7


class Search(NamedTuple):
    """The best motion so far, and the steps that led to it."""

    found: Iterate
    converged: Bool[Array, ""]
    # Whether the last step met an f that was not finite.
    undefined: Bool[Array, ""]
    iterations: Int[Array, ""]
    step_sizes: Float[Array, " kept"]

    def record(self, step: Float[Array, ""]) -> "Search":
        kept = jnp.where(np.arange(_KEPT_STEPS) == self.iterations, step, self.step_sizes)
        return self._replace(iterations=self.iterations + 1, step_sizes=kept)


def iterate(equations: Equations) -> Search:
    """The iteration, from the motion that stays at x0. A linear system needs no loop."""
    system, times, x0 = equations.system, equations.grid.times, equations.goal.x0
    no, zero, eps = jnp.array(False), jnp.int32(0), epsilon(times.dtype)
    if system._is_linear:
        return Search(equations.steer_against(None), ~no, no, zero, jnp.zeros(0, times.dtype))

    def advance(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, before, active = state
        new = equations.steer_against(F := forces(system, times, search.found.X))
        step, size = largest(new.X - search.found.X), largest(new.X - still.X)
        slow = ~(step < _SLOW * before)
        # Where the steps stop shrinking, they may be all rounding.
        least = jnp.where(slow, eps**0.5 * size + 4 * equations.noise(F), eps**0.75 * size)
        converged = jnp.isfinite(step) & (step <= least + rounding)
        after = search.record(step)._replace(found=new, converged=converged)
        gives_up = (slow & (after.iterations > 3)) | (after.iterations >= _MOST_STEPS)
        return select(active, after, search), step, active & ~after.converged & ~gives_up

    X = jnp.broadcast_to(x0[: system._size], (*times.shape, system._size))
    still, rounding = Iterate(X, jnp.zeros_like(equations.V[0])), 64 * eps * norm(X[0, 0])
    search = Search(still, no, no, zero, jnp.full(_KEPT_STEPS, jnp.nan, times.dtype))
    first = search, jnp.full((), jnp.inf, times.dtype), ~no
    return lax.while_loop(lambda state: batch_max(state[-1]), advance, first)[0]


def largest(X: Float[Array, "P q n"]) -> Float[Array, ""]:
    """The largest length of a position."""
    # On a CPU this is four times quicker than a short sum and a plain maximum, and it keeps NaN.
    squares = total(jnp.unstack(X * X, axis=-1)) if X.shape[-1] <= 8 else (X * X).sum(-1)
    return jnp.sqrt(lax.reduce(squares, np.zeros((), X.dtype), _larger, range(squares.ndim)))


def _larger(a: Array, b: Array) -> Array:
    return jnp.where((a > b) | jnp.isnan(a), a, b)
