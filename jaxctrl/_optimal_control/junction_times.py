"""The times at which an input meets its bounds.

A clipped input has a kink there, which collocation resolves only at the edge of a panel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxctrl._collocation import collocation
from jaxctrl._optimal_control.bounds import Bounds

_SAMPLES = 32


def sample(
    edges: Float[Array, " P+1"], values: Float[Array, "P q d"], parts: Float[Array, "*parts"]
) -> Float[Array, "*parts d"]:
    """The polynomials through values at the nodes, at parts of the horizon."""

    def at(part: Array) -> Array:
        index, place = collocation.locate(edges, part)
        return collocation.interpolate(collocation.rule(edges.dtype).nodes, values[index], place)

    return jax.vmap(at)(parts.ravel()).reshape(*parts.shape, -1)


def find_kinks(
    edges: Float[Array, " P+1"], W: Float[Array, "P q m"], bounds: Bounds, most: int
) -> tuple[Float[Array, " most"], Bool[Array, ""]]:
    """The parts of the horizon at which W crosses a bound, padded with ones, and if all fit."""

    def value(part: Array, channel: Array) -> Array:
        return sample(edges, W, part)[channel]

    channels = jnp.arange(W.shape[-1])
    parts = _probes(edges, W)
    values = jax.vmap(jax.vmap(value, (0, None)))(parts, channels)
    levels = jnp.stack(bounds)
    above = values[None] > levels[:, :, None]
    # An input whose bounds coincide is constant.
    crosses = (above[..., 1:] != above[..., :-1]) & (bounds.low < bounds.high)[None, :, None]
    side, channel, index = jnp.nonzero(crosses, size=most)

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = bracket
        middle = (left + right) / 2
        is_above = jax.vmap(value)(middle, channel) > levels[side, channel]
        before = is_above == above[side, channel, index]
        return jnp.where(before, middle, left), jnp.where(before, right, middle)

    bracket = parts[channel, index], parts[channel, index + 1]
    kinks, _ = lax.fori_loop(0, np.finfo(W.dtype).nmant * 2 // 3, bisect, bracket)
    count = crosses.sum()
    return jnp.sort(jnp.where(jnp.arange(most) < count, kinks, 1)), count <= most


def _probes(edges: Float[Array, " P+1"], W: Float[Array, "P q m"]) -> Float[Array, "m probes"]:
    """Rising parts of the horizon that include each input's peaks, which may just cross a bound."""
    expand, legendre = collocation.rule(edges.dtype).expand.astype(float), np.polynomial.legendre
    places = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    rows = [legendre.legval(2 * places - 1, legendre.legder(expand, k, 2)) for k in (1, 2)]
    slope, curvature = jnp.einsum("kqs,pqm->kmps", np.array(rows, W.dtype), W)
    near = abs(slope) < abs(curvature) / (2 * _SAMPLES)
    places = places.astype(W.dtype)[None, None] - jnp.where(near, slope / curvature, 0)
    parts = edges[None, :-1, None] + jnp.diff(edges)[None, :, None] * places
    return jnp.pad(parts.reshape(len(parts), -1), ((0, 0), (1, 1)), constant_values=(0, 1))
