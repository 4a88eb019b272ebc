"""How finely the kernel is tabulated and sampled."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctrl._collocation.meshes import on_a_mesh
from jaxctrl._systems.base import System
from jaxctrl._tracing.arrays import is_traced

Result = TypeVar("Result")

_BREAKS_AN_INTERVAL, _FEWEST_BREAKS = 6, 64


def tabulate(
    build: Callable[[Float[Array, " P+1"]], tuple[Result, Float[Array, " P"]]],
    system: System,
    T: Float[Array, ""],
    resolution: int | None,
    *data: object,
) -> tuple[Result, int]:
    """`build(edges)` on a mesh that follows its excess, and at how many breaks to sample.

    `data` is whatever else `build` depends on.
    """
    # Sampling is quadratic in the mesh, which therefore stops growing at a few minutes' work.
    most = max(680 / system._size ** (2 / 3), 64)
    # Under `jit` the tables are traced even if every argument is known.
    traced = is_traced((system, -T, data))

    def solve(edges: Array) -> tuple[tuple[Result, int], Array]:
        result, excess = build(edges)
        if traced:
            return (result, len(excess)), excess
        count, known = np.count_nonzero(np.diff(np.asarray(edges))), np.asarray(excess)
        finer = count + np.sum(~(known <= 1)) + 2 * np.sum(~(known <= 1e3))
        return (result, int(count)), excess if finer <= most else jnp.zeros_like(excess)

    result, count = on_a_mesh(solve, system, T, resolution, traced=traced)
    # Powers of two, since each count compiles anew.
    return result, max(2 ** math.ceil(math.log2(_BREAKS_AN_INTERVAL * count)), _FEWEST_BREAKS)


def spread_over(edges: Float[Array, " P+1"], intervals: int) -> Float[Array, " intervals+1"]:
    """Breaks from 0 to 1, equally many to each interval that is not empty."""
    count = jnp.sum(jnp.diff(edges) > 0).astype(edges.dtype)
    places = count * np.linspace(0, 1, intervals + 1, dtype=edges.dtype)
    return jnp.interp(places, jnp.arange(len(edges), dtype=edges.dtype), edges)
