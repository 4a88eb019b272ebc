"""Suprema and integrals of norms, from samples, erring upwards.

A norm has corners, where ordinary rules lose their order and may err either way. But it is convex,
and a parabola lies in the hull of its Bézier points, so their norms bound it across any corner.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxctrl._linalg import factorisations
from jaxctrl._linalg.norms import norm

_HALVINGS = 18
# What a parabola can miss of an oscillation that is sampled every 0.4 radians, the coarsest that
# counts as resolved: Simpson's 0.4⁴/180.
PARABOLA_ERROR = 2e-4
# A second derivative would need to know how the place of a maximum moves.
ONCE = "A supremum has only first derivatives here; take finite differences of those."


def spectral_norms(matrices: Float[Array, "... m n"]) -> Float[Array, "..."]:
    if 1 in matrices.shape[-2:]:
        return norm(matrices.reshape(*matrices.shape[:-2], -1), axis=-1)
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return jax.vmap(_spectral_norm)(stack).reshape(matrices.shape[:-2])


@jax.custom_jvp
def _spectral_norm(matrix: Float[Array, "m n"]) -> Float[Array, ""]:
    return factorisations.singular_values(matrix)[0]


@_spectral_norm.defjvp
def _spectral_norm_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # JAX's own rule would hand a whole batch to LAPACK.
    left, values, right = factorisations.svd(primals[0])
    return values[0], jnp.sum(jnp.outer(left[:, 0], right[0]) * tangents[0])


def upper_integral(points: Float[Array, " 2K+1"], values: Float[Array, "2K+1 m n"]) -> Array:
    """At least ∫‖v‖ of the parabolas through the values. Every other point is a midpoint.

    It is Simpson's rule where v keeps its direction. Where v turns or changes sign at ω radians
    a sample, it is too large by about ω²/6.
    """
    handles = 2 * values[1::2] - (values[:-1:2] + values[2::2]) / 2
    sizes = spectral_norms(jnp.concatenate([handles, values[::2]]))
    inner, ends = sizes[: len(handles)], sizes[len(handles) :]
    return jnp.diff(points[::2]) @ (ends[:-1] + inner + ends[1:]) / 3


def upper_peaks(values: Float[Array, " k"]) -> Float[Array, " k-2"]:
    """At least the top of the parabola through each three consecutive values."""
    left, middle, right = values[:-2], values[1:-1], values[2:]
    return jnp.maximum(jnp.maximum(left, right), middle + abs(right - left) / 4)


def upper_peak(points: Float[Array, " k"], values: Float[Array, " k"]) -> tuple[Array, Array]:
    """At least the maximum of a function that the samples resolve, and about where it is."""
    centre = jnp.clip(jnp.argmax(values), 1, len(values) - 2)
    left, middle, right = lax.dynamic_slice_in_dim(values, centre - 1, 3)
    bend = 2 * middle - left - right
    offset = jnp.where(bend > 0, (right - left) / (2 * bend), jnp.sign(right - left))
    near = lax.dynamic_slice_in_dim(points, centre - 1, 3)
    return upper_peaks(values).max(), jnp.interp(offset, jnp.arange(-1, 2, dtype=near.dtype), near)


def polished_peaks(
    functions: Callable[[Float[Array, " count"]], Float[Array, " count"]],
    count: int,
    breaks: Float[Array, " K+1"],
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The maxima over [0, 1] of several functions, each of its own argument, and where they are.

    The search closes in on a maximum in every interval, since the best sample need not be next
    to the highest peak.
    """
    steps = np.array([0, -1, 1], breaks.dtype)[:, None]

    def search(left: Array, right: Array) -> tuple[Array, Array]:
        def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, places, width = state
            trials = jnp.clip(places[None] + width * steps, 0, 1)
            return *_best(jax.vmap(functions)(trials), trials), width / 2

        middles = jnp.full(count, (left + right) / 2)
        return lax.fori_loop(0, _HALVINGS, halve, (middles, middles, (right - left) / 2))[:2]

    return _best(*jax.vmap(search)(breaks[:-1], breaks[1:]))


def _best(values: Array, places: Array) -> tuple[Array, Array]:
    return values.max(axis=0), jnp.take_along_axis(places, values.argmax(axis=0)[None], axis=0)[0]
