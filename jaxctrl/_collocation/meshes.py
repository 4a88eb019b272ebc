"""The choice of a mesh. It adapts when the numbers are known, and is fixed under a trace."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxctrl._collocation.collocation import rule
from jaxctrl._collocation.jumps import first_mesh
from jaxctrl._systems.base import System
from jaxctrl._systems.linear import TimeInvariantSystem
from jaxctrl._tracing.arrays import is_traced, is_whole, real_dtype

Result = TypeVar("Result")

FEWEST_INTERVALS = 8
# For a trace that hides how fast the system is, and the most that a trace gets unasked.
_BLIND_INTERVALS, _MOST_TRACED_INTERVALS = 16, 256
_MOST_INTERVALS = 8192
# The entries of all intervals' matrices together, which keeps a solve to a few GB.
MOST_ENTRIES = 6e7
_MOST_ROUNDS = 40


def read_resolution(resolution: Any) -> int | None:
    if resolution is None:
        return None
    if not is_whole(resolution) or resolution < 1:
        raise ValueError(
            f"resolution is a number of intervals, a positive Python integer, but is "
            f"{resolution!r}."
        )
    return int(resolution)


def on_a_mesh(
    solve: Callable[[Float[Array, " P+1"]], tuple[Result, Float[Array, " P"]]],
    system: System,
    T: Float[Array, ""],
    resolution: int | None,
    *,
    traced: bool,
    t0: Float[Array, ""] | float = 0,
) -> Result:
    """Call `solve(edges)`, and split the intervals whose excess is above 1 until none is left.

    `solve` returns its result and each interval's error over what is allowed. It must judge its own
    result, because the mesh may stay too coarse. With `resolution`, or if `traced`, it is called
    once, on equal intervals that are cut at the system's jumps between t0 and T.
    """
    dtype = real_dtype(system._dtype)
    if resolution is not None or traced:
        count = resolution or max(needed_intervals(system, T) or _BLIND_INTERVALS, FEWEST_INTERVALS)
        return solve(jax.device_put(first_mesh(system, t0, T, count, dtype)))[0]

    unknowns = len(rule(dtype).nodes) * system.order * system._size
    edges = np.unique(first_mesh(system, t0, T, FEWEST_INTERVALS, dtype))
    most = max(min(_MOST_INTERVALS, MOST_ENTRIES / unknowns**2), FEWEST_INTERVALS, len(edges) - 1)
    result, excess = solve(_padded(edges, most))
    for _ in range(_MOST_ROUNDS):
        finer = _split(edges, np.asarray(excess)[: len(edges) - 1])
        if len(finer) == len(edges) or len(finer) > most + 1:
            break
        edges = finer
        result, excess = solve(_padded(edges, most))
    return result


def _split(edges: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Halve the intervals that err too much, and quarter those that are far off."""
    pieces = np.select([excess <= 1, excess <= 1e3], [1, 2], 4)
    parts = (
        np.linspace(left, right, count + 1, dtype=edges.dtype)
        for left, right, count in zip(edges, edges[1:], pieces, strict=False)
    )
    return np.unique(np.concatenate(list(parts)))


def _padded(edges: np.ndarray, most: float) -> Array:
    """Add empty intervals up to 8, 32, 128, …, since each size compiles anew."""
    size = FEWEST_INTERVALS
    while size < len(edges) - 1:
        size *= 4
    return jax.device_put(np.pad(edges, (0, min(size, int(most)) + 1 - len(edges)), mode="edge"))


def needed_intervals(system: System, T: Float[Array, ""]) -> int | None:
    """A power of two that leaves each interval at most three radians of the fastest linear mode.

    It is None if that mode is hidden by a trace, or varies.
    """
    linear = system._linear_part
    if is_traced((linear, T)) or not isinstance(linear, TimeInvariantSystem):
        return None
    with jax.ensure_compile_time_eval():
        A = np.asarray(linear.first_order().A)
    turns = abs(np.linalg.eigvals(np.nan_to_num(A))).max() * abs(float(T)) / 3
    return 2 ** math.ceil(math.log2(np.clip(turns, 1, _MOST_TRACED_INTERVALS)))
