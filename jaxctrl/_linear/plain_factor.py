"""A factor of the Gramian in ordinary precision, with estimates of its error.

This is the doubling of `doubling.py` from a much longer step, without the digits and the levels
that a plan needs. Arrays may have `lanes`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxctrl._linalg import batch_last
from jaxctrl._linalg.balancing import balance
from jaxctrl._linalg.batch_last import compress, product, size
from jaxctrl._linear.long_step import Step, long_step
from jaxctrl._linear.schedule import binary_levels
from jaxctrl._tracing.arrays import epsilon
from jaxctrl._tracing.loops import batch_max, repeat, select

# Rounding grows with each level, so little would be trusted beyond this many.
_MOST_LEVELS = 16
# A is balanced only if its norm is this much larger than balancing could leave it.
_UNEVEN = 8


class Factor(NamedTuple):
    """The response over a horizon in balanced units. Errors are NaN where nothing is known."""

    scaling: Float[Array, "n *batch"]
    E: Inexact[Array, "n n *batch"]
    L: Inexact[Array, "n n *batch"]
    step: Step
    # The error in E, and how many times the step's errors in G count in L.
    noise_in_E: Float[Array, "*batch"]
    amplification: Float[Array, "*batch"]
    is_one_step: Bool[Array, "*batch"]


def plain_factor(
    A: Inexact[Array, "n n *batch"],
    B: Inexact[Array, "n m *batch"],
    T: Float[Array, "*batch"],
    *,
    discrete: bool,
    polynomials: int,
    differentiable: bool = False,
) -> Factor:
    scaling = _scaling(lax.stop_gradient(A))
    A, B = A * (scaling / scaling[:, None]), B / scaling[:, None]
    if discrete:
        eps, nothing = epsilon(T.dtype), jnp.zeros_like(T)
        step = Step(A, B, T, eps * size(A), eps * jnp.sqrt(batch_last.squares(B, 0)), nothing)
        levels = jax.vmap(binary_levels, out_axes=-1) if T.ndim else binary_levels
        count, _, doubles = levels(lax.stop_gradient(T))
        doubles, valid = doubles[: 2 * _MOST_LEVELS], (T >= 1) & (jnp.round(T) == T) & (T < 2**24)
    else:
        step = long_step(A, B, T, polynomials)
        powers = batch_last.spread(2.0 ** np.arange(_MOST_LEVELS + 1, dtype=T.dtype), A)
        count = batch_last.summed((powers < step.repeats).astype(np.int32), 0).astype(np.int32)
        doubles, valid = batch_last.spread(jnp.ones(_MOST_LEVELS, bool), A), (T > 0) & (np.inf > T)
    valid &= count <= len(doubles)
    count = jnp.where(valid, count, 0)
    first, root = (step.E, compress(step.G)), math.sqrt(len(A))

    def level(state: tuple[Array, ...], doubles: Array) -> tuple[tuple[Array, ...], None]:
        E, L, roundings, peak, chain, hump = state
        earlier_E, earlier_L = select(doubles, (E, L), first) if discrete else (E, L)
        joined = product(E, earlier_E)
        L = compress(jnp.concatenate([product(E, earlier_L), L], axis=1))
        length = size(joined)
        # A doubling repeats the errors so far, less so once the response is dying out.
        roundings += 1 + doubles * jnp.minimum(length, 1) * roundings
        # A product that is much smaller than its factors has lost digits.
        hump = jnp.maximum(hump, size(E) * size(earlier_E) / (root * jnp.maximum(length, root)))
        chain *= jnp.maximum(size(E), 1)
        return (joined, L, roundings, jnp.maximum(peak, length), chain, hump), None

    one, start = jnp.ones_like(step.left_out), jnp.maximum(size(step.E), 1)
    (E, L, roundings, peak, chain, hump), _ = repeat(
        level, (*first, one, start, one, one), doubles, count, differentiable=differentiable
    )
    repeats = jnp.where(valid, roundings * hump**2, np.nan)
    # An error may grow with the fastest mode even if B hardly drives that mode.
    growth = jnp.maximum(size(L) / size(first[1]), jnp.minimum(peak, chain))
    noise_in_E = step.noise_in_E * repeats * (peak / start)
    return Factor(scaling, E, L, step, noise_in_E, repeats * growth, count == 0)


def _scaling(A: Inexact[Array, "n n *batch"]) -> Float[Array, "n *batch"]:
    """Balancing, which most batches can skip."""
    entries = abs(A)
    uneven = batch_last.squares(A, 0, 1) > _UNEVEN**2 * batch_last.summed(
        entries * entries.swapaxes(0, 1), 0, 1
    )

    def balanced() -> Array:
        scaling = balance(jnp.moveaxis(A, (0, 1), (-2, -1)))
        return jnp.where(uneven, jnp.moveaxis(scaling, -1, 0), 1)

    return lax.cond(batch_max(uneven), balanced, lambda: jnp.ones_like(entries[0]))
