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

_INTERVALS_A_PANEL, _FEWEST_INTERVALS = 6, 64


def tabulate(
    build: Callable[[Float[Array, " P+1"]], tuple[Result, Float[Array, " P"]]],
    system: System,
    T: Float[Array, ""],
    resolution: int | None,
    *data: object,
) -> tuple[Result, int]:
    """`build(edges)` on a mesh that follows its excess, and how many intervals to sample.

    `data` is whatever else `build` depends on.
    """
    # Sampling costs the square of the panels, so the mesh stops growing at a few minutes' work.
    most = max(680 / system._size ** (2 / 3), 64)
    # Under `jit` the tables are traced even if every argument is known.
    traced = is_traced((system, -T, data))

    def solve(edges: Array) -> tuple[tuple[Result, int], Array]:
        result, excess = build(edges)
        if traced:
            return (result, len(excess)), excess
        panels, known = np.count_nonzero(np.diff(np.asarray(edges))), np.asarray(excess)
        finer = panels + np.sum(~(known <= 1)) + 2 * np.sum(~(known <= 1e3))
        return (result, int(panels)), excess if finer <= most else jnp.zeros_like(excess)

    result, panels = on_a_mesh(solve, system, T, resolution, traced=traced)
    # Powers of two, since each count compiles anew.
    return result, max(2 ** math.ceil(math.log2(_INTERVALS_A_PANEL * panels)), _FEWEST_INTERVALS)


def spread_over(edges: Float[Array, " P+1"], intervals: int) -> Float[Array, " intervals+1"]:
    """Breaks from 0 to 1, equally many to each panel that is not empty."""
    panels = jnp.sum(jnp.diff(edges) > 0).astype(edges.dtype)
    places = panels * np.linspace(0, 1, intervals + 1, dtype=edges.dtype)
    return jnp.interp(places, jnp.arange(len(edges), dtype=edges.dtype), edges)
